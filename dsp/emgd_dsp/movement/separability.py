"""How far apart the movements lie in a feature space (Nilsson, Hakansson and Ortiz-Catalan, 2017).

Each measure takes feature vectors and labels that count from 0, and gives one value a class.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

from emgd_dsp.arrays import Array, Ints

DISTANCES = ("mahalanobis", "bhattacharyya", "kullback-leibler", "hellinger", "modified-mahalanobis")
RIDGE = 1e-6  # of each value's variance, so that collinear features leave a covariance invertible
PURITY_BINS = range(2, 33)


def _standard(x: Array) -> Array:
    varying = x[:, np.ptp(x, axis=0) > 0]
    if not varying.size:
        return np.zeros((len(x), 1))
    return np.asarray((varying - varying.mean(axis=0)) / varying.std(axis=0))


def _gaussian(x: Array) -> tuple[Array, Array]:
    residual = x - x.mean(axis=0)
    return x.mean(axis=0), residual.T @ residual / max(len(x) - 1, 1) + RIDGE * np.eye(x.shape[1])


def _form(v: Array, s: Array) -> Array:
    """v' S^-1 v"""
    return np.asarray(np.vecdot(v, np.linalg.solve(s, v[..., None])[..., 0]))


def distances(x: Array, label: Ints, kind: str) -> Array:
    """From each class (row) to each other (column), by Nilsson's table 2. The diagonal is infinite."""
    x = _standard(x)
    means, covariances = zip(*(_gaussian(x[label == c]) for c in range(label.max() + 1)), strict=True)
    v = np.array(means)[:, None] - np.array(means)
    s2 = np.array(covariances)
    s1 = s2[:, None]
    log_det = np.linalg.slogdet(s2)[1]
    if kind == "mahalanobis":
        result = np.sqrt(_form(v, s1)) / 2
    elif kind == "modified-mahalanobis":
        result = np.sqrt(_form(v, (s1 + s2) / 2)) / 2
    elif kind == "kullback-leibler":
        trace = np.trace(np.linalg.solve(s1, s2[None]), axis1=2, axis2=3)
        result = (trace + _form(v, s1) - x.shape[1] + log_det[:, None] - log_det) / 2
    else:
        pooled = (s1 + s2) / 2
        shape = np.linalg.slogdet(pooled)[1] - (log_det[:, None] + log_det) / 2
        bhattacharyya = np.maximum(_form(v, pooled) / 8 + shape / 2, 0)
        result = {"bhattacharyya": np.sqrt(bhattacharyya), "hellinger": -np.expm1(-bhattacharyya)}[kind]
    np.fill_diagonal(result, np.inf)
    return np.asarray(result)


def separability_index(x: Array, label: Ints, kind: str) -> Array:
    """The distance to the most conflicting class."""
    return np.asarray(distances(x, label, kind).min(axis=1))


def _class_means(values: Array, label: Ints) -> Array:
    return np.asarray(np.bincount(label, values) / np.bincount(label))


def nearest_neighbour(x: Array, label: Ints) -> Array:
    """The share of a window's neighbours in its own class, weighted by 1 / rank."""
    x = _standard(x)
    k = max(int(np.bincount(label).min()) - 1, 1)
    weights = 1 / np.arange(1, k + 1)
    dominance = np.empty(len(x))
    for rows in np.array_split(np.arange(len(x)), len(x) // 256 + 1):
        squared = cdist(x[rows], x, "sqeuclidean")
        squared[np.arange(len(rows)), rows] = np.inf
        nearest = np.argpartition(squared, k - 1, axis=1)[:, :k]
        nearest = np.take_along_axis(nearest, np.take_along_axis(squared, nearest, 1).argsort(axis=1), 1)
        dominance[rows] = (label[nearest] == label[rows, None]) @ weights / weights.sum()
    return _class_means(dominance, label)


def purity(x: Array, label: Ints) -> Array:
    """The majority's share in the cell that a window falls in, over grids of 2 to 32 bins an axis."""
    x = _standard(x)
    position = (x - x.min(axis=0)) / np.maximum(np.ptp(x, axis=0), 1e-12)
    total = np.zeros(len(x))
    for bins in PURITY_BINS:
        corners = np.minimum(position * bins, bins - 1).astype(np.uint8, order="C")
        cell = np.unique(corners.view(f"V{x.shape[1]}").ravel(), return_inverse=True)[1]
        counts = np.zeros((cell.max() + 1, label.max() + 1))
        np.add.at(counts, (cell, label), 1)
        total += (counts.max(axis=1) / counts.sum(axis=1))[cell]
    return _class_means(total / len(PURITY_BINS), label)


def repeatability(x: Array, label: Ints, repetition: Ints) -> Array:
    """Half the Mahalanobis distance from the first repetition to the others. Lower is better; NaN for one."""
    x = _standard(x)
    index = np.full(label.max() + 1, np.nan)
    for c in range(len(index)):
        first, *later = (x[(label == c) & (repetition == r)] for r in np.unique(repetition[label == c]))
        if later:
            mean, covariance = _gaussian(first)
            index[c] = np.mean([np.sqrt(_form(rows.mean(axis=0) - mean, covariance)) / 2 for rows in later])
    return index


def channel_independence(values: Array) -> float:
    """The determinant of one feature's correlation between channels: near 0 if they all say the same."""
    x = _standard(values)
    return float(np.linalg.det(x.T @ x / len(x)))


# Those for which higher is better, and by which features can be selected.
MEASURES: dict[str, Callable[[Array, Ints], Array]] = {
    **{kind: partial(separability_index, kind=kind) for kind in DISTANCES},
    "nearest-neighbour": nearest_neighbour,
    "purity": purity,
}
