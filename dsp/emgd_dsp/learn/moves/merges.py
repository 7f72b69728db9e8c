"""Making one unit of two: with one template, or with both as its shapes."""

import numpy as np

from emgd_dsp.arrays import Bools
from emgd_dsp.learn.fit import Fit, Train, distinctness, kinship
from emgd_dsp.learn.likeness import REACH, coincidences, far_likeness, likeness
from emgd_dsp.learn.moves.search import Search
from emgd_dsp.learn.solver import solved
from emgd_dsp.learn.timing import SLOWEST_TICKS, fit_rhythm, label_cost
from emgd_dsp.learn.tuning import TUNING
from emgd_dsp.learn.window import Window
from emgd_dsp.live.rhythm import PLAUSIBLE_TICKS, SHORT
from emgd_dsp.live.state import TICKS


def joint_saving(window: Window, one: Train, other: Train, lag: int) -> float:
    """The nats that two trains save as one neuron's, beyond the rests that all units of a muscle share."""
    ticks = np.concatenate([one.ticks, other.ticks + lag * TICKS])
    order = np.argsort(ticks)
    labels, gaps = order < len(one.ticks), np.diff(ticks[order], prepend=0)
    usual = min(np.sort(gaps)[len(gaps) // 2], SLOWEST_TICKS)
    active = np.cumsum(np.where(gaps > SLOWEST_TICKS, usual, gaps))
    saving = (
        fit_rhythm(active[labels]).cost() + fit_rhythm(active[~labels]).cost() - fit_rhythm(active).cost(True)
    )
    if window.drive is not None and saving > 0:
        saving = min(saving, one.timing.cost() + other.timing.cost() - window.timing(ticks[order]).cost(True))
    return saving - label_cost(labels)


def united(fit: Fit, kept: int, gone: int, lag: int) -> Fit:
    """With one unit's templates given to another, whose steepest point lies `lag` samples after theirs."""
    slots, theirs, first = fit.slots.copy(), fit.trains[gone].slots, fit.trains[kept].slots[0]
    for name in ("unit", "known", "fixed", "rhythm", "interval"):
        slots[name][theirs] = slots[name][first]
    if not lag:
        return fit.with_slots(slots)
    rows = fit.rows.copy()
    rows["tick"][np.isin(rows["slot"], theirs)] += lag * TICKS
    return solved(fit.with_slots(slots), theirs, rows)


def hope(search: Search, a: int, b: int, alike: float, lag: int, clashing: bool) -> float:
    """What the times and shapes of two slots' units promise to save as one unit's, in nats."""
    fit = search.fit
    units = fit.slots["unit"][[a, b]].tolist()
    pair, (one, other) = frozenset(units), (fit.trains[unit] for unit in units)
    if one is other:
        return 0.0
    # Where their times say nothing, only a near copy can be a unit that has come back from a rest.
    resting = fit.slots["known"][a] and len(one.ticks) < TUNING.fewest - 1
    if len(one.ticks) and len(other.ticks):
        resting |= max(one.ticks[0] - other.ticks[-1], other.ticks[0] - one.ticks[-1]) > SLOWEST_TICKS
    if resting and 1 - alike > (1 - TUNING.returning) * distinctness(fit.window.channels):
        return -np.inf
    saving = -TUNING.template_cost
    if not clashing:
        saving = joint_saving(fit.window, one, other, lag) + kinship(1 - alike, fit.window.channels)
    # What earlier windows have shown of two units counts, until later ones gainsay it.
    if fit.slots["known"][b] or (one.timing.is_regular and other.timing.is_regular):
        before = search.apart.get(pair, 0.0) - TUNING.forgiving * max(saving, 0)
        search.apart[pair] = min(max(before, -saving, 0), TUNING.template_cost)
        saving -= search.apart[pair]
    return saving


def clashes(fit: Fit) -> Bools:
    """For each pair of slots: whether their units fire together too often to be one neuron."""
    trains = list(fit.trains.values())
    counts, intervals = np.array([(len(own.ticks), own.timing.interval) for own in trains]).reshape(-1, 2).T
    reach = np.minimum(np.minimum.outer(intervals, intervals) * SHORT, PLAUSIBLE_TICKS) // 2
    allowed = TUNING.fewest + 2 * TUNING.doublets * np.add.outer(counts, counts)
    number = [list(fit.trains).index(unit) for unit in fit.slots["unit"].tolist()]
    clashing: Bools = (coincidences(fit.correlograms, reach) > allowed)[np.ix_(number, number)]
    return clashing


def merge(search: Search) -> None:
    """Try the alike pairs whose firings take turns, the most promising first. An older id is kept."""
    fit, proposals = search.fit, []
    alike, lags = likeness(fit.slopes, fit.slopes)
    keys, units, fixed, known = (fit.slots[name].tolist() for name in ("key", "unit", "fixed", "known"))
    counts, clashing, search.kindred = fit.counts.tolist(), clashes(fit), set()
    for pair in np.argwhere(np.triu(alike > TUNING.related, 1)).tolist():
        a, b = sorted(pair, key=lambda slot: (not known[slot], units[slot] * known[slot], -counts[slot]))
        if counts[a] + counts[b] and not (fixed[a] or fixed[b]):
            # A MUP with several like spikes may have a template centred on each.
            if min(fit.energies[pair]) > max(TUNING.alike * max(fit.energies[pair]), TUNING.clear_energy):
                far = far_likeness(fit.slopes[a], fit.slopes[b])
                if far[0] > TUNING.alike and abs(far[1]) >= REACH:
                    alike[a, b], lags[a, b] = far
            saving = hope(search, a, b, float(alike[a, b]), int(lags[a, b]), clashing[a, b])
            if saving > 0 and known[a] and not known[b]:
                search.kindred.add(units[b])
            if saving >= -TUNING.undecided:
                proposals.append((saving / (1 + min(counts[a], counts[b])), a, b))
    done: set[int] = set()
    for _, a, b in sorted(proposals, reverse=True):
        if done & {units[a], units[b]} or not search.may_try(
            ("merge", keys[a], keys[b]), counts[a] + counts[b]
        ):
            continue
        fit = search.fit
        kept, gone = fit.slot_of(keys[a]), fit.slot_of(keys[b])
        shapes = fit if units[a] == units[b] else united(fit, units[a], units[b], int(lags[a, b]))
        rows = shapes.rows.copy()
        rows["slot"][rows["slot"] == gone] = kept
        fused = solved(shapes, [kept], rows).without([gone])
        # A stranger taken for a published unit's second shape would fire under its id.
        caution = TUNING.second_shape * known[a]
        taken = (
            search.attempt(fused) if fused.cost <= shapes.cost + caution else search.attempt(shapes, caution)
        )
        if taken:
            done |= {units[a], units[b]}
            search.merges += [(units[b], units[a])] * (units[a] != units[b])
