"""The hot path: blocks of samples in, MUPs out."""

import math
from collections.abc import Sequence

import numpy as np

from emgd_dsp.arrays import F32, Array, Ints
from emgd_dsp.bank import MOST_UNITS
from emgd_dsp.errors import DataError
from emgd_dsp.jit import hot
from emgd_dsp.live.detect import rewhiten
from emgd_dsp.live.lpd import design, filter_into, locate
from emgd_dsp.live.matcher import advance
from emgd_dsp.live.packing import Packed
from emgd_dsp.live.state import (
    BUFFER,
    CHANNEL,
    GROUP,
    MATCH,
    MOST_OVERLAPPING,
    PAST,
    RATE_HZ,
    SEARCH,
    SHAPE,
    TICKS,
    UNIT,
    WHITENING_TAPS,
    WINDOW,
    WINDOW_CHANNEL,
)
from emgd_dsp.records import MUP
from emgd_dsp.settings import HIGHEST_RATE_HZ, LOWEST_RATE_HZ, MOST_CHANNELS, DecompositionSettings

LOOK_AHEAD = 16  # samples past a peak at which a clear MUP is decided
BEAM = 4
LONGEST_BLOCK = 2048  # source samples in one call of the kernel; a longer block is cut
FIRST_NOISE_UV = 3.0  # a working sample, until the level has been followed or a bank says otherwise


def check_stream(rate_hz: float, channels: int) -> None:
    if not LOWEST_RATE_HZ <= rate_hz <= HIGHEST_RATE_HZ:
        raise DataError(
            f"{rate_hz:g} Hz cannot be decomposed: motor unit potentials need a rate from "
            f"{LOWEST_RATE_HZ:g} to {HIGHEST_RATE_HZ:g} Hz. Record at such a rate, or correct it with --rate."
        )
    if not 1 <= channels <= MOST_CHANNELS:
        raise DataError(
            f"{channels} channels cannot be decomposed: choose 1 to {MOST_CHANNELS} with --channels."
        )


def new_groups(sizes: Sequence[int], superpositions: bool) -> tuple[Array, Array]:
    """Return the state of groups with so many channels each, and of their channels."""
    groups, channels = np.zeros(len(sizes), GROUP), np.zeros(sum(sizes), CHANNEL)
    groups["channels"], groups["first_channel"] = sizes, np.cumsum(sizes) - sizes
    groups["head"], groups["look_ahead"], groups["beam"] = PAST, LOOK_AHEAD, BEAM
    groups["depth"] = MOST_OVERLAPPING if superpositions else 1
    channels["whitening"][:, 0], channels["level"] = 1 / FIRST_NOISE_UV, 1
    return groups, channels


@hot
def process_block(
    first: int,
    samples: F32,
    order: Ints,
    recent: F32,
    taps: F32,
    step: float,
    working: F32,
    groups: Array,
    channels: Array,
    units: Array,
    shapes: Array,
    search: Array,
    window: Array,
    matches: Array,
    out: Array,
) -> int:
    """Filter a block and advance every group through it.

    `recent` keeps the samples that the filter still needs.
    """
    width, length = taps.shape[1], len(samples)
    for row in range(len(order)):
        for j in range(length):
            recent[row, width + j] = samples[j, order[row]]
    start = stop = groups[0].now
    while locate(stop, step)[0] + width // 2 < first + length:
        stop += 1
    filter_into(recent, first - width, taps, step, start, stop, working)
    for row in range(len(order)):
        for j in range(width):
            recent[row, j] = recent[row, length + j]

    count = 0
    for g in range(len(groups)):
        group = groups[g]
        own = slice(group.first_channel, group.first_channel + group.channels)
        views, nothing = window[: group.channels], order[:0]
        found = advance(
            group,
            channels[own],
            units[g],
            shapes[own],
            nothing,
            search[0],
            views,
            working[own],
            stop - start,
            matches,
        )
        for match in matches[: min(found, len(out) - count)]:
            mup = out[count]
            mup.sample, mup.group, mup.unit = max(0, round(match.tick * step / TICKS)), g, match.unit
            mup.certainty, mup.superimposed = match.certainty, match.superimposed
            count += 1
    return count


@hot
def refresh(groups: Array, channels: Array, g: int) -> None:
    group = groups[g]
    rewhiten(group, channels[group.first_channel : group.first_channel + group.channels], WINDOW + 8)


class Decomposer:
    """Decomposes a stream as it arrives.

    What it returns does not depend on how the stream is cut into blocks.
    """

    def __init__(
        self, rate_hz: float, channels: int, groups: Sequence[Sequence[int]], settings: DecompositionSettings
    ) -> None:
        check_stream(rate_hz, channels)
        self._lpd = design(rate_hz)
        self._order = np.array([channel for group in groups for channel in group], np.int64)
        sizes = [len(group) for group in groups]
        self._groups, self._channels = new_groups(sizes, settings.method == "full")
        self._groups["adaptive"] = True
        self._units = np.zeros((len(groups), MOST_UNITS), UNIT)
        self._shapes = np.zeros((len(self._order), MOST_UNITS), SHAPE)
        self._recent = np.full((len(self._order), 2 * self._lpd.reach + LONGEST_BLOCK), np.nan, np.float32)
        longest = math.ceil(LONGEST_BLOCK / self._lpd.step) + 2
        working = np.zeros((len(self._order), longest), np.float32)
        matches = np.zeros(longest + MOST_OVERLAPPING, MATCH)
        self._out = np.zeros(len(groups) * len(matches), MUP)
        self._state = (
            *(self._order, self._recent, *self._lpd, working, self._groups, self._channels, self._units),
            *(self._shapes, np.zeros(1, SEARCH), np.zeros(max(sizes), WINDOW_CHANNEL), matches, self._out),
        )
        self._lost = np.full((math.ceil(BUFFER * self._lpd.step), channels), np.nan, np.float32)
        self._nothing = self._out[:0]
        self._next: int | None = None

    @property
    def shallow(self) -> bool:
        """Whether the search is narrowed, to save time under overload."""
        return bool(self._groups["beam"][0] == 1)

    @shallow.setter
    def shallow(self, value: bool) -> None:
        self._groups["beam"] = 1 if value else BEAM

    def process(self, first: int, samples: F32) -> Array:
        """Return the MUPs that these (samples, channels) decide. A jump in `first` is a gap."""
        if first != self._next:
            return np.concatenate([self._skip_to(first), self.process(first, samples)])
        if len(samples) > LONGEST_BLOCK:
            starts = range(0, len(samples), LONGEST_BLOCK)
            return np.concatenate([self.process(first + i, samples[i : i + LONGEST_BLOCK]) for i in starts])
        flags = samples.flags
        if samples.dtype != np.float32 or not (flags.c_contiguous and flags.writeable):
            samples = np.array(samples, np.float32, order="C")  # any other kind would be compiled anew
        self._next = first + len(samples)
        count = process_block(first, samples, *self._state)
        return self._out[:count].copy() if count else self._nothing

    def _skip_to(self, first: int) -> Array:
        mups = self._nothing
        if self._next is not None:
            if first < self._next:
                raise ValueError(f"sample {first} comes after sample {self._next - 1}")
            mups = self.process(self._next, self._lost[: first - self._next])
        if self._next != first:  # by now the buffers hold nothing, so the rest of the gap can be jumped
            self._groups["now"] = math.ceil(first / self._lpd.step)
            self._next = first
        return mups

    def adopt(self, packed: Packed) -> None:
        """Use a new bank for one group from the next block on."""
        g, count = packed.group, len(packed.units)
        first, units = int(self._groups["first_channel"][g]), self._units[g]
        own = slice(first, first + len(packed.whitening))
        held = units[: self._groups["units"][g]]
        fresh = packed.units.copy()
        new, old = np.nonzero(fresh["key"][:, None] == held["key"])
        # The learner has looked at crowded trains since, and may have split them.
        fresh["last"][new], fresh["crowding"][new] = held["last"][old], held["crowding"][old] / 2
        units[:count] = fresh
        self._shapes.view(np.uint8)[own, : count * SHAPE.itemsize] = packed.shapes.view(np.uint8)
        self._groups["units"][g] = count
        self._channels["whitening"][own], self._channels["level"][own] = packed.whitening, 1
        refresh(self._groups, self._channels, g)


def warm_up() -> None:
    """Compile the hot path, or load it from the cache."""
    decomposer = Decomposer(RATE_HZ, 1, [[0]], DecompositionSettings())
    decomposer.process(0, np.zeros((WINDOW, 1), np.float32))
    decomposer.adopt(
        Packed(0, np.ones((1, WHITENING_TAPS), np.float32), np.zeros(0, UNIT), np.zeros((1, 0), SHAPE))
    )
