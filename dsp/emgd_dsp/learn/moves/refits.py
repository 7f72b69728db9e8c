"""Estimating templates from their MUPs, and matching the MUPs with the new templates, in turn."""

import numpy as np

from emgd_dsp.arrays import Bools, Ints
from emgd_dsp.learn.fit import Fit, Focus
from emgd_dsp.learn.moves.search import Search
from emgd_dsp.learn.solver import solved
from emgd_dsp.learn.tuning import TUNING


def stale(fit: Fit) -> Ints:
    """The slots of the templates whose MUPs have changed since they were estimated."""
    enough = fit.counts >= np.where(fit.slots["known"], TUNING.few, TUNING.fewest - 1)
    # A small unit that a stronger effort has drowned takes others' MUPs. Its shape must stay its own.
    for train in fit.trains.values():
        if not train.timing.is_regular and fit.slots["known"][slot := train.slots[0]]:
            enough[train.slots] &= fit.sizes[slot] > TUNING.min_size
    return np.flatnonzero(enough & (fit.slots["changed"] > TUNING.stale * fit.counts))


def settled(fit: Fit, places: Focus, beam: int = 0) -> Fit:
    """With some places matched again, and the templates that this has changed estimated again."""
    fit = fit.rematched(places, beam=beam)
    return solved(fit, slots) if len(slots := stale(fit)) else fit


def doubtful(fit: Fit) -> Bools:
    """The rows that another try might decide otherwise, among those large enough to be a unit's."""
    rows = fit.rows
    unsure = (rows["margin"] < TUNING.sure) | (rows["misfit"] > TUNING.poor_misfit)
    chosen: Bools = unsure & np.append(fit.sizes > TUNING.kept_size, True)[rows["slot"]]
    return chosen


def reestimate(search: Search) -> None:
    if len(slots := stale(search.fit)):
        search.attempt(solved(search.fit, slots))
        search.fit.slots["changed"][slots] = 0


def reconsider(search: Search, since: float) -> None:
    """Match doubtful MUPs again, from a tick on and where templates have moved, until little is gained."""
    for _ in range(TUNING.passes):
        fit = search.fit
        chosen = doubtful(fit) & (
            np.append(fit.slots["moved"], False)[fit.rows["slot"]] | (fit.ticks >= since)
        )
        fit.slots["moved"], since = False, np.inf
        if not (chosen.any() and search.attempt(fit.rematched(fit.focus(chosen)))):
            return
        reestimate(search)
        if fit.cost - search.fit.cost < TUNING.progress * chosen.sum():
            return
