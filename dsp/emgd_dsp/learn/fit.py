"""One explanation of a window, and the objective: the one number by which two explanations are compared.

It is a description length, in nats: of the residual, of each unit's firing times, and of the templates.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from emgd_dsp.arrays import F32, Array, Bools, Ints
from emgd_dsp.bank import ARRHYTHMIC
from emgd_dsp.learn.likeness import LOCK_STEP, correlograms, likeness, locks
from emgd_dsp.learn.noise import find_effort
from emgd_dsp.learn.paced import CERTAIN
from emgd_dsp.learn.timing import USUAL_TICKS, Timing, label_cost
from emgd_dsp.learn.tuning import TUNING
from emgd_dsp.learn.window import Window, slope_rms
from emgd_dsp.live.packing import Packed, Template, pack_templates
from emgd_dsp.live.segment import BLOCK, add, match
from emgd_dsp.live.state import LENGTH, MATCH, SPAN, TICKS, UNIT, WINDOW, ZONE_CHANNELS
from emgd_dsp.live.tuning import TUNING as MATCHER
from emgd_dsp.live.whitening import Whitening

TOUCHING = 3  # BLOCKs on each side of a MUP, within which others are matched again with it
DETECTING = 2  # and further ones, in which those may have their peaks
BLOCK_TICKS = BLOCK * TICKS

# What is known of a template beside its shape. Its unit's first template speaks for the unit.
SLOT = np.dtype(
    [
        ("key", np.int64),
        ("unit", np.int64),  # the same for the templates of one unit
        ("known", np.bool_),  # its unit has an id, and so is kept while it rests
        ("fixed", np.bool_),  # a person has ruled on its unit, which no move merges, splits or drops
        ("rhythm", np.int64),
        ("interval", np.float64),  # ticks
        ("changed", np.int64),  # firings that it has gained or lost since it was estimated
        ("moved", np.bool_),  # it has been estimated since its doubtful MUPs were matched
    ],
    align=True,
)


def new_slots(keys: Sequence[int]) -> Array:
    slots = np.zeros(len(keys), SLOT)
    slots["key"], slots["unit"], slots["rhythm"], slots["interval"] = keys, keys, ARRHYTHMIC, USUAL_TICKS
    return slots


def kinship(distance: float, channels: int) -> float:
    """The log odds that two shapes this far apart, as 1 - likeness, are one unit's rather than two."""
    nearness = math.log(TUNING.kin_distance / max(distance, 0.003))
    return (
        TUNING.kin_weight * max(nearness * distinctness(channels), nearness, -1)
        - TUNING.unlike_cost * distance**2
    )


def distinctness(channels: int) -> float:
    """Each further view makes it less likely that two units look alike by chance."""
    return math.sqrt(min(channels, 4))


class Host(NamedTuple):
    """The unit to which another keeps a fixed lag, and the share of the other's firings that do."""

    unit: int
    lag: int
    share: float


class Train(NamedTuple):
    """One unit's firings in the window."""

    slots: list[int]  # of its templates
    rows: Ints
    ticks: Ints
    timing: Timing

    def locked_to(self, other: "Train", lag: int) -> tuple[Ints, Ints]:
        """The rows of each in which the other fires about `lag` ticks after this one."""
        pairs = np.abs(other.ticks - self.ticks[:, None] - lag) <= 2 * LOCK_STEP
        return self.rows[pairs.any(1)], other.rows[pairs.any(0)]


class Focus(NamedTuple):
    """Where to match again: around these ticks, in the zones that decide these slots; -1 stands for all."""

    ticks: Ints
    slots: Ints


def joined(parts: Iterable[Array]) -> Array:
    """Some MATCH rows in time order."""
    rows = np.frombuffer(b"".join(part.tobytes() for part in parts), MATCH)
    return rows.take(np.argsort(rows["tick"], kind="stable"))


class Fit:
    """Templates, the MATCH rows of their MUPs in time order, and what they leave of the whitened signal.

    Its cost never changes: a move makes another. Ticks count from the window's start.
    """

    def __init__(
        self, window: Window, templates: Sequence[Template], slots: Array, rows: Array, residual: F32
    ) -> None:
        self.window, self.templates, self.rows, self.residual = window, list(templates), rows, residual
        self.slots, self.ticks = slots.copy(), rows["tick"].copy()
        self.fired: Ints = np.where(rows["subtracted"], rows["slot"], np.int64(-1))  # each row's slot, or -1
        members: dict[int, list[int]] = {}
        for slot, unit in enumerate(slots["unit"].tolist()):
            members.setdefault(unit, []).append(slot)
        self.heads = np.array([members[unit][0] for unit in slots["unit"].tolist()] + [-1])
        heads = self.heads[self.fired].astype(np.int16)
        order, stops = np.argsort(heads, kind="stable"), np.bincount(heads + 1, minlength=len(self.heads))
        stops, known = stops.cumsum().tolist(), slots["known"].tolist()
        self.trains: dict[int, Train] = {}  # by unit
        for unit, own in members.items():
            index = order[stops[own[0]] : stops[own[0] + 1]]
            ticks = self.ticks[index]
            self.trains[unit] = Train(own, index, ticks, timing := window.timing(ticks))
            if len(ticks) >= TUNING.few // (1 if known[own[0]] else 2):
                for slot in own:
                    self.slots["rhythm"][slot], self.slots["interval"][slot] = timing.rhythm, timing.interval

    @functools.cached_property
    def cost(self) -> float:
        """The objective."""
        loadings = self.rows["loadings"][self.fired >= 0].ravel()
        total = self.window.cost(self.residual) + TUNING.loading_cost * float(loadings @ loadings) / 2
        total += float(
            self.counts @ [freedom(template, self.window.whitening.error) for template in self.templates]
        )
        return total + sum(self.unit_cost(own.slots, own.rows, own.timing) for own in self.trains.values())

    def unit_cost(self, slots: Sequence[int], rows: Ints, timing: Timing) -> float:
        """What the templates and firing times of one unit add to the objective."""
        cost = timing.cost(len(slots) > 1) + sum(template_cost(self.templates[slot]) for slot in slots)
        if len(slots) > 1:
            slopes = self.slopes_of(slots)
            alike = likeness(slopes, slopes)[0]
            for i in range(1, len(slots)):  # a further template is told by how it differs from an earlier one
                cost -= kinship(1 - alike[i, :i].max(), self.window.channels)
            cost += label_cost(self.fired[rows])
        return cost

    @functools.cached_property
    def counts(self) -> Ints:
        """Each template's MUPs."""
        return np.bincount(self.fired + 1, minlength=len(self.heads))[1:]

    @functools.cached_property
    def energies(self) -> Array:
        return np.array([template.energy for template in self.templates])

    @functools.cached_property
    def slopes(self) -> F32:
        return self.slopes_of(range(len(self.templates)))

    def slopes_of(self, slots: Iterable[int]) -> F32:
        """Some templates with only the whitening in time undone, as they are compared."""
        whitening, templates = self.window.whitening, [self.templates[slot] for slot in slots]
        for template in templates:  # a move leaves most as they were
            if template not in _SLOPES or _SLOPES[template][0] is not whitening:
                _SLOPES[template] = whitening, whitening.slopes(template.waveform)
        slopes = np.array([_SLOPES[template][1] for template in templates], np.float32)
        return slopes.reshape(-1, self.window.channels, LENGTH)

    @functools.cached_property
    def rms(self) -> F32:
        """The signal's, without the trains of a machine: no unit is small beside a stimulator's pulses."""
        window, paced = self.window, np.zeros(len(self.rows), np.bool_)
        for train in self.trains.values():
            if train.timing.pacing > CERTAIN:
                paced[train.rows] = True
        if not paced.any():
            return window.rms
        signal = window.signal - window.whitening.undo(self.put_back(paced) - self.residual)
        return slope_rms(signal, find_effort(signal), window.whitening)

    @functools.cached_property
    def sizes(self) -> F32:
        """Each template's peak over the signal's RMS, on the channel where that is greatest."""
        sizes: F32 = (np.abs(self.slopes).max(2) / self.rms).max(1)
        return sizes

    @functools.cached_property
    def packed(self) -> Packed:
        """For the matcher. No unit is published, and certainties leave out the trust in the train."""
        units = np.zeros(len(self.slots), UNIT)
        units["key"], units["head"], units["trust"] = self.slots["key"], self.heads[:-1], 1
        units["rhythm"], units["interval"] = self.slots["rhythm"], self.slots["interval"]
        return pack_templates(0, self.window.whitening, units, self.templates)

    @functools.cached_property
    def correlograms(self) -> Ints:
        """Of each pair of trains."""
        number, fired = np.zeros(len(self.heads), np.int64), self.fired >= 0
        for i, train in enumerate(self.trains.values()):
            number[train.slots] = i
        return correlograms(self.ticks[fired], number[self.fired[fired]], len(self.trains))

    @functools.cached_property
    def locked(self) -> tuple[F32, Ints]:
        """For each pair of trains: how many firings of the second keep one lag to the first, and that lag."""
        return locks(self.correlograms)

    @functools.cached_property
    def hosts(self) -> dict[int, Host]:
        """For each unit that is a part of another's MUP, as a satellite is: that other."""
        units, trains, found = list(self.trains), list(self.trains.values()), {}
        most, lags = self.locked
        counts = np.array([len(train.ticks) for train in trains])
        for a, b in np.argwhere(
            np.triu(most >= np.maximum(2.5, TUNING.locked * np.minimum.outer(counts, counts)))
        ):
            # The part is the smaller. If that mostly fires alone, the larger may be a sum that holds it.
            a, b = (a, b) if self.energies[trains[a].slots[0]] > self.energies[trains[b].slots[0]] else (b, a)
            if most[a, b] < TUNING.locked * counts[b]:
                if trains[a].timing.is_regular:
                    continue
                a, b = b, a
            found[units[b]] = Host(units[a], int(lags[a, b]), float(most[a, b] / counts[b]))
        return found

    def slot_of(self, key: int) -> int:
        return int(self.slots["key"].tolist().index(key))

    def usual_slot(self, train: Train) -> int:
        """The template that a unit takes most often."""
        return max(train.slots, key=lambda slot: self.counts[slot])

    def with_slots(self, slots: Array) -> "Fit":
        return Fit(self.window, self.templates, slots, self.rows, self.residual)

    def plus(self, templates: Sequence[Template], slots: Array) -> "Fit":
        """With further templates, which have no MUPs yet."""
        slots = np.concatenate([self.slots, slots], dtype=SLOT)
        return Fit(self.window, [*self.templates, *templates], slots, self.rows, self.residual)

    def without(self, gone: Sequence[int]) -> "Fit":
        """Without the templates in some slots, whose MUPs go back into the residual."""
        stays = np.ones(len(self.heads), np.bool_)
        stays[list(gone)] = False
        rows = self.rows.compress(stays[self.rows["slot"]])
        rows["slot"] = np.append(np.cumsum(stays[:-1]) - 1, -1)[rows["slot"]]
        templates = [template for template, kept in zip(self.templates, stays, strict=False) if kept]
        residual = self.put_back(~stays[self.fired])
        return Fit(self.window, templates, self.slots[stays[:-1]], rows, residual)

    def put_back(self, chosen: Bools) -> F32:
        """The residual with the MUPs of some rows in it again."""
        residual, index = self.residual.copy(), np.flatnonzero(chosen & (self.fired >= 0))
        slots = self.fired[index]
        for slot in set(slots.tolist()):
            add(residual, self.rows.take(index[slots == slot]), self.templates[slot], 1.0)
        return residual

    def focus(self, chosen: Bools | Ints) -> Focus:
        return Focus(self.ticks[chosen], self.rows["slot"][chosen].astype(np.int64))

    def rematched(
        self, *foci: Focus, beam: int = 0, since: int | None = None, hints: Array | None = None
    ) -> "Fit":
        """With the MUPs decided anew around some ticks, and everywhere from the tick `since` on.

        `hints` are rows of firings that another matcher has found, to be known in advance.
        """
        zones, blocks = self.packed.zones, self.window.length // BLOCK + 1
        owns = np.zeros((len(zones), len(self.heads)), np.bool_)
        for own, zone in zip(owns, zones, strict=True):
            own[zone["slots"][: zone["units"]]] = zone["owns"][: zone["units"]]
        owns[:, -1] = True
        centres = np.zeros((len(zones), blocks), np.bool_)
        for ticks, slots in foci:
            zone, index = np.nonzero(owns[:, slots])
            centres[zone, np.minimum(np.maximum(ticks[index] // BLOCK_TICKS, 0), blocks - 1)] = True
        if since is not None:
            centres[:, max(0, since // BLOCK_TICKS) :] = True
        opened = widened(touched := widened(centres, TOUCHING), DETECTING)
        at, slots = np.minimum(np.maximum(self.ticks // BLOCK_TICKS, 0), blocks - 1), self.rows["slot"]
        redone = (np.where(self.fired >= 0, touched[:, at], opened[:, at]) & owns[:, slots]).any(0)

        residual, kept = self.put_back(np.asarray(redone)), self.rows.compress(~redone)
        found = match(
            self.window.whitened,
            residual,
            self.packed,
            opened,
            kept,
            self.rows if hints is None else joined([self.rows, hints]),
            beam or TUNING.beam,
        )
        fit = Fit(self.window, self.templates, self.slots, joined([kept, found]), residual)
        fit.slots["changed"] += _changes(self, fit)
        return fit


def widened(marks: Bools, reach: int) -> Bools:
    wide = marks.copy()
    for k in range(1, reach + 1):
        wide[:, k:] |= marks[:, :-k]
        wide[:, :-k] |= marks[:, k:]
    return wide


def _changes(old: Fit, new: Fit) -> Ints:
    """For each template, how many MUPs it has in only one of two fits."""
    codes = np.sort(np.concatenate([(fit.fired << 40) + fit.ticks for fit in (old, new)]))
    alone = np.diff(codes, prepend=-(2**60), append=2**60) > BLOCK_TICKS
    slots = (codes[alone[1:] & alone[:-1]] + (1 << 39)) >> 40
    return np.bincount(slots + 1, minlength=len(new.heads))[1:]


def template_cost(template: Template) -> float:
    """In nats. On each further channel that it fills, it has more to say, and more noise that it can fit."""
    if len(template.channels) == 1:
        return TUNING.template_cost
    filled = float(np.minimum(template.energies / TUNING.clear_energy, 1).sum())
    return float(TUNING.template_cost * min(max(filled, 1.0), ZONE_CHANNELS) ** TUNING.channel_power)


_FREEDOMS: WeakKeyDictionary[Template, float] = WeakKeyDictionary()
_SLOPES: WeakKeyDictionary[Template, tuple[Whitening, F32]] = WeakKeyDictionary()


def freedom(template: Template, error: float) -> float:
    """The nats that each MUP of a template pays for being free to shift and vary: its Occam factor."""
    if template not in _FREEDOMS:  # with a new noise model come new templates
        power = np.square(template.shapes["template"][:, :SPAN])
        loudness = MATCHER.near_error * power + MATCHER.window_error * power.sum(1, keepdims=True) / WINDOW
        sizes = np.einsum("cdj,cj->d", np.square(template.shapes["directions"]), 1 / (1 + error * loudness))
        _FREEDOMS[template] = TUNING.loading_cost * MATCHER.occam * float(np.log1p(sizes).sum()) / 2
    return _FREEDOMS[template]
