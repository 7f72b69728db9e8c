"""Binary samples with no header, all channels of one instant together."""

import re
from pathlib import Path
from typing import Literal

import numpy as np

from emgd_drivers.errors import SourceError
from emgd_drivers.files import delimited
from emgd_drivers.files.contents import Channel, Contents, ReadOptions, rail_of
from emgd_drivers.files.frames import INT24, Frames
from emgd_drivers.files.refusals import MAX_FILE_CHANNELS, NoLayoutError
from emgd_drivers.files.text import open_text

TYPES = ("int8", "uint8", "int16", "uint16", "int24", "int32", "float32", "float64")
LAYOUT = re.compile(rf"({'|'.join(TYPES)})(le|be)?(?:,(\d+)(?:,(\d+))?)?")


def read(path: Path, options: ReadOptions) -> Contents:
    if not options.raw:
        if not _is_text(path):
            raise NoLayoutError(
                "has no header. Give its layout with --raw TYPE,CHANNELS, such as --raw int16,1."
            )
        return delimited.read(path, options)
    layout = LAYOUT.fullmatch(options.raw.lower().replace(" ", ""))
    if not layout or layout[0].startswith("int24be") or not 0 < int(layout[3] or 1) <= MAX_FILE_CHANNELS:
        raise SourceError(
            f"--raw {options.raw} is not TYPE[,CHANNELS[,HEADER_BYTES]], such as int16,4. "
            f"The types are {', '.join(TYPES)}; add `be` to any but int24 for big-endian."
        )
    order: Literal[">", "<"] = ">" if layout[2] == "be" else "<"
    dtype = INT24 if layout[1] == "int24" else np.dtype(layout[1]).newbyteorder(order)
    count = int(layout[3] or 1)
    frames = Frames(path, int(layout[4] or 0), dtype, [1] * count)
    zero = 2.0 ** (8 * dtype.itemsize - 1) if dtype.kind == "u" else 0.0
    channel = Channel("", frames.count, zero=zero, rail=rail_of(dtype))
    return Contents("raw binary", (channel,) * count, frames.fetch, frames.warnings)


def _is_text(path: Path) -> bool:
    """Many programs call their text exports .dat."""
    try:
        with open_text(path) as file:
            text = file.read(4096)
    except SourceError:
        return False
    numeric = sum(letter in "0123456789+-.,;eE \t\r\n" for letter in text)
    return "".join(text.split()).isprintable() and "\n" in text and numeric > len(text) / 2
