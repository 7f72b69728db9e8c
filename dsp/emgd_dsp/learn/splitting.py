"""Cutting a train that holds two units. Two firings close together cannot be one unit's, which guides the cut."""

import numpy as np

from emgd_dsp.arrays import F32, Bools, Ints
from emgd_dsp.learn.estimate import principal
from emgd_dsp.learn.timing import SHORT

COMPONENTS = 5
FEWEST = 4  # firings in the smaller part


def two_means(points: F32, side: Bools) -> Bools:
    for _ in range(4):
        if not 0 < side.sum() < len(side):
            break
        one, other = points[side].mean(0), points[~side].mean(0)
        side = (points - (one + other) / 2) @ (one - other) > 0
    return side


def best_cut(ticks: Ints, shapes: F32) -> tuple[Bools, float, float]:
    """Return the cut that best parts close firings, the share of them that it parts, and its z-score over chance."""
    rows = shapes - np.median(shapes, 0)
    sizes = np.sqrt(np.sum(rows**2, 1)) + 1e-6
    rows *= np.minimum(1, 1.5 * np.median(sizes) / sizes)[:, None]
    left, values = principal(rows - rows.mean(0), COMPONENTS)
    points = left.T * np.sqrt(values)
    close = np.flatnonzero(np.diff(ticks) < SHORT)
    cuts = [two_means(points, points[:, 0] > 0), points[:, 1] > 0, points[:, 2] > 0]
    if len(close) >= 2 * COMPONENTS:
        # The direction in which close firings differ most, beside the spread of all.
        apart = left.T[close + 1] - left.T[close]
        along = (left.T @ np.linalg.eigh(apart.T @ apart)[1][:, -1:]).astype(np.float32)
        cuts.append(two_means(along, along[:, 0] > 0))
    best = cuts[0], 0.0, 0.0
    for side in cuts:
        if FEWEST <= side.sum() <= len(side) - FEWEST and len(close):
            parted, chance = np.mean(side[close] != side[close + 1]), 2 * side.mean() * (1 - side.mean())
            score = (parted - chance) * np.sqrt(len(close) / (chance * (1 - chance)))
            if score > best[2]:
                best = side, float(parted), float(score)
    return best
