"""The learner's one criterion: how much likelier a unit makes the signal, against what a unit costs.

For adding and dropping a unit, the matcher has measured that (`CandidateUnit.evidence`). For splitting and
merging it is `two_unit_gain`, which asks the same of one set of firings as one unit and as two.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from emgd_dsp.arrays import F32, F64, Bools, Ints
from emgd_dsp.bank import ARRHYTHMIC, RHYTHMS
from emgd_dsp.jit import hot
from emgd_dsp.learn.tuning import TUNING
from emgd_dsp.live.packing import slope
from emgd_dsp.live.rhythm import DENSITY, PLAUSIBLE_TICKS, REFRACTORY_TICKS, SHORT, bin_of, followed
from emgd_dsp.live.state import TICK_RATE_HZ

USUAL_TICKS = 0.15 * TICK_RATE_HZ  # the interval of a train that has none yet
SLOWEST_TICKS = round(0.33 * TICK_RATE_HZ)  # no unit keeps up a slower rhythm
SCATTERED = 0.95  # the interquartile range of intervals over their median; 1.6 for a Poisson process
CHANCE_SHAPE = 0.4  # nats a firing of the lesser train, which sorting one unit's MUPs by shape gains anyhow
START_COST = 4.0  # nats, of a first firing, as of one after a rest
RHYTHM_COST = 2.0  # nats, for the freedom that a rhythm has to fit a few intervals by chance
PAIRED_COST = 0.1  # nats an interval, since two units in one train also look a little like pairs
PERSISTENCE = 0.8  # of a shape that drifts, from one firing to the next
LOG_DENSITY = np.log(DENSITY.T, order="C")


class Timing(NamedTuple):
    """What a train's times say of it."""

    likelihood: float = -START_COST  # its log, under the matcher's firing prior
    poisson: float = -START_COST  # and as a Poisson process
    rhythm: int = ARRHYTHMIC  # the row of RHYTHMS that suits it best
    interval: float = USUAL_TICKS  # and the mean interval
    short: float = 0.0  # ticks, under which an interval is too short for one unit that fires so
    crowded: int = 0  # how many are


@hot
def _fit_rhythm(intervals: Ints, ordered: Ints, totals: F64) -> tuple[float, float, int, float, float, int]:
    best, poisson, rhythm, interval, count = -np.inf, -np.inf, ARRHYTHMIC, USUAL_TICKS, len(ordered)
    for tenths in (3, 5, 6):
        mean = start = float(max(min(ordered[tenths * count // 10], SLOWEST_TICKS), REFRACTORY_TICKS))
        dead = min(REFRACTORY_TICKS, 0.6 * start)  # even a mixture keeps this gap, since the matcher does
        random, scale = count * math.log(TICK_RATE_HZ / (start - dead)) - START_COST, -START_COST
        for row in range(len(RHYTHMS)):
            totals[row] = -RHYTHM_COST - PAIRED_COST * count * (RHYTHMS[row, 3] > 0)
        for ticks in intervals:
            random += LOG_DENSITY[bin_of(ticks - dead, start - dead), ARRHYTHMIC]
            densities = LOG_DENSITY[bin_of(ticks, mean)]
            for row in range(len(RHYTHMS)):
                totals[row] += densities[row]
            scale, mean = scale + math.log(TICK_RATE_HZ / mean), followed(mean, float(ticks))
        poisson = max(poisson, random)
        for row in range(len(RHYTHMS)):
            total = random if row == ARRHYTHMIC else totals[row] + scale
            if total > best:
                best, rhythm, interval = total, row, start
    usual, scatter = ordered[count // 2], ordered[3 * count // 4] - ordered[count // 4]
    # A unit can fire at 200 Hz, but not at random: that is many units, spaced by the matcher's dead time.
    least = min(usual, PLAUSIBLE_TICKS // 2) if scatter > SCATTERED * usual else 0
    short, crowded = min(max(SHORT * usual, least), PLAUSIBLE_TICKS), 0
    for ticks in intervals:
        crowded += ticks < short
    return best, poisson, rhythm, interval, short, crowded


def fit_rhythm(ticks: Ints) -> Timing:
    intervals = ticks[1:] - ticks[:-1]
    if not len(intervals):
        return Timing()
    return Timing(*_fit_rhythm(intervals, np.sort(intervals), np.empty(len(RHYTHMS))))


def bursts(ticks: Ints) -> int:
    return int(np.count_nonzero(ticks[1:] - ticks[:-1] > SLOWEST_TICKS)) + bool(len(ticks))


def spread(values: F32) -> float:
    """The scale of the Laplace noise in a series that is steady, or else drifts."""
    values = values - np.partition(values, len(values) // 2)[len(values) // 2]
    drifting = np.abs(values[1:] - PERSISTENCE * values[:-1]).sum() + abs(values[0]) * (1 - PERSISTENCE)
    return float(min(np.abs(values).sum(), drifting)) / len(values)


def shape_gain(cores: F32, side: Bools, weights: F32) -> float:
    """How much likelier (MUPs, channels, samples) in time order are with a mean for each side.

    Only the axis between the means matters, since one unit's modes could take that direction too.
    """
    rows, shares = cores.reshape(len(cores), -1), np.array([weights * side, weights * ~side])
    shares /= shares.sum(1, keepdims=True)
    means = shares @ rows
    moved = slope(means.sum(0).reshape(cores.shape[1:])).ravel()  # a shift in time is no difference
    axis = means[0] - means[1]
    axis -= moved * (axis @ moved) / (moved @ moved + 1e-9)
    # Each MUP is left out of its own side's mean, or noise alone would seem to part the sides.
    share, own = np.minimum(shares.sum(0), 0.5), rows - means[1 - side]
    along = rows @ axis - np.where(side, 1, -1) * share / (1 - share) * np.einsum("ij,ij->i", own, own) * 0.8
    along /= np.linalg.norm(axis) + 1e-9
    count = np.count_nonzero(side)
    apart = (count * spread(along[side]) + (len(side) - count) * spread(along[~side])) / len(side)
    return len(side) * math.log((spread(along) + 0.1) / (apart + 0.1))


def two_unit_gain(
    ticks: Ints, side: Bools, apart: float, together: Timing, likeness: float, shape: Callable[[], float]
) -> float:
    """How much likelier some firings are as two units than as one, less what the second unit costs.

    `apart` is the log-likelihood of their times as two trains. The gain in `shape` is never negative, and is
    worked out only if the rest leaves the question open.
    """
    # Two units seldom look alike, and one unit seldom has two looks.
    cost = TUNING.twin_cost + TUNING.likeness_weight * math.log(
        TUNING.even_distance / max(1 - likeness, 0.003)
    )
    # No unit fires twice within a short interval, so a true cut parts those far more often than chance.
    switches, share = side[1:] != side[:-1], np.count_nonzero(side) / len(side)
    parted = np.count_nonzero(switches & (ticks[1:] - ticks[:-1] < together.short))
    refractory = TUNING.short_cost * (parted - share * (1 - share) * together.crowded)
    # One unit can change its look and its rate, so a cut gains no more than it takes to say when they change.
    most, timing_gain = TUNING.switch_cost * np.count_nonzero(switches), apart - together.likelihood
    if (hopeful := refractory + min(timing_gain + most, most) - cost) < 0:
        return float(hopeful)
    if likeness < TUNING.twins and (timing_gain >= most or refractory + timing_gain - cost >= TUNING.decided):
        return float(refractory + min(timing_gain, most) - cost)
    # Times alone cannot make two units of one shape: a unit in tremor fires in pairs.
    shape_gain = shape()
    told = TUNING.shape_weight * (shape_gain - CHANCE_SHAPE * min(share, 1 - share) * len(side))
    return float(refractory + min(timing_gain + min(shape_gain, most), most, told) - cost)
