"""Text files in the encodings that editors and spreadsheets save."""

import codecs
from pathlib import Path
from typing import TextIO

from emgd_drivers.errors import SourceError

HEAD_BYTES = 1 << 20  # the encoding is judged on this much
LARGEST_BYTES = 16 << 20  # for a file that is read whole: a header or a config

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(head: bytes, whole: bool = True) -> str:
    """Name the encoding of a text's bytes, or of its first bytes if not `whole`."""
    for mark, encoding in MARKS:
        if head.startswith(mark):
            return encoding
    # Digits and Latin letters in UTF-16 have a zero for every second byte.
    if head[1::2].count(0) > len(head) / 4 > head[::2].count(0):
        return "utf-16-le"
    if head[::2].count(0) > len(head) / 4 > head[1::2].count(0):
        return "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head, final=whole)
    except UnicodeDecodeError:
        # Code pages cannot be told apart, but agree on digits, signs and separators.
        return "cp1252"
    return "utf-8"


def decode(data: bytes) -> str:
    return data.decode(encoding_of(data), "replace")


def open_text(path: Path) -> TextIO:
    """Open a text file for reading, with every kind of line ending turned into a newline."""
    try:
        with path.open("rb") as file:
            head = file.read(HEAD_BYTES)
        encoding = encoding_of(head, whole=len(head) < HEAD_BYTES)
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
