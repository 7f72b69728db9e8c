"""The report's charts."""

from collections.abc import Mapping, Sequence

import numpy as np

from emgd.report.chart import BOTTOM, TOP, Chart, Label
from emgd.report.units import UnitSummary
from emgd_dsp.arrays import F32, F64, Array
from emgd_dsp.quantify.firing import IDI_BIN_MS, IDI_BINS, idi_histogram
from emgd_dsp.quantify.mup import level
from emgd_dsp.quantify.residual import lead_samples

# Okabe and Ito's and Paul Tol's colours for colour-blind readers, those that show on white paper.
# A unit's number always stands beside its colour, so a grey print loses nothing.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#aa4499", "#b07d00", "#332288", "#cc6677", "#3d9bc7", "#77771f")
UNASSIGNED = "#8a8f98"
PAGE_WIDTH = 900
ROW_HEIGHT = 132
RASTER_ROW = 15
MOST_DOTS = 1_000
SHIMMER_MS = (-3.5, 4.5)  # around the steepest point, where two shapes can be told apart
MARK_ROWS = 3  # unit numbers above the signal step aside into so many rows


def unit_charts(
    unit: UnitSummary, colour: str, rate_hz: float, duration_s: float, traces: int
) -> list[Chart]:
    """Return the template, a shimmer of at most `traces` MUPs, the IDI histogram and the firing plot."""
    wave = level(unit.unit.waveform[unit.mup.channel], rate_hz)
    start_ms = -lead_samples(rate_hz) * 1e3 / rate_hz
    time_range = (start_ms, start_ms + len(wave) * 1e3 / rate_hz)

    template = Chart("Template, µV", 225, ROW_HEIGHT, time_range, _range(wave, 0.25))
    spike = slice(*(round((ms - start_ms) * rate_hz / 1e3) for ms in SHIMMER_MS))
    mups = unit.shimmer[:traces, unit.mup.channel, spike]
    shown = mups - np.median(mups - wave[spike], axis=1, keepdims=True)
    shimmer = Chart(f"Shimmer of {len(shown)} MUPs, µV", 225, ROW_HEIGHT, SHIMMER_MS, template.y_range)
    for chart in template, shimmer:
        chart.x_axis("ms")
        chart.y_axis()
    if unit.mup.duration_ms:
        limits = start_ms + np.array([unit.mup.onset_ms, unit.mup.end_ms])
        template.uprights(limits, *template.y_range, "limit")
    template.trace(wave, "template", colour)
    for mup in shown:
        inside = (mup >= shimmer.y_range[0]) & (mup <= shimmer.y_range[1])
        shimmer.trace(np.where(inside, mup, np.nan), "shimmer", colour, detail=0.4)
    return [template, shimmer, _intervals(unit.times_s, colour), _firing_plot(unit, colour, duration_s)]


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
    if len(times_s) > MOST_DOTS:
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
    chart = Chart(title, PAGE_WIDTH, TOP + BOTTOM + RASTER_ROW * len(rows), span_s, (-len(rows), 0))
    _time_axis(chart)
    for row, (name, times_s, colour) in enumerate(rows):
        inside = times_s[(times_s >= span_s[0]) & (times_s <= span_s[1])]
        chart.uprights(inside, -row - 0.85, -row - 0.15, "ticks", colour)
        chart.name_row(-row - 0.5, name, colour)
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
