"""What firing times say about two trains, where shape cannot decide."""

import math

import numpy as np

from emgd_dsp.arrays import Ints
from emgd_dsp.jit import kernel
from emgd_dsp.live.state import TICK_RATE_HZ

MS = round(TICK_RATE_HZ / 1000)
SHORT = 30 * MS  # one unit seldom fires again so soon
AROUND = 300 * MS  # over which two rates are taken to be steady
LOCK_REACH, LOCK_WIDTH = 30 * MS, MS


@kernel
def pairs_within(first: Ints, second: Ints, reach: int) -> int:
    count = low = high = 0
    for tick in first:
        while low < len(second) and second[low] < tick - reach:
            low += 1
        while high < len(second) and second[high] <= tick + reach:
            high += 1
        count += high - low
    return count


def coincidences(first: Ints, second: Ints, reach: int = SHORT) -> tuple[int, float]:
    """How often two trains fire close together, and how often two independent units would."""
    return pairs_within(first, second, reach), pairs_within(first, second, AROUND) * reach / AROUND


def exclusion(seen: int, expected: float, rare: float) -> float:
    """The log odds that two trains are pieces of one unit, which coincide `rare` times as often as
    two units.
    """
    return seen * math.log(rare) + (1 - rare) * expected


@kernel
def locks(ticks: Ints, trains: Ints, count: int) -> tuple[Ints, Ints]:
    """For each ordered pair of trains, how often the second follows the first at its commonest lag,
    and that lag.
    """
    step = LOCK_WIDTH // 2
    bins = LOCK_REACH // step + 2
    histogram = np.zeros((count, count, 2 * bins), np.int32)
    for i in range(len(ticks)):
        for j in range(i + 1, len(ticks)):
            lag = (ticks[j] - ticks[i]) // step
            if lag >= bins:
                break
            histogram[trains[i], trains[j], bins + lag] += 1
            histogram[trains[j], trains[i], bins - 1 - lag] += 1
    most, lags = np.zeros((count, count), np.int64), np.zeros((count, count), np.int64)
    for a in range(count):
        for b in range(count):
            for k in range(1, 2 * bins - 1):
                near = histogram[a, b, k - 1] + histogram[a, b, k] + histogram[a, b, k + 1]
                if near > most[a, b] and a != b:
                    most[a, b], lags[a, b] = near, (k - bins) * step + step // 2
    return most, lags


def short_share(ticks: Ints, short: int = SHORT) -> float:
    return float(np.count_nonzero(ticks[1:] - ticks[:-1] < short)) / max(1, len(ticks) - 1)


def hands_over(first: Ints, second: Ints) -> bool:
    """Whether one train takes up just where the other leaves off, as when a unit's shape changes."""
    if min(len(first), len(second)) < 6:
        return False
    ticks = np.concatenate([first, second])
    order = np.argsort(ticks)
    switches = np.diff(ticks[order])[np.diff(order < len(first))]
    return len(switches) <= 0.25 * min(len(first), len(second)) + 1 and bool(
        np.any((switches > SHORT) & (switches < AROUND))
    )
