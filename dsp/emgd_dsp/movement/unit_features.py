"""Features of the decomposition: each unit's smoothed rate, and each group's drive."""

from collections.abc import Sequence

import numpy as np

from emgd_dsp.arrays import F64
from emgd_dsp.movement.windows import Window

SMOOTHING_S = 0.3  # a Hann window over about three intervals of a slow unit
# Firings are decided a little after they happen. Training must not count any that live use lacks.
DELAY_S = 0.03
HISTORY_S = SMOOTHING_S + DELAY_S
UNIT, GROUP = 1, 2  # columns of a firing's row


def smoothed_rates(windows: Sequence[Window], rate_hz: float, column: int, keys: Sequence[int]) -> F64:
    """Firings a second, (windows, keys), of the units or groups that `keys` lists."""
    rates = np.zeros((len(windows), len(keys)))
    for row, window in zip(rates, windows, strict=True):
        phase = ((window.end - window.firings[:, 0]) / rate_hz - DELAY_S) / SMOOTHING_S
        recent = (phase > 0) & (phase < 1)
        weights = np.sin(np.pi * phase[recent]) ** 2 * 2 / SMOOTHING_S
        row[:] = weights @ np.equal.outer(window.firings[recent, column], keys)
    return rates
