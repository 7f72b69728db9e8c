"""A reviewer's edits to a finished decomposition. They are saved beside it, and it stays as it is.

edits.json lists them in order. firings.edited.csv is firings.csv with them applied.
"""

import copy
import hashlib
import itertools
from collections.abc import Sequence
from typing import Annotated

import msgspec
import numpy as np

from emgd.errors import EmgdError
from emgd.storage.atomic import replacing
from emgd.storage.formats import Content, Format
from emgd.storage.results import Results
from emgd.storage.tables import write_firings
from emgd_drivers.files.text import read_text
from emgd_dsp.arrays import Array
from emgd_dsp.quantify.templates import TUNING
from emgd_dsp.records import MUP


def _version_3(content: Content) -> Content:
    """Version 3 added the op check. Before it, a split or a merge dropped the duration that was set."""
    for edit in (*content["edits"], *content.get("undone", ())):
        if edit["op"] in ("split", "merge"):
            edit["keep_duration"] = False
    return content


FORMAT = Format(
    "emgd-edits",
    "a list of edits",
    "Restore it, or move it away to start afresh.",
    migrations=(lambda content: content, _version_3),  # version 2 added the ops split, create and mark
)
EDITS = "edits.json"
EDITED_FIRINGS = "firings.edited.csv"
SAME_MUP_MS = 1.0  # two marks this close are one discharge: no unit can fire again so soon
MAX_ROWS_AT_ONCE = 50_000  # a longer firings.edited.csv is written by `flush`, so that an edit stays quick
CHECKPOINT_EDITS = 16  # a state this many edits back is kept, for undoing

Sample = Annotated[int, msgspec.Meta(ge=-(2**53), le=2**53)]
Id = Annotated[int, msgspec.Meta(ge=1, le=2**31 - 1)]


class _Edit(msgspec.Struct, tag_field="op", frozen=True):
    unit: Id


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
    keep_duration: bool = True  # the joining unit's, where only that one was set


class Drop(_Edit, tag="drop", frozen=True):
    pass


class Rename(_Edit, tag="rename", frozen=True):
    name: Annotated[str, msgspec.Meta(max_length=80)]


class Split(_Edit, tag="split", frozen=True):
    """These firings of the unit become those of a new one."""

    to_unit: Id
    samples: list[Sample]
    keep_duration: bool = True


class Create(_Edit, tag="create", frozen=True):
    """A new unit with these firings. `group` counts from 1."""

    group: Id
    samples: list[Sample]


class Mark(_Edit, tag="mark", frozen=True):
    """The MUP's onset and end, from its steepest point. Without them, they are found automatically again."""

    onset_ms: float | None = None
    end_ms: float | None = None


class Check(_Edit, tag="check", frozen=True):
    """The reviewer has looked at the doubt at this sample, and left it as it is."""

    sample: Sample
    checked: bool = True


Edit = Add | Remove | Move | Merge | Drop | Rename | Split | Create | Mark | Check


class Edited:
    """The firings and units after some edits."""

    def __init__(self, results: Results) -> None:
        self.mups = results.mups[np.argsort(results.mups["sample"], kind="stable")]
        self.groups = {unit: group for unit, (group, _) in results.units.items()}  # of the remaining units
        self.names: dict[int, str] = {}
        self.markers: dict[int, tuple[float, float]] = {}
        self.touched: set[int] = set()  # the units whose trains have changed
        self.checked: set[tuple[int, int]] = set()  # each as its unit and sample
        self.count = 0  # of the edits
        self.changes = 0  # the same without the checks
        self.next_id = results.next_id
        self._length, self._groups = results.length, len(results.groups)
        self._sample_ms = 1e3 / results.rate_hz
        self._near = SAME_MUP_MS * results.rate_hz / 1e3

    def after(self, edits: Sequence[Edit]) -> "Edited":
        """Return a copy with more edits applied."""
        edited = copy.copy(self)
        edited.mups, edited.touched, edited.checked = self.mups.copy(), set(self.touched), set(self.checked)
        edited.groups, edited.names, edited.markers = dict(self.groups), dict(self.names), dict(self.markers)
        for edit in edits:
            edited._apply(edit)
        return edited

    def group_of(self, unit: int) -> int:
        if unit not in self.groups:
            raise EmgdError(f"There is no unit {unit}. Reload the page to see the units as they are now.")
        return self.groups[unit]

    def check_alike(self, unit: int, other: int) -> None:
        if self.group_of(unit) != self.group_of(other):
            raise EmgdError(f"Units {unit} and {other} are on different electrodes. Choose two of one group.")

    def _apply(self, edit: Edit) -> None:
        if not isinstance(edit, Create):
            self.group_of(edit.unit)
        if not isinstance(edit, Rename | Mark | Check):
            self.touched |= {
                edit.unit,
                getattr(edit, "to_unit", edit.unit),
                getattr(edit, "other", edit.unit),
            }
        self.count += 1
        self.changes += not isinstance(edit, Check)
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
                kept, gone = sorted((edit.unit, edit.other))
                self._merge(kept, gone, edit.shift)
                if edit.keep_duration and gone in self.markers:
                    onset_ms, end_ms = (ms - edit.shift * self._sample_ms for ms in self.markers[gone])
                    within = max(onset_ms, -TUNING.before_ms), min(end_ms, TUNING.after_ms)
                    self.markers.setdefault(kept, within)
            case Drop():
                own = self.mups["unit"] == edit.unit
                self.mups["unit"][own], self.mups["certainty"][own] = 0, 0.0
                del self.groups[edit.unit]
            case Rename():
                self.names[edit.unit] = edit.name
            case Split():
                self._split(edit)
            case Create():
                self._create(edit)
            case Mark(onset_ms=onset, end_ms=end) if onset is not None and end is not None:
                if not -TUNING.before_ms <= onset < end <= TUNING.after_ms:
                    raise EmgdError("A MUP's onset must come before its end, and both within its template.")
                self.markers[edit.unit] = onset, end
            case Mark():
                self.markers.pop(edit.unit, None)
            case Check(checked=True):
                self.checked.add((edit.unit, edit.sample))
            case Check():
                self.checked.discard((edit.unit, edit.sample))

    def _admit(self, unit: int, group: int) -> None:
        if unit < self.next_id:
            raise EmgdError(f"The id {unit} has been used. Reload the page, and make the edit again.")
        self.groups[unit], self.next_id = group, unit + 1

    def _split(self, edit: Split) -> None:
        own = self.mups["unit"] == edit.unit
        leaving = own & np.isin(self.mups["sample"], edit.samples)
        if not 0 < leaving.sum() < own.sum():
            raise EmgdError(
                f"A split needs some of unit {edit.unit}'s MUPs, but not all. Circle one cluster."
            )
        self._admit(edit.to_unit, self.groups[edit.unit])
        self.mups["unit"][leaving] = edit.to_unit
        if not edit.keep_duration:
            self.markers.pop(edit.unit, None)

    def _create(self, edit: Create) -> None:
        samples = np.unique(np.array(edit.samples, np.int64))
        if edit.group > self._groups or not len(samples) or samples[0] < 0 or samples[-1] >= self._length:
            raise EmgdError("A new unit needs a MUP within the recording. Select one first.")
        self._admit(edit.unit, edit.group - 1)
        # The unassigned MUPs that were there are now explained.
        at = self.mups["sample"]
        near = samples.searchsorted(at + self._near, "right") > samples.searchsorted(at - self._near)
        explained = near & (self.mups["unit"] == 0) & (self.mups["group"] == edit.group - 1)
        rows = np.zeros(len(samples), MUP)
        rows["sample"], rows["group"], rows["unit"], rows["certainty"] = samples, edit.group - 1, edit.unit, 1
        mups = self.mups[~explained]
        self.mups = np.insert(mups, mups["sample"].searchsorted(samples), rows)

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


class _File(msgspec.Struct):
    firings_sha256: str  # of the original's rows, by which a later decomposition is told from it
    edits: list[Edit]
    undone: list[Edit] = []  # the next to redo is the last


class EditLog:
    """A folder's edits. Each change is in edits.json before its method returns, or else changes nothing."""

    def __init__(self, results: Results) -> None:
        self._results = results
        self._path = results.folder / EDITS
        self.firings_path = results.folder / EDITED_FIRINGS
        columns = (results.mups[name].astype("<i8").tobytes() for name in ("sample", "group", "unit"))
        self._digest = hashlib.sha256(b"".join(columns)).hexdigest()
        self.unflushed = False
        self._original = self._checkpoint = Edited(results)
        self._load()

    @property
    def revision(self) -> str:
        """Names the edits and the undone ones as they are now."""
        return hashlib.sha256((self._text or "").encode()).hexdigest()[:16]

    def refresh(self) -> None:
        """Take up what another program has saved since."""
        if self._read() != self._text:
            self._load()

    def flush(self) -> None:
        """Bring firings.edited.csv up to date, if it is long and was left for later."""
        if self.unflushed and self._read() == self._text:  # or else another program has saved later edits
            edited = self.edited
            write_firings(self.firings_path, [edited.mups], self._results.rate_hz)
            self.unflushed = edited is not self.edited

    def apply(self, edit: Edit) -> None:
        self._change([*self.edits, edit], [])

    def replace(self, edits: Sequence[Edit]) -> None:
        if list(edits) != self.edits:
            self._checkpoint = self._original
            self._change(list(edits), [])
            self.flush()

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
        saved = _File(self._digest, [])
        if text is not None:
            with FORMAT.reading(self._path):
                saved = msgspec.convert(FORMAT.upgrade(msgspec.json.decode(text), self._path), _File)
        # The edits on disk may belong to an earlier decomposition.
        self.outdated = saved.firings_sha256 != self._digest
        edits, undone = ([], []) if self.outdated else (saved.edits, saved.undone)
        try:
            self._checkpoint = self._original
            self.edited = self._replay(edits)
        except EmgdError as error:
            cause = str(error).partition(". ")[0]
            raise EmgdError(f"{self._path} is damaged ({cause}). {FORMAT.remedy}") from None
        self.edits: list[Edit] = edits
        self.undone: list[Edit] = undone
        self._text = text
        # A review of a long record may have been killed before it flushed.
        self.unflushed = text is not None and not self.outdated and len(self.edited.mups) > MAX_ROWS_AT_ONCE

    def _replay(self, edits: list[Edit]) -> Edited:
        """Apply edits from a checkpoint some way back, so that one undo after another stays quick."""
        if self._checkpoint.count > len(edits):
            self._checkpoint = self._original
        if len(edits) - self._checkpoint.count > 2 * CHECKPOINT_EDITS:
            self._checkpoint = self._checkpoint.after(edits[self._checkpoint.count : -CHECKPOINT_EDITS])
        return self._checkpoint.after(edits[self._checkpoint.count :])

    def _change(self, edits: list[Edit], undone: list[Edit]) -> None:
        if self._read() != self._text:
            self._load()
            raise EmgdError(f"Another program has changed {EDITS}. Reload the page, and make the edit again.")
        edited = self.edited.after(edits[-1:]) if edits and edits[:-1] == self.edits else self._replay(edits)
        later = len(edited.mups) > MAX_ROWS_AT_ONCE
        content = FORMAT.stamp(msgspec.structs.asdict(_File(self._digest, edits, undone)))
        text = msgspec.json.format(msgspec.json.encode(content)) + b"\n"
        try:
            if self.outdated:
                self._set_aside()
            # The log is put in place last: it is what counts, and the firings can be made again from it.
            with replacing(self._path) as draft:
                draft.write_bytes(text)
                if not later:
                    write_firings(self.firings_path, [edited.mups], self._results.rate_hz)
        except OSError as error:
            raise EmgdError(
                f"The edit is not made: {self._results.folder} cannot be written ({error.strerror}). "
                "Make room or allow writing there, or review a copy of the folder."
            ) from None
        self.edits, self.undone, self.edited, self._text = edits, undone, edited, text.decode()
        self.unflushed = later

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
