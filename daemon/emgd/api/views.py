"""How a result shows itself: in a line, in a plot, and in a notebook."""

import base64
import html
import io
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from emgd.api.trains import LOST, Trains
from emgd.report.figures import COLOURS
from emgd.storage.results import Results
from emgd.text import printable
from emgd_dsp.arrays import F64, Array
from emgd_dsp.quantify.discharge import Smoothed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SHOWN_COLUMNS = (
    *("unit", "name", "label", "verdict", "firings", "rate_hz", "amplitude_uv", "duration_ms"),
    *("recruitment_threshold", "derecruitment_threshold", "match"),
)
MAX_NAMED_ROWS = 60
GREY = "#8a8f98"
RATES_INCHES = (7.0, 3.6)  # as wide as two columns of a journal
MAX_DOTTED = 3  # units: with more, their instantaneous rates would hide each other
MAX_FORCE_POINTS, LEGEND_COLUMNS = 1_000, 10


def summary(results: Results) -> str:
    units, firings = len(results.units), int(np.count_nonzero(results.mups["unit"]))
    return printable(
        f"{results.name}: {units} unit{'s' * (units != 1)} and {firings} firings "
        f"in {results.length / results.rate_hz:.1f} s"
    )


def figure_size(trains: Mapping[int, F64]) -> tuple[float, float]:
    return 9.0, min(2.2 + 0.22 * len(trains), 14.0)


def draw_raster(
    axes: "Axes",
    results: Results,
    trains: Mapping[int, F64],
    names: Mapping[int, str],
    valid: Collection[int],
    window: tuple[float, float],
) -> None:
    """The units stand in the order of their recruitment, the first at the bottom."""
    order, ids = sorted(trains, key=lambda unit: trains[unit][0]), list(results.units)
    colours = [COLOURS[ids.index(unit) % len(COLOURS)] if unit in valid else GREY for unit in order]
    if order:
        axes.eventplot(
            [trains[unit] for unit in order],
            colors=colours,
            lineoffsets=range(len(order)),
            linelengths=0.7,
            linewidths=0.8,
        )
    rows = range(0, len(order), 1 + len(order) // MAX_NAMED_ROWS)
    texts = [_name(order[row], names) + " (doubtful)" * (order[row] not in valid) for row in rows]
    axes.set_yticks(rows, texts, parse_math=False)
    axes.set(xlim=window, ylim=(-0.6, max(len(order), 1) - 0.4))
    axes.set(xlabel="Time, s", ylabel="Motor unit")
    axes.set_title(summary(results), loc="left", parse_math=False)
    if reference := results.reference:
        beside = axes.twinx()
        beside.plot(reference.times_s, reference.values, color="black", linewidth=1.2)
        beside.set_ylabel(printable(reference.title), parse_math=False)


def draw_rates(
    axes: "Axes", trains: Trains, shown: Sequence[int], names: Mapping[int, str], mvc: float | None
) -> None:
    """Smoothed rates over the force. Colour runs from the first unit that is recruited to the last."""
    from matplotlib import colormaps

    order = sorted((unit for unit in shown if trains.bouts[unit]), key=lambda unit: trains.bouts[unit][0][0])
    good = [unit for unit in order if unit not in trains.notes]
    colours = dict(zip(good, colormaps["viridis"](np.linspace(0, 0.88, len(good))), strict=True))
    for unit in order:
        colour, label = colours.get(unit, GREY), _name(unit, names)
        if unit in trains.notes:
            label += " (lost)" if trains.notes[unit] == LOST else " (doubtful)"
        style, width, level = ("-", 1.4, 3) if unit in colours else ("--", 1.0, 2)
        axes.plot(
            *joined(trains.rates[unit]), style, color=colour, label=label, linewidth=width, zorder=level
        )
        for bout in trains.bouts[unit] if len(order) <= MAX_DOTTED else ():
            axes.scatter(bout[1:], 1 / np.diff(bout).clip(1e-3), 4, color=colour, alpha=0.4, linewidths=0)
    top_hz = max(
        (float(rate.rates_hz.max()) for unit in good or order for rate in trains.rates[unit]), default=10
    )
    axes.set(xlim=trains.window, ylim=(0, top_hz * (1.5 if len(order) <= MAX_DOTTED else 1.1)))
    axes.set(xlabel="Time, s", ylabel="Discharge rate, Hz")
    axes.spines[["top", "right"]].set_visible(False)
    if force := trains.force:
        inside = slice(*force.times_s.searchsorted(trains.window))
        step = 1 + (inside.stop - inside.start) // MAX_FORCE_POINTS
        times_s, values = (
            force.times_s[inside][::step],
            force.values[inside][::step] * (100 / mvc if mvc else 1),
        )
        beside = axes.twinx()
        beside.fill_between(times_s, values, color="#e3e5e8", linewidth=0)
        beside.set_ylabel(printable(f"{force.label}, % MVC" if mvc else force.title), parse_math=False)
        beside.set_ylim(bottom=0)
        beside.spines["top"].set_visible(False)
        axes.set_zorder(beside.get_zorder() + 1)
        axes.patch.set_visible(False)
    if 0 < len(order) <= MAX_NAMED_ROWS:
        lines, columns = axes.get_lines()[-len(order) :], min(len(order), LEGEND_COLUMNS)
        lines = [
            line for column in range(columns) for line in lines[column::columns]
        ]  # to be read row by row
        legend = axes.legend(
            lines,
            [str(line.get_label()) for line in lines],
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=columns,
            frameon=False,
            fontsize="x-small",
            title="Motor units, in order of recruitment",
            title_fontsize="x-small",
            alignment="left",
            handlelength=1.4,
            handletextpad=0.4,
            columnspacing=1.0,
            borderpad=0,
        )
        for text in legend.get_texts():
            text.set_parse_math(False)


def joined(rates: Sequence[Smoothed]) -> tuple[F64, F64]:
    """Return the times and the rates of a unit's bouts, with a NaN between each two."""
    times_s, rates_hz = np.concatenate([np.append(rate, [[np.nan]] * 2, axis=1) for rate in rates], axis=1)[
        :, :-1
    ]
    return times_s, rates_hz


def _name(unit: int, names: Mapping[int, str]) -> str:
    return printable(f"{names.get(unit, '')} {unit}").strip()


def as_html(
    results: Results,
    trains: Mapping[int, F64],
    names: Mapping[int, str],
    units: Array,
    warnings: Sequence[str],
) -> str:
    from matplotlib.figure import Figure

    # Not pyplot's, which would keep the figure and show it a second time.
    figure, image = Figure(figure_size(trains), layout="constrained"), io.BytesIO()
    valid = units["unit"][units["verdict"] != "doubtful"].tolist()
    draw_raster(
        figure.subplots(), results, trains, names, valid, (0, max(results.length, 1) / results.rate_hz)
    )
    figure.savefig(image, format="png", dpi=90)
    cells = {
        name: list(map(_cell, units[name].tolist()))
        for name in SHOWN_COLUMNS
        if name in (units.dtype.names or ())
    }
    cells = {name: column for name, column in cells.items() if any(column)}
    rows = ["".join(f"<td>{cell}</td>" for cell in row) for row in zip(*cells.values(), strict=True)]
    return (
        f'<img alt="{html.escape(summary(results))}" src="data:image/png;base64,'
        f'{base64.b64encode(image.getvalue()).decode()}">'
        + "".join(f"<p><b>Warning:</b> {_cell(warning)}</p>" for warning in warnings)
        + f"<table><tr>{''.join(f'<th>{name}</th>' for name in cells)}</tr>"
        + "".join(f"<tr>{row}</tr>" for row in rows)
        + "</table>"
    )


def _cell(value: object) -> str:
    if isinstance(value, float):
        return "" if np.isnan(value) else f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return html.escape(printable(value))
