"""Bytes as text, in the encodings that editors and spreadsheets save."""

import math
from pathlib import Path
from typing import TextIO

from charset_normalizer import from_bytes

from emgd_drivers.errors import SourceError

HEAD_BYTES = 1 << 20  # the encoding is judged on this much
LARGEST_BYTES = 16 << 20  # for a file that is read whole: a header or a config

# Code pages cannot be told apart by a few letters, but they agree on digits, signs and separators.
ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]


def _encoding(data: bytes) -> str:
    """A table of numbers is no prose, so the library is asked only what decodes, and not what reads well."""
    match = from_bytes(
        data, steps=1, chunk_size=1, threshold=math.inf, cp_isolation=ENCODINGS, preemptive_behaviour=False
    ).best()
    assert match is not None  # any bytes are Latin-1
    return match.encoding.replace("utf_8", "utf_8_sig")


def decode(field: bytes) -> str:
    """For a label or a unit within a binary file."""
    return field.decode(_encoding(field))


def open_text(path: Path) -> TextIO:
    """Open a text file for reading, with every kind of line ending turned into a newline."""
    try:
        with path.open("rb") as file:
            head = file.read(HEAD_BYTES)
        # A long file's head may end within a character.
        encoding = _encoding(head if len(head) < HEAD_BYTES else head.rstrip(bytes(range(128, 256))))
        if "\0" in head[:1024].decode(encoding, "replace").rstrip("\0"):
            raise SourceError(f"{path} is not a text file. Save it as UTF-8 text (a spreadsheet: as CSV).")
        return path.open(encoding=encoding, errors="replace")
    except OSError as error:
        raise SourceError(
            f"{path} cannot be read: {error.strerror}. Check the path and its permissions."
        ) from error


def read_text(path: str | Path) -> str:
    """Return the whole of a small text file."""
    with open_text(Path(path)) as file:
        text = file.read(LARGEST_BYTES + 1)
    if len(text) > LARGEST_BYTES:
        raise SourceError(f"{path} is over {LARGEST_BYTES >> 20} MB long. Check that it is the right file.")
    # DOS programs end a file with Ctrl-Z.
    return text.rstrip("\0\x1a")
