"""Fitting the noise model to what the units leave unexplained."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from emgd_dsp.arrays import F32, Array, Ints
from emgd_dsp.learn.tuning import TUNING
from emgd_dsp.live.state import WHITENING_TAPS
from emgd_dsp.live.whitening import MEMORY, Whitening

QUIETEST_UV = 0.01  # a flat channel is taken to have this much noise
BLOCK, MAX_BLOCKS = 64, 300  # working samples, and how many such suffice for the model
EPOCH = 16  # blocks, over which the effort is steady
LEAST_DUTY = 0.4  # the share of the time for which a muscle is taken to work, however long it rests
LOUDEST = 4.0  # times the median power, above which a block counts for less
LOUD_MUP = 15.0  # noise variances a sample, from which a MUP's own error outweighs the noise
ERROR_RANGE = 0.5, 4.5  # with more, the crowd of a strong effort would pass for its MUPs' own error
MIN_MUPS = 8  # of a train that says how far MUPs stray
MAX_RADIUS = 0.97  # of the filter's zeros, so that undoing it rings for no more than a few ms
SHARED_RIDGE = 0.01  # so that two bridged contacts do not make a loud channel of their difference


class Effort(NamedTuple):
    blocks: Ints
    duty: float  # the whole signal's power over theirs


def blocks_of(signal: F32, chosen: Ints) -> F32:
    """Return some (channels, blocks, BLOCK) of (channels, samples)."""
    return signal[:, : signal.shape[1] // BLOCK * BLOCK].reshape(len(signal), -1, BLOCK).take(chosen, 1)


def find_effort(signal: F32) -> Effort:
    """Choose whole blocks from the times of effort: at rest there is nothing to decide."""
    count = signal.shape[1] // BLOCK
    blocks = signal[:, : count * BLOCK].reshape(len(signal), count, BLOCK)
    power = np.einsum("cbj,cbj->b", blocks, blocks)
    chosen = whole = np.flatnonzero(np.isfinite(power))
    if len(whole) >= 2 * EPOCH:
        epochs = whole[: len(whole) // EPOCH * EPOCH].reshape(-1, EPOCH)
        usual = np.sort(power[epochs])[:, EPOCH // 2]
        chosen = epochs[usual >= 0.25 * np.sort(usual)[int(0.85 * len(usual))]].ravel()
    duty = 1.0
    if len(whole) - len(chosen) >= EPOCH:
        duty = float(np.clip(power[whole].mean() / (power[chosen].mean() + 1e-9), LEAST_DUTY, 1))
    return Effort(chosen[:: 1 + len(chosen) // MAX_BLOCKS], duty)


def robust(blocks: F32) -> F32:
    """Turn down the blocks with a large unexplained MUP, or the model would whiten the MUPs themselves."""
    power = np.einsum("cbj,cbj->cb", blocks, blocks) + np.float32(QUIETEST_UV**2)
    usual = np.sort(power)[:, power.shape[1] // 2, None]
    quieter: F32 = blocks * np.sqrt(np.minimum(1, LOUDEST * usual / power).min(0))[:, None]
    return quieter


def invertible(taps: F32) -> F32:
    """Damp a channel's filter until it can be undone: a pure tone puts a zero on the unit circle."""
    if not taps[0]:
        return np.eye(1, len(taps), dtype=np.float32).ravel()
    radius = np.abs(np.roots(taps)).max(initial=0)
    return np.array(taps * min(1, MAX_RADIUS / (radius + 1e-9)) ** np.arange(len(taps)), np.float32)


def fit_mixing(blocks: F32) -> F32:
    """The symmetric matrix that makes the channels uncorrelated, and leaves each its size."""
    flat = robust(blocks).reshape(len(blocks), -1)
    covariance = (flat @ flat.T).astype(float) / flat.shape[1] + QUIETEST_UV**2 * np.eye(len(blocks))
    scale = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    root = vectors / np.sqrt(np.maximum(values, 0) + SHARED_RIDGE) @ vectors.T
    return np.array(scale[:, None] * root / scale, np.float32)


def fit_taps(blocks: F32, ridge: float) -> F32:
    """The autoregressive model of some (blocks, BLOCK), as the filter that undoes it."""
    frames = sliding_window_view(robust(blocks[None])[0], WHITENING_TAPS, 1)[:, ::2, ::-1]
    frames = frames.reshape(-1, WHITENING_TAPS)
    covariance = (frames.T @ frames).astype(float) / len(frames)
    covariance += (ridge * covariance[0, 0] + QUIETEST_UV**2) * np.eye(WHITENING_TAPS)
    return invertible(
        np.append(1, -np.linalg.solve(covariance[1:, 1:], covariance[0, 1:])).astype(np.float32)
    )


def fit_whitening(blocks: F32, error: float = 1.0) -> Whitening:
    """Fit the mixing and an autoregressive model to LPD-filtered (channels, blocks, BLOCK)."""
    channels = len(blocks)
    if not blocks.shape[1]:
        return Whitening.plain(channels)
    # Jitter lies in the highest band, so where MUPs stray far that band is worth less.
    mixing, ridge = np.eye(channels, dtype=np.float32), TUNING.ridge * np.clip(error, 1, 2.6) ** 2
    if channels > 1:
        # What the channels share depends on the band, and the bands count as the model will weigh them.
        usual = fit_taps(np.tensordot(fit_mixing(blocks), blocks[:, ::channels], 1).reshape(-1, BLOCK), ridge)
        weighed = Whitening(mixing, np.tile(usual, (channels, 1))).apply(blocks.reshape(channels, -1))
        mixing = fit_mixing(weighed.reshape(blocks.shape)[..., MEMORY:])
        blocks = np.tensordot(mixing, blocks, 1)
    taps = np.array([fit_taps(own, ridge) for own in blocks])
    white = Whitening(np.eye(channels, dtype=np.float32), taps).apply(blocks.reshape(channels, -1))
    sizes = np.abs(white.reshape(blocks.shape)[..., MEMORY::3]).reshape(channels, -1)
    deviations = np.partition(sizes, sizes.shape[1] // 2)[:, sizes.shape[1] // 2] / np.float32(0.6745)
    return Whitening(mixing, taps / np.maximum(deviations, np.float32(QUIETEST_UV))[:, None], error)


def fit_error(error: float, trains: Sequence[Array]) -> float:
    """Scale the error that is expected of a loud MUP, until the better trains of those fit as noise would."""
    loud = [
        own["misfit"] for own in trains if len(own) >= MIN_MUPS and own["energy"].mean() * error > LOUD_MUP
    ]
    if not loud:
        return error
    misfits = np.sort([np.partition(own, len(own) // 2)[len(own) // 2] for own in loud])
    return float(np.clip(error * misfits[len(misfits) // 3] / TUNING.usual_misfit, *ERROR_RANGE))
