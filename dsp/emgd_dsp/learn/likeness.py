"""How alike templates are, at the lag that suits them best."""

from collections.abc import Sequence

import numpy as np

from emgd_dsp.arrays import F32, Ints
from emgd_dsp.jit import kernel
from emgd_dsp.learn.draft import Draft
from emgd_dsp.live.state import LEAD

HALF = 32  # samples each side of the steepest point that are compared
REACH = 24


@kernel
def compare(templates: F32) -> tuple[F32, Ints]:
    """For each pair of (templates, channels, LENGTH): 1 - |a - b|^2 / (|a|^2 + |b|^2), and b's lag
    behind a.
    """
    count, channels, _ = templates.shape
    alike, lags = np.zeros((count, count), np.float32), np.zeros((count, count), np.int64)
    products, energy = np.empty(2 * REACH + 1, np.float32), np.zeros(count, np.float32)
    for a in range(count):
        for b in range(a, -1, -1):
            for lag in range(2 * REACH + 1):
                total = np.float32(0)
                for channel in range(channels):
                    left = templates[a, channel, LEAD - HALF :]
                    right = templates[b, channel, LEAD - HALF - REACH + lag :]
                    for j in range(2 * HALF):
                        total += left[j] * right[j]
                products[lag] = total
            if a == b:
                energy[a] = products[REACH] + np.float32(1e-12)
                continue
            best = 1
            for lag in range(2, 2 * REACH):
                if products[lag] > products[best]:
                    best = lag
            top, slope = products[best], (products[best + 1] - products[best - 1]) / 2
            bend = 2 * top - products[best + 1] - products[best - 1]
            if bend > abs(slope):
                top += slope**2 / (2 * bend)
            alike[a, b] = alike[b, a] = 2 * top / (energy[a] + energy[b])
            lags[a, b], lags[b, a] = best - REACH, REACH - best
    return alike, lags


def likeness(drafts: Sequence[Draft]) -> tuple[F32, Ints]:
    return compare(np.array([draft.template for draft in drafts], np.float32))
