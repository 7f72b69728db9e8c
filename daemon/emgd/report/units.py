"""Everything that is measured on the units of a finished decomposition."""

from dataclasses import dataclass

from emgd.storage.results import Decomposed
from emgd_drivers.files import Recording
from emgd_dsp.arrays import F64, Array
from emgd_dsp.bank import Unit
from emgd_dsp.quantify.firing import FiringMeasures, firing_measures
from emgd_dsp.quantify.footprint import best_channel
from emgd_dsp.quantify.mup import MupMeasures, mup_measures, surface_measures
from emgd_dsp.quantify.recruitment import Recruitment
from emgd_dsp.quantify.segments import SegmentFitter, trains_of
from emgd_dsp.quantify.templates import Template
from emgd_dsp.trust.errors import Errors, train_errors


@dataclass(frozen=True)
class UnitSummary:
    id: int
    group: int  # from 0
    unit: Unit
    channel: int  # on which the MUP stands out best and is measured, from 0 within its group
    template: Template
    times_s: F64
    certainty: float | None  # the mean of its firings'
    mup: MupMeasures
    firing: FiringMeasures
    recruitment: Recruitment  # empty without a reference signal
    match: float | None  # how certain it is that an earlier recording had this unit under this id
    errors: Errors

    @property
    def trusted(self) -> bool:
        """Whether it is one unit's train, and whole and clean enough for its measures to count."""
        return self.unit.train.valid and self.errors.trusted


def errors_of(results: Decomposed, mups: Array, unit: int) -> Errors:
    return train_errors(mups, unit, results.rate_hz, calibrated=results.method == "full")


def fitter_for(results: Decomposed, recording: Recording, group: int) -> SegmentFitter:
    return SegmentFitter(results.reader(recording, group), results.length, results.rate_hz)


def describe_units(
    results: Decomposed, recording: Recording, group: int, fitter: SegmentFitter | None = None
) -> list[UnitSummary]:
    """Measure a group's units, by id. Of a long recording, only a few segments are read."""
    mups, summaries = results.mups_of(group), []
    units = {number: unit for number, (home, unit) in sorted(results.units.items()) if home == group}
    matching = results.manifest.matching
    trains = trains_of(mups, units)
    waveforms = {number: unit.waveform for number, unit in units.items()}
    channels = {number: best_channel(waveform) for number, waveform in waveforms.items()}
    templates = (fitter or fitter_for(results, recording, group)).templates(trains, channels, waveforms)
    for number, unit in units.items():
        times_s, template = trains[number] / results.rate_hz, templates[number]
        certainty = float(mups["certainty"][mups["unit"] == number].mean()) if len(times_s) else None
        mup, firing = mup_measures(template, results.markers.get(number)), firing_measures(times_s)
        mup = surface_measures(waveforms[number][channels[number]]) if results.is_grid(group) else mup
        match = dict(matching.certainties).get(number) if matching else None
        others = results.recruitment(times_s), match, errors_of(results, mups, number)
        summaries.append(
            UnitSummary(
                number, group, unit, channels[number], template, times_s, certainty, mup, firing, *others
            )
        )
    return summaries
