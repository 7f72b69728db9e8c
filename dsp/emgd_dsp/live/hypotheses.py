"""How well a set of MUPs explains the window.

A unit's MUP is its template plus a Gaussian mixture of a few directions: a small shift, and its modes.
The loadings of all members are fitted together, and integrated out of the likelihood.
"""

import math

import numpy as np

from emgd_dsp.arrays import Array
from emgd_dsp.jit import hot
from emgd_dsp.live.state import FREEDOMS, MOST_CANDIDATES, SPAN_LEAD, TICKS, VECTORS, WINDOW, Record
from emgd_dsp.live.waveforms import resample

TAIL_DOF = 6.0  # of Student's t, a channel: the noise in one window may be several times its usual size
OCCAM = 0.7  # how much of its freedom a hypothesis pays for; under 1, since the modes are only estimates


@hot
def place(search: Record, window: Array, shapes: Array, slot: int, tick: int) -> int:
    """Return the candidate that is this unit at this tick, or -1 if there is no room for it."""
    for known in range(search.candidates):
        if search.slot[known] == slot and search.tick[known] == tick:
            return known
    new: int = search.candidates
    if new == MOST_CANDIDATES:
        return -1
    search.candidates += 1
    search.slot[new], search.tick[new] = slot, tick
    for other in range(new + 1):
        search.paired[new, other] = False
    for v in range(VECTORS):
        total = np.float32(0)
        for channel in range(len(window)):
            view = window[channel]
            vector = view.vectors[new, v]
            resample(shapes[channel, slot].white[v], SPAN_LEAD * TICKS - tick, vector, WINDOW)
            for j in range(WINDOW):
                vector[j] *= view.weight[j]
                total += vector[j] * view.signal[j]
        search.projection[new, v] = total
    return new


@hot
def pair(search: Record, window: Array, one: int, other: int) -> None:
    """Compute the inner products of two candidates' vectors, once for all hypotheses that hold both."""
    if search.paired[one, other]:
        return
    search.paired[one, other] = True
    gram = search.gram[one, other]
    for channel in range(len(window)):
        left, right = window[channel].vectors[one], window[channel].vectors[other]
        for a in range(VECTORS):
            for b in range(VECTORS):
                total = np.float32(0)
                for j in range(WINDOW):
                    total += left[a, j] * right[b, j]
                gram[a, b] = total + gram[a, b] if channel else total


@hot
def surprise(group: Record, search: Record, misfit: float) -> float:
    """Twice the negative log-likelihood of what is left. Student's t, since distant MUPs come in lumps."""
    dof = TAIL_DOF * group.channels
    return float((dof + search.samples) * math.log1p(max(misfit, 0.0) / dof))


@hot
def fit(group: Record, search: Record, window: Array, h: int) -> None:
    """Fit the loadings of a hypothesis, and set its misfit and cost."""
    size, members, factor, solution = search.size[h], search.members[h], search.factor, search.solution
    for i in range(1, size):  # in ascending order, which is how pairs are stored
        for k in range(i, 0, -1):
            if members[k] < members[k - 1]:
                members[k], members[k - 1] = members[k - 1], members[k]

    misfit, charges = search.energy, 0.0
    for i in range(size):
        charges += search.charge[search.slot[members[i]]]
        misfit -= 2 * search.projection[members[i], 0]
        for a in range(FREEDOMS):
            solution[i * FREEDOMS + a] = search.projection[members[i], 1 + a]
        for k in range(i + 1):
            pair(search, window, members[i], members[k])
            gram = search.gram[members[i], members[k]]
            misfit += gram[0, 0] * (1 if k == i else 2)
            for a in range(FREEDOMS):
                solution[i * FREEDOMS + a] -= gram[1 + a, 0]
                if k < i:
                    solution[k * FREEDOMS + a] -= gram[0, 1 + a]
                for b in range(FREEDOMS):
                    factor[k * FREEDOMS + b, i * FREEDOMS + a] = gram[1 + a, 1 + b]

    # Gaussian elimination of (I + Gram), which is symmetric: only its upper triangle is used.
    n, determinant = size * FREEDOMS, 1.0
    for i in range(n):
        pivot = factor[i, i] + 1.0
        determinant *= pivot
        factor[i, i] = inverse = 1 / pivot
        misfit -= solution[i] ** 2 * inverse
        for k in range(i + 1, n):
            ratio = factor[i, k] * inverse
            solution[k] -= ratio * solution[i]
            for m in range(np.uint64(k), np.uint64(n)):
                factor[k, m] -= ratio * factor[i, m]
    for i in range(n - 1, -1, -1):
        total = solution[i]
        for m in range(np.uint64(i + 1), np.uint64(n)):
            total -= factor[i, m] * solution[m]
        search.loadings[h, i] = solution[i] = total * factor[i, i]

    search.misfit[h] = misfit
    search.cost[h] = surprise(group, search, misfit) + OCCAM * math.log(max(determinant, 1.0)) + charges


@hot
def subtract(search: Record, window: Array, h: int) -> None:
    """Leave in the window's `residual` what a hypothesis does not explain."""
    for view in window:
        for j in range(WINDOW):
            view.residual[j] = view.signal[j]
        for i in range(search.size[h]):
            vectors = view.vectors[search.members[h, i]]
            for v in range(VECTORS):
                loading = search.loadings[h, i * FREEDOMS + v - 1] if v else np.float32(1)
                for j in range(WINDOW):
                    view.residual[j] -= loading * vectors[v, j]
