"""The same motor unit in several recordings, told by its unfiltered waveform."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
import scipy  # which loads its `signal`, a slow import, only when that is used
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.interpolate import CubicSpline
from scipy.ndimage import uniform_filter1d
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import squareform

from emgd_dsp.arrays import F32, F64, Array
from emgd_dsp.bank import LEAD_MS


@dataclass(frozen=True)
class Tuning:
    band_hz: tuple[float, float] = (500.0, 5_000.0)  # below, all MUPs look alike; above, there is only noise
    window_ms: tuple[float, float] = (-4.0, 8.0)  # around the steepest point; the rest holds little but noise
    max_shift_ms: float = 2.0  # two recordings may take different slopes of a MUP for its steepest
    grid_hz: float = 50_000.0  # both are resampled to this, which also aligns them between samples
    plain_terms: int = 5  # so many Hermite functions make a plain MUP, such as any muscle has
    detail_power: float = 0.75  # the distance is over this power of the energy that they leave out
    even_distance: float = 0.42  # here, a pair is as likely to be one unit as to be two
    min_distance: float = 0.025  # about a template's own noise: closer than this is no better
    envelope_ms: float = 1.0
    faint: float = 0.0  # where the envelope has this share of its peak power, a sample counts half
    steepness: float = 3.0  # the odds fall with this power of the distance
    company: int = 0  # so many pairs must be found, or else most units


TUNING = Tuning()
TRACKING = Tuning(
    even_distance=0.33, faint=0.03
)  # stricter: a wrong join spoils a study more than a missed one
# On the skin MUPs are slow and all plain. What tells them apart is how they differ from contact to contact.
SURFACE = Tuning(
    (200.0, 500.0),
    (-7.0, 14.0),
    5.0,
    10_000.0,
    detail_power=0.0,
    even_distance=0.11,
    min_distance=0.01,
    envelope_ms=1.8,
    faint=0.1,
    company=3,  # among a grid's many units, one or two are just like another muscle's
)
SURFACE_CHANNELS, SURFACE_HZ = 16, 400.0  # a grid has so many, and half of a MUP's energy lies below this
FAR = 3.0  # even distances: the odds beyond are so small that a lower bound of the distance serves
PAIRS_AT_ONCE = 512
LEAST_CERTAINTY = 0.6  # the mean, over all pairs of their units, at which two tracks are joined

Units = tuple[Mapping[int, F32], float]  # one recording's waveforms by id, and their rate


class Match(NamedTuple):
    unit: int
    earlier: int
    certainty: float  # from 0 to 1; a rival that is nearly as alike lowers it


def match_units(
    waveforms: Mapping[int, F32], rate_hz: float, earlier: Mapping[int, F32], earlier_rate_hz: float
) -> list[Match]:
    """Pair one group's units, by id, with those of an earlier recording on the same channels."""
    if not waveforms or not earlier:
        return []
    distances, tuning = _distances([(waveforms, rate_hz), (earlier, earlier_rate_hz)], TUNING)
    distances = distances[: len(waveforms), len(waveforms) :]
    odds = _odds(distances, tuning)
    gains = np.log(odds).clip(min=0) / (1 + distances)  # the divisor ranks those under the least distance
    rows, columns = linear_sum_assignment(gains, maximize=True)
    ids, earlier_ids, certainties = list(waveforms), list(earlier), _certainties(odds)
    matches = [
        Match(ids[row], earlier_ids[column], float(certainties[row, column]))
        for row, column in zip(rows, columns, strict=True)
        if gains[row, column] > 0
    ]
    return matches if len(matches) >= min(tuning.company, len(rows) / 2) else []


def track_units(recordings: Sequence[Units]) -> list[dict[int, int]]:
    """Give the units of recordings on the same channels a track each, from 0. One motor unit has one track.

    Every pair of recordings is compared, so order does not matter, and one chance likeness joins nothing.
    """
    edges = np.cumsum([0, *(len(waveforms) for waveforms, _ in recordings)])
    spans = [slice(start, stop) for start, stop in itertools.pairwise(edges) if stop > start]
    tracks = np.arange(edges[-1])
    if len(spans) > 1:
        distances, tuning = _distances(recordings, TRACKING)
        doubts = np.full(distances.shape, 1e9)  # which stays within a recording: its units are never joined
        for one, other in itertools.combinations(spans, 2):
            block = distances[one, other]
            odds = np.sqrt(_odds(block, tuning) * _odds(block.T, tuning).T)
            doubts[one, other] = 1 - _certainties(odds)
        tree = linkage(squareform(doubts, checks=False), "average")
        tracks = fcluster(tree, 1 - LEAST_CERTAINTY, "distance")
    numbers: dict[int, int] = {}
    in_order = iter([numbers.setdefault(track, len(numbers)) for track in tracks.tolist()])
    return [{unit: next(in_order) for unit in waveforms} for waveforms, _ in recordings]


def _odds(distances: F64, tuning: Tuning) -> F64:
    odds: F64 = (tuning.even_distance / np.maximum(distances, tuning.min_distance)) ** tuning.steepness
    # Where the other units are found again, the electrode is where it was. A lone likeness is often chance.
    found = (odds / (1 + odds)).max(axis=1)
    support = (found.sum() - found + 0.5) / min(distances.shape)
    odds *= 2 * np.minimum(support, 1)[:, None]
    return odds


def _certainties(odds: F64) -> F64:
    certainties: F64 = odds / (1 + odds.sum(axis=0) + odds.sum(axis=1, keepdims=True) - odds)
    return certainties


def _distances(recordings: Sequence[Units], tuning: Tuning) -> tuple[F64, Tuning]:
    """For every two units: their difference's energy over the sum of their energies, at the best shift."""
    stacks = [(np.array(list(own.values()), np.float64), rate_hz) for own, rate_hz in recordings if own]
    tuning = SURFACE if 2 * sum(_is_surface(*stack) for stack in stacks) > len(stacks) else tuning
    top_hz = min(tuning.band_hz[1], *(0.4 * rate_hz for _, rate_hz in stacks))
    reach = round(tuning.max_shift_ms * tuning.grid_hz / 1e3)
    size = len(_grid_ms(tuning)) + reach
    bins = np.flatnonzero(np.fft.rfftfreq(size, 1 / tuning.grid_hz) < 3 * top_hz)
    prepared = [
        _spectrum(waveform.tobytes(), len(waveform), rate_hz, top_hz, tuning, size, len(bins))
        for stack, rate_hz in stacks
        for waveform in stack
    ]
    spectra, details = np.array([each[0] for each in prepared]), [each[1] for each in prepared]
    sizes = np.abs(spectra).reshape(len(spectra), -1).astype(np.float64)
    energies = (sizes**2).sum(axis=1)
    totals = np.maximum(energies[:, None] + energies, 1e-30)
    # Plain shapes are often alike by chance, and so must agree more closely than detailed ones.
    weights = np.maximum(np.sqrt(np.outer(details, details).clip(min=0)), 1e-4) ** -tuning.detail_power
    # No shift can do better than if every phase agreed, so most pairs need no search for it.
    distances: F64 = weights * (1 - 2 * sizes @ sizes.T / totals)
    near = np.argwhere(np.triu(distances < FAR * tuning.even_distance, 1))
    turns = np.exp(2j * np.pi * np.outer(bins, np.arange(-reach, reach + 1)) / size).astype(np.complex64)
    for start in range(0, len(near), PAIRS_AT_ONCE):
        one, other = near[start : start + PAIRS_AT_ONCE].T
        products = ((spectra[one] * spectra[other].conj()).sum(axis=1) @ turns).real.max(axis=1)
        distances[one, other] = distances[other, one] = weights[one, other] * (
            1 - 2 * products / totals[one, other]
        )
    return distances, tuning


@lru_cache(maxsize=1024)  # an examination compares each site's units with those of every other
def _spectrum(
    waveform: bytes, channels: int, rate_hz: float, top_hz: float, tuning: Tuning, size: int, bins: int
) -> tuple[Array, float]:
    """Return a unit's spectrum as (channels, bins), and its `_detail`."""
    shapes = _shapes(np.frombuffer(waveform).reshape(1, channels, -1), rate_hz, top_hz, tuning)
    spectrum = np.fft.rfft(_denoised(shapes, tuning)[0], size)[:, :bins].astype(np.complex64)
    return spectrum, _detail(shapes[0]) if tuning.detail_power else 1.0


def _is_surface(waveforms: F64, rate_hz: float) -> bool:
    if waveforms.shape[1] < SURFACE_CHANNELS:
        return False
    power = (np.abs(np.fft.rfft(np.diff(waveforms))) ** 2).sum(axis=(0, 1))
    return bool(
        2 * power[np.fft.rfftfreq(waveforms.shape[2] - 1, 1 / rate_hz) < SURFACE_HZ].sum() > power.sum()
    )


def _grid_ms(tuning: Tuning) -> F64:
    return np.arange(*tuning.window_ms, 1e3 / tuning.grid_hz)


def _shapes(waveforms: F64, rate_hz: float, top_hz: float, tuning: Tuning) -> F64:
    """Return (units, channels, samples): band-passed, on the tuning's grid."""
    if tuning is SURFACE:
        waveforms = waveforms - np.median(waveforms, axis=1, keepdims=True)
    band = scipy.signal.butter(
        1, (min(tuning.band_hz[0], top_hz / 2), top_hz), "bandpass", fs=rate_hz, output="sos"
    )
    times_ms = np.arange(waveforms.shape[2]) * 1e3 / rate_hz - LEAD_MS
    shapes: F64 = CubicSpline(times_ms, scipy.signal.sosfiltfilt(band, waveforms), axis=2)(_grid_ms(tuning))
    return shapes


def _denoised(shapes: F64, tuning: Tuning) -> F64:
    """A Wiener gain. Where a MUP is faint, its average holds mostly other units and noise."""
    power = uniform_filter1d(shapes**2, round(tuning.envelope_ms * tuning.grid_hz / 1e3))
    gains: F64 = power / (power + tuning.faint * power.max(axis=(1, 2), keepdims=True) + 1e-30)
    return shapes * gains


@cache
def _plain_bases() -> F64:
    """Return (bases, terms, samples): orthonormal Hermite functions of each width, at each place."""
    grid_ms = _grid_ms(TUNING)
    places_ms = np.linspace(-TUNING.max_shift_ms, TUNING.max_shift_ms, 51)
    times = ((grid_ms - places_ms[:, None]) / np.geomspace(0.15, 2.5, 14)[:, None, None]).reshape(
        -1, len(grid_ms), 1
    )
    bases: F64 = np.linalg.qr(times ** np.arange(TUNING.plain_terms) * np.exp(-(times**2) / 2))[0]
    return np.ascontiguousarray(bases.transpose(0, 2, 1))


def _detail(shape: F64) -> float:
    """Return the share of a shape's energy that the best plain MUP leaves unexplained."""
    energy = (shape**2).sum()
    return float(1 - ((_plain_bases() @ shape.T) ** 2).sum(axis=(1, 2)).max() / energy) if energy else 0.0
