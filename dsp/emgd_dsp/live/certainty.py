"""The certainty classifier (Parsaei 2011, section 8.2.4), on a MUP whose neighbours have been subtracted."""

import math

from emgd_dsp.arrays import Array
from emgd_dsp.jit import hot
from emgd_dsp.live.state import FREEDOMS, TICKS, WINDOW, Record

NEAR = 12  # samples each side of the steepest point: the paper's 2.56 ms
UNKNOWN_PATTERN = 0.2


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
def left_around(search: Record, window: Array, h: int, i: int) -> tuple[float, float, float]:
    """Return a member's squared distance from its fitted template, that template's energy, and their length.

    The window's residual must be that of the hypothesis.
    """
    member = search.members[h, i]
    middle = search.tick[member] // TICKS
    start, stop = max(0, middle - NEAR), min(WINDOW, middle + NEAR + 1)
    distance = energy = 0.0
    for view in window:
        for j in range(start, stop):
            distance += view.residual[j] ** 2
            energy += view.vectors[member, 0, j] ** 2
    for k in range(1, FREEDOMS):
        distance += search.loadings[h, i * FREEDOMS + k] ** 2
    return distance, energy, float((stop - start) * len(window))
