"""Learning and reviewing beside a live stream: which group is served next, and with what."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from emgd_dsp.arrays import F32, Array, Read
from emgd_dsp.bank import Bank, Change
from emgd_dsp.errors import DataError
from emgd_dsp.learn.draft import Draft
from emgd_dsp.learn.keeper import Keeper
from emgd_dsp.learn.refine import log
from emgd_dsp.learn.review import compare, hindsight
from emgd_dsp.learn.splitting import best_cut
from emgd_dsp.learn.stretch import Stretch
from emgd_dsp.learn.tune import T
from emgd_dsp.live.packing import Packed, pack
from emgd_dsp.records import MUP, REVISION, apply_revisions
from emgd_dsp.settings import DecompositionSettings
from emgd_dsp.validity import verdict

HISTORY_S = 8.0  # the ring must hold this much
REVIEW_EVERY_S = 0.6
MOVE_S = 0.5  # over which a move of the needle is recognised
UNEXPLAINED = 0.1  # the certainty below which a MUP is taken to have no template
CONTEXT_S = 0.2  # a review sees this much on either side of what it judges


@dataclass(frozen=True)
class Update:
    group: int
    next_id: int
    bank: Bank | None = None
    packed: Packed | None = None
    changes: tuple[Change, ...] = ()
    revisions: Array = field(default_factory=lambda: np.zeros(0, REVISION))
    shimmer: dict[int, F32] = field(default_factory=dict)
    misfit: bool = False


@dataclass
class Progress:
    """Where one group stands. Times are samples of the source."""

    keeper: Keeper
    channels: Sequence[int]
    standing: Array = field(default_factory=lambda: np.zeros(0, MUP))  # recent MUPs, as revised
    since: int = 0  # what came before is of no use for learning
    learnt: int = 0
    reviewed: int = 0
    settled: int = 0  # rounds in a row in which no published unit came or went
    rounds: int = 0
    unexplained: int = 0  # MUPs that fit no template, since the last round
    usually_unexplained: float = 0.0  # and how many came a second before it
    edited: bool = False
    misfit: bool = False


class Learner:
    """Finds and follows the units of every group, one short job at a time."""

    def __init__(
        self,
        rate_hz: float,
        groups: Sequence[Sequence[int]],
        settings: DecompositionSettings,
        banks: Sequence[Bank] = (),
        next_id: int = 1,
    ) -> None:
        self.rate_hz, self.settings, self.next_id = rate_hz, settings, next_id
        self.shed = 0  # under overload: 1 stops review, 2 learning too
        self.skipped_review_samples = 0
        self._groups = [Progress(self._keeper(g, len(channels)), channels) for g, channels in enumerate(groups)]
        for bank in banks:
            self._groups[bank.group].keeper.restore(bank)
        self._observed: list[Array] = []
        self._started = False

    def _keeper(self, group: int, channels: int) -> Keeper:
        return Keeper(group, channels, self.rate_hz, self.settings.method, self._new_id)

    def _new_id(self) -> int:
        self.next_id += 1
        return self.next_id - 1

    def _samples(self, seconds: float) -> int:
        return round(seconds * self.rate_hz)

    def observe(self, mups: Array) -> None:
        """Take note of what the hot path decided."""
        for g in np.unique(mups["group"]):
            group = self._groups[g]
            own = mups[mups["group"] == g]
            held = group.standing[group.standing["sample"] > own["sample"][-1] - self._samples(HISTORY_S)]
            group.standing = np.concatenate([held, own], dtype=MUP)
            group.unexplained += int(np.count_nonzero(own["certainty"] < UNEXPLAINED))

    def step(self, read: Read, now: int) -> Update | None:
        """Do the most urgent job, with the signal up to sample `now`. Return None if none is due."""
        if not self._started:
            self._started = True
            for group in self._groups:
                group.learnt = group.reviewed = now
        for group in self._groups:
            if group.edited:
                group.edited = False
                changes, group.keeper.refiner.changes = group.keeper.refiner.changes, []
                return self._announce(group, changes)
        neediest = max(self._groups, key=lambda group: self._urgency(group, now))
        if self.shed < 2 and self._urgency(neediest, now) >= 1:
            return self._learn(neediest, read, now)
        oldest = min(self._groups, key=lambda group: group.reviewed)
        if self.settings.review and now - oldest.reviewed >= self._samples(REVIEW_EVERY_S + CONTEXT_S):
            return self._review(oldest, read, now)
        return None

    def _urgency(self, group: Progress, now: int) -> float:
        """The time since a group's last round, over the time that it can do without one."""
        waited = (now - group.learnt) / self.rate_hz
        if waited < T.every:
            return 0.0
        patience = min(T.every * T.backoff**group.settled, T.longest)
        if group.unexplained >= 5 + 2 * group.usually_unexplained * waited:
            patience = T.every  # a unit has been recruited, or the needle has moved
        return waited / patience

    def _has_moved(self, group: Progress, now: int) -> bool:
        """Whether the units that were firing have all but vanished, while MUPs keep coming."""
        recent = group.standing[group.standing["sample"] > now - self._samples(MOVE_S)]
        active = [d for d in group.keeper.refiner.drafts if d.published and d.active and d.train.idi_mean_ms]
        expected = sum(1000 * MOVE_S / draft.train.idi_mean_ms for draft in active)
        assigned, unexplained = np.count_nonzero(recent["unit"]), np.count_nonzero(recent["certainty"] < UNEXPLAINED)
        return bool(expected > 6 and assigned < 0.25 * expected and max(0.5 * expected, 3 * assigned) < unexplained < T.flood * expected)

    def _learn(self, group: Progress, read: Read, now: int) -> Update:
        if not group.misfit and self._has_moved(group, now):
            log("moved", now / self.rate_hz)
            group.keeper.suspend()
            group.misfit, group.since = True, now - self._samples(MOVE_S)
        rate = group.unexplained * self.rate_hz / max(1, now - group.learnt)
        group.unexplained, group.usually_unexplained = 0, min(rate, 1 + (rate + group.usually_unexplained) / 2)
        start = max(group.since, now - self._samples(T.win))
        if not group.keeper.refiner.drafts and len(group.standing):
            start = max(start, int(group.standing["sample"][0]) - self._samples(0.05))
        stretch = Stretch(read, start, now, group.channels, self.rate_hz)
        refiner, group.learnt = group.keeper.refiner, now
        log("-- round", now / self.rate_hz)
        if np.isfinite(stretch.signal[0]).sum() < 4000:
            return Update(group.keeper.group, self.next_id)
        empty = not refiner.drafts
        refiner.refine(stretch.signal)
        if empty and refiner.drafts:
            refiner.refine(stretch.signal)
        if group.misfit:
            group.misfit = not group.keeper.settle(final=now - group.since > self._samples(T.verdict))
        changes = group.keeper.publish(stretch, patience=T.strikes, averaged=24)
        news = group.misfit or any(change.kind in ("appeared", "merged", "split", "dropped") for change in changes)
        pending = any(not d.published and not d.locked and d.passes < 3 and refiner.size(d) > T.pending for d in refiner.drafts)
        group.rounds += bool(refiner.drafts)
        group.settled = 0 if news or group.rounds < 2 else min(group.settled + 1, 1) if pending else group.settled + 1
        if news:  # go back for the firings that came before the unit was known
            group.reviewed = min(group.reviewed, max(start, now - self._samples(T.backfill)))
        return self._announce(group, changes)

    def _announce(self, group: Progress, changes: Sequence[Change]) -> Update:
        bank = group.keeper.bank()
        shimmer = {draft.id: draft.shimmer for draft in group.keeper.refiner.drafts if draft.published and draft.shimmer.size}
        return Update(bank.group, self.next_id, bank, pack(bank), tuple(changes), shimmer=shimmer, misfit=group.misfit)

    def _review(self, group: Progress, read: Read, now: int) -> Update:
        context, keeper = self._samples(CONTEXT_S), group.keeper
        stop = now - context
        start = stop if self.shed else max(group.reviewed, now - self._samples(HISTORY_S - 2))
        update = Update(keeper.group, self.next_id, misfit=group.misfit)
        has_units = any(draft.published for draft in keeper.refiner.drafts)
        self.skipped_review_samples += (start - group.reviewed) * has_units
        group.reviewed = stop
        if start == stop or not has_units:
            return update
        stretch = Stretch(read, max(0, start - context), stop + self._samples(0.02), group.channels, self.rate_hz)
        found, likely = hindsight(keeper.refiner, stretch, group.standing, keeper.group)
        revisions = compare(group.standing, found, likely, start, stop, self.rate_hz)
        if len(revisions):
            group.standing = apply_revisions(group.standing, revisions)
        return dataclasses.replace(update, revisions=revisions)

    def rehearse(self, samples: F32) -> None:
        """Run every kind of job once on the first group, so that all kernels are compiled."""
        verdict.warm_up()

        def read(start: int, stop: int, channels: Sequence[int]) -> F32:
            return samples[start:stop]

        self._learn(self._groups[0], read, len(samples))
        self._review(self._groups[0], read, len(samples))
        best_cut(np.arange(12), np.eye(12, dtype=np.float32))

    def _find(self, unit: int) -> tuple[Progress, Draft]:
        for group in self._groups:
            for draft in group.keeper.refiner.drafts:
                if draft.published and draft.id == unit:
                    return group, draft
        raise DataError(f"there is no unit {unit}; ask for the current units to see their ids")

    def relearn(self, group: int | None = None) -> None:
        """Forget the units of one group, or of all. Their ids are not used again."""
        for g in range(len(self._groups)) if group is None else [group]:
            old = self._groups[g]
            keeper = self._keeper(g, len(old.channels))
            gone = [Change("dropped", draft.id) for draft in old.keeper.refiner.drafts if draft.published]
            keeper.refiner.changes, keeper.refiner.whitening = old.keeper.refiner.changes + gone, old.keeper.refiner.whitening
            self._groups[g] = Progress(keeper, old.channels, since=old.learnt, learnt=old.learnt, reviewed=old.reviewed, edited=True)

    def merge(self, a: int, b: int) -> None:
        """Make two units one, under the older id."""
        (group, older), (other_group, younger) = self._find(min(a, b)), self._find(max(a, b))
        if a == b or group is not other_group:
            raise DataError(f"units {a} and {b} cannot be merged: name two different units of one group")
        group.keeper.refiner.join(older, younger)
        older.pinned = group.edited = True

    def split(self, unit: int) -> None:
        """Cut a unit in two by shape. The larger part keeps the id."""
        group, draft = self._find(unit)
        part = group.keeper.refiner.part(draft)
        if part is None:
            raise DataError(f"unit {unit} has too few recent firings to be split; try again while it fires")
        draft.pinned = part.pinned = group.edited = True
        group.settled = 0

    def drop(self, unit: int) -> None:
        """Stop publishing a unit. Its template stays, so that it is not found again."""
        group, draft = self._find(unit)
        draft.published, draft.banned, group.edited = False, True, True
        group.keeper.refiner.changes.append(Change("dropped", unit))
