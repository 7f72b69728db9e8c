"""Learning and reviewing beside a live stream, one short job at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from emgd_dsp.arrays import F32, Array, Read
from emgd_dsp.bank import Bank, Change
from emgd_dsp.errors import DataError
from emgd_dsp.learn.candidate import CandidateUnit
from emgd_dsp.learn.chain import confirm_step, find_step
from emgd_dsp.learn.likeness import likeness
from emgd_dsp.learn.manager import BankManager
from emgd_dsp.learn.model import GroupModel
from emgd_dsp.learn.refine import refine
from emgd_dsp.learn.review import review
from emgd_dsp.learn.schedule import HISTORY_S, GroupState
from emgd_dsp.learn.segment import Segment
from emgd_dsp.learn.sites import RETURN_S, RETURN_TOLERANCE, find_absence, is_same_site
from emgd_dsp.learn.splitting import MIN_PART, best_cut
from emgd_dsp.live.packing import Packed
from emgd_dsp.live.state import RATE_HZ
from emgd_dsp.methods.table import METHODS
from emgd_dsp.records import REVISION, Sighting
from emgd_dsp.settings import DecompositionSettings

MIN_WINDOW_S = 0.3  # of signal, for a round to learn from
STEP_S = 0.05  # how well the time of a change of gain is known
MISFIT_S = 1.5  # absent units pause learning for this long, and a move's alarm stands as long
PATIENCE = 3  # rounds against a published unit before it is withdrawn
CONFIRMATIONS = 2  # and in favour of a doubtful one before it is published
OVERDUE_S = 1.4  # a round that had to wait so long has the new firings of two
AVERAGED = 48  # MUPs in an unfiltered waveform
DESCRIBE_S = 2.0  # between two renewals of a unit's waveform and validity
DESCRIBE_SHARE_S = 0.15  # and at least this much for each group
REVIEW_S = 0.7  # what one review judges
CONTEXT_S = 0.2  # and what it knows of the firings on either side
BACKFILL_S = 3.0  # how far back the firings of a new unit are looked for


class Arrival(NamedTuple):
    """The needle has been at this site since a sample."""

    site: int
    sample: int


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
    arrival: Arrival | None = None
    sightings: Sequence[Sighting] = ()  # repeating shapes that are no motor unit, and changes of the chain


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
        self.rate_hz, self.next_id = rate_hz, next_id
        self.shed = 0  # under overload: 1 stops review, 2 learning too
        self.reviewing = settings.review  # what passes while this is off is never reviewed
        self.skipped_review_samples = 0
        self.held: frozenset[int] = frozenset()  # ids that are neither merged, split nor withdrawn
        self._method = METHODS[settings.method]
        self._groups = [
            GroupState(
                BankManager(g, len(channels), rate_hz, self._method, self._new_id), channels, len(groups)
            )
            for g, channels in enumerate(groups)
        ]
        for bank in banks:
            group = self._groups[bank.group]
            group.manager.restore(bank)
            group.packed = group.manager.packed()
        self._started = False

    def banks(self) -> list[Bank]:
        return [group.manager.bank() for group in self._groups]

    def _new_id(self) -> int:
        self.next_id += 1
        return self.next_id - 1

    def _samples(self, seconds: float) -> int:
        return round(seconds * self.rate_hz)

    def observe(self, mups: Array) -> None:
        """Take note of what the hot path decided."""
        groups = mups["group"].copy()
        for g in set(groups.tolist()):
            self._groups[g].observe(mups.compress(groups == g))

    def step(self, read: Read, now: int, reviews: bool = True) -> Update | None:
        """Do the most urgent job, with the signal up to sample `now`. Return None if none is due.

        Without `reviews`, those wait.
        """
        if not self._started:
            self._started = True
            for group in self._groups:
                group.learnt = group.reviewed = now
        for group in self._groups:
            if not self.reviewing:
                group.reviewed = now
            if group.edited:
                changes, group.manager.model.changes, group.edited = group.manager.model.changes, [], False
                return self._announce(group, changes)
        neediest = max(self._groups, key=lambda group: group.urgency(now))
        if self.shed < 2 and neediest.urgency(now) >= 1:
            return self._learn(neediest, read, now)
        oldest = min(self._groups, key=lambda group: group.reviewed)
        if reviews and now - oldest.reviewed >= self._samples(REVIEW_S + CONTEXT_S):
            return self._review(oldest, read, now)
        return None

    def _learn(self, group: GroupState, read: Read, now: int) -> Update:
        manager, model = group.manager, group.manager.model
        overdue = now - group.learnt > self._samples(OVERDUE_S)
        group.begin_round(now)
        for unit in model.units:
            unit.held = unit.published and unit.id in self.held
        segment = Segment(read, group.window_start(now), now, group.channels, self.rate_hz)
        if np.isfinite(segment.signal[0]).sum() < MIN_WINDOW_S * RATE_HZ:
            return Update(manager.group, self.next_id, misfit=group.misfit)
        latest = segment.signal[:, -round(RATE_HZ) :]
        if group.former and is_same_site(group.former.look(latest), tolerance=RETURN_TOLERANCE):
            return self._return(group)
        look = model.look(segment.signal)
        if step := find_step(look, segment.signal):
            since = segment.sample(step.at) + self._samples(STEP_S)
            after = Segment(read, since, now, group.channels, self.rate_hz)
            if step := confirm_step(model, step, after.signal):
                manager.follow(step, after)
                group.since = since
                group.unsettle()
                return self._announce(group, [])
        if absence := find_absence(look):
            since = segment.sample(absence.since)
            if absence.moved:
                return self._move(group, since)
            if now - since < self._samples(MISFIT_S):  # the templates must not learn from another site
                group.hurry()
                return Update(manager.group, self.next_id, misfit=group.misfit)
        unsettled = refine(model, look)
        for _ in range(1 if look.units else 2):
            if not unsettled:
                break
            look = model.look(segment.signal, earlier=look.hindsight)
            unsettled = refine(model, look)
        changes = manager.judge(look, PATIENCE, 1 if overdue else CONFIRMATIONS)
        changes += manager.note_activity(segment)
        due = now - self._samples(max(DESCRIBE_S, len(self._groups) * DESCRIBE_SHARE_S))
        firing = [unit for unit in model.units if unit.published and len(unit.ticks) and unit.active]
        stale = any(unit.described < due for unit in firing)
        manager.describe(
            [u for u in model.units if u.published and (not u.waveform.size or (stale and u in firing))],
            look,
            segment,
            AVERAGED,
        )
        model.latest = look._replace(white=look.white[:, :0])  # many groups wait their turn at once

        group.misfit &= now - group.since < self._samples(MISFIT_S)
        if now - group.since > self._samples(RETURN_S):
            group.former = None
        group.end_round(1.0 if group.misfit else manager.missing())
        if any(change.kind in ("appeared", "merged", "dropped") for change in changes):
            group.reviewed = min(group.reviewed, max(segment.first, now - self._samples(BACKFILL_S)))
        return self._announce(group, changes)

    def _forget(self, group: GroupState, since: int) -> list[Change]:
        """Start afresh from a sample on. Return the changes that this makes."""
        old, fresh = group.manager.model, GroupModel(len(group.channels), group.manager.model.site)
        fresh.whitening, fresh.next_key = old.whitening, old.next_key
        group.manager.model, group.since, group.rounds = fresh, since, 0
        group.unsettle()
        return old.changes + [Change("dropped", unit.id) for unit in old.units if unit.published]

    def _move(self, group: GroupState, sample: int) -> Update:
        """A template that still fits after a move may fit another unit now, so all are given up."""
        group.former, group.misfit = group.manager.model, True
        changes, group.learnt = self._forget(group, sample), sample
        group.sites = group.manager.model.site = max(group.sites, group.former.site) + 1
        return self._announce(group, changes, Arrival(group.sites, sample))

    def _return(self, group: GroupState) -> Update:
        """What looked like a move was an artefact or a strong effort, and the units keep their ids."""
        assert group.former
        former, changes = group.former, self._forget(group, group.learnt - self._samples(1))
        former.next_key, former.changes, former.latest = group.manager.model.next_key, [], None
        group.manager.model, group.former, group.misfit = former, None, False
        return self._announce(
            group,
            changes + [Change("appeared", unit.id) for unit in former.units if unit.published],
            Arrival(former.site, group.since),
        )

    def _announce(
        self, group: GroupState, changes: Sequence[Change], arrival: Arrival | None = None
    ) -> Update:
        bank, units = group.manager.bank(), group.manager.model.units
        shimmer = {unit.id: unit.shimmer for unit in units if unit.published and unit.shimmer.size}
        group.packed = group.manager.packed()
        return Update(
            bank.group,
            self.next_id,
            bank,
            group.packed,
            tuple(changes),
            shimmer=shimmer,
            misfit=group.misfit,
            arrival=arrival,
            sightings=group.manager.take_sightings(),
        )

    def _review(self, group: GroupState, read: Read, now: int) -> Update:
        stop, revisions = now - self._samples(CONTEXT_S), np.zeros(0, REVISION)
        start = stop if self.shed else max(group.reviewed, now - self._samples(HISTORY_S - 2))
        if group.packed and group.packed.units["id"].any():
            self.skipped_review_samples += start - group.reviewed
            if start < stop:
                first, last = max(0, start - self._samples(CONTEXT_S)), stop + self._samples(0.02)
                segment = Segment(read, first, last, group.channels, self.rate_hz)
                revisions = review(
                    group.packed, self._method.superpositions, segment, group.standing.rows, start, stop
                )
        group.reviewed = stop
        group.standing.revise(revisions)
        return Update(group.manager.group, self.next_id, revisions=revisions, misfit=group.misfit)

    def _find(self, id_: int) -> tuple[GroupState, CandidateUnit]:
        for group in self._groups:
            for unit in group.manager.model.units:
                if unit.published and unit.id == id_:
                    return group, unit
        raise DataError(f"there is no unit {id_}; ask for the current units to see their ids")

    def relearn(self, group: int | None = None) -> None:
        """Forget the units of one group, or of all. Their ids are not used again."""
        for state in self._groups if group is None else [self._groups[group]]:
            changes = self._forget(state, state.learnt)
            state.manager.model.changes, state.former, state.misfit, state.edited = changes, None, False, True

    def merge(self, a: int, b: int) -> None:
        """Make two units one, under the older id."""
        (group, older), (other_group, younger) = self._find(min(a, b)), self._find(max(a, b))
        if a == b or group is not other_group:
            raise DataError(f"units {a} and {b} cannot be merged: name two different units of one group")
        model = group.manager.model
        model.join(older, younger, int(likeness(model.slopes([older]), model.slopes([younger]))[1][0, 0]))
        older.pinned = group.edited = True

    def split(self, id_: int) -> None:
        """Cut a unit in two by shape. The part that is most like it keeps the id; the other follows."""
        group, unit = self._find(id_)
        model, timing = group.manager.model, -np.inf
        if model.latest and len(unit.ticks) >= 3 * MIN_PART:
            side, timing = best_cut(unit.ticks, unit.cores(model.latest.residual, unit.channels))
        if timing == -np.inf:
            raise DataError(f"unit {id_} has too few recent firings to be split; try again while it fires")
        part = model.split(unit, side)
        part.id, part.waveform, part.threshold, part.parent = self._new_id(), unit.waveform, unit.threshold, 0
        unit.pinned = part.pinned = part.published = group.edited = True
        model.changes += [Change("appeared", part.id), Change("split", id_, part.id)]
        group.unsettle()

    def drop(self, id_: int) -> None:
        """Stop publishing a unit. Its template stays, so that it is not found again."""
        group, unit = self._find(id_)
        unit.published, unit.banned, group.edited = False, True, True
        group.manager.model.changes.append(Change("dropped", id_))
