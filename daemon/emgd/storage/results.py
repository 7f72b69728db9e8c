"""The folder that `emgd decompose` writes for each recording, and reading it again."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from emgd.errors import EmgdError
from emgd.storage import bank_file, tables
from emgd.storage.earlier_readings import open_if_same
from emgd.storage.identity import file_stats, shows_units
from emgd.storage.manifest import MANIFEST, Manifest, Origin, load_manifest, save_manifest
from emgd.storage.reference import Reference
from emgd_drivers.errors import SourceError
from emgd_drivers.files import Recording
from emgd_dsp.arrays import F32, Array, Read
from emgd_dsp.bank import Bank, Unit
from emgd_dsp.grid.layout import Layout, layout_of
from emgd_dsp.quantify.recruitment import Recruitment, effort_sign, recruitment
from emgd_dsp.records import MUP, REVISION
from emgd_dsp.settings import GRID_CONTACTS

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

UNITS_CHECKED = 9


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

    def is_grid(self, group: int) -> bool:
        return any(bank.grid for bank in self.banks if bank.group == group)

    def layout(self, group: int) -> Layout | None:
        """Where the group's contacts lie, if it is a surface grid."""
        labels = [self.labels[channel] for channel in self.groups[group]]
        if not self.is_grid(group) or len(labels) < GRID_CONTACTS:
            return None
        return layout_of(labels, self.settings.get("layout", ""))

    @property
    def bad_contacts(self) -> set[int]:
        """The channels of grids that were left out, for some time or for all."""
        return {source.channel for source in self.manifest.others if source.kind == "bad"}

    def signal(self, recording: Recording) -> Read:
        """Return how to read the recording as it was decomposed: cleaned, where interference was found."""
        touched = {source.channel for source in self.manifest.others}
        groups = [g for at, g in enumerate(self.groups) if touched.intersection(g) and not self.is_grid(at)]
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


def save_results(results: Decomposed, units: Iterable[Sequence[object]], draft: Path | None = None) -> None:
    """Write the files into an empty folder, or its draft. `units` is units.csv: its header, then its rows."""
    folder = draft or results.folder
    tables.write_firings(folder / FIRINGS, results.mup_parts(), results.rate_hz)
    if results.settings.get("live"):
        tables.write_revisions(folder / REVISIONS, results.revision_parts(), results.rate_hz)
    tables.write_table(folder / UNITS, units)
    for name, spontaneous in ((INTERFERENCE, False), (SPONTANEOUS, True)):
        if sources := [source for source in results.manifest.others if source.spontaneous == spontaneous]:
            tables.write_others(folder / name, sources)
    if results.reference:
        tables.write_reference(folder / REFERENCE, results.reference)
    saved = bank_file.SavedBank(results.rate_hz, results.groups, results.next_id, results.banks)
    bank_file.save(folder / BANK, saved)
    save_manifest(folder, results.manifest)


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
    mups = tables.read_rows(folder / FIRINGS, MUP)
    revisions = (
        tables.read_rows(folder / REVISIONS, REVISION)
        if manifest.settings.get("live")
        else np.zeros(0, REVISION)
    )
    reference = load_reference(folder, manifest)
    banks = bank_file.load(folder / BANK, for_kernels=False).banks
    results = Results(folder, manifest, mups, revisions, banks, reference)
    results.identity = identity
    return results


def load_reference(folder: Path, manifest: Manifest) -> Reference | None:
    return manifest.reference and Reference(*manifest.reference, *tables.read_reference(folder / REFERENCE))
