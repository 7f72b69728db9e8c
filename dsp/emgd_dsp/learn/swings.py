"""Telling from the baseline that the needle is on its way. The fibres that it pricks can pass for units."""

import numpy as np

from emgd_dsp.arrays import F32, F64
from emgd_dsp.learn.tuning import TUNING

STRIDE, STEPS = 50, 10  # working samples in a step of the baseline, and steps in a block
BLOCK = STRIDE * STEPS
CALM = 16  # blocks, after which a further swing is another move's


def _baseline(signal: F32) -> tuple[F64, F64]:
    """For each block of LPD-filtered signal but the first: how far the baseline goes, and its roughness."""
    channels, count = len(signal), signal.shape[1] // BLOCK
    steps = np.nan_to_num(signal[:, : count * BLOCK].reshape(channels, -1, STRIDE).sum(2, dtype=np.float64))
    levels = np.median(steps.cumsum(1).reshape(channels, count, STEPS), 2)
    bends = np.diff(steps.reshape(channels, count, STEPS)[:, 1:])
    return np.median(np.abs(np.diff(levels)), 0), np.median(np.abs(bends), (0, 2))


def usual_swing(signal: F32) -> float:
    """How far a baseline goes in a block as a rule; without bound if the signal is too short to say."""
    return float(np.quantile(_baseline(signal)[0], 0.75)) if signal.shape[1] >= 2 * BLOCK else np.inf


def calm_since(signal: F32, swing: float) -> int:
    """The sample at which a baseline first settles, to what its MUPs or its usual swing explain."""
    if signal.shape[1] < 2 * BLOCK:
        return 0
    ways, roughness = _baseline(signal)
    usual = np.maximum(swing, roughness)
    ends = np.append(0, np.flatnonzero(ways > TUNING.swing * usual) + 2)
    return int(ends[np.argmax(np.diff(ends, append=2**31) > CALM)]) * BLOCK
