"""The rows of units.csv."""

import math

from emgd.report.units import describe_units
from emgd.results import Decomposed
from emgd_drivers.files import Recording

FIRING_MEASURES = ("firings", "rate_hz", "idi_mean_ms", "idi_sd_ms", "idi_cv", "identified")
MUP_MEASURES = (
    "amplitude_uv",
    "duration_ms",
    "area_uv_ms",
    "thickness_ms",
    "size_index",
    "phases",
    "turns",
    "jiggle",
)
COLUMNS = (
    *("unit", "group", "channel", "label", "verdict", "validity", "missed", "false", "certainty"),
    *("first_s", "last_s", *FIRING_MEASURES, *MUP_MEASURES),
)


def unit_table(results: Decomposed, recording: Recording) -> list[tuple[object, ...]]:
    """Return the header, and a row for each unit."""
    rows: list[tuple[object, ...]] = [COLUMNS]
    groups = range(len(results.groups))
    for summary in (unit for group in groups for unit in describe_units(results, recording, group)):
        train = summary.unit.train
        channel = results.groups[summary.group][summary.mup.channel]
        verdict = "valid" if train.valid else "doubtful"
        figures = [train.validity, train.missed, train.false, summary.certainty]
        figures += [summary.times_s[0], summary.times_s[-1]]
        figures += [getattr(summary.firing, name) for name in FIRING_MEASURES]
        figures += [getattr(summary.mup, name) for name in MUP_MEASURES]
        names = summary.id, summary.group + 1, channel + 1, results.labels[channel], verdict
        rows.append((*names, *map(_rounded, figures)))
    return rows


def _rounded(value: float | None) -> float | None:
    if value is None or not math.isfinite(value):
        return None
    return value if isinstance(value, int) else round(float(value), 4)
