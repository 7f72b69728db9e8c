"""Many quantities over the last day, in a fixed amount of memory: finely for an hour, and coarsely before."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from emgd_dsp.arrays import F32, Ints

DAY_S = 86_400
TIERS = ((1, 3_600), (15, DAY_S))  # each one's bin and reach, in seconds
MAX_POINTS = 720  # of a plot


class _Tier:
    """A ring of bins. A row belongs to the bin that `number` gives it."""

    def __init__(self, bin_s: int, reach_s: int, width: int, peaks: bool) -> None:
        self.bin_s, self.reach_s = bin_s, reach_s
        rows = reach_s // bin_s + MAX_POINTS  # a plot's first point may begin before its span does
        self.number = np.full(rows, -1)
        self.total, self.count = np.zeros((rows, width), np.float32), np.zeros((rows, width), np.uint8)
        self.peak = np.zeros((rows, width), np.float32) if peaks else None

    def add(self, time_s: float, columns: Ints | slice, values: F32) -> None:
        number = int(time_s // self.bin_s)
        row = number % len(self.number)
        if self.number[row] != number:
            self.number[row], self.total[row], self.count[row] = number, 0, 0
            if self.peak is not None:
                self.peak[row] = 0
        self.total[row, columns] += values
        self.count[row, columns] += 1
        if self.peak is not None:
            self.peak[row, columns] = np.maximum(self.peak[row, columns], values)


class Bins:
    """Each column is a quantity of 0 or more. Add to a column at most 16 times a second."""

    def __init__(self, width: int, peaks: bool = False) -> None:
        self._tiers = [_Tier(bin_s, reach_s, width, peaks) for bin_s, reach_s in TIERS]

    def add(self, time_s: float, values: ArrayLike, columns: Sequence[int] | None = None) -> None:
        chosen = slice(None) if columns is None else np.array(columns, np.int64)
        array = np.asarray(values, np.float32)
        for tier in self._tiers:
            tier.add(time_s, chosen, array)

    def clear(self, column: int) -> None:
        for tier in self._tiers:
            tier.total[:, column] = tier.count[:, column] = 0

    def means(self, axis: "Axis", columns: Sequence[int]) -> F32:
        """Return (columns, points), with NaN where nothing was added."""
        tier = self._tiers[axis.tier]
        total, count = (self._gather(axis, part, columns).sum(1) for part in (tier.total, tier.count))
        means: F32 = np.where(count, total / np.maximum(count, 1), np.nan).T
        return means

    def peaks(self, axis: "Axis", columns: Sequence[int]) -> F32:
        tier = self._tiers[axis.tier]
        assert tier.peak is not None
        peak, count = (self._gather(axis, part, columns).max(1) for part in (tier.peak, tier.count))
        peaks: F32 = np.where(count, peak, np.nan).T
        return peaks

    def _gather(self, axis: "Axis", table: np.ndarray, columns: Sequence[int]) -> np.ndarray:
        """Return (points, bins of a point, columns), with 0 for bins that are not held."""
        tier = self._tiers[axis.tier]
        numbers = (axis.first_s + np.arange(0, axis.points * axis.step_s, tier.bin_s)) // tier.bin_s
        rows = numbers % len(tier.number)
        held = table[np.ix_(rows, np.array(columns, np.int64))] * (tier.number[rows] == numbers)[:, None]
        return np.reshape(held, (axis.points, axis.step_s // tier.bin_s, len(columns)))


class Axis:
    """The points of a plot. They stand at whole steps, so that it does not shimmer as time goes on."""

    def __init__(self, from_s: float, to_s: float, now_s: float) -> None:
        self.tier = next((i for i, (_, reach_s) in enumerate(TIERS) if now_s - from_s <= reach_s), -1)
        bin_s = TIERS[self.tier][0]
        self.step_s = bin_s * max(1, math.ceil((to_s - from_s) / MAX_POINTS / bin_s - 1e-6))
        self.first_s = int(from_s // self.step_s) * self.step_s
        self.points = int(to_s - self.first_s) // self.step_s + 1
