"""What a column of times says: the rate, and where samples are missing."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from emgd_drivers.errors import SourceError

Times = Callable[[int, int], NDArray[np.float64]]  # times(start, stop)
PIECE = 1 << 18
STRIDE = 200  # samples; times that are rounded to 1 ms still give the period over so many


class Timing(NamedTuple):
    rate: float  # samples for each 1 of the times' unit
    gaps: list[tuple[int, int]]  # (stored samples before the gap, samples lost)


def steps(times: Times, length: int) -> Iterator[tuple[int, NDArray[np.float64]]]:
    """Yield (first, differences): the step into sample `first`, and into each one after it."""
    for start in range(0, length - 1, PIECE):
        yield start + 1, np.diff(times(start, min(start + PIECE + 1, length)))


@np.errstate(invalid="ignore")
def timing_of(times: Times, length: int, name: str) -> Timing | None:
    """Return None where the times are too few or too coarse to give a rate."""
    head = times(0, min(length, PIECE))
    stride = max(1, min(STRIDE, len(head) // 4))
    if length < 2 or (period := float(np.median(head[stride:] - head[:-stride])) / stride) == 0:
        return None
    jumps: list[tuple[int, float]] = []
    rounding = 0.0
    for first, step in steps(times, length):
        if not (is_sound := np.isfinite(step) & (step >= 0)).all():
            raise SourceError(
                f"The time column of {name} is empty or goes back near sample "
                f"{first + int(np.argmin(is_sound)) + 1}. Mend it, or remove the column and give --rate HZ."
            )
        # Rounded times step unevenly, by a grain that grows where only so many digits are printed.
        usual = np.concatenate([_usual_step(part) for part in np.array_split(step, len(step) // 2000 + 1)])
        is_gap = step > np.maximum(1.5 * usual, 1.6 * period)
        jumps += [(first + int(index), float(step[index])) for index in np.flatnonzero(is_gap)]
        rounding = max(rounding, float(np.abs(step[~is_gap] - period).max(initial=0)))
    edges = [0, *(position for position, _ in jumps), length]
    start, stop = max(pairwise(edges), key=lambda run: run[1] - run[0])
    # The means of two ends of the longest run are far less rounded than any two times.
    count = max(1, min(PIECE, (stop - start) // 3))
    span = float(np.mean(times(stop - count, stop) - times(start, start + count)))
    if span <= 0:
        return None
    rate = _simplest((stop - count - start) / span, rounding * min(1, 4 / count**0.5) / span + 1e-12)
    gaps = [(position, round(jump * rate) - 1) for position, jump in jumps]
    return Timing(rate, [gap for gap in gaps if gap[1] > 0])


def _usual_step(step: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return, for each step, the largest that is too common to be a gap."""
    return np.full(len(step), np.quantile(step, 0.99, method="lower"))


def _simplest(value: float, tolerance: float) -> float:
    """Return the number of fewest digits within a relative tolerance: 31250 for 31250.002."""
    rounded = (float(f"{value:.{digits}g}") for digits in range(1, 13))
    return next((near for near in rounded if abs(near - value) <= min(tolerance, 1e-3) * value), value)
