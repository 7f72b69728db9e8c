"""The analysis of a calibration as one self-contained page."""

import base64
import io
import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import jinja2
import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.figure import Figure

from emgd.errors import EmgdError
from emgd.movement.advice import Advice
from emgd.storage.atomic import save_file
from emgd.storage.ownership import HEAD_BYTES
from emgd.text import unicode
from emgd_dsp.movement.analysis import Analysis, Conflict
from emgd_dsp.movement.decoder import Recipe
from emgd_dsp.movement.projection import fit_projection

SHOWN_CONFLICTS = 6
DRAWN_CONFLICTS = 3
MARKERS = "o^sDv<>"
PAIR_COLOURS = ("#0072b2", "#d55e00")

TITLE_END = b": calibration analysis</title>"


def check_page(path: Path) -> None:
    """Refuse to replace anything but an earlier analysis."""
    if path.exists():
        with suppress(OSError), path.open("rb") as file:
            if TITLE_END in file.read(HEAD_BYTES):
                return
        raise EmgdError(
            f"{path} exists, and is not an analysis, so it is not replaced. Give another name with --out."
        )


def write_page(
    path: Path, name: str, analysis: Analysis, recipe: Recipe, advice: Sequence[Advice], notes: Sequence[str]
) -> None:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("emgd.movement", "."), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["figure"] = lambda value: "\u2013" if math.isnan(value) else f"{value:.2f}"
    confusion = None
    if analysis.evaluation:
        counts = analysis.evaluation.confusion
        confusion = 100 * counts / counts.sum(axis=1, keepdims=True)
        confusion = confusion if counts[:, -1].any() else confusion[:, :-1]
    with rc_context({"text.parse_math": False, "font.size": 9}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser draws the text
        scatter = _image(_scatter(analysis))
        pairs = _image(_pairs(analysis, analysis.conflicts[:DRAWN_CONFLICTS]))
    page = environment.get_template("page.html").render(
        name=name,
        analysis=analysis,
        session=analysis.table.session,
        classes=analysis.table.cut.classes,
        conflicts=analysis.conflicts[:SHOWN_CONFLICTS],
        recipe=recipe,
        advice=advice,
        notes=notes,
        confusion=confusion,
        scatter=scatter,
        pairs=pairs,
    )
    save_file(path, unicode(page).encode())


def _image(figure: Figure) -> str:
    buffer = io.BytesIO()
    with rc_context({"svg.fonttype": "none"}):
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def _scatter(analysis: Analysis) -> Figure:
    cut = analysis.table.cut
    x = fit_projection(analysis.space, cut.label, "ulda", 2)(analysis.space)
    flat = x.shape[1] < 2
    y = np.arange(len(x)) if flat else x[:, 1]
    figure = Figure((9, 5.5), layout="constrained")
    axes = figure.subplots()
    handles = []
    for c in range(len(cut.classes)):
        rows = cut.label == c
        colour = colormaps["tab10"]((c - 1) % 10) if c else "black"
        marker = MARKERS[max(c - 1, 0) // 10 % len(MARKERS)] if c else "x"
        handles.append(axes.scatter(x[rows, 0], y[rows], 12, color=colour, marker=marker, alpha=0.7))
    axes.set(xlabel="first discriminant", ylabel="window" if flat else "second discriminant")
    figure.legend(
        handles, cut.classes, loc="outside right upper", frameon=False, ncols=1 + len(handles) // 28
    )
    return figure


def _pairs(analysis: Analysis, conflicts: Sequence[Conflict]) -> Figure:
    """Each conflict along the one axis that parts its two classes best, a row a repetition."""
    cut = analysis.table.cut
    figure = Figure((9, 3), layout="constrained")
    for axes, conflict in zip(figure.subplots(1, len(conflicts), squeeze=False)[0], conflicts, strict=True):
        pair = (conflict.first, conflict.second)
        rows = np.isin(cut.label, pair)
        x, label = analysis.space[rows], cut.label[rows]
        position = (
            fit_projection(x, label, "ulda", 1)(x)[:, 0] if np.ptp(x, axis=0).any() else np.zeros(len(x))
        )
        height = cut.repetition[rows] + np.random.default_rng(0).uniform(-0.25, 0.25, len(x))
        handles = [
            axes.scatter(position[label == c], height[label == c], 10, color=colour, marker=marker, alpha=0.7)
            for c, colour, marker in zip(pair, PAIR_COLOURS, MARKERS, strict=False)
        ]
        axes.legend(
            handles, [cut.classes[c] for c in pair], loc="lower left", bbox_to_anchor=(0, 1), frameon=False
        )
        axes.set(xlabel="discriminant", ylabel="repetition", yticks=np.unique(cut.repetition))
    return figure
