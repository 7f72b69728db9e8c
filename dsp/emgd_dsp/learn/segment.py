"""A segment of one group's signal, unfiltered and filtered."""

from collections.abc import Sequence

import numpy as np

from emgd_dsp.arrays import Array, Ints, Read
from emgd_dsp.live.lpd import filtered
from emgd_dsp.live.state import RATE_HZ, TICK_RATE_HZ, TICKS
from emgd_dsp.records import MUP


class Segment:
    def __init__(self, read: Read, start: int, stop: int, channels: Sequence[int], rate_hz: float) -> None:
        self.first, self.stop, self.rate_hz = start, stop, rate_hz
        self.channels, self.raw = channels, read(start, stop, channels)
        self.signal, self.origin = filtered(self.raw, start, rate_hz)

    @property
    def seconds(self) -> float:
        return len(self.signal.T) / RATE_HZ

    def samples(self, ticks: Ints) -> Ints:
        """Turn ticks of the segment into the source's samples."""
        return np.array(np.rint((ticks + self.origin * TICKS) * (self.rate_hz / TICK_RATE_HZ)), np.int64)

    def sample(self, working: int) -> int:
        """Turn a working sample of the segment into the source's."""
        return round((working + self.origin) * self.rate_hz / RATE_HZ)

    def working(self, sample: int) -> int:
        return round(sample * RATE_HZ / self.rate_hz) - self.origin

    def ticks(self, samples: Ints) -> Ints:
        return np.array(np.rint(samples * (TICK_RATE_HZ / self.rate_hz)) - self.origin * TICKS, np.int64)

    def mups(self, matches: Array, group: int) -> Array:
        """Turn MATCH rows of the segment into MUP rows."""
        mups = np.zeros(len(matches), MUP)
        mups["sample"], mups["group"] = self.samples(matches["tick"]), group
        for name in ("unit", "certainty", "superimposed"):
            mups[name] = matches[name]
        return mups
