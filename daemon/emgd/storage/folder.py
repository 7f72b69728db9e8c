"""A folder whose files are replaced together, and only if emgd wrote them.

New files are written to a draft within the folder, so a failure leaves the old ones whole. A ledger holds
the SHA-256 of each. A file that the ledger does not vouch for is never deleted, but moved to `replacedN/`.
"""

import hashlib
import itertools
import shutil
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import msgspec

from emgd.errors import EmgdError
from emgd.storage.atomic import write_atomically, writing
from emgd.storage.formats import Format
from emgd.storage.lock import one_writer
from emgd.system import make_private_folder, replace_file, sync_file, sync_folder
from emgd_drivers.errors import SourceError

FORMAT = Format("emgd-ledger", "a list of written files", "Remove it.")
LEDGER, DRAFT, ASIDE = ".emgd-files.json", ".emgd-draft", "replaced"


class Ledger(msgspec.Struct):
    files: dict[str, str] = {}  # each one's SHA-256, by name
    source: str = ""  # what they were made from


def read_ledger(folder: Path) -> Ledger | None:
    """Return None where there is none that can be read, as in an earlier release's folder."""
    with suppress(EmgdError, SourceError):
        return FORMAT.load(folder / LEDGER, Ledger)
    return None


def vouch_for(path: Path) -> None:
    """Bring the ledger up to date with a file that emgd has rewritten."""
    if ledger := read_ledger(path.parent):
        ledger.files[path.name] = file_digest(path)
        _write_ledger(path.parent, ledger)


def _write_ledger(folder: Path, ledger: Ledger) -> None:
    write_atomically(folder / LEDGER, FORMAT.encode(ledger))


def check_own(folder: Path, names: Collection[str], kind: str = "") -> None:
    """Refuse a folder in which any of these names is taken by a file that emgd did not write.

    With `kind`, the files count as emgd's only if their source begins with it.
    """
    ledger = read_ledger(folder) or Ledger()
    own = ledger.files if ledger.source.startswith(kind) else {}
    if taken := [name for name in _present(folder, names) if name not in own]:
        them = "them" if len(taken) > 1 else "it"
        raise EmgdError(
            f"{folder} holds {', '.join(taken)}, which this command did not write and will not replace. "
            f"Choose another folder, or move {them} away."
        )


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Be a folder's one writer. It is made if need be, and removed again if it then stays empty."""
    is_new = not folder.exists()
    with writing(folder):
        make_private_folder(folder)
    with _removed_if_empty(folder, is_new), one_writer(folder):
        yield


@contextmanager
def _removed_if_empty(folder: Path, wanted: bool) -> Iterator[None]:
    try:
        yield
    finally:
        if wanted:
            with suppress(OSError):
                folder.rmdir()


@contextmanager
def drafting(folder: Path) -> Iterator[Path]:
    """Within `claimed`: yield an empty folder for the new files, which `commit_draft` puts in place."""
    draft = folder / DRAFT
    shutil.rmtree(draft, ignore_errors=True)  # a writer that was killed has left it
    try:
        draft.mkdir()
        yield draft
    except (OSError, EmgdError) as error:
        if not isinstance(cause := error if isinstance(error, OSError) else error.__cause__, OSError):
            raise
        raise EmgdError(
            f"Cannot write {folder}: {cause.strerror or cause}. What it held is unchanged. "
            "Free space, or choose another place."
        ) from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def commit_draft(draft: Path, names: Sequence[str], keep: bool = False, source: str = "") -> Path | None:
    """Put the draft's files in place of all `names`. Return the folder to which any were set aside.

    The first name marks the set as whole, so it leaves first and comes last. `keep` sets all aside.
    """
    folder, ledger = draft.parent, read_ledger(draft.parent) or Ledger()
    new = sorted((path.name for path in draft.iterdir()), key=lambda name: name == names[0])
    for name in new:
        with (draft / name).open("r+b") as file:
            sync_file(file.fileno())
    old = _present(folder, dict.fromkeys([*names, *new]))
    staying = {name: digest for name, digest in ledger.files.items() if name not in old}
    _write_ledger(draft, Ledger(staying | {name: file_digest(draft / name) for name in new}, source))

    kept = [name for name in old if keep or ledger.files.get(name) != file_digest(folder / name)]
    asides = (folder / f"{ASIDE}{number}" for number in itertools.count(1))
    aside, trash = next(path for path in asides if not path.exists()), draft / ".old"
    trash.mkdir()
    moves = [(folder / name, (aside if name in kept else trash) / name) for name in old]
    moves += [(folder / name, trash / name) for name in _present(folder, [LEDGER])]
    moves += [(draft / name, folder / name) for name in (LEDGER, *new)]
    with _removed_if_empty(aside, bool(kept)):
        if kept:
            make_private_folder(aside)
        _move_all(moves)
    sync_folder(folder)
    return aside if kept else None


def _move_all(moves: Sequence[tuple[Path, Path]]) -> None:
    """All or none, even if Ctrl-C is pressed, or on Windows a spreadsheet holds one of the files."""
    begun = []
    try:
        for source, target in moves:
            begun.append((source, target))
            replace_file(source, target)
    except BaseException:
        for source, target in reversed(begun):
            if not source.exists():
                replace_file(target, source)
        raise


def _present(folder: Path, names: Collection[str]) -> list[str]:
    return [name for name in names if (folder / name).exists() or (folder / name).is_symlink()]


def file_digest(path: Path) -> str:
    if path.is_symlink() or not path.is_file():
        return ""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
