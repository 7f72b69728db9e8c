"""The features of a firing pattern (Parsaei 4.2), taken after slow changes of rate are divided out."""

import math
from typing import NamedTuple

import numpy as np

from emgd_dsp.arrays import F64
from emgd_dsp.jit import kernel
from emgd_dsp.validity import efe

FEATURES = (
    *("cv", "lower cv", "lower over upper cv", "inconsistent", "lower ratio"),
    *("serial correlation", "skewness", "identification rate", "idi mcd", "rate mcd"),
    # The thesis judges trains of one length. Ours may be short, and then the ten mean less.
    *("log intervals", "log period", "regularity"),
)
SHORTEST_IDI_MS = 15.0  # only a doublet is shorter
TREND_REACH = 10  # intervals each side that set the local period
TREND_INERTIA = 1.5  # the whole train's period counts as this many neighbours


class Pattern(NamedTuple):
    idi_ms: F64  # as if the unit had kept one rate
    mean: float
    cv: float
    seen: float


@kernel
def steadied(idi_ms: F64, mean: float, cv: float, seen: float) -> F64:
    """Scale each interval by the train's period over the period of the intervals around it."""
    spans, periods = np.zeros(len(idi_ms)), np.zeros(len(idi_ms))
    for i, interval in enumerate(idi_ms):
        if interval <= efe.REST_MS:
            _, whole, periods[i], _ = efe.interval_density(interval / mean, cv, seen)
            spans[i] = whole * interval
    result = idi_ms.copy()
    for i in range(len(idi_ms)):
        span, count = TREND_INERTIA * mean, TREND_INERTIA
        for j in range(max(i - TREND_REACH, 0), min(i + TREND_REACH + 1, len(idi_ms))):
            weight = 0.0 if j == i else 1.0 - abs(j - i) / (TREND_REACH + 1)
            span += weight * spans[j]
            count += weight * periods[j]
        if idi_ms[i] <= efe.REST_MS:
            result[i] *= mean * count / span
    return result


def steady_pattern(idi_ms: F64, estimate: tuple[float, float, float]) -> Pattern:
    """`estimate` is what `efe.fit` made of these intervals."""
    idi_ms = steadied(idi_ms, *estimate)
    return Pattern(idi_ms, *efe.refine(idi_ms[idi_ms <= efe.REST_MS], *estimate))


@kernel
def deviation_within(idi_ms: F64, mean: float, low: float, high: float, otherwise: float) -> float:
    """Return the RMS distance from `mean` of the intervals between two bounds."""
    count, square = 0, 0.0
    for interval in idi_ms:
        if low <= interval < high:
            count += 1
            square += (interval - mean) ** 2
    return math.sqrt(square / count) if square > 0.0 else otherwise


@kernel
def consistency(idi_ms: F64, mean: float, sd: float) -> tuple[float, float, float]:
    """Return the share of inconsistent intervals, the lower CV and the lower IDI ratio."""
    upper = deviation_within(idi_ms, mean, mean, mean + 2.4 * sd, sd)
    limit = max(SHORTEST_IDI_MS, mean - 2.0 * upper)
    inconsistent = halves = lower = 0
    for interval in idi_ms:
        inconsistent += interval < limit
        halves += interval < 0.5 * mean
        lower += interval < mean
    lower_cv = deviation_within(idi_ms, mean, 0.0, mean, sd) / mean
    return inconsistent / len(idi_ms), lower_cv, halves / max(lower, 1)


@kernel
def serial_moments(idi_ms: F64, mean: float) -> tuple[float, float]:
    """Return the serial correlation (4.1) and skewness (4.2) of the intervals that hold no missed firing."""
    count = 0
    product = square = cube = previous = 0.0
    for interval in idi_ms:
        residual = interval - mean if interval < 1.9 * mean else 0.0
        count += interval < 1.9 * mean
        product += residual * previous
        square += residual**2
        cube += residual**3
        previous = residual
    if square < 1e-9:
        return 0.0, 0.0
    return product / square, cube / count / (square / count) ** 1.5


@kernel
def consecutive_differences(idi_ms: F64, mean: float, sd: float) -> tuple[float, float]:
    """Return the mean consecutive difference of intervals (4.4) and smoothed rates (4.5), as shares."""
    kept, count = np.empty(len(idi_ms)), 0
    for interval in idi_ms:
        if interval < mean + 3.0 * sd:
            kept[count] = max(interval, 1.0)
            count += 1
    window = np.empty(11)
    for j in range(11):
        window[j] = 0.54 - 0.46 * math.cos(math.pi * j / 5)
    intervals = rates = previous = 0.0
    for i in range(count):
        span = weight = 0.0
        for j in range(max(i - 5, 0), min(i + 6, count)):
            span += window[j - i + 5] * kept[j]
            weight += window[j - i + 5]
        if i:
            intervals += abs(kept[i] - kept[i - 1])
            rates += abs(weight / span - previous)
        previous = weight / span
    return intervals / mean / max(count - 1, 1), rates * mean / max(count - 1, 1)


@kernel
def regularity(idi_ms: F64, mean: float, cv: float, seen: float) -> float:
    """Return the log-likelihood ratio, an interval, of one rhythmic unit against random firing."""
    limit = efe.rest_limit(mean, seen)
    count, span, likelihood = 0, 0.0, 0.0
    for interval in idi_ms:
        if interval <= limit:
            count += 1
            span += interval / mean
            likelihood += math.log(efe.interval_density(interval / mean, cv, seen)[0])
    return likelihood / count + math.log(max(span / count, 1e-3)) + 1.0 if count else 0.0


@kernel
def pattern_features(idi_ms: F64, mean: float, cv: float, seen: float) -> F64:
    """Return the values that `FEATURES` names."""
    sd = mean * cv
    inconsistent, lower_cv, lower_ratio = consistency(idi_ms, mean, sd)
    upper_cv = deviation_within(idi_ms, mean, mean, mean + 2.0 * sd, sd) / mean
    correlation, skewness = serial_moments(idi_ms, mean)
    idi_mcd, rate_mcd = consecutive_differences(idi_ms, mean, sd)
    ratio = math.log(max(lower_cv, 0.01) / max(upper_cv, 0.01))
    identified = efe.identification_rate(idi_ms, mean, seen)
    ten = (
        cv,
        lower_cv,
        ratio,
        inconsistent,
        lower_ratio,
        correlation,
        skewness,
        identified,
        idi_mcd,
        rate_mcd,
    )
    return np.array((*ten, math.log(len(idi_ms)), math.log(mean), regularity(idi_ms, mean, cv, seen)))
