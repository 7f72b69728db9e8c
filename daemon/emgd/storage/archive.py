"""The container of sessions and decoders: an .npz with a JSON header and numeric arrays. No pickles."""

import io
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from emgd.storage.atomic import save_file
from emgd.storage.formats import Content, Format
from emgd.storage.ownership import check_replaceable

T = TypeVar("T")


def write(path: Path, kind: Format, content: Content) -> None:
    """Each array in `content` becomes a member of the archive, and {"array": its name} in the header."""
    check_replaceable(path, kind)
    arrays: dict[str, Any] = {}

    def put(array: Any) -> dict[str, str]:
        name = f"a{len(arrays)}"
        arrays[name] = array
        return {"array": name}

    header = json.dumps(kind.stamp(content), default=put)
    buffer = io.BytesIO()
    np.savez(buffer, header=np.frombuffer(header.encode(), np.uint8), **arrays)
    save_file(path, buffer.getvalue())


def read(path: Path, kind: Format, build: Callable[[Content], T]) -> T:
    """Give the content to `build`, which raises one of the usual errors if it does not make sense."""
    with kind.reading(path):
        return build(kind.upgrade(_parse(path), path))


def _parse(path: Path) -> Any:
    """Return the header with its arrays in place, or None for another kind of file."""
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            return None
        file.seek(0)
        with np.load(file, allow_pickle=False) as members:

            def get(entry: dict[str, Any]) -> Any:
                return members[entry["array"]] if entry.keys() == {"array"} else entry

            return json.loads(members["header"].tobytes(), object_hook=get) if "header" in members else None
