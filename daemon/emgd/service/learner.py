"""The learner's process: it finds and reviews units, describes them, and saves the bank."""

import gc
import pickle
import time
from typing import Any

import numpy as np

from emgd import bank_file, events, protocol
from emgd.errors import EmgdError
from emgd.service.child import Parent, serve
from emgd.service.describe import revision_events, unit_event
from emgd.service.messages import Answer, Command, LearnerState, NewBank, StartLearner, Tick
from emgd.service.units import pass_on_name
from emgd_drivers.ring import Ring
from emgd_dsp.arrays import F32
from emgd_dsp.bank import Bank, Change, Unit
from emgd_dsp.errors import DataError
from emgd_dsp.learn.learner import Learner, Update
from emgd_dsp.records import MUP
from emgd_dsp.warm import warm_up

STATE_S = 1.0
SAVE_S = 10.0
# Measuring and sending every unit after every round would cost more than learning it.
DESCRIBE_S = 2.0
DESCRIBE_UNHEARD_S = 10.0  # with no subscriber, only the `units` request and a recording read them


class Learning:
    def __init__(self, start: StartLearner, ring: Ring, parent: Parent) -> None:
        self._start, self._ring, self._parent = start, ring, parent
        self._banks: dict[int, Bank] = {bank.group: bank for bank in map(pickle.loads, start.banks)}
        self._learner = Learner(
            start.info.rate_hz, start.groups, start.settings, tuple(self._banks.values()), start.next_id
        )
        self._names = dict(start.names)
        self._sample: int | None = None
        self._heard = False
        self._described_at: dict[int, float] = {}
        self._misfits: dict[int, bool] = {}
        self._unsaved, self._saved_at = start.restarted, time.monotonic()
        self._bank_problem: str | None = None
        if not start.restarted:
            for bank in self._banks.values():
                changes = [Change("appeared", unit) for unit in _published(bank)]
                parent.send(*self._describe(bank.group, changes, {}))

    def state(self) -> LearnerState:
        return LearnerState(int(self._learner.skipped_review_samples), self._bank_problem)

    def take(self, message: Tick | Command) -> None:
        if isinstance(message, Tick):
            self._sample, self._heard = message.sample, "unit" in message.wanted
            self._learner.shed = min(message.shed, 2)
            if message.mups:
                self._learner.observe(np.frombuffer(message.mups, MUP).copy())
            return
        try:
            self._parent.send(Answer(message.ticket, self._obey(message.request)))
        except (EmgdError, DataError) as error:
            self._parent.send(Answer(message.ticket, error=str(error)))

    def step(self) -> bool:
        """Do one job. Return False if there was none."""
        if self._unsaved and self._start.bank_path and time.monotonic() > self._saved_at + SAVE_S:
            self._save()
        update = None if self._sample is None else self._learner.step(self._ring.read, self._sample)
        if update is not None:
            self._hand_over(update)
        return update is not None

    def _hand_over(self, update: Update) -> None:
        group, misfit = int(update.group), bool(update.misfit)
        if update.bank is not None:
            self._banks[group], self._unsaved = update.bank, True
        units = self._describe(group, self._worth_telling(update), update.shimmer)
        if update.bank is not None or units or misfit != self._misfits.get(group, False):
            bank = None if update.bank is None else pickle.dumps(update.bank, pickle.HIGHEST_PROTOCOL)
            self._parent.send(NewBank(group, update.packed, bank, int(update.next_id), misfit, units))
            self._misfits[group] = misfit
        self._parent.send(*revision_events(update.revisions, self._start.info.rate_hz))

    def _worth_telling(self, update: Update) -> list[Change]:
        changes = [change for change in update.changes if change.kind != "changed"]
        told = {change.unit for change in changes}
        # Both sides of a merge or a split have a new shape.
        others = {change.other for change in changes} - told
        due = time.monotonic() - (DESCRIBE_S if self._heard else DESCRIBE_UNHEARD_S)
        for id_, unit in _published(update.bank).items():
            stale = unit.active and self._described_at.get(id_, 0) < due
            if id_ not in told and (id_ in others or stale):
                changes.append(Change("changed" if id_ in self._described_at else "appeared", id_))
        return changes

    def _describe(self, group: int, changes: list[Change], shimmer: dict[int, F32]) -> list[events.Unit]:
        bank, rate_hz = self._banks.get(group), self._start.info.rate_hz
        units = {unit.id: unit for unit in bank.units} if bank else {}
        described = [
            unit_event(group, change, units.get(change.unit), shimmer.get(change.unit), rate_hz, self._heard)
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
            case protocol.Merge(unit, other):
                self._learner.merge(unit, other)
            case protocol.Split(unit):
                self._learner.split(unit)
            case protocol.Drop(unit):
                self._learner.drop(unit)
            case protocol.Rename(unit, name):
                self._names[unit], self._unsaved = name, True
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
            start.info.rate_hz, start.groups, int(self._learner.next_id), banks, names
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
                learning = Learning(message, Ring.attach(parent.descriptors.pop()), parent)
            elif learning:
                learning.take(message)
        busy = learning is not None and learning.step()


if __name__ == "__main__":
    serve(work)
