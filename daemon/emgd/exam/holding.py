"""An examination holds its own copy of each recording, since an EMG machine reuses its files' names."""

import datetime
import filecmp
import os
import shutil
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from emgd.errors import EmgdError
from emgd.storage.atomic import replacing, writing
from emgd.storage.earlier_readings import open_as_stored
from emgd.storage.exam_file import EXAM, RECORDS, REMOVED, Entry, Exam, save_exam
from emgd.storage.identity import recording_digest
from emgd.storage.manifest import MANIFEST, load_manifest, relative_path, repoint
from emgd.storage.provenance import Provenance, provenance_of
from emgd.storage.results import load_results
from emgd.storage.signal_copy import save_signal
from emgd.system import make_private_folder
from emgd_drivers.errors import SourceError
from emgd_drivers.files import ReadOptions, Recording, files_of

PLAYED = "played"  # within RECORDS: what the app recorded while it played a file
UNREADABLE = "unreadable"  # in the place of a digest; the report says why


def digest_of(path: Path, options: ReadOptions) -> str:
    try:
        return recording_digest(open_as_stored(path, options))
    except SourceError:
        return UNREADABLE


def hold(
    folder: Path, exam: Exam, path: Path, name: str, options: ReadOptions, groups: tuple[str, ...] = ()
) -> Entry:
    """Copy a recording in. A decomposition of it that is already in the folder, by that name, is kept."""
    taken = {RECORDS, REMOVED, PLAYED, *(entry.folder.casefold() for entry in exam.recordings)}
    name = name.strip(".") or "site"
    while True:
        decomposed = (folder / name).exists() and _as_decomposed(folder / name, path, proven=True)
        is_free = not (folder / name).exists() or (decomposed and decomposed.options == options)
        if is_free and name.casefold() not in taken and not (folder / RECORDS / name).exists():
            break
        name += "_"
    entry = _held(folder, Entry("", name, options, groups), path)
    if decomposed:
        _repoint(folder, entry)
    return entry


def adopt_recordings(
    folder: Path, exam: Exam, allow: Callable[[Path, ReadOptions], object] = lambda *_: None
) -> None:
    """Take in those recordings of an examination of version 1 that are unchanged, and that `allow` passes."""
    if not (entries := [entry for entry in exam.recordings if not entry.digest]):
        return
    saved_at = (folder / EXAM).stat().st_mtime
    for entry in entries:
        with suppress(EmgdError, SourceError):
            allow(folder / entry.path, entry.options)
            path = (folder / entry.path).resolve()
            untouched = path.exists() and path.stat().st_mtime <= saved_at
            is_known = _is_own_record(folder, path) or (
                untouched and not (folder / entry.folder / MANIFEST).exists()
            )
            if is_recording_of(folder, entry, path, vouched=is_known):
                point_to(folder, exam, entry, path)


def is_recording_of(folder: Path, entry: Entry, path: Path, vouched: bool) -> bool:
    """Whether a file holds the very signal that was examined.

    Version 1 kept no digest, and a site at rest has no units to be known by. Then the user's word counts.
    """
    if entry.digest:
        return digest_of(path, entry.options) == entry.digest != UNREADABLE
    if (folder / entry.folder / MANIFEST).exists():
        return _as_decomposed(folder / entry.folder, path, proven=not vouched) is not None
    return vouched  # nothing was made of it


def has_same_files(folder: Path, entry: Entry, path: Path, options: ReadOptions) -> bool:
    """Whether a recording's files are those that were copied in, however they are now to be read."""
    with suppress(SourceError, OSError):
        theirs, ours = files_of(path, options), files_of(folder / entry.path, entry.options)
        pairs = zip(theirs, ours, strict=False)
        return len(theirs) == len(ours) and all(filecmp.cmp(*pair, shallow=False) for pair in pairs)
    return False


def point_to(folder: Path, exam: Exam, entry: Entry, path: Path) -> Entry:
    """Give an entry its recording, which `is_recording_of` has passed. The change is saved."""
    decomposed = _as_decomposed(folder / entry.folder, path, proven=False)
    held = _held(folder, replace(entry, options=decomposed.options) if decomposed else entry, path)
    held = replace(held, provenance=entry.provenance) if entry.digest else held
    if decomposed and not entry.digest and held.provenance.guessed:  # the file may have been copied since
        for _, _, changed_ns in load_manifest(folder / entry.folder).recording.files[:1]:
            then = f"{datetime.datetime.fromtimestamp(changed_ns / 1e9):%Y-%m-%d %H:%M:%S}"
            held = replace(held, provenance=replace(held.provenance, recorded=then))
    if decomposed:
        _repoint(folder, held)
    exam.recordings[exam.recordings.index(entry)] = held
    save_exam(folder, exam)
    return held


def own_record(folder: Path, header: Path) -> Entry:
    """Return the entry of a record that the app's daemon wrote into the examination."""
    return _held(folder, Entry("", header.stem), header)


def missing(folder: Path, exam: Exam) -> list[Entry]:
    return [entry for entry in exam.recordings if not (entry.digest and (folder / entry.path).exists())]


def remove(folder: Path, exam: Exam, entry: Entry) -> None:
    """Nothing is deleted: the recording and its decomposition are moved aside. The change is saved."""
    record, records = folder / entry.path, folder / RECORDS
    copies, own = records / entry.folder, [folder / entry.folder]
    if _is_own_record(folder, record):
        own += record.parent.glob(f"{record.stem}.*")
    elif entry.digest:
        own.append(copies)
    aside = folder / REMOVED / f"{entry.folder}-{time.time_ns()}"
    with writing(aside / EXAM):
        for path in filter(Path.exists, own):
            path.rename(aside / (RECORDS if path == copies else path.name))
    exam.recordings.remove(entry)
    save_exam(folder, exam)


def _repoint(folder: Path, entry: Entry) -> None:
    results, copy = folder / entry.folder, folder / entry.path
    repoint(results, _as_decomposed(results, copy, proven=False) or open_as_stored(copy, entry.options))


def _as_decomposed(results_folder: Path, path: Path, proven: bool) -> Recording | None:
    """Return the file as it was read for a decomposition, if that was made of it."""
    with suppress(EmgdError, SourceError):
        return load_results(results_folder).open_at(path, proven)
    return None


def _is_own_record(folder: Path, path: Path) -> bool:
    records = folder.resolve() / RECORDS
    return path.name.startswith("emgd-") and path.resolve().parent in (records, records / PLAYED)


def _held(folder: Path, entry: Entry, path: Path) -> Entry:
    path = files_of(path, entry.options)[0]
    digest, options = digest_of(path, entry.options), entry.options
    provenance = Provenance(file=str(path)) if digest == UNREADABLE else provenance_of(path)
    if _is_own_record(folder, path):
        signal = provenance.signal or ("played" if path.parent.name == PLAYED else "")
        copy, provenance = path, replace(provenance, file="", signal=signal)
    else:
        place = folder / RECORDS / entry.folder
        with writing(place / path.name):
            copy = _copy_files(path, options, place)
            if digest_of(copy, options) != digest:  # it is read with the help of files that lie elsewhere
                recording = open_as_stored(path, options)
                copy = save_signal(place, recording)
                options = ReadOptions(channels=tuple(range(recording.info.channels)))
    place_of_copy = relative_path(copy.resolve(), folder)
    return replace(entry, path=place_of_copy, options=options, digest=digest, provenance=provenance)


def _copy_files(path: Path, options: ReadOptions, place: Path) -> Path:
    """Return the copy of the main file."""
    for file in files_of(path, options):
        within = Path(os.path.relpath(file, path.parent))
        copy = place / (file.name if ".." in within.parts else within)
        make_private_folder(copy.parent)
        if not (copy.exists() and copy.samefile(file)):
            with replacing(copy) as draft:
                shutil.copyfile(file, draft)
    return place / path.name
