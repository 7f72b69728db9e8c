"""The measures of live units, from their latest firings and the samples that the ring still holds."""

import time
from collections.abc import Sequence

from emgd_drivers.stream.ring import Ring
from emgd_dsp.arrays import Array
from emgd_dsp.bank import Bank
from emgd_dsp.quantify.footprint import best_channel
from emgd_dsp.quantify.mup import MupMeasures, mup_measures, surface_measures
from emgd_dsp.quantify.segments import SegmentFitter, trains_of
from emgd_dsp.quantify.templates import TUNING
from emgd_dsp.records import RecentMups

WINDOW_S = 10.0  # the ring holds a little more
# The first few firings lie among those of units that are yet to be found, and can give half the amplitude.
# A unit with fewer keeps the measures that it had, or has the amplitude of the learner's template.
MIN_FIRINGS = 10
MAX_LOAD = 0.03  # of the learner's time; with many groups, each is measured less often
MAX_TURN_S = 0.2  # learning waits meanwhile, so an array's channels take turns


class Measurer:
    def __init__(self, ring: Ring, rate_hz: float, groups: Sequence[Sequence[int]]) -> None:
        self._ring, self._rate_hz, self._groups = ring, rate_hz, groups
        self._length = round(WINDOW_S * rate_hz)
        self._mups = RecentMups(self._length)
        self._next = 0.0  # when any group may be measured again
        self._measures: dict[int, dict[int, MupMeasures]] = {}  # by group and unit
        self._due: dict[int, float] = {}  # by group
        self._measured_at: dict[tuple[int, int], float] = {}  # by group and channel

    def observe(self, mups: Array) -> None:
        self._mups.add(mups.compress(mups["unit"] > 0))

    def revise(self, revisions: Array) -> None:
        self._mups.revise(revisions)

    def measures(self, bank: Bank) -> dict[int, MupMeasures]:
        """Return the latest measures of those of a group's units that have any."""
        if bank.grid:
            waves = {id_: unit.waveform for id_, unit in bank.published().items()}
            return {id_: surface_measures(wave[best_channel(wave)]) for id_, wave in waves.items()}
        if (now := time.monotonic()) >= max(self._next, self._due.get(bank.group, 0.0)):
            began = time.process_time()
            self._measure(bank)
            wait_s = (time.process_time() - began) / MAX_LOAD
            self._next, self._due[bank.group] = now + wait_s, now + wait_s * len(self._groups)
        return self._measures.get(bank.group, {})

    def _measure(self, bank: Bank) -> None:
        # The ring has gone on during the round, and its newest MUPs are yet to be heard of.
        mups = self._mups.rows
        heard = int(mups["sample"].max(initial=0)) + round(TUNING.after_ms * self._rate_hz / 1e3)
        units, first = bank.published(), max(self._ring.tail, self._ring.head - self._length)
        head = min(self._ring.head, max(heard, first + 1))
        trains = {unit: own[own >= first] - first for unit, own in trains_of(mups, units).items()}
        firing = [unit for unit, own in trains.items() if len(own) >= MIN_FIRINGS]
        channels = {unit: best_channel(units[unit].waveform) for unit in firing}
        samples = self._ring.read(first, head, self._groups[bank.group])
        fitter = SegmentFitter(lambda start, stop: samples[start:stop], len(samples), self._rate_hz)
        known = {unit: old for unit, old in self._measures.get(bank.group, {}).items() if unit in units}
        waveforms, began = {id_: unit.waveform for id_, unit in units.items()}, time.process_time()
        for channel in sorted(
            set(channels.values()), key=lambda c: self._measured_at.get((bank.group, c), 0)
        ):
            here = {unit: channel for unit in channels if channels[unit] == channel}
            for unit, template in fitter.templates(trains, here, waveforms).items():
                known[unit] = mup_measures(template)
            self._measured_at[bank.group, channel] = time.monotonic()
            if time.process_time() > began + MAX_TURN_S:
                break
        self._measures[bank.group] = known
