"""The verdict on each group's last seconds, and the errors of its units.

Both are of the firings as first published, since a controller cannot wait for revisions.
"""

import time
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from emgd import events
from emgd_drivers.stream.ring import Ring
from emgd_dsp.arrays import Array
from emgd_dsp.bank import Bank
from emgd_dsp.grid.verdict import judge_grid
from emgd_dsp.records import RecentMups, Sighting
from emgd_dsp.trust.causes import SET_UP, Verdict
from emgd_dsp.trust.errors import Errors, train_errors
from emgd_dsp.trust.verdict import EPOCH_S, LEARNING_S, STRETCH_S, judge_group

WINDOW_S = 2 * STRETCH_S
TRAIN_S = 10.0  # of firings, for the errors
UNDECIDED_S = 0.2  # the newest samples' MUPs have not reached the learner yet
EVERY_S = 2.0
MAX_LOAD = 0.02  # of the learner's time; with many groups, each is judged less often
LEARNING = Verdict(
    "learning", None, None, "The units are being learnt.", "Hold a slight, steady contraction."
)


class Judge:
    def __init__(
        self, ring: Ring, rate_hz: float, groups: Sequence[Sequence[int]], full: bool, grids: bool = False
    ) -> None:
        self._ring, self._rate_hz, self._groups = ring, rate_hz, groups
        self._grids = grids  # known before there is any bank
        self._full = full  # the method that resolves superpositions, and whose certainty is a probability
        self._mups = RecentMups(TRAIN_S * rate_hz)
        self._errors: list[dict[int, Errors]] = [{} for _ in groups]
        self._verdicts = [LEARNING] * len(groups)
        self._active_s, self._epochs = np.zeros(len(groups)), np.full(len(groups), -1)
        self._banked = np.zeros(len(groups), bool)  # on a busy machine, the first round may be long in coming
        self.raw = ring  # the samples before cleaning
        self._paced: dict[int, int] = {}  # by group, the sample at which a paced train was last seen
        self._next, self._due = 0, 0.0

    @property
    def verdicts(self) -> list[events.Verdict]:
        return [events.Verdict(group, *verdict) for group, verdict in enumerate(self._verdicts, 1)]

    def errors(self, group: int, unit: int) -> Errors:
        return self._errors[group].get(unit, Errors())

    def observe(self, mups: Array) -> None:
        """Keep the rows, and count the time in which each group had a bank, and something to learn from."""
        self._mups.add(mups)
        before = self._epochs.copy()
        np.maximum.at(self._epochs, mups["group"], mups["sample"] // round(EPOCH_S * self._rate_hz))
        self._active_s += EPOCH_S * (self._banked & (self._epochs > before))

    def note(self, group: int, sightings: Sequence[Sighting]) -> None:
        if any(sighting.what.rate_hz for sighting in sightings):
            self._paced[group] = self._ring.head

    def start_again(self, group: int | None) -> None:
        """The units of a group, or of all, are learnt anew."""
        for index in range(len(self._groups)) if group is None else [group]:
            self._verdicts[index], self._active_s[index] = LEARNING, 0.0

    def step(self, banks: Mapping[int, Bank]) -> None:
        """Judge the next group, if it is time."""
        if new := [group for group in banks if not self._banked[group]]:
            # MUPs that still wait for a learner that is late were found without the bank.
            self._banked[new], self._epochs[new] = True, self._ring.head // round(EPOCH_S * self._rate_hz)
        stop = self._ring.head - round(UNDECIDED_S * self._rate_hz)
        start = max(self._ring.tail, stop - round(WINDOW_S * self._rate_hz))
        if (now := time.monotonic()) < self._due or stop - start < STRETCH_S * self._rate_hz:
            return
        group, began = self._next, time.process_time()
        self._verdicts[group] = self._judge(group, banks.get(group), (start, stop))
        self._next = (group + 1) % len(self._groups)
        self._due = now + max(EVERY_S / len(self._groups), (time.process_time() - began) / MAX_LOAD)

    def _judge(self, group: int, bank: Bank | None, span: tuple[int, int]) -> Verdict:
        waveforms = {id_: unit.waveform for id_, unit in bank.published().items()} if bank else {}
        read = partial(self._ring.read, channels=self._groups[group])
        mups = self._mups.rows
        mups = mups[(mups["group"] == group) & (mups["sample"] > self._ring.head - TRAIN_S * self._rate_hz)]
        errors = {unit: train_errors(mups, unit, self._rate_hz, self._full) for unit in waveforms}
        # A unit that has gone to rest keeps the errors that it had.
        errors |= {unit: self.errors(group, unit) for unit, new in errors.items() if new.false is None}
        self._errors[group] = errors
        raw = partial(self.raw.read, channels=self._groups[group])
        paced = self._paced.get(group, -np.inf) > span[1] - TRAIN_S * self._rate_hz
        if self._grids:
            verdict = judge_grid(read, span, self._rate_hz, mups, waveforms, errors)
        else:
            verdict = judge_group(read, span, self._rate_hz, mups, waveforms, errors, self._full, raw, paced)
        early = self._active_s[group] < LEARNING_S + WINDOW_S or verdict.cause == "short"
        unproven = verdict.word in ("partial", "failed") and verdict.cause not in SET_UP
        return LEARNING if early and unproven else verdict
