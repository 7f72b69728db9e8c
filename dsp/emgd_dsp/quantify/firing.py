"""Measures of a unit's firing pattern."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from emgd_dsp.arrays import Ints
from emgd_dsp.validity.efe import firing_statistics, intervals_ms

IDI_BIN_MS = 10.0
IDI_BINS = 30


@dataclass(frozen=True)
class FiringMeasures:
    """Of the unit, not of its train: missed firings, false ones and rests are filtered out."""

    firings: int
    rate_hz: float | None = None  # this and the rest are None where the firings are too few
    idi_mean_ms: float | None = None
    idi_sd_ms: float | None = None
    idi_cv: float | None = None
    identified: float | None = None  # share of the firings expected while it was active


def firing_measures(times_s: ArrayLike) -> FiringMeasures:
    count = int(np.size(times_s))
    mean, deviation, identified = map(float, firing_statistics(times_s))
    if not mean:
        return FiringMeasures(count)
    return FiringMeasures(count, 1e3 / mean, mean, deviation, deviation / mean, min(identified, 1.0))


def idi_histogram(times_s: ArrayLike) -> Ints:
    """Count the intervals in IDI_BINS bins from 0. Longer ones are left out."""
    # Rounded, so that an interval of exactly 100 ms always falls in the same bin.
    bins = (np.round(intervals_ms(times_s), 6) // IDI_BIN_MS).astype(np.int64)
    return np.bincount(bins[bins < IDI_BINS], minlength=IDI_BINS)
