"""The atomic writer: neither a crash nor a power cut leaves half a file."""

import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from emgd.errors import EmgdError
from emgd.system import make_private_folder, replace_file, sync_file, sync_folder


def write_atomically(path: Path, content: bytes) -> None:
    with replacing(path) as draft, draft.open("xb") as file:
        file.write(content)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write, which takes the place of `path` once it is whole."""
    path = path.resolve()  # a link keeps pointing at the file
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        yield draft
        commit(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def commit(draft: Path, path: Path) -> None:
    """Put a finished file in the place of `path`, which is on the same disk."""
    with draft.open("r+b") as file:
        sync_file(file.fileno())
    replace_file(draft, path)
    sync_folder(path.parent)


def save_file(path: Path, content: bytes) -> None:
    """Write a file that the user named: make its folder, and raise EmgdError if that or the writing fails."""
    with writing(path):
        write_atomically(path, content)


def check_writable(path: Path) -> None:
    """Fail now, and not after the work whose result is to be saved."""
    with writing(path):
        tempfile.TemporaryFile(dir=path.parent).close()


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Make a file's folder, and turn a failure to write there into one message."""
    try:
        make_private_folder(path.parent)
        yield
    except OSError as error:
        raise EmgdError(
            f"Cannot write {path}: {error.strerror}. Free space, or choose another place."
        ) from error
