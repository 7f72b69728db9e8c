"""Error-filtered estimation (EFE): a unit's own intervals, from a train with missed and false firings.

Stashuk and Qu part the IDI histogram into false, valid and missed regions. Here the regions are
soft. An interval is one period, several periods with firings missed (Rasheed 2006, 3.9-3.11), a
piece cut off by a false firing, or a rest. A search over a grid finds the main mode, and
expectation-maximisation refines it.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from emgd_dsp.arrays import F32, F64
from emgd_dsp.jit import kernel

FEWEST_INTERVALS = 3
MOST_INTERVALS = 512  # that a fit reads; more would only cost time
REST_MS = 2500.0  # a longer interval is a rest, whatever the unit's rate
FALSE_WEIGHT = 0.05  # the share of intervals that false firings are expected to bound
REST_WEIGHT = 0.004  # the share of intervals expected to be rests, for each e-fold of length
USUAL_IDI_MS, USUAL_IDI_SPREAD = 90.0, 0.45  # log-normal; it only decides for a handful of intervals
USUAL_CV = 0.15  # counts as one interval
ROUNDS = 8

# The grid: periods from 20 to 400 ms, 4 % apart. Intervals are binned in the same steps.
_STEP = 0.04
_SHORTEST_MS = 20.0
_PERIODS = 76
_BINS_BELOW, _BINS = 40, 164  # 4 ms to 2.8 s
_CVS = (0.05, 0.09, 0.14, 0.21, 0.3)
_SEEN = (0.96, 0.8, 0.55, 0.3)


class FiringStatistics(NamedTuple):
    """All 0 for a train of fewer than four firings."""

    idi_mean_ms: float
    idi_sd_ms: float
    identification_rate: float  # firings seen over firings expected, rests left out; false ones count


@kernel
def interval_density(x: float, cv: float, seen: float) -> tuple[float, float, float, float]:
    """Return the density of an interval of x periods, and what it says of the unit.

    `seen` is the chance that a firing is in the train. The other three results are the chance that the
    interval is a whole number k of periods, and that chance times k and times (x - k)^2 / k.
    """
    whole = periods = square = 0.0
    reach = 1 + int(2.5 * cv * math.sqrt(x))
    first = max(1, int(x) + 1 - reach)
    weight = seen * (1.0 - seen) ** (first - 1) / (cv * math.sqrt(2.0 * math.pi))
    for k in range(first, int(x) + reach + 1):
        deviation = (x - k) ** 2 / k
        term = weight * math.exp(-0.5 * deviation / cv**2) / math.sqrt(k)
        whole += term
        periods += term * k
        square += term * deviation
        weight *= 1.0 - seen
    cut = seen if x < 1.0 else seen * (1.0 - seen) ** (x - 0.5)
    density = whole + FALSE_WEIGHT * cut + REST_WEIGHT / max(x, 1.0)
    return density, whole / density, periods / density, square / density


@kernel
def likelihood_table() -> F32:
    """Return the log density of the log interval, for each CV and share seen, by falling log ratio."""
    table = np.empty((len(_CVS) * len(_SEEN), _BINS + _PERIODS), np.float32)
    for row in range(len(table)):
        for column in range(table.shape[1]):
            x = math.exp(_STEP * (_BINS - _BINS_BELOW - column))
            density = interval_density(x, _CVS[row // len(_SEEN)], _SEEN[row % len(_SEEN)])[0]
            table[row, column] = math.log(x * density)
    return table


@kernel
def main_mode(idi_ms: F64, table: F32) -> tuple[float, float, float]:
    """Return the period, CV and share seen, of those on the grid, that explain the intervals best."""
    counts = np.zeros(_BINS, np.float32)
    for interval in idi_ms:
        place = int(math.log(max(interval, 1.0) / _SHORTEST_MS) / _STEP + _BINS_BELOW + 0.5)
        counts[min(max(place, 0), _BINS - 1)] += 1
    best, found = -np.inf, (0.0, 0.0, 0.0)
    score = np.empty(_PERIODS, np.float32)
    for row in range(len(table)):
        cv, seen = _CVS[row // len(_SEEN)], _SEEN[row % len(_SEEN)]
        unusual = 2.0 * math.log(cv / USUAL_CV) ** 2 + 2.0 * (1.0 - seen)
        for period in range(_PERIODS):
            away = (math.log(_SHORTEST_MS / USUAL_IDI_MS) + _STEP * period) / USUAL_IDI_SPREAD
            score[period] = -0.5 * away**2 - unusual
        for place in range(_BINS):
            if counts[place]:
                likelihood = table[row, _BINS - place :]
                for period in range(_PERIODS):
                    score[period] += counts[place] * likelihood[period]
        for period in range(_PERIODS):
            if score[period] > best:
                best, found = score[period], (_SHORTEST_MS * math.exp(_STEP * period), cv, seen)
    return found


@kernel
def refine(idi_ms: F64, mean: float, cv: float, seen: float) -> tuple[float, float, float]:
    """Improve an estimate of the period, CV and share seen by expectation-maximisation."""
    for _ in range(ROUNDS):
        count = periods = span = square = 0.0
        for interval in idi_ms:
            _, whole, k, deviation = interval_density(interval / mean, cv, seen)
            count += whole
            periods += k
            span += whole * interval
            square += deviation
        if count < 1.0:
            break
        before = (mean, cv)
        mean = span / periods
        # The mean takes one degree of freedom, and the usual CV gives one back.
        cv = min(math.sqrt((square + USUAL_CV**2) / count), 0.6)
        seen = min(max(count / periods, 0.1), 0.99)
        if abs(mean / before[0] - 1.0) < 0.002 and abs(cv / before[1] - 1.0) < 0.01:
            break
    return mean, cv, seen


@kernel
def rest_limit(mean: float, seen: float) -> float:
    """Return the interval that missed firings explain only once in a thousand."""
    return min(mean * max(4.5, math.log(0.001) / math.log(1.0 - seen)), REST_MS)


@kernel
def identification_rate(idi_ms: F64, mean: float, seen: float) -> float:
    """Parsaei (4.3), over the time in which the unit was active."""
    limit = rest_limit(mean, seen)
    count, span = 0, 0.0
    for interval in idi_ms:
        if interval <= limit:
            count += 1
            span += interval
    return count * mean / span if span > 0.0 else 0.0


_table = functools.cache(likelihood_table)


def fit(idi_ms: F64) -> tuple[float, float, float]:
    """Return the period, CV and share seen; all 0 where the intervals are too few."""
    idi_ms = idi_ms[idi_ms <= REST_MS]
    if len(idi_ms) < FEWEST_INTERVALS:
        return 0.0, 0.0, 0.0
    if len(idi_ms) > MOST_INTERVALS:
        idi_ms = idi_ms[np.arange(MOST_INTERVALS) * len(idi_ms) // MOST_INTERVALS]
    return refine(idi_ms, *main_mode(idi_ms, _table()))


def intervals_ms(times_s: ArrayLike) -> F64:
    times = np.sort(np.asarray(times_s, np.float64))
    return 1000.0 * (times[1:] - times[:-1])


def firing_statistics(times_s: ArrayLike) -> FiringStatistics:
    """Estimate a unit's firing pattern from a train that lacks up to 70 % of its firings.

    A slow change of rate is part of the deviation.
    """
    idi_ms = intervals_ms(times_s)
    mean, cv, seen = fit(idi_ms)
    if not mean:
        return FiringStatistics(0.0, 0.0, 0.0)
    return FiringStatistics(mean, mean * cv, identification_rate(idi_ms, mean, seen))
