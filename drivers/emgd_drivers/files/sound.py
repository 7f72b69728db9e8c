"""WAV and FLAC, through libsndfile. Neither states a voltage."""

import os
import re
import struct
from collections.abc import Sequence
from pathlib import Path

from emgd_drivers.files.contents import Channel, Contents, Counts, Fetch, ReadOptions, size_warnings
from emgd_drivers.files.frames import INT24, Frames
from emgd_drivers.files.refusals import RefusalError, library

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
        raise RefusalError(
            "has a header that was never finished, or no samples. Mend it with a sound editor."
        )
    channel = Channel("", length, float(info.samplerate), zero=zero, rail=full_scale - 1 if bits else None)
    return Contents(
        info.format, (channel,) * info.channels, fetch, size_warnings(path.name, length, promised)
    )


def readable_frames(path: Path) -> int:
    """Return how many samples can be decoded. A FLAC file that was cut short still claims them all."""
    name = os.fsencode(path.absolute())

    def reaches(stop: int) -> bool:
        try:
            return len(soundfile.read(name, start=stop - 1, stop=stop)[0]) == 1
        except soundfile.LibsndfileError:
            return False

    good, bad = 0, int(soundfile.info(name).frames)
    if not bad or reaches(bad):
        return bad
    while bad - good > 1:
        middle = (good + bad) // 2
        good, bad = (middle, bad) if reaches(middle) else (good, middle)
    return good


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
                return (
                    offset,
                    frame_bytes,
                    size,
                    not (is_chunk or is_padding or rest.startswith((b"ID3", b"TAG"))),
                )
            file.seek(offset + size + size % 2)
    return 0, 0, 0, False
