"""The report's pictures of a surface grid."""

from collections.abc import Collection, Sequence

import numpy as np

from emgd.report.chart import Chart, Label, extremes
from emgd_dsp.arrays import F32
from emgd_dsp.bank import LEAD_MS, TAIL_MS
from emgd_dsp.grid.layout import Layout

MUP_SIZE = (225, 270)
CELL_HEIGHT, PAGE_WIDTH = 15, 900
SWING = 1.8  # rows that a MUP spans on its largest contact
SHADE, FAULT = "#0072b2", "#d55e00"


def _frame(title: str, layout: Layout, width: int, height: int, spare: float = 0.0) -> Chart:
    rows, columns = np.max(layout.places, axis=0) + 1
    return Chart(title, width, height, (0, columns), (-rows - spare, spare))


def mup_map(name: str, waveform: F32, layout: Layout, colour: str) -> Chart:
    """Return a MUP on every contact, on one scale."""
    size_uv = float(np.ptp(waveform, axis=1).max())
    chart = _frame(f"{name}: {size_uv:.0f} µV, {LEAD_MS + TAIL_MS:g} ms", layout, *MUP_SIZE, SWING / 2)
    along = np.linspace(0.05, 0.95, waveform.shape[1])
    for (row, column), wave in zip(layout.places, waveform, strict=True):
        kept = extremes(wave, 24)
        heights = SWING * (wave[kept] - wave.mean()) / max(size_uv, 1e-6)
        chart.line(column + along[kept], heights - row - 0.5, "contact", colour)
    return chart


def quality_map(
    layout: Layout, channels: Sequence[int], rms_uv: Sequence[float], bad: Collection[int]
) -> Chart:
    """Return a cell for each contact, the darker the larger its signal. `bad` are channels."""
    title = "Each contact's channel and RMS" + ("" if layout.name else ", in a layout that is only assumed")
    chart = _frame(title, layout, PAGE_WIDTH, CELL_HEIGHT * (3 + max(row for row, _ in layout.places)))
    top_uv = max([1e-6, *(uv for channel, uv in zip(channels, rms_uv, strict=True) if channel not in bad)])
    for (row, column), channel, uv in zip(layout.places, channels, rms_uv, strict=True):
        fill = f"{FAULT}99" if channel in bad else f"{SHADE}{round(130 * uv / top_uv):02x}"
        corners = column + np.array([0.01, 0.99, 0.99, 0.01]), -row - np.array([0.04, 0.04, 0.96, 0.96])
        chart.line(*corners, "bars", fill)
        x, y = chart.x(column + 0.5)[0], chart.y(-row - 0.5)[0] + 3.5
        text = f"{channel + 1}: {uv:.0f} µV" + ", left out" * (channel in bad)
        chart.labels.append(Label(round(x, 1), round(y, 1), text, "middle", "#000"))
    return chart
