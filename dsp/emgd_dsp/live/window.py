"""What one decision looks at: the newest whitened residual, and what each unit's firing would cost."""

import math

import numpy as np

from emgd_dsp.arrays import Array, Ints
from emgd_dsp.jit import hot
from emgd_dsp.live.certainty import NEAR
from emgd_dsp.live.firing import firing_rate
from emgd_dsp.live.state import OVERHANG, TICKS, WINDOW, Record

# No template is exact, and its error grows with the MUP. As shares of the signal's variance:
NEAR_ERROR = 0.12**2  # within two samples
WINDOW_ERROR = 0.02  # anywhere in the window
LOOK_BACK = 20  # samples before the peak from which a MUP may still be found
CHARGE = 18.0  # the cost of a firing that comes at 10 Hz
RATE_WEIGHT = 2.6  # and what it falls by for each e-fold of that rate
LOWEST_CHARGE = 4.0  # however well it is timed, a firing needs some shape to show for it


@hot
def open_window(group: Record, channels: Array, search: Record, window: Array, peak: int) -> None:
    """Copy the window, each sample weighted by how far it can be trusted.

    A loud sample counts as a noisier one, which keeps small templates from being fitted to the jitter of
    large ones. Where superpositions are not resolved, only the samples around the peak count.
    """
    start, whole = group.head - WINDOW, group.depth > 1
    first, last = (0, WINDOW) if whole else (peak - NEAR - 3, peak + NEAR + 3)
    search.earliest, search.latest = (
        (peak - LOOK_BACK, WINDOW + OVERHANG) if whole else (peak - NEAR, peak + NEAR)
    )
    search.energy = search.samples = 0.0
    seen, loud = group.seen[start:], search.shifted
    for c in range(len(channels)):
        view, white = window[c], channels[c].white[start - 2 :]
        total = np.float32(0)
        for j in range(WINDOW + 2):
            loud[j] = white[j] * white[j]
            total += loud[j]
        loud[WINDOW + 2] = loud[WINDOW + 3] = loud[WINDOW + 1]
        noise = channels[c].level ** 2 + np.float32(WINDOW_ERROR / WINDOW) * total
        energy = samples = np.float32(0)
        for j in range(WINDOW):
            near = (
                loud[j]
                + loud[j + 4]
                + np.float32(2) * (loud[j + 1] + loud[j + 3])
                + np.float32(3) * loud[j + 2]
            )
            counts = seen[j] if first <= j < last else np.float32(0)
            view.weight[j] = counts / np.sqrt(noise + np.float32(NEAR_ERROR / 9) * near)
            view.signal[j] = view.weight[j] * white[j + 2]
            energy += view.signal[j] * view.signal[j]
            samples += counts
        search.energy += energy
        search.samples += samples


@hot
def set_charges(group: Record, units: Array, known: Ints, search: Record) -> None:
    """The charge does not depend on a template's size: one that did would cut large MUPs into small ones."""
    for slot in range(group.units):
        rate = firing_rate(units[slot], group.peak * TICKS, known)
        search.charge[slot] = (
            max(CHARGE - RATE_WEIGHT * math.log(rate / 10), LOWEST_CHARGE) if rate else np.inf
        )
