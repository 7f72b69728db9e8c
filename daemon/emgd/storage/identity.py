"""A recording is known by its samples, and not by its path, its time or its container."""

import hashlib

import numpy as np

from emgd_drivers.files import Recording

PIECE_VALUES = 1 << 18


def recording_digest(recording: Recording, length: int | None = None) -> str:
    """Return the SHA-256 of the EMG channels' microvolts, as they are read.

    With `length` only so many samples count, which recognises a recording that has grown since.
    """
    length = recording.length if length is None else length
    digest = hashlib.sha256(f"{length}x{recording.info.channels}".encode())
    piece = max(1, PIECE_VALUES // recording.info.channels)
    for start in range(0, length, piece):
        samples = recording.read(start, min(start + piece, length))
        samples += 0  # -0 becomes 0
        samples[np.isnan(samples)] = np.nan  # of which there are many bit patterns
        digest.update(np.ascontiguousarray(samples, "<f4").data)
    return digest.hexdigest()
