"""Which groups are decomposed, and how. It keeps the hot path, the learner and the monitor in step."""

import dataclasses
import logging
from time import monotonic
from typing import TYPE_CHECKING

from emgd.channels import groups_for, groups_text, is_auto, parse_groups
from emgd.config import Config
from emgd.events import Event
from emgd.service import messages
from emgd.service.bank_store import BankStore
from emgd.service.source import check_limits, is_decomposed
from emgd.service.status import State
from emgd.service.supervisor import SideProcess
from emgd_drivers.source import StreamInfo
from emgd_dsp.electrodes import may_be_grid, new_cleaner, new_decomposer, settled
from emgd_dsp.grid.layout import layout_of
from emgd_dsp.settings import GRID_CONTACTS, LIVE_FUSION, LOWEST_RATE_HZ

if TYPE_CHECKING:
    from emgd_dsp.clean.cleaner import Cleaner
    from emgd_dsp.grid.decomposer import GridDecomposer
    from emgd_dsp.live.decomposer import NeedleDecomposer

log = logging.getLogger(__name__)


class Decomposition:
    def __init__(self, config: Config, state: State, monitor: SideProcess, bank: BankStore) -> None:
        self._config, self._state, self._monitor, self._bank = config, state, monitor, bank
        self._settings = config.decomposition  # with the electrode, once that is known
        self._learner_groups: messages.Groups = ()  # those that its messages are about

    def groups_of(self, info: StreamInfo) -> messages.Groups:
        if self._state.decoder and not self._config.groups and not self._state.decoder.groups:
            return parse_groups(None, info.channels)  # an armband is no grid, however many channels it has
        return groups_for(self._config.groups, info.labels, info.rate_hz, info.skipped)

    def open(self, info: StreamInfo) -> tuple["NeedleDecomposer | GridDecomposer | None", "Cleaner | None"]:
        """Settle the groups and the electrode, and load the saved units. Return the hot path's stages."""
        state, saved = self._state, self._bank.saved
        state.groups = self.groups_of(info)
        if not is_decomposed(info, state.groups):
            log.info(
                "Decomposition is off: it needs %g Hz, and this source has %g. Only a surface grid, of %d or "
                "more contacts that --group names, may be slower. The signal, alarms, recording and movement "
                "decoding all work.",
                LOWEST_RATE_HZ,
                info.rate_hz,
                GRID_CONTACTS,
            )
            state.learner.kill()
            return None, None
        check_limits(info, state.groups)
        if is_auto(self._config.groups):
            # Saved units belong to the groups in which they were learnt.
            known = learnt.groups if (learnt := saved or state.decoder) else ()
            state.groups = known if sum(map(len, known)) == info.channels else state.groups
            state.finding_groups = not known and len(state.groups) == 1 < info.channels
        banks = saved.banks_for(info.rate_hz, state.groups) if saved else ()
        self._settings = settled(self._settings, info.rate_hz, state.groups, banks)
        state.finding_groups &= self._settings.electrode != "grid"
        stages = self._new_stages(info)
        if self._settings.method == "fusion":
            log.warning(LIVE_FUSION)
        # The learner hands them to the hot path, once it has seen them fit.
        state.units.load(banks, state.warm_up.saved_units())
        return stages

    def regroup(self, groups: messages.Groups) -> None:
        """Fix the groups that were found. If they are several, learning starts again."""
        log.info("The channel groups are %s.", groups_text(groups))
        self._state.finding_groups = False
        if groups != self._state.groups:
            self._state.groups = groups
            self._start_again()

    def take_as_grid(self) -> None:
        log.info("The signal is that of a surface grid, and is decomposed as such.")
        self._settings = dataclasses.replace(self._settings, electrode="grid")
        self._state.finding_groups = False
        self._start_again()

    def admit(self, message: object) -> bool:
        """Note a message of the learner's. What it found in groups that were replaced is not admitted."""
        if isinstance(message, messages.Grouped):
            self._learner_groups = message.groups
            return False
        return self._learner_groups == self._state.groups or not isinstance(message, messages.NewBank | Event)

    def start_monitor(self) -> None:
        config = self._config
        self._monitor.send(messages.StartMonitor(config.alarms, config.rates.smoothing_s, config.drive))
        self.attach_monitor()

    def attach_monitor(self) -> None:
        state = self._state
        if state.hot_path and state.feed.info:
            needles = bool(state.hot_path.decomposer) and self._settings.electrode != "grid"
            attach = messages.Attach(state.feed.info, state.groups, state.finding_groups, needles)
            self._monitor.send(attach, state.hot_path.ring.handle)
            self._monitor.send(messages.AttachCleaned(), state.hot_path.cleaned.handle)

    def start_learner(self, restarted: bool = False) -> None:
        state, units = self._state, self._state.units
        if state.hot_path and state.feed.info:
            start = messages.StartLearner(
                state.feed.info,
                state.groups,
                self._settings,
                list(units.banks.values()),
                units.next_id,
                units.names,
                self._bank.path,
                restarted and bool(units.current),
                units.held,
            )
            state.learner_heard_at, self._learner_groups = monotonic(), ()
            state.learner.send(start, state.hot_path.cleaned.handle)
            state.learner.send(messages.AttachRaw(), state.hot_path.ring.handle)

    def _new_stages(self, info: StreamInfo) -> tuple["NeedleDecomposer | GridDecomposer", "Cleaner | None"]:
        groups, settings = self._state.groups, self._settings
        self._state.layouts = [
            layout_of([info.labels[c] for c in group], settings.layout).places if may_be_grid(group) else []
            for group in groups
            if settings.electrode == "grid"
        ]
        decomposer = new_decomposer(info.rate_hz, info.channels, groups, settings)
        return decomposer, new_cleaner(info.rate_hz, groups, settings)

    def _start_again(self) -> None:
        """Forget what was learnt under other groups, or for another electrode."""
        state = self._state
        assert state.hot_path is not None and state.feed.info is not None
        state.units.drop_all()
        self._settings = settled(self._settings, state.feed.info.rate_hz, state.groups)
        state.hot_path.replace(*self._new_stages(state.feed.info))
        self.attach_monitor()
        self.start_learner()
