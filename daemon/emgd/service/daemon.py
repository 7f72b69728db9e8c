"""The daemon's main thread: a block of samples, then one short chore, and so on."""

import contextlib
import dataclasses
import gc
import logging
import secrets
from collections.abc import Callable
from time import monotonic, sleep
from typing import TYPE_CHECKING, Any

import zmq

from emgd.channels import AUTO, channels_text
from emgd.client import access
from emgd.config import Config
from emgd.events import Alarm, Event, Movement, Site, Unit
from emgd.service import messages
from emgd.service.bank_store import BankStore
from emgd.service.conditions import Conditions
from emgd.service.control import Control
from emgd.service.decomposition import Decomposition
from emgd.service.hot_path import HotPath
from emgd.service.origin import Origin
from emgd.service.others import Others
from emgd.service.outputs import open_outputs
from emgd.service.publisher import Publisher
from emgd.service.recorder import Recorder
from emgd.service.requests import Requests
from emgd.service.scheduler import Chore, Scheduler
from emgd.service.source import choose_source, is_decomposed
from emgd.service.status import State
from emgd.service.supervisor import Role, Supervisor
from emgd.service.systemd import Notifier
from emgd.service.units import Units
from emgd.service.warmup import WarmUp
from emgd.storage import bank_file
from emgd_drivers.source import StreamInfo
from emgd_drivers.stream.feed import Feed
from emgd_drivers.stream.ring import Ring
from emgd_dsp.records import Sighting

if TYPE_CHECKING:
    from emgd.service.decoding import LiveDecoder

RING_S = 12.0  # the learner's history, and some seconds for a learner or a disk that is behind
WAIT_S = 0.01  # for samples, before the chores get their turn
DECODER_WAIT_S = 0.002  # a `movement` event can be kept waiting this long
LAST_LOOK_S = 10.0  # after a short recording the monitor may still be starting
LAST_MOVEMENT_S = 1.0  # the decoder reports the samples' end well within this
INBOX_S, TICK_S, CHECKUP_S, STATUS_S = 0.005, 0.05, 0.25, 1.0
SHALLOW = 3  # the level of overload at which the search goes less deep
LEARNER = Role("learner", "emgd.service.learner")
MONITOR = Role("monitor", "emgd.service.monitor", silence_s=15.0)

log = logging.getLogger(__name__)


class Daemon:
    def __init__(self, config: Config, stack: contextlib.ExitStack) -> None:
        """Check all that can be checked without the device. `stack` takes what must be closed."""
        assert config.source is not None
        self.config, run = config, secrets.token_hex(6)
        self._feed = stack.enter_context(contextlib.closing(Feed(choose_source(config))))
        self._bank = BankStore(config.bank, stack)

        context: zmq.Context[zmq.Socket[bytes]] = stack.enter_context(zmq.Context())
        events, commands = (stack.enter_context(context.socket(kind)) for kind in (zmq.XPUB, zmq.ROUTER))
        supervisor = self._supervisor = Supervisor()
        self.recorder = Recorder(supervisor, config.record, run, config.record_at_start)
        self.publisher = Publisher(events, run, self.recorder.log)
        self._control = Control(commands, lambda request, ticket: self._requests.handle(request, ticket))
        gate = stack.enter_context(contextlib.closing(access.Gate(context, config.keys, config.insecure)))
        self._endpoints = (
            gate.bind(events, config.publish or access.default_endpoint("events")),
            gate.bind(commands, config.control or access.default_endpoint("control")),
        )

        self.units = Units(self._send_unit, self._bank.saved, config.hold)
        self._conditions = Conditions(self.publisher, config.alarms)
        self._others = Others(self.publisher.send)
        self.publisher.connect(open_outputs(config, run, self._feed.source_time, stack))
        self._notifier, self._running = Notifier(), False
        self._last_movement: Movement | None = None
        self._busy = False  # messages or units are waiting, so the loop does not wait for samples
        # These run last to first: the bank is saved once no learner can be saving it too.
        at_the_end = stack.enter_context(contextlib.ExitStack())
        stack.callback(supervisor.close)
        stack.callback(self.recorder.close)
        self._decoder: LiveDecoder | None = None
        if config.decoder:
            from emgd.service import decoding

            self._decoder = decoding.LiveDecoder(supervisor, config.decoder, config.movement)

        self._learner = supervisor.start(
            LEARNER, self._take_learnt, lambda: self._decomposition.start_learner(restarted=True)
        )
        self._monitor = supervisor.start(MONITOR, self._take, lambda: self._decomposition.start_monitor())
        self.warm_up = WarmUp(self._bank.saved)
        self.state = State(
            config.source,
            self._feed,
            self.units,
            self._conditions,
            self._others,
            self.recorder,
            self._learner,
            self.warm_up,
            self._decoder,
            self.publisher.outputs,
        )
        at_the_end.callback(self._save_bank)
        self._decomposition: Decomposition = Decomposition(config, self.state, self._monitor, self._bank)
        self._decomposition.start_monitor()
        self._requests = Requests(self.state, self.publisher, self._bank)
        self._status_chore = Chore(STATUS_S, self._publish_status)
        self._checkup_chore = Chore(CHECKUP_S, self._checkup)
        self._scheduler = Scheduler(
            self._status_chore,
            Chore(TICK_S, self._tick),
            Chore(TICK_S, lambda _: self.recorder.poll()),
            self._checkup_chore,
            Chore(INBOX_S, self._inbox),
        )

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
        info = self._feed.info
        if info and not info.live and is_decomposed(info, self._decomposition.groups_of(info)):
            # A recording loses nothing by waiting for the learner, and a short one might end without it.
            self._until(lambda: stopped() or self.warm_up.learner_tried.is_set(), sleep)
        if info is None or stopped():
            return
        self.state.hot_path = self._open(info)
        try:
            self._until(stopped, self.state.hot_path.step)
        except EOFError:
            log.info("The recording has ended.")
        self._notifier.stopping()
        self._feed.close()
        if self._decoder:
            self._come_to_rest(self._decoder)
        if not stopped():
            self._look_at_the_end()
        self._publish_status(monotonic(), "stopped")

    def _until(self, done: Callable[[], bool], step: Callable[[float], object]) -> None:
        """The hot loop."""
        decoder, run_chore = self._decoder, self._scheduler.run_one
        wait_s = DECODER_WAIT_S if decoder else WAIT_S
        while not done():
            step(0.0 if self._busy else wait_s)
            now = monotonic()
            if decoder:
                decoder.poll(now)
            if not run_chore(now) and self._busy:
                self._inbox(now)

    def _send_unit(self, unit: Unit) -> None:
        self.publisher.send(unit)
        if self._decoder:
            self._decoder.hear(unit)

    def _send_movement(self, fields: dict[str, Any]) -> None:
        self._last_movement = Movement(**fields, host_s=self._feed.host_time(fields["sample"]))
        self.publisher.send(self._last_movement)

    def _look_at_the_end(self) -> None:
        """Let the monitor send a recording's last samples, and judge them."""
        self._tick(now := monotonic())
        self._checkup(now, last=True)
        while self._monitor.alive and not self._conditions.final and monotonic() < now + LAST_LOOK_S:
            if not self._monitor.receive(monotonic()):
                sleep(INBOX_S)

    def _come_to_rest(self, decoder: "LiveDecoder") -> None:
        """Send the last windows' movements, and then rest: a controller may hold the last that it heard."""
        deadline = monotonic() + LAST_MOVEMENT_S
        while monotonic() < deadline:
            decoder.poll(monotonic())
            if (last := self._last_movement) and (last.fault, last.sample) == ("lost", self.state.sample):
                return
            sleep(DECODER_WAIT_S)
        assert self._feed.info is not None
        time_s = self.state.sample / self._feed.info.rate_hz
        self.publisher.send(
            Movement("rest", 0.0, 0.0, self.state.sample, time_s, fault="lost", host_s=monotonic())
        )

    def _open(self, info: StreamInfo) -> HotPath:
        """Set up for the source's channels and rate. A board is sending meanwhile, so this is brief."""
        decomposer, cleaner = self._decomposition.open(info)
        ring = Ring(info.channels, round(RING_S * info.rate_hz))
        self.state.hot_path = hot_path = HotPath(
            self._feed, ring, decomposer, self.publisher, cleaner, recorded=self.config.record is not None
        )
        if self._decoder:
            groups, units = (self.state.groups, self.units.listing()) if decomposer else ((), ())
            self._decoder.start(info, ring, self._send_movement, groups, units, self.publisher.send)
            hot_path.on_mups = self._decoder.observe
        self.recorder.attach(hot_path.whole, info, self._origin)
        self._decomposition.attach_monitor()
        self._decomposition.start_learner()
        log.info("Reading %s: %d channels at %g Hz.", info.name, info.channels, info.rate_hz)
        return hot_path

    def _inbox(self, now: float) -> None:
        if "unit" in self.publisher.listen():
            self.units.repeat_all()
        self._control.serve(now)
        self._busy = self.units.repeat_one()
        self._busy |= self._supervisor.receive(now)

    def _take_learnt(self, message: object) -> None:
        if self._decomposition.admit(message):
            self._take(message)

    def _take(self, message: object) -> None:
        match message:
            case messages.Grouped() if self.state.finding_groups:  # unless the learner has since seen a grid
                self._decomposition.regroup(message.groups)
                self._status_chore.due = 0.0
            case messages.OnSkin():
                self._decomposition.take_as_grid()
            case Unit():
                self.units.announce(message)
            case Alarm():
                self._conditions.announce(message)
            case Site():
                self.units.sites[message.group] = message.site
                self.publisher.send(message)
                self._checkup_chore.due = 0.0
            case Event():
                self.publisher.send(message)
            case messages.NewBank():
                self.units.take(message)
                if message.misfit:
                    self._checkup_chore.due = 0.0  # pulses stop with the alarm
                if message.packed is not None and self.state.hot_path and self.state.hot_path.decomposer:
                    self.state.hot_path.decomposer.adopt(message.packed)
            case messages.Sighted() if self._feed.info:
                self._others.take(message.sightings, self._feed.info.rate_hz)
            case messages.LearnerState():
                if _failed(message) != _failed(self.state.learner_state):
                    self._status_chore.due = 0.0  # and with this verdict
                self.state.learner_state, self.state.learner_heard_at = message, monotonic()
                self.warm_up.learner_tried.set()
            case messages.Findings():
                self._conditions.take(message, self.state.sample)
            case messages.Answer():
                self._control.answer(message.ticket, message.result, message.error)

    def _tick(self, now: float) -> None:
        if self._learner.restarts:
            self.warm_up.learner_tried.set()
        if not self._monitor.alive:
            self._conditions.go_blind(self.state.sample)
        self._supervisor.tend(now)
        if self._feed.running != self._running:
            self._status_chore.due = 0.0  # say so at once
        if not (hot_path := self.state.hot_path) or not (sample := self.state.sample):
            return
        hot_path.overload.adjust(now)
        level = hot_path.overload.level
        if hot_path.decomposer:
            hot_path.decomposer.shallow = level >= SHALLOW
        mups = b"".join(hot_path.mups)
        hot_path.mups.clear()
        wanted, recording = self.publisher.wanted, self.recorder.folder is not None
        tick = messages.Tick(
            sample, self._feed.host_time(sample), mups, wanted, level, recording, self.units.held
        )
        self._learner.send(tick)
        self._monitor.send(tick)

    def _checkup(self, now: float, last: bool = False) -> None:
        self._notifier.alive()
        if self.warm_up.is_alive() or (self._feed.info and not self.state.hot_path):
            return  # no samples are due yet
        health = self.state.take_health(now, last)
        self._conditions.check(now, health)
        units = {unit.unit: unit.group for unit in self.units.current.values()}
        self._monitor.send(messages.Checkup(now, health, units, last))

    def _publish_status(self, now: float, detail: str | None = None) -> None:
        state = self.state
        state.end_second(now)
        if state.hot_path and state.hot_path.cleaner and self._feed.info:
            seen = (Sighting(state.sample, state.sample, what) for what in state.hot_path.cleaner.removed())
            self._others.take(seen, self._feed.info.rate_hz)
        self._running = self._feed.running
        status = state.status()
        status.detail = detail or status.detail
        self.publisher.send(status)
        self._notifier.status(f"{status.state}, {status.units} units, {len(status.alarms)} alarms")

    def _origin(self) -> Origin:
        state, info = self.state, self._feed.info
        assert info is not None
        groups = (AUTO,) if state.finding_groups else tuple(map(channels_text, state.groups))
        config = dataclasses.replace(self.config, groups=groups, hold=tuple(sorted(self.units.held)))
        return Origin(config, self.units.snapshot(info.rate_hz, state.groups))

    def _save_bank(self) -> None:
        if self._bank.path and self.units.banks and self.state.hot_path:
            bank_file.save(self._bank.path, self._origin().units.unpack())


def _failed(learner: messages.LearnerState) -> list[int]:
    return [each.group for each in learner.verdicts if each.verdict == "failed"]
