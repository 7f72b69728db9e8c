"""Proposing how to cut the MUPs of one template that may hold several units.

Where shapes differ plainly, a cut by shape will do. Where they hardly differ, one unit is picked out of the
crowd by its rhythm and its shape together, so that the weak evidence of each MUP adds up.
"""

import math

import numpy as np

from emgd_dsp.arrays import F32, F64, Bools, Ints
from emgd_dsp.bank import USUAL_RHYTHM
from emgd_dsp.jit import hot, inner
from emgd_dsp.learn.estimate import principal
from emgd_dsp.learn.tuning import TUNING
from emgd_dsp.learn.window import Window
from emgd_dsp.live.rhythm import DENSITY, bin_of

COMPONENTS = 6
BEFORE = 16  # MUPs of the crowd, among which a unit's previous firing is looked for
INTERVALS = 1.17 ** np.arange(1.0, 13.0)  # that the unit may have, over the crowd's mean interval


def two_means(points: F32, side: Bools) -> Bools:
    """Improve a cut of (dimensions, points) by Lloyd's rounds."""
    for _ in range(3):
        if not 0 < (size := np.count_nonzero(side)) < len(side):
            break
        one = points @ side / size
        other = (points.sum(1) - size * one) / (len(side) - size)
        side = (one - other) @ points > (one @ one - other @ other) / 2
    return side


@inner
def sweep(ticks: Ints, odds: F64, interval: float, gap: float, out: F64) -> float:
    """Sum over all trains that end at each MUP, in logs. Return the sum over all trains.

    `odds` are the MUPs' by shape, and `gap` is the mean interval of the other MUPs.
    """
    density, scale, recent = DENSITY[USUAL_RHYTHM - 1], 0.0, out[len(ticks) :]
    for j in range(len(ticks)):
        total = math.exp(-scale) * gap / interval * (j < BEFORE)
        for i in range(max(0, j - BEFORE), j):
            total += recent[i % BEFORE] * density[bin_of(ticks[j] - ticks[i], interval)] * gap / interval
        out[j], recent[j % BEFORE] = math.log(total + 1e-300) + scale, total * odds[j]
        if j % 4 == 3:  # or the sums would overflow
            for i in range(BEFORE):
                recent[i] /= total + 1e-300
            scale += math.log(total + 1e-300)
    return math.log(recent[:BEFORE].sum() + 1e-300) + scale


@hot
def _pick_train(
    ticks: Ints, scores: F64, interval: float, gap: float, scratch: F64, times: Ints, out: F64
) -> float:
    """Give each MUP's probability of being in a regular train, by the forward-backward algorithm."""
    count, odds, forward, backward = len(ticks), scratch[0], scratch[1], scratch[2]
    for j in range(BEFORE):
        forward[count + j] = backward[count + j] = 0
    for j in range(count):
        odds[j] = math.exp(min(max(scores[j], -8.0), 8.0))
    total = sweep(ticks, odds, interval, gap, forward)
    if len(out):
        for j in range(count):
            times[j], out[j] = ticks[count - 1 - j], odds[count - 1 - j]
        sweep(times, out, interval, gap, backward)
        for j in range(count):
            out[j] = min(
                math.exp(forward[j] + backward[count - 1 - j] - total) * odds[j] * interval / gap, 1.0
            )
    return total


def pick_train(ticks: Ints, points: F32) -> Bools:
    """One unit among MUPs with standardised (COMPONENTS, MUPs) shapes, by expectation-maximisation."""
    count, intervals = len(ticks), np.diff(ticks)
    crowd = float(np.minimum(intervals, 4 * np.sort(intervals)[count // 2]).mean()) + 1
    scratch, times, shares = np.empty((3, count + BEFORE)), np.empty(count, np.int64), np.empty(count)

    def likelihood(ratio: float, step: F64, first: int, out: F64) -> float:
        """Over a crowd's alone, for a unit with 1 / ratio of the MUPs and a mean `step` from the rest's."""
        share, apart = 1 / ratio, float(step @ step)
        along, within = step @ points[:, :first], max(1 - share * (1 - share) * apart, 0.1)
        scores = (along - (0.5 - share) * apart) / within
        rest = (along + share * apart) ** 2 / within - along**2
        total = _pick_train(ticks[:first], scores, ratio * crowd, crowd / (1 - share), scratch, times, out)
        spread = first * (share + math.log((1 - share) / math.sqrt(within)))
        return total + spread - float(rest.sum()) / (2 * apart + 1e-9)

    first, steps = min(count, 200), np.concatenate([np.eye(2, COMPONENTS), -np.eye(2, COMPONENTS)])
    starts = [
        max((likelihood(ratio, step, first, shares[:0]), ratio) for ratio in INTERVALS) for step in steps
    ]
    best, side = -np.inf, np.zeros(count, np.bool_)
    for k in np.argsort([-total for total, _ in starts])[:2]:
        ratio, step = starts[k][1], steps[k]
        for _ in range(6):
            total = likelihood(ratio, step, count, shares)
            ratio = min(max(count / (shares.sum() + 1), INTERVALS[0]), 2 * INTERVALS[-1])
            step = points @ shares * (ratio / count / (1 - 1 / ratio))
        if total > best:
            best, side = total, shares > 0.5
    return side


def shape_gain(components: F32, side: Bools) -> float:
    """The nats that a mean for each side saves on orthonormal (components, MUPs), beyond chance.

    Sorting one unit's MUPs by shape saves about a nat for each on the lesser side anyhow.
    """
    sums, size = components @ side, np.count_nonzero(side)
    between = float(sums @ sums) * len(side) / (size * (len(side) - size))
    return -0.5 * len(side) * math.log(max(1 - between, 0.05)) - min(size, len(side) - size)


def best_cut(window: Window, ticks: Ints, cores: F32) -> tuple[Bools, float]:
    """Return the best cut of some MUPs, and the nats that its times and shapes promise to save."""
    rows = cores.reshape(len(cores), -1) - cores.mean(0).ravel()
    sizes = np.sqrt(np.einsum("ij,ij->i", rows, rows)) + np.float32(1e-6)
    rows *= np.minimum(1, 1.3 * np.sort(sizes)[len(sizes) // 2] / sizes)[:, None]  # or outliers would lead
    left, values = principal(rows - rows.mean(0), COMPONENTS)
    cuts = [two_means(left * np.sqrt(values)[:, None], left[0] > 0), left[1] > 0]
    if len(ticks) >= 6 * COMPONENTS:
        # The direction in which the closest firings differ most, beside the spread of all.
        close = np.argsort(np.diff(ticks))[: len(ticks) // 3]
        apart = left[:, close + 1] - left[:, close]
        along = np.linalg.eigh(apart @ apart.T)[1][:, -1:].T @ left
        cuts.append(two_means(along, along[0] > 0))
        cuts.append(pick_train(window.rescaled(ticks)[0], left * np.float32(math.sqrt(len(ticks)))))
    cuts = [side for side in cuts if TUNING.fewest <= side.sum() <= len(side) - TUNING.fewest]
    whole, best = window.timing(ticks), (np.zeros(len(ticks), np.bool_), -np.inf)
    # A cut that frees one unit from a crowd comes first, and then any that thins the crowd.
    for one_neuron in (False, True):
        for side in cuts:
            parts = [window.timing(own) for own in (ticks[side], ticks[~side])]
            if one_neuron or any(part.regularity > max(whole.regularity, 0) + TUNING.freed for part in parts):
                saving = whole.cost(one_neuron) - sum(part.cost(one_neuron) for part in parts)
                best = max(best, (side, saving + shape_gain(left, side)), key=lambda cut: cut[1])
        if best[1] > 0:
            break
    return best
