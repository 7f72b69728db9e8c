"""emgd replaces only what it wrote, and only by a file of the same kind."""

import re
import zipfile
from contextlib import suppress
from pathlib import Path

from emgd.errors import EmgdError
from emgd.storage.formats import DAMAGE, Format

HEAD_BYTES = 1024
# `Format.stamp` puts these two first, so a large file need not be parsed.
STAMP = re.compile(rb'\{\s*"format":\s*"([^"]+)",\s*"version":\s*(\d+)')


def check_replaceable(path: Path, kind: Format) -> None:
    """Refuse a path at which there is anything but a file of this kind, in a version that emgd knows."""
    if not path.exists() or (path.is_file() and not path.stat().st_size):
        return
    stamp = STAMP.search(_head(path))
    if not stamp or stamp[1].decode() != kind.name:
        raise EmgdError(
            f"{path} exists, and is not {kind.noun}, so it is not replaced. "
            "Choose another name, or move it away."
        )
    kind.migration_from({"format": kind.name, "version": int(stamp[2])}, path)


def _head(path: Path) -> bytes:
    """Return the start of a JSON file, or of an archive's header."""
    with suppress(OSError, *DAMAGE):
        if path.is_file() and zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive, archive.open("header.npy") as member:
                return member.read(HEAD_BYTES)
        if path.is_file():
            with path.open("rb") as file:
                return file.read(HEAD_BYTES)
    return b""
