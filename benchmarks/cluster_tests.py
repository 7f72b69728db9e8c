"""The adaptive Duda-Hart and Beale tests of one shape against two (Parsaei 5.3). They need no training."""

from typing import Literal

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from emgd_dsp.arrays import F32, Bools
from emgd_dsp.validity import shape

EXPLAINED = {"duda-hart": 0.5, "beale": 0.93}  # the share of the variance that the components must hold
GAP_SAMPLES = {"duda-hart": 2, "beale": 6}
GAP_SPACING = 0.1  # of a MUP's length, between two chosen samples (the thesis's 8 of 80)
# An outlier's squared distance from its nearest fifth of the MUPs is so many times the median one.
# Cutting off a fixed share instead would flatten a true cluster, and make it look like two.
OUTLIER = 4.0
# Both criteria expect a round cluster of d dimensions, but jitter draws a unit's MUPs out along a few
# directions. So d is moved this far, in its logarithm, toward the total variance over the largest.
ELONGATION = {
    ("gap", "duda-hart"): 0.9,
    ("pca", "duda-hart"): 0.55,
    ("gap", "beale"): 0.36,
    ("pca", "beale"): 0.3,
}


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
    chosen = sorted(shape.active_peaks(curve), key=lambda j: -curve[j])[:wanted]
    for j in np.argsort(-curve)[: np.count_nonzero(curve > 1.0)]:
        if 0 < len(chosen) < wanted and np.abs(j - np.array(chosen)).min() >= max(
            2, GAP_SPACING * len(curve)
        ):
            chosen.append(j)
    return np.ascontiguousarray(shapes[:, chosen])


def halves(points: F32) -> Bools:
    """K-means with two clusters, from a cut across the first principal component."""
    half: Bools = principal_components(points, 0.0)[:, 0] > 0
    for _ in range(8):
        if half.any() and not half.all():
            one, other = points[half].mean(axis=0), points[~half].mean(axis=0)
            half = (points - (one + other) / 2) @ (one - other) > 0
    return half


def one_shape(shapes: F32, features: Literal["gap", "pca"], criterion: Literal["duda-hart", "beale"]) -> bool:
    """Return False where the test rejects that the MUPs form one cluster."""
    if len(shapes) < 4:
        return True
    shapes = shape.evenly(shapes)
    far = np.sort(cdist(shapes, shapes, "sqeuclidean"))[:, 1 + len(shapes) // 5]
    shapes = shapes[far <= OUTLIER * np.median(far)]
    points = (
        principal_components(shapes, EXPLAINED[criterion])
        if features == "pca"
        else gap_samples(shapes, GAP_SAMPLES[criterion])
    )
    half = halves(points) if points.size else np.zeros(len(points), np.bool_)
    if half.all() or not half.any():
        return True
    count, dimensions = map(float, points.shape)
    variances = np.linalg.svd(points - points.mean(axis=0), compute_uv=False) ** 2
    dimensions *= float(variances.sum() / variances[0] / dimensions) ** ELONGATION[features, criterion]
    within = sum(float(len(part) * part.var(axis=0).sum()) for part in (points[half], points[~half]))
    ratio = within / (count * float(points.var(axis=0).sum()))
    alpha = significance(shape.pseudo_correlation(shapes[half].mean(axis=0), shapes[~half].mean(axis=0)))
    if criterion == "duda-hart":
        return bool(shape.duda_hart(ratio, count, dimensions) <= special.ndtri(1.0 - alpha))
    critical = special.fdtri(dimensions, (count - 2.0) * dimensions, 1.0 - alpha)
    return bool(shape.beale(ratio, count, dimensions) <= critical)
