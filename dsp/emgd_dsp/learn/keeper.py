"""Keeping one group's bank: which templates are published, under which ids, and which are at rest."""

from collections.abc import Callable

import numpy as np

from emgd_dsp.arrays import F32
from emgd_dsp.bank import Bank, Change, Unit
from emgd_dsp.learn.draft import Draft
from emgd_dsp.learn.refine import Refiner, log
from emgd_dsp.learn.stretch import Stretch
from emgd_dsp.learn.timing import short_share
from emgd_dsp.learn.tune import T
from emgd_dsp.live.state import WHITENING_TAPS
from emgd_dsp.settings import Method

SILENCE_S = 1.5  # without a firing, after which a unit is at rest
SHIMMER = 20
UNIT_FIELDS = ("key", "id", "published", "active", "last_sample", "train", "template", "modes", "weight", "threshold", "waveform")


class Keeper:
    def __init__(self, group: int, channels: int, rate_hz: float, method: Method, new_id: Callable[[], int]) -> None:
        self.group, self.channels, self.rate_hz, self.new_id = group, channels, rate_hz, new_id
        self.refiner = Refiner(method)
        self.shimmer: dict[int, F32] = {}

    def restore(self, bank: Bank) -> None:
        self.refiner.whitening = bank.whitening
        self.refiner.drafts = [Draft(**{name: getattr(unit, name) for name in UNIT_FIELDS}) for unit in bank.units]
        self.refiner.next_key = 1 + max((unit.key for unit in bank.units), default=0)

    def bank(self) -> Bank:
        whitening = self.refiner.whitening
        if whitening is None:
            whitening = np.eye(1, WHITENING_TAPS, dtype=np.float32).repeat(self.channels, 0)
        units = (Unit(**{name: getattr(draft, name) for name in UNIT_FIELDS}) for draft in self.refiner.drafts)
        return Bank(self.group, self.rate_hz, whitening, tuple(units))

    def deserves(self, draft: Draft) -> bool | None:
        """Whether a train is one motor unit's; None where there is too little to go by."""
        if draft.banned or draft.locked:
            return False
        if len(draft.ticks) < T.fewest or not len(draft.rows):
            return None
        size, short = self.refiner.size(draft), short_share(draft.ticks)
        sure = float(np.mean(draft.rows["posterior"]))
        if draft.published:
            return size > 0.7 * T.pubamp and (draft.train.valid or short < T.keepshort)
        if size < T.pubamp or draft.passes < 1:
            return False
        if draft.train.valid:
            return sure > T.sure
        return short < T.pubshort and size > T.bigamp and sure > T.sure2 and self.refiner.distinct(draft)

    def publish(self, stretch: Stretch, averaged: int = 24) -> list[Change]:
        """Act on what the last pass showed, and return what happened to published units."""
        changes, self.refiner.changes, self.shimmer = self.refiner.changes, [], {}
        end = stretch.first + len(stretch.raw)
        for draft in self.refiner.drafts:
            deserves = self.deserves(draft)
            if not (deserves or draft.id):
                continue
            was_published, was_active, is_new = draft.published, draft.active, not draft.id
            self.average(draft, stretch, averaged)
            if not draft.waveform.size:
                continue
            if len(draft.ticks):
                draft.last_sample = max(draft.last_sample, int(stretch.samples(draft.ticks[-1:])[0]))
            recent = np.count_nonzero(stretch.samples(draft.ticks) > end - SILENCE_S * self.rate_hz)
            draft.active = bool(recent >= 3 or (recent and was_active))
            if deserves is not None:
                draft.strikes = 0 if deserves else draft.strikes + 1
                draft.published = deserves or (draft.published and draft.strikes < T.strikes)
            draft.id = draft.id or self.new_id()
            if is_new:
                log("publish", draft.key, draft.id)
                changes.append(Change("appeared", draft.id))
                if draft.parent:
                    changes.append(Change("split", draft.parent, draft.id))
            elif was_published and not draft.published:
                changes.append(Change("dropped", draft.id))
            elif draft.published and not was_published:
                changes.append(Change("appeared", draft.id))
            elif draft.published and draft.active != was_active:
                changes.append(Change("returned" if draft.active else "silent", draft.id))
            elif draft.published and draft.active:
                changes.append(Change("changed", draft.id))
        return changes

    def average(self, draft: Draft, stretch: Stretch, most: int) -> None:
        """Renew the unfiltered waveform: the middle half of the cleanest MUPs, sample by sample."""
        if len(draft.ticks) < (10 if draft.waveform.size else 3):
            return
        mups = stretch.unfiltered(draft.ticks[np.sort(np.argsort(-draft.clean)[:most])])
        if len(mups):
            waveform = np.sort(mups, 0)[len(mups) // 4 : len(mups) - len(mups) // 4].mean(0)
            edge = waveform.shape[1] // 20
            draft.waveform = waveform - (waveform[:, :edge] + waveform[:, -edge:]).mean(1, keepdims=True) / 2
            draft.shimmer = mups[-SHIMMER:]
