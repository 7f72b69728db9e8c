"""Whitening in space and time: each row is predicted from those before it, and only the error is kept."""

import numpy as np
from scipy import fft, linalg

from emgd_dsp.arrays import F32, F64
from emgd_dsp.grid.tuning import TUNING

BLOCK = 256  # rows in one transform


def covariance_of(rows: F32) -> F64:
    """The covariance of delayed copies, the latest last. It is block-Toeplitz: one product for each lag."""
    lags = range(TUNING.order + 1)
    products = [rows[lag:].T @ rows[: len(rows) - lag] / len(rows) for lag in lags]
    return np.block([[products[i - j] if i >= j else products[j - i].T for j in lags] for i in lags]).astype(
        float
    )


def fit_whitening(covariance: F64) -> F32:
    """Return the (lags, contacts, contacts) filter that makes such noise white. The oldest lag is first."""
    contacts = len(covariance) // (TUNING.order + 1)
    used = covariance.diagonal()[:contacts] > 0
    powers = np.linalg.eigvalsh(covariance[:contacts, :contacts])[-max(1, used.sum()) :]
    floor = TUNING.ridge * np.quantile(powers, 0.25) + 1e-6 * powers[-1] + 1e-6
    factor = linalg.cholesky(covariance + floor * np.eye(len(covariance)), lower=True)
    taps = linalg.solve_triangular(factor, np.eye(len(factor))[:, -contacts:], lower=True, trans="T")
    return np.ascontiguousarray(taps.reshape(-1, contacts, contacts) * used[:, None], np.float32)


def white_power(covariance: F64, taps: F32) -> float:
    """The mean energy of a row of such a signal, once whitened."""
    flat = taps.reshape(len(covariance), -1)
    return float((covariance @ flat * flat).sum())


def whiten(rows: F32, taps: F32) -> F32:
    """Filter (..., rows, contacts), as if zeros came before."""
    flat = rows.reshape(-1, rows.shape[-1])
    white = (flat @ taps[-1]).reshape(rows.shape)
    for lag in range(1, len(taps)):
        white[..., lag:, :] += (flat @ taps[-1 - lag]).reshape(rows.shape)[..., :-lag, :]
    return np.asarray(white)


def matched_filters(white: F32, taps: F32) -> F32:
    """Filters that score the unwhitened signal as these would the whitened. They start `order` early."""
    padded = np.pad(white.reshape(-1, *white.shape[-2:]), ((0, 0), (TUNING.order, 0), (0, 0)))
    return whiten(padded[:, ::-1], taps.transpose(0, 2, 1))[:, ::-1]


class Correlator:
    """Slides many filters along one signal, as a matrix product at each frequency (overlap-save)."""

    def __init__(self, rows: F32, length: int, early: int = 0) -> None:
        self._rows, self._hop = len(rows), BLOCK - length + 1
        padded = np.pad(rows, ((early, BLOCK), (0, 0)))
        pieces = np.lib.stride_tricks.sliding_window_view(padded, BLOCK, axis=0)[: len(rows) : self._hop]
        self._spectra = fft.rfft(pieces.transpose(2, 1, 0), axis=0)

    def scores(self, filters: F32) -> F32:
        """Return (filters, rows): each one's product with the signal from that row on."""
        spectra = fft.rfft(filters.transpose(1, 0, 2), BLOCK, axis=0).conj()
        pieces = fft.irfft((spectra @ self._spectra).transpose(1, 2, 0))[..., : self._hop]
        return np.asarray(pieces.reshape(len(filters), -1)[:, : self._rows])
