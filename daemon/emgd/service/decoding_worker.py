"""The decoding process. It reads windows from the ring, so the hot loop shares no lock with it."""

import pickle
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from emgd.events import Cue, Unit
from emgd.protocol import Adapt
from emgd.service.adapting import Adaptation, Outcome
from emgd.service.decoding import Report, StartDecoder
from emgd.service.link import Parent, serve
from emgd.service.messages import Attach
from emgd.storage.session_file import known_unit
from emgd_drivers.stream.ring import Ring
from emgd_dsp.arrays import Ints
from emgd_dsp.movement.control import Controller
from emgd_dsp.movement.decoder import Decoder
from emgd_dsp.movement.faults import Fault
from emgd_dsp.movement.session import REST, KnownUnit, no_firings
from emgd_dsp.movement.settings import ControlSettings
from emgd_dsp.movement.unit_features import HISTORY_S
from emgd_dsp.movement.unit_map import UnitMap
from emgd_dsp.movement.windows import STEP_S, Window, step_length, window_length
from emgd_dsp.records import MUP

POLL_S = 0.001
STALL_S = 0.07  # without a new sample; leaves 30 ms of the 100 in which the output must be rest
MAX_BEHIND = 10  # windows; older ones are passed over, since a stale command is worse than none
IDLE_S = 0.25  # between signs of life, until the source has opened


class Follower:
    """Decides each window as soon as the ring holds it. Windows end at multiples of the step."""

    def __init__(
        self,
        decoder: Decoder,
        settings: ControlSettings,
        ring: Ring,
        rail_uv: float | None,
        now: float,
        end: int = 0,
    ) -> None:
        rate_hz = decoder.extractor.rate_hz
        self.controller, self._ring = Controller(decoder, settings, rail_uv), ring
        self._length, self._step = window_length(rate_hz), step_length(rate_hz)
        self._history = round(HISTORY_S * rate_hz) + MAX_BEHIND * self._step
        self._firings = no_firings()
        self.end = end  # of the latest window
        self.holding: Fault | None = None  # why the output is to be rest, whatever the signal
        self._head = ring.head
        self._overdue = now + STALL_S

    def add_firings(self, rows: Ints) -> None:
        recent = self._firings[self._firings[:, 0] > self._ring.head - self._history]
        self._firings = np.concatenate([recent, rows])

    def step(self, now: float) -> Report | None:
        head = self._ring.head
        if head != self._head:
            self._head, self._overdue = head, now + STALL_S
        oldest = max(head - MAX_BEHIND * self._step, self._ring.tail)
        end = max(self.end, oldest - oldest % self._step) + self._step
        if end <= head:
            began = time.perf_counter()
            if end > self.end + self._step:
                self.controller.halt(Fault("lost"))  # the vote must not reach across what was passed over
            self.end = end
            window = Window(self._ring.read(end - self._length, end), end, self._firings)
            command = self.controller.halt(self.holding) if self.holding else self.controller.step(window)
            return Report(end, command, time.perf_counter() - began)
        if now >= self._overdue:
            self._overdue = now + STEP_S
            return Report(head, self.controller.halt(Fault("lost")))
        return None


class Worker:
    """The decoder in use, the units that it goes by, and its renewal."""

    def __init__(self, parent: Parent, start: StartDecoder, ring: Ring, rail_uv: float | None) -> None:
        self._parent, self._ring, self._rail_uv = parent, ring, rail_uv
        self._settings, self._path = start.settings, start.path
        self._adaptation: Adaptation | None = None
        self._use(pickle.loads(start.decoder), ())

    def take(self, message: object) -> None:
        match message:
            case bytes():
                mups = np.frombuffer(message, MUP)
                rows = np.column_stack([mups["sample"], mups["unit"], mups["group"]])[mups["unit"] > 0]
                self._follower.add_firings(self._units.translate(rows))
                if self._adaptation:
                    self._adaptation.add_firings(rows)
            case Unit() if message.gone:
                self._units.remove(message.unit, message.other)
            case Unit():
                self._units.update(known_unit(message))
                if message.change == "split" and message.other:
                    self._units.split(message.unit, message.other)
            case list():
                self._units.update(*map(known_unit, message))
            case StartDecoder():
                self._settings, self._path = message.settings, message.path
                self._use(pickle.loads(message.decoder), self._present(), self._follower.end)
            case Adapt():
                self._adaptation = Adaptation(
                    message, self._decoder, self._path, self._ring, self._parent.send, self._present
                )

    def step(self, now: float) -> bool:
        """Return whether there may be more to do at once."""
        if self._adaptation and (outcome := self._adaptation.poll(now)):
            self._finish(outcome)
        self._follower.controller.units_missing = self._units.too_few
        self._follower.holding = Fault("adapting") if self._adaptation else None
        if report := self._follower.step(now):
            self._parent.send(report)
        return report is not None

    def _present(self) -> list[KnownUnit]:
        return list(self._units.present.values())

    def _use(self, decoder: Decoder, present: Sequence[KnownUnit], end: int = 0) -> None:
        self._decoder = decoder
        self._units = UnitMap(decoder.extractor.units, decoder.units, decoder.extractor.rate_hz)
        self._units.update(*present)
        self._follower = Follower(decoder, self._settings, self._ring, self._rail_uv, time.monotonic(), end)

    def _finish(self, outcome: Outcome) -> None:
        self._adaptation = None
        if decoder := outcome.decoder:
            # A channel that was dead in the new repetition is one fewer to spare.
            spare = min(self._settings.spare, len(decoder.extractor.channels) - 1)
            self._settings, self._path = replace(self._settings, spare=spare), outcome.path or self._path
            self._use(decoder, self._present(), self._follower.end)
            self._parent.send(StartDecoder(pickle.dumps(decoder), self._settings, self._path))
        self._parent.send(
            Cue("adapt", "done", REST, text=outcome.text, sample=self._ring.head, failed=not decoder)
        )


def work(parent: Parent) -> None:
    start: StartDecoder | None = None
    worker: Worker | None = None
    busy = False
    while True:
        for message in parent.receive(IDLE_S if worker is None else 0.0 if busy else POLL_S):
            if isinstance(message, StartDecoder) and not worker:
                start = message
            elif isinstance(message, Attach) and start:
                worker = Worker(parent, start, Ring.attach(parent.handles.pop()), message.info.rail_uv)
            elif worker:
                worker.take(message)
        if worker:
            busy = worker.step(time.monotonic())
        elif start:
            parent.send("waiting")  # for the source; a sign of life


if __name__ == "__main__":
    serve(work)
