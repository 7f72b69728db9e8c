"""The folder that `emgd decompose` writes for each recording, and reading it again."""

import csv
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from emgd import bank_file
from emgd.atomic import replacing
from emgd.errors import EmgdError
from emgd_drivers.files import ReadOptions, Recording, open_recording
from emgd_drivers.files.text import open_text, read_text
from emgd_dsp.arrays import Array
from emgd_dsp.bank import Bank, Unit
from emgd_dsp.records import MUP, REVISION

FORMAT = "emgd-decomposition"
VERSION = 1

MANIFEST = "decomposition.json"
FIRINGS = "firings.csv"
REVISIONS = "revisions.csv"
UNITS = "units.csv"
BANK = "bank.json"
REPORT = "report.html"

FIRING_COLUMNS = ("time_s", "unit", "group", "certainty", "sample", "superimposed")
REVISION_COLUMNS = ("time_s", "unit", "group", "certainty", "sample", "old_time_s", "old_unit", "old_sample")
BATCH_ROWS = 1 << 14


@dataclass(frozen=True)
class Origin:
    """Where the recording was, and how it was read."""

    path: str
    relative_path: str  # from the results' folder, for when the two are moved together
    options: ReadOptions
    files: tuple[tuple[str, int, int], ...]  # each one's name, size in bytes, and time of change in ns


@dataclass(frozen=True)
class Manifest:
    """What decomposition.json holds beside its format and version. Channels count from 0."""

    name: str
    emgd_version: str
    recording: Origin
    rate_hz: float
    length: int
    labels: tuple[str, ...]
    groups: tuple[tuple[int, ...], ...]
    settings: dict[str, Any]  # the decomposition's, and `live` and `revised`
    warnings: tuple[str, ...] = ()


class Decomposed(ABC):
    """One recording's decomposition. Its rows come in parts, since they need not all fit in memory."""

    def __init__(self, folder: Path, manifest: Manifest, banks: Sequence[Bank]) -> None:
        self.folder, self.manifest = folder, manifest
        self.banks = tuple(banks)
        self.name, self.version, self.settings = manifest.name, manifest.emgd_version, manifest.settings
        self.rate_hz, self.length, self.labels = manifest.rate_hz, manifest.length, manifest.labels
        self.groups, self.warnings = manifest.groups, manifest.warnings

    @abstractmethod
    def mups_of(self, group: int) -> Array:
        """Return one group's rows of firings.csv."""

    @abstractmethod
    def mup_parts(self) -> Iterable[Array]:
        """Return the rows of firings.csv, in order. Those of one sample are in one part."""

    @abstractmethod
    def revision_parts(self) -> Iterable[Array]:
        """Return the rows of revisions.csv, in order."""

    @cached_property
    def units(self) -> dict[int, tuple[int, Unit]]:
        """Each unit that has firings, with its group, by id."""
        fired = {unit for part in self.mup_parts() for unit in np.unique(part["unit"]).tolist() if unit}
        units = {
            unit.id: (bank.group, unit) for bank in self.banks for unit in bank.units if unit.id in fired
        }
        return dict(sorted(units.items()))

    def open_recording(self) -> Recording:
        """Open the recording as it was read then. It is looked for from here first, then at its old place."""
        origin = self.manifest.recording
        places = [self.folder / origin.relative_path, Path(origin.path), self.folder / Path(origin.path).name]
        found = [place for place in places if place.exists()]
        for place in found:
            recording = open_recording(place, **vars(origin.options))
            alike = (recording.info.labels, recording.info.rate_hz) == (self.labels, self.rate_hz)
            # A recording that was still being written has grown since.
            if alike and recording.length >= self.length:
                return recording
        raise EmgdError(
            f"The recording {origin.path} has {'changed' if found else 'gone'} since it was decomposed. "
            f"Put it back, copy it into {self.folder}, or decompose it again."
        )


class Results(Decomposed):
    """A decomposition with all its rows in memory."""

    def __init__(
        self, folder: Path, manifest: Manifest, mups: Array, revisions: Array, banks: Sequence[Bank]
    ) -> None:
        super().__init__(folder, manifest, banks)
        self.mups = mups  # the rows of firings.csv
        self.revisions = revisions  # already applied to `mups` if settings["revised"]

    def mups_of(self, group: int) -> Array:
        own: Array = self.mups[self.mups["group"] == group]
        return own

    def mup_parts(self) -> Iterable[Array]:
        return [self.mups]

    def revision_parts(self) -> Iterable[Array]:
        return [self.revisions]


def save_results(results: Decomposed, units: Iterable[Sequence[object]]) -> None:
    """Write the folder's files, the manifest last. `units` is units.csv: its header, then its rows."""
    folder = results.folder
    write_firings(folder / FIRINGS, results.mup_parts(), results.rate_hz)
    if results.settings.get("live"):
        _write_csv(folder / REVISIONS, _revision_rows(results.revision_parts(), results.rate_hz))
    _write_csv(folder / UNITS, ([as_text(cell) for cell in row] for row in units))
    next_id = 1 + max((unit.id for bank in results.banks for unit in bank.units), default=0)
    bank_file.save(
        folder / BANK, bank_file.SavedBank(results.rate_hz, results.groups, next_id, results.banks)
    )
    content = {"format": FORMAT, "version": VERSION, **msgspec.to_builtins(results.manifest)}
    with replacing(folder / MANIFEST) as draft:
        draft.write_bytes(msgspec.json.format(msgspec.json.encode(content)) + b"\n")


def write_firings(path: Path, mups: Iterable[Array], rate_hz: float) -> None:
    """Write parts of MUP rows in the form of firings.csv."""

    def rows() -> Iterator[Sequence[object]]:
        yield FIRING_COLUMNS
        for sample, group, unit, certainty, superimposed in _tuples(mups, MUP):
            yield _time(sample, rate_hz), unit or "", group + 1, f"{certainty:.4f}", sample, int(superimposed)

    _write_csv(path, rows())


def load_results(folder: Path) -> Results:
    manifest = load_manifest(folder)
    mups = _read_csv(folder / FIRINGS, MUP)
    revisions = (
        _read_csv(folder / REVISIONS, REVISION) if manifest.settings.get("live") else np.zeros(0, REVISION)
    )
    return Results(folder, manifest, mups, revisions, bank_file.load(folder / BANK, for_kernels=False).banks)


def load_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    if not path.is_file():
        raise EmgdError(
            f"{folder} holds no finished decomposition. Name a folder that `emgd decompose` wrote."
        )
    try:
        content = msgspec.json.decode(read_text(path), type=dict[str, Any])
        if content.get("format") != FORMAT:
            raise ValueError("it is another kind of file")
        if content.get("version") != VERSION:
            raise EmgdError(f"{folder} was written by a later emgd. Upgrade emgd to open it.")
        return msgspec.convert(content, Manifest)
    except (ValueError, msgspec.DecodeError) as error:
        raise EmgdError(f"{path} is damaged: {error}. Decompose the recording again.") from error


def find_results(folder: Path) -> list[Path]:
    """Return the folder itself if it holds a decomposition, or else those directly within it that do."""
    if (folder / MANIFEST).is_file():
        return [folder]
    return sorted(path.parent for path in folder.glob(f"*/{MANIFEST}"))


def as_text(cell: object) -> object:
    """Keep a spreadsheet from taking a label for a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell


def _time(sample: int, rate_hz: float) -> str:
    return f"{sample / rate_hz:.8f}"


def _tuples(parts: Iterable[Array], dtype: np.dtype[Any]) -> Iterator[Any]:
    for rows in parts:
        for start in range(0, len(rows), BATCH_ROWS):
            yield from rows[start : start + BATCH_ROWS][list(dtype.names or ())].tolist()


def _revision_rows(revisions: Iterable[Array], rate_hz: float) -> Iterator[Sequence[object]]:
    yield REVISION_COLUMNS
    for old_sample, sample, group, old_unit, unit, certainty in _tuples(revisions, REVISION):
        now = _time(sample, rate_hz), unit or "", group + 1, f"{certainty:.4f}", sample
        yield *now, _time(old_sample, rate_hz), old_unit or "", old_sample


def _write_csv(path: Path, rows: Iterable[Sequence[object]]) -> None:
    with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)


def _read_csv(path: Path, dtype: np.dtype[Any]) -> Array:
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
