"""The hot path: blocks of samples in, MUPs out."""

import math
from collections.abc import Sequence

import numpy as np

from emgd_dsp.arrays import F32, Array, Ints
from emgd_dsp.bank import MAX_UNITS, Bank
from emgd_dsp.errors import DataError
from emgd_dsp.jit import hot, inner
from emgd_dsp.live.lpd import design, filter_into, locate
from emgd_dsp.live.matcher import MAX_ROWS, advance
from emgd_dsp.live.packing import Packed, new_search, pack
from emgd_dsp.live.state import (
    BUFFER,
    CHANNEL,
    GROUP,
    HINDSIGHT,
    MATCH,
    MAX_OVERLAPPING,
    MAX_ZONES,
    PAST,
    RATE_HZ,
    SHAPE,
    TICKS,
    UNIT,
    WHITENING_TAPS,
    WINDOW,
    WINDOW_CHANNEL,
    ZONE,
    ZONE_CHANNELS,
)
from emgd_dsp.live.waveforms import whiten
from emgd_dsp.live.whitening import MEMORY, Whitening
from emgd_dsp.records import MUP
from emgd_dsp.settings import HIGHEST_RATE_HZ, LOWEST_RATE_HZ, MAX_CHANNELS, DecompositionSettings

LOOK_AHEAD = 16  # samples past a peak at which a clear MUP is decided
BEAM = 4
MAX_BLOCK = 2048  # source samples in one call of the kernel; a longer block is cut


def check_stream(rate_hz: float, channels: int) -> None:
    if not LOWEST_RATE_HZ <= rate_hz <= HIGHEST_RATE_HZ:
        raise DataError(
            f"{rate_hz:g} Hz cannot be decomposed: motor unit potentials need a rate from "
            f"{LOWEST_RATE_HZ:g} to {HIGHEST_RATE_HZ:g} Hz. Record at such a rate, or correct it with --rate."
        )
    if not 1 <= channels <= MAX_CHANNELS:
        raise DataError(
            f"{channels} channels cannot be decomposed: choose 1 to {MAX_CHANNELS} with --channels."
        )


def new_groups(sizes: Sequence[int], superpositions: bool) -> tuple[Array, Array]:
    """Return the state of groups with so many channels each, and of their channels."""
    groups, channels = np.zeros(len(sizes), GROUP), np.zeros(sum(sizes), CHANNEL)
    groups["channels"], groups["first_channel"] = sizes, np.cumsum(sizes) - sizes
    groups["head"], groups["look_ahead"], groups["beam"] = PAST, LOOK_AHEAD, BEAM
    groups["depth"], channels["level"] = MAX_OVERLAPPING if superpositions else 1, 1
    return groups, channels


@inner
def whiten_block(working: F32, length: int, mixing: F32, taps: F32, mixed: F32) -> None:
    """Whiten one group's (channels, working samples) in place. `mixed` keeps what the filter still needs."""
    for c in range(len(working)):
        row = mixed[c, MEMORY:]
        for j in range(length):
            row[j] = 0
        for other in range(len(working)):
            source, weight = working[other], mixing[c, other]
            for j in range(length):
                row[j] += weight * source[j]
    for c in range(len(working)):
        whiten(mixed[c], taps[c], working[c], length)
        for j in range(MEMORY):
            mixed[c, j] = mixed[c, length + j]


@hot
def process_block(
    first: int,
    samples: F32,
    order: Ints,
    recent: F32,
    taps: F32,
    step: float,
    working: F32,
    mixing: F32,
    whitening: F32,
    mixed: F32,
    groups: Array,
    zones: Array,
    channels: Array,
    units: Array,
    shapes: Array,
    hindsight: Array,
    search: Array,
    window: Array,
    matches: Array,
    out: Array,
) -> int:
    """Filter a block and advance every group through it. `recent` keeps what the filter still needs."""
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
        own = slice(groups[g].first_channel, groups[g].first_channel + groups[g].channels)
        whiten_block(working[own], stop - start, mixing[own], whitening[own], mixed[own])
        found = advance(
            groups[g],
            zones[g],
            channels[own],
            units[g],
            shapes[groups[g].first_channel * MAX_UNITS :],
            hindsight,
            search[0],
            window,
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


class NeedleDecomposer:
    """Decomposes a stream as it arrives.

    What it returns does not depend on how the stream is cut into blocks.
    """

    def __init__(
        self, rate_hz: float, channels: int, groups: Sequence[Sequence[int]], settings: DecompositionSettings
    ) -> None:
        check_stream(rate_hz, channels)
        self._lpd = design(rate_hz)
        order = np.array([channel for group in groups for channel in group], np.int64)
        sizes, longest = [len(group) for group in groups], math.ceil(MAX_BLOCK / self._lpd.step) + 2
        self._groups, self._channels = new_groups(sizes, settings.superpositions)
        self._groups["live"] = True
        self._zones, self._units = (
            np.zeros((len(groups), MAX_ZONES), ZONE),
            np.zeros((len(groups), MAX_UNITS), UNIT),
        )
        self._shapes = np.zeros(len(order) * MAX_UNITS, SHAPE)
        self._mixing = np.zeros((len(order), max(sizes)), np.float32)
        self._whitening = np.zeros((len(order), WHITENING_TAPS), np.float32)
        self._mixed = np.full((len(order), MEMORY + longest), np.nan, np.float32)
        recent = np.full((len(order), 2 * self._lpd.reach + MAX_BLOCK), np.nan, np.float32)
        matches = np.zeros(max(sizes) * longest + MAX_ROWS, MATCH)
        self._out = np.zeros(len(order) * (longest + MAX_ROWS), MUP)
        self._state = (
            *(order, recent, *self._lpd, np.zeros((len(order), longest), np.float32)),
            *(self._mixing, self._whitening, self._mixed, self._groups, self._zones, self._channels),
            *(self._units, self._shapes, np.zeros(0, HINDSIGHT), new_search()),
            *(np.zeros(ZONE_CHANNELS, WINDOW_CHANNEL), matches, self._out),
        )
        self._lost = np.full((math.ceil(BUFFER * self._lpd.step), channels), np.nan, np.float32)
        self._nothing = self._out[:0]
        self._next: int | None = None
        for g, size in enumerate(sizes):
            mixing, taps, _ = Whitening.plain(size)
            self.adopt(pack(Bank(g, rate_hz, taps, (), mixing)))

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
        if len(samples) > MAX_BLOCK:
            starts = range(0, len(samples), MAX_BLOCK)
            return np.concatenate([self.process(first + i, samples[i : i + MAX_BLOCK]) for i in starts])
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
        g, (mixing, taps, error) = packed.group, packed.whitening
        group, units, zones = self._groups[g], self._units[g], self._zones[g, : len(packed.zones)]
        held, fresh = units[: group["units"]], packed.units.copy()
        new, old = np.nonzero(fresh["key"][:, None] == held["key"])
        for name in ("fired", "last", "alpha"):
            fresh[name][new] = held[name][old]
        # The learner has looked at crowded trains since, and may have split them.
        fresh["crowding"][new] = held["crowding"][old] / 2
        units[: len(fresh)], pending = fresh, [zones[name].copy() for name in ("due", "peak", "quiet_until")]
        zones[:] = packed.zones
        zones["due"], zones["peak"], zones["quiet_until"] = pending
        group["units"], group["zones"], group["error"] = len(fresh), len(zones), error
        for name in ("least_height", "share", "rate_hz"):
            group["watch"][name] = packed.watch[name][0]
        group["watch"]["doubt"] = min(group["watch"]["doubt"], packed.watch["doubt"][0])
        first = int(group["first_channel"])
        shapes = self._shapes[first * MAX_UNITS :][: len(packed.shapes)]
        shapes.view(np.uint8)[:] = packed.shapes.view(np.uint8)

        # What was whitened with the old filter is brought to the scale of the new one.
        own = slice(first, first + len(taps))
        before, channels = self._whitening[own, :1], self._channels[own]
        gain = np.divide(taps[:, :1], before, out=np.ones_like(before), where=before > 0)
        channels["residual"] *= gain
        channels["spent"] *= gain**2
        channels["level"] = np.clip(channels["level"] * gain[:, 0], 0.2, 2)
        self._mixing[own, : len(taps)], self._whitening[own] = mixing, taps


def warm_up() -> None:
    """Compile the hot path, or load it from the cache."""
    NeedleDecomposer(RATE_HZ, 1, [[0]], DecompositionSettings()).process(0, np.zeros((WINDOW, 1), np.float32))
