"""Deciding MUPs in time order: search the window, judge what is found, and subtract it from the residual."""

import math

import numpy as np

from emgd_dsp.arrays import F32, Array, Ints
from emgd_dsp.jit import hot
from emgd_dsp.live.certainty import NEAR, absolute_shape, firing_pattern, left_around, relative_shape
from emgd_dsp.live.detect import PEAK_REACH, is_peak, rewhiten, take, threshold
from emgd_dsp.live.firing import firing_rate, follow_interval, is_crowded
from emgd_dsp.live.hypotheses import subtract
from emgd_dsp.live.search import posterior, resolve, shifted_tick
from emgd_dsp.live.state import (
    CORE,
    CORE_LEAD,
    FREEDOMS,
    LEAD,
    MARGIN,
    MODES,
    MOST_OVERLAPPING,
    NEVER,
    OVERHANG,
    SPAN,
    SPAN_LEAD,
    TICKS,
    WHITENING_TAPS,
    WINDOW,
    Record,
)
from emgd_dsp.live.waveforms import add_mup, resample, whiten

LONGEST_WAIT = 34  # samples after a peak by which it is decided, however doubtful
OVERLAP_TICKS = 20 * TICKS  # MUPs nearer than this are superimposed


@hot
def open_window(group: Record, channels: Array, search: Record, window: Array, peak: int) -> None:
    """Copy the newest whitened residual, each sample weighted by how far it can be trusted.

    No template is exact, and its error grows with the MUP. So a loud sample counts as a noisier one,
    which keeps small templates from being fitted to the jitter of large ones.
    """
    start = group.head - WINDOW
    seen, error = group.seen[start:], np.float32(group.p[12] ** 2 / 9)
    first, last = (0, WINDOW) if group.depth > 1 else (peak - NEAR - 3, peak + NEAR + 3)
    search.energy = search.samples = 0.0
    for c in range(len(channels)):
        view, white = window[c], channels[c].white[start:]
        loud, noise = search.shifted, channels[c].level ** 2
        for j in range(WINDOW + 2):
            loud[j] = channels[c].white[start - 2 + j] ** 2
        loud[WINDOW + 2] = loud[WINDOW + 3] = loud[WINDOW + 1]
        energy = samples = np.float32(0)
        for j in range(WINDOW):
            near = loud[j] + loud[j + 4] + np.float32(2) * (loud[j + 1] + loud[j + 3]) + np.float32(3) * loud[j + 2]
            counts = seen[j] if first <= j < last else np.float32(0)
            view.weight[j] = counts / np.sqrt(noise + error * near)
            view.signal[j] = view.weight[j] * white[j]
            energy += view.signal[j] ** 2
            samples += counts
        search.energy += energy
        search.samples += samples
    search.earliest = peak - (int(group.p[13]) if group.depth > 1 else NEAR)
    search.latest = WINDOW + OVERHANG if group.depth > 1 else peak + NEAR


@hot
def follow_shape(channel: Record, shape: Record, tick: int, loadings: F32, share: float, search: Record) -> None:
    """Move a template toward the MUP just subtracted (Parsaei 2011, equation 8.7, with a smaller weight)."""
    change, length = search.shifted, CORE_LEAD + NEAR
    resample(channel.residual, tick - CORE_LEAD * TICKS, change, length)
    core = shape.template[MARGIN + LEAD - CORE_LEAD :]
    for j in range(CORE):
        total = change[j] * min(1.0, (j + 1) / 6, (length - j) / 6) if j < length else 0.0
        for mode in range(MODES):
            total += loadings[mode] * shape.modes[mode, MARGIN + j]
        core[j] += share * total
    start = MARGIN + LEAD - SPAN_LEAD - (WHITENING_TAPS - 1)
    whiten(shape.template[max(start, 0) :], channel.whitening, shape.white[0, max(-start, 0) :], SPAN + min(start, 0))


@hot
def papers_certainty(search: Record, units: Array, best: int, tick: int, distance: float, energy: float) -> float:
    """Equation 8.6, for a window that is taken to hold one MUP."""
    rival = search.misfit[0]
    for h in range(1, search.hypotheses):
        if search.slot[search.members[h, 0]] != search.slot[search.members[best, 0]]:
            rival = min(rival, search.misfit[h])
    unit = units[search.slot[search.members[best, 0]]]
    pattern = firing_pattern(tick - unit.last, unit.idi_mean, unit.idi_sd)
    return absolute_shape(distance, energy) * relative_shape(search.misfit[best], rival) * pattern


@hot
def note_strangeness(group: Record, strange: bool) -> None:
    """When most MUPs suddenly fit nothing, the needle has moved, and the few that fit do so by chance."""
    group.strange[0] += 0.12 * (strange - group.strange[0])
    group.strange[1] += 0.005 * (strange - group.strange[1])


@hot
def decide(
    group: Record, channels: Array, units: Array, shapes: Array, known: Ints, search: Record, window: Array, out: Array
) -> int:
    """Decide the MUPs at and before `group.peak`, or put that off. Return how many rows were written."""
    origin = group.now - WINDOW
    peak, waited = group.peak - origin, group.now - 1 - group.peak
    open_window(group, channels, search, window, peak)
    for slot in range(group.units):
        rate = firing_rate(units[slot], group.peak * TICKS, known)
        search.charge[slot] = max(group.p[14] - group.p[15] * math.log(rate / 10), 4.0) if rate > 0 else np.inf
    best = resolve(group, search, window, shapes)
    subtract(search, window, best)

    count, doubtful = 0, False
    due = later = -NEVER  # the next decision that a member needs, and that member's sample
    for i in range(search.size[best]):
        tick = shifted_tick(search, best, i)
        age, patience = WINDOW - 1 - tick // TICKS, units[search.slot[search.members[best, i]]].patience
        if group.depth > 1 and age < max(group.look_ahead - int(group.p[16]), patience):
            if age >= 3 and max(group.look_ahead, patience) - age < due:
                due, later = max(group.look_ahead, patience) - age, tick // TICKS
            continue
        match, slot = out[count], search.slot[search.members[best, i]]
        distance, energy, length = left_around(search, window, best, i)
        match.tick, match.slot, match.misfit = origin * TICKS + tick, slot, distance / length
        match.absolute = absolute_shape(distance, energy)
        match.posterior = posterior(group, search, best, i)
        if group.depth > 1:
            match.certainty = match.posterior / (1 + (match.misfit / group.p[17]) ** 4)
        else:
            match.certainty = papers_certainty(search, units, best, match.tick, distance, energy)
        match.delay = WINDOW - 1 - tick / TICKS
        match.superimposed = False
        for other in range(search.size[best]):
            if other != i and abs(shifted_tick(search, best, other) - tick) < OVERLAP_TICKS:
                match.superimposed = True
        for other in range(group.units):
            if abs(units[other].last - match.tick) < OVERLAP_TICKS:
                match.superimposed = True
        for mode in range(MODES):
            match.loadings[mode] = search.loadings[best, i * FREEDOMS + 1 + mode]
        if match.certainty < group.p[18] and group.depth > 1 and age < LONGEST_WAIT - PEAK_REACH:
            doubtful = True
            if LONGEST_WAIT - age < due:
                due, later = LONGEST_WAIT - age, tick // TICKS
        else:
            count += 1
    if doubtful and waited < LONGEST_WAIT - PEAK_REACH:
        group.due = group.peak + 1 + LONGEST_WAIT
        return 0

    loud = group.adaptive and group.power[group.head - 1 - waited] > threshold(8.0, len(channels))
    base = (group.now - group.head) * TICKS
    for row in range(count):
        match = out[row]
        unit = units[match.slot]
        if loud:
            note_strangeness(group, match.misfit > group.p[24])
        crowded = is_crowded(unit, match.tick)
        if group.depth > 1:
            # A train with many short intervals has a second unit in it, and it is not known which is which.
            match.certainty /= 1 + (unit.crowding / group.p[25]) ** 4
            if crowded and match.absolute < group.p[26]:
                match.certainty /= 1 + unit.crowding / group.p[27]
        if group.strange[0] > group.strange[1] + group.p[28]:
            match.certainty = 0
        match.unit = unit.id if match.certainty >= unit.threshold else 0
        if match.misfit > group.p[19] or match.absolute < group.p[20]:
            match.slot, match.unit = -1, 0
            continue
        for c in range(len(channels)):
            add_mup(channels[c].residual, match.tick - base, shapes[c, match.slot], match.loadings, -1.0, search)
        if group.adaptive and match.certainty > 0.6:
            follow_interval(unit, match.tick)
            for c in range(0 if match.superimposed else len(channels)):
                share = group.p[21] * match.certainty
                follow_shape(channels[c], shapes[c, match.slot], match.tick - base, match.loadings, share, search)
        if match.posterior > 0.5:
            unit.last = match.tick
            unit.crowding += group.p[29] * (crowded - unit.crowding)
    if count:
        rewhiten(group, channels, WINDOW)

    group.due, group.quiet_until = 0, group.peak + (PEAK_REACH if group.depth > 1 else NEAR + 3)
    left = 0.0
    for view in window:
        left += view.residual[peak] ** 2
    if count == 0 and not doubtful and left > threshold(5.0, len(channels)):
        match, count = out[0], 1
        match.tick, match.slot, match.unit, match.superimposed = group.peak * TICKS, -1, 0, False
        match.certainty = match.posterior = match.misfit = match.absolute = 0
        group.quiet_until = group.peak + NEAR + 3
        if loud:
            note_strangeness(group, True)
    if due < -NEVER:
        group.peak, group.due = origin + later, group.now + due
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
    """Take (channels, working samples) of one group. Return how many rows of `out` were written."""
    count, height = 0, threshold(group.p[22], len(channels))
    for index in range(length):
        take(group, channels, signal, index)
        age = group.look_ahead
        if group.due == 0 and group.now - 1 - age >= group.quiet_until and is_peak(group, age, height):
            group.peak, group.due = group.now - 1 - age, group.now
        if group.due and group.now >= group.due:
            if count + MOST_OVERLAPPING > len(out):
                group.due = 0
            else:
                count += decide(group, channels, units, shapes, known, search, window, out[count:])
    return count
