"""One group's samples, and the way between their counter and the working rate's."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from emgd_dsp.arrays import F32, Array, Ints, Read
from emgd_dsp.live.lpd import design, filtered
from emgd_dsp.live.state import LENGTH, RATE_HZ, TICK_RATE_HZ, TICKS
from emgd_dsp.records import MUP


@dataclass
class Source:
    """Ticks and working samples here count from the source's sample 0."""

    read: Read
    group: int
    channels: Sequence[int]
    rate_hz: float
    raw: Read | None = None  # the samples before cleaning, if they are cleaned

    def sample(self, working: int) -> int:
        return round(working * self.rate_hz / RATE_HZ)

    def working(self, sample: int) -> int:
        """One past the last working sample that the samples before this one give."""
        lpd = design(self.rate_hz)
        return max(0, int((sample - lpd.reach) / lpd.step))

    def samples(self, ticks: Ints) -> Ints:
        return np.array(np.rint(ticks * (self.rate_hz / TICK_RATE_HZ)), np.int64)

    def ticks(self, samples: Ints) -> Ints:
        return np.array(np.rint(samples * (TICK_RATE_HZ / self.rate_hz)), np.int64)

    def signal(self, start: int, stop: int) -> F32:
        """The LPD-filtered (channels, working samples) of a span."""
        reach = design(self.rate_hz).reach
        first, last = max(0, self.sample(start) - reach - 1), self.sample(stop - 1) + reach + 1
        return filtered(self.read(first, last, self.channels), first, self.rate_hz, (start, stop))[0]

    def around(self, samples: Ints) -> tuple[F32, int]:
        """The unfiltered (samples, channels) that hold the MUPs at some samples, and the first of them."""
        first = max(0, int(samples.min()) - self.sample(LENGTH))
        return self.read(first, int(samples.max()) + self.sample(LENGTH), self.channels), first

    def mups(self, matches: Array, origin: int) -> Array:
        """Turn the MATCH rows of a window that starts at a working sample into MUP rows."""
        mups = np.zeros(len(matches), MUP)
        mups["sample"] = self.samples(np.maximum(matches["tick"] + origin * TICKS, 0))
        mups["group"] = self.group
        for name in ("unit", "certainty", "superimposed"):
            mups[name] = matches[name]
        return mups
