"""Features of the signal itself, in time, frequency and scale.

Each takes a Batch and gives (windows, channels) or (windows, channels, values). Stored decoders name
them, so a definition never changes: a variant gets a new name.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import pywt

from emgd_dsp.arrays import F64, Array

TINY = 1e-30  # keeps logarithms and ratios finite, and is far below any real signal
HIGUCHI_SCALES = 10
WAVELET, WAVELET_LEVELS = "db4", 4
CEPSTRUM_ORDER = 24
TAPERED = 0.05  # of a window, at each end: cut edges would fill the valleys of the AR spectrum


class Batch:
    """Windows as (windows, channels, samples) with each one's mean removed, and what features share."""

    def __init__(self, samples: Array, rate_hz: float) -> None:
        x = np.array(samples, np.float64, order="C")
        self.x: F64 = x - x.mean(axis=-1, keepdims=True)
        self.n: int = x.shape[-1]
        self.rate_hz = rate_hz

    @cached_property
    def slope(self) -> F64:
        return np.diff(self.x)

    @cached_property
    def spectrum(self) -> F64:
        """The one-sided periodogram, scaled so that it sums to the mean square."""
        power: F64 = np.abs(np.fft.rfft(self.x)) ** 2 / self.n**2
        power[..., 1 : (self.n + 1) // 2] *= 2
        return power

    @cached_property
    def hertz(self) -> Array:
        return np.fft.rfftfreq(self.n, 1 / self.rate_hz)


def _log(value: Array) -> Array:
    return np.asarray(np.log(value + TINY))


def _sum(value: Array) -> F64:
    return np.asarray(value.sum(axis=-1), np.float64)


def mav(b: Batch) -> Array:
    return _sum(np.abs(b.x)) / b.n


def power(b: Batch) -> Array:
    return _sum(b.x**2) / b.n


def variance(b: Batch) -> Array:
    return _sum(b.x**2) / (b.n - 1)


def waveform_length(b: Batch) -> Array:
    return _sum(np.abs(b.slope))


def sign_changes(values: Array) -> Array:
    return _sum(values[..., 1:] * values[..., :-1] < 0)


def higuchi(b: Batch) -> Array:
    """Higuchi's fractal dimension: the slope of log curve length against log 1/scale."""
    scales = np.arange(1, HIGUCHI_SCALES + 1)
    lengths = [
        np.mean([np.abs(np.diff(b.x[..., start::k])).mean(axis=-1) for start in range(k)], axis=0) / k**2
        for k in scales
    ]
    abscissa = np.log(scales).mean() - np.log(scales)
    return np.asarray(_log(np.stack(lengths, axis=-1)) @ abscissa / (abscissa @ abscissa))


def katz(b: Batch) -> Array:
    """Katz's fractal dimension, with distances taken in amplitude so that the unit does not matter."""
    extent = np.abs(b.x - b.x[..., :1]).max(axis=-1)
    steps = np.log(b.n - 1)
    return np.asarray(steps / np.maximum(steps + _log(extent) - _log(waveform_length(b)), 1e-3))


def cardinality(b: Batch) -> Array:
    return 1 + _sum(np.diff(np.sort(b.x)) != 0)


def rough_entropy(b: Batch) -> Array:
    """The sum over distinct values of (count / N) log2 count."""
    counts = (np.unique(row, return_counts=True)[1] for row in b.x.reshape(-1, b.n))
    return np.reshape([count @ np.log2(count) / b.n for count in counts], b.x.shape[:-1])


def moment(b: Batch, order: int) -> Array:
    return np.asarray(b.spectrum @ b.hertz**order)


def median_frequency(b: Batch) -> Array:
    running = b.spectrum.cumsum(axis=-1)
    return np.asarray(b.hertz[(running >= running[..., -1:] / 2).argmax(axis=-1)])


def autoregression(x: Array, order: int) -> Array:
    """Yule-Walker coefficients a, where x[i] = sum of a[p] x[i - 1 - p], plus noise."""
    n = x.shape[-1]
    r = np.stack([np.vecdot(x[..., lag:], x[..., : n - lag]) for lag in range(order + 1)], axis=-1)
    r[..., 0] = r[..., 0] * (1 + 1e-9) + TINY  # a pure tone would leave the system singular
    lags = np.abs(np.subtract.outer(np.arange(order), np.arange(order)))
    return np.linalg.solve(r[..., lags], r[..., 1:, None])[..., 0]


def cepstrum(b: Batch) -> Array:
    """The cepstrum of the AR model: the log spectrum's shape, which varies less than the coefficients."""
    edge = np.minimum(np.arange(b.n), np.arange(b.n)[::-1]) / (TAPERED * (b.n - 1))
    a = autoregression(b.x * np.sin(np.pi / 2 * np.minimum(edge, 1)) ** 2, CEPSTRUM_ORDER)
    weighted = np.empty_like(a)  # n c[n], for which the recursion is a plain convolution
    for n in range(CEPSTRUM_ORDER):
        weighted[..., n] = (n + 1) * a[..., n] + np.vecdot(weighted[..., :n], a[..., :n][..., ::-1])
    return np.asarray(weighted / np.arange(1, CEPSTRUM_ORDER + 1))


def wavelet_energies(b: Batch) -> Array:
    """The log energy of each sub-band, from the lowest up."""
    levels = min(WAVELET_LEVELS, pywt.dwt_max_level(b.n, WAVELET))
    bands = pywt.wavedec(b.x, WAVELET, mode="periodization", level=levels)
    return _log(np.stack([_sum(band**2) for band in bands], axis=-1))


def covariance(x: Array) -> Array:
    return np.asarray(x @ x.swapaxes(-1, -2) / x.shape[-1])


def correlation(b: Batch) -> Array:
    """Pearson's coefficient for each pair of channels: (windows, pairs)."""
    c = covariance(b.x)
    i, j = np.triu_indices(c.shape[-1], 1)
    return np.asarray(c[:, i, j] / np.sqrt(c[:, i, i] * c[:, j, j] + TINY))


SIGNAL_FEATURES: dict[str, Callable[[Batch], Array]] = {
    "mav": mav,
    "iav": lambda b: mav(b) * b.n,
    "rms": lambda b: np.sqrt(power(b)),
    "power": power,
    "var": variance,
    "std": lambda b: np.sqrt(variance(b)),
    "wl": waveform_length,
    "dam": lambda b: waveform_length(b) / (b.n - 1),
    "wlr": lambda b: _log(waveform_length(b)) - _log(_sum(np.abs(np.diff(b.slope)))),
    "zc": lambda b: sign_changes(b.x),
    "ssc": lambda b: sign_changes(b.slope),
    "irregularity": lambda b: moment(b, 2) / np.sqrt(moment(b, 0) * moment(b, 4) + TINY),
    "mfl": lambda b: _log(_sum(b.slope**2)) / (2 * np.log(10)),
    "higuchi": higuchi,
    "katz": katz,
    "cardinality": cardinality,
    "rough-entropy": rough_entropy,
    "log-mav": lambda b: _log(mav(b)),
    "log-wl": lambda b: _log(waveform_length(b)),
    "ar4": lambda b: autoregression(b.x, 4),
    "ar6": lambda b: autoregression(b.x, 6),
    "cepstrum": cepstrum,
    "fwl": lambda b: _sum(np.abs(np.diff(np.sqrt(b.spectrum)))),
    "mnf": lambda b: moment(b, 1) / (moment(b, 0) + TINY),
    "mdf": median_frequency,
    "pkf": lambda b: b.hertz[b.spectrum.argmax(axis=-1)],
    "mnp": lambda b: b.spectrum.mean(axis=-1),
    "ttp": partial(moment, order=0),
    "sm1": partial(moment, order=1),
    "sm2": partial(moment, order=2),
    "sm3": partial(moment, order=3),
    "wavelet": wavelet_energies,
    "correlation": correlation,
}
