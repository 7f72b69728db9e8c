"""Letting one of a unit's templates go: to be a unit of its own, or a shape of another."""

import numpy as np

from emgd_dsp.learn.fit import Fit
from emgd_dsp.learn.likeness import likeness
from emgd_dsp.learn.moves.merges import joint_saving, united
from emgd_dsp.learn.moves.search import Search
from emgd_dsp.learn.tuning import TUNING


def rehomed(fit: Fit, slot: int, former: int) -> Fit:
    """With a slot's unit given to the alike one whose firings it best completes, if there is such."""
    units = fit.slots["unit"].tolist()
    alike, lags = (row[0] for row in likeness(fit.slopes[slot : slot + 1], fit.slopes))
    offers = [
        (joint_saving(fit.window, fit.trains[units[other]], fit.trains[units[slot]], -lags[other]), other)
        for other in np.flatnonzero(
            (alike > 1 - TUNING.related) & ~fit.slots["fixed"] & (fit.counts > 0)
        ).tolist()
        if units[other] not in (former, units[slot])
    ]
    saving, other = max(offers, default=(0, 0))
    return united(fit, units[other], units[slot], -int(lags[other])) if saving > 0 else fit


def part(search: Search) -> None:
    """Try each of a unit's templates apart from it, except the one that it takes most often."""
    for key in search.fit.slots["key"].tolist():
        fit = search.fit
        unit, fixed = fit.slots[["unit", "fixed"]][slot := fit.slot_of(key)].item()
        train = fit.trains[unit]
        if fixed or slot == fit.usual_slot(train) or not search.may_try(("part", key), len(train.ticks)):
            continue
        slots, own = fit.slots.copy(), search.new_key()
        slots["unit"][slot], slots["known"][slot] = own, False
        if search.attempt(alone := fit.with_slots(slots)):
            search.note_split(unit, own)
        if fit.counts[slot] and (elsewhere := rehomed(alone, slot, unit)) is not alone:
            search.attempt(elsewhere, TUNING.second_shape)
