"""Matching pursuit on scores: the products of the whitened signal with each unit's template and mode.

Taking a MUP out of the signal changes the scores by the templates' cross-products, so the signal itself is
never touched (Pachitariu et al. 2024). Times are rows with a fraction, at which a template starts.
"""

import math

import numpy as np

from emgd_dsp.arrays import F32, F64, Array
from emgd_dsp.grid.tuning import LENGTH
from emgd_dsp.jit import hot, kernel
from emgd_dsp.live.rhythm import DENSITY, MIN_RATE, SURVIVAL, bin_of, followed
from emgd_dsp.live.state import Record
from emgd_dsp.records import MUP

MARGIN = LENGTH + 4  # rows of scores that must exist before and after those that are searched
REFRACTORY = 16  # rows
NOISE_ROWS = 400  # over which the level of the noise is followed
MAX_OPEN = 64  # firings that are undecided at a time
SIZE_SD = 0.1  # how much a unit's MUP varies in size
TEMPER = 1.3  # the noise has heavier tails than its variance says
LEAST_MODE = 0.5  # a mode with less energy is not worth taking out
OWN_ODDS = 200.0  # that a MUP of a unit's very size is that unit's, when its rhythm says nothing
RESTED = 4.0  # intervals without a firing, after which a unit has rested
RESTART_ODDS = 5.0  # how much more readily it then fires than a steady train strays
DISTINCT_Z = 25.0  # deviations of the noise, from which a unit has hardly any look-alike
DOUBT = 2.0  # a MUP is another unit's so many times as often as the odds say, by simulated grids
FIRING_ODDS = 7 / 3  # before that doubt: the odds from which a MUP counts as a unit's firing
SURE = FIRING_ODDS / (FIRING_ODDS + DOUBT)  # the same, as a certainty

MATCHER = np.dtype(
    [
        ("energy", np.float32),  # of the whitened template
        ("mode_energy", np.float32),
        ("noise", np.float32),  # the variance of its score of late, over `energy`
        ("spread", np.float32),  # of its MUPs' sizes
        ("rhythm", np.int32),  # a row of RHYTHMS
        ("interval", np.float64),
        ("fired", np.float64),
    ],
    align=True,
)
FIRING = np.dtype(
    [
        ("time", np.float64),
        ("unit", np.int64),  # an index; -1 for an empty place
        ("size", np.float32),  # the multiples of the template and of the mode that were taken out
        ("slide", np.float32),
        ("score", np.float32),  # of the template and of the mode, over their energies
        ("mode_score", np.float32),
        ("noise", np.float32),
        ("certainty", np.float32),
    ],
    align=True,
)


@hot
def cubic(x: float) -> tuple[float, float, float, float]:
    """Lagrange's weights of the rows -1 to 2, for a point between 0 and 1."""
    a, b, c = x + 1, x - 1, x - 2
    return -x * b * c / 6, a * b * c / 2, -a * x * c / 2, a * x * b / 6


@hot
def add_at(rows: F32, time: float, shape: F32, size: float, skipped: int) -> None:
    """Add so much of a shape to the rows from a time on, but for its first rows. Its ends count as zero."""
    first, width = math.floor(time), rows.shape[1]
    a, b, c, d = cubic(time - first)
    wa, wb, wc, wd = np.float32(size * a), np.float32(size * b), np.float32(size * c), np.float32(size * d)
    target, source = rows.reshape(-1)[(first + 2 + skipped) * width :], shape.reshape(-1)[skipped * width :]
    sa, sb, sc = source[3 * width :], source[2 * width :], source[width:]
    for i in range(len(sa)):
        target[i] += wa * sa[i] + wb * sb[i] + wc * sc[i] + wd * source[i]


@kernel
def add_train(rows: F32, times: F64, shape: F32, sizes: F64) -> None:
    for k in range(len(times)):
        add_at(rows, times[k], shape, sizes[k], 0)


@hot
def add_firing(scores: F32, first: int, cross: F32, firing: Record, sign: int) -> None:
    """Put a MUP back into the scores, or take it out. The rows well before `first` no longer matter."""
    start = firing.time - LENGTH + 1
    skipped = max(0, first - 12 - int(start))
    add_at(scores, start, cross[firing.unit, 0], sign * firing.size, skipped)
    if firing.slide:
        add_at(scores, start, cross[firing.unit, 1], sign * firing.slide, skipped)


@kernel
def weighted_sum(rows: F32, times: F64, weights: F64, length: int) -> F32:
    """The sum of the stretches that start at these times."""
    width = rows.shape[1]
    total = np.zeros(length * width, np.float32)
    for k in range(len(times)):
        first, size = math.floor(times[k]), weights[k]
        a, b, c, d = cubic(times[k] - first)
        wa, wb, wc, wd = (
            np.float32(size * a),
            np.float32(size * b),
            np.float32(size * c),
            np.float32(size * d),
        )
        sa = rows.reshape(-1)[(first - 1) * width :]
        sb, sc, sd = sa[width:], sa[2 * width :], sa[3 * width :]
        for i in range(len(total)):
            total[i] += wa * sa[i] + wb * sb[i] + wc * sc[i] + wd * sd[i]
    return total.reshape(length, width)


@hot
def score_at(scores: F32, time: float, column: int) -> float:
    row = math.floor(time)
    a, b, c, d = cubic(time - row)
    own = scores[row - 1 :, column]
    return float(a * own[0] + b * own[1] + c * own[2] + d * own[3])


@hot
def log_odds(scores: F32, row: int, u: int, units: Array, opened: Array, firing: Record) -> float:
    """Fit a unit to the peak of its score near a row, into `firing`. Return the log odds that it fired."""
    unit, before, here, after = units[u], scores[row - 1, 2 * u], scores[row, 2 * u], scores[row + 1, 2 * u]
    time, last = row + 0.5 * (before - after) / (before - 2 * here + after), unit.fired
    for other in opened:
        if other.unit == u:
            if abs(other.time - time) < REFRACTORY:
                return -np.inf
            last = max(last, other.time) if other.time < time else last
    if time - last < REFRACTORY:
        return -np.inf
    at = bin_of(time - last, unit.interval)
    hazard = max(DENSITY[unit.rhythm, at] / SURVIVAL[unit.rhythm, at], MIN_RATE) / unit.interval
    score, mode_score = score_at(scores, time, 2 * u), score_at(scores, time, 2 * u + 1)
    noise = TEMPER * unit.noise
    # Both multiples have a normal prior, and are integrated out.
    size_spread, slide_spread = noise / SIZE_SD**2 + unit.energy, noise + unit.mode_energy
    size, slide = 1 + (score - unit.energy) / size_spread, mode_score / slide_spread
    gain = score - unit.energy / 2 + ((size - 1) * (score - unit.energy) + slide * mode_score) / 2
    firing.time, firing.unit, firing.size = time, u, size
    firing.slide = slide if unit.mode_energy > LEAST_MODE else 0
    firing.score, firing.mode_score = score / unit.energy, mode_score / unit.mode_energy
    firing.noise = unit.noise
    odds = gain / noise + math.log(2 * hazard * noise / SIZE_SD / math.sqrt(size_spread * slide_spread))
    # The other account of a high score is the MUP of a unit that has no template. That has any size.
    misfit = (firing.score - 1) ** 2 / (unit.spread**2 + noise / unit.energy)
    own = math.log(OWN_ODDS * hazard * unit.interval) - 4.5 * math.log1p(misfit / 8)
    # A faint unit has more look-alikes, which pass for its doublets. A distinct one may start anew.
    distinct = math.log(unit.energy / unit.noise / DISTINCT_Z**2)
    if time - last < unit.interval / 2:
        own += min(0.0, distinct / 2)
    elif time - last > 2 * unit.interval:
        own += max(0.0, distinct) + math.log(RESTART_ODDS) * (time - last > RESTED * unit.interval)
    firing.certainty = 1 / (1 + DOUBT * (math.exp(-max(odds, -30)) + math.exp(-own)))
    return float(odds)


@hot
def take_best(
    scores: F32, first: int, start: int, stop: int, cross: F32, units: Array, opened: Array, place: int
) -> bool:
    """Take out the likeliest MUP between two rows, if it is likelier than none."""
    firing, best, best_row, best_unit = opened[place], 0.0, 0, -1
    for row in range(start, stop):
        for u in range(len(units)):
            here = scores[row, 2 * u]
            if here > 0.4 * units[u].energy and scores[row - 1, 2 * u] < here >= scores[row + 1, 2 * u]:
                odds = log_odds(scores, row, u, units, opened, firing)
                firing.unit = -1
                if odds > best:
                    best, best_row, best_unit = odds, row, u
    if best_unit < 0:
        return False
    log_odds(scores, best_row, best_unit, units, opened, firing)
    add_firing(scores, first, cross, firing, -1)
    return True


@hot
def pursue(
    scores: F32,
    start: int,
    stop: int,
    hop: int,
    ahead: int,
    cross: F32,
    units: Array,
    opened: Array,
    out: Array,
) -> int:
    """Decide the rows from `start` to `stop`, a hop at a time, each with so many rows `ahead` in view.

    `opened` holds the firings that are taken out but not yet decided. Return how many were put in `out`.
    """
    count = 0
    for first in range(start, stop, hop):
        end = first + hop + ahead
        for place in range(len(opened)):
            if opened[place].unit < 0 and not take_best(
                scores, first, first, end, cross, units, opened, place
            ):
                break
        for place in range(len(opened)):
            firing = opened[place]
            if firing.unit >= 0 and firing.time < first + hop:  # with its neighbours out, it is fitted anew
                add_firing(scores, first, cross, firing, 1)
                firing.unit, row = -1, int(firing.time)
                take_best(
                    scores, first, max(first - 2, row - 8), min(row + 9, end), cross, units, opened, place
                )
        for firing in opened:
            if firing.unit >= 0 and firing.time < first + hop:
                unit = units[firing.unit]
                if firing.certainty > SURE:
                    unit.interval, unit.fired = followed(unit.interval, firing.time - unit.fired), firing.time
                if count < len(out):
                    out[count] = firing
                    count += 1
                firing.unit = -1
        for u in range(len(units)):
            unit = units[u]
            for row in range(first, first + hop):
                power = min(scores[row, 2 * u] ** 2 / unit.energy, 16 * unit.noise)
                unit.noise = max(unit.noise + (power - unit.noise) / NOISE_ROWS, 0.2)
    return count


def mups_of(firings: Array, rows: Array, ids: Array | int, group: int, step: float) -> Array:
    """MUP rows for firings that peak at these rows. On the skin no MUP is alone."""
    mups = np.zeros(len(firings), MUP)
    mups["sample"], mups["group"], mups["superimposed"] = np.maximum(np.round(rows * step), 0), group, True
    mups["unit"], mups["certainty"] = ids * (firings["certainty"] > SURE), firings["certainty"]
    return mups
