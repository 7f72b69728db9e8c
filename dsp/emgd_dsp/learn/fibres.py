"""Whether a train is that of some denervated fibres. Their spikes look alike, and each keeps its own time.

Times here are in mean intervals from the first discharge, so that a Poisson process costs a nat for each.
"""

import math

import numpy as np

from emgd_dsp.arrays import F64, Bools, Ints
from emgd_dsp.jit import inner, kernel
from emgd_dsp.live.state import TICK_RATE_HZ

LATEST = 32  # discharges that are looked at
FIBRE, NEURON = 0.012, 0.04  # periods by which a fibre strays from when it is due, and the steadiest neuron
MOST = 4  # fibres in one train
SHORTEST_S, LONGEST_S = 0.04, 1.0  # periods
MISSED = 0.2  # the share of a fibre's discharges that are hidden, or given to another train
STRAY = 0.5  # nats more, for a discharge that is none of theirs


@inner
def _chain(times: F64, first: int, second: int, wander: float, taken: Bools) -> float:
    """Take the discharges that keep the time which two set. Return their nats over as many stray ones."""
    taken[first] = taken[second] = True
    last, period, beats = second, times[second] - times[first], 1
    nats = 2 * (1 + STRAY) - math.log(period**2 * math.log(LONGEST_S / SHORTEST_S))
    nats += math.log(MISSED) * int(times[first] / period)
    while times[last] + (beats - 3 * wander) * period < times[-1]:
        due, deviation = times[last] + beats * period, wander * period * beats
        on_time, best, found = 1 + STRAY + math.log((1 - MISSED) / (2.5 * deviation)), math.log(MISSED), -1
        for i in range(last + 1, len(times)):
            off = (times[i] - due) / deviation
            if on_time - off**2 / 2 > best and not taken[i]:
                best, found = on_time - off**2 / 2, i
            if off > 0:
                break
        nats, beats = nats + best, beats + 1
        if found >= 0:
            taken[found], period = True, period + (times[found] - due) / (beats - 1) / 2
            last, beats = found, 1
    return nats


@kernel
def _sources(times: F64, mean_s: float, wander: float, most: int) -> float:
    """The nats by which the best so many even trains, and strays, beat a Poisson process."""
    taken, total = np.zeros(len(times), np.bool_), -STRAY * len(times)
    for _ in range(most):
        best, chosen = 0.0, taken
        for first in range(len(times)):
            for second in range(first + 1, min(first + 2 + MOST, len(times))):
                period_s = (times[second] - times[first]) * mean_s
                if SHORTEST_S < period_s < LONGEST_S and not (taken[first] or taken[second]):
                    tried = taken.copy()
                    nats = _chain(times, first, second, wander, tried)
                    if nats > best:
                        best, chosen = nats, tried
        if not best:
            break
        taken, total = chosen, total + best
    return total


def fibre_odds(ticks: Ints, regularity: float, neurons: int = 1) -> float:
    """The log odds against neurons, whose rhythm beats a Poisson process by `regularity` nats a firing."""
    times_s = (ticks[-LATEST:] - ticks[-LATEST:][0]) / TICK_RATE_HZ
    mean_s = float(times_s[-1]) / (len(times_s) - 1)
    fibres, steadiest = (
        _sources(times_s / mean_s, mean_s, *kind) for kind in ((FIBRE, MOST), (NEURON, neurons))
    )
    return fibres - max(regularity * len(times_s), steadiest)
