"""Repeating shapes that are no motor unit, because they keep better time than any neuron does.

Their templates stay in the bank and explain the signal, but they are never published.
"""

import numpy as np

from emgd_dsp.arrays import Array, Ints
from emgd_dsp.jit import hot
from emgd_dsp.live.state import TICK_RATE_HZ
from emgd_dsp.quantify.rhythm import MIN_DISCHARGES, off_beat

# Deviations of the change in log interval from one discharge to the next.
STEADIEST_UNIT = 0.05  # a median change of 3.4 %, which real units reach
PACED = np.array([[0.002], [0.006], [0.016]])  # from a machine to a denervated fibre
BROKEN = 0.2  # the share of changes that a missed or a false discharge makes anything at all
SUSPECT, CERTAIN = 2.0, 7.0  # nats, to hold a new unit back, and to withdraw or report one

# What the cleaning leaves of a pulse train comes on only some of its beats, and now and then between them.
SHORTEST_BEAT_S, BEAT_INTERVALS_S, MAX_INTERVALS = 0.0011, (0.005, 1.0), 48
BEAT_ERRORS_S = np.float32(3e-5) * 2.5 ** np.arange(3, dtype=np.float32)  # from a sharp shape to a blunt one
ON_BEAT = 0.6  # the share of the intervals that are whole numbers of beats

# A neuron's errors add up. Over so many firings, the steadiest real ones stray 2 % of a period from any beat.
BEAT_FIRINGS, OFF_BEAT = 16, 0.014


@hot
def _is_steady(ticks: Ints) -> bool:
    """Whether most intervals are as near to the one before as the steadiest unit's."""
    steady = 0
    for i in range(2, len(ticks)):
        interval = ticks[i] - ticks[i - 1]
        steady += abs(interval - (ticks[i - 1] - ticks[i - 2])) < STEADIEST_UNIT * interval
    return 2 * steady >= len(ticks) - 2


def pacing(ticks: Ints) -> float:
    """The log odds that a train is paced, against its being the steadiest of motor units."""
    if len(ticks) < MIN_DISCHARGES:
        return 0.0
    if not _is_steady(ticks):
        return -np.inf  # as with nearly every unit, which is spared the rest
    changes = np.diff(np.log(np.maximum(np.diff(ticks), 1)))

    def density(deviation: Array | float) -> Array:
        return np.asarray(np.exp(-0.5 * (changes / deviation) ** 2) / (np.sqrt(2 * np.pi) * deviation))

    unit = (1 - BROKEN) * density(STEADIEST_UNIT) + BROKEN / 2
    paced = (1 - BROKEN) ** 2 * density(PACED) + BROKEN / 2 + BROKEN * (1 - BROKEN) * density(STEADIEST_UNIT)
    return float(np.log(paced / unit).sum(axis=1).max())


def is_on_a_clock(ticks: Ints) -> bool:
    """Whether a train's intervals, however uneven, are whole numbers of one clock's beats."""
    intervals = (np.diff(ticks) / TICK_RATE_HZ).astype(np.float32)
    intervals = intervals[(intervals > BEAT_INTERVALS_S[0]) & (intervals < BEAT_INTERVALS_S[1])]
    if (count := len(intervals := intervals[-MAX_INTERVALS:])) < 3:
        return False
    # The beat divides one of the longer intervals, which also gives it most exactly.
    longer = np.sort(intervals)[[count // 2, 3 * count // 4, -1]]
    beats = np.concatenate([own / np.arange(1, own / SHORTEST_BEAT_S, dtype=np.float32) for own in longer])
    beats, errors = beats[:, None], BEAT_ERRORS_S[:, None, None]
    off = intervals - np.rint(intervals / beats) * beats
    # A neuron's interval has any phase of a short beat, and is spread about a long one.
    spread = np.minimum(beats / np.float32(np.sqrt(2 * np.pi)), STEADIEST_UNIT * intervals)
    ratios = spread / errors * np.exp(-0.5 * np.minimum((off / errors) ** 2, 50))
    odds = np.log(ON_BEAT * ratios + (1 - ON_BEAT))
    return bool((odds.sum(2) - odds.max(2)).max() > 2 * SUSPECT + np.log(len(beats)))


def is_on_a_beat(ticks: Ints) -> bool:
    """Whether the latest of a train keep near to one beat, however they waver about it or skip it."""
    if len(ticks) < BEAT_FIRINGS:
        return False
    times_s = ticks[-BEAT_FIRINGS:] / TICK_RATE_HZ
    period_s = float(np.sort(np.diff(times_s))[BEAT_FIRINGS // 4]) + 1e-6
    return bool(off_beat(times_s, period_s).std() < OFF_BEAT * period_s)
