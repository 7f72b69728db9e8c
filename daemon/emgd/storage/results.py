"""The folder that `emgd decompose` writes for each recording, and reading it again."""

import csv
import hashlib
import itertools
import json
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from emgd.errors import EmgdError
from emgd.interference import Source, done
from emgd.storage import bank_file
from emgd.storage.atomic import replacing, write_atomically
from emgd.storage.folder import vouch_for
from emgd.storage.formats import Content, Format
from emgd.storage.identity import digests_of, file_stats, recording_digest, shows_units
from emgd.storage.lock import one_writer
from emgd.storage.reference import Reference
from emgd.text import csv_cell
from emgd_drivers.errors import SourceError
from emgd_drivers.files import ReadOptions, Recording, open_recording
from emgd_drivers.files.text import open_text, read_text
from emgd_dsp.arrays import F32, Array, Read
from emgd_dsp.bank import Bank, Unit
from emgd_dsp.quantify.recruitment import Recruitment, effort_sign, recruitment
from emgd_dsp.records import MUP, REVISION


def _version_2(content: Content) -> Content:
    """Version 2 may have a reference signal and matched units, and knows which channels were not EMG."""
    return content | {
        "reference": None,
        "matching": None,
        "recording": content["recording"] | {"skipped": []},
    }


def _version_3(content: Content) -> Content:
    """Version 3 lists what is no motor unit, and its settings say whether the signal was cleaned."""
    return content | {"others": []}


def _version_4(content: Content) -> Content:
    """Version 4 knows its recording by a digest of the samples."""
    return content | {"recording": content["recording"] | {"sha256": "", "spot_sha256": ""}}


FORMAT = Format(
    "emgd-decomposition",
    "a decomposition",
    "Decompose the recording again.",
    (_version_2, _version_3, _version_4),
)

MANIFEST = "decomposition.json"
FIRINGS = "firings.csv"
REVISIONS = "revisions.csv"
UNITS = "units.csv"
VERDICTS = "verdicts.csv"
BANK = "bank.json"
REFERENCE = "reference.csv"
INTERFERENCE = "interference.csv"
SPONTANEOUS = "spontaneous.csv"
REPORT = "report.html"
FILES = (MANIFEST, FIRINGS, REVISIONS, UNITS, VERDICTS, BANK, REFERENCE, INTERFERENCE, SPONTANEOUS, REPORT)

FIRING_COLUMNS = ("time_s", "unit", "group", "certainty", "sample", "superimposed")
REVISION_COLUMNS = ("time_s", "unit", "group", "certainty", "sample", "old_time_s", "old_unit", "old_sample")
OTHER_COLUMNS = (
    "channel",
    "kind",
    "first_s",
    "last_s",
    "present_s",
    "rate_hz",
    "size_uv",
    "lost_s",
    "action",
)
BATCH_ROWS = 1 << 14
UNITS_CHECKED = 9


@dataclass(frozen=True)
class Origin:
    """Where the recording was, and how it was read."""

    path: str
    relative_path: str  # from the results' folder, for when the two are moved together
    options: ReadOptions
    files: tuple[tuple[str, int, int], ...]  # each one's name, size in bytes, and time of change in ns
    skipped: tuple[int, ...] = ()  # of the channels that --group counts, those that were not EMG
    sha256: str = ""  # see `recording_digest`; empty before version 4
    spot_sha256: str = ""


@dataclass(frozen=True)
class Matching:
    """Which units were found again."""

    earlier: str  # the name of what they were looked for in
    digest: str  # of its units
    next_id: int  # above every id of both recordings
    certainties: tuple[tuple[int, float], ...]  # for each unit that kept its id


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
    reference: tuple[str, str] | None = None  # the label and the unit of what reference.csv holds
    matching: Matching | None = None
    others: tuple[Source, ...] = ()  # interference and spontaneous discharges


class Decomposed(ABC):
    """One recording's decomposition. Its rows come in parts, since they need not all fit in memory."""

    def __init__(
        self, folder: Path, manifest: Manifest, banks: Sequence[Bank], reference: Reference | None = None
    ) -> None:
        self.folder, self.manifest, self.reference = folder, manifest, reference
        self.banks = tuple(banks)
        self.name, self.version, self.settings = manifest.name, manifest.emgd_version, manifest.settings
        self.rate_hz, self.length, self.labels = manifest.rate_hz, manifest.length, manifest.labels
        self.groups, self.warnings = manifest.groups, manifest.warnings
        self.method: str = manifest.settings.get("method", "full")
        # These come from a review: by unit, its name, and its MUP's onset and end in ms from the firing.
        self.names: dict[int, str] = {}
        self.markers: dict[int, tuple[float, float]] = {}
        self.edits = 0
        self.touched: frozenset[int] = frozenset()  # the units whose firings the review changed
        self.identity = ""  # see `identity_of`; only what was loaded from a folder has one
        self._cleaned: tuple[Recording, Read] | None = None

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

    @property
    def next_id(self) -> int:
        highest = max((unit.id for bank in self.banks for unit in bank.units), default=0)
        return max(highest + 1, self.manifest.matching.next_id if self.manifest.matching else 0)

    def check_current(self) -> None:
        """Refuse to go on if the folder no longer holds the decomposition that was loaded from it."""
        if self.identity and self.identity != identity_of(self.folder):
            raise EmgdError(
                f"{self.folder} has been decomposed again or removed since it was opened, so nothing was "
                "done. Open it again."
            )

    def recruitment(self, times_s: Array) -> Recruitment:
        """Measure a train against the reference signal."""
        if self.reference is None:
            return Recruitment()
        signal, live = self.reference, bool(self.settings.get("live"))
        return recruitment(
            times_s, (signal.times_s, signal.values), self.length / self.rate_hz, live, self._effort_sign
        )

    @cached_property
    def _effort_sign(self) -> int:
        assert self.reference
        samples = np.concatenate([[], *(part["sample"][::8].copy() for part in self.mup_parts())])
        return effort_sign(samples / self.rate_hz, self.reference.times_s, self.reference.values)

    def signal(self, recording: Recording) -> Read:
        """Return how to read the recording as it was decomposed: cleaned, where interference was found."""
        touched = {source.channel for source in self.manifest.others}
        groups = [group for group in self.groups if touched.intersection(group)]
        if not (self.settings.get("clean") and groups):
            return recording.read
        if self._cleaned is None or self._cleaned[0] is not recording:
            from emgd_dsp.clean.recording import CleanedRecording

            cleaned = CleanedRecording(recording.read, self.length, self.rate_hz, groups)
            self._cleaned = recording, cleaned.read
        return self._cleaned[1]

    def reader(self, recording: Recording, group: int) -> Callable[[int, int], F32]:
        """The same for one group's channels."""
        read, channels = self.signal(recording), self.groups[group]
        return lambda start, stop: read(start, stop, channels)

    def open_recording(self, proven: bool = False) -> Recording:
        """Open the recording as it was read then. It is looked for from here first, then at its old place.

        Results before version 4 that have no unit cannot tell a copy of it from another recording of its
        shape. With `proven` they take neither.
        """
        origin = self.manifest.recording
        places = [self.folder / origin.relative_path, Path(origin.path), self.folder / Path(origin.path).name]
        places.append(self.folder.parent / origin.relative_path)  # for results that were set aside
        found = list({place.resolve(): place for place in places if place.exists()}.values())
        failure = None
        for place in found:
            try:
                if recording := self.open_at(place, proven):
                    return recording
            except SourceError as error:
                failure = failure or error
        raise failure or EmgdError(
            f"The recording {origin.path} has {'changed' if found else 'gone'} since it was decomposed. "
            f"Put it back, copy it into {self.folder}, or decompose it again."
        )

    def open_at(self, path: Path, proven: bool = False) -> Recording | None:
        """Open the recording at a path, if it is the one that was decomposed."""
        origin, recording = self.manifest.recording, open_if_same(self.manifest, path)
        if not recording or origin.sha256 or origin.files in ((), file_stats(path, origin.options)[1]):
            return recording
        if not self.units:
            return None if proven else recording
        busiest = sorted(self.units.items(), key=lambda item: -item[1][1].train.firings)[:UNITS_CHECKED]
        trains = (
            (self.groups[group], self._samples_of(id_, group), unit.waveform)
            for id_, (group, unit) in busiest
        )
        return recording if shows_units(recording, trains) else None

    def _samples_of(self, unit: int, group: int) -> Array:
        mups = self.mups_of(group)
        samples: Array = mups["sample"][mups["unit"] == unit]
        return samples


class Results(Decomposed):
    """A decomposition with all its rows in memory."""

    def __init__(
        self,
        folder: Path,
        manifest: Manifest,
        mups: Array,
        revisions: Array,
        banks: Sequence[Bank],
        reference: Reference | None = None,
    ) -> None:
        super().__init__(folder, manifest, banks, reference)
        self.mups = mups  # the rows of firings.csv
        self.revisions = revisions  # already applied to `mups` if settings["revised"]

    def mups_of(self, group: int) -> Array:
        own: Array = self.mups[self.mups["group"] == group]
        return own

    def mup_parts(self) -> Iterable[Array]:
        return [self.mups]

    def revision_parts(self) -> Iterable[Array]:
        return [self.revisions]

    def moved(self, folder: Path, origin: Origin) -> "Results":
        manifest = replace(self.manifest, recording=origin)
        return Results(folder, manifest, self.mups, self.revisions, self.banks, self.reference)


def open_if_same(manifest: Manifest, path: Path) -> Recording | None:
    """Open a recording as a manifest's was opened, unless its shape or its digest says that it is another."""
    origin, failure = manifest.recording, None
    # A release that knew fewer vendors' layouts and kinds of channel may have read the file otherwise.
    for generic in (False, True):
        try:
            recording = open_recording(path, **vars(replace(origin.options, generic=generic)), guess=True)
        except SourceError as error:
            failure = failure or error
            continue
        alike = (recording.info.labels, recording.info.rate_hz) == (manifest.labels, manifest.rate_hz)
        # A recording that was still being written has grown since. But not by pauses that a release missed.
        is_stretched = (
            recording.length > manifest.length and recording.contents.has_gaps and not origin.sha256
        )
        if alike and not is_stretched and recording.length >= manifest.length:
            if not origin.sha256:
                return recording
            # Reading all of an hour's array would hold up every review. Files that seem untouched are spared.
            spot = origin.files == file_stats(path, origin.options)[1]
            known = origin.spot_sha256 if spot else origin.sha256
            return recording if recording_digest(recording, manifest.length, spot) == known else None
    if failure:
        raise failure
    return None


def relative_path(path: Path, folder: Path) -> str:
    try:
        return os.path.relpath(path, folder.resolve())
    except ValueError:  # on Windows, another drive
        return str(path)


def save_results(results: Decomposed, units: Iterable[Sequence[object]], draft: Path | None = None) -> None:
    """Write the files into an empty folder, or its draft. `units` is units.csv: its header, then its rows."""
    folder = draft or results.folder
    write_firings(folder / FIRINGS, results.mup_parts(), results.rate_hz)
    if results.settings.get("live"):
        _write_csv(folder / REVISIONS, _revision_rows(results.revision_parts(), results.rate_hz))
    write_table(folder / UNITS, units)
    for name, spontaneous in ((INTERFERENCE, False), (SPONTANEOUS, True)):
        if sources := [source for source in results.manifest.others if source.spontaneous == spontaneous]:
            _write_csv(folder / name, [OTHER_COLUMNS, *map(_source_row, sources)])
    if reference := results.reference:
        pairs = zip(reference.times_s.tolist(), reference.values.tolist(), strict=True)
        rows = ((f"{time_s:.8f}", f"{value:.9g}" if np.isfinite(value) else "") for time_s, value in pairs)
        _write_csv(folder / REFERENCE, itertools.chain([("time_s", "value")], rows))
    saved = bank_file.SavedBank(results.rate_hz, results.groups, results.next_id, results.banks)
    bank_file.save(folder / BANK, saved)
    _save_manifest(folder, results.manifest)


def repoint(folder: Path, recording: Recording) -> None:
    """Make a folder's results name this recording, which `open_at` has recognised as theirs."""
    with one_writer(folder):
        manifest = load_manifest(folder)
        _save_manifest(folder, replace(manifest, recording=origin_at(manifest, recording, folder)))
        vouch_for(folder / MANIFEST)


def origin_at(manifest: Manifest, recording: Recording, folder: Path) -> Origin:
    """Return how results in `folder` find their recording where it is now."""
    file, stats = file_stats(recording.path, recording.options)
    place, digests = (str(file), relative_path(file, folder)), digests_of(recording, manifest.length)
    return Origin(*place, recording.options, stats, manifest.recording.skipped, *digests)


def _save_manifest(folder: Path, manifest: Manifest) -> None:
    # The standard library's JSON, unlike msgspec's, takes a path that is not UTF-8, and gives it back.
    text = json.dumps(FORMAT.stamp(asdict(manifest)), indent=2, ensure_ascii=False) + "\n"
    write_atomically(folder / MANIFEST, text.encode(errors="backslashreplace"))


def _source_row(source: Source) -> tuple[object, ...]:
    figures = (round(getattr(source, name), 3) for name in OTHER_COLUMNS[2:-1])
    return source.channel + 1, source.kind, *figures, done(source)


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


def identity_of(folder: Path) -> str:
    """Return what tells a folder's decomposition from any other, or "" if it holds none.

    Edits do not change it, and a copy of the folder has the same.
    """
    digest = hashlib.sha256()
    try:
        for name in (MANIFEST, FIRINGS):
            with (folder / name).open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
    except OSError:
        return ""
    return digest.hexdigest()[:16]


def is_in_results(path: Path) -> bool:
    """Whether a file is the unit bank of a decomposition, which only that decomposition may write."""
    real = path.resolve()
    return real.name == BANK and real.with_name(MANIFEST).exists()


def load_results(folder: Path) -> Results:
    identity = identity_of(folder)  # first, so that results which are replaced meanwhile count as stale
    manifest = load_manifest(folder)
    mups = _read_csv(folder / FIRINGS, MUP)
    revisions = (
        _read_csv(folder / REVISIONS, REVISION) if manifest.settings.get("live") else np.zeros(0, REVISION)
    )
    reference = load_reference(folder, manifest)
    banks = bank_file.load(folder / BANK, for_kernels=False).banks
    results = Results(folder, manifest, mups, revisions, banks, reference)
    results.identity = identity
    return results


def load_reference(folder: Path, manifest: Manifest) -> Reference | None:
    if not manifest.reference:
        return None
    with FORMAT.reading(folder / REFERENCE), open_text(folder / REFERENCE) as file:
        pairs = [(float(row["time_s"]), float(row["value"] or "nan")) for row in csv.DictReader(file)]
        times_s, values = np.array(pairs).T
    return Reference(*manifest.reference, times_s, values)


def read_unit_table(folder: Path) -> list[tuple[object, ...]]:
    """Return units.csv as it was given to `save_results`."""

    def value(name: str, cell: str) -> object:
        if name != "label":
            with suppress(ValueError):
                return int(cell) if cell.lstrip("-").isdecimal() else float(cell)
        return cell[1:] if csv_cell(cell[1:]) == cell else cell or None

    with FORMAT.reading(folder / UNITS), open_text(folder / UNITS) as file:
        header, *rows = filter(None, csv.reader(file))
        if header[0] != "unit":
            raise ValueError("its columns were changed")
        return [
            tuple(header),
            *(tuple(value(*pair) for pair in zip(header, row, strict=True)) for row in rows),
        ]


def load_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    if not path.is_file():
        raise EmgdError(
            f"{folder} holds no finished decomposition. Name a folder that `emgd decompose` wrote."
        )
    with FORMAT.reading(path):
        return msgspec.convert(FORMAT.upgrade(json.loads(read_text(path)), path), Manifest)


def find_results(folder: Path) -> list[Path]:
    """Return the folder itself if it holds a decomposition, or else those directly within it that do."""
    if (folder / MANIFEST).is_file():
        return [folder]
    return sorted(path.parent for path in folder.glob(f"*/{MANIFEST}"))


def only_results(folder: Path) -> Path:
    """Return the folder of the one decomposition that is in or directly under a folder."""
    found = find_results(folder)
    if len(found) > 1:
        names = ", ".join(path.name for path in found[:5]) + (", ..." if len(found) > 5 else "")
        raise EmgdError(f"{folder} holds {len(found)} decompositions ({names}). Name the one that you mean.")
    return found[0] if found else folder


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
