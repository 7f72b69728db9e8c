"""Keeping one group's bank: which templates are published, under which ids, and which are at rest."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from emgd_dsp.bank import Bank, Change, Unit
from emgd_dsp.learn.candidate import MIN_TO_RENEW, CandidateUnit
from emgd_dsp.learn.chain import Step, follow_step
from emgd_dsp.learn.look import Look
from emgd_dsp.learn.model import GroupModel
from emgd_dsp.learn.noise import invertible
from emgd_dsp.learn.paced import is_on_a_beat, is_on_a_clock, is_paced, sight_paced
from emgd_dsp.learn.segment import Segment
from emgd_dsp.learn.sites import note_presence
from emgd_dsp.learn.tuning import TUNING
from emgd_dsp.live.packing import Packed, pack_white
from emgd_dsp.live.whitening import Whitening
from emgd_dsp.methods.table import Method
from emgd_dsp.quantify.averaging import average_waveforms
from emgd_dsp.records import Removed, Sighting
from emgd_dsp.validity.verdict import examine

SILENCE_S = 1.5  # without a firing, after which a unit is at rest
# Before a unit is published, it must have fired for about TRIAL_MS. What is left of interference often comes
# as a short, fast run, and it takes a dozen firings or more to see that they keep to a clock.
TRIAL_MS, MIN_FIRINGS, ENOUGH_FIRINGS = 400.0, 5, 20
UNIT_FIELDS = [field.name for field in dataclasses.fields(Unit)]


class BankManager:
    def __init__(
        self, group: int, channels: int, rate_hz: float, method: Method, new_id: Callable[[], int]
    ) -> None:
        self.group, self.rate_hz, self.method, self.new_id = group, rate_hz, method, new_id
        self.model = GroupModel(channels)
        self._sightings: list[Sighting] = []

    def restore(self, bank: Bank) -> None:
        model = self.model
        model.units = [
            CandidateUnit(**{name: getattr(unit, name) for name in UNIT_FIELDS}, passes=1)
            for unit in bank.units
        ]
        model.whitening = Whitening(
            bank.mixing, np.array([invertible(taps) for taps in bank.whitening]), bank.error
        )
        for unit in model.units:
            unit.template, unit.modes = (
                model.whitening.apply(unit.template),
                model.whitening.apply(unit.modes),
            )
            if unit.published and unit.active:  # so that a bank from another muscle is noticed
                unit.presence_hz = 500 / unit.interval_ms
        model.site = max((unit.site for unit in bank.units), default=1)
        model.next_key = 1 + max((unit.key for unit in bank.units), default=0)

    def proven(self) -> list[CandidateUnit]:
        """The templates fit for the hot path. An untried one would take firings from its like."""
        return [unit for unit in self.model.units if unit.id or unit.parent or unit.distinct]

    def bank(self, units: Sequence[CandidateUnit] | None = None) -> Bank:
        units, whitening = self.proven() if units is None else units, self.model.whitening
        kept = tuple(
            Unit(
                **{name: getattr(unit, name) for name in UNIT_FIELDS} | {"template": template, "modes": modes}
            )
            for unit, template, modes in zip(
                units, *map(whitening.undo, self.model.shapes(units)), strict=True
            )
        )
        return Bank(self.group, self.rate_hz, whitening.taps, kept, whitening.mixing, whitening.error)

    def packed(self) -> Packed:
        units = self.proven()
        return pack_white(self.group, self.model.whitening, units, *self.model.shapes(units))

    def deserves(self, unit: CandidateUnit, size: float, known: bool) -> bool | None:
        """Whether a train is one motor unit's; None where there is too little to go by."""
        count = len(unit.ticks)
        if unit.held:
            return True
        if unit.banned or unit.locked or unit.tiles:
            return False
        trial = min(max(TRIAL_MS / unit.interval_ms, MIN_FIRINGS), ENOUGH_FIRINGS)
        if count < (2 * MIN_TO_RENEW if known else trial) or not unit.passes:
            return None
        if unit.pinned:
            return True
        if not self._is_clear(unit, size, known):
            return False
        return not (is_paced(unit.ticks, known) or is_on_a_clock(unit.ticks) or is_on_a_beat(unit.ticks))

    @staticmethod
    def _is_clear(unit: CandidateUnit, size: float, known: bool) -> bool:
        # A small template is often a mixture of distant units, which only a steady rhythm rules out.
        least = TUNING.kept_energy if known else TUNING.clear_energy
        steady = unit.regularity > TUNING.regular and unit.energy > least
        clear = steady or size > (TUNING.kept_size if known else TUNING.min_size)
        if known:
            return (
                clear
                and unit.purity > TUNING.withdrawn
                and (unit.distinct or unit.regularity > TUNING.regular)
            )
        # Faint look-alikes that come more seldom than a unit fires are chance, or the dregs of interference.
        clear &= unit.interval_ms < TUNING.slowest_ms or unit.energy > TUNING.clear_energy
        earned = clear and unit.evidence > TUNING.unit_cost and unit.purity > TUNING.published
        return earned and unit.distinct

    def judge(self, look: Look, patience: int, confirmations: int = 1) -> list[Change]:
        """Act on what the last pass showed, and return what happened to published units.

        A published unit is withdrawn after `patience` judgements in a row against it. One that is not
        plainly a unit is first published after `confirmations` in its favour.
        """
        model = self.model
        changes, model.changes = model.changes, []
        templates = model.whitening.undo(model.shapes(model.units)[0])
        for unit, template, size in zip(model.units, templates, model.sizes(model.units), strict=True):
            unit.threshold = unit.threshold or self.method.thresholds.first
            deserves = self.deserves(unit, size, unit.published)
            if deserves is None:
                continue
            was, unit.strikes = unit.published, 0 if deserves else unit.strikes + 1
            unit.merits = unit.merits + 1 if deserves else 0
            if not (was or unit.id or unit.merits >= confirmations or unit.trust > TUNING.plain):
                continue
            unit.published = deserves or (was and unit.strikes + unit.locked < patience)
            if unit.regularity > 0.5:
                unit.anchor = template
            if unit.published != was:
                unit.id = unit.id or self.new_id()
                changes.append(Change("appeared" if unit.published else "dropped", unit.id))
                if unit.parent:
                    changes.append(Change("split", unit.parent, unit.id))
            unit.parent *= not unit.published
        note_presence(model.units, look)
        return changes

    def presume(self, look: Look) -> None:
        """Mark the likely units as published, with no ids, so that their absence from a signal shows."""
        for unit, size in zip(self.model.units, self.model.sizes(self.model.units), strict=True):
            unit.published = bool(self.deserves(unit, size, False))
        note_presence(self.model.units, look)

    def missing(self) -> float:
        """The share of the large MUPs that are not surely given to a unit: what learning may yet gain."""
        units, large, sure = self.model.units, 0.0, 0.0
        for unit, size in zip(units, self.model.sizes(units), strict=True):
            if unit.published and len(unit.matches):
                large, sure = large + len(unit.ticks), sure + len(unit.ticks) * unit.purity
            elif size > TUNING.scored_size and not (unit.banned or unit.locked):
                large += len(unit.ticks)
        return 1 - sure / large if large else 0.0

    def take_sightings(self) -> list[Sighting]:
        """Return the paced trains, and the changes of gain or contact, that were seen since the last call."""
        sightings, self._sightings = self._sightings, []
        return sightings

    def follow(self, step: Step, after: Segment) -> None:
        """Keep the units through a change of gain or of a contact, and tell of it."""
        follow_step(self.model, step, after.signal)
        for channel in itertools.compress(after.channels, step.channels):
            self._sightings.append(Sighting(after.first, after.stop, Removed(channel, step.kind, 0.0, 0.0)))

    def note_activity(self, segment: Segment) -> list[Change]:
        self._sightings += sight_paced(self.model.units, segment)
        changes, lately = [], segment.stop - SILENCE_S * self.rate_hz
        for unit in self.model.units:
            was, samples = unit.active, segment.samples(unit.ticks)
            unit.last_sample = int(samples.max(initial=unit.last_sample))
            unit.active = bool(np.count_nonzero(samples > lately) >= (1 if was else 3))
            if unit.published and unit.waveform.size and unit.active != was:
                changes.append(Change("returned" if unit.active else "silent", unit.id))
        return changes

    def describe(self, units: Sequence[CandidateUnit], look: Look, segment: Segment, averaged: int) -> None:
        """Renew what is said of some units to the outside: their unfiltered waveforms, and their validity."""
        if not units:
            return
        # Those that are not renewed are only taken out of the signal.
        every = sorted(
            (unit for unit in self.model.units if unit.published or unit in units),
            key=lambda unit: -unit.energy,
        )
        firings = [segment.samples(unit.ticks) - segment.first for unit in every]
        cleanest = [
            own[np.sort(np.argsort(-unit.clean)[: averaged * (unit in units)])]
            for own, unit in zip(firings, every, strict=True)
        ]
        averages = average_waveforms(
            segment.raw, firings, self.rate_hz, [unit.waveform for unit in every], cleanest
        )
        for unit, renewed in zip(every, averages, strict=True):
            if renewed:
                unit.waveform, unit.shimmer = renewed
        limits = self.method.thresholds
        for unit in units:
            cores = unit.cores(look.residual, unit.channels)
            findings = examine(unit.times_s, cores.reshape(len(cores), -1))
            unit.train, unit.described = findings.train, segment.stop
            if findings.train.valid and not findings.contaminated:
                unit.threshold = (unit.threshold + limits.lowest) / 2
            else:
                unit.threshold = min(max(unit.threshold, limits.first) + limits.step, limits.highest)
