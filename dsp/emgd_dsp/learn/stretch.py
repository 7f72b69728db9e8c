"""A stretch of one group's signal, unfiltered and filtered."""

from collections.abc import Sequence

import numpy as np

from emgd_dsp.arrays import Ints, Read
from emgd_dsp.live.lpd import filtered
from emgd_dsp.live.state import RATE_HZ, TICK_RATE_HZ, TICKS


class Stretch:
    def __init__(self, read: Read, start: int, stop: int, channels: Sequence[int], rate_hz: float) -> None:
        self.first, self.rate_hz = start, rate_hz
        self.raw = read(start, stop, channels)
        self.signal, self.origin = filtered(self.raw, start, rate_hz)

    @property
    def seconds(self) -> float:
        return self.signal.shape[1] / RATE_HZ

    def samples(self, ticks: Ints) -> Ints:
        """Turn ticks of the stretch into the source's samples."""
        return np.rint((ticks + self.origin * TICKS) * (self.rate_hz / TICK_RATE_HZ)).astype(np.int64)

    def ticks(self, samples: Ints) -> Ints:
        return np.rint(samples * (TICK_RATE_HZ / self.rate_hz)).astype(np.int64) - self.origin * TICKS
