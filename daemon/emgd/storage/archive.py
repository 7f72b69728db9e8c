"""The container of sessions and decoders: an .npz with a JSON header and numeric arrays. No pickles."""

import io
import json
import math
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import numpy as np
from numpy.lib import format as npy

from emgd.errors import EmgdError
from emgd.storage.atomic import save_file
from emgd.storage.formats import Content, Format
from emgd.storage.ownership import check_replaceable
from emgd_drivers.files.refusals import RefusalError, check_inflation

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


def convert(content: Content, kind: type[T]) -> T:
    """Build a dataclass, and check its fields' types."""
    return msgspec.convert(content, kind, dec_hook=lambda _, value: np.asarray(value))


def _parse(path: Path) -> Any:
    """Return the header with its arrays in place, or None for another kind of file."""
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            return None
        file.seek(0)
        with zipfile.ZipFile(file) as members:
            total = 0

            def load(name: str) -> Any:
                """Each use of an array counts, by the size that it claims."""
                nonlocal total
                with members.open(f"{name}.npy") as member:
                    is_first = npy.read_magic(member) == (1, 0)
                    read_header = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
                    shape, _, dtype = read_header(member)
                    try:
                        check_inflation(path, total := total + abs(math.prod(shape)) * max(4, dtype.itemsize))
                    except RefusalError as error:
                        raise EmgdError(f"{path} {error}") from None
                    member.seek(0)
                    return npy.read_array(member, allow_pickle=False)

            def get(entry: dict[str, Any]) -> Any:
                if entry.keys() != {"array"}:
                    return entry
                array = load(entry["array"])
                return array if array.ndim else array.item()  # one of numpy's own scalars

            has_header = "header.npy" in members.namelist()
            return json.loads(load("header").tobytes(), object_hook=get) if has_header else None
