"""Keeping one group's bank: which templates are published, under which ids, and which are at rest."""

import dataclasses
from collections.abc import Callable

import numpy as np

from emgd_dsp.bank import Bank, Change, Unit
from emgd_dsp.learn.draft import Draft
from emgd_dsp.learn.pieces import is_distinct, may_be_piece
from emgd_dsp.learn.refine import CLEAR_SIZE, SPARSE_HZ, Refiner
from emgd_dsp.learn.stretch import Stretch
from emgd_dsp.learn.timing import MS, short_share
from emgd_dsp.learn.unfiltered import average
from emgd_dsp.settings import Method

SILENCE_S = 1.5  # without a firing, after which a unit is at rest
FEWEST, FEWEST_IF_SMALL = 7, 14  # firings before a unit is published
MANY = 60  # firings, in which a regular pattern shows even if half are missed
MOST_FALSE, MOST_FALSE_IF_SMALL = 0.2, 0.06
SURE = 0.94
SHORT = 25 * MS
MOST_SHORT, MOST_SHORT_ONCE_PUBLISHED = 0.1, 0.15  # shares of intervals
# Sizes, as a template's peak over the signal's RMS.
PUBLISHED_SIZE, KEPT_SIZE, LARGE_SIZE = 1.6, 1.4, 2.5
DROWNED_SIZE, UNMISTAKABLE_SIZE = 1.7, 6.0  # against the loudest recent RMS, and against the present one
FORGETTING = 0.99  # of the loudest RMS, a round
FITTING_MISFIT = 2.0
RETURNING_MISFIT = 1.2
UNIT_FIELDS = [field.name for field in dataclasses.fields(Unit)]


class Keeper:
    def __init__(
        self, group: int, channels: int, rate_hz: float, method: Method, new_id: Callable[[], int]
    ) -> None:
        self.group, self.rate_hz, self.new_id = group, rate_hz, new_id
        self.refiner = Refiner(method, channels)
        self.loudest = np.zeros(channels, np.float32)
        self.witnesses: list[Draft] = []  # the units that were firing when all were suspended

    def restore(self, bank: Bank) -> None:
        refiner = self.refiner
        refiner.background = dataclasses.replace(refiner.background, whitening=bank.whitening)
        refiner.drafts = [
            Draft(**{name: getattr(unit, name) for name in UNIT_FIELDS}, passes=1) for unit in bank.units
        ]
        refiner.next_key = 1 + max((unit.key for unit in bank.units), default=0)

    def bank(self) -> Bank:
        units = (
            Unit(**{name: getattr(draft, name) for name in UNIT_FIELDS}) for draft in self.refiner.proven()
        )
        return Bank(self.group, self.rate_hz, self.refiner.background.whitening, tuple(units))

    def deserves(self, draft: Draft) -> bool | None:
        """Whether a train is one motor unit's; None where there is too little to go by."""
        if draft.banned or draft.locked or draft.suspended:
            return False
        if len(draft.ticks) < FEWEST or not len(draft.matches):
            return None
        if draft.pinned:
            return True
        background, drafts, train = self.refiner.background, self.refiner.drafts, draft.train
        size, short = background.size(draft), short_share(draft.ticks, SHORT)
        if draft.published:
            return size > KEPT_SIZE and short < MOST_SHORT_ONCE_PUBLISHED
        # A small unit that shows only in a lull would be mistaken for others as soon as the effort is back.
        drowned = dataclasses.replace(background, rms=self.loudest).size(draft) < DROWNED_SIZE
        if size < PUBLISHED_SIZE or short > MOST_SHORT or (drowned and size < UNMISTAKABLE_SIZE):
            return False
        sure, count = float(draft.matches["posterior"].mean()), len(draft.ticks)
        enough = count >= MANY or (train.missed < 0.3 and (size > LARGE_SIZE or count >= FEWEST_IF_SMALL))
        if train.regular and enough:
            return sure > 0.7 and train.false < (MOST_FALSE if size > CLEAR_SIZE else MOST_FALSE_IF_SMALL)
        # Where superpositions are not resolved, a valid train may be sparse (Parsaei 2011, section 6.5).
        sparse = self.refiner.by_validity and not self.refiner.superpositions and count >= MANY
        if sparse and train.valid and size > CLEAR_SIZE and train.false < MOST_FALSE / 2:
            return not may_be_piece(draft, drafts)
        # In disease, tremor or a brief effort a unit fires irregularly or seldom.
        # Its shape must then vouch for it, the more so the fewer its firings.
        if count < SPARSE_HZ * background.seconds:
            sure *= float(np.mean(draft.matches["misfit"] < FITTING_MISFIT)) * (sure > SURE)
        if size < CLEAR_SIZE or sure < 0.8:
            return False
        return not may_be_piece(draft, drafts) and is_distinct(draft, drafts, background)

    def publish(self, stretch: Stretch, patience: int, averaged: int) -> list[Change]:
        """Act on what the last pass showed, and return what happened to published units.

        A published unit is withdrawn after `patience` judgements in a row against it; a small one, after one.
        """
        changes, self.refiner.changes = self.refiner.changes, []
        self.loudest = np.maximum(self.refiner.background.rms, self.loudest * FORGETTING)
        verdicts = {draft: self.deserves(draft) for draft in self.refiner.drafts}
        units = [draft for draft, deserves in verdicts.items() if deserves or draft.id]
        average([draft for draft in units if not draft.suspended], stretch, averaged)
        lately = stretch.first + len(stretch.raw) - SILENCE_S * self.rate_hz
        for draft in units:
            if not draft.waveform.size:
                continue
            was_published, was_active, samples = draft.published, draft.active, stretch.samples(draft.ticks)
            draft.last_sample = int(samples.max(initial=draft.last_sample))
            draft.active = bool(np.count_nonzero(samples > lately) >= (1 if was_active else 3))
            if (deserves := verdicts[draft]) is not None:
                draft.strikes = 0 if deserves else draft.strikes + 1
                spared = draft.strikes < patience and self.refiner.background.size(draft) > CLEAR_SIZE
                draft.published = deserves or (draft.published and spared)
            draft.id = draft.id or self.new_id()
            if draft.published != was_published:
                changes.append(Change("appeared" if draft.published else "dropped", draft.id))
                if draft.parent:
                    changes.append(Change("split", draft.parent, draft.id))
                    draft.parent = 0
            elif draft.published and draft.active != was_active:
                changes.append(Change("returned" if draft.active else "silent", draft.id))
            elif draft.published and draft.active:
                changes.append(Change("changed", draft.id))
        return changes

    def suspend(self) -> None:
        """Withhold every unit: the signal no longer looks like them."""
        for draft in self.refiner.drafts:
            if draft.published:
                draft.published, draft.suspended = False, True
                self.refiner.changes.append(Change("dropped", draft.id))
        self.witnesses = [draft for draft in self.refiner.drafts if draft.suspended and draft.active]
        self.refiner.drafts = [draft for draft in self.refiner.drafts if draft.id]

    def settle(self, final: bool) -> bool:
        """End a suspension, and say whether it did end.

        If most of the units that were firing are back, it was an artefact and all keep their ids.
        Otherwise the needle has moved, and a template that still fits may fit another unit now.
        """
        back = [
            len(d.matches) >= 4 and np.median(d.matches["misfit"]) < RETURNING_MISFIT for d in self.witnesses
        ]
        if np.mean(back) > 0.6:
            for draft in self.refiner.drafts:
                if draft.suspended:
                    draft.published, draft.suspended, draft.strikes = True, False, 0
                    self.refiner.changes.append(Change("appeared", draft.id))
        elif final:
            self.refiner.drafts = [draft for draft in self.refiner.drafts if not draft.suspended]
        else:
            return False
        return True
