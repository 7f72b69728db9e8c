"""Text files in the encodings that editors and spreadsheets save."""

import math
from pathlib import Path
from typing import TextIO

from charset_normalizer import from_bytes

from emgd_drivers.errors import SourceError

HEAD_BYTES = 1 << 20  # the encoding is judged on this much, less a character that was cut
LARGEST_BYTES = 16 << 20  # for a file that is read whole: a header or a config

# Code pages cannot be told apart by a few letters, but they agree on digits, signs and separators.
NARROW = ["utf_8", "cp1252", "latin_1"]
WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]


def encoding_of(data: bytes) -> str:
    """Only wide text has zeros. Valid UTF-8 comes first, since a short name gives the library too little."""
    among = WIDE + NARROW if b"\0" in data else NARROW
    matches = from_bytes(data, cp_isolation=among, threshold=math.inf, preemptive_behaviour=False)
    best = min(
        matches, key=lambda one: among is NARROW and "utf_8" not in one.could_be_from_charset, default=None
    )
    return "utf_8_sig" if best is None or "utf_8" in best.could_be_from_charset else best.encoding


def decode(field: bytes) -> str:
    """For a label or a unit within a binary file."""
    return field.decode("ascii" if field.isascii() else encoding_of(field.replace(b"\0", b" ")), "replace")


def open_text(path: Path) -> TextIO:
    """Open a text file for reading, with every kind of line ending turned into a newline."""
    try:
        with path.open("rb") as file:
            head = file.read(HEAD_BYTES)
        encoding = encoding_of(head if len(head) < HEAD_BYTES else head.rstrip(bytes(range(128, 256))))
        if "\0" in head[:1024].decode(encoding, "replace").rstrip("\0"):
            raise SourceError(f"{path} is not a text file. Save it as plain text (a spreadsheet: as CSV).")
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
