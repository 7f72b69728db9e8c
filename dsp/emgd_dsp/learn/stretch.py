"""A stretch of one group's signal, unfiltered and filtered."""

from collections.abc import Sequence

import numpy as np

from emgd_dsp.arrays import F32, Ints, Read
from emgd_dsp.bank import LEAD_MS, TAIL_MS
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

    def unfiltered(self, ticks: Ints) -> F32:
        """Return (MUPs, channels, samples) at those ticks where the signal is whole, each less its baseline."""
        lead, length = (round(ms * self.rate_hz / 1000) for ms in (LEAD_MS, LEAD_MS + TAIL_MS))
        starts = self.samples(ticks) - self.first - lead
        starts = starts[(starts >= 0) & (starts <= len(self.raw) - length)]
        mups = np.lib.stride_tricks.sliding_window_view(self.raw, length, 0)[starts]
        baseline = mups.mean(2, keepdims=True)
        whole = np.isfinite(baseline).all((1, 2))
        return np.asarray(mups[whole] - baseline[whole], np.float32)
