"""Giving a unit the part of its MUP that another unit's template stands in for."""

import numpy as np

from emgd_dsp.learn.fit import Fit
from emgd_dsp.learn.moves.search import Search
from emgd_dsp.learn.solver import solved
from emgd_dsp.learn.tuning import TUNING


def absorb(search: Search) -> None:
    """Where another unit seems to fire with many of a unit's MUPs at one lag, try those as its own."""
    units, counts = list(search.fit.trains), [len(train.ticks) for train in search.fit.trains.values()]
    most, lags = search.fit.locked
    for a, b in np.argwhere(most >= np.maximum(TUNING.fewest, 2 * TUNING.locked * np.array(counts))[:, None]):
        fit = search.fit
        host, other = fit.trains[units[a]], fit.trains[units[b]]
        if counts[a] >= counts[b] or not search.may_try(("absorb", units[a], units[b]), counts[a]):
            continue
        theirs = np.isin(np.arange(len(fit.rows)), host.locked_to(other, lags[a, b])[1])
        rest = Fit(fit.window, fit.templates, fit.slots, fit.rows.compress(~theirs), fit.put_back(theirs))
        search.attempt(solved(rest, [*host.slots, *other.slots], rest.rows))
