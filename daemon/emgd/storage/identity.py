"""A recording is known by its samples, and not by its path, its time or its container."""

import hashlib
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from emgd_drivers.files import ReadOptions, Recording, files_of
from emgd_dsp.arrays import F32, Ints
from emgd_dsp.bank import LEAD_MS

PIECE_VALUES = 1 << 18
SPOT_PIECES = 64
FIRINGS_AVERAGED = 50
LEAST_SHARE = 0.4  # of its waveform, in the mean at a unit's firings: about 1 in its own recording, else 0


def file_stats(path: Path, reading: ReadOptions) -> tuple[Path, tuple[tuple[str, int, int], ...]]:
    """Return the recording's main file, and what `Origin.files` keeps of each of its files."""
    files = files_of(path, reading)
    stats = tuple((file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files)
    # `name.*` names a WFDB record twice, by its header and by its signal file.
    return files[0].parent.resolve() / files[0].name, stats


def recording_digest(recording: Recording, length: int | None = None, spot: bool = False) -> str:
    """Return the SHA-256 of the EMG channels' microvolts, as they are read.

    With `length` only so many samples count, which recognises a recording that has grown since.
    With `spot`, only pieces that are spread over a long recording count, so that it takes no longer.
    """
    length = recording.length if length is None else length
    digest = hashlib.sha256(f"{length}x{recording.info.channels}".encode())
    piece = max(1, PIECE_VALUES // recording.info.channels)
    for start in range(0, length, piece * (1 + length // piece // SPOT_PIECES if spot else 1)):
        samples = recording.read(start, min(start + piece, length))
        samples += 0  # -0 becomes 0
        samples[np.isnan(samples)] = np.nan  # of which there are many bit patterns
        digest.update(np.ascontiguousarray(samples, "<f4").data)
    return digest.hexdigest()


def digests_of(recording: Recording, length: int | None = None) -> tuple[str, str]:
    """Return the whole digest, and the spot check's."""
    return recording_digest(recording, length), recording_digest(recording, length, spot=True)


def shows_units(recording: Recording, units: Iterable[tuple[Sequence[int], Ints, F32]]) -> bool:
    """Whether units, each given by its channels, firings and waveform, fire in a recording as they did.

    This recognises the recording of results that have no digest.
    """
    lead, shares = round(LEAD_MS * recording.info.rate_hz / 1e3), []
    for channels, samples, waveform in units:
        starts = (samples[-FIRINGS_AVERAGED:] - lead).tolist()  # the waveform is that of the last ones
        cut = [recording.read(start, start + waveform.shape[1], channels).T for start in starts]
        # Slopes, since hum and a wandering baseline hardly have any.
        mean, expected = np.nan_to_num(np.diff(cut)).mean(axis=0), np.diff(waveform)
        if energy := float(np.vdot(expected, expected)):
            # Far louder noise holds a large share by chance, but has not the shape.
            shares.append(
                float(np.vdot(mean, expected)) / max(energy, (energy * float(np.vdot(mean, mean))) ** 0.5)
            )
    return not shares or float(np.median(shares)) > LEAST_SHARE
