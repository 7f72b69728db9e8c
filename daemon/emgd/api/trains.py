"""A recording's trains within a window of analysis: their bouts, their smoothed rates, and which to trust."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from emgd.errors import EmgdError
from emgd.storage.reference import Reference
from emgd.storage.results import Results
from emgd_dsp.arrays import F64
from emgd_dsp.quantify.common_input import HISTOGRAM_MS, histogram
from emgd_dsp.quantify.discharge import Smoothed, smoothed
from emgd_dsp.quantify.recruitment import bouts, effort_sign, lost_units, rest_level

Window = tuple[float | None, float | None]  # seconds; None is the recording's own start or end

DOUBTFUL, LOST, FEW = "doubtful train", "the decomposition lost the unit", "too few firings"
ACTIVITY_S = 1.0
HISTOGRAM_COLUMNS = ("unit", "time_ms", "count", "cusum", "triggers")


@dataclass
class Trains:
    """A recording's trains within a window, and which of them may be measured."""

    window: tuple[float, float]
    bouts: dict[int, list[F64]]
    notes: dict[int, str]  # why a unit is not measured
    force: Reference | None  # less its offset, and rising with effort
    offset: float | None

    @cached_property
    def rates(self) -> dict[int, list[Smoothed]]:
        return {unit: list(map(smoothed, own)) for unit, own in self.bouts.items()}

    @property
    def good(self) -> list[int]:
        return [unit for unit in self.bouts if unit not in self.notes]

    def histograms(self, triggers_s: F64) -> list[tuple[object, ...]]:
        """Return the rows of HISTOGRAM_COLUMNS."""
        whole_s = triggers_s[triggers_s + HISTOGRAM_MS[1] / 1e3 <= self.window[1]]
        return [
            (unit, *each, counted.triggers)
            for unit in self.good
            if (counted := histogram(self.bouts[unit], whole_s))
            for each in zip(*(column.tolist() for column in counted[:3]), strict=True)
        ]


def limits_of(results: Results, window: Window) -> tuple[float, float]:
    length_s, (from_s, to_s) = results.length / results.rate_hz, window
    start, stop = max(from_s or 0.0, 0.0), min(length_s if to_s is None else to_s, length_s)
    if not start < stop:
        raise EmgdError(
            f"The window from {start:g} s holds nothing of {results.name}, which lasts {length_s:g} s. "
            "Give a start and a later end within it, in seconds."
        )
    return start, stop


def trains_within(results: Results, trains: Mapping[int, F64], valid: set[int], window: Window) -> Trains:
    start, stop = limits_of(results, window)
    length_s = results.length / results.rate_hz
    own = {unit: bouts(times[(times >= start) & (times <= stop)]) for unit, times in trains.items()}
    force, offset = results.reference, None
    firings_s = np.concatenate([[], *(bout for times in trains.values() for bout in bouts(times))])
    if force:
        offset, sign = rest_level(np.sort(firings_s), force.times_s, force.values)
        force = replace(force, values=sign * (force.values - (offset or 0.0)))
    shows_effort = force and effort_sign(firings_s, force.times_s, force.values) > 0
    every_s = np.sort(results.mups["sample"]) / results.rate_hz

    def effort(unit: int) -> tuple[F64, F64]:
        """Without a force that shows it, the other MUPs a second tell how hard the muscle works."""
        if force and shows_effort:
            return force.times_s, force.values
        edges_s = np.arange(0, length_s, ACTIVITY_S / 10) + np.array([[-0.5], [0.5]]) * ACTIVITY_S
        counts = np.diff(every_s.searchsorted(edges_s) - trains[unit].searchsorted(edges_s), axis=0)[0]
        return edges_s.mean(axis=0), counts.astype(np.float64)

    judged = {unit: each for unit, each in own.items() if each and unit in valid}
    notes = dict.fromkeys(lost_units(judged, effort, (start, stop)), LOST)
    notes |= {unit: FEW if unit in valid else DOUBTFUL for unit in own.keys() - judged.keys()}
    return Trains((start, stop), own, notes, force, offset)
