"""One group's templates and noise model, and what can be done to them."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from emgd_dsp.arrays import F32, Bools, Ints
from emgd_dsp.bank import MAX_LOCAL_UNITS, MAX_UNITS, Change
from emgd_dsp.learn.candidate import MIN_TO_RENEW, CandidateUnit, shifted
from emgd_dsp.learn.look import Hindsight, Look
from emgd_dsp.learn.noise import blocks_of, find_effort, fit_whitening
from emgd_dsp.learn.paced import is_paced
from emgd_dsp.learn.splitting import MIN_PART
from emgd_dsp.learn.tuning import TUNING
from emgd_dsp.live.packing import pack_white
from emgd_dsp.live.segment import add, match
from emgd_dsp.live.state import CORE, LEAD, LENGTH, MODES, TICKS
from emgd_dsp.live.whitening import Whitening

RECENTRE = 40  # samples within which the steepest point is looked for


class Snapshot(NamedTuple):
    """The shapes and rhythms of one moment."""

    whitening: Whitening
    units: dict[CandidateUnit, tuple[F32, F32, int, float, float]]
    ids: set[int]


class GroupModel:
    """The templates of one group at one site."""

    def __init__(self, channels: int, site: int = 1) -> None:
        self.site = site
        self.units: list[CandidateUnit] = []
        self.whitening = Whitening.plain(channels)
        self.changes: list[Change] = []  # what has happened to published units, until the manager takes it
        self.next_key = 1
        self.max_active = TUNING.max_active
        self._covariance = np.eye(channels, dtype=np.float32)  # of the LPD-filtered signal
        self.latest: Look | None = None

    def shapes(self, units: Sequence[CandidateUnit]) -> tuple[F32, F32]:
        """The templates and the modes, each in one array."""
        channels = len(self.whitening.taps)
        templates = np.array([unit.template for unit in units], np.float32).reshape(-1, channels, LENGTH)
        return templates, np.array([unit.modes for unit in units], np.float32).reshape(
            -1, MODES, channels, CORE
        )

    def slopes(self, units: Sequence[CandidateUnit]) -> F32:
        return self.whitening.slopes(self.shapes(units)[0])

    def rewhiten(self, whitening: Whitening, gains: F32 | None = None) -> None:
        """Take another noise model, and perhaps multiply each channel of the units."""
        factor = np.float32(1) if gains is None else gains[:, None]
        templates, modes = (whitening.apply(factor * self.whitening.undo(x)) for x in self.shapes(self.units))
        self.set_shapes(whitening, templates, modes)

    def set_shapes(self, whitening: Whitening, templates: F32, modes: F32) -> None:
        for unit, template, own_modes in zip(self.units, templates, modes, strict=True):
            unit.template, unit.modes = template, own_modes
        self.whitening = whitening

    def snapshot(self) -> Snapshot:
        units = {
            unit: (unit.template, unit.modes, unit.rhythm, unit.interval_ms, unit.trust)
            for unit in self.units
            if unit.id or unit.distinct
        }
        return Snapshot(self.whitening, units, {unit.id for unit in self.units if unit.id})

    def restore(self, snapshot: Snapshot, kept: Sequence[CandidateUnit], gone: Collection[int]) -> None:
        """Go back to another moment, but with some units as they are now, and without some ids."""
        self.units = list(kept)
        self.rewhiten(snapshot.whitening)
        for unit, state in snapshot.units.items():
            if unit not in kept and unit.id not in gone:
                unit.template, unit.modes, unit.rhythm, unit.interval_ms, unit.trust = state
                self.units.append(unit)

    def look(
        self, signal: F32, beam: int = 0, earlier: Hindsight | None = None, superpositions: bool = True
    ) -> Look:
        """Match LPD-filtered (channels, working samples)."""
        if not self.units:
            self.whitening = fit_whitening(blocks_of(signal, find_effort(signal).blocks))
        white, rows = self.whitening.apply(signal), None
        packed = pack_white(0, self.whitening, self.units, *self.shapes(self.units))
        if earlier:
            slots, rows = (
                {unit: slot for slot, unit in enumerate(self.units) if unit.passes},
                earlier.matches.copy(),
            )
            rows["slot"] = np.array([slots.get(unit, -1) for unit in earlier.units] + [-1])[rows["slot"]]
        matches = match(white, packed, superpositions, rows, beam or TUNING.beam)
        residual = np.where(np.isfinite(white[0]), white, np.float32(0))
        add(residual, matches[matches["subtracted"]], packed, -1.0)
        # No unit must count as small beside a stimulator's pulses.
        paced = np.array([not unit.published and is_paced(unit.ticks, known=True) for unit in self.units])
        if paced.any():
            trains = np.zeros_like(residual)
            add(trains, matches[matches["subtracted"] & paced[matches["slot"]]], packed, 1.0)
            signal = signal - self.whitening.undo(trains)
        self.latest = Look(list(self.units), packed, white, residual, matches, self._gauge(signal))
        return self.latest

    def _gauge(self, signal: F32) -> Ints:
        """Take a signal's power as the scale of sizes, and return its blocks of effort."""
        effort = find_effort(signal)
        flat = blocks_of(signal, effort.blocks).reshape(len(signal), -1)
        # Rests count: a unit of every grip must not be small beside the giants that fire at a grip's peak.
        self._covariance = flat @ flat.T / np.float32(max(1, flat.shape[1]) / effort.duty)
        return effort.blocks

    def is_settled(self, look: Look) -> bool:
        """Whether nearly every large MUP is surely some template's, so that another look gains nothing."""
        rows = look.decided  # an unexplained MUP has the slot -1, and counts as large
        rows = rows.compress(np.append(self.sizes(look.units) > TUNING.min_size, True)[rows["slot"]])
        trust = np.append([unit.trust * bool(unit.passes) for unit in look.units], 0)
        return bool(trust[rows["slot"]] @ rows["posterior"] > TUNING.settled * len(rows))

    def has_mixtures(self) -> bool:
        """Whether a large unit has so many short intervals that it may hold another."""
        crowded = [unit for unit in self.units if unit.id and unit.timing.crowded >= MIN_PART]
        return bool((self.sizes(crowded) > TUNING.min_size).any())

    @property
    def rms(self) -> F32:
        """Of each channel's slope, without what the channels share."""
        mixing = self.whitening.mixing
        rms: F32 = np.sqrt(np.abs(np.sum(mixing @ self._covariance * mixing, 1))) + np.float32(1e-6)
        return rms

    def sizes(self, units: Sequence[CandidateUnit]) -> F32:
        """Each template's peak over the signal's RMS, on the channel where that is greatest."""
        sizes: F32 = (np.abs(self.slopes(units)).max(2) / self.rms).max(1)
        return sizes

    def stand_out(self, units: Sequence[CandidateUnit]) -> Bools:
        """Which templates do more good in the search than as noise."""
        energies = np.array([unit.energy for unit in units])
        worth: Bools = (self.sizes(units) > TUNING.smallest) | (energies > TUNING.faint)
        return worth

    def join(self, one: CandidateUnit, other: CandidateUnit, lag: int) -> None:
        """Let a unit take over another, whose sample `lag` after the steepest point is its own."""
        if self.latest and len(one.ticks) + len(other.ticks) >= 3:
            (mups, weights), (more, more_weights) = (unit.mups(self.latest.residual) for unit in (one, other))
            share = min(1.0, len(other.ticks) / max(1, len(one.ticks)) * len(mups) / max(1, len(more))) or 1.0
            one.estimate(
                np.concatenate([mups, shifted(more, lag)]),
                np.concatenate([weights, share * more_weights]),
                one.memory,
            )
            other.matches["tick"] += lag * TICKS
            matches = np.concatenate([one.matches, other.matches])
            order = np.argsort(matches["tick"])
            one.matches, one.clean = matches[order], np.concatenate([one.clean, other.clean])[order]
            one.ticks = one.matches["tick"].copy()
            one.fit_rhythm()
        self.units.remove(other)
        if other.published and not one.published:
            one.published = True
            self.changes.append(Change("appeared", one.id))
        if other.published:
            self.changes.append(Change("merged", other.id, one.id))

    def split(self, unit: CandidateUnit, side: Bools) -> CandidateUnit:
        """Cut a unit's firings in two, and return the new part."""
        assert self.latest
        parts = []
        for own in np.flatnonzero(side), np.flatnonzero(~side):
            parts.append(CandidateUnit.of(unit.ticks[own], *unit.mups(self.latest.residual, own)))
            parts[-1].matches, parts[-1].clean = unit.matches[own], unit.clean[own]
            parts[-1].fit_rhythm()
        if unit.anchor is None:
            stays, part = sorted(parts, key=lambda part: -len(part.ticks))
        else:  # a newcomer may outnumber the unit that the id belongs to
            anchor = self.whitening.apply(unit.anchor)
            stays, part = sorted(parts, key=lambda part: float(np.sum((part.template - anchor) ** 2)))
        for name in ("template", "modes", "weight", "matches", "ticks", "clean"):
            setattr(unit, name, getattr(stays, name))
        unit.fit_rhythm()
        unit.passes, part.parent = 0, unit.id * unit.published
        part.distinct = unit.distinct
        self.add(part)
        return part

    def _active(self, look: Look) -> tuple[list[CandidateUnit], int]:
        """The templates that are not at rest, the largest first, and how many of them there is room for."""
        active = [unit for unit in self.units if not unit.id or len(unit.ticks) >= MIN_TO_RENEW]
        room = self.max_active * (len(look.packed.zones) + 1) // 2
        return sorted(active, key=lambda unit: -unit.energy), room

    def has_room(self, look: Look, unit: CandidateUnit) -> bool:
        active, room = self._active(look)
        return len(active) < room or unit.energy > 1.5 * active[room - 1].energy

    def trim(self, look: Look) -> None:
        """Bound the cost of matching: give up the smallest templates, and the units silent for longest."""
        active, room = self._active(look)
        self.units = [unit for unit in self.units if unit.id or unit.pinned or unit not in active[room:]]
        most = min(MAX_UNITS, MAX_LOCAL_UNITS * (len(look.packed.zones) + 1) // 2)
        spare = sorted(self.units, key=lambda u: (u.held, u in active, u.published, u.last_sample))
        for unit in spare[: max(0, len(self.units) - most)]:
            self.units.remove(unit)
            if unit.published:
                self.changes.append(Change("dropped", unit.id))

    def add(self, unit: CandidateUnit) -> None:
        unit.key, unit.site, self.next_key = self.next_key, self.site, self.next_key + 1
        self.units.append(unit)

    def recentre(self) -> None:
        """Put the steepest points in their place. Once a unit is published, its times keep their meaning."""
        units = [unit for unit in self.units if not unit.id]
        heights = np.abs(
            self.whitening.undo(self.shapes(units)[0])[..., LEAD - RECENTRE : LEAD + RECENTRE]
        ).max(1)
        for unit, height in zip(units, heights, strict=True):
            lag = int(height.argmax()) - RECENTRE
            if abs(lag) > 1 and height[RECENTRE] < 0.95 * height.max():
                unit.template, unit.modes = shifted(unit.template, lag), shifted(unit.modes, lag)
                unit.ticks = unit.ticks + lag * TICKS
