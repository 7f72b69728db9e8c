"""The adaptive Duda-Hart and Beale tests of one shape against two (Parsaei 5.3). They need no training."""

from typing import Literal

import numpy as np
from scipy import special

from emgd_dsp.arrays import F32
from emgd_dsp.validity import shape

EXPLAINED = {"duda-hart": 0.5, "beale": 0.93}  # the share of the variance that the components must hold
GAP_SAMPLES = {"duda-hart": 2, "beale": 6}
CORRELATED = 0.4  # both tests assume independent features, and jitter moves distant samples together


def significance(psc: float) -> float:
    """Equation 5.10: the more alike the halves are, the more evidence it takes to part them."""
    return 0.03 if psc >= 0.75 else 0.05 if psc >= 0.4 else 0.1 if psc >= 0.3 else 0.2


def principal_components(shapes: F32, share: float) -> F32:
    left, values, _ = np.linalg.svd(shapes - shapes.mean(axis=0), full_matrices=False)
    explained = np.cumsum(values**2)
    count = int(np.searchsorted(explained, share * explained[-1])) + 1
    return np.ascontiguousarray(left[:, :count] * values[:count], np.float32)


def gap_samples(shapes: F32, wanted: int) -> F32:
    """Return the MUPs at the peaks of the gap curve, and at further high samples if those are too few."""
    first, second, one, other = shape.two_means(shapes)
    between, within, size, rest = shape.dispersions(shapes, first, second, one, other)
    curve = shape.gap_curve(between, within, size + rest, one, other)
    peaks = sorted(shape.active_peaks(curve), key=lambda j: -curve[j])
    further = np.argsort(-curve)[: np.count_nonzero(curve > 1.0) if peaks else 0]
    centred = shapes - shapes.mean(axis=0)
    centred /= np.linalg.norm(centred, axis=0) + shape.TINY
    chosen: list[int] = []
    for j in (*peaks, *further):
        if len(chosen) < wanted and np.all(np.abs(centred[:, j] @ centred[:, chosen]) < CORRELATED):
            chosen.append(j)
    return np.ascontiguousarray(shapes[:, chosen])


def one_shape(shapes: F32, features: Literal["gap", "pca"], criterion: Literal["duda-hart", "beale"]) -> bool:
    """Return False where the test rejects that the MUPs form one cluster."""
    if len(shapes) < 4:
        return True
    shapes = shape.evenly(shapes)
    first, second, _, _ = shape.two_means(shapes)
    shapes = shapes[first + second > 0]
    points = (
        principal_components(shapes, EXPLAINED[criterion])
        if features == "pca"
        else gap_samples(shapes, GAP_SAMPLES[criterion])
    )
    half = shape.split(points) if points.size else np.zeros(len(points), np.bool_)
    if half.all() or not half.any():
        return True
    count, dimensions = map(float, points.shape)
    within = sum(float(len(part) * part.var(axis=0).sum()) for part in (points[half], points[~half]))
    ratio = within / (count * float(points.var(axis=0).sum()))
    alpha = significance(shape.pseudo_correlation(shapes[half].mean(axis=0), shapes[~half].mean(axis=0)))
    if criterion == "duda-hart":
        return bool(shape.duda_hart(ratio, count, dimensions) <= special.ndtri(1.0 - alpha))
    critical = special.fdtri(dimensions, (count - 2.0) * dimensions, 1.0 - alpha)
    return bool(shape.beale(ratio, count, dimensions) <= critical)
