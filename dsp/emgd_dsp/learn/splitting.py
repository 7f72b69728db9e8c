"""Cutting a train that holds two units.

Two firings close together cannot be one unit's, which guides the cut.
"""

import math

import numpy as np

from emgd_dsp.arrays import F32, Bools, Ints
from emgd_dsp.jit import kernel
from emgd_dsp.learn.draft import Background, Draft
from emgd_dsp.learn.estimate import principal
from emgd_dsp.learn.timing import SHORT, short_share

COMPONENTS = 5
FEWEST = 4  # firings in the smaller part, and short intervals to go by
SUSPECT, HOPELESS = 0.06, 0.2  # shares of short intervals
SIGNIFICANT = 2.5  # z-score
SMALLEST = 1.3  # the size under which a train is not worth splitting


@kernel
def two_means(points: F32, side: Bools) -> Bools:
    """Improve a cut of (dimensions, points) by Lloyd's rounds."""
    dimensions, count = points.shape
    for _ in range(4):
        along, size = np.zeros(count, np.float32), np.count_nonzero(side)
        for k in range(dimensions if 0 < size < count else 0):
            one = other = 0.0
            for i in range(count):
                one, other = (
                    one + side[i] * points[k, i] / size,
                    other + (not side[i]) * points[k, i] / (count - size),
                )
            for i in range(count):
                along[i] += (points[k, i] - (one + other) / 2) * (one - other)
        for i in range(count):
            side[i] = along[i] > 0
    return side


def best_cut(ticks: Ints, shapes: F32) -> tuple[Bools, float, float]:
    """Return the cut that best parts close firings, the share of them that it parts, and its
    z-score over chance.
    """
    rows = shapes - shapes.sum(0) / len(shapes)
    sizes = np.sqrt(np.einsum("ij,ij->i", rows, rows)) + 1e-6
    rows *= np.minimum(1, 1.5 * np.sort(sizes)[len(sizes) // 2] / sizes)[:, None]  # or outliers would lead
    left, values = principal(rows - rows.sum(0) / len(rows), COMPONENTS)
    close = np.flatnonzero(ticks[1:] - ticks[:-1] < SHORT)
    cuts = [two_means(left * np.sqrt(values)[:, None], left[0] > 0), left[1] > 0, left[2] > 0]
    if len(close) >= 2 * COMPONENTS:
        # The direction in which close firings differ most, beside the spread of all.
        apart = left[:, close + 1] - left[:, close]
        along = np.array(np.linalg.eigh(apart @ apart.T)[1][:, -1:].T @ left, np.float32, order="C")
        cuts.append(two_means(along, along[0] > 0))
    best = cuts[0], 0.0, 0.0
    for side in cuts:
        size = np.count_nonzero(side)
        if FEWEST <= size <= len(side) - FEWEST and len(close):
            parted = np.count_nonzero(side[close] != side[close + 1]) / len(close)
            chance = 2 * size * (len(side) - size) / len(side) ** 2
            score = (parted - chance) * math.sqrt(len(close) / (chance * (1 - chance)))
            if score > best[2]:
                best = side, float(parted), float(score)
    return best


def needed_cut(draft: Draft, background: Background) -> Bools | None:
    """Return how to split a draft, or None if it is one unit, or no cut would help."""
    share, size = short_share(draft.ticks), background.size(draft)
    suspect = share * len(draft.ticks) >= FEWEST and (share > SUSPECT or not draft.train.valid)
    if draft.pinned or draft.suspended or size < SMALLEST or not suspect:
        return None
    side, parted, score = best_cut(draft.ticks, draft.shapes(background))
    # A hopeless train is cut even where no cut is good: further passes may pull the halves apart.
    return (
        side
        if (score > SIGNIFICANT and parted > 0.6) or (share > HOPELESS and score > 0 and size > 1.5)
        else None
    )
