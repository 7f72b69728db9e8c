"""Single MUPs of each unit, cut from a recording."""

from collections.abc import Callable, Mapping

import numpy as np

from emgd_dsp.arrays import F32, Array
from emgd_dsp.quantify.mup import level
from emgd_dsp.quantify.residual import lead_samples, residual

STRETCH_S = 4.0  # a unit's MUPs come from one stretch, so that they are consecutive and cheap to read
MOST_MUPS = 40
WELL_FILLED = 0.7  # a stretch serves a unit if it holds this share of what the unit's best one does


def cut_shimmers(
    read: Callable[[int, int], F32], mups: Array, waveforms: Mapping[int, Array], rate_hz: float
) -> dict[int, F32]:
    """Return MUPs of each unit of one group, as (MUPs, channels, samples), with the other units taken away.

    `read(start, stop)` gives the group's samples, NaN where there are none.
    """
    span, lead = round(STRETCH_S * rate_hz), lead_samples(rate_hz)
    margin = max((waveform.shape[1] for waveform in waveforms.values()), default=0)
    residuals: dict[int, F32] = {}
    shimmers = {}
    for unit, waveform in waveforms.items():
        samples = np.sort(mups["sample"][(mups["unit"] == unit) & (mups["sample"] >= 0)])
        if not len(samples):
            shimmers[unit] = np.zeros((0, *waveform.shape), np.float32)
            continue
        counts = np.bincount(samples // span)
        good = np.flatnonzero(counts >= WELL_FILLED * counts.max()).tolist()
        stretch = next((index for index in residuals if index in good), good[len(good) // 2])
        first = stretch * span - margin
        if stretch not in residuals:
            signal = read(first, first + span + 2 * margin)
            residuals[stretch] = residual(signal, first, mups, waveforms, rate_hz)
        starts = samples[samples // span == stretch][:MOST_MUPS] - lead - first
        left = residuals[stretch][starts[:, None] + np.arange(waveform.shape[1])].transpose(0, 2, 1)
        left = left[np.isfinite(left).all(axis=(1, 2))]
        left -= np.median(left, axis=2, keepdims=True)
        shimmers[unit] = (left + level(waveform, rate_hz)).astype(np.float32)
    return shimmers
