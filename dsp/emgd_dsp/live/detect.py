"""Keeping the whitened residual, and finding its peaks with a threshold that follows the noise."""

import math

import numpy as np

from emgd_dsp.arrays import F32, Array
from emgd_dsp.jit import hot, inner
from emgd_dsp.live.state import BUFFER, PAST, WINDOW, Record

LEVEL_STRIDE = 4  # the level looks at one sample in so many
LEVEL_STEP = np.float32(1.004)  # so it can change by a factor of e in 0.1 s
MEDIAN_OF_NOISE = np.float32(0.6745)
MIN_LEVEL = np.float32(0.05)  # so that a flat channel does not make every flicker a MUP
PEAK_REACH = 7  # a peak is the highest point within this many samples


@inner
def make_room(buffer: F32) -> None:
    kept, tail = len(buffer) - (BUFFER - PAST), buffer[BUFFER - PAST :]
    for j in range(kept):
        buffer[j] = tail[j]
    for j in range(kept, len(buffer)):
        buffer[j] = 0


@inner
def take(group: Record, channels: Array, white: F32, index: int) -> None:
    """Append one sample of the whitened (channels, samples). NaN marks one that was lost."""
    if group.head == BUFFER:
        make_room(group.seen[:])
        for channel in channels:
            make_room(channel.residual[:])
            make_room(channel.spent[:])
        group.head = PAST
    head = np.uint64(group.head)
    group.seen[head] = seen = math.isfinite(white[0, index])  # whitening spreads a loss to every channel
    for c in range(len(channels)):
        channels[c].residual[head] = channels[c].residual[head] + white[c, index] if seen else 0
    step_on(group, channels)


@inner
def step_on(group: Record, channels: Array) -> None:
    """Move on by a sample. The level is a running median, of samples whose MUPs have been subtracted."""
    old = np.uint64(group.head - WINDOW)
    if group.now % LEVEL_STRIDE == 0 and group.seen[old]:
        for channel in channels:
            above = abs(channel.residual[old]) > MEDIAN_OF_NOISE * channel.level
            step = LEVEL_STEP if above else np.float32(1) / LEVEL_STEP
            channel.level = max(channel.level * step, MIN_LEVEL)
    group.head += 1
    group.now += 1


@hot
def threshold(deviations: float, channels: int) -> float:
    """The power that noise on these channels exceeds as seldom as it does `deviations` on one."""
    return (deviations + math.sqrt(channels) - 1) ** 2


@inner
def power_at(zone: Record, channels: Array, at: int, near_error: float) -> float:
    """The residual's power over 0.5 ms, against the noise and the errors of what was subtracted there."""
    total = np.float32(0)
    for k in range(zone.home):
        channel = channels[np.uint64(zone.channels[k])]
        r = channel.residual[np.uint64(at - 2) :]
        power = r[0] ** 2 + r[4] ** 2 + np.float32(2) * (r[1] ** 2 + r[3] ** 2) + np.float32(3) * r[2] ** 2
        total += power / (channel.level**2 + near_error * channel.spent[np.uint64(at)])
    return float(total / 9)


@inner
def is_peak(zone: Record, channels: Array, at: int, power: float, near_error: float) -> bool:
    for j in range(1, PEAK_REACH + 1):
        later, earlier = (
            power_at(zone, channels, at + j, near_error),
            power_at(zone, channels, at - j, near_error),
        )
        if later > power or earlier >= power:
            return False
    return True
