"""Puts the report together."""

import datetime
import itertools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from emgd import interference
from emgd.channels import channels_text
from emgd.report import figures, grids
from emgd.report.channels import ChannelSummary, describe_channels
from emgd.report.chart import Chart
from emgd.report.render import write_page
from emgd.report.units import UnitSummary, describe_units
from emgd.report.verdicts import judge_groups
from emgd.storage.provenance import provenance_of
from emgd.storage.results import Decomposed
from emgd_drivers.errors import SourceError
from emgd_drivers.files import Recording, files_of
from emgd_dsp.arrays import Array, Spread
from emgd_dsp.quantify.footprint import MAX_DRAWN, own_channels
from emgd_dsp.quantify.residual import residual
from emgd_dsp.trust.causes import Verdict

STRETCH_S = 0.4  # of signal: several firings of each unit, and their shapes still show
CLOSE_UP_S = 10.0  # of the raster, where the whole record runs the firings together
CLOSE_UP_FROM_S = 45.0
TRACES, MIN_TRACES, MAX_TRACES = 1_200, 6, 30  # shimmer: in the whole report, and for one unit


@dataclass(frozen=True)
class Section:
    """One group's part of the page."""

    number: int
    channels: Sequence[int]
    rows: list[tuple[UnitSummary, str, list[Chart]]]  # a unit, its colour and its charts
    mups: int
    firings: int
    gallery: list[Chart]
    overview: list[Chart]
    contacts: Chart | None  # of a surface grid


def write_report(
    results: Decomposed,
    recording: Recording,
    path: Path,
    verdicts: Sequence[Verdict] = (),
    spread: Spread = map,
) -> None:
    channels, judged = describe_channels(recording)
    traces = min(max(TRACES // max(len(results.units), 1), MIN_TRACES), MAX_TRACES)
    sections = list(
        spread(
            lambda group: _section(results, recording, group, traces, channels), range(len(results.groups))
        )
    )
    write_page(
        "report.html",
        path,
        results=results,
        recording=recording,
        dated=_dated(recording),
        duration=_duration(results.length / results.rate_hz),
        unit_count=sum(unit.published for _, unit in results.units.values()),
        sections=sections,
        verdicts=verdicts or judge_groups(results, recording),
        channels=channels,
        judged=judged,
        words=interference,
        channels_text=channels_text,
        settings=list(_flatten(_applied(results.settings))),
    )


def _section(
    results: Decomposed, recording: Recording, group: int, traces: int, quality: list[ChannelSummary]
) -> Section:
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
    if results.reference:
        overview.append(figures.reference_chart(results.reference, (0, duration_s)))
    if units and duration_s > CLOSE_UP_FROM_S:
        start_s = _start(middle, round(CLOSE_UP_S * rate_hz), results.length) / rate_hz
        span_s = (start_s, start_s + CLOSE_UP_S)
        overview.append(figures.raster(f"{CLOSE_UP_S:g} s of them", units, unassigned_s, colours, span_s))
    overview += _stretch(results, recording, results.groups[group], units, mups, colours, middle)
    named = [(_marked(results, unit), unit, colours[unit.id]) for unit in units if unit.unit.published]
    channels, contacts = results.groups[group], None
    if layout := results.layout(group):
        gallery = [grids.mup_map(name, unit.unit.waveform, layout, colour) for name, unit, colour in named]
        sizes_uv = [quality[channel].rms_uv for channel in channels]
        contacts = grids.quality_map(layout, channels, sizes_uv, results.bad_contacts)
    else:
        gallery = figures.gallery(named)
    rows = []
    for unit in units:
        charts = figures.unit_charts(unit, colours[unit.id], rate_hz, duration_s, traces)
        if len(channels) > 1 and not layout:
            charts.append(figures.footprint_chart(unit, channels, colours[unit.id], rate_hz))
        # What has been drawn is let go, or the page would hold every group's firings.
        drawn = replace(
            unit, times_s=np.zeros(0), template=replace(unit.template, mups=unit.template.mups[:0].copy())
        )
        rows.append((drawn, colours[unit.id], charts))
    return Section(group + 1, channels, rows, len(mups), len(firings), gallery, overview, contacts)


def _marked(results: Decomposed, unit: UnitSummary) -> str:
    is_edited = unit.id in results.touched or unit.id in results.markers
    return f"Unit {unit.id}" + " ?" * (not unit.trusted) + " E" * is_edited


def _dated(recording: Recording) -> str:
    """An array that was given to the library has no file, and so no date."""
    with suppress(SourceError, OSError):
        said = provenance_of(files_of(recording.path, recording.options)[0])
        return f"{'file dated' if said.guessed else 'recorded'} {said.recorded[:16]}"
    return f"report made {datetime.date.today()}"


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
    samples = results.signal(recording)(first, first + length, channels)
    left = residual(samples, first, mups, {unit.id: unit.unit.waveform for unit in units}, results.rate_hz)
    shown = Counter(unit.channel for unit in units).most_common(1)[0][0] if units else 0
    signal, rest = samples[:, shown], left[:, shown]
    offset = np.nanmedian(rest) if np.isfinite(rest).any() else 0
    label = f"Signal of channel {channels[shown] + 1}"
    if len(channels) > MAX_DRAWN:  # the numbers of all of an array's units would cover each other
        mups = mups[np.isin(mups["unit"], [u.id for u in units if shown in own_channels(u.unit.waveform)])]
        label += " and the units that show on it"
    return figures.signal_charts(label, signal - offset, rest - offset, first, mups, colours, results.rate_hz)


def _typical(firings: Array, reach: int) -> int:
    """Return the firing with the median number of neighbours: at work, and not picked for its looks."""
    firings = np.sort(firings)
    neighbours = firings.searchsorted(firings + reach) - firings.searchsorted(firings - reach)
    return int(firings[np.argsort(neighbours, kind="stable")[len(firings) // 2]])


def _start(middle: int, length: int, total: int) -> int:
    return max(0, min(middle - length // 2, total - length))


def _applied(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Leave out those of a method or a mode that was not used."""
    idle = {"fusion"} if settings.get("method") != "fusion" else set()
    idle |= set() if settings.get("live") else {"revised", "review"}
    return {name: value for name, value in settings.items() if name not in idle}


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
