"""A person's rulings on a site's units. They stand whatever the objective says, and no move undoes them."""

import dataclasses
from collections.abc import Callable

import numpy as np

from emgd_dsp.bank import Change
from emgd_dsp.errors import DataError
from emgd_dsp.learn.likeness import likeness
from emgd_dsp.learn.moves.merges import united
from emgd_dsp.learn.moves.splits import cut_of, divided
from emgd_dsp.learn.site import Site
from emgd_dsp.learn.timing import fit_rhythm
from emgd_dsp.live.state import TICKS

MIN_LIKENESS = 0.6
MAX_CLOSE = 0.2  # the share of the rarer train's firings that may come too near to the other's


def merge(site: Site, kept: int, gone: int) -> None:
    fit, ids = site.fit, [site.identities[unit].id for unit in (kept, gone)]
    one, other = fit.trains[kept], fit.trains[gone]
    alike, lags = likeness(fit.slopes[one.slots], fit.slopes[other.slots])
    lag = int(lags.flat[alike.argmax()])
    both = fit_rhythm(np.sort(np.concatenate([one.ticks, other.ticks + lag * TICKS])))
    refusal = f"units {ids[0]} and {ids[1]} cannot be merged: {{}}. Drop one of them if it is wrong"
    if alike.max() < MIN_LIKENESS:
        raise DataError(refusal.format("their shapes differ too much to be one unit's"))
    if both.crowded - one.timing.crowded - other.timing.crowded > max(
        2, MAX_CLOSE * min(len(one.ticks), len(other.ticks))
    ):
        raise DataError(
            refusal.format("they often fire within milliseconds of each other, as one unit cannot")
        )
    site.fit = united(fit, kept, gone, lag)
    site.search.merges.append((gone, kept))
    site.follow_search()
    site.identities[kept].pinned = True
    site.mark()


def split(site: Site, unit: int, new_id: Callable[[], int]) -> None:
    fit, own = site.fit, site.identities[unit]
    side, saving = cut_of(fit, slot := fit.usual_slot(fit.trains[unit]))
    if saving == -np.inf:
        raise DataError(f"unit {own.id} has too few recent firings to be split; try again while it fires")
    site.fit, own.pinned = divided(fit, slot, side, key := site.search.new_key()), True
    part = site.identities[key] = dataclasses.replace(own, id=new_id(), held=False)
    site.changes += [Change("appeared", part.id), Change("split", own.id, part.id)]
    site.mark()


def drop(site: Site, unit: int) -> None:
    own = site.identities[unit]
    own.published, own.banned, own.held = False, True, False
    site.changes.append(Change("dropped", own.id))
    site.mark()
