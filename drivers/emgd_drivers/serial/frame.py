"""The project's serial frame, which docs/reference/drivers/serial.md lays out."""

import math
import struct
import zlib
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

SYNC = b"\xa5\x5a"
VERSION = 1
VERSIONS = range(1, VERSION + 1)  # boards keep their firmware, so every earlier version stays readable
HEADER = struct.Struct("<2sBBHHIff")
CRC_BYTES = 4
MAX_PAYLOAD_BYTES = 16384
_CRC_RESIDUE = 0x2144DF1C  # the CRC-32 of any message that ends in its own CRC-32


class Layout(NamedTuple):
    """What a frame says of its stream."""

    width: int  # bytes a sample
    channels: int
    rate_hz: float
    scale_uv: float


class Run(NamedTuple):
    """The samples of frames that follow one another without a gap."""

    layout: Layout
    first: int
    payloads: list[bytes]

    def microvolts(self, scale_uv: float) -> NDArray[np.float32]:
        if self.layout.width == 2:
            samples = np.frombuffer(b"".join(self.payloads), "<i2").astype(np.float32)
        else:
            # Read each sample as the top three bytes of an int32, and shift its sign down.
            padded = b"".join([b"\0", *self.payloads])
            samples = (np.ndarray(len(padded) // 3, "<i4", padded, 0, 3) >> 8).astype(np.float32)
        samples *= scale_uv
        return samples.reshape(-1, self.layout.channels)


class FrameParser:
    """Finds the sound frames in a stream of bytes, however it is cut. It holds back at most one frame."""

    def __init__(self) -> None:
        self.refusal = ""  # why the last thing that looked like a frame was passed over
        self._held = b""

    def feed(self, data: bytes) -> list[Run]:
        data = self._held + data
        size = len(data)
        runs: list[Run] = []
        follows = None
        unfinished = None  # where a frame starts that may yet be completed
        at = end = 0
        while (at := data.find(SYNC, at)) >= 0:
            if at + HEADER.size > size:
                unfinished = at if unfinished is None else unfinished
                break
            _, version, width, channels, count, first, rate_hz, scale_uv = HEADER.unpack_from(data, at)
            length = width * channels * count
            stop = at + HEADER.size + length + CRC_BYTES
            if version not in VERSIONS or not 2 <= width <= 3 or not 0 < length <= MAX_PAYLOAD_BYTES:
                self._note_header(version, width, length, rate_hz)
            elif stop > size:
                # Look on: if the length is corrupt, the sound frames behind it must not wait for it.
                unfinished = at if unfinished is None else unfinished
            elif zlib.crc32(data[at:stop]) != _CRC_RESIDUE:
                self.refusal = "their CRC is wrong"
            else:
                layout = (width, channels, rate_hz, scale_uv)
                if (first, layout) != follows:
                    runs.append(Run(Layout(*layout), first, []))
                runs[-1].payloads.append(data[at + HEADER.size : stop - CRC_BYTES])
                follows = ((first + count) & 0xFFFFFFFF, layout)
                at = end = stop
                unfinished = None
                continue
            at += 1
        if unfinished is None:
            unfinished = size - 1 if end < size and data[-1] == SYNC[0] else size
        self._held = data[unfinished:]
        return runs

    def _note_header(self, version: int, width: int, length: int, rate_hz: float) -> None:
        if not (1 <= width <= 4 and math.isfinite(rate_hz) and rate_hz >= 1):
            return  # the sync bytes occur by chance
        if version not in VERSIONS:
            self.refusal = f"they are of version {version}, and this emgd reads version {VERSION}"
        elif not 2 <= width <= 3:
            self.refusal = f"their samples have {width} bytes, not 2 or 3"
        else:
            self.refusal = f"they hold {length} bytes of samples, not 1 to {MAX_PAYLOAD_BYTES}"
