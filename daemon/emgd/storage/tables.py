"""The CSV files of a folder of results."""

import csv
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from emgd.errors import EmgdError
from emgd.interference import Source, done
from emgd.storage.atomic import replacing
from emgd.storage.manifest import FORMAT
from emgd.storage.reference import Reference
from emgd.text import csv_cell
from emgd_drivers.files.text import open_text
from emgd_dsp.arrays import Array
from emgd_dsp.records import MUP, REVISION

FIRING_COLUMNS = ("time_s", "unit", "group", "certainty", "sample", "superimposed")
REVISION_COLUMNS = ("time_s", "unit", "group", "certainty", "sample", "old_time_s", "old_unit", "old_sample")
OTHER_FIGURES = ("first_s", "last_s", "present_s", "rate_hz", "size_uv", "lost_s")
BATCH_ROWS = 1 << 14


def write_table(path: Path, rows: Iterable[Sequence[object]]) -> None:
    """Write a CSV file whose cells may hold users' text."""
    _write_csv(path, ([csv_cell(cell) for cell in row] for row in rows))


def write_firings(path: Path, mups: Iterable[Array], rate_hz: float) -> None:
    """Write parts of MUP rows in the form of firings.csv."""

    def rows() -> Iterator[Sequence[object]]:
        yield FIRING_COLUMNS
        for sample, group, unit, certainty, superimposed in _tuples(mups, MUP):
            yield _time(sample, rate_hz), unit or "", group + 1, f"{certainty:.4f}", sample, int(superimposed)

    _write_csv(path, rows())


def _time(sample: int, rate_hz: float) -> str:
    return f"{sample / rate_hz:.8f}"


def _tuples(parts: Iterable[Array], dtype: np.dtype[Any]) -> Iterator[Any]:
    for rows in parts:
        for start in range(0, len(rows), BATCH_ROWS):
            yield from rows[start : start + BATCH_ROWS][list(dtype.names or ())].tolist()


def write_revisions(path: Path, revisions: Iterable[Array], rate_hz: float) -> None:
    def rows() -> Iterator[Sequence[object]]:
        yield REVISION_COLUMNS
        for old_sample, sample, group, old_unit, unit, certainty in _tuples(revisions, REVISION):
            now = _time(sample, rate_hz), unit or "", group + 1, f"{certainty:.4f}", sample
            yield *now, _time(old_sample, rate_hz), old_unit or "", old_sample

    _write_csv(path, rows())


def _write_csv(path: Path, rows: Iterable[Sequence[object]]) -> None:
    with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)


def read_rows(path: Path, dtype: np.dtype[Any]) -> Array:
    def values(row: Mapping[str, str]) -> tuple[float, ...]:
        return tuple((float if name == "certainty" else int)(row[name] or 0) for name in dtype.names or ())

    with open_text(path) as file:
        reader = csv.DictReader(file, restval="?")
        try:
            rows = np.fromiter(map(values, reader), dtype)
        except (KeyError, ValueError, OverflowError, csv.Error) as error:
            raise EmgdError(
                f"{path} was changed after emgd wrote it, at or before line {reader.line_num}. "
                "Restore it, or decompose the recording again."
            ) from error
    rows["group"] -= 1
    return rows


def write_others(path: Path, sources: Iterable[Source]) -> None:
    def row(source: Source) -> tuple[object, ...]:
        figures = (round(getattr(source, name), 3) for name in OTHER_FIGURES)
        return source.channel + 1, source.kind, *figures, done(source)

    _write_csv(path, [("channel", "kind", *OTHER_FIGURES, "action"), *map(row, sources)])


def write_reference(path: Path, reference: Reference) -> None:
    pairs = zip(reference.times_s.tolist(), reference.values.tolist(), strict=True)
    rows = ((f"{time_s:.8f}", f"{value:.9g}" if np.isfinite(value) else "") for time_s, value in pairs)
    _write_csv(path, itertools.chain([("time_s", "value")], rows))


def read_reference(path: Path) -> tuple[Array, Array]:
    """Return the times and the values."""
    with FORMAT.reading(path), open_text(path) as file:
        pairs = [(float(row["time_s"]), float(row["value"] or "nan")) for row in csv.DictReader(file)]
        times_s, values = np.array(pairs).T
    return times_s, values


def read_unit_table(path: Path) -> list[tuple[object, ...]]:
    """Return units.csv as it was given to `save_results`."""

    def value(name: str, cell: str) -> object:
        if name != "label":
            with suppress(ValueError):
                return int(cell) if cell.lstrip("-").isdecimal() else float(cell)
        return cell[1:] if csv_cell(cell[1:]) == cell else cell or None

    with FORMAT.reading(path), open_text(path) as file:
        header, *rows = filter(None, csv.reader(file))
        if header[0] != "unit":
            raise ValueError("its columns were changed")
        return [
            tuple(header),
            *(tuple(value(*pair) for pair in zip(header, row, strict=True)) for row in rows),
        ]
