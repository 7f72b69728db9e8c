"""Relates a source's sample counter to the host's clock.

Delivery can only delay a sample, so the least delayed block of each second marks the source's own
clock. A line through such marks gives the true rate, and a block's distance from it is the lag.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class ClockTuning:
    window_s: float = 1.0  # one mark is taken in each
    history: int = 300  # marks: long enough for 1 ppm, short enough to follow a crystal as it warms
    outlier_s: float = 0.02  # a mark this far from the line is not jitter
    max_outliers: int = 3  # so many in a row mean that the source paused, or changed its pace
    min_fit_s: float = 10.0  # over less, jitter outweighs a crystal's error
    idle_share: float = 0.5  # a reader that waits this much of the time has no backlog
    lump_s: float = 0.01  # between the 1 ms of a well set adapter and an FTDI's default of 16 ms
    lumpy_share: float = 0.8  # of a window, spent in waits of that length


TUNING = ClockTuning()

_Mark = tuple[int, float]  # a sample, and when it arrived


class SampleClock:
    """Give `observe` every block."""

    def __init__(self, rate_hz: float) -> None:
        self.lag_s = 0.0  # how much later than the promptest blocks the last one was read
        self.lump_s = 0.0  # the mean wait for a block in the last window, if it was mostly long waits
        self._line = (0, 0.0, 1 / rate_hz)  # a sample, its time, the period; one tuple, for other threads
        self._marks: deque[_Mark] = deque(maxlen=TUNING.history)
        self._outliers: list[_Mark] = []
        self._start_window(0.0)

    def _start_window(self, now: float) -> None:
        self._window_start = now
        self._least_lag_s = math.inf
        self._mark: _Mark = (0, now)
        self._waited_s = self._lumps_s = 0.0
        self._lumps = 0

    @property
    def rate_hz(self) -> float:
        return 1 / self._line[2]

    def host_time(self, sample: float) -> float:
        origin, time_s, period_s = self._line
        return time_s + (sample - origin) * period_s

    def restart(self, stop: int, now: float) -> None:
        """Start afresh, at the rate found so far, from a block that ends at `stop`."""
        self._line = (stop, now, self._line[2])
        self._marks.clear()
        self._outliers.clear()
        self._start_window(now)

    def observe(self, stop: int, now: float, waited_s: float) -> bool:
        """Note a block that ends at `stop`. Return whether it completed a window."""
        origin, time_s, period_s = self._line
        lag_s = now - time_s - (stop - origin) * period_s
        if lag_s < self._least_lag_s:
            self._least_lag_s, self._mark = lag_s, (stop, now)
        if lag_s < 0:
            self._line = (stop, now, period_s)
            self._least_lag_s = lag_s = 0.0
        self.lag_s = lag_s
        self._waited_s += waited_s
        if waited_s > TUNING.lump_s:
            self._lumps += 1
            self._lumps_s += waited_s
        elapsed_s = now - self._window_start
        if elapsed_s < TUNING.window_s:
            return False
        lumpy = self._lumps > 1 and self._lumps_s > TUNING.lumpy_share * elapsed_s
        self.lump_s = self._lumps_s / self._lumps if lumpy else 0.0
        self._add(self._mark, idle=self._waited_s > TUNING.idle_share * elapsed_s)
        self._start_window(now)
        return True

    def _add(self, mark: _Mark, idle: bool) -> None:
        off_s = _delay(mark, self._marks[-1], self._line[2]) if self._marks else 0.0
        if abs(off_s) < TUNING.outlier_s:
            self._outliers.clear()
            self._marks.append(mark)
        elif not idle:
            # The reader is falling behind or catching up. That is lag, and says nothing of the source's pace.
            if off_s < 0:
                self.restart(*mark)
            return
        else:
            self._outliers.append(mark)
            if len(self._outliers) < TUNING.max_outliers:
                self._line = (*mark, self._line[2])
                return
            self._marks = deque(self._outliers, maxlen=TUNING.history)
            self._outliers = []
        period_s = self._fit_period()
        recent = [self._marks[-1 - i] for i in range(min(TUNING.max_outliers, len(self._marks)))]
        self._line = (*min(recent, key=lambda each: _delay(each, mark, period_s)), period_s)

    def _fit_period(self) -> float:
        known_s = self._line[2]
        if len(self._marks) < 3:
            return known_s
        samples, times = (np.array(self._marks) - self._marks[0]).T
        span, span_s = promptest_span(samples, times, rough_s := times[-1] / samples[-1])
        if span_s <= 0:
            return known_s
        period_s = span_s / span
        straight = np.ptp(times - samples * rough_s) < max(
            TUNING.outlier_s, 0.1 * abs(period_s - known_s) * span
        )
        plainly_off = straight and abs(period_s - known_s) * span > TUNING.outlier_s
        return period_s if span_s > TUNING.min_fit_s or plainly_off else known_s


def promptest_span(counts: NDArray[Any], times: NDArray[Any], rough_period_s: float) -> tuple[float, float]:
    """Return the count and the time between the least delayed arrivals of the first third and the last."""
    delays, third = times - counts * rough_period_s, len(counts) // 3
    early, late = delays[:third].argmin(), len(delays) - third + delays[-third:].argmin()
    return float(counts[late] - counts[early]), float(times[late] - times[early])


def _delay(mark: _Mark, reference: _Mark, period_s: float) -> float:
    return mark[1] - reference[1] - (mark[0] - reference[0]) * period_s
