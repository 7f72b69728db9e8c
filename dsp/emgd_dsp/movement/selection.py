"""Choosing the features that separate the movements best."""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from emgd_dsp.errors import DataError
from emgd_dsp.movement.features import vectors, whiteners
from emgd_dsp.movement.separability import MEASURES
from emgd_dsp.movement.training import Table

MAX_TRIALS = 150  # sets of one size that are tried
BEAM = 5  # beyond that, only this many of the best smaller sets are extended
MAX_WINDOWS = 2_000  # of a longer session, evenly spread: the cost of nearest neighbours is quadratic


class Choice(NamedTuple):
    features: tuple[str, ...]
    separability: float


def select(table: Table, candidates: Sequence[str], count: int, measure: str) -> list[Choice]:
    """The best set of each size up to `count`."""
    if measure not in MEASURES:
        raise DataError(f"there is no measure {measure!r}; choose from: {', '.join(MEASURES)}")
    if not 1 <= count <= len(candidates):
        raise DataError(f"cannot choose {count} of {len(candidates)} features; ask for fewer, or offer more")
    whitening = whiteners(table.measured)
    step = math.ceil(len(table.cut.label) / MAX_WINDOWS)
    columns = {name: vectors(table.rows((name,)), whitening)[::step] for name in candidates}

    def judge(features: tuple[str, ...]) -> Choice:
        x = np.hstack([columns[name] for name in features])
        return Choice(features, float(MEASURES[measure](x, table.cut.label[::step]).mean()))

    best: list[Choice] = []
    ranked: list[Choice] = []
    for size in range(1, count + 1):
        if math.comb(len(candidates), size) <= MAX_TRIALS:
            sets = list(combinations(candidates, size))
        else:
            grown = ({*choice.features, name} for choice in ranked[:BEAM] for name in candidates)
            sets = sorted(
                {tuple(n for n in candidates if n in names) for names in grown if len(names) == size}
            )
        ranked = sorted(map(judge, sets), key=lambda choice: -choice.separability)
        best.append(ranked[0])
    return best
