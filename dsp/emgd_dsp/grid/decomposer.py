"""A grid's hot path: blocks of samples in, MUPs out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from emgd_dsp.arrays import F32, Array, Bools, Ints
from emgd_dsp.grid.pursuit import FIRING, MARGIN, MATCHER, MAX_OPEN, add_train, mups_of, pursue, weighted_sum
from emgd_dsp.grid.rows import Resampler, complete
from emgd_dsp.grid.seeds import peaks_of
from emgd_dsp.grid.threads import one_thread
from emgd_dsp.grid.tuning import TUNING, WORKING_HZ
from emgd_dsp.records import MUP

HOP = 8  # rows that are decided at a time
REDONE = 96  # rows that a new bank matches again, so that it knows the MUPs that reach into the present
PAST = 16  # rows of scores that are kept before the first undecided one


class PackedGrid(NamedTuple):
    """A grid's bank, ready for the hot path."""

    group: int
    keys: Ints
    ids: Ints  # 0 for a template that gives no firings
    peaks: Array
    used: Bools  # the contacts
    units: Array  # of MATCHER
    filters: F32  # (rows * contacts, 2 * units)
    cross: F32


class GridMatcher:
    """Decides one grid's rows, a hop at a time. The kernel's times count from PAST + MARGIN rows ago."""

    def __init__(self, contacts: int, step: float) -> None:
        self._step = step
        self._packed: PackedGrid | None = None
        self._reach = TUNING.ahead + 2  # scores are known so far beyond the hop
        self._taps = TUNING.seen + TUNING.order
        self._rows = np.zeros((REDONE + HOP + self._reach + self._taps - 1, contacts), np.float32)
        self._opened, self._out = np.zeros(MAX_OPEN, FIRING), np.zeros(MAX_OPEN, FIRING)

    def adopt(self, packed: PackedGrid) -> None:
        old, self._packed = self._packed, packed._replace(units=packed.units.copy())
        units, start = self._packed.units, PAST + MARGIN
        if not len(units):
            return
        new, held = np.nonzero(packed.keys[:, None] == (old.keys if old else []))
        if old:
            units["noise"][new] = old.units["noise"][held]
        self._opened["unit"] = -1
        self._scores = np.zeros((2 * start + REDONE + self._reach, 2 * len(units)), np.float32)
        self._scores[start - HOP :][: REDONE + HOP + self._reach] = self._scored(self._rows)
        pursue(
            self._scores,
            start,
            start + REDONE,
            HOP,
            TUNING.ahead,
            packed.cross,
            units,
            self._opened,
            self._out,
        )
        self._move(REDONE)
        if old:
            for name in ("fired", "interval"):
                units[name][new] = old.units[name][held]

    def advance(self, rows: F32, stop: int) -> Array:
        """Take the HOP rows before the row `stop`, and return the MUPs that they decide."""
        self._rows[:-HOP], self._rows[-HOP:] = self._rows[HOP:], rows
        if not (packed := self._packed) or not len(packed.units):
            return np.zeros(0, MUP)
        start, scores = PAST + MARGIN, self._scores
        scores[start + self._reach :][:HOP] += self._scored(self._rows[1 - HOP - self._taps :])
        count = pursue(
            scores, start, start + HOP, HOP, TUNING.ahead, packed.cross, packed.units, self._opened, self._out
        )
        self._move(HOP)
        found, origin = self._out[:count], stop - TUNING.seen + 1 - HOP - self._reach - start
        peaks = origin + found["time"] + packed.peaks[found["unit"]]
        return mups_of(found, peaks, packed.ids[found["unit"]], packed.group, self._step)

    def _scored(self, rows: F32) -> F32:
        assert self._packed
        rows = complete(rows, self._packed.used)
        shape = len(rows) - self._taps + 1, self._taps * rows.shape[1]
        delayed: F32 = np.ndarray(shape, np.float32, rows, strides=rows.strides).copy()
        return delayed @ self._packed.filters

    def _move(self, rows: int) -> None:
        assert self._packed
        self._scores[:-rows] = self._scores[rows:]
        self._scores[-rows:] = 0
        self._opened["time"] -= rows
        self._packed.units["fired"] -= rows


class GridDecomposer:
    """Decomposes the grids of a stream. What it returns does not depend on how that is cut into blocks."""

    shallow = False  # there is no narrower search

    def __init__(self, rate_hz: float, channels: int, groups: Sequence[Sequence[int]]) -> None:
        self._resampler = resampler = Resampler(rate_hz)
        self._groups = [list(group) for group in groups]
        self._matchers: dict[int, GridMatcher] = {}
        self._lost = np.full((round(2 * REDONE * resampler.step), channels), np.nan, np.float32)
        self._samples, self._next, self._row = self._lost, -len(self._lost), 0

    def adopt(self, packed: PackedGrid) -> None:
        """Use a new bank for one group from the next hop on."""
        if packed.group not in self._matchers:
            self._matchers[packed.group] = GridMatcher(len(packed.used), self._resampler.step)
        self._matchers[packed.group].adopt(packed)

    @one_thread
    def process(self, first: int, samples: F32) -> Array:
        """Return the MUPs that these (samples, channels) decide. A jump in `first` is a gap."""
        resampler, found = self._resampler, [np.zeros(0, MUP)]
        if first > self._next:
            found.append(self.process(self._next, self._lost[: first - self._next]))
        if first > self._next:  # by now nothing is left undecided, so the rest of the gap can be jumped
            self._samples, self._row = self._lost, resampler.ready(first) // HOP * HOP
        self._samples = np.concatenate([self._samples[-len(self._lost) :], samples], dtype=np.float32)
        self._next = first + len(samples)
        while (stop := self._row + HOP) <= resampler.ready(self._next):
            low, high = (len(self._samples) + at - self._next for at in resampler.span(self._row, stop))
            rows, self._row = resampler.rows(self._samples[low:high], self._row, stop), stop
            found += [each.advance(rows[:, self._groups[g]], stop) for g, each in self._matchers.items()]
        return np.concatenate(found, dtype=MUP)


def warm_up() -> None:
    """Compile the kernels, or load them from the cache."""
    rows, times = Resampler(WORKING_HZ).rows(np.zeros((99, 2), np.float32), 0, 9), np.zeros(0)
    add_train(rows, times, weighted_sum(rows, times, times, 1), times)
    peaks_of(rows[0], 0.0)
    cross, firings = np.zeros((1, 1, 1, 1), np.float32), np.zeros(0, FIRING)
    pursue(rows, 0, 0, HOP, HOP, cross, np.zeros(0, MATCHER), firings, firings)
