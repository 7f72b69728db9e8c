"""The certainty classifier (Parsaei 2011, section 8.2.4): absolute shape, relative shape and firing pattern.

For a window taken to hold one MUP, it is the paper's product. Where superpositions are resolved, a MUP is
judged with its neighbours subtracted, and its rivals are whole hypotheses, whose costs hold the firing
pattern.
"""

import math

from emgd_dsp.arrays import Array
from emgd_dsp.jit import hot
from emgd_dsp.live.firing import is_crowded
from emgd_dsp.live.search import posterior
from emgd_dsp.live.state import FREEDOMS, TICKS, WINDOW, Record

NEAR = 12  # samples each side of the steepest point: the paper's 2.56 ms
UNKNOWN_PATTERN = 0.2
HALVING_MISFIT = 5.0  # noise variances left around a MUP, at which its certainty is halved
HALVING_CROWDING = 0.22  # the share of short intervals at which a train is as likely two units as one
DOUBLETS = 0.015  # the share of short intervals that one unit has
EXACT = 0.97  # a MUP with this absolute shape certainty is believed at any interval


@hot
def absolute_shape(distance: float, energy: float) -> float:
    """Equation 8.1, from the squared distance to a template and the template's energy."""
    return max(1 - distance / energy, 0.0) if energy > 0 else 0.0


@hot
def relative_shape(distance: float, rival: float) -> float:
    """Equation 8.2, from the squared distances to a template and to its nearest rival."""
    return 1 - distance / (2 * rival) if distance < rival else rival / (2 * max(distance, 1e-9))


@hot
def firing_pattern(interval: float, mean: float, sd: float) -> float:
    """Equation 8.5. Live, only the interval since the last firing is known."""
    if mean == 0 or interval > mean + 3 * sd:
        return UNKNOWN_PATTERN
    total = 0.0
    for n in range(1, 4):
        total += math.exp(-((interval - n * mean) ** 2) / (2 * n * sd**2)) / math.sqrt(n)
    return min(total, 1.0)


@hot
def classify(
    group: Record, unit: Record, search: Record, window: Array, best: int, i: int, match: Record
) -> None:
    """Set the misfit, posterior and certainty of a member of the best hypothesis, whose residual
    the window holds.
    """
    member = search.members[best, i]
    middle = search.tick[member] // TICKS
    start, stop = max(0, middle - NEAR), min(WINDOW, middle + NEAR + 1)
    distance = energy = 0.0
    for view in window:
        for j in range(start, stop):
            distance += view.residual[j] ** 2
            energy += view.vectors[member, 0, j] ** 2
    for k in range(1, FREEDOMS):
        distance += search.loadings[best, i * FREEDOMS + k] ** 2
    match.misfit, match.posterior = distance / ((stop - start) * len(window)), posterior(search, best, i)

    absolute = absolute_shape(distance, energy)
    if group.depth > 1:
        match.certainty = match.posterior / (1 + (match.misfit / HALVING_MISFIT) ** 4)
        # A train with many short intervals has a second unit in it, and it is not known which is which.
        match.certainty /= 1 + (unit.crowding / HALVING_CROWDING) ** 4
        if absolute < EXACT and is_crowded(unit, match.tick):
            match.certainty /= 1 + unit.crowding / DOUBLETS
    else:
        rival = search.misfit[0]
        for h in range(1, search.hypotheses):
            if search.slot[search.members[h, 0]] != search.slot[member]:
                rival = min(rival, search.misfit[h])
        pattern = firing_pattern(match.tick - unit.last, unit.idi_mean, unit.idi_sd)
        match.certainty = absolute * relative_shape(search.misfit[best], rival) * pattern
