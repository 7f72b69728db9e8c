"""Which templates are one unit's: pieces of its train, parts of its MUP, or sums that hold it."""

import numpy as np

from emgd_dsp.arrays import F32, Ints
from emgd_dsp.learn.candidate import MIN_TO_RENEW, CandidateUnit
from emgd_dsp.learn.evidence import fit_rhythm, shape_gain, two_unit_gain
from emgd_dsp.learn.likeness import locks
from emgd_dsp.learn.look import Look
from emgd_dsp.learn.model import GroupModel
from emgd_dsp.learn.tuning import TUNING
from emgd_dsp.live.segment import add
from emgd_dsp.live.state import TICKS, TICKS_A_MS

MIN_LIKENESS = 0.4  # of two templates that may be one unit's
CHANCE_FILLING = 2.0  # nats a firing, which a rare unit gains by being put into any busy train
LOCKED = 0.25  # the share of a train that, at one lag to another, makes it a part of that one


def drop_parts(model: GroupModel, look: Look, lags_seen: Ints, grow: bool) -> None:
    """Mark the templates that keep a fixed lag to another, and give those within its core back to it.

    One further off is a satellite: it stays, to explain the signal, but is never published.
    """
    units = look.units
    counts = np.array([len(unit.ticks) for unit in units])
    most, lags = locks(lags_seen)
    for unit in units:
        unit.locked &= len(unit.ticks) < MIN_TO_RENEW
    for a, b in np.argwhere(np.triu(most >= np.maximum(2.5, LOCKED * np.minimum.outer(counts, counts)))):
        # The part is the smaller. If that mostly fires alone, the larger may be a sum that holds it.
        a, b = (a, b) if units[a].energy > units[b].energy else (b, a)
        if most[a, b] < LOCKED * counts[b]:
            if units[a].regularity > TUNING.regular or units[a].published:
                continue
            a, b = b, a
        if units[a] in model.units and units[b] in model.units:
            if grow and units[b].passes > 1 and set_free(look, units[b], units[a].ticks + lags[a, b]):
                continue
            units[b].locked = True
            inside = -2 * TICKS_A_MS < lags[a, b] < 3 * TICKS_A_MS
            # On an array, one template can hold the far ends of several units, each a small share of it.
            mostly = most[a, b] > 0.4 * counts[b] or len(look.packed.zones) > 1
            if inside and mostly and not (units[b].id or units[b].pinned):
                add(look.residual, units[b].matches, look.packed, 1.0)
                model.units.remove(units[b])


def set_free(look: Look, part: CandidateUnit, locked_ticks: Ints) -> bool:
    """Whether a part also fires alone, as a unit does. If so, its locked MUPs go back to the residual.

    It is then tried anew, and is locked if it takes them again.
    """
    after = np.append(locked_ticks, np.inf)[np.searchsorted(locked_ticks, part.ticks - TICKS_A_MS)]
    alone = after > part.ticks + TICKS_A_MS
    if (count := np.count_nonzero(alone)) < max(2 * MIN_TO_RENEW, len(alone) / 3):
        return False
    timing = fit_rhythm(part.ticks[alone])
    if timing.likelihood - timing.poisson < 2 * TUNING.regular * count:
        return False
    add(look.residual, part.matches[~alone], look.packed, 1.0)
    part.matches, part.ticks, part.clean = part.matches[alone], part.ticks[alone], part.clean[alone]
    part.passes = 0
    part.fit_rhythm()
    return True


def merge(model: GroupModel, look: Look, alike: F32, lags: Ints) -> set[CandidateUnit]:
    """Join the pairs that are likelier as one unit. Return those that took part."""
    units, gains = list(model.units), []
    for unit in units:
        unit.distinct = True
    for a, b in np.argwhere(np.triu(alike > MIN_LIKENESS, 1)):
        one, other = units[a], units[b]
        fewer = min(len(one.ticks), len(other.ticks))
        if one.banned or other.banned or one.held or other.held or (one.pinned and other.pinned):
            continue
        # A few firings at the edge of a rest say less of a known unit than its template does.
        resting = any(unit.id and len(unit.ticks) < MIN_TO_RENEW for unit in (one, other))
        if not len(one.ticks) + len(other.ticks) or (resting and alike[a, b] < TUNING.alike):
            continue
        # With too few firings to go by, only a near copy can be a resting unit that has come back.
        if fewer >= 3 or ((one.id > 0) != (other.id > 0) and alike[a, b] > TUNING.returning):
            gain = gain_of_two(one, other, float(alike[a, b]), int(lags[a, b]), look)
            if gain > TUNING.proven and min(one.regularity, other.regularity) > TUNING.regular:
                one.rivals.add(other.key)
                other.rivals.add(one.key)
            gain += TUNING.proven * (other.key in one.rivals)  # what earlier segments have shown still counts
            gains.append((gain / (fewer + 1), a, b))
            # Of two that may yet prove to be one, the lesser waits.
            min(one, other, key=lambda unit: (unit.published, len(unit.ticks))).distinct &= (
                gain > TUNING.decided
            )
    joined: set[CandidateUnit] = set()
    for gain, a, b in sorted(gains):
        if gain < 0 and not joined & {units[a], units[b]}:
            one, other = sorted((a, b), key=lambda i: (not units[i].id, units[i].id, -len(units[i].ticks)))
            model.join(units[one], units[other], int(lags[one, other]))
            joined |= {units[a], units[b]}
    return joined


def gain_of_two(one: CandidateUnit, other: CandidateUnit, alike: float, lag: int, look: Look) -> float:
    ticks = np.concatenate([one.ticks, other.ticks + lag * TICKS])
    order = np.argsort(ticks)
    ticks, side = ticks[order], order < len(one.ticks)

    def shape() -> float:
        if min(len(one.ticks), len(other.ticks)) < 3:
            return np.inf
        own = one.channels
        cores = np.concatenate([one.cores(look.residual, own), other.cores(look.residual, own, lag)])
        return shape_gain(cores[order], side, np.concatenate([one.clean, other.clean])[order])

    apart = one.timing.likelihood + other.timing.likelihood
    return two_unit_gain(ticks, side, apart, fit_rhythm(ticks), alike, shape)


def gaps_filled(model: GroupModel, unit: CandidateUnit) -> int:
    """How many regular trains are missing just when a sparse one fires, as with their superpositions."""

    def fills(other: CandidateUnit) -> bool:
        # Units that share their bursts also fit into each other's rhythm, but do not avoid each other.
        both = fit_rhythm(np.sort(np.concatenate([unit.ticks, other.ticks])))
        by_chance = len(unit.ticks) * 2 * both.short / other.timing.interval
        avoids = both.crowded - other.timing.crowded < TUNING.avoided * by_chance
        gain = both.likelihood - unit.timing.likelihood - other.timing.likelihood
        return avoids and gain > CHANCE_FILLING * len(unit.ticks)

    return sum(
        fills(other)
        for other in model.units
        if other.regularity > TUNING.regular > unit.regularity and len(other.ticks) > 2 * len(unit.ticks)
    )
