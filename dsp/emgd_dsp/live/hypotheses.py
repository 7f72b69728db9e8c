"""How well a set of MUPs explains the window.

A unit's MUP is its template plus a Gaussian mixture of a few directions: a small shift, and its modes.
The loadings of all members are fitted together, and integrated out of the likelihood.
"""

import math

import numpy as np

from emgd_dsp.arrays import Array
from emgd_dsp.jit import inner
from emgd_dsp.live.lanes import load, store, total
from emgd_dsp.live.state import MAX_CANDIDATES, N_LOADINGS, SPAN_LEAD, TICKS, VECTORS, Record
from emgd_dsp.live.waveforms import resample_window


@inner
def place(zone: Record, search: Record, window: Array, shapes: Array, unit: int, tick: int) -> int:
    """Return the candidate that is this unit at this tick, or -1 if there is no room for it."""
    for known in range(search.candidates):
        if search.unit[known] == unit and search.tick[known] == tick:
            return known
    new: int = search.candidates
    if new == MAX_CANDIDATES:
        return -1
    search.candidates += 1
    search.unit[new], search.tick[new] = unit, tick
    for other in range(new + 1):
        search.paired[new, other] = False
    for v in range(VECTORS):
        search.projection[new, v] = 0
    for k in range(len(window)):
        view = window[k]
        view.shown[new] = zone.shapes[unit, k] >= 0
        if view.shown[new]:
            shape = shapes[zone.shapes[unit, k]]
            for v in range(VECTORS):
                source = shape.directions[v - 1] if v else shape.template[:]
                vector = resample_window(source, SPAN_LEAD * TICKS - tick) * load(view.weight, 0)
                store(view.vectors[new, v], 0, vector)
                search.projection[new, v] += total(vector * load(view.signal, 0))
    return new


@inner
def pair(search: Record, window: Array, one: int, other: int) -> None:
    """Compute the inner products of two candidates' vectors, once for all hypotheses that hold both."""
    search.paired[one, other] = True
    gram = search.gram[one, other]
    for a in range(VECTORS):
        for b in range(VECTORS):
            gram[a, b] = 0
    for view in window:
        if view.shown[one] and view.shown[other]:
            left, right = view.vectors[one], view.vectors[other]
            for a in range(VECTORS):
                vector = load(left[a], 0)
                for b in range(VECTORS):
                    if b <= a or one != other:  # with itself, the rest is the same and is not read
                        gram[a, b] += total(vector * load(right[b], 0))


@inner
def misfit_cost(search: Record, misfit: float) -> float:
    """The cost of what is left. Student's t, since distant MUPs come in lumps."""
    return float((search.dof + search.samples) * math.log1p(max(misfit, 0.0) / search.dof) * search.sharpness)


@inner
def solve_loadings(factor: Array, solution: Array, n: int) -> tuple[float, float]:
    """Solve (I + Gram) x = b in place, from the upper triangle. Return x . b, and the determinant."""
    explained, determinant = 0.0, 1.0
    for i in range(n):
        pivot = factor[i, i] + 1.0
        determinant *= pivot
        factor[i, i] = inverse = 1 / pivot
        explained += solution[i] ** 2 * inverse
        for k in range(i + 1, n):
            ratio = factor[i, k] * inverse
            solution[k] -= ratio * solution[i]
            for m in range(np.uint64(k), np.uint64(n)):
                factor[k, m] -= ratio * factor[i, m]
    for i in range(n - 1, -1, -1):
        left = solution[i]
        for m in range(np.uint64(i + 1), np.uint64(n)):
            left -= factor[i, m] * solution[m]
        solution[i] = left * factor[i, i]
    return explained, determinant


@inner
def fit(search: Record, window: Array, h: int) -> None:
    """Fit the loadings of a hypothesis, and set its misfit and cost."""
    size, members, factor, solution = search.size[h], search.members[h], search.factor, search.solution
    for i in range(1, size):  # in ascending order, which is how pairs are stored
        for k in range(i, 0, -1):
            if members[k] < members[k - 1]:
                members[k], members[k - 1] = members[k - 1], members[k]

    misfit, penalties = search.energy, 0.0
    for i in range(size):
        penalties += search.penalty[search.unit[members[i]]]
        misfit -= 2 * search.projection[members[i], 0]
        for a in range(N_LOADINGS):
            solution[i * N_LOADINGS + a] = search.projection[members[i], 1 + a]
        for k in range(i + 1):
            if not search.paired[members[i], members[k]]:
                pair(search, window, members[i], members[k])
            gram = search.gram[members[i], members[k]]
            misfit += gram[0, 0] * (1 if k == i else 2)
            for a in range(N_LOADINGS):
                solution[i * N_LOADINGS + a] -= gram[1 + a, 0]
                if k < i:
                    solution[k * N_LOADINGS + a] -= gram[0, 1 + a]
                for b in range(N_LOADINGS):
                    factor[k * N_LOADINGS + b, i * N_LOADINGS + a] = gram[1 + a, 1 + b]

    explained, determinant = solve_loadings(factor, solution, size * N_LOADINGS)
    misfit -= explained
    for i in range(size * N_LOADINGS):
        search.loadings[h, i] = solution[i]

    freedom = search.occam * math.log(max(determinant, 1.0)) * search.sharpness
    search.misfit[h], search.cost[h] = misfit, misfit_cost(search, misfit) + freedom + penalties


@inner
def subtract(search: Record, window: Array, h: int) -> None:
    """Leave in the window's `residual` what a hypothesis does not explain."""
    for view in window:
        left = load(view.signal, 0)
        for i in range(search.size[h]):
            if view.shown[search.members[h, i]]:
                vectors = view.vectors[search.members[h, i]]
                left -= load(vectors[0], 0)
                for a in range(N_LOADINGS):
                    left -= search.loadings[h, i * N_LOADINGS + a] * load(vectors[1 + a], 0)
        store(view.residual, 0, left)
