"""What a column of times, or a counter, says: the rate, and where samples are missing."""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from emgd_drivers.files.contents import Fetch
from emgd_drivers.files.refusals import RefusalError

Times = Callable[[int, int], NDArray[np.float64]]  # times(start, stop)
Gaps = list[tuple[int, int]]  # (stored samples before the gap, samples lost); negative where a clock restarts
PIECE = 1 << 18
BURSTS = 12  # the stamps of so many bursts show the period, and whether a jump lasts
STRIDE = 200  # samples; times that are rounded to 1 ms still give the period over so many


class Timing(NamedTuple):
    rate: float  # samples for each 1 of the times' unit
    gaps: Gaps


def column(fetch: Fetch, at: int = 0) -> Times:
    return lambda start, stop: fetch(start, stop, [at])[:, 0]


def steps(times: Times, length: int) -> Iterator[tuple[int, NDArray[np.float64]]]:
    """Yield (first, differences): the step into sample `first`, and into each one after it."""
    for start in range(0, length - 1, PIECE):
        yield start + 1, np.diff(times(start, min(start + PIECE + 1, length)))


@np.errstate(invalid="ignore")
def timing_of(times: Times, length: int, counted: Gaps | None = None) -> Timing | None:
    """Return None where the times are too few or too coarse to give a rate.

    `counted` is the gaps that a counter of samples shows. They overrule the stamps of a host that got the
    samples in bursts.
    """
    head = times(0, min(length, PIECE))
    burst = _burst_samples(head)
    stride = max(1, min(max(STRIDE, BURSTS * burst), len(head) // 4))
    if length < 2 or (period := float(np.median(head[stride:] - head[:-stride])) / stride) == 0:
        return None
    jumps: list[tuple[int, float]] = []
    rounding = 0.0
    for first, step in steps(times, length):
        if not (is_sound := np.isfinite(step) & (step >= 0)).all():
            raise RefusalError(
                "has a column of times that is empty or goes back near sample "
                f"{first + int(np.argmin(is_sound)) + 1}. Mend it, or remove the column and give --rate HZ."
            )
        # Rounded times step unevenly, by a grain that grows where only so many digits are printed.
        if (is_gap := step > 1.6 * period).any():
            is_gap &= step > 1.5 * _usual_steps(step)
        jumps += [(first + int(index), float(step[index])) for index in np.flatnonzero(is_gap)]
        rounding = max(rounding, float(np.abs(step[~is_gap] - period).max(initial=0)))
    if burst > 1 and counted is not None:
        jumps = [(position, (size + 1) * period) for position, size in counted if size > 0]
    elif burst > 1:
        jumps = _lasting(jumps, times, length, period, burst)
    spare = times(length - 1, length)[0] - head[0] - period * (0.99 * length - 2 * burst)
    if sum(jump - period for _, jump in jumps) > spare:
        jumps = []  # no such time has passed: late times are printed too coarsely
    edges = [0, *(position for position, _ in jumps), length]
    start, stop = max(pairwise(edges), key=lambda run: run[1] - run[0])
    # The means of two ends of the longest run are far less rounded than any two times.
    count = max(1, min(PIECE, (stop - start) // 3))
    span = float(np.mean(times(stop - count, stop) - times(start, start + count)))
    if span <= 0:
        return None
    rate = _simplest((stop - count - start) / span, rounding * min(1, 4 / count**0.5) / span + 1e-12)
    gaps = [(position, round(jump * rate) - 1) for position, jump in jumps]
    return Timing(rate, counted if burst > 1 and counted is not None else [gap for gap in gaps if gap[1] > 0])


def counter_gaps(counts: Times, length: int, stated_step: int | None = None) -> Gaps | None:
    """Return the gaps that a counter shows, or None if it is no such thing. It may wrap, or start afresh.

    A recorder's own numbers have a `stated_step`, in samples, and 32 bits or more.
    """
    usual, span = float(stated_step or 0), 2.0**32
    if not stated_step:
        head = counts(0, min(length, PIECE))
        if length < 3 or not np.isfinite(head).all() or (usual := float(np.median(np.diff(head)))) <= 0:
            return None
        falls, seen = int((np.diff(head) < 0).sum()), float(np.ptp(head)) + usual
        span = seen if falls > 1 or (falls and math.log2(seen).is_integer()) else span
    gaps: Gaps = []
    for first, step in steps(counts, length):
        wraps = step < (-span / 2 if span == 2**32 else 0)
        lost = np.rint((np.where(wraps, step % span, step) / usual - 1) * (stated_step or 1))
        # A host's counter may repeat a number, or round a step down.
        places = np.flatnonzero(np.isfinite(lost) & (lost != 0) & (bool(stated_step) | (lost != -1)))
        gaps += [((first + int(at)) * (stated_step or 1), int(lost[at])) for at in places]
        if stated_step and len(gaps) > max(1000, length // 10):
            raise RefusalError(
                "has sample numbers that do not count up, so its header does not fit its data. Copy it again."
            )
    return gaps


def least_lateness(times: Times, start: int, stop: int, period: float) -> float:
    """Delivery can only delay a stamp, so the least late of a stretch shows the sender's own clock."""
    return float(np.min(times(start, stop) - period * np.arange(start, stop)))


def _burst_samples(times: NDArray[np.float64]) -> int:
    """Return how many samples share about one stamp: 1, unless it is coarse or a host's time of arrival."""
    step = np.diff(times)
    if len(step) < 8 or not np.isfinite(step).all():
        return 1
    low, middle, high = np.quantile(step, [0.25, 0.5, 0.75])
    if low > 0 and (high < 1.5 * low or middle > step.mean() / 2):
        return 1
    large = step[step > 4 * middle]
    return max(2, round(len(step) / int((large > np.median(large) / 4).sum()))) if len(large) else 1


def _lasting(
    jumps: list[tuple[int, float]], times: Times, length: int, period: float, burst: int
) -> list[tuple[int, float]]:
    """Keep the jumps after which the times stay ahead. A late burst is caught up by the next ones."""
    kept, since = [], 0
    for position, _ in jumps:
        if since + burst <= position <= length - 2 * burst:
            before = least_lateness(times, max(since, position - BURSTS * burst), position, period)
            shift = least_lateness(times, position, min(length, position + BURSTS * burst), period) - before
            if shift > 0.75 * burst * period:
                kept.append((position, shift + period))
                since = position
    return kept


def _usual_steps(step: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return, for each step, the largest near it that is too common to be a gap."""
    parts = np.array_split(step, len(step) // 2000 + 1)
    return np.repeat([np.quantile(part, 0.99, method="lower") for part in parts], list(map(len, parts)))


def _simplest(value: float, tolerance: float) -> float:
    """Return the number of fewest digits within a relative tolerance: 31250 for 31250.002."""
    rounded = (float(f"{value:.{digits}g}") for digits in range(1, 13))
    return next((near for near in rounded if abs(near - value) <= min(tolerance, 1e-3) * value), value)
