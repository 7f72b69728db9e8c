"""Resolving superpositions: a beam search over which units fired, and when."""

import math

import numpy as np

from emgd_dsp.arrays import F32, Array
from emgd_dsp.jit import hot
from emgd_dsp.live.hypotheses import TAIL_DOF, fit, place, subtract, surprise
from emgd_dsp.live.state import (
    FREEDOMS,
    MOST_HYPOTHESES,
    OVERHANG,
    SHIFT_SD,
    SPAN_LEAD,
    SPIKE,
    SPIKE_LEAD,
    TICKS,
    WINDOW,
    Record,
)

SAME_TICKS = 5 * TICKS  # two placings of a unit this near each other are the same firing
PAD = SPIKE_LEAD - OVERHANG  # so that index j of a correlation is the unit at sample j + OVERHANG

ROOTS, CHILDREN = 6, 3  # offers taken up from the empty hypothesis, and from any other
# An offer is lenient: it knows nothing of the modes, and in a cancelling pair neither half seems to
# gain much.
OFFER_ENERGY = 0.65  # the share of a template's energy that it is charged
OFFER_FLOOR = 0.4  # the share of a firing's charge that it must gain
# Costs are twice a negative log-probability. A hypothesis this far behind the best is given up.
ROOT_REACH, REACH, RIVAL_REACH = 200.0, 30.0, 10.0
LEAST_CHARGE = 12.0  # what one more MUP costs as a rule
TEMPERATURE = 2.2  # the likelihood is surer of itself than the errors bear out


@hot
def correlate(padded: F32, spike: F32, squared: bool, out: F32) -> None:
    """Add the window's correlation with a template's spike, or with its square, at every shift."""
    for k in range(0, SPIKE, 8):
        near = padded[k:]
        a, b, c, d, e, f, g, h = spike[k : k + 8]
        if squared:
            a, b, c, d, e, f, g, h = a * a, b * b, c * c, d * d, e * e, f * f, g * g, h * h
        for j in range(WINDOW):
            out[j] += (a * near[j] + b * near[j + 1] + c * near[j + 2] + d * near[j + 3]) + (
                e * near[j + 4] + f * near[j + 5] + g * near[j + 6] + h * near[j + 7]
            )


@hot
def correlate_units(group: Record, window: Array, shapes: Array, energies: bool, out: F32) -> None:
    """Fill (slot, shift) with each weighted template's product with the residual, or with itself."""
    for slot in range(group.units):
        for j in range(WINDOW):
            out[slot, j] = 0
    for channel in range(len(window)):
        view = window[channel]
        for j in range(WINDOW):
            view.padded[PAD + j] = view.weight[j] * (view.weight[j] if energies else view.residual[j])
        for slot in range(group.units):
            spike = shapes[channel, slot].white[0, SPAN_LEAD - SPIKE_LEAD :]
            correlate(view.padded, spike, energies, out[slot])


@hot
def holds(search: Record, h: int, slot: int, tick: int, within: int) -> bool:
    for i in range(search.size[h]):
        member = search.members[h, i]
        if search.slot[member] == slot and abs(search.tick[member] - tick) <= within:
            return True
    return False


@hot
def twin(search: Record, h: int, within: int) -> int:
    """Return another hypothesis of the same firings, or -1."""
    for other in range(search.hypotheses):
        if other != h and search.size[other] == search.size[h]:
            for i in range(search.size[h]):
                member = search.members[h, i]
                if not holds(search, other, search.slot[member], search.tick[member], within):
                    break
            else:
                return other
    return -1


@hot
def copy(search: Record, source: int, target: int) -> None:
    search.size[target], search.misfit[target] = search.size[source], search.misfit[source]
    search.cost[target] = search.cost[source]
    for i in range(search.size[source]):
        search.members[target, i] = search.members[source, i]
    for i in range(search.size[source] * FREEDOMS):
        search.loadings[target, i] = search.loadings[source, i]


@hot
def consider(group: Record, search: Record, window: Array) -> None:
    """Fit the draft that follows the last hypothesis, and keep it unless a better twin is known."""
    draft = search.hypotheses
    if draft == MOST_HYPOTHESES or twin(search, draft, TICKS // 2) >= 0:
        return
    fit(group, search, window, draft)
    known = twin(search, draft, SAME_TICKS)
    if known < 0:
        search.expanded[draft] = False
        search.hypotheses += 1
    elif search.cost[draft] < search.cost[known]:
        copy(search, draft, known)


@hot
def shifted_tick(search: Record, h: int, i: int) -> int:
    """Where the fit puts a member."""
    tick = search.tick[search.members[h, i]] + round(search.loadings[h, i * FREEDOMS] * SHIFT_SD * TICKS)
    return int(min(max(tick, OVERHANG * TICKS), (WINDOW + OVERHANG) * TICKS))


@hot
def realign(group: Record, search: Record, window: Array, shapes: Array, h: int) -> None:
    """Place anew the members that the fit moved, since a shift is linear only while it is small."""
    draft = search.hypotheses
    for _ in range(2):
        copy(search, h, draft)
        moved = False
        for i in range(search.size[h]):
            member, tick = search.members[h, i], shifted_tick(search, h, i)
            if abs(tick - search.tick[member]) > 1:
                candidate = place(search, window, shapes, search.slot[member], tick)
                if candidate >= 0:
                    search.members[draft, i], moved = candidate, True
        if not moved:
            return
        fit(group, search, window, draft)
        if search.cost[draft] >= search.cost[h]:
            return
        copy(search, draft, h)


@hot
def make_offers(group: Record, search: Record, h: int) -> None:
    """For each unit, find the two shifts at which adding it would gain most."""
    dof = TAIL_DOF * group.channels
    scale = (dof + search.samples) / (dof + search.misfit[h])  # turns a fall in misfit into one in cost
    for slot in range(group.units):
        gain, tick, gains = search.offer_gain[2 * slot :], search.offer_tick[2 * slot :], search.gains[slot]
        gain[0] = gain[1] = -np.inf
        if search.charge[slot] == np.inf or holds(search, h, slot, 0, 2 * WINDOW * TICKS):
            continue
        floor = np.float32(OFFER_FLOOR * search.charge[slot] / scale)
        hopeful = 0
        for j in range(WINDOW):
            gains[j] = np.float32(2) * gains[j] - np.float32(OFFER_ENERGY) * search.energies[slot, j]
            hopeful += gains[j] > floor
        if not hopeful:
            continue
        for j in range(max(1, search.earliest - OVERHANG), min(WINDOW - 1, search.latest - OVERHANG + 1)):
            if gains[j] > floor and gains[j] > gains[j - 1] and gains[j] >= gains[j + 1]:
                slope = 0.5 * (gains[j + 1] - gains[j - 1])
                offset = slope / (2 * gains[j] - gains[j - 1] - gains[j + 1])
                top = gains[j] + 0.5 * slope * offset
                value, at = scale * top - search.charge[slot], round((j + OVERHANG + offset) * TICKS)
                if value > gain[0]:
                    gain[1], tick[1], gain[0], tick[0] = gain[0], tick[0], value, at
                elif value > gain[1]:
                    gain[1], tick[1] = value, at


@hot
def expand(group: Record, search: Record, window: Array, shapes: Array, h: int, children: int) -> None:
    """Consider a hypothesis with each of the most promising further MUPs."""
    search.expanded[h] = True
    subtract(search, window, h)
    correlate_units(group, window, shapes, False, search.gains)
    make_offers(group, search, h)
    for _ in range(children):
        best = 0
        for offer in range(2 * group.units):
            if search.offer_gain[offer] > search.offer_gain[best]:
                best = offer
        if search.offer_gain[best] == -np.inf:
            return
        search.offer_gain[best] = -np.inf
        candidate = place(search, window, shapes, best // 2, search.offer_tick[best])
        if candidate < 0:
            return
        draft = search.hypotheses
        copy(search, h, draft)
        search.members[draft, search.size[h]] = candidate
        search.size[draft] += 1
        consider(group, search, window)


@hot
def cheapest(search: Record, unexpanded_size: int) -> int:
    """Return the best hypothesis; with a size from 0 up, the best of that size yet to be expanded, or -1."""
    best = -1
    for h in range(search.hypotheses):
        wanted = unexpanded_size < 0 or (search.size[h] == unexpanded_size and not search.expanded[h])
        if wanted and (best < 0 or search.cost[h] < search.cost[best]):
            best = h
    return best


@hot
def leave_one_out(group: Record, search: Record, window: Array, h: int) -> None:
    """Consider a hypothesis without each of its members: an early choice may have become needless."""
    for i in range(search.size[h]):
        draft = search.hypotheses
        copy(search, h, draft)
        search.size[draft] -= 1
        search.members[draft, i] = search.members[h, search.size[draft]]
        consider(group, search, window)


@hot
def resolve(group: Record, search: Record, window: Array, shapes: Array) -> int:
    """Return the hypothesis that explains the window best."""
    search.candidates, search.hypotheses, search.size[0] = 0, 1, 0
    fit(group, search, window, 0)
    if group.units == 0:
        return 0
    correlate_units(group, window, shapes, True, search.energies)
    expand(group, search, window, shapes, 0, ROOTS)
    # No further MUP can take the misfit below that of noise, which bounds what a branch can still gain.
    floor = surprise(group, search, search.samples) + LEAST_CHARGE
    for size in range(1, group.depth + 1):
        for _ in range(group.beam):
            h = cheapest(search, size)
            if h < 0:
                break
            search.expanded[h] = True
            best = search.cost[cheapest(search, -1)]
            hopeful = search.cost[h] - surprise(group, search, search.misfit[h]) + floor < best
            if search.cost[h] > best + (ROOT_REACH if size == 1 else REACH):
                break
            if hopeful or search.cost[h] < best + RIVAL_REACH:
                realign(group, search, window, shapes, h)
            if hopeful and size < group.depth:
                expand(group, search, window, shapes, h, CHILDREN)

    # Try to replace each member of the best, with the others in place.
    h = cheapest(search, -1)
    if search.size[h] > 1:
        first = search.hypotheses
        leave_one_out(group, search, window, h)
        for smaller in range(first, search.hypotheses):
            expand(group, search, window, shapes, smaller, CHILDREN)
        h = cheapest(search, -1)
        if not search.expanded[h]:
            realign(group, search, window, shapes, h)
            leave_one_out(group, search, window, h)
    return cheapest(search, -1)


@hot
def posterior(search: Record, best: int, i: int) -> float:
    """The probability of one member of the best hypothesis, among all that were considered."""
    member = search.members[best, i]
    agreeing = total = 0.0
    for h in range(search.hypotheses):
        excess = (search.cost[h] - search.cost[best]) / (2 * TEMPERATURE)
        if excess < 10:
            odds = math.exp(-excess)
            total += odds
            agreeing += odds * holds(
                search, h, search.slot[member], search.tick[member], SAME_TICKS + 2 * TICKS
            )
    return agreeing / total
