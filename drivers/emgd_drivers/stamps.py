"""Finds lost samples from their timestamps, for streams that carry no counter.

Some senders compute each stamp from their sample clock. Then a step of whole periods is a gap, found
at once and exactly. Most stamp a chunk when they push it, and then only lasting lateness shows a gap.
"""

import math

import numpy as np
from numpy.typing import NDArray

from emgd_drivers.lateness import LEAST_STEP_S, WINDOW_S, Lateness, estimated_gap
from emgd_drivers.notices import Notices

EXACT_S = 2e-6  # computed stamps keep to this, and no scheduler does
EXACT_PULLS = 20  # stamps count as computed after so many pulls, and a window of samples, have kept to it
BACK_S = 0.5  # a late sender's chunks overlap by their length; more is a step of its clock
MAX_STAMP_S = 1e12  # past this, a stamp is not a time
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
        self._lateness = Lateness(rate_hz)

    def number(self, stamps: NDArray[np.float64], now: float) -> list[tuple[int, int, int]]:
        """Split one pull into runs: (the index of the run's first sample, its start and stop in the pull)."""
        length, newest = len(stamps), float(stamps[-1])
        if not abs(newest) < MAX_STAMP_S:
            newest = math.nan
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
        self._host_zero = min(self._host_zero, now - self._count * self._period_s)
        step_s = self._lateness.step_s(self._count, newest)
        if step_s > 0 and self._could_be_lost(step_s, now):
            self._count += round(step_s / self._period_s)
            self._notices.flash("estimated_gap", estimated_gap(self._name, step_s))
        elif step_s:
            self._clock_stepped(step_s)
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
                return self._place(stamps, last, round(periods))
            self._clock_stepped(excess_s)
            return []
        self._exact_pulls = self._exact_samples = 0
        if excess_s < -LEAST_STEP_S if trusted else stamps[-1] < last - BACK_S:
            self._clock_stepped(excess_s)
        return []

    def _place(self, stamps: NDArray[np.float64], last: float, total: int) -> list[tuple[int, int]]:
        with np.errstate(all="ignore"):
            lost = np.rint(np.diff(stamps, prepend=last) / self._period_s - 1)
            places = np.flatnonzero(lost > 0)
            if lost[places].sum() != total:  # the stamps within the pull are not in order
                return [(0, total)]
        return [(int(at), int(lost[at])) for at in places]

    def _could_be_lost(self, step_s: float, now: float) -> bool:
        return step_s < now - self._host_zero - self._count * self._period_s + HOST_DOUBT_S

    def _clock_stepped(self, step_s: float) -> None:
        self._lateness.forget()
        self._notices.flash(
            "clock_step",
            f"The timestamps of {self._name} jumped by {step_s:+.3f} s. emgd times by counting samples, so "
            "its events are not affected. Have the sender take its stamps from LSL's local_clock().",
        )
