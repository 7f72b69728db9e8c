"""The configuration message and the sample stream of OT Bioelettronica's Quattrocento."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

RATES_HZ = (512, 2048, 5120, 10240)
AUX, ACCESSORY = 16, 8  # a frame's last words. The accessory ones begin with the counter and the trigger
COUNTER_MODULUS = 1 << 16
CONFIRM_FRAMES = 32  # the frames' place is believed once the counter has stepped by 1 over so many


class Settings(NamedTuple):
    """Each field is the device's own code."""

    rate: int = 3
    channel_set: int = 0
    high_pass: int = 1  # 10 Hz
    low_pass: int = 3  # 4400 Hz; the maker's scripts use 500 Hz, which would ruin needle EMG
    mode: int = 0  # monopolar

    @property
    def labels(self) -> tuple[str, ...]:
        """Of the EMG."""
        inputs = [(f"IN{number + 1}", 16) for number in range(2 * (self.channel_set + 1))]
        inputs += [(f"MULTIPLE IN{number + 1}", 64) for number in range(self.channel_set + 1)]
        return tuple(f"{name}-{channel + 1}" for name, count in inputs for channel in range(count))

    def message(self, acquire: bool) -> bytes:
        decimate = 0x40
        first = 0x80 | (decimate | self.rate << 3 | self.channel_set << 1 | 1) * acquire
        analog_output = (0x09, 0x00)  # as the maker's scripts leave it
        each_input = (0, 0, self.high_pass << 4 | self.low_pass << 2 | self.mode)
        body = bytes((first, *analog_output, *each_input * 12))
        return body + bytes([crc8(body)])


def crc8(data: bytes) -> int:
    """CRC-8/MAXIM."""
    crc = 0
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0x8C * (crc & 1)
    return crc


class FrameParser:
    """Cuts the stream into frames. It has no sync word, so the counter is all that shows where they lie."""

    def __init__(self, words: int) -> None:
        self.skipped_bytes = 0  # since the last sound frame
        self.frame_bytes = 2 * words
        self._words, self._counter_at = words, words - ACCESSORY
        self._held = b""
        self._next: int | None = None  # the counter that the next frame must have; None while out of step

    def feed(self, data: bytes) -> list[tuple[int, NDArray[np.int16]]]:
        """Return runs of consecutive frames, (samples, words), each with its first 16-bit counter."""
        data, at, runs = self._held + data, 0, []
        while count := (len(data) - at) // self.frame_bytes:
            if self._next is None:
                if count <= CONFIRM_FRAMES:
                    break
                offset = self._find(data, at)
                skipped = self.frame_bytes if offset is None else offset
                if self._next is not None and self.skipped_bytes + skipped:
                    # After a slip, the first frame with a right counter may begin with foreign bytes.
                    skipped, self._next = skipped + self.frame_bytes, (self._next + 1) % COUNTER_MODULUS
                at, self.skipped_bytes = at + skipped, self.skipped_bytes + skipped
                continue
            frames = np.frombuffer(data, "<i2", count * self._words, at).reshape(count, -1)
            expected = np.arange(self._next, self._next + count).astype(np.int16)
            wrong = np.flatnonzero(frames[:, self._counter_at] != expected)
            sound = int(wrong[0]) if len(wrong) else count
            if sound:
                runs.append((self._next, frames[:sound]))
                at, self.skipped_bytes = at + sound * self.frame_bytes, 0
            self._next = None if len(wrong) else (self._next + sound) % COUNTER_MODULUS
        self._held = data[at:]
        return runs

    def _find(self, data: bytes, at: int) -> int | None:
        """Return the offset from `at` of a frame that starts a steady count, and expect that frame."""
        # A row for each frame, and a column for each byte at which the frames might start.
        shape, strides = (CONFIRM_FRAMES, self.frame_bytes - 1), (self.frame_bytes, 1)
        words = np.ndarray(shape, "<u2", data, at, strides)
        last = np.ndarray((CONFIRM_FRAMES, 1), "<u2", data, at + self.frame_bytes - 1, strides)
        counters = np.hstack([words, last])
        places = np.flatnonzero((np.diff(counters, axis=0) == 1).all(axis=0))
        if not len(places):
            return None
        # A counter that lies before its place belongs to a frame that began earlier: take the next one.
        laps, offsets = np.divmod(places - 2 * self._counter_at, self.frame_bytes)
        best = offsets.argmin()
        self._next = int(counters[-laps[best], places[best]])
        return int(offsets[best])
