"""Samples stored frame after frame, as most formats have them.

They are read, and not mapped: every touched page of a map would stay in the process's resident memory.
"""

import io
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from emgd_drivers.errors import SourceError
from emgd_drivers.files.contents import Counts
from emgd_drivers.files.refusals import cut_short
from emgd_drivers.system import read_between

INT24 = np.dtype("V3")  # little-endian and signed; numpy has no such type


class Frames:
    """A file of equal frames, in which channel `c` has `widths[c]` samples in a row."""

    def __init__(self, path: Path, offset: int, dtype: DTypeLike, widths: Sequence[int]) -> None:
        dtype = np.dtype(dtype)
        self._path, self._offset, self._dtype, self._widths = path.absolute(), offset, dtype, widths
        self._starts = list(accumulate(widths, initial=0))
        self._frame_bytes = self._starts[-1] * dtype.itemsize
        self.size = max(0, path.stat().st_size - offset) // dtype.itemsize  # values
        self.count, spare_bytes = divmod(max(0, path.stat().st_size - offset), self._frame_bytes)
        self.warnings = cut_short(path, spare_bytes)

    def fetch(self, start: int, stop: int, channels: Sequence[int]) -> Counts:
        width = self._widths[channels[0]]
        first, last = start // width, -(-stop // width)
        with self._path.open("rb") as file:
            file.seek(self._offset + first * self._frame_bytes)
            data = file.read((last - first) * self._frame_bytes)
        frames = np.frombuffer(data, self._dtype).reshape(last - first, self._starts[-1])
        if width == 1 and self._dtype != INT24:
            return frames[:, [self._starts[channel] for channel in channels]].astype(np.float64)
        counts = np.empty((stop - start, len(channels)))
        for column, channel in enumerate(channels):
            stored = frames[:, self._starts[channel] : self._starts[channel + 1]].ravel()
            counts[:, column] = _numbers(stored[start - first * width : stop - first * width])
        return counts

    def leading(self, dtype: DTypeLike, start: int, stop: int, _channels: Sequence[int] = ()) -> Counts:
        """Fetch the first channel's bytes as numbers of another type: a recorder's count of its samples."""
        ratio, step = np.dtype(dtype).itemsize // self._dtype.itemsize, 256 * self._widths[0]
        spans = ((at, min(at + step, ratio * stop)) for at in range(ratio * start, ratio * stop, step))
        stored = np.concatenate([self.fetch(*span, [0]) for span in spans]).astype(self._dtype)
        return stored.ravel().view(dtype)[:, None].astype(np.float64)


def _numbers(stored: NDArray[Any]) -> NDArray[Any]:
    if stored.dtype != INT24:
        return stored
    padded = np.zeros((len(stored), 4), np.uint8)
    padded[:, 1:] = stored.view(np.uint8).reshape(-1, 3)
    return np.asarray(padded.view("<i4").ravel() >> 8)


class Spool:
    """A nameless temporary file of rows, for formats that can only be read from their start."""

    def __init__(self, columns: int) -> None:
        self._columns = columns
        with _temporary_folder():
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 - it lives as long as the spool
        weakref.finalize(self, self._file.close)
        self.length = 0

    def append(self, rows: NDArray[Any]) -> None:
        data = np.ascontiguousarray(rows, np.float64).reshape(-1).view(np.uint8).data
        with _temporary_folder():
            self._file.seek(0, io.SEEK_END)
            while data:
                data = data[self._file.write(data) :]
        self.length += len(rows)

    def fetch(self, start: int, stop: int, channels: Sequence[int]) -> Counts:
        size = 8 * self._columns
        data = read_between(self._file, start * size, min(stop, self.length) * size)
        return np.frombuffer(data).reshape(-1, self._columns)[:, list(channels)]


@contextmanager
def _temporary_folder() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise SourceError(
            f"The temporary folder {tempfile.tempdir or ''} cannot hold a copy of the recording: "
            f"{error.strerror}. Make room there, or set TMPDIR to another folder."
        ) from error
