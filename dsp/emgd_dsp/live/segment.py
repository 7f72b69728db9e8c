"""The hot path's kernels, run over chosen spans of a signal that is already whole."""

import threading
from typing import NamedTuple

import numpy as np

from emgd_dsp.arrays import F32, Array, Bools
from emgd_dsp.jit import hot, inner
from emgd_dsp.live.decomposer import new_groups
from emgd_dsp.live.detect import step_on
from emgd_dsp.live.matcher import MAX_ROWS, decide, is_due
from emgd_dsp.live.packing import Packed, Template, new_search
from emgd_dsp.live.rhythm import NEXT_FIRINGS, look_back, note_match
from emgd_dsp.live.state import (
    BUFFER,
    HINDSIGHT,
    LEAD,
    MATCH,
    TICKS,
    WINDOW,
    WINDOW_CHANNEL,
    ZONE_CHANNELS,
    Record,
)
from emgd_dsp.live.waveforms import add_mups

LOOK_AHEAD = 30  # samples: there is no hurry, so each peak is decided in the middle of its window
SAMPLES_A_ROW = 3  # no zone that can be decomposed is denser
BLOCK = 8  # samples, of which spans are made
LEVEL_BLOCK = 512  # samples that share one noise level
BEHIND = WINDOW + LEAD + 8  # samples before the newest that a subtracted MUP can reach
AHEAD = BUFFER - BEHIND  # and the most that are matched at a time


class Whitened(NamedTuple):
    white: F32  # (channels, working samples), 0 where it was lost
    seen: F32  # for each sample 1, or 0 where it was lost
    levels: F32  # (channels, LEVEL_BLOCKs): the deviation of the noise


class _Scratch(threading.local):
    def __init__(self) -> None:
        self.search, self.window = new_search(), np.zeros(ZONE_CHANNELS, WINDOW_CHANNEL)


SCRATCH = _Scratch()


@inner
def exchange(
    group: Record, channels: Array, signal: Whitened, residual: F32, first: int, length: int, back: bool
) -> None:
    """Copy some of the residual into the matcher's buffers, from sample `first` on, or `back` from them."""
    low, high = max(0, -first), max(0, min(length, residual.shape[1] - first))
    seen = signal.seen[first + low :]
    for c in range(len(channels)):
        own, whole, white = (
            channels[c].residual[low:],
            residual[c, first + low :],
            signal.white[c, first + low :],
        )
        if back:
            for j in range(high - low):
                whole[j] = own[j] * seen[j]
            continue
        for j in range(length):
            channels[c].residual[j] = channels[c].spent[j] = 0
        spent = channels[c].spent[low:]
        for j in range(high - low):
            own[j], spent[j] = whole[j] * seen[j], (white[j] - whole[j]) ** 2
    for j in range(min(length, BUFFER)):
        group.seen[j] = seen[j - low] if low <= j < high else 0


@hot
def _match_spans(
    groups: Array,
    zones: Array,
    channels: Array,
    units: Array,
    shapes: Array,
    hindsight: Array,
    searches: Array,
    window: Array,
    signal: Whitened,
    residual: F32,
    opened: Bools,
    spans: Array,
    kept: Array,
    out: Array,
) -> int:
    group, search, count, passed = groups[0], searches[0], 0, 0
    tail = len(channels[0].residual) - BUFFER
    for span in range(len(spans)):
        if group.now < spans[span, 0] * BLOCK + group.look_ahead:
            group.now = spans[span, 0] * BLOCK + group.look_ahead
            for zone in zones:
                zone.due = 0
        stop = spans[span, 1] * BLOCK + group.look_ahead + WINDOW
        for c in range(len(channels)):
            channels[c].level = signal.levels[c, spans[span, 0] * BLOCK // LEVEL_BLOCK]
        while group.now < stop:
            first, steps, group.head = group.now - BEHIND, min(stop - group.now, AHEAD), BEHIND
            exchange(group, channels, signal, residual, first, BEHIND + steps + tail, False)
            for _ in range(steps):
                step_on(group, channels)
                peak = group.now - 1 - group.look_ahead
                while passed < len(kept) and kept[passed].tick < peak * TICKS:
                    if kept[passed].slot >= 0:
                        note_match(units[units[kept[passed].slot].head], kept[passed])
                    passed += 1
                for z in range(len(zones)):
                    listening = peak // BLOCK < opened.shape[1] and opened[z, peak // BLOCK]
                    if is_due(group, zones[z], channels, search, listening):
                        count += decide(
                            group, zones[z], channels, units, shapes, hindsight, search, window, out[count:]
                        )
            exchange(group, channels, signal, residual, first, BEHIND + steps + tail, True)
    return count


def match(
    signal: Whitened,
    residual: F32,
    packed: Packed,
    opened: Bools,
    kept: Array,
    earlier: Array,
    beam: int,
    superpositions: bool = True,
) -> Array:
    """Match the (zones, BLOCKs) that are `opened`, subtract what is found, and return its MATCH rows.

    The rows that are `kept` in between carry the rhythms along. With the `earlier` rows of the whole signal,
    later firings count as well as past ones.
    """
    groups, channels = new_groups([len(residual)], superpositions)
    groups["units"], groups["zones"] = len(packed.units), len(packed.zones)
    groups["error"], groups["beam"] = packed.whitening.error, beam
    if superpositions:  # one MUP at a time is judged as it is live, with the same wait for a main spike
        groups["look_ahead"] = LOOK_AHEAD
    units, hindsight = packed.units.copy(), np.empty(0, HINDSIGHT)
    if len(earlier):
        hindsight = np.empty(len(earlier) + NEXT_FIRINGS * len(units), HINDSIGHT)
        look_back(earlier, units, hindsight)
    spans = np.flatnonzero(np.diff(opened.any(0), prepend=False, append=False)).reshape(-1, 2)
    out = np.zeros(np.count_nonzero(opened) * BLOCK // SAMPLES_A_ROW + MAX_ROWS, MATCH)
    state = groups, packed.zones.copy(), channels, units, packed.shapes, hindsight, SCRATCH.search
    return out[: _match_spans(*state, SCRATCH.window, signal, residual, opened, spans, kept, out)]


def add(white: F32, matches: Array, template: Template, sign: float) -> None:
    """Add some MUPs of one template to a whitened signal, or with a sign of -1 take them out."""
    add_mups(white, matches, template.channels, template.shapes, sign, SCRATCH.search)
