"""Reading, adding and whitening waveforms between samples."""

import numpy as np

from emgd_dsp.arrays import F32, Array, Ints
from emgd_dsp.jit import hot
from emgd_dsp.live.state import CORE, CORE_LEAD, LEAD, LENGTH, MARGIN, MODES, TICKS, WHITENING_TAPS, Record


def _windowed_sinc() -> F32:
    offsets = np.arange(-2, 4) - np.arange(TICKS)[:, None] / TICKS
    taps = np.sinc(offsets) * np.i0(3.0 * np.sqrt(1 - (offsets / 3) ** 2))
    return np.array(taps / taps.sum(1, keepdims=True), np.float32)


SINC = _windowed_sinc()


@hot
def resample(source: F32, tick: int, out: F32, length: int) -> None:
    """Read `length` samples from a tick on. The source needs two more samples before them and three after."""
    near = source[tick // TICKS - 2 :]
    a, b, c, d, e, f = SINC[tick % TICKS]
    for j in range(length):
        out[j] = (
            a * near[j]
            + b * near[j + 1]
            + c * near[j + 2]
            + d * near[j + 3]
            + e * near[j + 4]
            + f * near[j + 5]
        )


@hot
def whiten(source: F32, whitening: F32, out: F32, length: int) -> None:
    """Filter `length` samples. The source starts WHITENING_TAPS - 1 samples before them."""
    for j in range(length):
        total = np.float32(0)
        for k in range(WHITENING_TAPS):
            total += whitening[k] * source[j + (WHITENING_TAPS - 1 - k)]
        out[j] = total


@hot
def add_mup(signal: F32, tick: int, shape: Record, loadings: F32, sign: float, scratch: Record) -> None:
    """Add one discharge's whole waveform to a channel, with its steepest point at a tick."""
    fitted, shifted = scratch.fitted, scratch.shifted
    for j in range(LENGTH + 2 * MARGIN):
        fitted[j] = shape.template[j]
    core = fitted[LEAD - CORE_LEAD :]
    for mode in range(MODES):
        for j in range(CORE + 2 * MARGIN):
            core[j] += loadings[mode] * shape.modes[mode, j]
    resample(fitted, MARGIN * TICKS - tick % TICKS, shifted, LENGTH)
    start = tick // TICKS - LEAD
    target, added = signal[max(0, start) :], shifted[max(0, -start) : LENGTH]
    for j in range(min(len(target), len(added))):
        target[j] += np.float32(sign) * added[j]


@hot
def add_mups(signal: F32, matches: Array, shapes: Array, sign: float, scratch: Array) -> None:
    """Add matched MUPs to (channels, samples). Their ticks count from its start."""
    for match in matches:
        if match.slot >= 0:
            for channel in range(len(signal)):
                add_mup(
                    signal[channel], match.tick, shapes[channel, match.slot], match.loadings, sign, scratch[0]
                )


@hot
def cut(signal: F32, ticks: Ints, lead: int, out: F32) -> None:
    """Fill (ticks, channels, length) with the signal around each tick; with zeros where that passes
    an end.
    """
    length = out.shape[2]
    for i in range(len(ticks)):
        start = ticks[i] - lead * TICKS
        for channel in range(len(signal)):
            if 2 <= start // TICKS <= signal.shape[1] - length - 3:
                resample(signal[channel], start, out[i, channel], length)
            else:
                for j in range(length):
                    out[i, channel, j] = 0
