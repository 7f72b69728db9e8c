"""Deciding MUPs in time order: search the window, judge what is found, and subtract it from the residual."""

import math

from emgd_dsp.arrays import F32, Array
from emgd_dsp.jit import inner
from emgd_dsp.live.certainty import classify
from emgd_dsp.live.detect import PEAK_REACH, is_peak, power_at, take, threshold
from emgd_dsp.live.follow import follow_shape
from emgd_dsp.live.hypotheses import subtract
from emgd_dsp.live.rhythm import note_match
from emgd_dsp.live.search import doubt, resolve, shifted_tick
from emgd_dsp.live.state import LEAD, LENGTH, MAX_OVERLAPPING, MODES, N_LOADINGS, NEAR, TICKS, WINDOW, Record
from emgd_dsp.live.watch import has_moved, note_mup
from emgd_dsp.live.waveforms import draw_mup
from emgd_dsp.live.window import open_window, set_priors

# Ages of a MUP, in samples.
MAX_WAIT = 34  # a doubtful one is put off until then
EARLY = 4  # one that is found along with an earlier peak may be decided this much before its own time
OVERLAP_TICKS = 20 * TICKS  # MUPs nearer than this are superimposed
MIN_RUNNER_UP = 0.04  # the posterior from which a firing that lost is kept in mind
MAX_ROWS = 3 * MAX_OVERLAPPING  # that one decision writes


@inner
def describe(
    group: Record, zone: Record, units: Array, search: Record, h: int, i: int, match: Record
) -> None:
    """Fill a row with a member of a hypothesis, and what all hypotheses together say of it."""
    member, tick = search.members[h, i], shifted_tick(search, h, i)
    match.tick, match.slot = (group.now - WINDOW) * TICKS + tick, zone.slots[search.unit[member]]
    match.rate_hz, match.interval = (
        search.rate_hz[search.unit[member]],
        units[units[match.slot].head].interval,
    )
    against, against_template = doubt(search, member)
    match.posterior, match.margin = 1 - against, -math.log(against + 1e-35)
    match.gain = -math.log(against_template + 1e-35)
    match.unit, match.certainty, match.subtracted, match.superimposed = 0, 0, False, False
    for other in range(search.size[h]):
        match.superimposed |= other != i and abs(shifted_tick(search, h, other) - tick) < OVERLAP_TICKS
    for u in range(zone.units):
        match.superimposed |= abs(units[zone.slots[u]].fired - match.tick) < OVERLAP_TICKS
    for mode in range(MODES):
        match.loadings[mode] = search.loadings[h, i * N_LOADINGS + 1 + mode]


@inner
def commit(
    group: Record, channels: Array, units: Array, shapes: Array, search: Record, match: Record
) -> None:
    """Assign a MUP if it is certain enough. Even a doubtful one is subtracted, unless it fits too badly."""
    unit = units[match.slot]
    if has_moved(group.watch):
        match.certainty = 0
    if match.misfit > search.worst_misfit:
        match.slot = -1
        return
    match.unit, match.subtracted = unit.id if match.certainty >= unit.threshold else 0, True
    tick = match.tick - (group.now - group.head) * TICKS
    start, follows = tick // TICKS - LEAD, group.live and match.certainty > 0.6 and not match.superimposed
    for c in range(len(channels)):
        if unit.shapes[c] >= 0:
            draw_mup(shapes[unit.shapes[c]], match, search)
            residual, spent = channels[c].residual[max(0, start) :], channels[c].spent[max(0, start) :]
            mup = search.shifted[max(0, -start) : LENGTH]
            for j in range(len(mup)):
                residual[j] -= mup[j]
                spent[j] += mup[j] * mup[j]
            if follows:
                follow_shape(channels[c], shapes[unit.shapes[c]], tick, match, search)
    note_match(units[unit.head], match)


@inner
def note_runners_up(group: Record, zone: Record, units: Array, search: Record, best: int, out: Array) -> int:
    """Keep in mind the firings that nearly won, and write them out unless live. Return how many."""
    count, noted = 0, search.signature[best]
    for h in range(search.hypotheses):
        for i in range(search.size[h] if search.probability[h] > MIN_RUNNER_UP else 0):
            u, tick = search.unit[search.members[h, i]], search.tick[search.members[h, i]]
            due = WINDOW - 1 - tick // TICKS >= group.look_ahead - EARLY
            if due and zone.owns[u] and not noted >> u & 1 and count < len(out):
                noted |= 1 << u
                describe(group, zone, units, search, h, i, out[count])
                note_match(units[search.head[u]], out[count])
                count += not group.live
    return count


@inner
def decide(
    group: Record,
    zone: Record,
    channels: Array,
    units: Array,
    shapes: Array,
    hindsight: Array,
    search: Record,
    window: Array,
    out: Array,
) -> int:
    """Decide the MUPs around `zone.peak`, or put that off. Return how many rows were written."""
    if len(out) < MAX_ROWS:
        zone.due = 0
        return 0
    waited, resolving, window = group.now - 1 - zone.peak, group.depth > 1, window[: zone.width]
    open_window(group, zone, channels, search, window)
    set_priors(group, zone, units, hindsight, search)
    best = resolve(group, zone, search, window, shapes)
    subtract(search, window, best)

    count, doubtful = 0, False
    wait, age_then = WINDOW, 0  # until the first member that is left over is due, and its age by then
    for i in range(search.size[best]):
        u, age = search.unit[search.members[best, i]], WINDOW - 1 - shifted_tick(search, best, i) // TICKS
        unit = units[zone.slots[u]]
        if not zone.owns[u]:
            continue
        if age < max(group.look_ahead - (EARLY if resolving else NEAR), unit.patience):
            due_at = max(group.look_ahead, unit.patience)
        else:
            describe(group, zone, units, search, best, i, out[count])
            classify(group, units[unit.head], search, window, best, i, out[count])
            clear = out[count].posterior >= search.clear and out[count].misfit < search.clear_misfit
            if not resolving or clear or age >= MAX_WAIT - PEAK_REACH:
                count += 1
                continue
            due_at, doubtful = MAX_WAIT, True
        # Skip candidates under 3 samples old; a real one triggers its own detection.
        if age >= 3 and due_at - age < wait:
            wait, age_then = due_at - age, due_at
    if doubtful and waited < MAX_WAIT - PEAK_REACH:
        zone.due = zone.peak + 1 + MAX_WAIT
        return 0

    height = power_at(zone, channels, group.head - 1 - waited, group.error * search.near_error)
    height /= threshold(search.large, zone.home)
    for match in out[:count]:
        commit(group, channels, units, shapes, search, match)
    zone.due, zone.quiet_until = 0, zone.peak + PEAK_REACH

    left = 0.0
    for j in range(WINDOW - 2 - waited, WINDOW + 1 - waited):
        power = 0.0
        for view in window[: zone.home]:
            power += view.residual[j] ** 2
        left = max(left, power)
    # An unexplained peak may be the early spike of a known MUP, so the peaks after it are searched as usual.
    is_new = abs(zone.peak - group.reported) > NEAR  # not another phase of it, nor another zone's view
    if count == 0 and not doubtful and is_new and left > threshold(search.unexplained, zone.home):
        match, count, group.reported = out[0], 1, zone.peak
        match.tick, match.slot, match.unit, match.misfit = zone.peak * TICKS, -1, 0, search.worst_misfit
        match.certainty, match.posterior, match.subtracted, match.superimposed = 0, 0, False, False
    for match in out[:count]:
        match.height = height
        if group.live:
            note_mup(group.watch, match, units[match.slot].usual_misfit if match.subtracted else 0.0)
    if wait < WINDOW:
        zone.due = group.now + wait
        zone.peak = zone.due - 1 - age_then
    return count + note_runners_up(group, zone, units, search, best, out[count:MAX_ROWS])


@inner
def is_due(group: Record, zone: Record, channels: Array, search: Record, listening: bool) -> bool:
    """Whether a zone must decide now: on a new peak, if it is listening, or on one that was put off."""
    at, peak = group.head - 1 - group.look_ahead, group.now - 1 - group.look_ahead
    if listening and zone.due == 0 and peak >= zone.quiet_until:
        near_error = group.error * search.near_error
        power = power_at(zone, channels, at, near_error)
        if power > threshold(search.detected, zone.home) and is_peak(zone, channels, at, power, near_error):
            zone.peak, zone.due = peak, group.now
    return bool(zone.due and group.now >= zone.due)


@inner
def advance(
    group: Record,
    zones: Array,
    channels: Array,
    units: Array,
    shapes: Array,
    hindsight: Array,
    search: Record,
    window: Array,
    white: F32,
    length: int,
    out: Array,
) -> int:
    """Give a group `length` whitened (channels, working samples). Return the rows written."""
    count = 0
    for index in range(length):
        take(group, channels, white, index)
        for zone in zones[: group.zones]:
            if is_due(group, zone, channels, search, True):
                count += decide(group, zone, channels, units, shapes, hindsight, search, window, out[count:])
    return count
