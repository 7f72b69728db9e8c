"""A unit's whitened template and modes, from its MUPs."""

import numpy as np

from emgd_dsp.arrays import F32, Array, Ints
from emgd_dsp.jit import hot, inner, kernel
from emgd_dsp.learn.tuning import TUNING
from emgd_dsp.live.hypotheses import solve_loadings
from emgd_dsp.live.lanes import load, store, total
from emgd_dsp.live.packing import Template, slope
from emgd_dsp.live.state import (
    CORE,
    CORE_START,
    LENGTH,
    MODES,
    N_LOADINGS,
    SHIFT_SD,
    SPAN_LEAD,
    TICKS,
    VECTORS,
    WINDOW,
    ZONE_CHANNELS,
)
from emgd_dsp.live.waveforms import add_mup, resample_window

CORE_SAMPLES = slice(CORE_START, CORE_START + CORE)
TAPER = np.minimum(1, np.minimum(np.arange(1, CORE + 1), np.arange(CORE, 0, -1)) / 5).astype(np.float32)
# Before its MUPs say otherwise, a unit is taken to vary so much, on the strength of PRIOR firings.
AMPLITUDE_SD = 0.036
JITTER_SD = 0.15  # samples
PRIOR = 5.0
OUTLYING = 1.3  # times the usual squared deviation, beyond which a MUP counts for less
LUMPY = 1.7  # distant units fill some directions this much more than Gaussian noise would
BUMPS = 6  # stretches of the core whose fibres are taken to jitter independently
_BUMP = np.exp(-0.5 * ((np.arange(CORE) - np.linspace(8, CORE - 8, BUMPS)[:, None]) / 5) ** 2)
BUMP = (_BUMP / np.sqrt(np.sum(_BUMP**2, 0)) * TAPER).astype(np.float32)[:, None]
AROUND = 8  # samples on each side, with which a part of a template is judged against its error
FADE = np.minimum(1, np.minimum(np.arange(1, LENGTH + 1), np.arange(LENGTH, 0, -1)) / 12).astype(np.float32)


@inner
def clipped_mean(mups: F32, shares: F32, channel: int, mean: F32, spread: F32, step: F32) -> None:
    """Average a channel of (MUPs, channels, LENGTH) with other units' spikes clipped at about `spread`."""
    for j in range(LENGTH):
        mean[j], spread[j], step[j] = 0, np.inf, 0
    for _ in range(4):
        for i in range(len(mups)):
            row, share = mups[i, channel], shares[i]
            for j in range(LENGTH):
                step[j] += share * min(max(row[j] - mean[j], -spread[j]), spread[j])
        for j in range(LENGTH):
            mean[j], step[j] = mean[j] + step[j], 0
        for i in range(len(mups)):
            row, share = mups[i, channel], shares[i]
            for j in range(LENGTH):
                step[j] += share * min(abs(row[j] - mean[j]), np.float32(1.5) * spread[j])
        for j in range(LENGTH):
            spread[j], step[j] = 2 * step[j], 0


@hot
def _fit_template(mups: F32, shares: F32, error: float, scratch: F32, out: F32) -> None:
    mean, spread = scratch[0], scratch[1]
    for channel in range(len(out)):
        clipped_mean(mups, shares, channel, mean, spread, scratch[2])
        # The slope of a whole MUP sums to zero. An offset, shared by overlapping templates, would grow.
        offset = np.float32(0)
        for j in range(LENGTH):
            offset += mean[j] / LENGTH
        noise = power = 0.0
        for j in range(-AROUND, LENGTH):
            if j + AROUND < LENGTH:
                noise, power = noise + spread[j + AROUND] ** 2, power + (mean[j + AROUND] - offset) ** 2
            if j > AROUND:
                noise, power = (
                    noise - spread[j - AROUND - 1] ** 2,
                    power - (mean[j - AROUND - 1] - offset) ** 2,
                )
            if j >= 0:
                out[channel, j] = (
                    (mean[j] - offset) * max(1 - (error * noise / (power + 1e-9)) ** 2, 0) * FADE[j]
                )


def fit_template(mups: F32, weights: F32) -> F32:
    """Shrink to zero what does not stand above the error of the mean. That also picks the channels."""
    shares, template = weights / weights.sum(), np.empty(mups.shape[1:], np.float32)
    _fit_template(mups, shares, float(shares @ shares), np.empty((3, LENGTH), np.float32), template)
    return template


@kernel
def principal(rows: F32, count: int) -> tuple[F32, F32]:
    """Return the leading left singular vectors of a matrix, as rows, and the squared singular values."""
    height, width = rows.shape
    left, right = np.zeros((count, height), np.float32), np.zeros(width, np.float32)
    values = np.zeros(count, np.float32)
    for k in range(count):
        for i in range(height):
            left[k, i] = np.sin(np.float32(1.7 * (i + 1) * (k + 1) + i * i))
        for _ in range(6):
            for j in range(width):
                right[j] = 0
            for i in range(height):
                for j in range(width):
                    right[j] += left[k, i] * rows[i, j]
            for i in range(height):
                dot = np.float32(0)
                for j in range(width):
                    dot += right[j] * rows[i, j]
                left[k, i] = dot
            for earlier in range(k + 1):
                dot = np.float32(0)
                for i in range(height):
                    dot += left[k, i] * left[earlier, i]
                values[k] = np.sqrt(abs(dot))
                for i in range(height):
                    if earlier < k:
                        left[k, i] -= dot * left[earlier, i]
                    else:
                        left[k, i] /= values[k] + np.float32(1e-20)
    return left, values


def fit_modes(cores: F32, weights: F32, core: F32, modes: F32, memory: float) -> F32:
    """The directions in which (MUPs, channels, CORE) vary about `core` by more than the noise.

    Each is scaled to one standard deviation. The earlier `modes` count as `memory` MUPs.
    """
    count, width, seen = len(cores), core.size, float(weights.sum())
    jitter = BUMP * (AMPLITUDE_SD * core), BUMP * (JITTER_SD * slope(core))
    rows = np.concatenate([(cores - core) * TAPER, modes, *jitter]).reshape(-1, width)
    sizes = np.einsum("ij,ij->i", rows[:count], rows[:count]) + 1
    usual = np.exp(weights @ np.log(sizes) / seen)  # a geometric mean, which a few wrong firings barely move
    shares = np.full(len(rows), PRIOR, np.float32)
    shares[:count], shares[count : count + MODES] = (
        weights * np.minimum(1, OUTLYING * usual / sizes) ** 1.5,
        memory,
    )
    shares /= seen + memory + PRIOR
    rows *= np.sqrt(shares)[:, None]
    left, values = principal(rows, MODES)
    noise = min(max(shares[:count] @ sizes - values.sum(), 0.0) / (width - MODES), 2.0)
    # Noise alone gives a sample covariance eigenvalues up to here (Marchenko and Pastur).
    noise *= LUMPY * (1 + (width / seen + 2 * (width / seen) ** 0.5) / 2)
    kept = np.sqrt(np.maximum(1 - noise / (values + 1e-9), 0.1), dtype=np.float32)
    scale = TUNING.mode_scale ** (1 / (1 + np.vdot(core, core) / TUNING.alone))
    fitted: F32 = (np.float32(scale) * kept[:, None] * left @ rows).reshape(modes.shape)
    return fitted


def best_channels(waveform: F32) -> Ints:
    """Those on which a template shows best, and on which its variation is modelled."""
    if len(waveform) <= ZONE_CHANNELS:
        return np.arange(len(waveform))
    return np.sort(np.argsort(np.square(waveform[:, CORE_SAMPLES]).sum(1))[-ZONE_CHANNELS:])


def estimate(mups: F32, weights: F32, before: Template | None = None, memory: float = 0.0) -> Template:
    """The template of some whitened (MUPs, channels, LENGTH). The one `before` counts as `memory` MUPs."""
    seen, waveform = float(weights.sum()), fit_template(mups, weights)
    modes = np.zeros((MODES, len(waveform), CORE), np.float32)
    if before and memory:
        waveform += np.float32(memory / (memory + seen)) * (before.waveform - waveform)
    if np.vdot(waveform, waveform) > TUNING.faint:
        own = best_channels(waveform)
        cores, core = mups[..., CORE_SAMPLES][:, own], waveform[own, CORE_SAMPLES]
        modes[:, own] = fit_modes(cores, weights, core, (before.modes if before else modes)[:, own], memory)
    return Template(waveform, modes, max(seen, 3 * memory))


@hot
def take_out(
    residual: F32, weights: F32, matches: Array, channels: Ints, shapes: Array, scratch: Array, window: Array
) -> None:
    """Fit the shift and loadings of each MUP of one template, where it stands, and subtract it."""
    search, vectors = scratch[0], window[0].vectors[0]
    for match in matches:
        start = min(max(match.tick // TICKS - WINDOW // 2, 0), residual.shape[1] - WINDOW)
        offset = min(max(match.tick - start * TICKS, 0), WINDOW * TICKS)
        for a in range(N_LOADINGS):
            search.solution[a] = 0
            for b in range(a, N_LOADINGS):
                search.factor[a, b] = 0
        for k in range(len(channels)):
            for v in range(VECTORS):
                source = shapes[k].directions[v - 1] if v else shapes[k].template[:]
                store(vectors[v], 0, resample_window(source, SPAN_LEAD * TICKS - offset))
            left = load(residual[channels[k]], start) - load(vectors[0], 0)
            for a in range(N_LOADINGS):
                weighted = load(vectors[1 + a], 0) * load(weights[channels[k]], start)
                search.solution[a] += total(weighted * left)
                for b in range(a, N_LOADINGS):
                    search.factor[a, b] += total(weighted * load(vectors[1 + b], 0))
        solve_loadings(search.factor, search.solution, N_LOADINGS)
        match.tick += round(min(max(search.solution[0], -1.0), 1.0) * SHIFT_SD * TICKS)
        for mode in range(MODES):
            match.loadings[mode] = search.solution[1 + mode]
        add_mup(residual, match, channels, shapes, -1.0, search)
