"""Dropping a template, so that the others take its MUPs."""

from collections.abc import Sequence

import numpy as np

from emgd_dsp.arrays import F64
from emgd_dsp.learn.fit import Fit, Focus, template_cost
from emgd_dsp.learn.moves.refits import settled
from emgd_dsp.learn.moves.search import Search
from emgd_dsp.learn.solver import solved
from emgd_dsp.learn.tuning import TUNING
from emgd_dsp.live.decomposer import BEAM
from emgd_dsp.live.zones import zone_count


def margins(fit: Fit) -> F64:
    """For each template, the nats by which the matcher preferred it to the rest, over all its MUPs."""
    gains = np.minimum(fit.rows["gain"], TUNING.max_margin)
    sums: F64 = np.bincount(fit.fired + 1, gains, len(fit.heads))[1:].astype(np.float64)
    return sums


def worths(fit: Fit) -> F64:
    """What each template is thought to save, before its own cost. The matcher's prior expects its firings."""
    worth: F64 = margins(fit) - fit.counts
    for train in fit.trains.values():
        worth[train.slots] -= TUNING.rest_cost * train.timing.starts * (len(train.slots) == 1)
    return worth


def removed(fit: Fit, gone: Sequence[int]) -> tuple[Fit, Focus]:
    """Without some templates, and where they fired: in the zone of the nearest template that stays."""
    theirs, heirs = np.isin(fit.fired, gone), np.full(len(fit.templates), -1)
    if zone_count(fit.window.channels) > 1 and len(gone) < len(fit.templates):
        spreads = np.linalg.norm(fit.slopes, axis=2)
        spreads /= np.linalg.norm(spreads, axis=1, keepdims=True) + 1e-9
        heirs = (spreads @ np.delete(spreads, gone, axis=0).T).argmax(1)
    return fit.without(gone), Focus(fit.ticks[theirs], heirs[fit.fired[theirs]])


def kill(search: Search) -> None:
    """Try without each template that earns little, is a part of another's MUP, or may be a superposition."""
    fit = search.fit
    regular = [len(train.ticks) for train in fit.trains.values() if train.timing.is_regular]
    worth, usual = worths(fit), np.median([0, *regular])
    for slot in np.argsort(worth).tolist():
        (key, unit, known, fixed, *_), count = fit.slots[slot].item(), int(fit.counts[slot])
        train, host = search.fit.trains[unit], fit.hosts.get(unit)
        # A unit with an id has paid for its template, which it keeps while it rests.
        paid = TUNING.template_cost * (known and len(train.slots) == 1)
        if fixed or (paid and count < TUNING.few):
            continue
        # The matcher's margin is too high where it missed the superposition that a template stands for.
        piece = fit.sizes[slot] > TUNING.min_size and train.timing.crowded < 2 * TUNING.doublets * count
        odd = (2 * count < usual or piece) and not train.timing.is_regular
        odd &= fit.sizes[slot] > TUNING.smallest
        poor = worth[slot] + paid < template_cost(fit.templates[slot])
        if (poor or odd or host) and search.may_try(("kill", key), count):
            trial, places = removed(search.fit, [search.fit.slot_of(key)])
            if host and host.unit in trial.trains and host.share > 2 * TUNING.locked:
                trial = solved(trial, trial.trains[host.unit].slots)  # which takes its shape over
            search.attempt(settled(trial, places, BEAM) if count else trial, paid)
