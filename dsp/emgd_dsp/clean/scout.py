"""Looking for lines in the spectrum of what the cleaning has left. What it finds is only tried."""

import functools
from typing import NamedTuple

import numpy as np
from scipy.fft import rfft

from emgd_dsp.arrays import F32, Array

# A long look tells harmonics apart, and in a short one a wandering tone is a line.
LOOK_S, TONE_S = 0.35, 0.04
LOWEST_HZ = 45.0  # slower pulses are edges, or are left to the learner
LOWEST_SHARP_HZ = 90.0  # slower spikes may be a fibre's, which are a finding
LOWEST_TONE_HZ, HIGHEST_WAVE_HZ = 300.0, 500.0
LINE = 25.0  # a line's power over the median of its band, which noise reaches in one bin of 30 million
BAND = 48  # bins
CLIP = 4.0  # medians, beyond which a slope is a MUP's
MIN_SHARE = 0.08  # of the slope's power
MAX_DIVISOR = 8  # the lowest strong line may be this harmonic
# A lower fundamental must hold so many times the power. Edges have aliases, which some lower one always fits.
MORE, MORE_IF_SHARP = 1.1, 1.4


class Suspect(NamedTuple):
    step: float  # cycles a sample
    doubt: float
    tone_size: float  # of its slope; 0 for a shape with harmonics
    noise: float  # the slope's variance, without its peaks
    sharp: float = 0.0  # and with them, for a shape whose edges are those peaks


@functools.cache
def _window(length: int) -> F32:
    return np.hanning(length).astype(np.float32)


def _lines(slope: F32) -> tuple[Array, Array]:
    """Return the strongest lines' frequencies in cycles a sample, and their shares of the power."""
    spectrum = rfft(slope * _window(len(slope)))
    power = (spectrum.real**2 + spectrum.imag**2)[: len(spectrum) // BAND * BAND] + np.float32(1e-20)
    total = power.sum()
    # Most signals have no bins that could matter, and are spared the rest.
    floors = np.sort(power.reshape(-1, BAND))[:, BAND // 2, None]
    least = np.maximum(np.float32(LINE / 2) * floors, MIN_SHARE / 40 * total)
    strong = np.flatnonzero((power.reshape(-1, BAND) > least).ravel()[2:-1]) + 2
    if not len(strong):
        return strong, strong
    strong = strong[(power[strong] >= power[strong - 1]) & (power[strong] > power[strong + 1])]
    bands = power[np.clip(strong - BAND // 2, 0, len(power) - BAND)[:, None] + np.arange(BAND)]
    peaks = strong[power[strong] > LINE * np.sort(bands, axis=1)[:, BAND // 2]]
    before, at, after = (power[peaks + shift] for shift in (-1, 0, 1))
    rise, fall = np.log(at / before), np.log(at / after)
    return (peaks + (rise - fall) / (rise + fall) / 2) / len(slope), (before + at + after) / total


def _fundamental(
    lines: Array, shares: Array, resolution: float, rate_hz: float, more: float
) -> tuple[float, float]:
    """Return the highest frequency whose harmonics hold about the most, and how much they hold."""
    tried = (lines[np.argsort(-shares)[:4], None] / np.arange(1, MAX_DIVISOR + 1)).ravel()
    tried = np.concatenate([tried, np.diff(lines)[:16], np.diff(lines)[:16] / 2])
    best = 0.0, 0.0
    for step in np.sort(tried[(tried * rate_hz >= LOWEST_HZ) & (tried * rate_hz <= HIGHEST_WAVE_HZ)])[::-1]:
        orders = np.maximum(1, np.rint(lines / step))
        fits = np.abs(lines - orders * step) < resolution * (0.3 + 0.02 * orders)
        if (held := float(shares[fits].sum())) > more * best[1]:
            weights = shares[fits] * orders[fits]
            best = float(weights @ lines[fits] / (weights @ orders[fits])), held
    return best


def _wave(slope: F32, rate_hz: float, more: float) -> float:
    """Return the cycles a sample of a shape that repeats, or 0."""
    lines, shares = _lines(slope)
    if shares.sum() <= MIN_SHARE:
        return 0.0
    step, held = _fundamental(lines, shares, 1 / len(slope), rate_hz, more)
    # A line with no harmonics to speak of is a tone, and may wander.
    alone = shares.max() > 0.9 * held and lines[shares.argmax()] * rate_hz > LOWEST_TONE_HZ
    return step if held > max(MIN_SHARE, shares.sum() / 2) and not alone else 0.0


def scout(samples: F32, rate_hz: float) -> Suspect | None:
    """Look at one channel's latest LOOK_S, which is NaN where lost."""
    slope = np.diff(samples)
    slope[~np.isfinite(slope)] = 0
    sizes = np.abs(slope[::13])
    limit = CLIP * float(np.sort(sizes)[len(sizes) // 2])
    if not limit:
        return None
    whole, slope = slope, slope.clip(-limit, limit)
    power, noise = (float(row @ row) / len(row) for row in (whole, slope))
    # What the clipping took may be no MUPs, but the edges of a fast pulse train.
    if power > 2 * noise and (step := _wave(whole, rate_hz, MORE_IF_SHARP)) * rate_hz > LOWEST_SHARP_HZ:
        return Suspect(step, 0.002 / len(slope), 0.0, noise, power)
    if step := _wave(slope, rate_hz, MORE):
        return Suspect(step, 0.02 / len(slope), 0.0, noise)
    length = max(round(TONE_S * rate_hz) // 64, 4) * 64
    lines, shares = _lines(slope[-length:])
    shares = shares * (lines * rate_hz > LOWEST_TONE_HZ)
    if shares.max(initial=0) > MIN_SHARE:
        size = np.sqrt(2 * noise * shares.max())
        return Suspect(float(lines[shares.argmax()]), 1 / length, float(size), noise)
    return None
