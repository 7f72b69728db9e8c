"""Which templates are pieces of one unit, and which are only superpositions of others."""

import math
from collections.abc import Sequence

import numpy as np

from emgd_dsp.learn.draft import Background, Draft
from emgd_dsp.learn.likeness import likeness
from emgd_dsp.learn.peel import add
from emgd_dsp.learn.timing import MS, coincidences, exclusion, hands_over
from emgd_dsp.live.packing import pack_units
from emgd_dsp.live.stretch import match

CLOSE = 35 * MS
# How often two pieces coincide, beside two units: if they are pure, and if they hold other units'
# firings too.
PURE, MIXED = 0.12, 0.5
EVEN_DISTANCE = 0.08  # 1 - likeness at which shape alone favours neither one unit nor two
MERGING_ODDS = 2.5  # log odds
LEAST_ALIKE = 0.3
DISTINCT_ENERGY = 300.0  # noise variances
DISTINCT_SHARE = 0.15  # of a template's energy, which the others must leave unexplained


def one_unit_odds(one: Draft, other: Draft, alike: float) -> float:
    """The log odds that two drafts are one unit. Two trains that never fire close together are."""
    seen, expected = coincidences(one.ticks, other.ticks, CLOSE)
    odds = exclusion(seen, expected, PURE)
    regular = one.train.regular and other.train.regular
    # Two whole trains at one rate can keep apart by chance, and could not be one unit in any case.
    whole = regular and max(one.train.missed, other.train.missed) < 0.3
    if not whole and alike > 0.85 and seen <= 0.65 * expected:
        odds = max(odds, exclusion(seen, expected, MIXED))
    shape = 2 * math.log(EVEN_DISTANCE / max(1 - alike, 0.005))
    if one.id and other.id:  # they have been two units so far, so only their timing can make them one
        shape = min(shape, 0.0)
    # The stray MUPs of a jiggling unit can be quite unlike its template.
    odds += shape if regular or alike < 0.5 else max(shape, -1.5)
    if alike > 0.75 and hands_over(one.ticks, other.ticks):
        odds += 5
    if one.id and not one.active and not other.id and alike > 0.93 and len(other.ticks) > len(one.ticks):
        odds += 3  # a resting unit has come back a little changed
    return odds


def alike_pairs(drafts: Sequence[Draft]) -> list[tuple[Draft, Draft, float]]:
    """Pairs that might be merged, the likest first. Of each, the first would keep its id."""
    free = [draft for draft in drafts if not draft.suspended]
    if len(free) < 2:
        return []
    free.sort(key=lambda draft: (not draft.id, draft.id, -len(draft.ticks)))
    alike = likeness(free)[0]
    pairs = [(free[a], free[b], float(alike[a, b])) for a, b in np.argwhere(np.triu(alike > LEAST_ALIKE, 1))]
    return sorted(
        (pair for pair in pairs if not (pair[0].pinned and pair[1].pinned)), key=lambda pair: -pair[2]
    )


def may_be_piece(draft: Draft, drafts: Sequence[Draft]) -> bool:
    """Whether a train could be the firings that an established unit of like shape is missing."""
    others = [other for other in drafts if other is not draft and (other.published or other.train.regular)]
    for other, alike in zip(others, likeness([draft, *others])[0][0, 1:], strict=True):
        if alike > 0.7:
            seen, expected = coincidences(draft.ticks, other.ticks)
            if expected > 0.5 and exclusion(seen, expected, 0.3) > -1:
                return True
    return False


def is_distinct(draft: Draft, drafts: Sequence[Draft], background: Background) -> bool:
    """Whether a shape stands well above the noise, and is no sum of commoner ones."""
    if background.energy(draft) < DISTINCT_ENERGY:
        return False
    packed = pack_units(
        0, background.whitening, [other for other in drafts if len(other.ticks) > len(draft.ticks)]
    )
    left = draft.template.copy()
    add(left, match(left, packed, superpositions=True), packed.shapes, -1.0)
    return bool(np.sum(left**2) > DISTINCT_SHARE * np.sum(draft.template**2))
