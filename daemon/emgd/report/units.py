"""Everything that is measured on the units of a finished decomposition."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from emgd.results import Decomposed
from emgd_drivers.files import Recording
from emgd_dsp.arrays import F32, F64
from emgd_dsp.bank import Unit
from emgd_dsp.quantify.firing import FiringMeasures, firing_measures
from emgd_dsp.quantify.mup import MupMeasures, mup_measures
from emgd_dsp.quantify.shimmer import cut_shimmers


@dataclass(frozen=True)
class UnitSummary:
    id: int
    group: int  # from 0
    unit: Unit
    times_s: F64
    certainty: float | None  # the mean of its firings'
    shimmer: F32  # (MUPs, channels, samples)
    mup: MupMeasures
    firing: FiringMeasures


def describe_units(results: Decomposed, recording: Recording, group: int) -> list[UnitSummary]:
    """Measure a group's units, by id. Only a few seconds of the recording are read."""
    rate_hz, mups, summaries = results.rate_hz, results.mups_of(group), []
    units = {number: unit for number, (home, unit) in results.units.items() if home == group}
    waveforms = {number: unit.waveform for number, unit in units.items()}
    shimmers = cut_shimmers(partial(recording.read, channels=results.groups[group]), mups, waveforms, rate_hz)
    for number, unit in sorted(units.items()):
        own = mups[mups["unit"] == number]
        times_s = np.sort(own["sample"]) / rate_hz
        certainty = float(own["certainty"].mean()) if len(own) else None
        mup, firing = mup_measures(unit.waveform, rate_hz, shimmers[number]), firing_measures(times_s)
        summaries.append(UnitSummary(number, group, unit, times_s, certainty, shimmers[number], mup, firing))
    return summaries
