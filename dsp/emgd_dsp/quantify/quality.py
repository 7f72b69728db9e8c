"""How fit each channel's signal is for use."""

import functools
from dataclasses import dataclass

import numpy as np

from emgd_dsp.arrays import F32, F64, Array

WINDOW_MS = 5.0  # short enough to fit between MUPs
BASELINE_QUANTILE = 0.1  # the quantile of windows that counts as baseline
FLAT_UV = 0.3  # RMS; less than any amplifier's own noise
RAIL_SHARE = 0.999
PLATEAU_SHARE = 0.001  # so many samples at the very same extreme are no peak, but a limit
PLATEAU_SAMPLES = 8
PLATEAU_UV = 100.0  # a smaller signal may only be coarsely quantised
MAINS_HZ = (50, 60)
AROUND_MAINS_HZ = np.arange(30, 91, 2)
HUM_PROMINENCE = 5.0  # over the median of the spectrum around it; EMG alone very seldom does
HUM_MIN_S = 0.2
HUM_MAX_S = 1.0  # over a longer time the mains' own frequency wanders out of the bin


@dataclass(frozen=True)
class Quality:
    rms_uv: float = 0.0
    noise_uv: float = 0.0  # RMS of the baseline between MUPs
    hum_uv: float = 0.0  # amplitude; 0 where no line stands out of the spectrum
    mains_hz: int | None = None
    flat: bool = False
    clipped: float = 0.0  # share of the samples
    activity_uv: float = 0.0  # the RMS within short windows, which a wandering baseline leaves alone


def signal_quality(samples: Array, rate_hz: float, rail_uv: float | None = None) -> list[Quality]:
    """Judge each channel of about a second of (samples, channels). Lost samples, NaN, are left out."""
    channels = np.ascontiguousarray(samples.T, np.float32)
    return [_judge(channel, rate_hz, rail_uv) for channel in channels]


def window_deviations(channel: F32, rate_hz: float) -> F64:
    """Return the standard deviation in each of its short windows; NaN where one has a lost sample."""
    width = min(max(round(WINDOW_MS * rate_hz / 1e3), 8), len(channel))
    windows = channel[: len(channel) // width * width].reshape(-1, width)
    deviations: F64 = windows.std(axis=1, ddof=1, dtype=np.float64)
    return deviations


def _judge(channel: F32, rate_hz: float, rail_uv: float | None) -> Quality:
    held = np.isfinite(channel)
    whole = bool(held.all())
    values = channel if whole else channel[held]
    if len(values) < 2:
        return Quality()
    centred = values - np.float32(values.mean(dtype=np.float64))
    rms = float(np.sqrt(np.mean(np.square(centred, dtype=np.float64))))
    clipped = _clipped(values, rail_uv)
    if rms < FLAT_UV:
        return Quality(rms, rms, flat=True, clipped=clipped, activity_uv=rms)

    deviations = np.sort(window_deviations(centred, rate_hz))
    activity = float(np.sqrt(np.mean(np.square(deviations))))
    noise = float(deviations[int(BASELINE_QUANTILE * len(deviations))])

    if not whole:  # the hum's phase must run on across a gap
        spread = np.zeros_like(channel)
        spread[held] = centred
        centred = spread
    hum, mains_hz = _hum(centred, rate_hz)
    return Quality(rms, noise, hum * len(channel) / len(values), mains_hz, False, clipped, activity)


def _clipped(values: F32, rail_uv: float | None) -> float:
    """Return the share at the converter's rail, or at a limit that the amplifier reaches before it."""
    low, high = float(values.min()), float(values.max())
    count = 0
    for extreme in {low, high}:
        # Of an asymmetric range `rail_uv` is the nearer end, which the signal may pass on the other side.
        if rail_uv and RAIL_SHARE * rail_uv <= abs(extreme) <= 1.01 * rail_uv:
            count += int(np.count_nonzero(values * np.sign(extreme) >= RAIL_SHARE * rail_uv))
            continue
        plateau = int(np.count_nonzero(values == extreme))
        if high - low > PLATEAU_UV and plateau >= max(PLATEAU_SAMPLES, PLATEAU_SHARE * len(values)):
            count += plateau
    return count / len(values)


def _hum(centred: F32, rate_hz: float) -> tuple[float, int | None]:
    if len(centred) < HUM_MIN_S * rate_hz:
        return 0.0, None
    step = max(1, int(rate_hz / 1e3))  # about 1 kHz is plenty
    slow = centred[: len(centred) // step * step].reshape(-1, step).mean(axis=1, dtype=np.float64)
    length = min(len(slow), round(HUM_MAX_S * rate_hz / step))
    pieces = slow[: len(slow) // length * length].reshape(-1, length)
    cosine, sine = np.split(pieces @ _fourier(length, rate_hz / step), 2, axis=1)
    amplitudes = np.hypot(cosine, sine).mean(axis=0)
    amplitude, mains_hz = max((float(amplitudes[AROUND_MAINS_HZ.searchsorted(hz)]), hz) for hz in MAINS_HZ)
    return (amplitude, mains_hz) if amplitude > HUM_PROMINENCE * np.median(amplitudes) else (0.0, None)


@functools.lru_cache(maxsize=4)
def _fourier(length: int, rate_hz: float) -> F64:
    """Return Hann-windowed cosines and sines around the mains, scaled to give amplitudes."""
    phases = 2 * np.pi * np.outer(np.arange(length) / rate_hz, AROUND_MAINS_HZ)
    window = np.hanning(length)[:, None]
    basis: F64 = np.hstack([np.cos(phases), np.sin(phases)]) * window * 2 / window.sum()
    return basis
