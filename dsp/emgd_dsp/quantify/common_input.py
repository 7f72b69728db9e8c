"""What trains show of the input that their motor neurons share: coherence, synchrony and reflexes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from emgd_dsp.arrays import F64, Ints

BIN_S = 0.001
SEGMENT_S, LEAST_SEGMENTS, TOP_HZ = 1.0, 5, 60
DIVISIONS = 20  # of the units into two halves
CONFIDENCE = 0.95
PEAK_S, FLANK_S = 0.0055, 0.1  # the central peak of a cross-correlogram, and its whole width, to either side
LEAST_SHARED_S = 5.0
HISTOGRAM_MS = (-100, 200)


class Coherence(NamedTuple):
    values: F64  # at 0, 1, ... TOP_HZ
    limit: float  # which independent trains pass with a chance of 1 - CONFIDENCE
    units: int
    from_s: float
    to_s: float


class Synchrony(NamedTuple):
    cis_hz: float  # firings in the peak beyond chance, a second (Nordstrom et al. 1992)
    k: float  # firings in the peak over those that chance gives: k' (Ellaway and Murthy 1985)
    shared_s: float


class Histogram(NamedTuple):
    times_ms: Ints  # where each bin of 1 ms begins
    counts: Ints
    cusum: F64  # the running sum of the counts less their mean before the trigger, for each trigger
    triggers: int


def coherence(bouts_s: Sequence[F64]) -> Coherence | None:
    """Between the cumulative trains of two halves of the units (Negro and Farina 2012).

    It is taken from the stretch, and the units that fire throughout it, that give the most seconds of pairs.
    """
    from scipy.signal import spectrogram

    if len(bouts_s) < 2:
        return None
    starts, stops = np.array([(bout[0], bout[-1]) for bout in bouts_s]).T
    covering = (starts[:, None] >= starts).astype(np.float64) @ (stops[:, None] >= stops)
    segments = (stops - starts[:, None]) // SEGMENT_S
    worth = (covering // 2) * segments * (segments >= LEAST_SEGMENTS)
    first, last = np.unravel_index(worth.argmax(), worth.shape)
    if not worth[first, last]:
        return None
    from_s, count, size = starts[first], int(segments[first, last]), round(SEGMENT_S / BIN_S)
    span = from_s, from_s + count * SEGMENT_S
    chosen = [bout for bout in bouts_s if bout[0] <= from_s and bout[-1] >= stops[last]]
    binned = (np.histogram(bout, count * size, span)[0].astype(np.float64) for bout in chosen)
    # A sum's spectrum is the sum of the spectra, so each unit is transformed once.
    spectra = np.array(
        [
            spectrogram(own, 1, "hann", size, 0, detrend="linear", mode="complex")[2][: TOP_HZ + 1]
            for own in binned
        ]
    )
    half, random, values = len(chosen) // 2, np.random.default_rng(0), []
    for order in (random.permutation(len(chosen)) for _ in range(DIVISIONS)):
        one, other = spectra[order[:half]].sum(axis=0), spectra[order[half : 2 * half]].sum(axis=0)
        powers = (np.abs(one) ** 2).sum(axis=1) * (np.abs(other) ** 2).sum(axis=1)
        values.append(np.abs((one * other.conj()).sum(axis=1)) ** 2 / np.maximum(powers, 1e-30))
    limit = 1 - (1 - CONFIDENCE) ** (1 / (count - 1))  # Rosenberg et al. 1989
    return Coherence(np.mean(values, axis=0), limit, len(chosen), float(span[0]), float(span[1]))


def synchrony(bouts_s: Sequence[F64], others_s: Sequence[F64]) -> Synchrony | None:
    """From two units' cross-correlogram, over the time in which both fire."""
    shared_s, peak, every = 0.0, 0, 0
    for bout in bouts_s:
        for other in others_s:
            start, stop = max(bout[0], other[0] + FLANK_S), min(bout[-1], other[-1] - FLANK_S)
            if start < stop:
                own = bout[(bout >= start) & (bout <= stop)]
                shared_s += float(stop - start)
                peak += int((other.searchsorted(own + PEAK_S) - other.searchsorted(own - PEAK_S)).sum())
                every += int((other.searchsorted(own + FLANK_S) - other.searchsorted(own - FLANK_S)).sum())
    chance = (every - peak) * PEAK_S / (FLANK_S - PEAK_S)
    if shared_s < LEAST_SHARED_S or not chance:
        return None
    return Synchrony((peak - chance) / shared_s, peak / chance, shared_s)


def histogram(bouts_s: Sequence[F64], triggers_s: F64) -> Histogram | None:
    """The peristimulus time histogram and its CUSUM (Ellaway 1978), of triggers within a bout."""
    edges_ms = np.arange(HISTOGRAM_MS[0], HISTOGRAM_MS[1] + 1)
    counts, used = np.zeros(len(edges_ms) - 1, np.int64), 0
    for bout in bouts_s:
        own = triggers_s[(triggers_s + edges_ms[0] / 1e3 >= bout[0]) & (triggers_s <= bout[-1])]
        # A hair early, so that a firing a whole number of milliseconds later always falls in the same bin.
        counts += np.diff(bout.searchsorted(own[:, None] + edges_ms / 1e3 - 1e-9).sum(axis=0))
        used += len(own)
    if not used:
        return None
    cusum = np.cumsum(counts - counts[edges_ms[:-1] < 0].mean()) / used
    return Histogram(edges_ms[:-1], counts, cusum, used)
