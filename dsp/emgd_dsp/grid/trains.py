"""What firing times alone say: whether two trains are one, and whether one train is a motor unit's."""

from typing import NamedTuple

import numpy as np

from emgd_dsp.arrays import F64, Bools
from emgd_dsp.grid.tuning import LENGTH

PAUSE = 800  # rows; no unit fires more slowly
RELAXED = 0.7  # of the effort at which a unit last fired, below which it may well stop
LOCAL = 9  # intervals whose median is a unit's present one


def nearest(one: F64, other: F64) -> F64:
    """From each of one train's firings to the nearest of the other's."""
    return np.asarray(other[np.searchsorted((other[1:] + other[:-1]) / 2, one)] - one)


def coincident(one: F64, other: F64) -> Bools:
    """Which of one train's firings the other has too, at the lag at which most are."""
    if not len(one) or not len(other):
        return np.zeros(len(one), bool)
    lags = nearest(one, other)
    counts = np.bincount((lags[np.abs(lags) < LENGTH] + LENGTH + 0.5).astype(int), minlength=3)
    return np.asarray(np.abs(lags + LENGTH - np.convolve(counts, np.ones(3), "same").argmax()) < 2)


def colliding(one: F64, other: F64) -> Bools:
    """Which of one train's firings are too near the other's for both to be of one unit."""
    interval = min(np.quantile(np.diff(one), 0.25), np.quantile(np.diff(other), 0.25), PAUSE / 3)
    return np.asarray(np.abs(nearest(one, other)) < 0.5 * interval)


class Pattern(NamedTuple):
    """A train's intervals, each set against those around it, so that the rate is free to change."""

    intervals: int = 0
    interval: float = 200.0  # the median, in rows
    cv: float = 1.0  # of the regular ones
    short: float = 1.0  # shares of the intervals: false firings make short ones,
    long: float = 1.0  # missed firings long ones,
    pauses: float = 1.0  # and a train of stray MUPs consists of pauses


def pattern_of(times: F64, effort: F64) -> Pattern:
    """An interval in which the `effort` fell away is a rest, and says nothing about the unit."""
    rows = times.astype(int)
    ends = np.minimum(effort[rows[:-1]], effort[rows[1:]])
    every = np.diff(times)[np.minimum.reduceat(effort, rows)[:-1] > RELAXED * ends]
    intervals = every[every < PAUSE]
    if len(intervals) < LOCAL:
        return Pattern()
    around = np.lib.stride_tricks.sliding_window_view(np.pad(intervals, LOCAL // 2, "reflect"), LOCAL)
    ratios = intervals / np.median(around, axis=1)
    short, long = ratios < 0.55, ratios > 1.65
    regular = ratios[~short & ~long]
    cv, pauses = regular.std() if len(regular) else 1.0, 1 - len(intervals) / len(every)
    return Pattern(len(intervals), *map(float, (np.median(intervals), cv, short.mean(), long.mean(), pauses)))
