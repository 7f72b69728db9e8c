"""Where each group stands in a live stream, and how soon it needs the learner."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from emgd_dsp.arrays import Array
from emgd_dsp.learn.keeper import Keeper
from emgd_dsp.live.packing import Packed
from emgd_dsp.records import MUP

HISTORY_S = 8.0  # the ring must hold this much
SOONEST_S, LONGEST_S = 0.6, 2.4  # between two rounds of one group
# Many groups share one core, so after their first rounds those times are at least this much for each group.
SOONEST_SHARE_S, LONGEST_SHARE_S = 0.04, 0.15
FIRST_ROUNDS = 5
BACKOFF = 2.0  # each round without news lengthens the wait so many times
UNEXPLAINED = 0.1  # the share of its threshold under which a MUP's certainty means that it has no template
ALERT_ROUNDS = 2  # after a surprise: one may only seed a new unit, and the next must try it
MOST_PIECES = 100
MOVE_S = 0.5  # over which a move of the needle is recognised


@dataclass
class Progress:
    """Times are samples of the source."""

    keeper: Keeper
    channels: Sequence[int]
    packed: Packed | None = None  # the bank that the hot path was last given
    held: list[Array] = field(default_factory=lambda: [np.zeros(0, MUP)])  # the pieces of `standing`
    since: int = 0  # what came before is of no use for learning
    learnt: int = 0
    reviewed: int = 0
    rounds: int = 0  # in which there was something to learn
    settled: int = 0  # rounds in a row in which no unit came or went
    unexplained: int = 0  # MUPs without a template, since the last round
    usually_unexplained: float = 0.0  # and how many came a second before it
    alert: int = 0  # rounds that are still to come soon
    edited: bool = False
    misfit: bool = False

    def _unexplained(self, mups: Array) -> int:
        return int(np.count_nonzero(mups["certainty"] < UNEXPLAINED * self.keeper.refiner.thresholds.first))

    def observe(self, mups: Array) -> None:
        self.held.append(mups)
        self.unexplained += self._unexplained(mups)
        if len(self.held) > MOST_PIECES:
            self.held = [self.standing]

    @property
    def standing(self) -> Array:
        """The MUPs of the last HISTORY_S, as revised."""
        if len(self.held) > 1:
            mups = np.frombuffer(b"".join(piece.tobytes() for piece in self.held), MUP)
            recent = mups["sample"] > mups["sample"][-1] - HISTORY_S * self.keeper.rate_hz
            self.held = [mups[recent.argmax() :]]
        return self.held[0]

    def _is_surprised(self, now: int) -> bool:
        """Whether unusually many MUPs fit nothing: a unit has been recruited, or the needle has moved."""
        return (
            self.unexplained >= 5 + 2 * self.usually_unexplained * (now - self.learnt) / self.keeper.rate_hz
        )

    def begin_round(self, now: int) -> None:
        self.alert = ALERT_ROUNDS if self._is_surprised(now) else max(0, self.alert - 1)
        rate = self.unexplained * self.keeper.rate_hz / max(1, now - self.learnt)
        self.usually_unexplained = min(rate, 1 + (rate + self.usually_unexplained) / 2)
        self.learnt, self.unexplained = now, 0

    def urgency(self, now: int, groups: int) -> float:
        """The time since the last round, over the time that the group can do without one."""
        waited = (now - self.learnt) / self.keeper.rate_hz
        soonest = SOONEST_S if self.rounds < FIRST_ROUNDS else max(SOONEST_S, groups * SOONEST_SHARE_S)
        if self.alert or self._is_surprised(now):
            return waited / soonest
        longest = max(LONGEST_S, groups * LONGEST_SHARE_S)
        return float(waited / min(soonest * BACKOFF ** min(self.settled, 8), longest))

    def has_moved(self, now: int) -> bool:
        """Whether the units that were firing have all but vanished, while about as many MUPs keep coming.

        Far more MUPs than before are a stronger effort, which drowns the units but leaves them where they
        are.
        """
        age_s = (now - self.standing["sample"]) / self.keeper.rate_hz
        recent, before = self.standing[age_s < MOVE_S], self.standing[(age_s > 1.2) & (age_s < 3)]
        fitted = not self.rounds or np.count_nonzero(before["unit"]) >= self._unexplained(before)
        firing = [draft.train for draft in self.keeper.refiner.drafts if draft.published and draft.active]
        expected = sum(1000 * MOVE_S / train.idi_mean_ms for train in firing if train.idi_mean_ms)
        assigned, unexplained = int(np.count_nonzero(recent["unit"])), self._unexplained(recent)
        vanished = expected > 6 and assigned < expected / 4
        return bool(fitted and vanished and max(expected / 2, 3 * assigned) < unexplained < 4 * expected)
