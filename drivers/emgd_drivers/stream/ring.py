"""The recent samples, in memory that other processes can read."""

import mmap
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from emgd_drivers.errors import SourceError
from emgd_drivers.system import barrier, create_shared, open_shared

MAX_BYTES = 2**31  # 168 s of 64 channels at 50 kHz

# The header's 64-bit fields. Samples from ORIGIN to HEAD have been written; those up to CLAIMED are being.
_CHANNELS, _CAPACITY, _ORIGIN, _HEAD, _CLAIMED = range(5)
_HEADER_BYTES = 64


class Ring:
    """Holds the last `capacity` samples by their counter. One writer; any number of readers, and no lock.

    On overflow the oldest samples are overwritten: the writer never waits for a reader.
    To read from another process, give it the `handle` for `Ring.attach`.
    """

    _path: Path | None = None

    def __init__(self, channels: int, capacity: int) -> None:
        size = _HEADER_BYTES + 4 * channels * capacity
        if channels < 1 or capacity < 1 or size > MAX_BYTES:
            raise SourceError(
                f"cannot hold {capacity} samples of {channels} channels: the limit is "
                f"{MAX_BYTES >> 20} MiB. Choose fewer channels with --channels."
            )
        descriptor, self._path = create_shared()
        os.write(descriptor, np.array([channels, capacity], np.int64).tobytes())
        os.ftruncate(descriptor, size)
        self._map(descriptor, mmap.ACCESS_WRITE)
        self._samples.fill(np.nan)  # takes the page faults now rather than on the hot path

    @classmethod
    def attach(cls, handle: int | str) -> "Ring":
        """A read-only view of the ring behind `handle`. It takes over a descriptor."""
        ring = cls.__new__(cls)
        ring._map(open_shared(handle) if isinstance(handle, str) else handle, mmap.ACCESS_READ)
        return ring

    def _map(self, descriptor: int, access: int) -> None:
        self._descriptor = descriptor
        memory = mmap.mmap(descriptor, 0, access=access)
        self._header = memoryview(memory)[:_HEADER_BYTES].cast("q")
        self.channels: int = self._header[_CHANNELS]
        self.capacity: int = self._header[_CAPACITY]
        self._samples = np.frombuffer(memory, np.float32, offset=_HEADER_BYTES).reshape(-1, self.channels)

    @property
    def handle(self) -> int | str:
        """A descriptor for another process to be given or, on Windows, a name for it to open."""
        return str(self._path) if self._path else self._descriptor

    def close(self) -> None:
        """Stop handing the ring to new processes. Its memory is freed with the last reference to it."""
        descriptor, self._descriptor = getattr(self, "_descriptor", -1), -1
        if descriptor >= 0:
            os.close(descriptor)

    __del__ = close

    @property
    def head(self) -> int:
        """One past the newest sample; 0 while the ring is empty."""
        return self._header[_HEAD]

    @property
    def tail(self) -> int:
        """The oldest sample still held."""
        return max(self._header[_ORIGIN], self._header[_CLAIMED] - self.capacity)

    def write(self, first: int, samples: NDArray[np.float32]) -> None:
        """Append (samples, channels) at counter `first`. What lies between `head` and `first` was lost."""
        header, capacity = self._header, self.capacity
        head, stop = header[_HEAD], first + len(samples)
        if first < head:
            raise ValueError(f"sample {first} lies before the ring's head, {head}")
        if head == 0:
            header[_ORIGIN] = head = first
        header[_CLAIMED] = stop
        barrier()
        at = first % capacity
        if first == head and at + len(samples) <= capacity:
            self._samples[at : at + len(samples)] = samples
        else:
            oldest = stop - capacity
            for _, there in self._spans(max(head, oldest), first):
                self._samples[there] = np.nan
            kept = samples[-capacity:]
            for here, there in self._spans(stop - len(kept), stop):
                self._samples[there] = kept[here]
        barrier()
        header[_HEAD] = stop

    def erase(self, start: int, stop: int, channel: int) -> None:
        """Mark one channel's samples as lost after all. Only the writer may."""
        for _, there in self._spans(max(start, self.tail), min(stop, self.head)):
            self._samples[there, channel] = np.nan

    def read(self, start: int, stop: int, channels: Sequence[int] | None = None) -> NDArray[np.float32]:
        """Copy samples `start` to `stop`, with NaN for those lost, overwritten or not yet written."""
        start, stop = int(start), max(int(start), int(stop))
        columns = slice(None) if channels is None else list(channels)
        width = self.channels if channels is None else len(channels)
        samples = np.full((stop - start, width), np.nan, np.float32)
        high = min(stop, self.head)
        barrier()
        low = max(start, self.tail)
        for here, there in self._spans(low, high):
            samples[low - start :][here] = self._samples[there, columns]
        barrier()
        # The writer may have come round during the copy.
        samples[: max(0, self.tail - start)] = np.nan
        return samples

    def _spans(self, start: int, stop: int) -> list[tuple[slice, slice]]:
        """Where at most `capacity` samples lie: pairs of (offsets from `start`, rows of the ring)."""
        if stop <= start:
            return []
        at, length = start % self.capacity, stop - start
        ahead = min(length, self.capacity - at)
        return [(slice(0, ahead), slice(at, at + ahead)), (slice(ahead, length), slice(0, length - ahead))]
