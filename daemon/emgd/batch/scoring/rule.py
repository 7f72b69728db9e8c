"""The scoring rule: pair the units, then count the firings that agree. docs/how-to/decompose.md states it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from emgd_dsp.arrays import F64

Trains = Mapping[str, F64]  # each unit's firing times in seconds, in order

TOLERANCE_S = 0.00075
MAX_LAG_S = 0.005  # two programs may mark different points of one MUP
MIN_AGREEING = 5  # fewer can agree by chance
UNSCORED_WEIGHT = 0.8  # a reference may list a unit's satellite as an unscored unit: the unit itself wins


@dataclass(frozen=True)
class Pair:
    reference: str | None  # None for an extra unit
    reported: str | None  # None for a missed one
    reference_firings: int = 0
    reported_firings: int = 0
    correct: int = 0
    lag_ms: float | None = None


@dataclass(frozen=True)
class Score:
    found: float  # percent of the scored units' firings
    accuracy: float  # percent of the reported firings
    units: int
    missed: int
    extra: int
    pairs: tuple[Pair, ...]


def agreement(reference: F64, reported: F64) -> tuple[int, float]:
    """Return how many reference firings have a reported one at a common lag, and that lag in seconds."""
    if not len(reported):
        return 0, 0.0
    midpoints = (reported[:-1] + reported[1:]) / 2
    lags = reported[np.searchsorted(midpoints, reference, side="right")] - reference
    lags = np.sort(lags[np.abs(lags) <= MAX_LAG_S + TOLERANCE_S])
    if not len(lags):
        return 0, 0.0
    ends = np.searchsorted(lags, lags + 2 * TOLERANCE_S, side="right")
    best = int(np.argmax(ends - np.arange(len(lags))))
    agreeing = lags[best : ends[best]]
    return min(len(agreeing), len(reported)), float(np.median(agreeing))


def score(reference: Trains, reported: Trains, unscored: Collection[str] = ()) -> Score:
    """A reported unit that follows an `unscored` reference unit counts neither way."""
    candidates: dict[tuple[int, int], Pair] = {}
    worth = np.zeros((len(reference), len(reported)))
    for row, (name, truth) in enumerate(reference.items()):
        for column, (other, train) in enumerate(reported.items()):
            correct, lag_s = agreement(truth, train)
            if correct >= max(MIN_AGREEING, len(train) / 2):
                candidates[row, column] = Pair(name, other, len(truth), len(train), correct, 1000 * lag_s)
                worth[row, column] = correct * (UNSCORED_WEIGHT if name in unscored else 1)
    cells = zip(*linear_sum_assignment(worth, maximize=True), strict=True)
    partners = {pair.reference: pair for cell in cells if (pair := candidates.get(cell))}
    taken = {pair.reported for pair in partners.values()}

    scored = [
        partners.get(name, Pair(name, None, len(reference[name])))
        for name in reference
        if name not in unscored
    ]
    extra = [Pair(None, name, 0, len(train)) for name, train in reported.items() if name not in taken]
    correct = sum(pair.correct for pair in scored)
    return Score(
        found=100 * correct / max(1, sum(pair.reference_firings for pair in scored)),
        accuracy=100 * correct / max(1, sum(pair.reported_firings for pair in scored + extra)),
        units=len(scored),
        missed=sum(pair.reported is None for pair in scored),
        extra=len(extra),
        pairs=(*scored, *extra),
    )
