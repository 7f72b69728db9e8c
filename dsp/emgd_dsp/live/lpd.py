"""The low-pass differentiating filter (Parsaei 2011, equation 5.8), joined with the change to the
working rate.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from emgd_dsp.arrays import F32
from emgd_dsp.jit import hot, inner
from emgd_dsp.live.state import RATE_HZ

HALF_WIDTH_MS = 0.096  # three samples each side at 31.25 kHz
LOBES = 2  # of the Lanczos kernel that resamples; more would add delay
PHASES = 32


class Lpd(NamedTuple):
    taps: F32  # (PHASES, width): one row for each position of an output between two inputs
    step: float  # source samples a working sample

    @property
    def reach(self) -> int:
        """How many source samples the filter needs on each side."""
        return int(self.taps.shape[1] // 2)


@functools.cache
def design(rate_hz: float) -> Lpd:
    half = max(1, round(HALF_WIDTH_MS * rate_hz / 1000))
    # A ramp of 1 uV a working sample comes out as 1, whatever the source's rate.
    difference = np.sign(np.arange(-half, half + 1)) * rate_hz / RATE_HZ / (half * (half + 1))
    stretch = max(1.0, rate_hz / RATE_HZ)
    side = math.ceil(LOBES * stretch)
    offsets = (np.arange(1 - side, side + 1) - np.arange(PHASES)[:, None] / PHASES) / stretch
    lanczos = np.sinc(offsets) * np.sinc(offsets / LOBES) * (np.abs(offsets) < LOBES)
    taps = [np.convolve(row / row.sum(), difference) for row in lanczos]
    return Lpd(np.array(taps, np.float32), rate_hz / RATE_HZ)


@inner
def locate(index: int, step: float) -> tuple[int, int]:
    """Return the source sample at or before a working sample, and the phase past it."""
    position = int(index * step * PHASES + 0.5)
    return position // PHASES, position % PHASES


@hot
def filter_into(samples: F32, first: int, taps: F32, step: float, start: int, stop: int, out: F32) -> None:
    """Compute working samples `start` to `stop`. `samples` (channels, n) begins at source sample `first`."""
    width = taps.shape[1]
    for i in range(stop - start):
        sample, phase = locate(start + i, step)
        begin, row = sample - first + 1 - width // 2, taps[phase]
        for channel in range(samples.shape[0]):
            total = np.float32(np.nan)
            if begin >= 0 and begin + width <= samples.shape[1]:
                near, total = samples[channel, begin:], np.float32(0)
                for k in range(width):
                    total += row[k] * near[k]
            out[channel, i] = total


def filtered(
    samples: F32, first: int, rate_hz: float, span: tuple[int, int] | None = None
) -> tuple[F32, int]:
    """Filter a stretch of (samples, channels). Return (channels, working samples), and their first index.

    Those are all that the stretch gives, or else a `span` of them, with NaN where it does not reach.
    """
    lpd = design(rate_hz)
    start, stop = span or (
        math.ceil((first + lpd.reach) / lpd.step),
        math.floor((first + len(samples) - lpd.reach) / lpd.step),
    )
    out = np.empty((samples.shape[1], max(0, stop - start)), np.float32)
    filter_into(np.array(samples.T, np.float32, order="C"), first, lpd.taps, lpd.step, start, stop, out)
    return out, start
