"""The learner's process: it finds and reviews units, describes them, and saves the bank."""

import gc
import math
import pickle
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from emgd import events, protocol
from emgd.errors import EmgdError
from emgd.service.describe import revision_events, unit_event
from emgd.service.judging import Judge
from emgd.service.link import Parent, serve
from emgd.service.measuring import Measurer
from emgd.service.messages import (
    Answer,
    AttachRaw,
    Command,
    Grouped,
    LearnerState,
    NewBank,
    OnSkin,
    Sighted,
    StartLearner,
    Tick,
)
from emgd.service.units import pass_on_name
from emgd.storage import bank_file
from emgd_drivers.stream.ring import Ring
from emgd_dsp.arrays import F32
from emgd_dsp.bank import Bank, Change, Unit
from emgd_dsp.electrodes import SkinWatch, new_learner
from emgd_dsp.errors import DataError
from emgd_dsp.learn.learner import Update
from emgd_dsp.records import MUP
from emgd_dsp.warm import warm_up

STATE_S = 1.0
SAVE_S = 10.0
# Measuring and sending every unit after every round would cost more than learning it.
DESCRIBE_S = 2.0
DESCRIBE_UNHEARD_S = 10.0  # with no subscriber, only the `units` request and a recording read them
DESCRIBE_BYTES = 1 << 20  # of templates that have merely changed, a round; an array's units take turns
LARGE_BANK_BYTES = 1 << 20  # of waveforms


class Learning:
    def __init__(self, start: StartLearner, ring: Ring, parent: Parent) -> None:
        self._start, self._ring, self._parent = start, ring, parent
        self._banks: dict[int, Bank] = {bank.group: bank for bank in map(pickle.loads, start.banks)}
        banks, rate_hz = tuple(self._banks.values()), start.info.rate_hz
        self._learner = new_learner(
            rate_hz, start.groups, start.settings, banks, start.next_id, start.restarted, self._read_raw
        )
        self._skin = SkinWatch(start.settings, rate_hz, start.groups)
        self._learner.hold(start.held)
        self._measurer = Measurer(ring, start.info.rate_hz, start.groups)
        full, grids = start.settings.method == "full", start.settings.electrode == "grid"
        self._judge = Judge(ring, start.info.rate_hz, start.groups, full, grids)
        self._names = dict(start.names)
        self._sample: int | None = None
        self._heard = False
        # The daemon has announced the units of these banks.
        self._described_at = {unit: 0.0 for bank in self._banks.values() for unit in _published(bank)}
        self._copied_at: dict[int, float] = {}
        self._misfits: dict[int, bool] = {}
        self._unsaved, self._saved_at = start.restarted, time.monotonic()
        self._bank_problem: str | None = None

    def _read_raw(self, start: int, stop: int, channels: Sequence[int]) -> F32:
        return self._judge.raw.read(start, stop, channels)

    def state(self) -> LearnerState:
        verdicts = self._judge.verdicts if self._learner.shed < 2 else []
        return LearnerState(int(self._learner.skipped_review_samples), self._bank_problem, verdicts)

    def take(self, message: Tick | Command | AttachRaw) -> None:
        if isinstance(message, AttachRaw):
            self._judge.raw = Ring.attach(self._parent.handles.pop(0))
            return
        if isinstance(message, Tick):
            self._sample, self._heard = message.sample, "unit" in message.wanted
            self._learner.shed = min(message.shed, 2)
            # A unit's measures are of its revised firings.
            self._learner.reviewing = self._start.settings.review and (
                self._heard or message.recording or "revision" in message.wanted
            )
            if message.mups:
                self._learner.observe(np.frombuffer(message.mups, MUP).copy())
                self._measurer.observe(np.frombuffer(message.mups, MUP))
                self._judge.observe(np.frombuffer(message.mups, MUP))
            return
        try:
            self._parent.send(Answer(message.ticket, self._obey(message.request)))
        except (EmgdError, DataError) as error:
            self._parent.send(Answer(message.ticket, error=str(error)))

    def step(self) -> bool:
        """Do one job. Return False if there was none."""
        if self._unsaved and self._start.bank_path and time.monotonic() > self._saved_at + SAVE_S:
            self._save()
        if self._sample and self._skin.sees_skin(self._ring.read, self._sample):
            self._parent.send(OnSkin())
        # Now the MUPs have just been taken in. After an array's round they would be seconds behind the ring.
        if self._learner.shed < 2:
            self._judge.step(self._banks)
        if self._sample is None or (update := self._learner.step(self._ring.read, self._sample)) is None:
            return False
        self._hand_over(update)
        return True

    def _hand_over(self, update: Update) -> None:
        group, misfit = int(update.group), bool(update.misfit)
        if update.bank is not None:
            self._banks[group], self._unsaved = update.bank, True
        self._measurer.revise(update.revisions)
        units = self._describe(group, self._worth_telling(update), update.shimmer)
        # The daemon takes a message whole, so those that no firing waits for go singly.
        routine = [unit for unit in units if unit.change == "changed"]
        units = [unit for unit in units if unit.change != "changed"]
        if update.bank is not None or units or misfit != self._misfits.get(group, False):
            bank = self._copy_for_daemon(update)
            self._parent.send(NewBank(group, update.packed, bank, int(update.next_id), misfit, units))
            self._misfits[group] = misfit
        if update.sightings:
            self._judge.note(group, update.sightings)
            self._parent.send(Sighted(list(update.sightings)))
        self._parent.send(*routine)
        if update.arrival:
            site, sample = map(int, update.arrival)
            self._judge.start_again(group)
            self._parent.send(events.Site(group + 1, site, sample, sample / self._start.info.rate_hz))
        self._parent.send(*revision_events(update.revisions, self._start.info.rate_hz))

    def _copy_for_daemon(self, update: Update) -> bytes | None:
        """It serves only a restart and the last save, so a large one whose units are the same can wait."""
        if update.bank is None:
            return None
        large = sum(unit.waveform.nbytes for unit in update.bank.units) > LARGE_BANK_BYTES
        same = all(change.kind == "changed" for change in update.changes)
        if large and same and time.monotonic() < self._copied_at.get(update.group, -math.inf) + SAVE_S:
            return None
        self._copied_at[update.group] = time.monotonic()
        return pickle.dumps(update.bank, pickle.HIGHEST_PROTOCOL)

    def _worth_telling(self, update: Update) -> list[Change]:
        changes = [change for change in update.changes if change.kind != "changed"]
        told = {change.unit for change in changes}
        # Both sides of a merge or a split have a new shape.
        others = {change.other for change in changes} - told
        due = time.monotonic() - (DESCRIBE_S if self._heard else DESCRIBE_UNHEARD_S)
        units, room = _published(update.bank), DESCRIBE_BYTES
        for id_ in sorted(units.keys() - told, key=lambda id_: (self._described_at.get(id_, 0), id_)):
            stale = units[id_].active and self._described_at.get(id_, 0) < due
            if id_ in others or (stale and (room > 0 or id_ not in self._described_at)):
                changes.append(Change("changed" if id_ in self._described_at else "appeared", id_))
                room -= units[id_].waveform.nbytes
        return changes

    def _describe(self, group: int, changes: list[Change], shimmer: dict[int, F32]) -> list[events.Unit]:
        bank, rate_hz = self._banks.get(group), self._start.info.rate_hz
        units = {unit.id: unit for unit in bank.units} if bank else {}
        measures = self._measurer.measures(bank) if bank and changes else {}
        shimmer = shimmer if self._heard else {}
        described = [
            unit_event(
                group,
                self._start.groups[group],
                change,
                units.get(change.unit),
                measures.get(change.unit),
                shimmer.get(change.unit),
                rate_hz,
                self._judge.errors(group, change.unit),
            )
            for change in changes
        ]
        for event in described:
            self._described_at[event.unit] = time.monotonic()
            if event.gone:
                del self._described_at[event.unit]
                pass_on_name(self._names, event)
        return described

    def _obey(self, request: protocol.Request) -> Any:
        match request:
            case protocol.Relearn(group):
                self._learner.relearn(None if group is None else group - 1)
                self._judge.start_again(None if group is None else group - 1)
            case protocol.Merge(unit, other):
                self._learner.merge(unit, other)
            case protocol.Split(unit):
                self._learner.split(unit)
            case protocol.Drop(unit):
                self._learner.drop(unit)
            case protocol.Rename(unit, name):
                self._names[unit], self._unsaved = name, True
            case protocol.Hold(units):
                self._learner.hold(units)
                self._unsaved = True
            case protocol.SaveBank():
                self._save()
                if self._bank_problem:
                    raise EmgdError(self._bank_problem)
                return {"file": str(self._start.bank_path)}
        return None

    def _save(self) -> None:
        start, self._saved_at = self._start, time.monotonic()
        assert start.bank_path is not None
        names = {unit: name for unit, name in self._names.items() if name}
        banks = tuple(self._banks[group] for group in sorted(self._banks))
        saved = bank_file.SavedBank(
            start.info.rate_hz,
            start.groups,
            int(self._learner.next_id),
            banks,
            names,
            tuple(sorted(self._learner.held)),
        )
        try:
            bank_file.save(start.bank_path, saved)
        except EmgdError as error:
            self._bank_problem = str(error)
        else:
            self._unsaved, self._bank_problem = False, None


def _published(bank: Bank | None) -> dict[int, Unit]:
    return {unit.id: unit for unit in bank.units if unit.published} if bank else {}


def work(parent: Parent) -> None:
    warm_up()
    gc.freeze()
    learning: Learning | None = None
    busy, stated_at = False, 0.0
    while True:
        if time.monotonic() > stated_at + STATE_S:
            stated_at = time.monotonic()
            parent.send(learning.state() if learning else LearnerState())
        # Nothing falls due without new samples, and a tick announces those.
        for message in parent.receive(0 if busy else STATE_S):
            if isinstance(message, StartLearner):
                learning = Learning(message, Ring.attach(parent.handles.pop(0)), parent)
                parent.send(Grouped(message.groups))
            elif learning:
                learning.take(message)
        busy = learning is not None and learning.step()


if __name__ == "__main__":
    serve(work)
