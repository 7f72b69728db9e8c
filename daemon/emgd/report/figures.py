"""The report's charts."""

import math
from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from emgd.report.chart import BOTTOM, TOP, Chart, Label, extremes
from emgd.report.units import UnitSummary
from emgd.storage.reference import Reference
from emgd_dsp.arrays import F32, F64, Array
from emgd_dsp.quantify.firing import IDI_BIN_MS, IDI_BINS, idi_histogram
from emgd_dsp.quantify.footprint import MAX_DRAWN, own_channels
from emgd_dsp.quantify.mup import MupMeasures
from emgd_dsp.quantify.residual import lead_samples
from emgd_dsp.quantify.templates import Template

# Okabe and Ito's and Paul Tol's colours for colour-blind readers, those that show on white paper.
# A unit's number always stands beside its colour, so a grey print loses nothing.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#aa4499", "#b07d00", "#332288", "#cc6677", "#3d9bc7", "#77771f")
UNASSIGNED = "#8a8f98"
PAGE_WIDTH = 900
ROW_HEIGHT = 132
GALLERY_SIZE = (180, 118)
RASTER_ROW = 15
MAX_RASTER_HEIGHT = 1_100  # so that it prints on one page
FOOTPRINT_HEIGHT = 96
MAX_DOTS = 1_000
TEMPLATE_MS = (-12.0, 20.0)  # more for a MUP that lasts longer
SHIMMER_MS = (-3.5, 4.5)  # around the steepest point, where two shapes can be told apart
MARK_ROWS = 3  # unit numbers above the signal step aside into so many rows


class Measured(Protocol):
    @property
    def template(self) -> Template: ...
    @property
    def mup(self) -> MupMeasures: ...


def mup_chart(
    title: str, unit: Measured, colour: str, width: int, height: int, y_range: tuple[float, float]
) -> Chart:
    """Return a template with its duration marked."""
    template, mup = unit.template, unit.mup
    span_ms = min(TEMPLATE_MS[0], (mup.onset_ms or 0) - 1), max(TEMPLATE_MS[1], (mup.end_ms or 0) + 1)
    chart = Chart(title, width, height, span_ms, y_range)
    chart.x_axis("ms")
    chart.y_axis()
    if mup.onset_ms is not None and mup.end_ms is not None:
        chart.uprights([mup.onset_ms, mup.end_ms], *y_range, "limit")
    times_ms = (np.arange(len(template.wave)) - template.centre) * 1e3 / template.rate_hz
    shown = np.flatnonzero((times_ms >= span_ms[0]) & (times_ms <= span_ms[1]))
    kept = shown[extremes(template.wave[shown], chart.columns)]
    chart.line(times_ms[kept], template.wave[kept], "template", colour)
    return chart


def gallery(mups: Sequence[tuple[str, Measured, str]]) -> list[Chart]:
    """Return a chart for each name, unit and colour, on one scale but for the few that are far larger."""
    if not mups:
        return []
    usual_uv = 1.15 * max(50.0, float(np.quantile([unit.mup.amplitude_uv for _, unit, _ in mups], 0.8)))
    charts = []
    for name, unit, colour in mups:
        low, high = _range(unit.template.wave, 0.05)
        middle, reach = (low + high) / 2, max(usual_uv, high - low) / 2
        duration = f"{unit.mup.duration_ms:.1f} ms" if unit.mup.duration_ms else unit.mup.duration_note
        limits = middle - reach, middle + reach
        charts.append(mup_chart(f"{name}: {duration}", unit, colour, *GALLERY_SIZE, limits))
    return charts


def unit_charts(
    unit: UnitSummary, colour: str, rate_hz: float, duration_s: float, traces: int
) -> list[Chart]:
    """Return the template, a shimmer of at most `traces` MUPs, the IDI histogram and the firing plot."""
    template = mup_chart("Template, µV", unit, colour, 225, ROW_HEIGHT, _range(unit.template.wave, 0.25))
    lead, wave = lead_samples(rate_hz), unit.template.wave[unit.template.core]
    spike = slice(*(lead + round(ms * rate_hz / 1e3) for ms in SHIMMER_MS))
    mups = unit.template.mups[:traces, spike]
    shown = mups - np.median(mups - wave[spike], axis=1, keepdims=True)
    shimmer = Chart(f"Shimmer of {len(shown)} MUPs, µV", 225, ROW_HEIGHT, SHIMMER_MS, template.y_range)
    shimmer.x_axis("ms")
    shimmer.y_axis()
    for mup in shown:
        inside = (mup >= shimmer.y_range[0]) & (mup <= shimmer.y_range[1])
        shimmer.trace(np.where(inside, mup, np.nan), "shimmer", colour, detail=0.4)
    return [template, shimmer, _intervals(unit.times_s, colour), _firing_plot(unit, colour, duration_s)]


def footprint_chart(unit: UnitSummary, channels: Sequence[int], colour: str, rate_hz: float) -> Chart:
    """Return the template on the unit's own channels, side by side on one scale. `channels` is its group."""
    rows, lead = own_channels(unit.unit.waveform, MAX_DRAWN), lead_samples(rate_hz)
    start, stop = (lead + round(ms * rate_hz / 1e3) for ms in SHIMMER_MS)
    waves = unit.unit.waveform[rows, start:stop]
    title = f"Template by channel, µV, {SHIMMER_MS[1] - SHIMMER_MS[0]:g} ms of each"
    chart = Chart(title, PAGE_WIDTH, FOOTPRINT_HEIGHT, (0, MAX_DRAWN), _range(waves, 0.05))
    chart.y_axis()
    along = np.linspace(0.04, 0.96, stop - start)
    centres = np.arange(len(rows)) + along[lead - start]
    chart.uprights(centres, *chart.y_range, "grid")
    for place, (row, wave, x) in enumerate(zip(rows, waves, chart.x(centres).tolist(), strict=True)):
        kept = extremes(wave, chart.columns // (2 * MAX_DRAWN))
        chart.line(place + along[kept], wave[kept], "footprint", colour)
        chart.labels.append(Label(round(x, 1), FOOTPRINT_HEIGHT - 5, f"ch {channels[row] + 1}", "middle"))
    return chart


def _intervals(times_s: F64, colour: str) -> Chart:
    counts = idi_histogram(times_s)
    longest_ms = IDI_BINS * IDI_BIN_MS
    longer = max(len(times_s) - 1, 0) - counts.sum()
    title = f"Intervals ({longer} longer)" if longer else "Intervals"
    chart = Chart(title, 195, ROW_HEIGHT, (0, longest_ms), (0, 1.1 * max(counts.max(), 1)))
    chart.x_axis("ms")
    chart.y_axis(whole=True)
    chart.bars(np.linspace(0, longest_ms, IDI_BINS + 1), counts, colour)
    return chart


def _firing_plot(unit: UnitSummary, colour: str, duration_s: float) -> Chart:
    highest_hz = max(25.0, 2.2 * (unit.firing.rate_hz or 0))
    chart = Chart("Rate at each firing, Hz", 255, ROW_HEIGHT, (0, duration_s), (0, highest_hz))
    _time_axis(chart)
    chart.y_axis()
    times_s, rates_hz = unit.times_s[1:], 1 / np.maximum(np.diff(unit.times_s), 1e-3)
    if len(times_s) > MAX_DOTS:
        chart.title = "Median rate, Hz"
        starts = np.unique(np.rint(chart.x(times_s)), return_index=True)[1]
        times_s = times_s[starts]
        rates_hz = np.array([np.sort(part)[len(part) // 2] for part in np.split(rates_hz, starts[1:])])
    chart.dots(times_s, rates_hz, colour)
    return chart


def raster(
    title: str,
    units: Sequence[UnitSummary],
    unassigned_s: F64,
    colours: Mapping[int, str],
    span_s: tuple[float, float],
) -> Chart:
    rows = [(str(unit.id), unit.times_s, colours[unit.id]) for unit in units]
    rows.append(("none", unassigned_s, UNASSIGNED))
    height = min(RASTER_ROW * len(rows), MAX_RASTER_HEIGHT)
    every = math.ceil(10 * len(rows) / height)  # a number needs 10 pixels
    chart = Chart(title, PAGE_WIDTH, TOP + BOTTOM + height, span_s, (-len(rows), 0))
    _time_axis(chart)
    for row, (name, times_s, colour) in enumerate(rows):
        inside = times_s[(times_s >= span_s[0]) & (times_s <= span_s[1])]
        chart.uprights(inside, -row - 0.85, -row - 0.15, "ticks", colour)
        if (len(rows) - 1 - row) % every == 0:
            chart.name_row(-row - 0.5, name, colour)
    return chart


def reference_chart(reference: Reference, span_s: tuple[float, float]) -> Chart:
    inside = (reference.times_s >= span_s[0]) & (reference.times_s <= span_s[1])
    times_s, values = reference.times_s[inside], reference.values[inside]
    held = values[np.isfinite(values)]
    low, high = (float(held.min()), float(held.max())) if len(held) else (0.0, 0.0)
    margin = 0.05 * (high - low) or 1.0
    chart = Chart(reference.title, PAGE_WIDTH, ROW_HEIGHT, span_s, (low - margin, high + margin))
    _time_axis(chart)
    chart.y_axis()
    kept = extremes(values, chart.columns)
    chart.line(times_s[kept], values[kept], "signal")
    return chart


def signal_charts(
    label: str, signal: F32, left: F32, first: int, mups: Array, colours: Mapping[int, str], rate_hz: float
) -> list[Chart]:
    """Return a stretch of one channel with its MUPs marked, and its residual on the same scale."""
    span_s = (first / rate_hz, (first + len(signal)) / rate_hz)
    low, high = _range(np.concatenate([signal, left]), 0.04)
    uv_per_pixel = (high - low) / 170

    def drawn(title: str, values: F32, bottom: float, top: float) -> Chart:
        height = TOP + BOTTOM + round((top - bottom) / uv_per_pixel)
        chart = Chart(title, PAGE_WIDTH, height, span_s, (bottom, top))
        chart.x_axis("s")
        chart.y_axis()
        chart.trace(values, "signal", detail=1.5)
        return chart

    upper = drawn(f"{label}, µV", signal, low, high + 11 * MARK_ROWS * uv_per_pixel)
    free_from = [0.0] * MARK_ROWS
    inside = mups[(mups["sample"] >= first) & (mups["sample"] < first + len(signal))]
    for time_s, unit in zip(inside["sample"] / rate_hz, inside["unit"].tolist(), strict=True):
        x, text, colour = round(float(upper.x(time_s)[0]), 1), str(unit or "?"), colours.get(unit, UNASSIGNED)
        half = 3.5 * len(text) + 1
        row = next((row for row, free in enumerate(free_from) if x - half >= free), int(np.argmin(free_from)))
        free_from[row] = x + half
        upper.labels.append(Label(x, TOP + 11 * (MARK_ROWS - row) - 2, text, "middle", colour))
        if unit:
            upper.uprights([time_s], low, high + 11 * row * uv_per_pixel, "mark", colour)

    bottom, top = _range(left, 0.04)
    least = 30 * uv_per_pixel
    lower = drawn("Residual on the same scale, µV", left, min(bottom, -least), max(top, least))
    return [upper, lower] if colours else [upper]


def _time_axis(chart: Chart) -> None:
    chart.x_axis(*(("min", 60) if chart.x_range[1] - chart.x_range[0] > 300 else ("s", 1)))


def _range(values: Array, margin: float) -> tuple[float, float]:
    """Return limits around the values and 0, which are never equal."""
    held = values[np.isfinite(values)]
    low, high = float(held.min(initial=-5)), float(held.max(initial=5))
    return low - margin * (high - low), high + margin * (high - low)
