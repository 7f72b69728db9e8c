"""What one decision looks at: the newest whitened residual, and what each unit's firing would cost."""

import math

import numpy as np

from emgd_dsp.arrays import Array
from emgd_dsp.bank import FIRST_LOOSE_RHYTHM
from emgd_dsp.jit import inner
from emgd_dsp.live.rhythm import REFRACTORY_TICKS, firing_rate
from emgd_dsp.live.state import NEAR, OVERHANG, TICKS, WINDOW, Record

LOOK_BACK = 20  # samples before the peak from which a MUP may still be found


@inner
def is_whole(group: Record, zone: Record) -> bool:
    """Whether all of the window counts. With one MUP at a time, only after a wait for a main spike."""
    return bool(group.depth > 1 or group.now - 1 - zone.peak > group.look_ahead)


@inner
def open_window(group: Record, zone: Record, channels: Array, search: Record, window: Array) -> None:
    """Copy the window, each sample weighted by how far it can be trusted.

    A loud sample counts as a noisier one, which keeps small templates from being fitted to the jitter of
    large ones.
    """
    start, peak = group.head - WINDOW, zone.peak - (group.now - WINDOW)
    first, last = (0, WINDOW) if is_whole(group, zone) else (peak - NEAR - 3, peak + NEAR + 3)
    search.energy, search.noise, search.samples, search.dof = 0.0, 0.0, 0.0, search.tail_dof * zone.width
    seen, loud, near_error = (
        group.seen[start:],
        search.shifted,
        group.error * search.near_error / np.float32(9),
    )
    for k in range(zone.width):
        view, channel = window[k], channels[zone.channels[k]]
        white, spent, total = channel.residual[start - 2 :], channel.spent[start - 2 :], np.float32(0)
        for j in range(WINDOW + 2):
            total += white[j] * white[j]
            loud[j] = white[j] * white[j] + spent[j]
        loud[WINDOW + 2] = loud[WINDOW + 3] = loud[WINDOW + 1]
        noise = channel.level**2 + group.error * search.window_error * total / np.float32(WINDOW)
        energy = weights = samples = np.float32(0)
        for j in range(WINDOW):
            near = (
                loud[j]
                + loud[j + 4]
                + np.float32(2) * (loud[j + 1] + loud[j + 3])
                + np.float32(3) * loud[j + 2]
            )
            counts = seen[j] if first <= j < last else np.float32(0)
            view.weight[j] = counts / np.sqrt(noise + near_error * near)
            view.signal[j] = view.weight[j] * white[j + 2]
            energy += view.signal[j] * view.signal[j]
            weights += view.weight[j] * view.weight[j]
            samples += counts
        search.energy += energy
        search.noise += weights * channel.level**2
        search.samples += samples
    quiet = search.noise / (search.samples + 1e-9)
    search.sharpness = 1 / (quiet * search.temperature + (1 - quiet) * search.loud_temperature)


@inner
def set_priors(group: Record, zone: Record, units: Array, hindsight: Array, search: Record) -> None:
    """The penalty does not depend on a template's size: one that did would cut large MUPs into small ones."""
    origin = group.now - WINDOW
    earliest = zone.peak - origin - LOOK_BACK
    search.latest = WINDOW + OVERHANG if is_whole(group, zone) else zone.peak - origin + NEAR
    search.suspects = 0
    for u in range(zone.units):
        search.head[u] = units[zone.slots[u]].head
        unit = units[search.head[u]]
        search.suspects |= (unit.rhythm >= FIRST_LOOSE_RHYTHM and not (unit.id or group.live)) << u
        search.earliest[u] = max(earliest, (unit.fired + REFRACTORY_TICKS) // TICKS - origin)
        search.rate_hz[u] = rate = firing_rate(unit, zone.peak * TICKS, hindsight)
        search.penalty[u] = max(search.firing_penalty - 2 * math.log(rate / 10), search.min_penalty)
