"""Learning and reviewing beside a live stream, one short round at a time."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from emgd_dsp.arrays import F32, Array, Read
from emgd_dsp.bank import Bank, Change
from emgd_dsp.errors import DataError
from emgd_dsp.learn import edits
from emgd_dsp.learn.describing import describe, note_activity, paced_trains
from emgd_dsp.learn.frame import NO_ROWS
from emgd_dsp.learn.remnants import verdicts_on
from emgd_dsp.learn.review import hints, review
from emgd_dsp.learn.site import Site
from emgd_dsp.learn.source import Source
from emgd_dsp.learn.tracker import Arrival, Tracker
from emgd_dsp.learn.tuning import TUNING
from emgd_dsp.live.packing import Packed, pack
from emgd_dsp.live.state import RATE_HZ
from emgd_dsp.live.whitening import Whitening
from emgd_dsp.live.zones import zone_count
from emgd_dsp.methods.table import METHODS
from emgd_dsp.records import REVISION, RecentMups, Sighting
from emgd_dsp.settings import DecompositionSettings

HISTORY_S = 10.0  # the ring must hold this much
SOONEST_S, USUAL_S, LONGEST_S = 0.3, 0.5, 1.5  # between two rounds of a lone group
BACKOFF = 1.7  # each round that finds nothing new lengthens the wait so many times
SHARING = 4  # the waits grow with the root of the groups, or of an array's zones, over this many
HASTY_S = 2.5  # the least signal that a late round learns from
ERASED_S = 2.0  # how far back the cleaning may find that interference had passed
ROUNDS = 2  # of the search, in one round of the learner
PATIENCE = 3  # rounds against a published unit before it is withdrawn
CONFIRMATIONS = 2  # and in favour of a doubtful one before it is published
AVERAGED = 48  # MUPs in an unfiltered waveform
DESCRIBE_S = 3.0  # between two renewals of a unit's waveform and validity; and how far back a review goes
CONTEXT_S = 0.2  # the latest firings are reviewed only once their successors are known
MISFIT_S = 1.5  # a move's alarm stands this long


@dataclass(frozen=True)
class Update:
    """What one round came to."""

    group: int
    next_id: int
    bank: Bank | None = None
    packed: Packed | None = None
    changes: tuple[Change, ...] = ()
    revisions: Array = field(default_factory=lambda: np.zeros(0, REVISION))
    shimmer: dict[int, F32] = field(default_factory=dict)  # some recent MUPs of each unit, unfiltered
    misfit: bool = False  # the signal no longer looks like the bank
    arrival: Arrival | None = None
    sightings: Sequence[
        Sighting
    ] = ()  # repeating shapes that are no motor unit, and changes of gain or contact


@dataclass
class Group:
    """Where a group stands in the stream. Times are samples of the source."""

    tracker: Tracker
    standing: RecentMups  # as revised
    learnt: int = 0
    reviewed: int = 0
    eventful: int = 0  # the working sample at which a round last found something new
    misfit_until: int = 0
    wait_s: float = SOONEST_S  # it grows with each round that finds nothing new
    unassigned: int = 0  # MUPs since the last round
    usually_unassigned: float = 0.0  # and how many came a second before it
    edited: bool = False
    fitting: bool = False  # its units have been seen to fit this stream, as those of a loaded bank have not

    def urgency(self, now: int, groups: int) -> float:
        """From 1 on, a round is due. A sudden rise in unassigned MUPs calls for one early."""
        waited_s = (now - self.learnt) / self.tracker.source.rate_hz
        return waited_s / ((SOONEST_S if self.is_surprised(waited_s) else self.wait_s) * self.sharing(groups))

    def needs_search(self, stop: int, groups: int) -> bool:
        """A search that finds nothing doubles the wait for the next, until a whole window has passed."""
        if (site := self.tracker.site) is None:
            return True
        wait = min((site.learnt - self.eventful) * self.sharing(groups), TUNING.live_window_s * RATE_HZ)
        return stop - site.learnt >= wait

    def sharing(self, groups: int) -> float:
        """How many times longer it waits than a lone group would."""
        zones = zone_count(len(self.tracker.source.channels)) if self.tracker.site else 1
        return math.sqrt(1 + (groups * zones - 1) / SHARING)

    def is_surprised(self, waited_s: float) -> bool:
        return self.unassigned >= 5 + 1.5 * self.usually_unassigned * waited_s


class Learner:
    """Finds and follows the units of every group.

    The units of the `banks` give firings only once they have been seen to fit, unless they are `in_use`.
    `raw` reads the samples as they were before the cleaning.
    """

    def __init__(
        self,
        rate_hz: float,
        groups: Sequence[Sequence[int]],
        settings: DecompositionSettings,
        banks: Sequence[Bank] = (),
        next_id: int = 1,
        in_use: bool = False,
        raw: Read | None = None,
    ) -> None:
        self.rate_hz, self.next_id = rate_hz, next_id
        self.shed = 0  # under overload: 1 stops review, 2 learning too
        self.reviewing = settings.review  # what passes while this is off is never reviewed
        self.skipped_review_samples = 0
        self.held: frozenset[int] = frozenset()
        self._method = METHODS[settings.method]
        self._read: Read | None = None
        loaded = {bank.group: bank for bank in banks}
        self._groups = [
            Group(
                Tracker(Source(self._read_now, g, channels, rate_hz, raw), loaded.get(g)),
                RecentMups(HISTORY_S * rate_hz),
                fitting=in_use,
            )
            for g, channels in enumerate(groups)
        ]

    def banks(self) -> list[Bank]:
        return [self._bank(group) for group in self._groups]

    def _bank(self, group: Group) -> Bank:
        source = group.tracker.source
        if site := group.tracker.shown:
            return site.bank(source.group, self.rate_hz)
        mixing, taps, _ = Whitening.plain(len(source.channels))
        return Bank(source.group, self.rate_hz, taps, (), mixing)

    def _read_now(self, start: int, stop: int, channels: Sequence[int]) -> F32:
        assert self._read
        return self._read(start, stop, channels)

    def _new_id(self) -> int:
        self.next_id += 1
        return self.next_id - 1

    def _samples(self, seconds: float) -> int:
        return round(seconds * self.rate_hz)

    def observe(self, mups: Array) -> None:
        """Take note of what the hot path decided."""
        groups = mups["group"].copy()
        for g in set(groups.tolist()):
            own = mups.compress(groups == g)
            self._groups[g].standing.add(own)
            self._groups[g].unassigned += len(own) - int(np.count_nonzero(own["unit"]))

    def step(self, read: Read, now: int) -> Update | None:
        """Do the most urgent round, with the signal up to sample `now`. Return None if none is due."""
        for group in () if self._read else self._groups:
            group.learnt = group.reviewed = max(0, now - self._samples(LONGEST_S))
            group.tracker.start = group.tracker.source.working(group.learnt)
        self._read = read
        for group in self._groups:
            if group.edited:
                group.edited = False
                return self._announce(group, now)
        neediest = max(self._groups, key=lambda group: group.urgency(now, len(self._groups)))
        if self.shed < 2 and neediest.urgency(now, len(self._groups)) >= 1:
            return self._learn(neediest, now)
        return None

    def _learn(self, group: Group, now: int) -> Update:
        tracker, source = group.tracker, group.tracker.source
        waited_s, stop = (now - group.learnt) / self.rate_hz, source.working(now)
        surprised = group.is_surprised(waited_s)
        rate, lateness = group.unassigned / waited_s, group.urgency(now, len(self._groups))
        group.usually_unassigned = min(rate, 1 + (rate + group.usually_unassigned) / 2)
        group.learnt, group.unassigned = now, 0

        # A learner that is short of time gains more from many short rounds than from a few long ones.
        active_s = (
            TUNING.live_window_s if waited_s < HASTY_S else max(HASTY_S, TUNING.live_window_s / lateness)
        )
        tracker.drop_erased(round(ERASED_S * RATE_HZ))
        start = tracker.window_start(active_s, HISTORY_S - 1, stop)
        known = hints(tracker.site, source, group.standing.rows) if tracker.site else NO_ROWS
        if not tracker.extend(stop, start, known):
            tracker.extend(stop, start)
        searches = surprised or group.needs_search(stop, len(self._groups))
        progress, site = tracker.learn(ROUNDS * searches), tracker.site
        if site and site.number:
            group.fitting, verdicts = True, verdicts_on(site, source)
            # After a long wait, one round has the firings of two.
            confirmations = 1 if waited_s > LONGEST_S - SOONEST_S else CONFIRMATIONS
            site.publish(verdicts, self._new_id, self._method.thresholds.first, PATIENCE, confirmations)
            progress |= any(verdict != site.identities[unit].published for unit, verdict in verdicts.items())
            tracker.hold(self.held)
            note_activity(site, source)
            self._describe(site, source, start)
            tracker.sightings += paced_trains(site, source)
        young = site and site.fit.templates and site.fit.window.seconds < TUNING.first_s
        group.wait_s = min(max(group.wait_s * (1 / BACKOFF if progress else BACKOFF), USUAL_S), LONGEST_S)
        if young or tracker.wary or tracker.doubted or not site:
            group.wait_s, progress = SOONEST_S, True
        if progress:
            group.eventful = stop
        return self._announce(group, now, reviews=True)

    def _describe(self, site: Site, source: Source, since: int) -> None:
        """Describe the new units, and from time to time all that fire."""
        firing = {unit: own for unit, own in site.published().items() if len(site.fit.trains[unit].ticks)}
        due = site.fit.window.end - DESCRIBE_S * RATE_HZ
        stale = any(own.active and own.described < due for own in firing.values())
        if units := [unit for unit, own in firing.items() if not own.waveform.size or (stale and own.active)]:
            describe(site, units, source, self._method.thresholds, AVERAGED, since)
        # The signal may have been erased, or have left the ring, since it was matched.
        for own in site.published().values():
            if not own.waveform.size:
                own.published = False
                site.changes = [change for change in site.changes if own.id not in change[1:]]

    def _announce(self, group: Group, now: int, reviews: bool = False) -> Update:
        tracker, site, g = group.tracker, group.tracker.shown, group.tracker.source.group
        changes, arrival, sightings = (
            tracker.changes + (site.changes if site else []),
            tracker.arrival,
            tracker.sightings,
        )
        tracker.changes, tracker.arrival, tracker.sightings = [], None, []
        bank = self._bank(group)
        packed = pack(bank) if site is None else site.packed(g)
        packed.watch["doubt"], tracker.cleared = 0 if tracker.cleared else np.inf, False
        if tracker.lost:
            group.misfit_until = now + self._samples(MISFIT_S)
        if tracker.lost or (tracker.doubted and not group.fitting):
            packed.units["id"] = 0
        if site:
            site.changes = []
        if arrival:
            group.misfit_until = now + self._samples(MISFIT_S)
        shimmer = (
            {own.id: own.shimmer for own in site.published().values() if own.shimmer.size} if site else {}
        )
        revisions = self._review(group, now, changes) if reviews else np.zeros(0, REVISION)
        return Update(
            g,
            self.next_id,
            bank,
            packed,
            tuple(changes),
            revisions,
            shimmer,
            now < group.misfit_until,
            arrival,
            sightings,
        )

    def _review(self, group: Group, now: int, changes: Sequence[Change]) -> Array:
        site, source = group.tracker.site, group.tracker.source
        start, stop, revisions = group.reviewed, now - self._samples(CONTEXT_S), np.zeros(0, REVISION)
        if not (site and site.number):
            return revisions
        group.reviewed = stop
        if self.reviewing and site.published():
            if any(change.kind in ("appeared", "merged", "dropped") for change in changes):
                start = min(start, now - self._samples(DESCRIBE_S))
            if self.shed:
                self.skipped_review_samples += stop - start
            else:
                start = max(start, source.sample(site.fit.window.origin))
                revisions = review(site, source, self._method, group.standing.rows, start, stop)
                group.standing.revise(revisions)
        return revisions

    def _find(self, id_: int) -> tuple[Group, Site, int]:
        for group in self._groups:
            if site := group.tracker.shown:
                for unit, own in site.published().items():
                    if own.id == id_:
                        return group, site, unit
        raise DataError(f"there is no unit {id_}; ask for the current units to see their ids")

    def relearn(self, group: int | None = None) -> None:
        """Forget the units of one group, or of all. Their ids are not used again."""
        for own in self._groups if group is None else [self._groups[group]]:
            own.tracker.forget(own.tracker.source.working(own.learnt))
            own.wait_s, own.misfit_until, own.edited = SOONEST_S, 0, True

    def hold(self, ids: Iterable[int]) -> None:
        """Keep these units, and no others, from being merged, split or dropped by the learner."""
        self.held = frozenset(ids)
        for group in self._groups:
            group.tracker.hold(self.held)

    def merge(self, a: int, b: int) -> None:
        """Make two units one, under the older id."""
        (group, site, older), (_, other_site, younger) = self._find(min(a, b)), self._find(max(a, b))
        if a == b or site is not other_site:
            raise DataError(f"units {a} and {b} cannot be merged: name two different units of one group")
        edits.merge(site, older, younger)
        group.edited = True

    def split(self, id_: int) -> None:
        """Cut a unit in two by shape. The part that fired first keeps the id; the other follows."""
        group, site, unit = self._find(id_)
        edits.split(site, unit, self._new_id)
        group.edited = True

    def drop(self, id_: int) -> None:
        """Stop publishing a unit. Its template stays, so that it is not found again."""
        group, site, unit = self._find(id_)
        edits.drop(site, unit)
        group.edited = True
