"""WAV and FLAC, through libsndfile. Neither states a voltage."""

import os
import struct
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import soundfile

from emgd_drivers.files.contents import Channel, Contents, Counts, ReadOptions, cut_short

BITS = {"PCM_S8": 8, "PCM_U8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32}


def read(path: Path, options: ReadOptions) -> Contents:
    name = os.fsencode(path.absolute())
    info = soundfile.info(name)
    # libsndfile scales whole numbers to [-1, 1), exactly. --scale is for the counts that they were.
    bits = BITS.get(info.subtype, None if info.subtype in ("FLOAT", "DOUBLE") else 16)
    full_scale = 2.0 ** (bits - 1) if bits else 1.0

    def fetch(start: int, stop: int, channels: Sequence[int]) -> Counts:
        samples: Counts = soundfile.read(name, start=start, stop=stop, always_2d=True)[0]
        return samples[:, list(channels)] * full_scale

    length = readable_frames(path)
    promised = info.frames if info.format == "FLAC" else _promised_frames(path)
    channel = Channel("", length, float(info.samplerate), rail=full_scale - 1 if bits else None)
    warnings = (cut_short(path.name, length, promised),) if length < promised else ()
    return Contents(info.format, (channel,) * info.channels, fetch, warnings)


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


def _promised_frames(path: Path) -> int:
    """Return the length that a WAV header states, which libsndfile silently cuts to the file's size."""
    frame_bytes = 0
    with path.open("rb") as file:
        if file.read(12)[:4] != b"RIFF":
            return 0
        while len(head := file.read(8)) == 8:
            kind, size = struct.unpack("<4sI", head)
            if kind == b"data":
                # A program that writes to a pipe cannot know the size, and states the largest.
                return int(size // frame_bytes) if frame_bytes and size < np.iinfo(np.int32).max else 0
            end = file.tell() + size + size % 2
            if kind == b"fmt ":
                frame_bytes = struct.unpack_from("<H", file.read(16), 12)[0]
            file.seek(end)
    return 0
