"""Plays a recording, or anything else that yields samples, at the pace of a board."""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from emgd_drivers.source import Block, StreamInfo

if TYPE_CHECKING:
    from emgd_drivers.files import Recording

BLOCK_S = 0.001
CHUNK_S = 0.25  # read from a file at a time: long enough to spread a reader's overhead


class Player:
    """A Source that hands out each sample of `chunks()` when it is due.

    Chunks are (samples, channels) in microvolts, of any length, and NaN where lost. Each is made on
    the reader's thread, so it should take no more than a few milliseconds. The clock starts at the
    first read, and a closed player is paused. `speed` is a multiple of real time; it may be infinite.
    """

    def __init__(
        self,
        info: StreamInfo,
        chunks: Callable[[], Iterable[NDArray[np.float32]]],
        speed: float = 1.0,
        warnings: Iterable[str] = (),
    ) -> None:
        self._info = replace(info, live=False)
        self._make_chunks = chunks
        self._chunks: Iterator[NDArray[np.float32]] | None = None
        self._chunk = np.empty((0, info.channels), np.float32)
        self._period_s = 1 / (info.rate_hz * speed)
        self._block = max(1, round(BLOCK_S * info.rate_hz))
        self._position = 0
        self._zero: float | None = None
        self._warning = " ".join(warnings)

    def open(self, timeout_s: float) -> StreamInfo:
        return self._info

    def read(self, timeout_s: float) -> Block | None:
        while not len(self._chunk):
            self._chunk = self._next_chunk()
        count = len(self._chunk)
        if self._period_s:
            now = time.monotonic()
            if self._zero is None:
                self._zero = now - self._position * self._period_s
            due = int((now - self._zero) / self._period_s) - self._position
            count = min(count, max(due, self._block))
            wait = self._zero + (self._position + count) * self._period_s - now
            if wait > timeout_s:
                time.sleep(timeout_s)
                return None
            if wait > 0:
                time.sleep(wait)
        block = Block(self._position, self._chunk[:count])
        self._chunk = self._chunk[count:]
        self._position += count
        return block

    def close(self) -> None:
        self._zero = None

    def notices(self) -> dict[str, str]:
        return {"recording_warning": self._warning} if self._warning else {}

    def _next_chunk(self) -> NDArray[np.float32]:
        if self._chunks is None:
            self._chunks = iter(self._make_chunks())
        chunk = next(self._chunks, None)
        if chunk is None:
            raise EOFError(f"{self._info.name} has ended")
        return np.array(chunk, np.float32, order="C")


def play(recording: "Recording") -> Player:
    """A Source that plays `recording` once, with the channels that it carries along."""
    step = max(1, round(CHUNK_S * recording.info.rate_hz))

    def chunks() -> Iterator[NDArray[np.float32]]:
        for start in range(0, recording.length, step):
            span = start, min(start + step, recording.length)
            yield np.hstack([recording.read(*span), recording.read_aux(*span)])

    info = replace(recording.info, aux=recording.aux, skipped=recording.skipped)
    return Player(info, chunks, warnings=recording.playing_warnings)
