"""One place of the needle: the search for its templates, and the ids of those that are motor units."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from emgd_dsp import bank
from emgd_dsp.arrays import F32, Array
from emgd_dsp.bank import Bank, Change, Unit
from emgd_dsp.learn import anchors, frame, judging
from emgd_dsp.learn.fit import Fit, Train, new_slots
from emgd_dsp.learn.likeness import likeness
from emgd_dsp.learn.moves import births, deaths, merges, partings, refits, splits, tails
from emgd_dsp.learn.moves.search import Search
from emgd_dsp.learn.timing import SLOWEST_TICKS
from emgd_dsp.learn.tuning import TUNING
from emgd_dsp.live.packing import Packed, stack, unpack
from emgd_dsp.live.state import LENGTH, RATE_HZ, TICKS, TICKS_A_MS, WATCH


@dataclass
class Identity:
    """What is known of a unit beside its templates. Most fields are those of a bank's Unit."""

    id: int = 0
    published: bool = False
    active: bool = True
    last_sample: int = 0
    train: bank.Train = field(default_factory=bank.Train)
    waveform: F32 = field(default_factory=lambda: np.zeros((0, 0), np.float32))
    threshold: float = 0.0
    pinned: bool = False
    banned: bool = False
    trust: float = 0.5
    held: bool = False  # a person has chosen it, so it stays as it is
    shimmer: F32 = field(default_factory=lambda: np.zeros((0, 0, 0), np.float32))
    described: int = -(2**60)  # the working sample at which its waveform and train were last renewed
    votes: int = 0  # judgements in a row for it, or if negative against it
    usual_misfit: float = 0.0  # most of its MUPs fit better; 0 unless it vouches for the site


STORED = (
    "id",
    "published",
    "active",
    "last_sample",
    "train",
    "waveform",
    "threshold",
    "pinned",
    "banned",
    "trust",
)

MOVES = (
    refits.reestimate,
    splits.split,
    births.give_birth,
    births.unite_pairs,
    partings.part,
    merges.merge,
    tails.absorb,
    deaths.kill,
)
MAX_MERGED = 1000  # merges that are remembered, for the way back through a recording


class Site:
    def __init__(self, fit: Fit, new_key: Callable[[], int], number: int = 0) -> None:
        self.number, self.search = number, Search(fit, new_key)  # it gets a number once it is known to be new
        self.identities: dict[int, Identity] = {}  # by the fit's units
        self.merged: dict[int, int] = {}  # the unit that took each former one over
        self.anchors: dict[int, anchors.Anchor] = {}  # by the units that have ids
        self.changes: list[Change] = []  # what has happened to published units, until they are taken
        self.setup = 0  # the changes of gain or contact so far, across which shapes cannot be compared
        self.settled = False  # it has been learnt for long enough to notice a move
        self.compared = False  # with the sites before the last
        self.watch, self.hot_watch = np.zeros(1, WATCH), np.zeros(1, WATCH)
        self.arrived = fit.window.origin  # the working sample at which the needle came here
        self.effort_from = fit.window.origin  # and at which the latest effort began
        self.swung = False  # the baseline has, since it was last doubted
        self.trusted = fit.window.end  # the needle has not moved before this working sample
        self.learnt = fit.window.origin  # and the search has seen the signal before this one
        self._noise_until = 0
        self._judged: tuple[Fit | None, dict[int, bool]] = None, {}

    @classmethod
    def of(cls, bank: Bank, new_key: Callable[[], int]) -> "Site":
        whitening, units, templates = unpack(bank)
        slots = new_slots(units["key"].tolist())
        slots["unit"], slots["rhythm"], slots["interval"] = (
            units["key"][units["head"]],
            units["rhythm"],
            units["interval"],
        )
        lost = np.full((len(whitening.taps), 2 * LENGTH), np.nan, np.float32)
        number = max((unit.site for unit in bank.units), default=1)
        site = cls(frame.framed(lost, 0, whitening, templates, slots, frame.NO_ROWS), new_key, number)
        for unit in bank.units:
            if unit.key in site.fit.trains:
                site.identities[unit.key] = Identity(**{name: getattr(unit, name) for name in STORED})
        site.mark()
        return site

    @property
    def fit(self) -> Fit:
        return self.search.fit

    @fit.setter
    def fit(self, fit: Fit) -> None:
        self.search.fit = fit

    @property
    def loaded(self) -> bool:
        """Whether it is a bank's, which comes with no signal."""
        return not self.fit.window.effort.blocks.size

    def published(self) -> dict[int, Identity]:
        return {unit: own for unit, own in self.identities.items() if own.published}

    def learn(self, rounds: int) -> bool:
        """Try every move in turn, until no large template comes or goes. Return whether one did.

        With no `rounds`, the templates only follow their MUPs.
        """
        search, window, progress = self.search, self.fit.window, False
        since: float = (self.learnt - window.origin) * TICKS - SLOWEST_TICKS  # their successors are now known
        self._make_room()
        self.anchors = {
            unit: self.anchors.get(unit) or anchors.anchor_of(self.fit, unit)
            for unit, train in self.fit.trains.items()
            if self.fit.slots["known"][train.slots[0]]
        }
        first = self.fit
        for _ in range(rounds):
            before = self._large()
            search.tidy()
            for move in MOVES:
                move(search)
            progress |= (changed := self._large() != before)
            if changed or window.end >= self._noise_until:
                self.fit, self._noise_until = frame.with_new_noise(self.fit), search.expiry
            refits.reconsider(search, since)
            since = np.inf
            if not changed:
                break
        if rounds:
            self.learnt = window.end
        else:
            refits.reestimate(search)
        self._pass_on_ids(first)
        self._follow_anchors()
        self.follow_search()
        return progress

    def _pass_on_ids(self, before: Fit) -> None:
        merged = dict(self.search.merges)
        if heirs := {
            unit: heir for unit, heir in anchors.heirs(before, self.fit).items() if unit not in merged
        }:
            self.fit = self.fit.without(np.flatnonzero(np.isin(self.fit.slots["unit"], list(heirs))).tolist())
            self.search.merges += heirs.items()
            self.follow_search()
            self.mark()

    def _follow_anchors(self) -> None:
        for unit, anchor in self.anchors.items():
            if unit not in self.fit.trains:
                continue
            if moved := anchors.followed(self.fit, unit, anchor):
                self.anchors[unit] = moved
            elif len(self.fit.templates) < self.search.capacity:
                self.fit = anchors.cut_loose(self.fit, unit, anchor, self.search.new_key)

    def _large(self) -> set[tuple[int, int]]:
        return set(self.fit.slots[["key", "unit"]][self.fit.sizes > TUNING.min_size].tolist())

    def _make_room(self) -> None:
        """When the bank is nearly full, give up the units that have been silent for longest."""
        fit = self.fit
        if (excess := len(fit.templates) + TUNING.seeds - self.search.capacity) > 0:
            silent = np.flatnonzero((fit.counts < TUNING.few) & ~fit.slots["fixed"])
            order = np.lexsort((self.by_slot("last_sample")[silent], self.by_slot("published")[silent]))
            self.fit = fit.without(silent[order[:excess]].tolist())

    def follow_search(self) -> None:
        """Give every unit of the fit an identity, and pass on those of the units that were merged."""
        for gone, kept in self.search.merges:
            self.merged[gone] = kept
            pair = [own for unit in (kept, gone) if (own := self.identities.pop(unit, None))] or [Identity()]
            older, *younger = sorted(pair, key=lambda own: (not own.id, own.id))
            self.identities[kept] = older
            for own in younger:
                if own.published and not older.published:
                    older.published = True
                    self.changes.append(Change("appeared", older.id))
                if own.id:
                    self.changes.append(Change("merged", own.id, older.id))
        self.search.merges.clear()
        for unit in list(self.merged)[:-MAX_MERGED]:
            del self.merged[unit]
        self.changes += [
            Change("dropped", own.id) for unit, own in self.published().items() if unit not in self.fit.trains
        ]
        self.identities = {unit: self.identities.get(unit) or Identity() for unit in self.fit.trains}

    def judge(self) -> dict[int, bool]:
        """Renew the trust in each train. Return whether it is a motor unit's, where that can be said."""
        if self._judged[0] is self.fit:
            return self._judged[1]
        fit = self.fit
        verdicts: dict[int, bool] = {}
        self._judged = fit, verdicts
        for unit, train in fit.trains.items():
            own = self.identities[unit]
            if len(train.ticks) >= TUNING.few // (1 if own.id else 2):
                own.trust = judging.trust(fit, train)
            if own.held or own.pinned or own.banned:
                verdicts[unit] = not own.banned
            elif unit in fit.hosts:
                verdicts[unit] = False
            elif judging.is_long_enough(train, own.published) and (own.id or self._is_newcomer(unit, train)):
                verdicts[unit] = judging.is_unit(fit, train, own.trust, own.published)
        return verdicts

    def _is_newcomer(self, unit: int, train: Train) -> bool:
        """Not a pricked fibre, nor a train that may be a known unit's other shape."""
        fit = self.fit
        if self.is_pricked(train) or unit in self.search.kindred:
            return False
        # A unit's odd MUPs make a train that looks like it and has no rhythm. In short grips, few have one.
        usual = [own.timing.regularity for own in fit.trains.values() if fit.slots["known"][own.slots[0]]]
        if train.timing.is_regular or (
            len(train.ticks) >= TUNING.distinct and np.median([0, *usual]) < TUNING.rhythmic
        ):
            return True
        alike = likeness(fit.slopes[train.slots], fit.slopes[fit.slots["known"]])[0]
        return bool(alike.max(initial=0) <= TUNING.alike)

    def is_pricked(self, train: Train) -> bool:
        """Whether a train came with the needle and soon ended, as those of the fibres that it pricks do."""
        window = self.fit.window
        last = window.origin + train.ticks[-1] // TICKS
        return bool(
            self.arrived
            and last < min(self.arrived + RATE_HZ, window.end - 2 * train.timing.interval / TICKS)
        )

    def publish(
        self,
        verdicts: dict[int, bool],
        new_id: Callable[[], int],
        threshold: float,
        patience: int,
        confirmations: int,
    ) -> None:
        """A unit is withdrawn after `patience` verdicts against it in a row.

        One that is not plainly a unit is first published after `confirmations` in its favour.
        """
        for unit, verdict in verdicts.items():
            own = self.identities[unit]
            own.votes = max(own.votes, 0) + 1 if verdict else min(own.votes, 0) - 1
            proven = bool(own.id) or own.votes >= confirmations or own.trust > TUNING.plain
            published = own.votes > -patience if own.published else verdict and proven
            if published != own.published:
                parent = None if own.id else self.identities.get(self.search.parents.get(unit, (0,))[0])
                own.id, own.published, own.threshold = (
                    own.id or new_id(),
                    published,
                    own.threshold or threshold,
                )
                self.changes.append(Change("appeared" if published else "dropped", own.id))
                if published and parent and parent.published:
                    self.changes.append(Change("split", parent.id, own.id))
        self.mark()

    def mark(self) -> None:
        """Tell the search which units have ids, and which a person has ruled on."""
        slots, self._judged = self.fit.slots, (None, {})
        identities = [self.identities[unit] for unit in slots["unit"].tolist()]
        slots["known"] = [own.id > 0 for own in identities]
        slots["fixed"] = [own.held or own.pinned or own.banned for own in identities]

    def by_slot(self, name: str) -> Array:
        """One field of each template's identity. A last 0 serves the rows that have no template."""
        return np.array(
            [getattr(self.identities[unit], name) for unit in self.fit.slots["unit"].tolist()] + [0]
        )

    def packed(self, group: int) -> Packed:
        packed = self.fit.packed
        units = packed.units.copy()
        for name in ("threshold", "trust", "usual_misfit"):
            units[name] = self.by_slot(name)[:-1]
        units["id"] = (self.by_slot("id") * self.by_slot("published"))[:-1]
        watch = self.hot_watch.copy() if self.settled else np.zeros(1, WATCH)
        return packed._replace(group=group, units=units, watch=watch)

    def bank(self, group: int, rate_hz: float) -> Bank:
        fit, whitening, units = self.fit, self.fit.window.whitening, []
        waveforms, modes = map(whitening.undo, stack(fit.templates, fit.window.channels))
        for unit, train in fit.trains.items():
            head = fit.usual_slot(train)
            for slot in train.slots:
                own = self.identities[unit] if slot == head else Identity()
                key, rhythm, interval = fit.slots[["key", "rhythm", "interval"]][slot].item()
                units.append(
                    Unit(
                        key=key,
                        template=waveforms[slot],
                        modes=modes[slot],
                        weight=fit.templates[slot].weight,
                        rhythm=rhythm,
                        interval_ms=interval / TICKS_A_MS,
                        head=int(fit.slots["key"][head]) * (slot != head),
                        site=max(1, self.number),
                        **{name: getattr(own, name) for name in STORED},
                    )
                )
        return Bank(group, rate_hz, whitening.taps, tuple(units), whitening.mixing, whitening.error)
