"""A reviewer's edits to a finished decomposition. They are saved beside it, and it stays as it is.

edits.json lists them in order. firings.edited.csv is firings.csv with them applied.
"""

import hashlib
import itertools
from collections.abc import Sequence
from typing import Annotated

import msgspec
import numpy as np

from emgd.atomic import replacing
from emgd.errors import EmgdError
from emgd.results import Results, write_firings
from emgd_drivers.files.text import read_text
from emgd_dsp.arrays import Array
from emgd_dsp.records import MUP

FORMAT = "emgd-edits"
VERSION = 1
EDITS = "edits.json"
EDITED_FIRINGS = "firings.edited.csv"
SAME_MUP_MS = 1.0  # two marks this close are one discharge: no unit can fire again so soon

Sample = Annotated[int, msgspec.Meta(ge=-(2**53), le=2**53)]


class _Edit(msgspec.Struct, tag_field="op", frozen=True):
    unit: Annotated[int, msgspec.Meta(ge=1, le=2**31 - 1)]


class Add(_Edit, tag="add", frozen=True):
    sample: Sample


class Remove(_Edit, tag="remove", frozen=True):
    sample: Sample


class Move(_Edit, tag="move", frozen=True):
    """To another moment, another unit of the same group, or both."""

    sample: Sample
    to_unit: int
    to_sample: Sample


class Merge(_Edit, tag="merge", frozen=True):
    """The unit with the higher id joins the other, and `shift` samples are added to its firings."""

    other: int
    shift: Sample = 0


class Drop(_Edit, tag="drop", frozen=True):
    pass


class Rename(_Edit, tag="rename", frozen=True):
    name: Annotated[str, msgspec.Meta(max_length=80)]


Edit = Add | Remove | Move | Merge | Drop | Rename


class Edited:
    """The firings and units after some edits."""

    def __init__(self, results: Results, edits: Sequence[Edit]) -> None:
        self.mups = results.mups[np.argsort(results.mups["sample"], kind="stable")]
        self.groups = {
            unit: group for unit, (group, _) in results.units.items()
        }  # of the units that are left
        self.names: dict[int, str] = {}
        self._length = results.length
        self._near = SAME_MUP_MS * results.rate_hz / 1e3
        for edit in edits:
            self._apply(edit)

    def group_of(self, unit: int) -> int:
        if unit not in self.groups:
            raise EmgdError(f"There is no unit {unit}. Reload the page to see the units as they are now.")
        return self.groups[unit]

    def check_alike(self, unit: int, other: int) -> None:
        if self.group_of(unit) != self.group_of(other):
            raise EmgdError(f"Units {unit} and {other} are on different electrodes. Choose two of one group.")

    def _apply(self, edit: Edit) -> None:
        self.group_of(edit.unit)
        match edit:
            case Add():
                self._add(edit.unit, edit.sample)
            case Remove():
                self._remove(edit.unit, edit.sample)
            case Move():
                self.check_alike(edit.unit, edit.to_unit)
                superimposed = self._remove(edit.unit, edit.sample)
                self._add(edit.to_unit, edit.to_sample, superimposed)
            case Merge():
                self._merge(min(edit.unit, edit.other), max(edit.unit, edit.other), edit.shift)
            case Drop():
                own = self.mups["unit"] == edit.unit
                self.mups["unit"][own], self.mups["certainty"][own] = 0, 0.0
                del self.groups[edit.unit]
            case Rename():
                self.names[edit.unit] = edit.name

    def _around(self, sample: int) -> Array:
        return np.arange(*np.searchsorted(self.mups["sample"], [sample - self._near, sample + self._near]))

    def _add(self, unit: int, sample: int, superimposed: bool = False) -> None:
        if not 0 <= sample < self._length:
            raise EmgdError("That moment lies outside the recording. Choose one within it.")
        near = self._around(sample)
        if unit in self.mups["unit"][near]:
            raise EmgdError(f"Unit {unit} fires there already. Move or remove that firing instead.")
        # The unassigned MUP that was there is now explained.
        unassigned = near[(self.mups["unit"][near] == 0) & (self.mups["group"][near] == self.groups[unit])]
        mups = np.delete(self.mups, unassigned[:1])
        row = np.array((sample, self.groups[unit], unit, 1.0, superimposed), MUP)
        self.mups = np.insert(mups, np.searchsorted(mups["sample"], sample), row)

    def _remove(self, unit: int, sample: int) -> bool:
        """Return whether the firing was superimposed."""
        near = self._around(sample)
        found = near[(self.mups["unit"][near] == unit) & (self.mups["sample"][near] == sample)]
        if not len(found):
            raise EmgdError(
                f"Unit {unit} has no firing at sample {sample}. Reload the page to see its firings."
            )
        superimposed = bool(self.mups["superimposed"][found[0]])
        self.mups = np.delete(self.mups, found[0])
        return superimposed

    def _merge(self, kept: int, gone: int, shift: int) -> None:
        if kept == gone:
            raise EmgdError(f"Unit {kept} cannot be merged with itself. Choose another unit.")
        self.check_alike(kept, gone)
        own = self.mups["sample"][self.mups["unit"] == kept]
        joining = np.flatnonzero(self.mups["unit"] == gone)
        samples = np.clip(self.mups["sample"][joining] + shift, 0, self._length - 1)
        self.mups["sample"][joining], self.mups["unit"][joining] = samples, kept
        # A discharge that both units had claimed counts once.
        twice = np.searchsorted(own, samples + self._near) > np.searchsorted(own, samples - self._near)
        mups = np.delete(self.mups, joining[twice])
        self.mups = mups[np.argsort(mups["sample"], kind="stable")]
        del self.groups[gone]


class _Heading(msgspec.Struct):
    format: str
    version: int


class _File(_Heading):
    firings_sha256: str  # of the original's rows, by which a later decomposition is told from it
    edits: list[Edit]
    undone: list[Edit] = []  # the next to redo is the last


class EditLog:
    """A folder's edits. Each change is on disk before its method returns, or else changes nothing."""

    def __init__(self, results: Results) -> None:
        self._results = results
        self._path = results.folder / EDITS
        self.firings_path = results.folder / EDITED_FIRINGS
        columns = (results.mups[name].astype("<i8").tobytes() for name in ("sample", "group", "unit"))
        self._digest = hashlib.sha256(b"".join(columns)).hexdigest()
        self._load()

    def apply(self, edit: Edit) -> None:
        self._change([*self.edits, edit], [])

    def undo(self) -> None:
        if not self.edits:
            raise EmgdError("There is nothing to undo.")
        self._change(self.edits[:-1], [*self.undone, self.edits[-1]])

    def redo(self) -> None:
        if not self.undone:
            raise EmgdError("There is nothing to redo.")
        self._change([*self.edits, self.undone[-1]], self.undone[:-1])

    def _read(self) -> str | None:
        return read_text(self._path) if self._path.exists() else None

    def _load(self) -> None:
        text = self._read()
        saved = _File(FORMAT, VERSION, self._digest, [])
        try:
            if text is not None:
                heading = msgspec.json.decode(text, type=_Heading)
                if heading.format == FORMAT and heading.version > VERSION:
                    raise EmgdError(f"{self._path} was written by a later emgd. Upgrade emgd to open it.")
                saved = msgspec.json.decode(text, type=_File)
        except msgspec.DecodeError as error:
            raise EmgdError(
                f"{self._path} is damaged ({error}). Restore it, or move it away to start afresh."
            ) from None
        self.outdated = (
            saved.firings_sha256 != self._digest
        )  # the edits on disk belong to an earlier decomposition
        edits, undone = ([], []) if self.outdated else (saved.edits, saved.undone)
        try:
            self.edited = Edited(self._results, edits)
        except EmgdError as error:
            cause = str(error).partition(". ")[0]
            raise EmgdError(
                f"{self._path} is damaged ({cause}). Restore it, or move it away to start afresh."
            ) from None
        self.edits: list[Edit] = edits
        self.undone: list[Edit] = undone
        self._text = text

    def _change(self, edits: list[Edit], undone: list[Edit]) -> None:
        if self._read() != self._text:
            self._load()
            raise EmgdError(f"Another program has changed {EDITS}. Reload the page, and make the edit again.")
        edited = Edited(self._results, edits)
        text = (
            msgspec.json.format(msgspec.json.encode(_File(FORMAT, VERSION, self._digest, edits, undone)))
            + b"\n"
        )
        try:
            if self.outdated:
                self._set_aside()
            # The log is put in place last: it is what counts, and the firings can be made again from it.
            with replacing(self._path) as draft:
                draft.write_bytes(text)
                write_firings(self.firings_path, [edited.mups], self._results.rate_hz)
        except OSError as error:
            raise EmgdError(
                f"The edit is not made: {self._results.folder} cannot be written ({error.strerror}). "
                "Make room or allow writing there, or review a copy of the folder."
            ) from None
        self.edits, self.undone, self.edited, self._text = edits, undone, edited, text.decode()

    def _set_aside(self) -> None:
        paths = (self.firings_path, self._path)
        for number in itertools.count(1):
            targets = [path.with_stem(f"{path.stem}.old{number}") for path in paths]
            if not any(target.exists() for target in targets):
                break
        for path, target in zip(paths, targets, strict=True):
            if path.exists():
                path.rename(target)
        self.outdated, self._text = False, None
