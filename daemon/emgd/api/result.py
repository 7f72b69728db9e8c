"""A decomposition in the hands of a program, and `emgd.load`."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from emgd.api import views
from emgd.api.arguments import PathLike, as_path, explained, reworded
from emgd.api.saving import save_result
from emgd.batch.unit_table import MUP_MEASURES, TEXT_COLUMNS, unit_table
from emgd.errors import EmgdError
from emgd.report.verdicts import judge_groups, verdict_lines
from emgd.storage.edits import EDITS, Edit, Edited, EditLog
from emgd.storage.exports import parse_exports
from emgd.storage.reference import Reference
from emgd.storage.results import (
    Results,
    load_results,
    only_results,
    read_unit_table,
)
from emgd.storage.reviewed import Reviser
from emgd.storage.signal_copy import blank_recording
from emgd.storage.verdict_file import COLUMNS as VERDICT_COLUMNS
from emgd.storage.verdict_file import load_verdicts, verdict_rows
from emgd_drivers import files
from emgd_drivers.errors import SourceError
from emgd_dsp.arrays import F32, F64, Array

if TYPE_CHECKING:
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
            read_unit_table(original.folder) if recording is None else unit_table(original, recording)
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
        return _structured(
            {
                name: _column(name, [row.get(name) for row in kept])
                for name in dict.fromkeys([*map(str, header), "name"])
            }
        )

    @cached_property
    def verdicts(self) -> Array:
        """A row for each group: complete, partial, failed or empty, with the cause and the remedy.

        After edits, and for results that hold none, they are worked out from the recording.
        """
        with explained():
            stored = None if self._edits else self._verdicts
            rows = verdict_rows(stored or judge_groups(self._results, self._recording()))
        columns = zip(VERDICT_COLUMNS, zip(*rows, strict=True), strict=True)
        return _structured({name: _column(name, list(cells)) for name, cells in columns})

    def plot(self) -> "Figure":
        """Draw each unit's firings over time, with the reference signal, in a new pyplot figure."""
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=views.figure_size(self.trains), layout="constrained")
        views.draw_raster(figure, self._results, self.trains, self._names)
        return figure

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

    def _shortfalls(self) -> list[str]:
        verdicts = [] if self._edits else self._verdicts or []
        return list(map(reworded, verdict_lines(verdicts, lambda verdict: verdict.word != "complete")))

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


def _column(name: str, cells: list[Any]) -> Array:
    if name in (*TEXT_COLUMNS, "cause", "remedy") or any(isinstance(cell, str) and cell for cell in cells):
        return np.array([cell or "" for cell in cells], object)
    if all(isinstance(cell, int) for cell in cells):
        return np.array(cells, np.int64)
    return np.array([np.nan if cell in (None, "") else cell for cell in cells], np.float64)


def _structured(columns: dict[str, Array]) -> Array:
    table = np.empty(len(next(iter(columns.values()))), [(name, c.dtype) for name, c in columns.items()])
    for name, values in columns.items():
        table[name] = values
    return table
