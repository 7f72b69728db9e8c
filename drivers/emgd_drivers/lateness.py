"""Infers loss from timing alone, for streams that carry no counter.

A sample that comes later than its number says may merely be late. But lateness recovers, drift is a
slope, and loss is a step: the least lateness rises, and then stays level.
"""

import math
from collections import deque

WINDOW_S = 0.25
BEFORE, AFTER = 8, 4  # the windows that give the level on each side of a step
LEAST_STEP_S = 0.01
SPREADS = 5  # a step must exceed the level's spread so many times, which no steady drift does


class Lateness:
    def __init__(self, rate_hz: float) -> None:
        self._period_s = 1 / rate_hz
        self._window = max(1, round(WINDOW_S * rate_hz))
        self._levels: deque[float] = deque(maxlen=BEFORE + AFTER)
        self._level = math.inf
        self._window_stop = self._window

    def step_s(self, count: int, time_s: float) -> float:
        """Note that `count` samples had come by `time_s`. Return a step, once, when it is sure; else 0."""
        self._level = min(self._level, time_s - count * self._period_s)
        if count < self._window_stop:
            return 0.0
        if math.isfinite(self._level):
            self._levels.append(self._level)
        self._level, self._window_stop = math.inf, count + self._window
        levels = list(self._levels)
        before, after = levels[:-AFTER], levels[-AFTER:]
        if not before:
            return 0.0
        step_s = min(after) - min(before)
        if step_s > _doubt_s(after) or (len(before) == BEFORE and -step_s > _doubt_s(before)):
            self.forget()
            return step_s
        return 0.0

    def forget(self) -> None:
        """Start again, since the count or the clock has jumped."""
        self._levels.clear()
        self._level = math.inf


def _doubt_s(levels: list[float]) -> float:
    return LEAST_STEP_S + SPREADS * (max(levels) - min(levels))


def estimated_gap(name: str, step_s: float) -> str:
    return (
        f"The timing of {name} shows that about {1000 * step_s:.0f} ms were lost a second ago; the gap's "
        "length and place are estimates. Check the sender, the link, and this computer's load."
    )
