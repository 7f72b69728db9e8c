"""Keeping the whitened residual, and finding its peaks with a threshold that follows the noise."""

import math

import numpy as np

from emgd_dsp.arrays import F32, Array
from emgd_dsp.jit import hot
from emgd_dsp.live.state import BUFFER, PAST, WHITENING_TAPS, WINDOW, Record
from emgd_dsp.live.waveforms import whiten

LEVEL_STEP = np.float32(1.001)  # a sample; the level can change by a factor of e in 0.1 s
MEDIAN_OF_NOISE = np.float32(0.6745)
LOWEST_LEVEL = np.float32(0.05)  # so that a flat channel does not make every flicker a MUP
PEAK_REACH = 7  # a peak is the highest point within this many samples


@hot
def rewhiten(group: Record, channels: Array, length: int) -> None:
    """Bring the newest samples of the whitened residual, and its power, up to date."""
    start = group.head - length
    power, seen = group.power[start:], group.seen[start:]
    for j in range(length):
        power[j] = 0
    for channel in channels:
        white = channel.white[start:]
        whiten(channel.residual[start - (WHITENING_TAPS - 1) :], channel.whitening, white, length)
        scale = np.float32(1) / channel.level**2
        for j in range(length):
            white[j] *= seen[j]
            power[j] += scale * white[j] * white[j]


@hot
def slide(buffer: F32) -> None:
    kept, tail = len(buffer) - (BUFFER - PAST), buffer[BUFFER - PAST :]
    for j in range(kept):
        buffer[j] = tail[j]
    for j in range(kept, len(buffer)):
        buffer[j] = 0


@hot
def take(group: Record, channels: Array, signal: F32, index: int) -> None:
    """Append one working sample of (channels, samples). NaN marks one that was lost."""
    if group.head == BUFFER:
        slide(group.seen)
        slide(group.power)
        for channel in channels:
            slide(channel.residual)
            slide(channel.white)
        group.head = PAST
    head, seen, power = np.uint64(group.head), True, np.float32(0)
    old = np.uint64(group.head - WINDOW)
    for c in range(len(channels)):
        seen = seen and math.isfinite(signal[c, index])
    for c in range(len(channels)):
        channel, white = channels[c], np.float32(0)
        if seen:
            channel.residual[head] += signal[c, index]
            for k in range(WHITENING_TAPS):
                white += channel.whitening[k] * channel.residual[head - np.uint64(k)]
        else:
            channel.residual[head] = 0
        channel.white[head] = white
        power += (white / channel.level) ** 2
        # A running median, of samples old enough to have had their MUPs subtracted.
        if group.seen[old]:
            above = abs(channel.white[old]) > MEDIAN_OF_NOISE * channel.level
            step = LEVEL_STEP if above else np.float32(1) / LEVEL_STEP
            channel.level = max(channel.level * step, LOWEST_LEVEL)
    group.seen[head], group.power[head] = seen, power
    group.head += 1
    group.now += 1


@hot
def threshold(deviations: float, channels: int) -> float:
    """The power that noise on these channels exceeds as seldom as it does `deviations` on one."""
    return (deviations + math.sqrt(channels) - 1) ** 2


@hot
def is_peak(group: Record, age: int, height: float) -> bool:
    """Whether the sample that lies `age` behind the newest is a peak of the residual."""
    at = group.head - 1 - age
    if group.power[at] < height:
        return False
    for j in range(1, PEAK_REACH + 1):
        if group.power[at + j] > group.power[at] or group.power[at - j] >= group.power[at]:
            return False
    return True
