"""Keeping one group's bank: which templates are published, under which ids, and which are at rest."""

from collections.abc import Callable

import numpy as np

from emgd_dsp.arrays import F32
from emgd_dsp.bank import Bank, Change, Unit
from emgd_dsp.learn.draft import Draft
from emgd_dsp.learn.refine import Refiner, log
from emgd_dsp.learn.stretch import Stretch
from emgd_dsp.learn.timing import short_share
from emgd_dsp.learn.unfiltered import average
from emgd_dsp.learn.tune import T
from emgd_dsp.live.state import WHITENING_TAPS
from emgd_dsp.settings import Method

SILENCE_S = 1.5  # without a firing, after which a unit is at rest
UNIT_FIELDS = ("key", "id", "published", "active", "last_sample", "train", "template", "modes", "weight", "threshold", "waveform")


class Keeper:
    def __init__(self, group: int, channels: int, rate_hz: float, method: Method, new_id: Callable[[], int]) -> None:
        self.group, self.channels, self.rate_hz, self.new_id = group, channels, rate_hz, new_id
        self.refiner = Refiner(method)

    def restore(self, bank: Bank) -> None:
        self.refiner.whitening = bank.whitening
        self.refiner.drafts = [Draft(**{name: getattr(unit, name) for name in UNIT_FIELDS}) for unit in bank.units]
        self.refiner.next_key = 1 + max((unit.key for unit in bank.units), default=0)

    def bank(self) -> Bank:
        whitening = self.refiner.whitening
        if whitening is None:
            whitening = np.eye(1, WHITENING_TAPS, dtype=np.float32).repeat(self.channels, 0)
        units = (Unit(**{name: getattr(draft, name) for name in UNIT_FIELDS}) for draft in self.refiner.proven())
        return Bank(self.group, self.rate_hz, whitening, tuple(units))

    def deserves(self, draft: Draft) -> bool | None:
        """Whether a train is one motor unit's; None where there is too little to go by."""
        if draft.banned or draft.locked or draft.suspended:
            return False
        if len(draft.ticks) < T.fewest or not len(draft.rows):
            return None
        size, short = self.refiner.size(draft), short_share(draft.ticks, T.shortms * 80)
        sure = float(np.mean(draft.rows["posterior"]))
        if draft.published:
            return size > T.keepamp and short < (T.keepshort2 if draft.train.regular else T.keepshort)
        if size < T.pubamp or short > T.pubshort:
            return False
        if draft.train.regular and draft.train.missed < T.pubmiss and len(draft.ticks) >= (T.fewest if size > T.clear else T.fewest2):
            return sure > T.sure
        return size > T.bigamp and sure > T.sure2 and not self.refiner.may_be_piece(draft) and self.refiner.distinct(draft)

    def publish(self, stretch: Stretch, patience: int, averaged: int) -> list[Change]:
        """Act on what the last pass showed, and return what happened to published units.

        A published unit is withdrawn after `patience` judgements in a row against it.
        """
        changes, self.refiner.changes = self.refiner.changes, []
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
                draft.published = deserves or (draft.published and draft.strikes < patience)
            draft.id = draft.id or self.new_id()
            if draft.published != was_published:
                log("publish", draft.key, draft.id, draft.published)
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
        back = [len(d.rows) >= 4 and np.median(d.rows["misfit"]) < T.backfit for d in self.witnesses]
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
