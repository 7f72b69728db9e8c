"""Turns-amplitude analysis of the interference pattern, after Willison and Stalberg."""

from typing import NamedTuple

import numpy as np

from emgd_dsp.arrays import F64, Array

TURN_UV = 100.0  # Willison's threshold, with which all published values were taken
EPOCH_S = 0.5
MIN_TURNS_S = 50.0  # with fewer, single MUPs stand apart, and there is no pattern


class Epoch(NamedTuple):
    turns_s: float  # turns a second
    amplitude_uv: float  # the mean between one turn and the next


def turning_points(values: Array, threshold_uv: float) -> F64:
    """Return the value at each peak that the signal both reaches and leaves by more than the threshold."""
    rising = np.diff(values) > 0
    extremes = values[1:-1][rising[1:] != rising[:-1]].tolist()
    # Until the signal has first moved by the threshold, it may be on its way up or down.
    turns, direction = [], 0.0
    lowest = highest = furthest = float(values[0])
    for value in [*extremes, float(values[-1])]:
        if not direction:
            lowest, highest = min(lowest, value), max(highest, value)
            if highest - lowest > threshold_uv:
                direction, furthest = 1.0 if value == highest else -1.0, value
        elif (value - furthest) * direction > 0:
            furthest = value
        elif abs(value - furthest) > threshold_uv:
            turns.append(furthest)
            direction, furthest = -direction, value
    return np.array(turns)


def turns_amplitude(signal: Array, rate_hz: float) -> Epoch | None:
    """Measure one epoch of one channel. One with lost samples, or with too little activity, gives None."""
    if len(signal) < 3 or not np.isfinite(signal).all():
        return None
    turns = turning_points(signal, TURN_UV)
    turns_s = len(turns) * rate_hz / len(signal)
    if turns_s < MIN_TURNS_S or len(turns) < 2:
        return None
    return Epoch(turns_s, float(np.abs(np.diff(turns)).mean()))
