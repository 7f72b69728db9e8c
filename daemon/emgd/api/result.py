"""A decomposition in the hands of a program, and `emgd.load`."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from emgd.api import views
from emgd.api.arguments import PathLike, as_path, as_window, explained, positive, reworded, seconds
from emgd.api.saving import save_result
from emgd.api.trains import HISTOGRAM_COLUMNS, Trains, Window, limits_of, trains_within
from emgd.batch.unit_table import MUP_MEASURES, TEXT_COLUMNS, unit_table
from emgd.errors import EmgdError
from emgd.report.verdicts import judge_groups, verdict_lines
from emgd.storage.edits import EDITS, Edit, Edited, EditLog
from emgd.storage.exports import parse_exports
from emgd.storage.manifest import only_results
from emgd.storage.reference import Reference
from emgd.storage.results import UNITS, Results, load_results
from emgd.storage.reviewed import Reviser
from emgd.storage.signal_copy import blank_recording
from emgd.storage.tables import read_unit_table
from emgd.storage.verdict_file import COLUMNS as VERDICT_COLUMNS
from emgd.storage.verdict_file import load_verdicts, verdict_rows
from emgd_drivers import files
from emgd_drivers.errors import SourceError
from emgd_dsp.arrays import F32, F64, Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# An edited train has none of these if its recording has gone.
SIGNAL_COLUMNS = ("validity", "missed", "false", *MUP_MEASURES, "duration_note", "jiggle_note")


class Result:
    """The motor units of one recording. `emgd.decompose` and `emgd.load` make one.

    Units, groups and channels count from 1. The two tables are structured arrays with the columns of
    firings.csv and units.csv, and NaN for an empty cell: `pandas.DataFrame(result.units)` takes them.
    """

    def __init__(
        self,
        original: Results,
        recording: files.Recording | None,
        in_memory: bool = False,
        edits: Sequence[Edit] = (),
        notes: Sequence[str] = (),
    ) -> None:
        self._original, self._opened, self._in_memory = original, recording, in_memory
        self._edits, self._notes = list(edits), notes
        edited = Edited(original).after(edits)
        self._names, self._touched = edited.names, edited.touched | edited.markers.keys()
        self._results = Reviser(original, self._recording(or_blank=True)).apply(edited) if edits else original
        # Measured now, while an array is still as it was decomposed.
        self._table = (
            read_unit_table(original.folder / UNITS) if recording is None else unit_table(original, recording)
        )
        self._verdicts = (
            load_verdicts(original.folder) if recording is None else judge_groups(original, recording)
        )

    @property
    def rate_hz(self) -> float:
        return self._results.rate_hz

    @property
    def labels(self) -> list[str]:
        return list(self._results.labels)

    @property
    def warnings(self) -> list[str]:
        return [reworded(warning) for warning in (*self._results.warnings, *self._notes)]

    @property
    def reference(self) -> Reference | None:
        """The signal that was carried along, such as force, at about 100 Hz."""
        return self._results.reference

    @cached_property
    def trains(self) -> dict[int, F64]:
        """Each unit's firing times in seconds, in order."""
        mups = self._results.mups
        return {
            unit: np.sort(mups["sample"][mups["unit"] == unit]) / self.rate_hz for unit in self._results.units
        }

    @cached_property
    def templates(self) -> dict[int, F32]:
        """Each unit's unfiltered MUP in microvolts, as (its group's channels, samples). It fires 8 ms in."""
        return {number: unit.waveform.copy() for number, (_, unit) in self._results.units.items()}

    @cached_property
    def firings(self) -> Array:
        """A row for every detected MUP. One that was given to no unit has NaN for `unit`."""
        mups = self._results.mups
        return _structured(
            {
                "time_s": mups["sample"] / self.rate_hz,
                "unit": np.where(mups["unit"] > 0, mups["unit"], np.nan),
                "group": mups["group"].astype(np.int64) + 1,
                "certainty": mups["certainty"].astype(np.float64),
                "sample": mups["sample"],
                "superimposed": mups["superimposed"],
            }
        )

    @cached_property
    def units(self) -> Array:
        """A row for each unit: its verdict, its measures, and the name that a reviewer gave it."""
        header = tuple(self._rows[0] if self._rows else dict.fromkeys([*map(str, self._table[0]), "name"]))
        return structured([header, *(tuple(row.values()) for row in self._rows)])

    @cached_property
    def _rows(self) -> list[dict[str, object]]:
        header, *stored = self._table
        rows = {row[0]: dict(zip(map(str, header), row, strict=True)) for row in stored}
        if touched := self._touched & self._results.units.keys():
            with explained():
                header, *measured = unit_table(self._results, self._recording(or_blank=True))
            unknown = {"verdict": "edited", **dict.fromkeys(SIGNAL_COLUMNS)} if self._opened is None else {}
            rows |= {
                r[0]: dict(zip(map(str, header), r, strict=True)) | unknown
                for r in measured
                if r[0] in touched
            }
        kept = [
            rows[unit] | {"name": self._names.get(unit, "")} for unit in self._results.units if unit in rows
        ]
        columns = dict.fromkeys([*map(str, header), "name"])
        return [{name: row.get(name) for name in columns} for row in kept]

    @cached_property
    def verdicts(self) -> Array:
        """A row for each group: complete, partial, failed or empty, with the cause and the remedy.

        After edits, and for results that hold none, they are worked out from the recording.
        """
        with explained():
            stored = None if self._edits else self._verdicts
            rows = verdict_rows(stored or judge_groups(self._results, self._recording()))
        return structured([VERDICT_COLUMNS, *rows])

    @cached_property
    def smoothed_rates(self) -> dict[int, tuple[F64, F64]]:
        """Each measurable unit's smoothed discharge rate: seconds, and hertz. NaN stands between bouts."""
        trains = self._within((None, None))
        return {unit: views.joined(trains.rates[unit]) for unit in trains.good}

    def histograms(self, triggers_s: ArrayLike) -> Array:
        """Count each measurable unit's firings around these times: a row for each unit and millisecond."""
        trains, times_s = self._within((None, None)), seconds("triggers_s", triggers_s)
        return structured([HISTOGRAM_COLUMNS, *trains.histograms(times_s)])

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        kind: str = "raster",
        window: Window | None = None,
        units: Iterable[int] | None = None,
        mvc: float | None = None,
    ) -> "Figure":
        """Draw the units in their order of recruitment, with the reference signal. Doubtful ones are grey.

        Args:
            ax: The matplotlib axes to draw in; by default, those of a new pyplot figure.
            kind: "raster" for each unit's firings, or "rates" for its smoothed discharge rate.
            window: The first and last second to show.
            units: The ids to show; by default, all.
            mvc: For "rates": the greatest force, in its own unit. Force is then drawn in percent of it.
        """
        if kind not in ("raster", "rates"):
            raise EmgdError(f'kind is {kind!r:.60}. Give "raster" or "rates".')
        shown = list(self.trains if units is None else units if isinstance(units, Iterable) else [units])
        if unknown := [unit for unit in shown if unit not in self.trains]:
            raise EmgdError(f"There is no unit {unknown[0]!r:.60}. Give units= some of {list(self.trains)}.")
        limits, mvc = limits_of(self._results, as_window(window)), positive("mvc", mvc)
        trains = {unit: self.trains[unit] for unit in shown}
        if ax is None:
            import matplotlib.pyplot as plt

            size = views.figure_size(trains) if kind == "raster" else views.RATES_INCHES
            ax = plt.figure(figsize=size, layout="constrained").subplots()
        if kind == "raster":
            views.draw_raster(ax, self._results, trains, self._names, self._valid, limits)
        else:
            views.draw_rates(ax, self._within(limits), shown, self._names, mvc)
        return ax.figure.figure

    def save(self, folder: PathLike, *, export: str | Iterable[str] = (), report: bool = True) -> Path:
        """Write the folder that `emgd decompose` writes for one recording, and return its path.

        Args:
            folder: Made if need be. Earlier results of the same recording in it are replaced.
            export: Also write "eaf", "openhdemg", "spikeinterface" or "all", with any edits applied.
            report: Whether to write report.html.

        Raises:
            EmgdError: Saving would lose something: another recording's results, a later review, or a
                file that emgd did not write.
        """
        with explained():
            path = as_path("folder", folder)
            exports = parse_exports([export] if isinstance(export, str) else map(str, export))
            verdicts = self._verdicts or judge_groups(self._original, self._recording())
            warning = save_result(
                path.resolve(),
                self._original,
                self._results,
                self._edits,
                self._recording(),
                self._in_memory,
                self._table,
                verdicts,
                exports,
                report,
            )
        self._notes = [*self._notes, *filter(None, [warning])]
        return path

    def __repr__(self) -> str:
        warnings = (f"Warning: {text}" for text in self.warnings)
        return "\n".join([views.summary(self._results), *self._shortfalls(), *warnings])

    def _repr_html_(self) -> str:
        return views.as_html(
            self._results, self.trains, self._names, self.units, [*self._shortfalls(), *self.warnings]
        )

    @property
    def _valid(self) -> set[int]:
        return {int(str(row["unit"])) for row in self._rows if row["verdict"] != "doubtful"}

    def _within(self, window: Window) -> Trains:
        return trains_within(self._results, self.trains, self._valid, window)

    def _shortfalls(self, worded: Callable[[str], str] = reworded) -> list[str]:
        verdicts = [] if self._edits else self._verdicts or []
        return list(map(worded, verdict_lines(verdicts, lambda verdict: verdict.word != "complete")))

    def _recording(self, or_blank: bool = False) -> files.Recording:
        """Without its recording, a decomposition still gives its firings and stored measures."""
        if self._opened is None:
            try:
                self._opened = self._original.open_recording()
            except (EmgdError, SourceError):
                if not or_blank:
                    raise
                return blank_recording(self._original)
        return self._opened


def load(folder: PathLike) -> Result:
    """Open a folder that `emgd decompose` or `Result.save` wrote, with a reviewer's edits applied.

    Raises:
        EmgdError: The folder holds no decomposition, several, or a damaged one.
    """
    with explained():
        results = load_results(only_results(as_path("folder", folder)).absolute())
        log = EditLog(results)
        notes = [f"{EDITS} belongs to an earlier decomposition, and is not applied."] * log.outdated
        return Result(results, None, edits=log.edits, notes=notes)


def structured(table: Sequence[Sequence[object]]) -> Array:
    """Turn a header and its rows into a structured array."""
    header, *rows = table
    return _structured(
        {str(name): _column(str(name), [row[at] for row in rows]) for at, name in enumerate(header)}
    )


def _column(name: str, cells: list[Any]) -> Array:
    if name in (*TEXT_COLUMNS, "cause", "remedy", "study_note", "error") or any(
        isinstance(cell, str) and cell for cell in cells
    ):
        return np.array([cell or "" for cell in cells], object)
    if all(isinstance(cell, int) for cell in cells):
        return np.array(cells, np.int64)
    return np.array([np.nan if cell in (None, "") else cell for cell in cells], np.float64)


def _structured(columns: dict[str, Array]) -> Array:
    table = np.empty(len(next(iter(columns.values()))), [(name, c.dtype) for name, c in columns.items()])
    for name, values in columns.items():
        table[name] = values
    return table
