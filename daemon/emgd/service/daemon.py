"""The daemon's main thread: a block of samples, then one short chore, and so on."""

import contextlib
import functools
import gc
import logging
import secrets
import statistics
from collections import deque
from collections.abc import Callable
from importlib.metadata import version
from time import monotonic, sleep
from typing import TYPE_CHECKING, Any

import zmq

from emgd import access, bank_file
from emgd.alarms import Health
from emgd.cli.options import parse_groups
from emgd.config import Config
from emgd.events import Alarm, Decoder, Event, Movement, Status, Unit
from emgd.lsl_markers import MarkerOutlet
from emgd.recording.recorder import Recorder
from emgd.service import messages, requests
from emgd.service.child import Child
from emgd.service.conditions import Conditions
from emgd.service.control import Control
from emgd.service.hot_path import HotPath
from emgd.service.publisher import Publisher
from emgd.service.source import check_limits, choose_source
from emgd.service.units import Units
from emgd.service.warmup import WarmUp
from emgd.systemd import Notifier
from emgd_drivers.feed import Feed
from emgd_drivers.ring import Ring
from emgd_drivers.source import StreamInfo
from emgd_dsp.settings import LOWEST_RATE_HZ

if TYPE_CHECKING:
    from emgd.movement.live import LiveDecoder

RING_S = 12.0  # the learner's history, and some seconds for a learner or a disk that is behind
WAIT_S = 0.01  # for samples, before the chores get their turn
DECODER_WAIT_S = 0.002  # a `movement` event can be kept waiting this long
MOST_MOVEMENTS = 64
LAST_LOOK_S = 10.0  # after a short recording the monitor may still be starting
LAST_MOVEMENT_S = 1.0  # the decoder reports the samples' end well within this
SLICE_S = 0.000_15  # of a side process's messages, before the source is looked at again
INBOX_S, TICK_S, CHECKUP_S, STATUS_S = 0.005, 0.05, 0.25, 1.0
SHALLOW = 3  # the level of overload at which the search goes less deep

log = logging.getLogger(__name__)


class Daemon:
    def __init__(self, config: Config, stack: contextlib.ExitStack) -> None:
        """Check all that can be checked without the device. `stack` takes what must be closed."""
        assert config.source is not None
        self.config, self._source_name, self._version = config, config.source, version("emgd")
        self._born_at = monotonic()
        run = secrets.token_hex(6)
        self._feed = stack.enter_context(contextlib.closing(Feed(choose_source(config))))
        self._saved = bank_file.load(config.bank) if config.bank and config.bank.exists() else None

        context: zmq.Context[zmq.Socket[bytes]] = stack.enter_context(zmq.Context())
        events, commands = (stack.enter_context(context.socket(kind)) for kind in (zmq.XPUB, zmq.ROUTER))
        self.recorder = Recorder(config.record, run, config.record_at_start)
        self.publisher = Publisher(events, run, self.recorder.log)
        self._control = Control(commands, functools.partial(requests.handle, self))
        gate = stack.enter_context(contextlib.closing(access.Gate(context, config.keys, config.insecure)))
        self._endpoints = (
            gate.bind(events, config.publish or access.default_endpoint("events")),
            gate.bind(commands, config.control or access.default_endpoint("control")),
        )
        stack.callback(self.recorder.close)

        self.units, self._conditions = Units(self.publisher.send, self._saved), Conditions(self.publisher)
        self.groups: messages.Groups = ()
        self.hot_path: HotPath | None = None
        self._notifier = Notifier()
        self._learner_state = messages.LearnerState()
        self._running, self._stated_at = False, self._born_at
        self._lag_s, self._second = 0.0, Status("waiting")
        self._movements: deque[dict[str, Any]] = deque(maxlen=MOST_MOVEMENTS)
        self._decoder: LiveDecoder | None = None
        if config.decoder:
            from emgd.movement import live

            self._decoder = stack.enter_context(
                contextlib.closing(live.LiveDecoder(config.decoder, config.movement))
            )
        self._markers = None
        if config.lsl_markers:
            self._markers = stack.enter_context(contextlib.closing(MarkerOutlet(run_id=run)))

        stack.callback(self._save_bank)
        self.learner: Child | None = stack.enter_context(contextlib.closing(Child("emgd.service.learner")))
        self._monitor = stack.enter_context(contextlib.closing(Child("emgd.service.monitor")))
        self._start_monitor()
        self.warm_up = WarmUp(self._saved)
        self._chores: list[list[Any]] = [  # when each is due, its period, and itself
            [0.0, STATUS_S, self._state],
            [0.0, TICK_S, self._tick],
            [0.0, TICK_S, lambda _: self.recorder.poll()],
            [0.0, CHECKUP_S, self._checkup],
            [0.0, INBOX_S, self._inbox],
        ]
        self._due, self._busy = 0.0, False

    @property
    def sample(self) -> int:
        return self.hot_path.ring.head if self.hot_path else 0

    @property
    def time_s(self) -> float:
        return self.sample / self._feed.info.rate_hz if self._feed.info else 0.0

    def run(self, stopped: Callable[[], bool]) -> None:
        log.info("Events on %s, control on %s.", *self._endpoints)
        self.warm_up.start()
        self._until(lambda: stopped() or not self.warm_up.is_alive(), sleep)
        if stopped():
            return
        self._notifier.ready()
        # With numba loaded, a full collection would stop the loop for 50 ms.
        gc.collect()
        gc.freeze()
        self._until(lambda: stopped() or self._feed.info is not None, self._feed.read)
        if self._feed.info is None:
            return
        self.hot_path = self._open(self._feed.info)
        try:
            self._until(stopped, self.hot_path.step)
        except EOFError:
            log.info("The recording has ended.")
        self._notifier.stopping()
        self._feed.close()
        if self._decoder:
            self._come_to_rest()
        if not stopped():
            self._look_at_the_end()
        self._state(monotonic(), "stopped")

    def status(self) -> Status:
        feed, second, hot_path = self._feed, self._second, self.hot_path
        status = Status(
            "running" if feed.running else "waiting",
            self._detail(),
            self._source_name,
            self._version,
            monotonic() - self._born_at,
            sample=self.sample,
            lost_samples=feed.lost_samples,
            skipped_review_samples=self._learner_state.skipped_review_samples,
            lag_s=second.lag_s,
            latency_ms=second.latency_ms,
            load=second.load,
            units=len(self.units.current),
            learner_restarts=self.learner.restarts if self.learner else 0,
            quality=self._conditions.quality,
            alarms=self._conditions.alarms,
            recording=self.recorder.folder,
            decoder=Decoder(**self._decoder.describe()) if self._decoder else None,
        )
        if hot_path and feed.info:
            status.rate_hz, status.true_rate_hz = float(feed.info.rate_hz), float(feed.true_rate_hz)
            status.labels = list(feed.info.labels)
            status.groups = [[channel + 1 for channel in group] for group in self.groups]
            status.decomposing = hot_path.decomposer is not None
            status.skipped_samples, status.shed = hot_path.skipped_samples, hot_path.overload.level
        return status

    def _until(self, done: Callable[[], bool], step: Callable[[float], object]) -> None:
        wait_s, movements = DECODER_WAIT_S if self._decoder else WAIT_S, self._movements
        while not done():
            step(0.0 if self._busy else wait_s)
            while movements:
                self._send_movement()
            now = monotonic()
            if now >= self._due:
                self._chore(now)

    def _send_movement(self) -> Movement:
        fields = self._movements.popleft()
        self.publisher.send(movement := Movement(**fields, host_s=self._feed.host_time(fields["sample"])))
        return movement

    def _look_at_the_end(self) -> None:
        """Let the monitor send a recording's last samples, and judge them."""
        self._tick(now := monotonic())
        self._checkup(now, last=True)
        while monotonic() < now + LAST_LOOK_S:
            message = self._monitor.receive(monotonic())
            if message is None:
                sleep(INBOX_S)
            self._take(message)
            if isinstance(message, messages.Findings) and message.last:
                return

    def _come_to_rest(self) -> None:
        """Send the last windows' movements, and then rest: a controller may hold the last that it heard."""
        deadline = monotonic() + LAST_MOVEMENT_S
        while monotonic() < deadline:
            if not self._movements:
                sleep(DECODER_WAIT_S)
            elif (last := self._send_movement()).fault == "lost" and last.sample == self.sample:
                return
        self.publisher.send(
            Movement("rest", 0.0, 0.0, self.sample, self.time_s, fault="lost", host_s=monotonic())
        )

    def _chore(self, now: float) -> None:
        for chore in self._chores:
            if now >= chore[0]:
                # Keep to the beat, but do not make up for beats that were missed.
                chore[0] = chore[0] + chore[1] if now < chore[0] + chore[1] else now + chore[1]
                chore[2](now)
                break
        else:
            self._inbox(now)
        self._due = now if self._busy else min([chore[0] for chore in self._chores])

    def _open(self, info: StreamInfo) -> HotPath:
        """Set up for the source's channels and rate. A board is sending meanwhile, so this is brief."""
        self.groups = parse_groups(self.config.groups, info.channels)
        decomposer = None
        if info.rate_hz >= LOWEST_RATE_HZ:
            check_limits(info)
            from emgd_dsp.live.decomposer import Decomposer

            decomposer = Decomposer(info.rate_hz, info.channels, self.groups, self.config.decomposition)
            if self._saved:
                self.units.load(self._saved.banks_for(info.rate_hz, self.groups))
            for packed in self.warm_up.packed():
                decomposer.adopt(packed)
        elif self.learner:
            log.info(
                "Decomposition is off: it needs %g Hz, and this source has %g. The signal, alarms, "
                "recording and movement decoding all work.",
                LOWEST_RATE_HZ,
                info.rate_hz,
            )
            self.learner.close()
            self.learner = None
        ring = Ring(info.channels, round(RING_S * info.rate_hz))
        self.hot_path = hot_path = HotPath(self._feed, ring, decomposer, self.publisher)
        if self._decoder:
            groups, ids = (self.groups, self.units.ids()) if decomposer else ((), ())
            self._decoder.start(info, ring, self._movements.append, groups=groups, unit_ids=ids)
            hot_path.on_mups = self._decoder.observe
        if self._markers:
            hot_path.on_firing = self._markers.push
        self.recorder.attach(ring, info)
        self._monitor.begin(messages.Attach(info, self.groups), ring.fileno())
        self._start_learner(restarted=False)
        log.info("Reading %s: %d channels at %g Hz.", info.name, info.channels, info.rate_hz)
        return hot_path

    def _start_monitor(self) -> None:
        self._monitor.send(messages.StartMonitor(self.config.alarms, self.config.rates.smoothing_s))
        if self.hot_path and self._feed.info:
            self._monitor.begin(messages.Attach(self._feed.info, self.groups), self.hot_path.ring.fileno())

    def _start_learner(self, restarted: bool) -> None:
        if self.learner and self.hot_path and self._feed.info:
            config, units = self.config, self.units
            start = messages.StartLearner(
                self._feed.info,
                self.groups,
                config.decomposition,
                list(units.banks.values()),
                units.next_id,
                units.names,
                config.bank,
                restarted and bool(units.current),
            )
            self.learner.begin(start, self.hot_path.ring.fileno())

    def _inbox(self, now: float) -> None:
        if "unit" in self.publisher.listen():
            self.units.repeat_all()
        self._control.serve(now)
        self._busy = self.units.repeat_one()
        for child in (self.learner, self._monitor):
            deadline = monotonic() + SLICE_S
            while child and (message := child.receive(now)) is not None:
                self._take(message)
                if monotonic() > deadline:
                    break
            self._busy |= child is not None and child.has_more

    def _take(self, message: object) -> None:
        match message:
            case Unit():
                self.units.announce(message)
            case Alarm():
                self._conditions.announce(message)
            case Event():
                self.publisher.send(message)
            case messages.NewBank():
                self.units.take(message)
                if message.packed is not None and self.hot_path and self.hot_path.decomposer:
                    self.hot_path.decomposer.adopt(message.packed)
            case messages.LearnerState():
                self._learner_state = message
                self.warm_up.learner_tried.set()
            case messages.Findings():
                self._conditions.take(message, self.sample)
            case messages.Answer():
                self._control.answer(message.ticket, message.result, message.error)

    def _tick(self, now: float) -> None:
        if self.learner and self.learner.tend(now):
            self.warm_up.learner_tried.set()
            self._start_learner(restarted=True)
        if not self._monitor.alive:
            self._conditions.go_blind(self.sample)
        if self._monitor.tend(now):
            self._start_monitor()
        if self._feed.running != self._running:
            self._chores[0][0] = 0.0  # say so at once
        if not (hot_path := self.hot_path) or not (sample := self.sample):
            return
        hot_path.overload.adjust(now)
        level = hot_path.overload.level
        if hot_path.decomposer:
            hot_path.decomposer.shallow = level >= SHALLOW
        mups = b"".join(hot_path.mups)
        hot_path.mups.clear()
        tick = messages.Tick(sample, self._feed.host_time(sample), mups, self.publisher.wanted, level)
        for child in filter(None, (self.learner, self._monitor)):
            child.send(tick)

    def _checkup(self, now: float, last: bool = False) -> None:
        self._notifier.alive()
        if self.warm_up.is_alive():
            return  # no samples are due yet
        feed, hot_path = self._feed, self.hot_path
        lag_s = hot_path.overload.worst_s() if hot_path else 0.0
        self._lag_s = max(self._lag_s, lag_s)
        health = Health(
            running=feed.running or last,
            sample=self.sample,
            rate_hz=feed.info.rate_hz if feed.info else 0.0,
            groups=len(self.groups) if self.learner else 0,
            notices=feed.notices(),
            lag_s=lag_s,
            shed=hot_path.overload.level if hot_path else 0,
            skipped_samples=hot_path.skipped_samples if hot_path else 0,
            learner_restarts=self.learner.restarts if self.learner else 0,
            misfits=self.units.misfits,
            recording_problem=self.recorder.problem,
            bank_problem=self._learner_state.bank_problem,
        )
        units = {unit.unit: unit.group for unit in self.units.current.values()}
        self._monitor.send(messages.Checkup(now, health, units, last))

    def _state(self, now: float, detail: str | None = None) -> None:
        if hot_path := self.hot_path:
            latencies_s, second = hot_path.latencies_s, self._second
            second.latency_ms = 1000 * statistics.median(latencies_s) if latencies_s else None
            second.load = min(1.0, hot_path.worked_s / (now - self._stated_at))
            second.lag_s, self._lag_s, hot_path.worked_s = self._lag_s, 0.0, 0.0
            latencies_s.clear()
        self._running, self._stated_at = self._feed.running, now
        status = self.status()
        status.detail = detail or status.detail
        self.publisher.send(status)
        self._notifier.status(f"{status.state}, {status.units} units, {len(status.alarms)} alarms")

    def _detail(self) -> str:
        if self.warm_up.is_alive():
            return "compiling the kernels" if self.warm_up.compiling else "loading the kernels"
        return "" if self._feed.running else "waiting for samples"

    def _save_bank(self) -> None:
        if self.config.bank and self.units.banks and self._feed.info and self.hot_path:
            self.units.save(self.config.bank, self._feed.info.rate_hz, self.groups)
