"""The whitening filter. The noise is mostly distant units, so it is far from white."""

import numpy as np

from emgd_dsp.arrays import F32
from emgd_dsp.jit import kernel
from emgd_dsp.live.state import WHITENING_TAPS

QUIETEST_UV = 0.01  # a flat channel is taken to have this much noise
LOUDEST = 30.0  # times the median power, above which a block counts for less
RIDGE = 0.03  # white noise added to the model, so that it does not amplify what the LPD filter removed
LONGEST = 30_000  # working samples that suffice for the model


@kernel
def whitened(signal: F32, whitening: F32) -> F32:
    """Filter each row of (channels, samples), taking zeros before its start."""
    out = np.zeros(signal.shape, np.float32)
    for channel in range(len(signal)):
        for k in range(WHITENING_TAPS):
            source, target, tap = signal[channel], out[channel, k:], whitening[channel, k]
            for j in range(len(target)):
                target[j] += tap * source[j]
    return out


def deviation(samples: F32) -> float:
    """The deviation of the noise under sparse spikes."""
    sizes = np.abs(samples[::3])
    return max(float(np.partition(sizes, len(sizes) // 2)[len(sizes) // 2]) / 0.6745, QUIETEST_UV)


def fit_whitening(residual: F32) -> F32:
    """Fit an autoregressive model to each row of (channels, samples), and return its inverse."""
    filters = np.zeros((len(residual), WHITENING_TAPS), np.float32)
    lags = np.arange(WHITENING_TAPS)
    for taps, row in zip(filters, residual, strict=True):
        # Blocks with a large unexplained MUP count for less, or the model would whiten the MUPs themselves.
        blocks = row[np.isfinite(row)][-LONGEST:]
        blocks = blocks[: len(blocks) // 64 * 64].reshape(-1, 64)
        if not len(blocks):
            taps[0] = 1
            continue
        power = np.mean(blocks**2, 1) + QUIETEST_UV**2
        weight = np.minimum(1, LOUDEST * np.median(power) / power)
        frames = np.lib.stride_tricks.sliding_window_view(blocks, WHITENING_TAPS, 1)[:, ::2, ::-1]
        frames = (frames * np.sqrt(weight)[:, None, None]).reshape(-1, WHITENING_TAPS)
        covariance = (frames.T @ frames).astype(float) / len(frames)
        covariance[lags, lags] += RIDGE * covariance[0, 0] + QUIETEST_UV**2
        taps[:] = 1, *-np.linalg.solve(covariance[1:, 1:], covariance[0, 1:])
        taps /= deviation(whitened(blocks.reshape(1, -1), taps[None])[0])
    return filters
