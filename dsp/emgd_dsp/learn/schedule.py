"""Where each group stands in a live stream, and how soon it needs the learner."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from emgd_dsp.arrays import Array
from emgd_dsp.learn.look import EPOCH
from emgd_dsp.learn.manager import BankManager
from emgd_dsp.learn.model import GroupModel
from emgd_dsp.live.packing import Packed
from emgd_dsp.live.state import RATE_HZ
from emgd_dsp.records import RecentMups

HISTORY_S = 10.0  # the ring must hold this much
WINDOW_S, MAX_WINDOW_S = 4.5, 9.0  # what a round learns from: of activity, and with the rests in it
SOONEST_S, LONGEST_S = 0.5, 1.6  # between two rounds of one group
WORTH_S = 0.025  # a round is due when a group has lost this much: the share that it misses, times the time
# Groups share one core. So each, and each zone of an array, lengthens the longest wait and raises what a
# round must be worth, up to MANY_GROUPS. So many groups also learn from less signal, with fewer templates.
MANY_GROUPS, SHORT_WINDOW_S, FEWER_TEMPLATES = 5, 3.0, 15
SHARED_WORTH_S = 0.05  # in place of WORTH_S, among so many
YOUNG_SHARE_S = 0.028  # the longest wait: for each group, times the square of its rounds so far
FIRST_ROUNDS = 3  # in which much is taken to be missing that has not even been seen
SURPRISE = 0.3  # and the share that is when the hot path suddenly leaves more MUPs unassigned
PROGRESS, LEAST_PROGRESS = 0.3, 0.02  # of the missing share, and of all
BACKOFF = 1.6  # each round without progress lowers the hope for the next so many times


@dataclass
class GroupState:
    """Times are samples of the source."""

    manager: BankManager
    channels: Sequence[int]
    groups: int  # that share the learner
    packed: Packed | None = None  # the bank that the hot path was last given
    standing: RecentMups = field(init=False)  # as revised
    since: int = 0  # what came before is of no use for learning
    learnt: int = 0
    reviewed: int = 0
    rounds: int = 0  # in which there was something to learn
    missing: float = 1.0  # the share of the large MUPs that no unit is sure of
    settled: int = 0  # rounds in a row that hardly changed it
    unassigned: int = 0  # MUPs since the last round
    usually_unassigned: float = 0.0  # and how many came a second before it
    edited: bool = False
    former: GroupModel | None = None  # the units of the site before this one, while they may yet come back
    sites: int = 1  # that have been numbered
    misfit: bool = False

    def __post_init__(self) -> None:
        self.standing = RecentMups(HISTORY_S * self.manager.rate_hz)

    @property
    def _sharing(self) -> int:
        return min(self.groups * (len(self.packed.zones) if self.packed else 1), MANY_GROUPS)

    def observe(self, mups: Array) -> None:
        self.standing.add(mups)
        self.unassigned += len(mups) - int(np.count_nonzero(mups["unit"]))

    def window_start(self, now: int) -> int:
        """Where a round starts, so that it has enough activity however long the rests were."""
        rate_hz, window_s = self.manager.rate_hz, WINDOW_S if self.groups < MANY_GROUPS else SHORT_WINDOW_S
        if self.settled and self._sharing == 1:  # what is still missing may fire too seldom for that
            window_s = MAX_WINDOW_S
        epoch = round(EPOCH / RATE_HZ * rate_hz)
        active = np.unique(self.standing.rows["sample"] // epoch)[-round(window_s * RATE_HZ / EPOCH) :]
        start = int(active[0] - 1) * epoch if len(active) else now - round(rate_hz)
        return max(start, self.since, now - round(MAX_WINDOW_S * rate_hz))

    def unsettle(self) -> None:
        self.missing, self.settled = 1.0, 0

    def hurry(self) -> None:
        """The units seem gone, and a little more signal may tell why."""
        self.unsettle()
        self.learnt -= round(SOONEST_S / 2 * self.manager.rate_hz)

    def begin_round(self, now: int) -> None:
        rate = self.unassigned * self.manager.rate_hz / max(1, now - self.learnt)
        self.usually_unassigned = min(rate, 1 + (rate + self.usually_unassigned) / 2)
        self.learnt, self.unassigned = now, 0
        if self.groups >= MANY_GROUPS:
            self.manager.model.max_active = FEWER_TEMPLATES

    def end_round(self, missing: float) -> None:
        changed = abs(missing - self.missing) > PROGRESS * self.missing + LEAST_PROGRESS
        self.settled = 0 if changed else min(self.settled + 1, 8)
        self.rounds += bool(self.manager.model.units)
        self.missing = missing if self.rounds >= FIRST_ROUNDS else max(missing, 0.5 / (1 + self.rounds))

    def urgency(self, now: int) -> float:
        """What a round is hoped to gain, over what it must. A settled group is only watched."""
        if (waited := (now - self.learnt) / self.manager.rate_hz) < SOONEST_S:
            return 0.0
        surprised = self.unassigned >= 5 + 1.5 * self.usually_unassigned * waited
        hope = max(self.missing / BACKOFF**self.settled, SURPRISE * surprised)
        # Two alike units in one train seem to miss nothing, so a young bank is not left alone for long.
        longest_s = LONGEST_S * self._sharing
        if self.groups > 1:
            longest_s = min(longest_s, max(LONGEST_S, YOUNG_SHARE_S * self.groups * self.rounds**2))
        worth_s = WORTH_S if self.groups < MANY_GROUPS else SHARED_WORTH_S
        return float(waited * max(hope / (worth_s * self._sharing), 1 / longest_s))
