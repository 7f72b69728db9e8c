"""Decomposing a recording of one grid, with all of it in view."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from emgd_dsp.arrays import Array, Read
from emgd_dsp.bank import Bank
from emgd_dsp.grid.model import PAD, Model
from emgd_dsp.grid.pursuit import mups_of
from emgd_dsp.grid.roster import bank_of, is_sound, left_out, publish
from emgd_dsp.grid.rows import BLOCK, Resampler, complete, judge_block
from emgd_dsp.grid.template import Template
from emgd_dsp.grid.threads import one_thread
from emgd_dsp.grid.tuning import LENGTH, TUNING, WORKING_HZ
from emgd_dsp.records import MUP, Sighting

WINDOW_S = 64.0  # a longer recording is taken in windows, which hand their units on
OVERLAP = 2 * LENGTH  # rows that a window sees of its neighbours
LATER_ROUNDS = 3  # of the search, in a window that starts with units
SETTLING_ROUNDS = 2
BAD_SHARE = 0.05  # of a window's blocks; a contact that is bad in more is left out of it


class OfflineGrid:
    def __init__(self, read: Read, length: int, rate_hz: float, group: int, channels: Sequence[int]) -> None:
        self._read, self._group, self._channels = read, group, channels
        self._resampler, self._model = Resampler(rate_hz), Model(len(channels))
        rows = self._resampler.ready(length)
        edges = np.linspace(0, rows, 1 + int(np.ceil(rows / WINDOW_S / WORKING_HZ))).astype(int).tolist()
        self._windows = list(itertools.pairwise(edges))
        self._published: dict[int, Template] = {}
        self._left_out: dict[int, list[Sighting]] = {}

    @property
    def sightings(self) -> list[Sighting]:
        return [sighting for _, own in sorted(self._left_out.items()) for sighting in own]

    @one_thread
    def run(self, progress: Callable[[float], None]) -> tuple[Array, Bank]:
        """Learn from window to window. Then go back, so that a unit found late has its early firings too."""
        model, parts = self._model, [np.zeros(0, MUP)]
        visits = [*self._windows, *self._windows[-2::-1]]
        for visit, (start, stop) in enumerate(visits):
            if not self._take(start, stop):
                continue
            learning, last = visit < len(self._windows), visit >= len(self._windows) - 1
            afforded = int(np.clip(TUNING.searched / ((stop - start) * len(self._channels)), *TUNING.rounds))
            searches = learning * (LATER_ROUNDS if self._published else afforded)
            rounds = searches + (SETTLING_ROUNDS if learning else 1)
            for done in range(rounds):
                model.improve(
                    TUNING.seeds * (done < searches), kept=self._published.keys() if not learning else ()
                )
                model.match()
                progress((visit + (done + 1) / rounds) / len(visits))
            for each in sorted(model.templates, key=lambda each: -each.z):
                if not each.id and each.present and is_sound(each):
                    publish(each, len(self._published) + 1)
                    self._published[each.id] = each
            parts += [self._mups(each, start, stop) for each in model.templates if last]
        mups = np.concatenate(parts, dtype=MUP)
        mups = mups[np.argsort(mups["sample"], kind="stable")]
        units = [each for id_, each in self._published.items() if np.any(mups["unit"] == id_)]
        ids = np.zeros(len(self._published) + 1, np.int32)
        for number, each in enumerate(units, 1):
            each.last_sample = int(mups["sample"][mups["unit"] == each.id][-1])
            ids[each.id], each.id = number, number
        mups["unit"] = ids[mups["unit"]]
        return mups, bank_of(model, units, self._group, self._resampler)

    def _take(self, start: int, stop: int) -> bool:
        """Give the model a window, unless it is one of several and the muscle rests throughout."""
        resampler, edges = self._resampler, [*range(start - OVERLAP, stop + OVERLAP, BLOCK), stop + OVERLAP]
        blocks = [
            resampler.rows(self._read(*resampler.span(*span), self._channels), *span)
            for span in itertools.pairwise(edges)
        ]
        faults, active = zip(*map(judge_block, blocks), strict=True)
        counted = np.array(faults)[list(active)] if any(active) else np.array(faults)
        bad = counted.mean(0) > BAD_SHARE
        self._left_out[start] = left_out(
            bad, self._channels, *(round(r * resampler.step) for r in (start, stop))
        )
        if taken := any(active) or len(self._windows) == 1:
            self._model.take(complete(np.concatenate(blocks), ~bad))
        return taken

    def _mups(self, each: Template, start: int, stop: int) -> Array:
        rows = each.times - PAD + start - OVERLAP + each.peak
        inside = (rows >= start) & (rows < stop)
        id_ = each.id if not each.present or is_sound(each, 3) else 0
        return mups_of(each.firings[inside], rows[inside], id_, self._group, self._resampler.step)
