"""The container of sessions and decoders: an .npz with a JSON header and numeric arrays. No pickles."""

import contextlib
import io
import json
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from emgd.atomic import write_atomically
from emgd.errors import EmgdError

T = TypeVar("T")

MADE_BY = {"session": "emgd movement calibrate", "decoder": "emgd movement train"}


def write(path: Path, kind: str, version: int, content: dict[str, Any]) -> None:
    """Each array in `content` becomes a member of the archive, and {"array": its name} in the header."""
    arrays: dict[str, Any] = {}

    def put(array: Any) -> dict[str, str]:
        name = f"a{len(arrays)}"
        arrays[name] = array
        return {"array": name}

    header = json.dumps({"format": f"emgd {kind}", "version": version, **content}, default=put)
    buffer = io.BytesIO()
    np.savez(buffer, header=np.frombuffer(header.encode(), np.uint8), **arrays)
    write_file(path, buffer.getvalue())


def write_file(path: Path, content: bytes) -> None:
    with _writing(path):
        write_atomically(path, content)


def check_writable(path: Path) -> None:
    """Fail now, and not after the subject's first effort."""
    with _writing(path):
        tempfile.TemporaryFile(dir=path.parent).close()


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        raise EmgdError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None


def first_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(128)
    except OSError as error:
        raise EmgdError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def read(path: Path, kind: str, version: int, build: Callable[[dict[str, Any]], T]) -> T:
    """Give the content to `build`, which raises one of the usual errors if it does not make sense."""
    remedy = f"Give a file that `{MADE_BY[kind]}` wrote."
    if not first_bytes(path).startswith(b"PK"):
        raise EmgdError(f"{path} is not a {kind}. {remedy}")
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as members:

            def get(entry: dict[str, Any]) -> Any:
                return members[entry["array"]] if entry.keys() == {"array"} else entry

            content = json.loads(members["header"].tobytes(), object_hook=get) if "header" in members else {}
        if content.get("format") != f"emgd {kind}":
            found = f"an {content['format']}, " if "format" in content else ""
            raise EmgdError(f"{path} is {found}not a {kind}. {remedy}")
        if content["version"] > version:
            raise EmgdError(
                f"{path} is a {kind} of version {content['version']}, and this emgd reads up to "
                f"version {version}. Upgrade emgd."
            )
        return build(content)
    except (
        OSError,
        EOFError,
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise EmgdError(f"{path} is damaged ({error}). Copy it again, or make it anew.") from None
