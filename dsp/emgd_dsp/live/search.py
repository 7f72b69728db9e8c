"""Resolving superpositions: a beam search over which units fired, and when."""

import math

import numpy as np

from emgd_dsp.arrays import Array
from emgd_dsp.jit import inner
from emgd_dsp.live.hypotheses import fit, misfit_cost, place, subtract
from emgd_dsp.live.lanes import first, greatest, load, store, where
from emgd_dsp.live.state import (
    MAX_HYPOTHESES,
    N_LOADINGS,
    OVERHANG,
    SHIFT_SD,
    SPAN_LEAD,
    SPIKE_LEAD,
    TICKS,
    WINDOW,
    Record,
)
from emgd_dsp.live.waveforms import slide

SAME_TICKS = 5 * TICKS  # two placings of a unit this near each other are the same firing
PAD = SPIKE_LEAD - OVERHANG  # so that index j of a correlation is the unit at sample j + OVERHANG
SHIFTS = np.arange(WINDOW, dtype=np.float32)
BETWEEN = 1.25  # a gain peaks between two shifts, and as a rule not so many times higher
FEW_CHANNELS = 4  # on more, units are so unlike that the best offers are nearly always right
WIDE_BEAM = 1  # and on an array of several zones, so is the best branch
RIVAL_REACH = 8.0  # a hypothesis that costs this much more than the best hardly moves a posterior


@inner
def correlate(zone: Record, search: Record, window: Array, shapes: Array, squared: bool, wanted: int) -> None:
    """Add to `gains` each weighted template's product with the residual, or to `energies` with itself."""
    out = search.energies[:] if squared else search.gains[:]
    for channel in range(len(window)):
        view = window[channel]
        store(view.padded, PAD, load(view.weight, 0) * load(view.weight if squared else view.residual, 0))
        for u in range(zone.units):
            if zone.shapes[u, channel] < 0 or not wanted >> u & 1:
                continue
            spike = shapes[zone.shapes[u, channel]].template[SPAN_LEAD - SPIKE_LEAD :]
            if squared:
                store(search.shifted, 0, load(spike, 0) * load(spike, 0))
                spike = search.shifted[:]
            store(out[u], 0, slide(spike, view.padded[:], load(out[u], 0)))


@inner
def holds(search: Record, h: int, member: int, within: int) -> bool:
    """Whether a hypothesis has a candidate's unit at about its time."""
    for i in range(search.size[h]):
        own = search.members[h, i]
        if search.unit[own] == search.unit[member]:
            return bool(abs(search.tick[own] - search.tick[member]) <= within)
    return False


@inner
def twin(search: Record, h: int, within: int) -> int:
    """Return another hypothesis of the same firings, or -1."""
    for other in range(search.hypotheses):
        if search.signature[other] == search.signature[h]:
            for i in range(search.size[h]):
                if not holds(search, other, search.members[h, i], within):
                    break
            else:
                return other
    return -1


@inner
def copy(search: Record, source: int, target: int) -> None:
    search.size[target], search.misfit[target] = search.size[source], search.misfit[source]
    search.cost[target], search.signature[target] = search.cost[source], search.signature[source]
    for i in range(search.size[source]):
        search.members[target, i] = search.members[source, i]
    for i in range(search.size[source] * N_LOADINGS):
        search.loadings[target, i] = search.loadings[source, i]


@inner
def consider(search: Record, window: Array) -> int:
    """Fit the draft that follows the last hypothesis, and keep it unless a better twin is known.

    Return the one that stands for it, or -1 if there is no room.
    """
    draft: int = search.hypotheses
    known = twin(search, draft, TICKS // 2)
    if known >= 0 or draft == MAX_HYPOTHESES:
        return known
    fit(search, window, draft)
    known = twin(search, draft, SAME_TICKS)
    if known < 0:
        search.expanded[draft] = False
        search.hypotheses += 1
        return draft
    if search.cost[draft] < search.cost[known]:
        copy(search, draft, known)
    return known


@inner
def shifted_tick(search: Record, h: int, i: int) -> int:
    """Where the fit puts a member."""
    tick = search.tick[search.members[h, i]] + round(search.loadings[h, i * N_LOADINGS] * SHIFT_SD * TICKS)
    return int(min(max(tick, OVERHANG * TICKS), (WINDOW + OVERHANG) * TICKS))


@inner
def realign(zone: Record, search: Record, window: Array, shapes: Array, h: int) -> None:
    """Place anew the members that the fit moved, since a shift is linear only while it is small."""
    draft = search.hypotheses
    for _ in range(2):
        copy(search, h, draft)
        moved = False
        for i in range(search.size[h]):
            member, tick = search.members[h, i], shifted_tick(search, h, i)
            if abs(tick - search.tick[member]) > 1:
                candidate = place(zone, search, window, shapes, search.unit[member], tick)
                if candidate >= 0:
                    search.members[draft, i], moved = candidate, True
        if not moved:
            return
        fit(search, window, draft)
        if search.cost[draft] >= search.cost[h]:
            return
        copy(search, draft, h)


@inner
def make_offers(search: Record, u: int, scale: float) -> None:
    """Find the shifts at which adding a unit would gain more than beside them, and how much."""
    before, at, after = load(search.gains[u], -1), load(search.gains[u], 0), load(search.gains[u], 1)
    shifts, start, stop = load(SHIFTS, 0), search.earliest[u] - OVERHANG, search.latest - OVERHANG + 1
    peaks = (shifts >= max(1, start)) & (min(WINDOW - 1, stop) > shifts) & (at > before) & (at >= after)
    peaks = peaks & (at > search.offer_floor * search.penalty[u] / scale)
    tops = at + 0.125 * (after - before) * (after - before) / (at + at - before - after)
    offers = where(peaks, scale * tops - search.penalty[u], -np.inf)
    store(search.offers[u], 0, offers)
    search.best_offer[u], search.taken[u] = greatest(offers), 0


@inner
def best_bidder(zone: Record, search: Record, scale: float) -> int:
    """Return the unit with the best offer, or -1. A unit's offers are worked out only once it may lead."""
    while True:
        best, most = -1, np.float32(-np.inf)
        for u in range(zone.units):
            if search.best_offer[u] > most:
                best, most = u, search.best_offer[u]
        if best < 0 or search.taken[best] >= 0:
            return best
        make_offers(search, best, scale)


@inner
def take_offer(search: Record, u: int) -> int:
    """Return the tick of a unit's best offer. Only its two best are taken."""
    j, gains = first(load(search.offers[u], 0) >= search.best_offer[u]), search.gains[u]
    search.offers[u, j] = -np.inf
    search.taken[u] += 1
    search.best_offer[u] = greatest(load(search.offers[u], 0)) if search.taken[u] < 2 else -np.inf
    offset = 0.5 * (gains[j + 1] - gains[j - 1]) / (2.0 * gains[j] - gains[j - 1] - gains[j + 1])
    return int((j + OVERHANG + offset) * TICKS + 0.5)


@inner
def expand(zone: Record, search: Record, window: Array, shapes: Array, h: int, charged: float) -> None:
    """Consider a hypothesis with each of the most promising further MUPs."""
    search.expanded[h] = True
    subtract(search, window, h)
    # A template with far more energy than is left cannot be there, unless it all but cancels another.
    wanted, left = 0, search.cancelling * (search.misfit[h] - 0.7 * search.noise)
    for u in range(zone.units):
        wanted |= (search.least_energy[u] < left) << u
        store(search.gains[u], 0, -charged / 2 * load(search.energies[u], 0))
    for i in range(search.size[h]):  # a unit fires once in a window, whichever template it takes
        for u in range(zone.units):
            wanted &= ~((search.head[u] == search.head[search.unit[search.members[h, i]]]) << u)
    correlate(zone, search, window, shapes, False, wanted)
    # This turns a gain, which is half a fall in misfit, into a fall in cost.
    scale = 2 * (search.dof + search.samples) / (search.dof + search.misfit[h]) * search.sharpness
    for u in range(zone.units):
        most = scale * greatest(load(search.gains[u], 0))
        hopeful = wanted >> u & 1 and most > search.offer_floor * search.penalty[u]
        search.best_offer[u], search.taken[u] = BETWEEN * most - search.penalty[u] if hopeful else -np.inf, -1
    children, on_trial = int(search.children if h else search.roots), 0
    if zone.width > FEW_CHANNELS:
        children //= 2
    for _ in range(children):
        best = best_bidder(zone, search, scale)
        if best < 0:
            return
        tick = take_offer(search, best)
        on_trial += search.suspects >> best & 1
        if 2 * on_trial > children and wanted & ~search.suspects:  # they must not crowd out their rivals
            for u in range(zone.units):
                if search.suspects >> u & 1:
                    search.best_offer[u] = -np.inf
        candidate = place(zone, search, window, shapes, best, tick)
        if candidate < 0:
            return
        draft = search.hypotheses
        copy(search, h, draft)
        search.members[draft, search.size[h]] = candidate
        search.size[draft] += 1
        search.signature[draft] |= 1 << best
        consider(search, window)


@inner
def cheapest(search: Record, unexpanded_size: int) -> int:
    """Return the best hypothesis; with a size from 0 up, the best of that size yet to be expanded, or -1."""
    best = -1
    for h in range(search.hypotheses):
        wanted = unexpanded_size < 0 or (search.size[h] == unexpanded_size and not search.expanded[h])
        if wanted and (best < 0 or search.cost[h] < search.cost[best]):
            best = h
    return best


@inner
def resolve(group: Record, zone: Record, search: Record, window: Array, shapes: Array) -> int:
    """Return the hypothesis that explains the window best, and give each its probability."""
    search.candidates, search.hypotheses, search.size[0], search.signature[0] = 0, 1, 0, 0
    fit(search, window, 0)
    if zone.units:
        for u in range(zone.units):
            store(search.energies[u], 0, 0)
        correlate(zone, search, window, shapes, True, -1)
        for u in range(zone.units):
            inside = (load(SHIFTS, 0) >= search.earliest[u] - OVERHANG) & (
                load(SHIFTS, 0) < WINDOW - SPIKE_LEAD
            )
            search.least_energy[u] = -greatest(where(inside, 0 - load(search.energies[u], 0), -np.inf))
        expand(zone, search, window, shapes, 0, search.offer_energy)
    # No further MUP can take the misfit below that of noise, which bounds what a branch can still gain.
    floor = misfit_cost(search, search.quietest * search.noise) + search.min_step
    beam = min(group.beam, WIDE_BEAM) if group.zones > 1 else group.beam
    for size in range(1, group.depth + 1):
        for _ in range(beam):
            h = cheapest(search, size)
            if h < 0:
                break
            search.expanded[h] = True
            best = cheapest(search, -1)
            behind = search.cost[h] - search.cost[best]
            # A template on trial is worth what it gains over its rivals, so find them even if they lose.
            if search.signature[best] & search.suspects & ~search.signature[h]:
                behind -= search.trial_reach
            if behind > (search.root_reach if size == 1 else search.reach):
                break
            hopeful = behind + floor < misfit_cost(search, search.misfit[h])
            if hopeful or behind < RIVAL_REACH:
                realign(zone, search, window, shapes, h)
            if hopeful and size < group.depth:
                expand(zone, search, window, shapes, h, search.offer_energy)

    # Try the best without each of its members, and with another in its place, until it stays the best.
    best = -1
    for _ in range(beam):
        previous, best = best, cheapest(search, -1)
        if best == previous:
            break
        realign(zone, search, window, shapes, best)
        for i in range(search.size[best]):
            draft = search.hypotheses
            copy(search, best, draft)
            search.size[draft] -= 1
            search.members[draft, i] = search.members[best, search.size[draft]]
            search.signature[draft] ^= 1 << search.unit[search.members[best, i]]
            smaller = consider(search, window)
            if smaller >= 0 and search.expanded[smaller] < 2:
                expand(zone, search, window, shapes, smaller, search.rival_energy)
                search.expanded[smaller] = 2

    best, total = cheapest(search, -1), 0.0
    for h in range(search.hypotheses):
        search.probability[h] = math.exp(-min((search.cost[h] - search.cost[best]) / 2, 80.0))
        total += search.probability[h]
    for h in range(search.hypotheses):
        search.probability[h] /= total
    return best


@inner
def doubt(search: Record, member: int) -> tuple[float, float]:
    """The probabilities, among all hypotheses, that a candidate's unit did not fire, and its template."""
    of_unit = of_template = 0.0
    head = search.head[search.unit[member]]
    for h in range(search.hypotheses):
        fired = same = False
        for i in range(search.size[h]):
            own = search.members[h, i]
            if abs(search.tick[own] - search.tick[member]) <= SAME_TICKS + 2 * TICKS:
                fired |= search.head[search.unit[own]] == head
                same |= search.unit[own] == search.unit[member]
        of_unit += search.probability[h] * (not fired)
        of_template += search.probability[h] * (not same)
    return of_unit, of_template
