"""What a unit's firing times cost: their code length under the rhythm that suits them best."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from emgd_dsp.arrays import F64, Array, Ints
from emgd_dsp.bank import ARRHYTHMIC, RHYTHMS
from emgd_dsp.jit import hot, kernel
from emgd_dsp.learn.paced import pacing
from emgd_dsp.learn.tuning import TUNING
from emgd_dsp.live.rhythm import DENSITY, PLAUSIBLE_TICKS, REFRACTORY_TICKS, SHORT, bin_of, followed
from emgd_dsp.live.state import TICK_RATE_HZ
from emgd_dsp.live.tuning import TUNING as MATCHER

USUAL_TICKS = 0.15 * TICK_RATE_HZ  # the interval of a train that has none yet
SLOWEST_TICKS = round(0.33 * TICK_RATE_HZ)  # no unit keeps up a slower rhythm
SCATTERED = 0.95  # the interquartile range of intervals over their median; 1.6 for a Poisson process
RHYTHM_COST = 2.0  # nats, for the freedom that a rhythm has to fit a few intervals by chance
PAIRED_COST = 0.1  # nats an interval, since two units in one train also look a little like pairs
LOG_DENSITY = np.log(DENSITY.T, order="C")


class Timing(NamedTuple):
    """What a train's times say of it."""

    likelihood: float = 0.0  # the log density of its intervals, in Hz, under the matcher's firing prior
    poisson: float = 0.0  # and as a Poisson process
    rhythm: int = ARRHYTHMIC  # the row of RHYTHMS that suits it best
    interval: float = USUAL_TICKS  # and the mean interval
    crowded: int = 0  # how many intervals are too short for one unit that fires so
    starts: int = 0  # from rest
    firings: int = 0
    pacing: float = 0.0  # the nats that it gains as a machine's or a fibre's, over the steadiest neuron's

    @property
    def regularity(self) -> float:
        """Nats a firing by which its rhythm beats a Poisson process."""
        return (self.likelihood - self.poisson) / max(1, self.firings)

    @property
    def is_regular(self) -> bool:
        return self.regularity > TUNING.regular

    def cost(self, one_neuron: bool = False) -> float:
        """In nats. Unless it must be `one_neuron`, the train may be many that look alike, with no rhythm."""
        # Between several shapes, short intervals are more likely a rare look-alike's than doublets.
        short = self.crowded if one_neuron else max(self.crowded - TUNING.doublets * self.firings, 0)
        neuron = TUNING.short_cost * short - self.likelihood
        each = MATCHER.firing_penalty / 2 + math.log(10)  # as in the matcher's `set_priors`
        times = (
            neuron if one_neuron else min(neuron, TUNING.short_cost * min(short, TUNING.crowd) - self.poisson)
        )
        return times - self.pacing + each * self.firings + TUNING.rest_cost * self.starts


@kernel
def _fit_rhythm(intervals: Ints, ordered: Ints) -> tuple[float, float, int, float, int, int]:
    totals = np.empty(len(RHYTHMS))
    best, poisson, rhythm, interval, count = -np.inf, -np.inf, ARRHYTHMIC, USUAL_TICKS, len(ordered)
    for tenths in (3, 5, 7):
        mean = start = float(max(min(ordered[tenths * count // 10], SLOWEST_TICKS), REFRACTORY_TICKS))
        dead = min(REFRACTORY_TICKS, 0.6 * start)  # even a mixture keeps this gap, since the matcher does
        random, scale = count * math.log(TICK_RATE_HZ / (start - dead)), 0.0
        for row in range(len(RHYTHMS)):
            totals[row] = -RHYTHM_COST - PAIRED_COST * count * (RHYTHMS[row, 3] > 0)
        for ticks in intervals:
            random += LOG_DENSITY[bin_of(ticks - dead, start - dead), ARRHYTHMIC]
            densities = LOG_DENSITY[bin_of(float(ticks), mean)]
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
    least = min(usual, PLAUSIBLE_TICKS // 2) if scatter > SCATTERED * usual or best <= poisson else 0
    short, crowded, starts = min(max(SHORT * usual, least), PLAUSIBLE_TICKS), 0, 1
    for ticks in intervals:
        crowded, starts = crowded + int(ticks < short), starts + int(ticks > SLOWEST_TICKS)
    return best, poisson, rhythm, interval, crowded, starts


def fit_rhythm(ticks: Ints) -> Timing:
    if len(ticks) < 2:
        return Timing(starts=len(ticks), firings=len(ticks))
    intervals = ticks[1:] - ticks[:-1]
    fitted = _fit_rhythm(intervals, np.sort(intervals))
    regular = fitted[0] - fitted[1] > TUNING.regular * len(ticks)
    return Timing(*fitted, len(ticks), max(pacing(ticks), 0.0) if regular else 0.0)


@hot
def rescale(ticks: Ints, drive: F64, clock: F64, step: int, out: Ints) -> float:
    """Put ticks on a clock that runs with the drive. Return the log of the density that this adds."""
    density = 0.0
    for i in range(len(ticks)):
        at = min(max(ticks[i] // step, 0), len(drive) - 1)
        out[i] = clock[at] + drive[at] * (ticks[i] - (at + 1) * step)
        density += math.log(drive[at])
    return density


def label_cost(labels: Array) -> float:
    """The nats that it takes to say which template each firing has: one by one, or by where they switch."""
    count, switches = len(labels), int(np.count_nonzero(labels[1:] != labels[:-1]))
    shares = [share for share in np.bincount(labels).tolist() if share]

    def entropy(parts: Sequence[int]) -> float:
        return sum(-part * math.log(part / count) for part in parts if part)

    if 2 * switches >= count:  # two units in a tremor take turns, but one unit's shapes do not
        return entropy(shares)
    return min(entropy(shares), entropy((switches, count - switches)) * max(1.0, math.log(len(shares))))
