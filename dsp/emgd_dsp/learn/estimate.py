"""A unit's template and modes, from its MUPs."""

import numpy as np

from emgd_dsp.arrays import F32
from emgd_dsp.jit import kernel
from emgd_dsp.live.state import CORE, CORE_LEAD, LEAD, LENGTH, MODES, WHITENING_TAPS

START = LEAD - CORE_LEAD
TAPER = np.minimum(1, np.minimum(np.arange(1, CORE + 1), np.arange(CORE, 0, -1)) / 7).astype(np.float32)
# Before its MUPs say otherwise, a unit is taken to vary so much, on the strength of PRIOR firings.
AMPLITUDE_SD = 0.06
JITTER_SD = 0.25  # samples
PRIOR = 5.0
BUMPS = 6  # stretches of the core whose fibres are taken to jitter independently
_BUMP = np.exp(-0.5 * ((np.arange(CORE) - np.linspace(8, CORE - 8, BUMPS)[:, None]) / 5) ** 2)
BUMP = (_BUMP / np.sqrt(np.sum(_BUMP**2, 0)) * TAPER).astype(np.float32)


@kernel
def clipped_mean(mups: F32, weights: F32) -> tuple[F32, F32]:
    """Average (MUPs, channels, samples) with other units' spikes clipped.

    Return the mean and its variance.
    """
    count, channels, length = mups.shape
    total = weights.sum()
    mean, variance = np.zeros((channels, length), np.float32), np.empty((channels, length), np.float32)
    step, squares = np.zeros(length, np.float32), np.float32(0)
    for i in range(count):
        squares += (weights[i] / total) ** 2
    for channel in range(channels):
        centre, spread = mean[channel], variance[channel]
        spread[:] = np.inf
        for _ in range(4):
            for i in range(count):
                row, share = mups[i, channel], weights[i] / total
                for j in range(length):
                    step[j] += share * min(max(row[j] - centre[j], -spread[j]), spread[j])
            for j in range(length):
                centre[j], step[j] = centre[j] + step[j], 0
            for i in range(count):
                row, share = mups[i, channel], weights[i] / total
                for j in range(length):
                    step[j] += share * min(abs(row[j] - centre[j]), np.float32(1.5) * spread[j])
            for j in range(length):
                spread[j], step[j] = 2 * step[j], 0
        for j in range(length):
            spread[j] = np.float32(0.5) * squares * spread[j] ** 2
    return mean, variance


@kernel
def trim_tails(template: F32, variance: F32) -> None:
    """Away from the spike, shrink to zero whatever does not stand above the error of the mean."""
    gain = np.empty(LENGTH, np.float32)
    for channel in range(len(template)):
        power = noise = 1e-12
        for j in range(-8, LENGTH):  # running sums over 17 samples
            if j + 8 < LENGTH:
                power, noise = power + template[channel, j + 8] ** 2, noise + variance[channel, j + 8]
            if j > 8:
                power, noise = power - template[channel, j - 9] ** 2, noise - variance[channel, j - 9]
            if j >= 0:
                gain[j] = min(max(0.0, 1 - 2 * noise / max(power, 1e-12)), 1.0) * min(
                    1.0, (j + 1) / 12, (LENGTH - j) / 12
                )
        for j in range(LENGTH):
            if abs(j - LEAD) > 12:
                template[channel, j] *= gain[j]


@kernel
def white_cores(waveforms: F32, start: int, whitening: F32) -> F32:
    """Whiten CORE samples of each of (waveforms, channels, samples), and lay its channels end to end."""
    count, channels, _ = waveforms.shape
    out = np.zeros((count, channels * CORE), np.float32)
    for i in range(count):
        for channel in range(channels):
            for k in range(WHITENING_TAPS):
                skip = max(0, k - start)
                source = waveforms[i, channel, start - k + skip :]
                target, tap = out[i, channel * CORE + skip : (channel + 1) * CORE], whitening[channel, k]
                for j in range(len(target)):
                    target[j] += tap * source[j]
    return out


@kernel
def deviations(mups: F32, template: F32, modes: F32) -> F32:
    """Rows that show how a unit varies: its MUPs less the template, its modes so far, and what
    jitter would do.
    """
    count, channels, _ = mups.shape
    rows = np.empty((count + MODES + 2 * BUMPS, channels, CORE), np.float32)
    for channel in range(channels):
        core = template[channel, START - 1 :]
        for i in range(count):
            mup = mups[i, channel, START:]
            for j in range(CORE):
                rows[i, channel, j] = (mup[j] - core[j + 1]) * TAPER[j]
        for j in range(CORE):
            for mode in range(MODES):
                rows[count + mode, channel, j] = modes[mode, channel, j]
            for bump in range(BUMPS):
                rows[count + MODES + bump, channel, j] = AMPLITUDE_SD * BUMP[bump, j] * core[j + 1]
                rows[count + MODES + BUMPS + bump, channel, j] = (
                    JITTER_SD * BUMP[bump, j] * (core[j + 2] - core[j]) / 2
                )
    return rows


@kernel
def principal(rows: F32, count: int) -> tuple[F32, F32]:
    """Return the leading left singular vectors of a matrix, as rows, and the squared singular values."""
    height, width = rows.shape
    left, right = np.zeros((count, height), np.float32), np.empty(width, np.float32)
    values = np.zeros(count, np.float32)
    for k in range(count):
        for i in range(height):
            left[k, i] = np.sin(np.float32(1.7 * (i + 1) * (k + 1) + i * i))
        for _ in range(6):
            right[:] = 0
            for i in range(height):
                for j in range(width):
                    right[j] += left[k, i] * rows[i, j]
            for i in range(height):
                total = np.float32(0)
                for j in range(width):
                    total += right[j] * rows[i, j]
                left[k, i] = total
            for earlier in range(k + 1):
                total = np.float32(0)
                for i in range(height):
                    total += left[k, i] * left[earlier, i]
                values[k] = np.sqrt(abs(total))
                for i in range(height):
                    if earlier < k:
                        left[k, i] -= total * left[earlier, i]
                    else:
                        left[k, i] /= values[k] + np.float32(1e-20)
    return left, values


@kernel
def fit_modes(rows: F32, weights: F32, memory: float, whitening: F32) -> F32:
    """The directions in which `deviations` exceed the noise, each scaled to one standard deviation."""
    count, white = len(weights), white_cores(rows, 0, whitening)
    height, width = white.shape
    scale, sizes = np.empty(height, np.float32), np.zeros(count, np.float32)
    for i in range(count):
        for j in range(width):
            sizes[i] += white[i, j] ** 2
    usual = np.float32(0)  # a geometric mean, which a few wrong firings barely move
    for i in range(count):
        usual += weights[i] * np.log(sizes[i] + 1)
    seen = weights.sum()
    usual, total = np.exp(usual / seen), seen + memory + PRIOR
    noise = 0.0
    for i in range(height):
        share = memory if i < count + MODES else PRIOR
        if i < count:
            share = weights[i] * min(1.0, 2 * usual / (sizes[i] + 1)) ** 1.5
            noise += share * sizes[i] / total
        scale[i] = np.sqrt(share / total)
        for j in range(width):
            white[i, j] *= scale[i]
    left, values = principal(white, MODES)
    noise = min(max(noise - values.sum(), 0.0) / (width - MODES), 2.0)
    # Noise alone gives a sample covariance eigenvalues up to here (Marchenko and Pastur).
    noise *= 1 + (width / seen + 2 * np.sqrt(width / seen)) / 2
    modes = np.zeros((MODES, rows.shape[1], CORE), np.float32)
    for mode in range(MODES):
        kept = np.sqrt(max(1 - noise / (values[mode] + 1e-9), 0.1))
        for i in range(height):
            loading = np.float32(kept * left[mode, i] * scale[i])
            for channel in range(rows.shape[1]):
                for j in range(CORE):
                    modes[mode, channel, j] += loading * rows[i, channel, j]
    return modes
