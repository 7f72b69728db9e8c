"""numpy's .npy: one array, with no rate and no scale. Nothing in it is ever unpickled."""

import math
from pathlib import Path

from numpy.lib import format as npy_format

from emgd_drivers.files.contents import Channel, Contents, ReadOptions, rail_of
from emgd_drivers.files.frames import Frames
from emgd_drivers.files.refusals import RefusalError, check_channel_count, size_warnings
from emgd_drivers.files.timeline import side_by_side


def read(path: Path, options: ReadOptions) -> Contents:
    with path.open("rb") as file:
        first = npy_format.read_magic(file) == (1, 0)
        read_header = npy_format.read_array_header_1_0 if first else npy_format.read_array_header_2_0
        shape, fortran_order, dtype = read_header(file)
        offset = file.tell()
        file.seek(min(path.stat().st_size, offset + math.prod(shape) * dtype.itemsize))
        following = file.read(len(npy_format.MAGIC_PREFIX))
    # A recorder appends rows, and writes their number when it ends. A second array may follow, too.
    has_grown = following not in (b"", npy_format.MAGIC_PREFIX)
    stored = shape[::-1] if fortran_order else shape
    sizes = [size for at, size in enumerate(stored) if size != 1 or (has_grown and not at)] or [1]
    if dtype.kind not in "iuf" or len(sizes) > 2 or 0 in sizes[has_grown:]:
        raise RefusalError(
            f"holds an array of {dtype} with the shape {shape}. "
            "Save the signal as real numbers, (samples,) or (samples, channels)."
        )
    # Time is the longer axis.
    is_by_row = has_grown or sizes[0] == max(sizes)
    length, count = (sizes[0], math.prod(sizes[1:])) if is_by_row else sizes[::-1]
    check_channel_count(count)
    parts = []
    for row in range(1 if is_by_row else count):
        width = count if is_by_row else 1
        frames = Frames(path, offset + row * length * dtype.itemsize, dtype, [1] * width)
        held = frames.count if has_grown else min(length, frames.count)
        channels = (Channel("", held, rail=rail_of(dtype)),) * width * bool(held or not row)
        parts.append(Contents("", channels, frames.fetch, size_warnings(path, held, length)))
    return side_by_side("npy", parts)
