"""The edges of channels that have two levels, found as the samples come."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from emgd_drivers.files.units import fold, microvolts_per
from emgd_drivers.source import AuxChannel
from emgd_dsp.arrays import F32

TRIGGER = re.compile(r"trig|sync|ttl|stim|mark|event|status|digital|pulse|button|switch", re.IGNORECASE)
SENSOR = re.compile(
    r"force|torque|angle|acc|gyro|position|press|load|count|time|index|e[ce]g|eda", re.IGNORECASE
)
LEAST_STEP = 0.5  # in volts, or in counts
NO_UNITS = ("", "nu", "none", "a.u.", "au", "counts")
RISE_S, MIN_RISE = 0.001, 4  # the time, and the least number of samples, that an amplifier's filter takes
STEADY = 16  # samples before the first edge, which tell the level and its noise
NOISE_STEPS = 8  # typical steps from sample to sample, by which noise may stray from a level
# Of the swing. The two are apart, so that noise on an edge does not make several.
AWAY, BACK = 0.5, 0.4
MAX_FALSE_STARTS = 100  # of an unnamed channel, which is then no longer looked at
MAX_EDGES_HZ = 2_000  # more would hold up the firings


class _Line:
    """One channel. It has an edge wherever it leaves the span from `low` to `high`."""

    def __init__(self, channel: AuxChannel, rise: int) -> None:
        self._named = channel.digital or bool(TRIGGER.search(channel.label))
        self._volts = microvolts_per(channel.unit)
        self._least, self._rise = LEAST_STEP * 1e6 / (self._volts or 1e6), rise
        self._base, self._swing = 0.0, float(channel.digital)  # the first level, and the other less that
        self._away, self._false_starts = False, 0
        self.low, self.high = np.inf, -np.inf

    def edges(self, x: F32, start: int, most: int) -> Iterator[tuple[int, bool]]:
        """Yield the index of each edge from `start` on, and whether it rises."""
        for _ in range(most):
            outside = np.flatnonzero((x[start:] < self.low) | (x[start:] > self.high))
            if not len(outside):
                return
            at = start + int(outside[0])
            start, rising = at + 1, bool(x[at] > self.high)
            if self._swing and self.low > self.high:  # a digital input's first sample
                self._away = bool(x[at] > 0.5)
                self._bound(x[at:start])
            elif self._is_step(x, at) if self._swing else self._find_levels(x, at):
                self._away = not self._away
                self._bound(x[at : at + self._rise])
                yield at, rising
            else:
                self._false_start(x, at)
                start = max(start, self._rise + STEADY)
        if self._swing and np.isfinite(self.low) != np.isfinite(self.high):  # too many: follow it unheard
            self._away = not self._away if not self.low <= x[-1] <= self.high else self._away
            self._bound(x[-1:])

    def _find_levels(self, x: F32, at: int) -> bool:
        """A first edge is a leap from a steady level, far greater than its noise or its slope would give."""
        before = x[: max(at - self._rise, 0)][-STEADY:]
        if len(before := before[np.isfinite(before)]) < STEADY // 2:
            return False
        base, spread = float(np.median(before)), float(np.ptp(before))
        if abs(leap := float(x[at]) - base) < max(0.8 * self._least, spread * (2 + self._rise / STEADY)):
            return False
        self._base, self._swing, self._least = base, leap, max(self._least, 2 * spread)
        return True

    def _is_step(self, x: F32, at: int) -> bool:
        return self._named or not np.ptp(x[max(at - self._rise, 0) : at + 1]) < 0.1 * abs(self._swing)

    def _false_start(self, x: F32, at: int) -> None:
        """A channel that wanders, or glides back from a step, is a sensor's."""
        self._false_starts += 1
        if not self._named and (self._swing or self._false_starts > MAX_FALSE_STARTS):
            self.low, self.high = -np.inf, np.inf
            return
        steps = np.abs(np.diff(x[: at + 1][-STEADY:]))
        noise = float(np.nanmedian(steps)) if np.isfinite(steps).sum() > 2 else 0.0
        margin = max(self._least, NOISE_STEPS * noise)
        self.low, self.high = float(x[at]) - margin, float(x[at]) + margin

    def _bound(self, after: F32) -> None:
        # Codes differ in size, so for them the least step stays the limit.
        swing = np.copysign(2 * self._least, self._swing)
        if self._volts:
            self._swing = swing = max(self._swing, *(after - self._base).tolist(), key=abs)
        limit = self._base + (BACK if self._away else AWAY) * swing
        self.low, self.high = (limit, np.inf) if (swing > 0) == self._away else (-np.inf, limit)


class Triggers:
    def __init__(self, channels: Sequence[AuxChannel], rate_hz: float) -> None:
        rise = max(MIN_RISE, round(RISE_S * rate_hz))
        self._rate_hz, self._kept = rate_hz, rise + STEADY
        self._lines = {at: _Line(each, rise) for at, each in enumerate(channels) if _may_have_edges(each)}
        self._low, self._high = np.full((2, len(channels)), [[-np.inf], [np.inf]], np.float32)
        for at, line in self._lines.items():
            self._low[at], self._high[at] = line.low, line.high
        self._recent = np.empty((0, len(channels)), np.float32)

    def find(self, first: int, samples: F32) -> list[tuple[int, int, bool]]:
        """Return the sample, the channel's index and whether it rises, for each edge of the next block."""
        if not self._lines:
            return []
        start, recent = len(self._recent), np.concatenate([self._recent, samples])
        self._recent = recent[-self._kept :]
        if not (outside := (samples < self._low) | (samples > self._high)).any():
            return []
        found, most = [], 4 + round(MAX_EDGES_HZ * len(samples) / self._rate_hz)
        for channel in np.flatnonzero(outside.any(axis=0)).tolist():
            line = self._lines[channel]
            found += [
                (first + at - start, channel, up) for at, up in line.edges(recent[:, channel], start, most)
            ]
            self._low[channel], self._high[channel] = line.low, line.high
        return sorted(found)


def _may_have_edges(channel: AuxChannel) -> bool:
    unnamed = (fold(channel.unit) in NO_UNITS or microvolts_per(channel.unit)) and not SENSOR.search(
        channel.label
    )
    return bool(channel.digital or TRIGGER.search(channel.label) or unnamed)
