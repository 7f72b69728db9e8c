"""Finds lost samples from their timestamps, for streams that carry no counter.

Some senders compute each stamp from their sample clock. Then a step of whole periods is a gap, found
at once and exactly. Most stamp a chunk when they push it, so a step may be mere lateness. But lateness
recovers and loss does not: a gap is inferred when the least lateness rises and then stays level.
"""

import math
from collections import deque

import numpy as np
from numpy.typing import NDArray

from emgd_drivers.notices import Notices

EXACT_S = 2e-6  # computed stamps keep to this, and no scheduler does
EXACT_PULLS = 20  # stamps count as computed after so many pulls, and a window of samples, have kept to it
WINDOW_S = 0.25
BEFORE, AFTER = 8, 4  # the windows that give the level on each side of a step
LEAST_STEP_S = 0.01
SPREADS = 5  # a step must exceed the level's spread so many times, which no steady drift does
BACK_S = 0.5  # a late sender's chunks overlap by their length; more is a step of its clock
HOST_DOUBT_S = 2.0  # samples can only have been lost if about as much time has passed here too


class StampCounter:
    """Numbers samples from 0, leaving room for those that were lost."""

    def __init__(self, name: str, rate_hz: float, notices: Notices) -> None:
        self._name = name
        self._period_s = 1 / rate_hz
        self._window = max(1, round(WINDOW_S * rate_hz))
        self._notices = notices
        self._count = 0
        self._last_stamp: float | None = None
        self._exact_pulls = self._exact_samples = 0
        self._host_zero = math.inf
        self._levels: deque[float] = deque(maxlen=BEFORE + AFTER)
        self._start_window()

    def number(self, stamps: NDArray[np.float64], now: float) -> list[tuple[int, int, int]]:
        """Split one pull into runs: (the index of the run's first sample, its start and stop in the pull)."""
        length, newest = len(stamps), float(stamps[-1])
        last, self._last_stamp = self._last_stamp, newest
        cuts: list[tuple[int, int]] = []
        if last is not None and math.isfinite(newest - last):
            cuts = self._exact_gaps(stamps, last, newest - last - length * self._period_s, now)
        runs, start = [], 0
        for stop, lost in [*cuts, (length, 0)]:
            if stop > start:
                runs.append((self._count, start, stop))
            self._count += stop - start + lost
            start = stop
        elapsed_s = self._count * self._period_s
        self._host_zero = min(self._host_zero, now - elapsed_s)
        self._level = min(self._level, newest - elapsed_s)
        if self._count >= self._window_stop:
            self._close_window(now)
        return runs

    def _exact_gaps(
        self, stamps: NDArray[np.float64], last: float, excess_s: float, now: float
    ) -> list[tuple[int, int]]:
        """Return (place in the pull, samples lost before it)."""
        trusted = self._exact_pulls >= EXACT_PULLS and self._exact_samples >= self._window
        self._exact_pulls += 1
        self._exact_samples += len(stamps)
        if abs(excess_s) < EXACT_S:
            return []
        periods = excess_s / self._period_s
        if periods > 0 and abs(periods - round(periods)) * self._period_s < EXACT_S:
            if not trusted:
                return []
            if self._could_be_lost(excess_s, now):
                lost = np.rint(np.diff(stamps, prepend=last) / self._period_s - 1)
                return [(int(at), int(lost[at])) for at in np.flatnonzero((lost > 0) & (lost < periods + 1))]
            self._clock_stepped(excess_s)
            return []
        self._exact_pulls = self._exact_samples = 0
        if excess_s < -LEAST_STEP_S if trusted else stamps[-1] < last - BACK_S:
            self._clock_stepped(excess_s)
        return []

    def _start_window(self) -> None:
        self._level = math.inf
        self._window_stop = self._count + self._window

    def _close_window(self, now: float) -> None:
        if math.isfinite(self._level):
            self._levels.append(self._level)
        levels = list(self._levels)
        before, after = levels[:-AFTER], levels[-AFTER:]
        if before:
            step_s = min(after) - min(before)
            if step_s > LEAST_STEP_S + SPREADS * (max(after) - min(after)):
                if self._could_be_lost(step_s, now):
                    self._lose(step_s)
                else:
                    self._clock_stepped(step_s)
            elif len(before) == BEFORE and -step_s > LEAST_STEP_S + SPREADS * (max(before) - min(before)):
                self._clock_stepped(step_s)
        self._start_window()

    def _could_be_lost(self, step_s: float, now: float) -> bool:
        return step_s < now - self._host_zero - self._count * self._period_s + HOST_DOUBT_S

    def _lose(self, step_s: float) -> None:
        lost = round(step_s / self._period_s)
        self._count += lost
        levels = [level - lost * self._period_s for level in list(self._levels)[-AFTER:]]
        self._levels = deque(levels, maxlen=BEFORE + AFTER)
        self._notices.flash(
            "estimated_gap",
            f"The timestamps of {self._name} show that about {1000 * step_s:.0f} ms were lost a second ago; "
            "the length and the place are estimates. Check the sender and the network.",
        )

    def _clock_stepped(self, step_s: float) -> None:
        self._levels.clear()
        self._start_window()
        self._notices.flash(
            "clock_step",
            f"The timestamps of {self._name} jumped by {step_s:+.3f} s. emgd times by counting samples, so "
            "its events are not affected. Have the sender take its stamps from LSL's local_clock().",
        )
