"""WAV and FLAC, through libsndfile. Neither states a voltage."""

import os
import re
import struct
from bisect import bisect_left
from collections.abc import Sequence
from pathlib import Path

from emgd_drivers.files.contents import Channel, Contents, Counts, Fetch, ReadOptions
from emgd_drivers.files.frames import INT24, Frames
from emgd_drivers.files.refusals import RefusalError, library, size_warnings

soundfile = library("soundfile")

BITS = {"PCM_S8": 8, "PCM_U8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32}
TYPES = {
    "PCM_U8": "u1",
    "PCM_16": "<i2",
    "PCM_24": INT24.str,
    "PCM_32": "<i4",
    "FLOAT": "<f4",
    "DOUBLE": "<f8",
}
UNKNOWN = 2**31 - 1  # bytes or more: a program that writes to a pipe cannot know the size


def read(path: Path, options: ReadOptions) -> Contents:
    name = os.fsencode(path.absolute())
    info = soundfile.info(name)
    # libsndfile scales whole numbers to [-1, 1), exactly. --scale is for the counts that they were.
    bits = BITS.get(info.subtype, None if info.subtype in ("FLOAT", "DOUBLE") else 16)
    full_scale = 2.0 ** (bits - 1) if bits else 1.0

    def decoded(start: int, stop: int, channels: Sequence[int]) -> Counts:
        samples: Counts = soundfile.read(name, start=start, stop=stop, always_2d=True)[0]
        return samples[:, list(channels)] * full_scale

    fetch: Fetch = decoded
    length, zero = readable_frames(path), 0
    promised = info.frames if info.frames < 2**62 else 0  # an unfinished FLAC file states none
    if info.format != "FLAC":
        offset, frame_bytes, size, is_unfinished = _data_chunk(path, length)
        promised = size // frame_bytes if frame_bytes and size < UNKNOWN and info.subtype in TYPES else length
        if is_unfinished and info.subtype in TYPES:
            frames = Frames(path, offset, TYPES[info.subtype], [1] * info.channels)
            fetch, length, zero = frames.fetch, frames.count, 128 * (info.subtype == "PCM_U8")
    if not length:
        raise RefusalError("has an unfinished header, or no samples. Mend it with a sound editor.")
    channel = Channel("", length, float(info.samplerate), zero=zero, rail=full_scale - 1 if bits else None)
    return Contents(info.format, (channel,) * info.channels, fetch, size_warnings(path, length, promised))


def readable_frames(path: Path) -> int:
    """Return how many samples can be decoded. A FLAC file that was cut short still claims them all."""
    name = os.fsencode(path.absolute())

    def is_missing(sample: int) -> bool:
        try:
            return not len(soundfile.read(name, start=sample, stop=sample + 1)[0])
        except soundfile.LibsndfileError:
            return True

    claimed = int(soundfile.info(name).frames)
    return (
        bisect_left(range(claimed), True, key=is_missing) if claimed and is_missing(claimed - 1) else claimed
    )


def _data_chunk(path: Path, length: int) -> tuple[int, int, int, bool]:
    """Return its offset, a frame's bytes, its stated size, and whether samples go on past the first `length`.

    libsndfile silently takes the less of that size and the file's.
    """
    frame_bytes = 0
    with path.open("rb") as file:
        is_wav = file.read(12)[:4] in (b"RIFF", b"RF64")
        while is_wav and len(head := file.read(8)) == 8:
            (kind, size), offset = struct.unpack("<4sI", head), file.tell()
            if kind == b"fmt ":
                frame_bytes = struct.unpack_from("<H", file.read(16), 12)[0]
            elif kind == b"data":
                end = file.seek(offset + length * frame_bytes)
                rest = file.read(4096)
                chunk = re.match(rb"\0?[\w ]{4}(....)", rest, re.DOTALL)
                is_chunk = chunk and end + int.from_bytes(chunk[1], "little") <= path.stat().st_size
                is_padding = len(rest) < 4096 and not rest.strip(b"\0")
                is_tag = rest.startswith((b"ID3", b"TAG"))
                return offset, frame_bytes, size, not (is_chunk or is_padding or is_tag)
            file.seek(offset + size + size % 2)
    return 0, 0, 0, False
