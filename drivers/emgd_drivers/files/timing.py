"""What a column of times says: the rate, and where samples are missing."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from emgd_drivers.files.refusals import RefusalError
from emgd_drivers.files.timeline import Gaps

Times = Callable[[int, int], NDArray[np.float64]]  # times(start, stop)
PIECE = 1 << 18
BURSTS = 12  # the stamps of so many bursts show the period, and whether a jump lasts
STRIDE = 200  # samples; times that are rounded to 1 ms still give the period over so many


class Timing(NamedTuple):
    rate: float  # samples for each 1 of the times' unit
    gaps: Gaps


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
            is_gap &= step > 1.5 * np.concatenate(
                list(map(_usual_step, np.array_split(step, len(step) // 2000 + 1)))
            )
        jumps += [(first + int(index), float(step[index])) for index in np.flatnonzero(is_gap)]
        rounding = max(rounding, float(np.abs(step[~is_gap] - period).max(initial=0)))
    if burst > 1 and counted is not None:
        jumps = [(position, (size + 1) * period) for position, size in counted]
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


def counter_gaps(counts: Times, length: int) -> Gaps | None:
    """Return the gaps in a counter of samples, which may wrap around; None if it is no such thing."""
    head = counts(0, min(length, PIECE))
    if length < 3 or not np.isfinite(head).all() or (usual := float(np.median(np.diff(head)))) <= 0:
        return None
    span = float(np.ptp(head)) + usual
    wraps, gaps = bool((np.diff(head) < 0).any()), []
    for first, step in steps(counts, length):
        lost = np.rint(np.where(step < 0, step % span if wraps else usual, step) / usual) - 1
        gaps += [(first + int(index), int(lost[index])) for index in np.flatnonzero(lost > 0)]
    return gaps


def numbered_gaps(numbers: Times, length: int, step: int = 1) -> Gaps:
    """Return the gaps in a recorder's own numbers of its samples, of which it gives each `step`th."""
    gaps: Gaps = []
    for first, rise in steps(numbers, length):
        lost = np.where(rise < -(2**31), rise + 2**32, rise) - step
        gaps += [((first + int(at)) * step, int(lost[at])) for at in np.flatnonzero(lost)]
        if len(gaps) > max(1000, length // 10):
            raise RefusalError(
                "has sample numbers that do not count up, so its header does not fit its data. Copy it again."
            )
    return gaps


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

    def least_late(start: int, stop: int) -> float:
        return float(np.min(times(start, stop) - period * np.arange(start, stop)))

    kept, since = [], 0
    for position, _ in jumps:
        if since + burst <= position <= length - 2 * burst:
            before = least_late(max(since, position - BURSTS * burst), position)
            shift = least_late(position, min(length, position + BURSTS * burst)) - before
            if shift > 0.75 * burst * period:
                kept.append((position, shift + period))
                since = position
    return kept


def _usual_step(step: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return, for each step, the largest that is too common to be a gap."""
    return np.full(len(step), np.quantile(step, 0.99, method="lower"))


def _simplest(value: float, tolerance: float) -> float:
    """Return the number of fewest digits within a relative tolerance: 31250 for 31250.002."""
    rounded = (float(f"{value:.{digits}g}") for digits in range(1, 13))
    return next((near for near in rounded if abs(near - value) <= min(tolerance, 1e-3) * value), value)
