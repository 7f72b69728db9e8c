"""The recent samples, in memory that other processes can read."""

import mmap
import os
import tempfile
from collections.abc import Sequence
from multiprocessing import reduction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emgd_drivers.errors import SourceError

MAX_BYTES = 2**31  # 168 s of 64 channels at 50 kHz

# The header's 64-bit fields. Samples from ORIGIN to HEAD have been written; those up to CLAIMED are being.
_CHANNELS, _CAPACITY, _ORIGIN, _HEAD, _CLAIMED = range(5)
_HEADER_BYTES = 64


def _nameless_file() -> int:
    # Memory with no name goes with its last user, so nothing is left behind, even by SIGKILL.
    if hasattr(os, "memfd_create"):
        return os.memfd_create("emgd-ring")
    with tempfile.TemporaryFile() as file:
        return os.dup(file.fileno())


class Ring:
    """Holds the last `capacity` samples by their counter. One writer; any number of readers, and no lock.

    On overflow the oldest samples are overwritten: the writer never waits for a reader.
    To read from another process, pass the ring as an argument of a `multiprocessing` process,
    or let a child inherit `fileno()` and call `Ring.attach`.
    """

    def __init__(self, channels: int, capacity: int) -> None:
        size = _HEADER_BYTES + 4 * channels * capacity
        if channels < 1 or capacity < 1 or size > MAX_BYTES:
            raise SourceError(
                f"cannot hold {capacity} samples of {channels} channels: the limit is "
                f"{MAX_BYTES >> 20} MiB. Choose fewer channels with --channels."
            )
        descriptor = _nameless_file()
        os.ftruncate(descriptor, size)
        os.pwrite(descriptor, np.array([channels, capacity], np.int64).tobytes(), 0)
        self._map(descriptor, mmap.ACCESS_WRITE)
        self._samples.fill(np.nan)  # takes the page faults now rather than on the hot path

    @classmethod
    def attach(cls, descriptor: int) -> "Ring":
        """A read-only view of the ring behind `descriptor`, which it takes over."""
        ring = cls.__new__(cls)
        ring._map(descriptor, mmap.ACCESS_READ)
        return ring

    def _map(self, descriptor: int, access: int) -> None:
        self._descriptor = descriptor
        memory = mmap.mmap(descriptor, 0, access=access)
        self._header = memoryview(memory)[:_HEADER_BYTES].cast("q")
        self.channels: int = self._header[_CHANNELS]
        self.capacity: int = self._header[_CAPACITY]
        self._samples = np.frombuffer(memory, np.float32, offset=_HEADER_BYTES).reshape(-1, self.channels)

    def fileno(self) -> int:
        return self._descriptor

    def __reduce__(self) -> tuple[Any, ...]:
        return _receive, (reduction.DupFd(self._descriptor),)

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
        header[_HEAD] = stop

    def read(self, start: int, stop: int, channels: Sequence[int] | None = None) -> NDArray[np.float32]:
        """Copy samples `start` to `stop`, with NaN for those lost, overwritten or not yet written."""
        start, stop = int(start), max(int(start), int(stop))
        columns = slice(None) if channels is None else list(channels)
        width = self.channels if channels is None else len(channels)
        samples = np.full((stop - start, width), np.nan, np.float32)
        high = min(stop, self.head)
        low = max(start, self.tail)
        for here, there in self._spans(low, high):
            samples[low - start :][here] = self._samples[there, columns]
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


def _receive(handle: Any) -> Ring:
    return Ring.attach(handle.detach())
