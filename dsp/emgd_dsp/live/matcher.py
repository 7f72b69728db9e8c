"""Deciding MUPs in time order: search the window, judge what is found, and subtract it from the residual."""

from emgd_dsp.arrays import F32, Array, Ints
from emgd_dsp.jit import hot
from emgd_dsp.live.certainty import NEAR, classify
from emgd_dsp.live.detect import PEAK_REACH, is_peak, rewhiten, take, threshold
from emgd_dsp.live.firing import follow_interval, is_crowded
from emgd_dsp.live.follow import follow_shape, has_moved, note_large_mup
from emgd_dsp.live.hypotheses import subtract
from emgd_dsp.live.search import resolve, shifted_tick
from emgd_dsp.live.state import FREEDOMS, MODES, MOST_OVERLAPPING, TICKS, WINDOW, Record
from emgd_dsp.live.waveforms import add_mup
from emgd_dsp.live.window import open_window, set_charges

# Heights of a peak in the whitened residual, in deviations of the noise.
DETECTED, UNEXPLAINED, LARGE = 4.5, 5.0, 8.0
# Ages of a MUP, in samples.
LONGEST_WAIT = 34  # a doubtful one is put off until then
EARLY = 4  # one that is found along with an earlier peak may be decided this much before its own time
# What is left around a MUP, in noise variances.
STRANGE_MISFIT, WORST_MISFIT = 2.0, 10.0
CLEAR = 0.8  # the certainty at which a MUP is decided without waiting for more of it
UPDATING = 0.6  # and that at which the template and the firing statistics follow it
CROWDING_STEP = 0.04
OVERLAP_TICKS = 20 * TICKS  # MUPs nearer than this are superimposed


@hot
def describe(
    group: Record, units: Array, search: Record, window: Array, best: int, i: int, match: Record
) -> None:
    tick, slot = shifted_tick(search, best, i), search.slot[search.members[best, i]]
    match.tick, match.slot, match.superimposed = (group.now - WINDOW) * TICKS + tick, slot, False
    for other in range(search.size[best]):
        match.superimposed |= other != i and abs(shifted_tick(search, best, other) - tick) < OVERLAP_TICKS
    for other in range(group.units):
        match.superimposed |= abs(units[other].last - match.tick) < OVERLAP_TICKS
    for mode in range(MODES):
        match.loadings[mode] = search.loadings[best, i * FREEDOMS + 1 + mode]
    classify(group, units[slot], search, window, best, i, match)


@hot
def commit(
    group: Record, channels: Array, unit: Record, shapes: Array, search: Record, match: Record
) -> None:
    """Assign a MUP if it is certain enough. Even a doubtful one is subtracted, unless it fits too badly."""
    if has_moved(group):
        match.certainty = 0
    match.unit = unit.id if match.certainty >= unit.threshold else 0
    if match.misfit > WORST_MISFIT:
        match.slot, match.unit = -1, 0
        return
    tick, follows = (
        match.tick - (group.now - group.head) * TICKS,
        group.adaptive and match.certainty > UPDATING,
    )
    for c in range(len(channels)):
        add_mup(channels[c].residual, tick, shapes[c, match.slot], match.loadings, -1.0, search)
        if follows and not match.superimposed:
            follow_shape(channels[c], shapes[c, match.slot], tick, match.loadings, match.certainty, search)
    if follows:
        follow_interval(unit, match.tick)
    if match.posterior > 0.5:
        unit.crowding += CROWDING_STEP * (is_crowded(unit, match.tick) - unit.crowding)
        unit.last = match.tick


@hot
def decide(
    group: Record,
    channels: Array,
    units: Array,
    shapes: Array,
    known: Ints,
    search: Record,
    window: Array,
    out: Array,
) -> int:
    """Decide the MUPs around `group.peak`, or put that off. Return how many rows were written."""
    waited = group.now - 1 - group.peak
    peak, resolving = WINDOW - 1 - waited, group.depth > 1
    open_window(group, channels, search, window, peak)
    set_charges(group, units, known, search)
    best = resolve(group, search, window, shapes)
    subtract(search, window, best)

    count, doubtful = 0, False
    wait, age_then = WINDOW, 0  # until the first member that is left over is due, and its age by then
    for i in range(search.size[best]):
        age = WINDOW - 1 - shifted_tick(search, best, i) // TICKS
        patience = units[search.slot[search.members[best, i]]].patience
        if resolving and age < max(group.look_ahead - EARLY, patience):
            due_at = max(group.look_ahead, patience)
        else:
            describe(group, units, search, window, best, i, out[count])
            if not resolving or out[count].certainty >= CLEAR or age >= LONGEST_WAIT - PEAK_REACH:
                count += 1
                continue
            due_at, doubtful = LONGEST_WAIT, True
        if age >= 3 and due_at - age < wait:  # a younger one is a guess; if it is real, its peak will call
            wait, age_then = due_at - age, due_at
    if doubtful and waited < LONGEST_WAIT - PEAK_REACH:
        group.due = group.peak + 1 + LONGEST_WAIT
        return 0

    large = group.adaptive and group.power[group.head - 1 - waited] > threshold(LARGE, len(channels))
    for match in out[:count]:
        if large:
            note_large_mup(group, match.misfit > STRANGE_MISFIT)
        commit(group, channels, units[match.slot], shapes, search, match)
    if count:
        rewhiten(group, channels, WINDOW)
    group.due, group.quiet_until = 0, group.peak + (PEAK_REACH if resolving else NEAR + 3)

    left = 0.0
    for view in window:
        left += view.residual[peak] ** 2
    if count == 0 and not doubtful and left > threshold(UNEXPLAINED, len(channels)):
        match, count = out[0], 1
        match.tick, match.slot, match.unit, match.superimposed = group.peak * TICKS, -1, 0, False
        match.certainty = match.posterior = match.misfit = 0
        group.quiet_until = group.peak + NEAR + 3
        if large:
            note_large_mup(group, True)
    if wait < WINDOW:
        group.due = group.now + wait
        group.peak = group.due - 1 - age_then
    return count


@hot
def advance(
    group: Record,
    channels: Array,
    units: Array,
    shapes: Array,
    known: Ints,
    search: Record,
    window: Array,
    signal: F32,
    length: int,
    out: Array,
) -> int:
    """Take `length` of one group's (channels, working samples).

    Return how many rows of `out` were written.
    """
    count, height, age = 0, threshold(DETECTED, len(channels)), group.look_ahead
    for index in range(length):
        take(group, channels, signal, index)
        if group.due == 0 and group.now - 1 - age >= group.quiet_until and is_peak(group, age, height):
            group.peak, group.due = group.now - 1 - age, group.now
        if group.due and group.now >= group.due:
            if count + MOST_OVERLAPPING > len(out):
                group.due = 0
            else:
                count += decide(group, channels, units, shapes, known, search, window, out[count:])
    return count
