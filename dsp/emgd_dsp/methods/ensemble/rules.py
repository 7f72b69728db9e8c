"""Rules that combine classifiers (Rasheed 2006, 4.2.5 and 4.5).

Labels are (classifiers, MUPs), with -1 for unassigned. Confidences are (classifiers, MUPs, units).
"""

import numpy as np

from emgd_dsp.arrays import F64, Ints
from emgd_dsp.settings import Normalisation, Rule


def normalise(confidences: F64, how: Normalisation) -> F64:
    """Equations 4.2 and 4.4. A classifier with no confidence in any unit keeps none."""
    if how == "none":
        return confidences
    values = confidences if how == "sum" else confidences**2
    shares: F64 = values / np.maximum(values.sum(axis=-1, keepdims=True), 1e-300)
    return shares


def votes(labels: Ints, units: int) -> Ints:
    """Count the classifiers that chose each unit: (MUPs, units + 1), with the unassigned last (4.8)."""
    counts = np.zeros((labels.shape[1], units + 1), np.int64)
    for chosen in labels:
        counts[np.arange(len(chosen)), chosen] += 1
    return counts


def majority(labels: Ints, units: int) -> Ints:
    """Return the unit that over half of the classifiers chose, or -1."""
    counts = votes(labels, units)[:, :-1]
    return np.where(2 * counts.max(axis=1) > len(labels), counts.argmax(axis=1), -1)


def densities(labels: Ints, units: int) -> F64:
    """Return each classifier's worth for each unit (4.18), with the majority vote standing for the truth.

    The worths are divided by the number of classifiers. Undivided they are all near 1, any one
    classifier is worth as much as the whole pool, and both integrals become the max rule.
    """
    agreed = majority(labels, units)
    hits = [np.bincount(agreed[(agreed >= 0) & (chosen == agreed)], minlength=units) for chosen in labels]
    worth: F64 = (np.array(hits) + 1) / (np.bincount(agreed[agreed >= 0], minlength=units) + 2)
    return worth / len(labels)


def fuzzy_lambda(worth: F64) -> F64:
    """Solve (4.21) for each column of densities, by bisection, so that the whole set has measure 1."""
    low, high = np.full(worth.shape[1], -1.0), np.full(worth.shape[1], 1e9)
    for _ in range(70):
        middle = (low + high) / 2
        too_much = fuzzy_measures(worth, middle)[-1] > 1
        low, high = np.where(too_much, low, middle), np.where(too_much, middle, high)
    return high


def fuzzy_measures(worth: F64, lambdas: F64) -> F64:
    """Return the measure of the first classifier, of the first two, and so on (4.19, 4.20)."""
    measures = worth.copy()
    for k in range(1, len(worth)):
        measures[k] += measures[k - 1] * (1 + lambdas * worth[k])
    return measures


def fuzzy_integral(confidences: F64, worth: F64, rule: Rule) -> F64:
    """Equations 4.22 and 4.23, with the classifiers in order of falling confidence."""
    if len(confidences) == 1:
        return np.asarray(confidences[0])
    order = np.argsort(-confidences, axis=0)
    falling = np.take_along_axis(confidences, order, axis=0)
    measures = fuzzy_measures(worth[order, np.arange(worth.shape[1])], fuzzy_lambda(worth))
    if rule == "sugeno":
        return np.asarray(np.minimum(falling, measures).max(axis=0))
    return np.asarray((falling * np.diff(measures, axis=0, prepend=0)).sum(axis=0))


def combine(confidences: F64, labels: Ints, rule: Rule) -> F64:
    """Return (MUPs, units) by a measurement-level rule (4.14). The sum rule ranks as the average does."""
    if rule in ("sugeno", "choquet"):
        return fuzzy_integral(confidences, densities(labels, confidences.shape[2]), rule)
    if rule == "product":
        # Its root keeps the scale that thresholds are set on.
        return np.asarray(confidences.prod(axis=0) ** (1 / len(confidences)))
    if rule == "median":
        return np.asarray(np.median(confidences, axis=0))
    if rule == "average":
        return np.asarray(confidences.mean(axis=0))
    return np.asarray(confidences.max(axis=0) if rule == "max" else confidences.min(axis=0))
