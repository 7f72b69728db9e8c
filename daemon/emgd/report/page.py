"""Puts the report together."""

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from emgd.atomic import write_atomically
from emgd.report import figures
from emgd.report.channels import describe_channels
from emgd.report.chart import FINE, LEFT, Chart
from emgd.report.units import UnitSummary, describe_units
from emgd.results import Decomposed
from emgd_drivers.files import Recording
from emgd_dsp.arrays import Array
from emgd_dsp.quantify.residual import residual

STRETCH_S = 0.4  # of signal: several firings of each unit, and their shapes still show
CLOSE_UP_S = 10.0  # of the raster, where the whole record runs the firings together
CLOSE_UP_FROM_S = 45.0
TRACES, FEWEST_TRACES, MOST_TRACES = 1_200, 6, 30  # shimmer: in the whole report, and for one unit
POLYPHASIC = 4  # a MUP with more phases is polyphasic


@dataclass(frozen=True)
class Section:
    """One group's part of the page."""

    number: int
    channels: Sequence[int]
    rows: list[tuple[UnitSummary, str, list[Chart]]]  # a unit, its colour and its charts
    mups: int
    firings: int
    overview: list[Chart]


def write_report(results: Decomposed, recording: Recording, path: Path) -> None:
    """Write the page. It holds no script, and loads nothing."""
    import jinja2

    channels, judged = describe_channels(recording)
    traces = min(max(TRACES // max(len(results.units), 1), FEWEST_TRACES), MOST_TRACES)
    sections = [_section(results, recording, group, traces) for group in range(len(results.groups))]
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(fixed=_fixed, percent=_percent)
    environment.globals.update(FINE=FINE, LEFT=LEFT, POLYPHASIC=POLYPHASIC)
    page = environment.get_template("report.html").render(
        results=results,
        recording=recording,
        duration=_duration(results.length / results.rate_hz),
        unit_count=sum(unit.published for _, unit in results.units.values()),
        sections=sections,
        channels=channels,
        judged=judged,
        settings=list(_flatten(results.settings)),
    )
    write_atomically(path, page.encode(errors="replace"))  # a file's name need not be valid Unicode


def _section(results: Decomposed, recording: Recording, group: int, traces: int) -> Section:
    rate_hz, units = results.rate_hz, describe_units(results, recording, group)
    duration_s = max(results.length, 1) / rate_hz
    mups = results.mups_of(group)
    firings = mups["sample"][mups["unit"] > 0]
    unassigned_s = mups["sample"][mups["unit"] == 0] / rate_hz
    colours = dict(zip((unit.id for unit in units), itertools.cycle(figures.COLOURS), strict=False))
    middle = _typical(firings, round(rate_hz)) if len(firings) else results.length // 2

    overview = []
    if len(mups):
        overview.append(figures.raster("Firings of each unit", units, unassigned_s, colours, (0, duration_s)))
    if units and duration_s > CLOSE_UP_FROM_S:
        start_s = _start(middle, round(CLOSE_UP_S * rate_hz), results.length) / rate_hz
        span_s = (start_s, start_s + CLOSE_UP_S)
        overview.append(figures.raster(f"{CLOSE_UP_S:g} s of them", units, unassigned_s, colours, span_s))
    overview += _stretch(results, recording, results.groups[group], units, mups, colours, middle)
    rows = []
    for unit in units:
        charts = figures.unit_charts(unit, colours[unit.id], rate_hz, duration_s, traces)
        # What has been drawn is let go, or the page would hold every group's firings.
        drawn = replace(unit, times_s=np.zeros(0), shimmer=unit.shimmer[:0].copy())
        rows.append((drawn, colours[unit.id], charts))
    return Section(group + 1, results.groups[group], rows, len(mups), len(firings), overview)


def _stretch(
    results: Decomposed,
    recording: Recording,
    channels: Sequence[int],
    units: list[UnitSummary],
    mups: Array,
    colours: Mapping[int, str],
    middle: int,
) -> list[Chart]:
    """Show the channel on which most units are largest."""
    length = round(STRETCH_S * results.rate_hz)
    first = _start(middle, length, results.length)
    samples = recording.read(first, first + length, channels)
    left = residual(samples, first, mups, {unit.id: unit.unit.waveform for unit in units}, results.rate_hz)
    shown = Counter(unit.mup.channel for unit in units).most_common(1)[0][0] if units else 0
    signal, rest = samples[:, shown], left[:, shown]
    offset = np.nanmedian(rest) if np.isfinite(rest).any() else 0
    label = f"Signal of channel {channels[shown] + 1}"
    return figures.signal_charts(label, signal - offset, rest - offset, first, mups, colours, results.rate_hz)


def _typical(firings: Array, reach: int) -> int:
    """Return the firing with the median number of neighbours: at work, and not picked for its looks."""
    firings = np.sort(firings)
    neighbours = firings.searchsorted(firings + reach) - firings.searchsorted(firings - reach)
    return int(firings[np.argsort(neighbours, kind="stable")[len(firings) // 2]])


def _start(middle: int, length: int, total: int) -> int:
    return max(0, min(middle - length // 2, total - length))


def _flatten(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for name, value in settings.items():
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{name}.")
        elif isinstance(value, list | tuple):
            yield prefix + name, ", ".join(map(str, value))
        elif value is not None:
            yield prefix + name, ("yes" if value else "no") if isinstance(value, bool) else str(value)


def _duration(seconds: float) -> str:
    return f"{seconds:.1f} s" if seconds < 300 else "{} min {} s".format(*divmod(round(seconds), 60))


def _fixed(value: float | None, decimals: int = 0, unit: str = "") -> str:
    if value is None:
        return "\N{EN DASH}"
    return f"{value:z.{decimals}f} {unit}".rstrip().replace("-", "\N{MINUS SIGN}")


def _percent(share: float | None, exact_below: float = 0.01) -> str:
    """A small share of faults is never rounded to nothing."""
    if share is not None and 0 < share < exact_below:
        return f"{100 * share:.2f} %" if share >= 0.0001 else "< 0.01 %"
    return _fixed(None if share is None else 100 * share, 0, "%")
