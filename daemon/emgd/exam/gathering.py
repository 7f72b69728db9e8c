"""Which recordings `emgd exam` puts into a folder. An examination is never replaced by another."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from emgd.batch.plan import folder_names
from emgd.errors import EmgdError
from emgd.exam import holding
from emgd.exam.outputs import OUTPUTS
from emgd.storage.exam_file import Entry, Exam, save_exam
from emgd.storage.identity import file_stats
from emgd.storage.manifest import MANIFEST
from emgd.storage.sheet import words
from emgd_drivers.files import ReadOptions, recordings_in


def recordings_named(paths: Sequence[Path], options: ReadOptions) -> list[Path]:
    """A path that is no recording is an error: a sample that silently lacks a site would mislead."""
    found = (file_stats(path, options)[0] for given in paths for path in recordings_in(given))
    return list(dict.fromkeys(found))


def check_unused(folder: Path) -> None:
    if foreign := [name for name in (*OUTPUTS, MANIFEST) if (folder / name).exists()]:
        raise EmgdError(
            f"{folder} holds {', '.join(foreign)}, but no examination, so nothing is replaced. "
            "Give --out a new folder."
        )


def gather(
    folder: Path, old: Exam, exam: Exam, paths: Sequence[Path], options: ReadOptions, groups: tuple[str, ...]
) -> None:
    """Make `paths` the recordings of `exam`, which is `old` as it is now described, and save it.

    Sites may be added or left out, but not both at once, nor under another name: that is another muscle.
    """
    known = _known(folder, old, paths, options)
    dropped = [entry for entry in old.recordings if entry not in known.values()]
    added = [path for path in paths if path not in known]
    names = ((old.muscle, exam.muscle), (old.subject, exam.subject))
    renamed = any(before and words(before) != words(now) for before, now in names)
    if (added and dropped) or (old.recordings and renamed and (added or dropped)):
        of = " of ".join(filter(None, (old.muscle, old.subject))) or "other recordings"
        raise EmgdError(
            f"{folder} holds another examination ({of}), which is not replaced. Give --out a new folder; "
            "or, to add sites to that one, name its recordings too."
        )
    for unnamed in dropped:
        holding.remove(folder, exam, unnamed)
    lost, titles, ordered = holding.missing(folder, exam), folder_names(paths), []
    for path in paths:
        entry = known.get(path)
        if entry and entry in lost:
            entry = holding.point_to(folder, exam, entry, path)
        if entry and not _reads_alike(entry, path, options):
            holding.remove(folder, exam, entry)
            entry = None
        if entry is None:
            exam.recordings.append(entry := holding.hold(folder, exam, path, titles[path], options, groups))
            save_exam(folder, exam)
        ordered.append(replace(entry, groups=groups))
    exam.recordings = ordered
    if exam != old:
        save_exam(folder, exam)


def _known(folder: Path, exam: Exam, paths: Sequence[Path], options: ReadOptions) -> dict[Path, Entry]:
    """Pair the paths with the entries that have their content: by name if that fits, which is quick."""
    known, left = dict[Path, Entry](), list(exam.recordings)
    for path in paths:
        for entry in (entry for entry in left if Path(entry.path).name == path.name):
            same_files = entry.digest and holding.has_same_files(folder, entry, path, options)
            if same_files or holding.is_recording_of(folder, entry, path, vouched=True):
                left.remove(known.setdefault(path, entry))
                break
    for path in (path for path in paths if left and path not in known):
        digest = holding.digest_of(path, options)
        for entry in left if digest != holding.UNREADABLE else ():
            if (
                entry.digest == digest
                if entry.digest
                else holding.is_recording_of(folder, entry, path, False)
            ):
                left.remove(known.setdefault(path, entry))
                break
    return known


def _reads_alike(entry: Entry, path: Path, options: ReadOptions) -> bool:
    return entry.options == options or entry.digest == holding.digest_of(path, options) != holding.UNREADABLE
