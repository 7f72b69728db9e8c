"""The figures of a whole muscle. Each is given only where its method holds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from emgd.exam.pool import Mup, values
from emgd.exam.sites import Site, recruitment
from emgd.storage.norms import MUP_MEASURES

WHOLE = 0.9  # the share of a site's MUPs that must be in valid trains, for its units to be countable
STRONG_TURNS_S = 300.0  # a pattern that never has more is too sparse for its peak ratio to be reached
RISE = 3.0  # from slight effort to strong, turns times their amplitude grow by at least this factor


class Measure(NamedTuple):
    title: str
    unit: str = ""
    decimals: int = 1
    below: str = "lower"
    above: str = "higher"


MEASURES = {
    "mean_duration_ms": Measure("Duration", "ms", 1, "shorter", "longer"),
    "mean_simple_duration_ms": Measure("Duration of simple MUPs", "ms", 1, "shorter", "longer"),
    "mean_amplitude_uv": Measure("Amplitude", "µV", 0),
    "mean_area_uv_ms": Measure("Area", "µV·ms", 0, "smaller", "larger"),
    "mean_thickness_ms": Measure("Thickness", "ms", 2, "smaller", "greater"),
    "mean_size_index": Measure("Size index", "", 2),
    "mean_phases": Measure("Phases"),
    "mean_turns": Measure("Turns"),
    "polyphasic_percent": Measure("Polyphasic MUPs", "%", 0),
    "mean_jiggle": Measure("Jiggle", "", 3),
    "recruitment_ratio": Measure("Recruitment ratio"),
    "peak_ratio": Measure("Peak ratio", "", 2),
}


class Figure(NamedTuple):
    value: float | None = None
    mups: int | None = None  # of which it is the mean
    sd: float | None = None  # among those
    note: str = ""  # why there is no value


def muscle_figures(mups: Sequence[Mup], sites: Sequence[Site]) -> dict[str, Figure]:
    """Return them by their names in a table of reference values."""
    simple = [mup for mup in mups if not mup.unit.mup.polyphasic]
    figures = {f"mean_{measure}": _mean(values(mups, measure)) for measure in MUP_MEASURES} | {
        "mean_simple_duration_ms": _mean(values(simple, "duration_ms")),
        "polyphasic_percent": _mean([100.0 * mup.unit.mup.polyphasic for mup in mups if not mup.left_out]),
        "recruitment_ratio": _recruitment_ratio(sites),
        "peak_ratio": _peak_ratio(sites),
    }
    return {name: figures[name] for name in MEASURES}


def seconds_of_recruitment(site: Site) -> list[tuple[int, float]]:
    """Every motor unit of a site is recruited, whether or not its MUP could be measured."""
    return list(recruitment([unit for unit in site.units if unit.valid and not site.is_spontaneous(unit)]))


def _mean(numbers: Sequence[float]) -> Figure:
    if not numbers:
        return Figure(mups=0, note="no MUP has it")
    sd = float(np.std(numbers, ddof=1)) if len(numbers) > 1 else None
    return Figure(float(np.mean(numbers)), len(numbers), sd)


def _recruitment_ratio(sites: Sequence[Site]) -> Figure:
    """A unit that was not found raises the ratio, as the loss of a unit does."""
    active = [(site, seconds) for site in sites if (seconds := seconds_of_recruitment(site))]
    whole = [seconds for site, seconds in active if site.verdict == "complete" and site.assigned >= WHOLE]
    if not active:
        return Figure(note="no voluntary unit was followed")
    if 2 * len(whole) <= len(active):  # the few that are whole would be the sparsest
        return Figure(note="at too many sites some units were not found, so they cannot be counted")
    ratios = [rate_hz / count for seconds in whole for count, rate_hz in seconds if count > 1]
    return Figure(float(np.median(ratios))) if ratios else Figure(note="only one unit fired at a time")


def _peak_ratio(sites: Sequence[Site]) -> Figure:
    peaks = []
    for site in sites:
        turns_s, amplitudes = np.reshape([epoch for _, epoch in site.epochs], (-1, 2)).T
        activity = turns_s * amplitudes
        if turns_s.max(initial=0) >= STRONG_TURNS_S and activity.max() >= RISE * activity.min():
            peaks.append((turns_s / amplitudes).max())
    return (
        Figure(float(np.mean(peaks)))
        if peaks
        else Figure(note="no effort rose from a sparse pattern to a dense one")
    )
