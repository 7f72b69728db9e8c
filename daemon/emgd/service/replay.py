"""`emgd replay`: a recorded session's events again, at their pace, from a stand-in for the daemon."""

import contextlib
import logging
import secrets
from collections.abc import Callable, Iterator
from pathlib import Path
from time import monotonic, sleep
from typing import Any

import zmq
from msgspec.structs import replace

from emgd import protocol
from emgd.client import access
from emgd.config import Config
from emgd.errors import EmgdError
from emgd.events import Event, Firing, Movement, Rate, Status, Trigger, Unit
from emgd.service.backlog import MAX_BYTES
from emgd.service.control import Control
from emgd.service.outputs import open_outputs
from emgd.service.publisher import Publisher
from emgd.service.replay_signal import STEP_S, RecordedSignal
from emgd.service.units import Units
from emgd.storage.recorded_session import events_of, records_in

POLL_S = 0.005
JOIN_S, SETTLE_S = 3.0, 0.3  # the wait for a first subscriber, and then for any others
LONGEST_PAUSE_S = 2.0  # `status` comes every second, so past this the recording was off or the clock was set
PATIENCE_S = 2.0  # with a subscriber whose queue is full

log = logging.getLogger(__name__)


class _PatientPublisher(Publisher):
    """No signal is waiting, so it slows down for a slow subscriber, until one proves to have stalled."""

    def __init__(self, socket: zmq.Socket[bytes]) -> None:
        super().__init__(socket, "", lambda *_: None)
        socket.xpub_nodrop = self._patient = True
        socket.linger = round(1000 * PATIENCE_S)

    def _transmit(self, name: bytes, body: bytes) -> None:
        deadline = monotonic() + PATIENCE_S
        while self._patient:
            if self._backlog.most_bytes < MAX_BYTES / 2:
                with contextlib.suppress(zmq.Again):
                    return super()._transmit(name, body)
            sleep(POLL_S)
            self._backlog.check()
            if monotonic() > deadline:
                self._socket.xpub_nodrop = self._patient = False
        return super()._transmit(name, body)


class _StoppedError(Exception):
    pass


class Replay:
    def __init__(
        self,
        session: Path,
        config: Config,
        speed: float,
        stopped: Callable[[], bool],
        stack: contextlib.ExitStack,
    ) -> None:
        self._session, self._records = session, records_in(session)
        self._signal = RecordedSignal(self._records[0], 0.0)  # a record that cannot be read shows now
        self._speed, self._stopped, self._playing = speed, stopped, False
        context: zmq.Context[zmq.Socket[bytes]] = stack.enter_context(zmq.Context())
        events, commands = (stack.enter_context(context.socket(kind)) for kind in (zmq.XPUB, zmq.ROUTER))
        self._publisher, self._control = _PatientPublisher(events), Control(commands, self._answer)
        gate = stack.enter_context(contextlib.closing(access.Gate(context, config.keys, config.insecure)))
        log.info(
            "Events on %s, control on %s.",
            gate.bind(events, config.publish or access.default_endpoint("events")),
            gate.bind(commands, config.control or access.default_endpoint("control")),
        )
        self._publisher.connect(open_outputs(config, "replay", self._host_time, stack))
        self._units, self._status = (
            Units(self._publisher.send, None),
            Status("waiting", "starting the replay"),
        )
        self._moving: Movement | None = None
        self._zero = self._served_at = 0.0  # on this computer's clock

    def run(self, from_s: float, loop: bool) -> None:
        self._publisher.run = secrets.token_hex(6)
        with contextlib.suppress(_StoppedError):
            deadline = monotonic() + JOIN_S
            while not self._publisher.subscribed and monotonic() < deadline:
                self._wait(monotonic() + POLL_S)
            self._wait(monotonic() + SETTLE_S)
            self._play(from_s)
            while loop:
                self._publisher.run = secrets.token_hex(6)  # samples never go back within a run
                self._play(from_s)
        if self._moving:  # a controller may hold the last that it heard
            self._publisher.send(
                replace(self._moving, movement="rest", movements=[], speed=0.0, fault="lost")
            )
        if (self._status.state, self._status.detail) != ("waiting", "stopped"):
            self._publisher.send(replace(self._status, state="waiting", detail="stopped"))

    def _play(self, from_s: float) -> None:
        at_s, recorded_run, self._playing = 0.0, None, False
        for header in self._records:
            self._signal = RecordedSignal(header, start_s := at_s)
            for at_s, event in self._timed(header, start_s):
                if event.run != recorded_run:
                    self._units.current.clear()
                    if recorded_run:
                        self._publisher.run = secrets.token_hex(6)
                    recorded_run = event.run
                if not self._playing and at_s >= from_s:
                    self._begin(from_s)
                self._advance(at_s)
                if isinstance(event, Status) and event.detail == "stopped":
                    self._send_signal(to_the_end=True)
                self._take(at_s, event)
            self._send_signal(to_the_end=True)
        if not self._playing:
            raise EmgdError(f"{self._session} ends after {at_s:.1f} s. Give an earlier time to --from.")

    def _timed(self, header: Path, start_s: float) -> Iterator[tuple[float, Event]]:
        """Each event with its time in the session. Those from before the first sample come at once."""
        at_s, sent_s, signal = start_s, None, self._signal
        for event in events_of(header):
            if sent_s is not None:
                at_s += min(max(event.sent_unix_s - sent_s, 0), LONGEST_PAUSE_S)
                sent_s = event.sent_unix_s
            elif (samples := getattr(event, "sample", 0) - signal.first) > 0:
                at_s, sent_s = at_s + min(samples / signal.rate_hz, LONGEST_PAUSE_S), event.sent_unix_s
            yield at_s, event

    def _begin(self, from_s: float) -> None:
        self._playing, self._zero = True, monotonic() - from_s / self._speed
        if from_s:  # tell of the state that the earlier events have left
            self._signal.skip_to(from_s)
            for event in (self._status, *self._units.listing(), *self._status.alarms):
                self._publisher.send(event)

    def _advance(self, at_s: float) -> None:
        """Send the signal up to a moment, and wait for it."""
        if not self._playing:
            self._signal.skip_to(at_s)
            self._wait(0.0)
            return
        while (step_s := self._signal.now_s + STEP_S) <= at_s:
            self._wait(self._zero + step_s / self._speed)
            self._send_signal()
        self._wait(self._zero + at_s / self._speed)

    def _send_signal(self, to_the_end: bool = False) -> None:
        if self._playing:
            for event in self._signal.step(self._publisher.wanted, self._units.current, to_the_end):
                self._publisher.send(event)

    def _take(self, at_s: float, event: Event) -> None:
        self._signal.hear(at_s, event)
        match event:
            case Status():
                event.source, event.recording = f"replay of {event.source}", None
                self._status = event
            case Rate() if event.sample <= self._signal.rated:
                return  # the daemon sent it so late that another has taken its place
            case Unit() if event.gone:
                self._units.current.pop(event.unit, None)
            case Unit():
                self._units.current[event.unit] = event
            case Firing() | Trigger() | Movement():
                event.host_s = self._host_time(event.sample)
        if self._playing:
            self._publisher.send(event)
            if isinstance(event, Movement):
                self._moving = event if event.movements else None

    def _host_time(self, sample: int) -> float:
        return min(self._zero + self._signal.time_of(sample) / self._speed, monotonic())

    def _wait(self, until: float) -> None:
        while True:
            if self._stopped():
                raise _StoppedError
            if (now := monotonic()) >= self._served_at + POLL_S:
                self._served_at = now
                if "unit" in self._publisher.listen():
                    self._units.repeat_all()
                self._units.repeat_one()
                self._control.serve(now)
            if now >= until:
                return
            sleep(min(until - now, POLL_S))

    def _answer(self, request: protocol.Request, _: int) -> Any:
        match request:
            case protocol.GetStatus():
                self._publisher.stamp(self._status)
                return self._status
            case protocol.GetUnits():
                return self._units.listing()
        raise EmgdError("This is a replay, which cannot be changed. Review the recording's results instead.")
