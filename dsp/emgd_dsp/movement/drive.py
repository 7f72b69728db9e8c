"""A smooth, proportional control signal for each group, from the firings of all its units."""

import numpy as np

from emgd_dsp.arrays import F64, Array

TIME_CONSTANT_S = 0.05  # of each of two low-pass stages; a firing's effect is centred twice as late
FULL_RATE_HZ = 20.0  # the drive is 1 when all of a group's units fire at this rate,
PEAK_MEMORY_S = 120.0  # or at the highest total lately, if that is more


class Drive:
    """The cumulative spike train through a critically damped filter, as a muscle turns firings into force.

    It asks for no unit's id, so merges and relearning leave it as it is.
    """

    def __init__(self, groups: int, rate_hz: float, range_hz: tuple[float, float] | None = None) -> None:
        """`range_hz` fixes the sums of rates that give 0 and 1."""
        self._rate_hz, self._range_hz, self._sample = rate_hz, range_hz, 0
        self._first, self._second, self._peak_hz = np.zeros((3, groups))

    def advance(self, sample: int, firings: Array, units: Array) -> F64:
        """Take the MUP rows of firings up to a sample, and each group's number of units. Return 0 to 1."""
        elapsed_s, self._sample = max(sample - self._sample, 0) / self._rate_hz, sample
        elapsed = elapsed_s / TIME_CONSTANT_S
        ages = np.maximum(sample - firings["sample"], 0) / self._rate_hz / TIME_CONSTANT_S
        weights, groups = np.exp(-ages) / TIME_CONSTANT_S, len(self._first)
        self._second = (self._second + elapsed * self._first) * np.exp(-elapsed)
        self._second += np.bincount(firings["group"], ages * weights, groups)
        self._first = self._first * np.exp(-elapsed) + np.bincount(firings["group"], weights, groups)
        if self._range_hz:
            return np.asarray(np.interp(self._second, self._range_hz, (0, 1)))
        self._peak_hz = np.maximum(self._peak_hz * np.exp(-elapsed_s / PEAK_MEMORY_S), self._second)
        return np.asarray(self._second / np.maximum(self._peak_hz, FULL_RATE_HZ * np.maximum(units, 1)))
