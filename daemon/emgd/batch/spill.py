"""A decomposition's rows, kept in temporary files so that memory does not grow with the recording."""

import itertools
import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from emgd.storage.manifest import Manifest
from emgd.storage.reference import Reference
from emgd.storage.results import Decomposed
from emgd.storage.tables import BATCH_ROWS
from emgd_drivers.system import read_between
from emgd_dsp.arrays import Array
from emgd_dsp.bank import Bank
from emgd_dsp.records import MUP, REVISION, revise

PART_SAMPLES = 1 << 17  # MUPs are read back in stretches of the recording this long
ADDED = 1 << 62  # beyond every sample


class RowFile:
    """An array on disk, which grows at its end."""

    def __init__(self, file: IO[bytes], dtype: np.dtype[Any]) -> None:
        self._file, self._dtype, self.count = file, dtype, 0

    def append(self, rows: Array) -> None:
        self._file.seek(0, os.SEEK_END)
        self._file.write(np.ascontiguousarray(rows, self._dtype).tobytes())
        self._file.flush()
        self.count += len(rows)

    def read(self, start: int, stop: int) -> Array:
        size = self._dtype.itemsize
        return np.frombuffer(
            read_between(self._file, start * size, min(stop, self.count) * size), self._dtype
        )

    def parts(self) -> Iterator[Array]:
        return (self.read(start, start + BATCH_ROWS) for start in range(0, self.count, BATCH_ROWS))

    def pop_all(self) -> Array:
        rows, self.count = self.read(0, self.count), 0
        self._file.truncate(0)
        return rows


class Spill:
    """Takes the rows as they are found. Each group's MUPs have a file of their own."""

    def __init__(self, groups: Sequence[RowFile], revisions: RowFile, ranks: RowFile) -> None:
        self.groups, self.revisions, self.ranks = groups, revisions, ranks

    def take_mups(self, mups: Array) -> None:
        for group in np.unique(mups["group"]).tolist():
            self.groups[group].append(mups[mups["group"] == group])


@contextmanager
def open_spill(folder: Path, groups: int) -> Iterator[Spill]:
    """The files have no names, so that even a process that is killed leaves none in the folder."""
    with ExitStack() as stack:

        def rows(dtype: np.dtype[Any]) -> RowFile:
            return RowFile(stack.enter_context(tempfile.TemporaryFile(dir=folder)), dtype)

        yield Spill([rows(MUP) for _ in range(groups)], rows(REVISION), rows(np.dtype(np.int64)))


class Spilled(Decomposed):
    """A decomposition whose rows stay on disk. No more than one group's are in memory at a time."""

    def __init__(
        self,
        folder: Path,
        manifest: Manifest,
        banks: Sequence[Bank],
        spill: Spill,
        reference: Reference | None = None,
        ids: Mapping[int, int] | None = None,
    ) -> None:
        """`ids` gives units other ids than the engine did."""
        self._spill, self._ids = spill, ids or {}
        renumbered = (b.with_units(replace(u, id=self._ids.get(u.id, u.id)) for u in b.units) for b in banks)
        super().__init__(folder, manifest, list(renumbered) if ids else banks, reference)
        self._first_ranks: list[int] = []
        self._edges = [self._settle(group) for group in range(len(self.groups))]

    def _settle(self, group: int) -> list[int]:
        """Give a group's rows their final ids and order. Return the rows at which its parts begin and end.

        A rank orders the MUPs of one sample across groups, as `apply_revisions` would: by where they were
        first published, and added ones last.
        """
        file = self._spill.groups[group]
        mups = file.pop_all()
        self._renumber(mups, "unit")
        mups = mups[np.argsort(mups["sample"], kind="stable")]
        ranks = mups["sample"]
        if self.settings.get("revised"):
            revisions, numbers = [np.zeros(0, REVISION)], [np.zeros(0, np.int64)]
            for index, part in enumerate(self.revision_parts()):
                own = np.flatnonzero(part["group"] == group)
                revisions.append(part[own])
                numbers.append(index * BATCH_ROWS + own)
            mups, adding = revise(mups, np.concatenate(revisions))
            order = np.argsort(mups["sample"], kind="stable")
            mups, ranks = mups[order], np.concatenate([ranks, ADDED + np.concatenate(numbers)[adding]])[order]
        file.append(mups)
        self._first_ranks.append(self._spill.ranks.count)
        self._spill.ranks.append(ranks)
        inner = np.searchsorted(mups["sample"], np.arange(PART_SAMPLES, self.length, PART_SAMPLES))
        return [0, *inner.tolist(), len(mups)]

    def mups_of(self, group: int) -> Array:
        file = self._spill.groups[group]
        return file.read(0, file.count)

    def mup_parts(self) -> Iterator[Array]:
        for spans in zip(*map(itertools.pairwise, self._edges), strict=True):
            found, ranks = [], []
            for file, first, (start, stop) in zip(self._spill.groups, self._first_ranks, spans, strict=True):
                found.append(file.read(start, stop))
                ranks.append(self._spill.ranks.read(first + start, first + stop))
            mups = np.concatenate(found, dtype=MUP)
            yield mups[np.lexsort((np.concatenate(ranks), mups["sample"]))]

    def revision_parts(self) -> Iterator[Array]:
        return (self._renumber(part, "unit", "old_unit") for part in self._spill.revisions.parts())

    def _renumber(self, rows: Array, *columns: str) -> Array:
        for column in columns if self._ids else ():
            old, places = np.unique(rows[column], return_inverse=True)
            rows[column] = np.array([self._ids.get(unit, unit) for unit in old.tolist()], np.int32)[places]
        return rows
