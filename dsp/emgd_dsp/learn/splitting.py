"""Proposing cuts of a train that may hold two units.

Two firings close together cannot be one unit's, which guides the cut.
"""

import numpy as np

from emgd_dsp.arrays import F32, Bools, Ints
from emgd_dsp.learn.estimate import principal
from emgd_dsp.learn.evidence import fit_rhythm

COMPONENTS = 5
MIN_PART = 4  # firings


def two_means(points: F32, side: Bools) -> Bools:
    """Improve a cut of (dimensions, points) by Lloyd's rounds."""
    for _ in range(3):
        if not 0 < (size := np.count_nonzero(side)) < len(side):
            break
        one = points @ side / size
        other = (points.sum(1) - size * one) / (len(side) - size)
        side = (one - other) @ points > (one @ one - other @ other) / 2
    return side


def best_cut(ticks: Ints, cores: F32) -> tuple[Bools, float]:
    """Return the cut by shape that leaves the likeliest two trains, and their log-likelihood."""
    rows = cores.reshape(len(cores), -1) - cores.mean(0).ravel()
    sizes = np.sqrt(np.einsum("ij,ij->i", rows, rows)) + np.float32(1e-6)
    rows *= np.minimum(1, 1.3 * np.sort(sizes)[len(sizes) // 2] / sizes)[:, None]  # or outliers would lead
    left, values = principal(rows - rows.mean(0), COMPONENTS)
    cuts = [two_means(left * np.sqrt(values)[:, None], left[0] > 0), left[1] > 0]
    if len(ticks) >= 6 * COMPONENTS:
        # The direction in which the closest firings differ most, beside the spread of all.
        close = np.argsort(np.diff(ticks))[: len(ticks) // 3]
        apart = left[:, close + 1] - left[:, close]
        along = np.linalg.eigh(apart @ apart.T)[1][:, -1:].T @ left
        cuts.append(two_means(along, along[0] > 0))
    scores = [
        fit_rhythm(ticks[side]).likelihood + fit_rhythm(ticks[~side]).likelihood
        if MIN_PART <= np.count_nonzero(side) <= len(side) - MIN_PART
        else -np.inf
        for side in cuts
    ]
    return cuts[int(np.argmax(scores))], max(scores)
