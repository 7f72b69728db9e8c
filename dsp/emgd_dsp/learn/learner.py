"""Learning and reviewing beside a live stream, one short job at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from emgd_dsp.arrays import F32, Array, Read
from emgd_dsp.bank import Bank, Change
from emgd_dsp.errors import DataError
from emgd_dsp.learn.draft import Draft
from emgd_dsp.learn.keeper import Keeper
from emgd_dsp.learn.refine import CLEAR_SIZE
from emgd_dsp.learn.review import review
from emgd_dsp.learn.schedule import HISTORY_S, MOVE_S, Progress
from emgd_dsp.learn.splitting import best_cut
from emgd_dsp.learn.stretch import Stretch
from emgd_dsp.live.packing import Packed, pack
from emgd_dsp.live.state import RATE_HZ
from emgd_dsp.records import REVISION, apply_revisions
from emgd_dsp.settings import DecompositionSettings

WINDOW_S, SHORTEST_WINDOW_S = 4.5, 0.4  # what a round learns from
VERDICT_S = 1.5  # after what looks like a move of the needle, the old units have this long to come back
PATIENCE = 2  # rounds against a published unit before it is withdrawn
AVERAGED = 48  # MUPs in an unfiltered waveform
REVIEW_S = 0.7  # what one review judges
CONTEXT_S = 0.2  # and what it knows of the firings on either side
BACKFILL_S = 3.0  # how far back the firings of a new unit are looked for
PROMISING = 12  # firings of a large new template, for which the next round comes soon
FEWEST_TO_SPLIT = 12


@dataclass(frozen=True)
class Update:
    """What one job came to."""

    group: int
    next_id: int
    bank: Bank | None = None
    packed: Packed | None = None
    changes: tuple[Change, ...] = ()
    revisions: Array = field(default_factory=lambda: np.zeros(0, REVISION))
    shimmer: dict[int, F32] = field(default_factory=dict)  # some recent MUPs of each unit, unfiltered
    misfit: bool = False  # the signal no longer looks like the bank


class Learner:
    """Finds and follows the units of every group."""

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
        self._groups = [
            Progress(self._keeper(g, len(channels)), channels) for g, channels in enumerate(groups)
        ]
        for bank in banks:
            self._groups[bank.group].keeper.restore(bank)
            self._groups[bank.group].packed = pack(bank)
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
        for g in set(mups["group"].tolist()):
            self._groups[g].observe(mups[mups["group"] == g])

    def step(self, read: Read, now: int) -> Update | None:
        """Do the most urgent job, with the signal up to sample `now`. Return None if none is due."""
        if not self._started:
            self._started = True
            for group in self._groups:
                group.learnt = group.reviewed = now
        for group in self._groups:
            if group.edited:
                changes, group.keeper.refiner.changes, group.edited = group.keeper.refiner.changes, [], False
                return self._announce(group, changes)
        neediest = max(self._groups, key=lambda group: group.urgency(now, len(self._groups)))
        if self.shed < 2 and neediest.urgency(now, len(self._groups)) >= 1:
            return self._learn(neediest, read, now)
        oldest = min(self._groups, key=lambda group: group.reviewed)
        if self.settings.review and now - oldest.reviewed >= self._samples(REVIEW_S + CONTEXT_S):
            return self._review(oldest, read, now)
        return None

    def _learn(self, group: Progress, read: Read, now: int) -> Update:
        keeper, refiner = group.keeper, group.keeper.refiner
        if not group.misfit and group.has_moved(now):
            keeper.suspend()
            group.misfit, group.since = True, now - self._samples(MOVE_S)
        group.begin_round(now)
        start, empty = max(group.since, now - self._samples(WINDOW_S)), not refiner.drafts
        if empty and len(group.standing):  # silence before the first MUP would only distort the noise model
            group.since = max(group.since, int(group.standing["sample"][0]) - self._samples(0.05))
            start = max(start, group.since)
        stretch = Stretch(read, start, now, group.channels, self.rate_hz)
        if np.isfinite(stretch.signal[0]).sum() < SHORTEST_WINDOW_S * RATE_HZ:
            return Update(keeper.group, self.next_id, misfit=group.misfit)
        refiner.refine(stretch.signal)
        if empty and refiner.drafts:
            refiner.refine(stretch.signal)
        if group.misfit:
            group.misfit = not keeper.settle(final=now - group.since > self._samples(VERDICT_S))
        changes = keeper.publish(stretch, PATIENCE, AVERAGED)

        news = group.misfit or any(change.kind in ("appeared", "merged", "dropped") for change in changes)
        young = (d for d in refiner.drafts if not d.published and not d.locked and d.passes < 3)
        promising = any(len(d.ticks) >= PROMISING and refiner.background.size(d) > CLEAR_SIZE for d in young)
        promising |= any(draft.published and draft.strikes for draft in refiner.drafts)
        group.rounds += bool(refiner.drafts)
        group.settled = 0 if news or group.rounds < 2 else 1 if promising else group.settled + 1
        if news:
            group.reviewed = min(group.reviewed, max(start, now - self._samples(BACKFILL_S)))
        return self._announce(group, changes)

    def _announce(self, group: Progress, changes: Sequence[Change]) -> Update:
        bank, drafts = group.keeper.bank(), group.keeper.refiner.drafts
        shimmer = {draft.id: draft.shimmer for draft in drafts if draft.published and draft.shimmer.size}
        group.packed = pack(bank)
        return Update(
            bank.group, self.next_id, bank, group.packed, tuple(changes), shimmer=shimmer, misfit=group.misfit
        )

    def _review(self, group: Progress, read: Read, now: int) -> Update:
        stop, revisions = now - self._samples(CONTEXT_S), np.zeros(0, REVISION)
        start = stop if self.shed else max(group.reviewed, now - self._samples(HISTORY_S - 2))
        if group.packed and group.packed.units["id"].any():
            self.skipped_review_samples += start - group.reviewed
            if start < stop:
                first, last = max(0, start - self._samples(CONTEXT_S)), stop + self._samples(0.02)
                stretch = Stretch(read, first, last, group.channels, self.rate_hz)
                resolving = group.keeper.refiner.superpositions
                revisions = review(group.packed, resolving, stretch, group.standing, start, stop)
        group.reviewed = stop
        if len(revisions):
            group.held = [apply_revisions(group.standing, revisions)]
        return Update(group.keeper.group, self.next_id, revisions=revisions, misfit=group.misfit)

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
            keeper, was = self._keeper(g, len(old.channels)), old.keeper.refiner
            keeper.refiner.background = was.background
            keeper.refiner.changes = was.changes + [
                Change("dropped", d.id) for d in was.drafts if d.published
            ]
            self._groups[g] = Progress(
                keeper, old.channels, since=old.learnt, learnt=old.learnt, reviewed=old.reviewed, edited=True
            )

    def merge(self, a: int, b: int) -> None:
        """Make two units one, under the older id."""
        (group, older), (other_group, younger) = self._find(min(a, b)), self._find(max(a, b))
        if a == b or group is not other_group:
            raise DataError(f"units {a} and {b} cannot be merged: name two different units of one group")
        group.keeper.refiner.join(older, younger)
        older.pinned = group.edited = True

    def split(self, unit: int) -> None:
        """Cut a unit in two by shape. The part that is most like it keeps the id; the other follows."""
        group, draft = self._find(unit)
        refiner, part = group.keeper.refiner, None
        if len(draft.ticks) >= FEWEST_TO_SPLIT:
            part = refiner.split(draft, best_cut(draft.ticks, draft.shapes(refiner.background))[0])
        if part is None:
            raise DataError(f"unit {unit} has too few recent firings to be split; try again while it fires")
        draft.pinned = part.pinned = group.edited = True
        group.settled = 0

    def drop(self, unit: int) -> None:
        """Stop publishing a unit. Its template stays, so that it is not found again."""
        group, draft = self._find(unit)
        draft.published, draft.banned, group.edited = False, True, True
        group.keeper.refiner.changes.append(Change("dropped", unit))
