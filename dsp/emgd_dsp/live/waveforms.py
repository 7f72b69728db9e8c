"""Reading, adding and whitening waveforms between samples."""

import numpy as np

from emgd_dsp.arrays import F32, Array, Ints
from emgd_dsp.jit import hot, inner
from emgd_dsp.live.lanes import Lanes, load
from emgd_dsp.live.state import LEAD, LENGTH, MARGIN, MODES, SPAN, SPIKE, TICKS, WHITENING_TAPS, Record


def _windowed_sinc() -> F32:
    offsets = np.arange(-2, 4) - np.arange(TICKS)[:, None] / TICKS
    taps = np.sinc(offsets) * np.i0(3.0 * np.sqrt(1 - (offsets / 3) ** 2))
    return np.array(taps / taps.sum(1, keepdims=True), np.float32)


SINC = _windowed_sinc()
REGISTER = 8  # floats


@inner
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


@inner
def resample_window(source: F32, tick: int) -> Lanes:
    """The same for one window."""
    start, taps = tick // TICKS - 2, SINC[tick % TICKS]
    lanes = taps[0] * load(source, start)
    for k in range(1, 6):
        lanes += taps[k] * load(source, start + k)
    return lanes


@inner
def slide(taps: F32, samples: F32, sums: Lanes) -> Lanes:
    """Add the products of SPIKE taps with the samples, from each sample of a window on."""
    # Taps that lie a register apart meet the same registers of samples.
    for k in range(REGISTER):
        for m in range(0, SPIKE, REGISTER):
            sums += taps[k + m] * load(samples, k + m)
    return sums


@inner
def whiten(source: F32, whitening: F32, out: F32, length: int) -> None:
    """Filter `length` samples. The source starts WHITENING_TAPS - 1 samples before them."""
    for j in range(length):
        out[j] = 0
    for k in range(WHITENING_TAPS):  # a tap at a time, so that the rounding does not depend on the length
        tap, earlier = whitening[k], source[WHITENING_TAPS - 1 - k :]
        for j in range(length):
            out[j] += tap * earlier[j]


@inner
def draw_mup(shape: Record, match: Record, scratch: Record) -> None:
    """Leave one discharge's whole waveform in `scratch.shifted`, from LEAD samples before its own."""
    fitted = scratch.fitted
    for j in range(LENGTH + 2 * MARGIN):
        fitted[j] = shape.template[j]
    for mode in range(MODES):
        loading, direction = match.loadings[mode], shape.directions[1 + mode]
        for j in range(SPAN):
            fitted[j] += loading * direction[j]
    resample(fitted, MARGIN * TICKS - match.tick % TICKS, scratch.shifted, LENGTH)


@inner
def add_mup(signal: F32, match: Record, channels: Ints, shapes: Array, sign: float, scratch: Record) -> None:
    """Add one MUP to a whitened (channels, samples), given its template's shapes on some channels."""
    start = match.tick // TICKS - LEAD
    for k in range(len(channels)):
        draw_mup(shapes[k], match, scratch)
        target, added = signal[channels[k], max(0, start) :], scratch.shifted[max(0, -start) : LENGTH]
        for j in range(min(len(target), len(added))):
            target[j] += np.float32(sign) * added[j]


@hot
def add_mups(signal: F32, matches: Array, channels: Ints, shapes: Array, sign: float, scratch: Array) -> None:
    for match in matches:
        add_mup(signal, match, channels, shapes, sign, scratch[0])


@hot
def cut(signal: F32, ticks: Ints, channels: Ints, lead: int, out: F32) -> None:
    """Fill (ticks, channels, length) with the signal around each tick, or zeros where that passes an end."""
    length = out.shape[2]
    for i in range(len(ticks)):
        start = ticks[i] - lead * TICKS
        for k in range(len(channels)):
            if 2 <= start // TICKS <= signal.shape[1] - length - 3:
                resample(signal[channels[k]], start, out[i, k], length)
            else:
                for j in range(length):
                    out[i, k, j] = 0


def cut_out(
    signal: F32, ticks: Ints, channels: Ints | None = None, lead: int = LEAD, length: int = LENGTH
) -> F32:
    """Return (ticks, channels, length) of a (channels, working samples)."""
    channels = np.arange(len(signal)) if channels is None else np.array(channels, np.int64)
    out = np.empty((len(ticks), len(channels), length), np.float32)
    cut(signal, np.array(ticks, np.int64), channels, lead, out)
    return out
