"""Solving for the templates together, by block coordinate descent on the residual.

Each template in turn is put back, estimated from its MUPs with all the others subtracted, and taken out
again. So overlapping MUPs are data like any other.
"""

import math
from collections.abc import Iterable

import numpy as np

from emgd_dsp.arrays import F32, Array, Ints
from emgd_dsp.learn.estimate import CORE_SAMPLES, best_channels, estimate, take_out
from emgd_dsp.learn.fit import Fit, joined
from emgd_dsp.learn.tuning import TUNING
from emgd_dsp.live.packing import Template
from emgd_dsp.live.segment import SCRATCH, add
from emgd_dsp.live.state import CORE, CORE_LEAD, LEAD, LENGTH, MARGIN, MODES, TICKS, TICKS_A_MS
from emgd_dsp.live.waveforms import cut_out
from emgd_dsp.live.whitening import Whitening

MAX_MUPS = 150  # on one channel; a template gains little from more
OVERLAP_TICKS = 3 * TICKS_A_MS // 2  # a larger MUP this near makes one count for less
RECENTRE = LEAD // 2  # samples within which the steepest point is looked for


def shifted(waveforms: F32, lag: int) -> F32:
    """Move waveforms so that what lay `lag` samples after the steepest point lies on it."""
    out = np.roll(waveforms, -lag, -1)
    out[..., slice(-lag, None) if lag > 0 else slice(0, -lag)] = 0
    return out


def rivals(fit: Fit) -> F32:
    """For each row, the energy of the largest MUP that overlaps it, over its own."""
    index, sizes = np.flatnonzero(fit.fired >= 0), np.zeros(len(fit.rows), np.float32)
    ticks, slots, rival = fit.ticks[index], fit.fired[index], np.zeros(len(index))
    energies = np.array([own.energies for own in fit.templates]).reshape(-1, fit.window.channels) + 1e-6
    shared = energies @ energies.T
    larger, k = shared / np.diag(shared)[:, None], 1
    while len(near := np.flatnonzero(ticks[k:] - ticks[:-k] < OVERLAP_TICKS)):
        rival[near + k] = np.maximum(rival[near + k], larger[slots[near + k], slots[near]])
        rival[near] = np.maximum(rival[near], larger[slots[near], slots[near + k]])
        k += 1
    sizes[index] = rival
    return sizes


def reliabilities(fit: Fit) -> F32:
    """How much each row's MUP counts. Beside a larger one, a small template would soak up its jitter."""
    weights: F32 = 0.01 + fit.rows["posterior"] / (1 + (2 * rivals(fit)) ** 2)
    inside = (LEAD + MARGIN) * TICKS, (fit.window.length - LENGTH + LEAD - MARGIN) * TICKS
    weights[(fit.ticks < inside[0]) | (fit.ticks > inside[1])] = 1e-3
    return weights


def cores(fit: Fit, rows: Ints, channels: Ints | None = None) -> F32:
    """The whitened (rows, channels, CORE) of some MUPs, with their neighbours subtracted."""
    channels = np.arange(fit.window.channels) if channels is None else channels
    out, slots = cut_out(fit.residual, fit.ticks[rows], channels, CORE_LEAD, CORE), fit.fired[rows]
    for slot in set(slots.tolist()) - {-1}:
        own, template = slots == slot, fit.templates[slot]
        varied = fit.rows["loadings"][rows[own]] @ template.modes[:, channels].reshape(MODES, -1)
        out[own] += template.waveform[channels, CORE_SAMPLES] + varied.reshape(-1, len(channels), CORE)
    return out


def unit_cores(fit: Fit, unit: int) -> F32:
    train = fit.trains[unit]
    return cores(fit, train.rows, best_channels(fit.templates[train.slots[0]].waveform))


def steepest_lag(template: Template, whitening: Whitening) -> int:
    """How many samples after its place a template is clearly steepest."""
    heights = np.abs(whitening.undo(template.waveform)[:, LEAD - RECENTRE : LEAD + RECENTRE]).max(0)
    lag = int(heights.argmax()) - RECENTRE
    return lag if abs(lag) > 1 and heights[RECENTRE] < 0.95 * heights.max() else 0


def solved(fit: Fit, stale: Iterable[int], rows: Array | None = None) -> Fit:
    """With the templates in some slots estimated anew, the largest first.

    Other `rows` may give their MUPs to other templates among them, and other ticks.
    """
    window, templates, slots, weights = fit.window, list(fit.templates), fit.slots.copy(), reliabilities(fit)
    relabelled, residual = rows is not None, fit.residual.copy()
    rows = fit.rows.copy() if rows is None else rows.copy()
    fired = np.where(fit.fired >= 0, rows["slot"], -1)
    for slot in sorted(stale, key=lambda slot: -templates[slot].energy):
        index = np.flatnonzero(fired == slot)
        for old in set(fit.fired[index].tolist()):
            add(residual, fit.rows.take(index[fit.fired[index] == old]), fit.templates[old], 1.0)
        own, before = rows.take(index), templates[slot]
        if len(own):
            memory = min(before.weight / 3, TUNING.memory) if slots["known"][slot] and not relabelled else 0.0
            if memory:  # or a resting unit's template would go over to a newcomer that it roughly fits
                weights[index] /= 1 + (own["misfit"] / TUNING.own_misfit) ** 4
            best = np.argsort(-weights[index])[: round(MAX_MUPS / math.sqrt(window.channels))]
            template = estimate(cut_out(residual, own["tick"][best]), weights[index[best]], before, memory)
            # Once a unit has an id, its times keep their meaning.
            free = not slots["known"][slot] and np.count_nonzero(slots["unit"] == slots["unit"][slot]) == 1
            if free and (lag := steepest_lag(template, window.whitening)):
                template = Template(
                    shifted(template.waveform, lag), shifted(template.modes, lag), template.weight
                )
                own["tick"] += lag * TICKS
            take_out(
                residual,
                window.weights,
                own,
                template.channels,
                template.shapes,
                SCRATCH.search,
                SCRATCH.window,
            )
            templates[slot], rows[index] = template, own
        slots["changed"][slot], slots["moved"][slot] = 0, True
    residual *= window.whitened.seen
    return Fit(window, templates, slots, joined([rows]), residual)
