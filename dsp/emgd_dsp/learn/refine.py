"""One pass of learning over a stretch: match, judge and estimate, then merge, drop, split and seed.

It is the validity-driven loop of Parsaei 2011, chapter 8.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from emgd_dsp.arrays import F32, Array, Bools
from emgd_dsp.bank import MOST_UNITS, Change
from emgd_dsp.learn import peel
from emgd_dsp.learn.draft import SMALLEST, Background, Draft
from emgd_dsp.learn.estimate import START, white_cores
from emgd_dsp.learn.likeness import likeness
from emgd_dsp.learn.noise import fit_whitening
from emgd_dsp.learn.pieces import MERGING_ODDS, alike_pairs, is_distinct, may_be_piece, one_unit_odds
from emgd_dsp.learn.seeds import find_seeds
from emgd_dsp.learn.splitting import needed_cut
from emgd_dsp.learn.timing import short_share
from emgd_dsp.live.packing import pack_units
from emgd_dsp.live.state import RATE_HZ, WHITENING_TAPS
from emgd_dsp.live.stretch import match
from emgd_dsp.settings import Method
from emgd_dsp.validity.verdict import false_firings

LEARNING_BEAM = 2  # a template barely notices the few superpositions that a wider search would get right
MOST_ACTIVE = 22  # templates; the rest of the bank is for units at rest
SEEDS = 8  # a pass
SPARSE_HZ = 2.0
PURE_SHORT = 0.03  # the share of short intervals under which a train is beyond doubt
FEWEST_TO_RENEW = 8  # a few chance matches must not move a resting unit's template
LATELY = round(1.5 * RATE_HZ)
CLEAR_SIZE = 2.0  # the size from which a unit's firings can be told from the background as a rule
MINOR_SIZE = 1.5


@dataclasses.dataclass(frozen=True)
class Thresholds:
    """How a unit's assignment threshold follows its validity (Parsaei 2011, equation 8.8)."""

    first: float
    lowest: float
    step: float
    highest: float


# The paper's certainty is a product of three factors, and so runs far lower than a posterior does.
POSTERIOR, PRODUCT = Thresholds(0.5, 0.5, 0.05, 0.7), Thresholds(0.005, 0.001, 0.005, 0.1)


class Refiner:
    """The templates of one group."""

    def __init__(self, method: Method, channels: int) -> None:
        self.superpositions, self.by_validity = method == "full", method != "certainty"
        self.thresholds = POSTERIOR if self.superpositions else PRODUCT
        self.drafts: list[Draft] = []
        self.changes: list[Change] = []  # what has happened to published units, until the keeper takes it
        self.next_key = 1
        whitening = np.eye(1, WHITENING_TAPS, dtype=np.float32).repeat(channels, 0)
        self.background = Background(whitening, np.ones(channels, np.float32), 0.0)

    def match(self, signal: F32) -> Array:
        """Match the stretch of the last pass, with that pass's firings as hindsight."""
        packed = pack_units(0, self.background.whitening, self.drafts)
        return match(signal, packed, self.superpositions, [draft.ticks for draft in self.drafts])

    def proven(self) -> list[Draft]:
        """The drafts fit for the hot path.

        An untried one would take firings from the unit that it resembles.
        """

        def harmless(draft: Draft) -> bool:
            small = self.background.size(draft) < MINOR_SIZE
            return draft.train.regular or small or not may_be_piece(draft, self.drafts)

        return [draft for draft in self.drafts if draft.id or (draft.passes and harmless(draft))]

    def refine(self, signal: F32, *, grow: bool = True, merge: bool = True, hindsight: bool = False) -> int:
        """Make one pass over (channels, working samples). Return how many templates came or went."""
        seen = np.isfinite(signal.sum(0))
        residual, count = np.where(seen, signal, np.float32(0)), max(1, int(np.count_nonzero(seen)))
        squares = np.square(residual)
        rms = np.sqrt(np.maximum(squares.sum(1) / count, squares[:, -LATELY:].mean(1))) + np.float32(1e-6)
        self.background = Background(self.background.whitening, rms, count / RATE_HZ)
        before = set(self.drafts)
        if self.drafts:
            self._gather(signal, residual, seen, hindsight)
            for draft in self.drafts:
                self._renew(draft)
            if merge:
                self._merge()
            self.drafts = [draft for draft in self.drafts if self._is_worth_keeping(draft)]
        else:
            self.background = dataclasses.replace(self.background, whitening=fit_whitening(signal))
        if grow:
            for draft in list(self.drafts):
                if self._room() and (side := needed_cut(draft, self.background)) is not None:
                    self.split(draft, side)
            if most := min(SEEDS if self.drafts else 2 * SEEDS, self._room()):
                for seed in find_seeds(residual, self.drafts, self.background, most):
                    self._add(seed)
        return len(before ^ set(self.drafts))

    def _gather(self, signal: F32, residual: F32, seen: Bools, hindsight: bool) -> None:
        """Hand out the MUPs, and leave in `residual` the signal less those that are beyond doubt."""
        packed = pack_units(0, self.background.whitening, self.drafts)
        known = [draft.ticks for draft in self.drafts] if hindsight else []
        matches = match(signal, packed, self.superpositions, known, LEARNING_BEAM)
        matches = matches[matches["slot"] >= 0]
        peel.add(residual, matches, packed.shapes, -1.0)
        self.background = dataclasses.replace(self.background, whitening=fit_whitening(residual[:, seen]))
        energy = np.array([self.background.energy(draft) + 1e-6 for draft in self.drafts])
        if parts := peel.find_parts(self.drafts, matches, energy):  # their owners learn them back
            gone = np.isin(matches["slot"], parts)
            peel.add(residual, matches[gone], packed.shapes, 1.0)
            matches = matches[~gone]
        peel.add(residual, peel.hand_out(self.drafts, matches, energy, residual), packed.shapes, 1.0)
        self.drafts = [draft for slot, draft in enumerate(self.drafts) if slot not in parts]

    def _renew(self, draft: Draft) -> None:
        if draft.suspended or (draft.id and len(draft.ticks) < FEWEST_TO_RENEW):
            return
        draft.judge(self.background)
        size, limits = self.background.size(draft), self.thresholds
        if self.by_validity:
            if draft.contaminated and size > MINOR_SIZE:
                draft.clean[false_firings(draft.times_s, draft.shapes(self.background))] *= 0.05
            if draft.train.valid and not draft.contaminated:
                draft.threshold = (draft.threshold + limits.lowest) / 2
            else:
                draft.threshold = min(max(draft.threshold, limits.first) + limits.step, limits.highest)
        # A small unit that is drowned by a stronger effort keeps its shape, and so its id, until that ends.
        if not draft.id or draft.train.regular or size > CLEAR_SIZE:
            draft.estimate(self.background)
        if draft.train.regular and short_share(draft.ticks) < PURE_SHORT:
            draft.pure = draft.template

    def _merge(self) -> None:
        gone: set[Draft] = set()
        for one, other, alike in alike_pairs(self.drafts):
            if one not in gone and other not in gone and one_unit_odds(one, other, alike) > MERGING_ODDS:
                self.join(one, other)
                gone.add(other)

    def _is_worth_keeping(self, draft: Draft) -> bool:
        """A sparse, arrhythmic train is as a rule a superposition, and takes firings from its parts."""
        count = len(draft.ticks)
        if draft.id or (draft.pinned and count) or (draft.train.regular and count >= 6):
            return True
        if count < 4 or self.background.size(draft) < SMALLEST:
            return False
        return count >= SPARSE_HZ * self.background.seconds or is_distinct(
            draft, self.drafts, self.background
        )

    def _room(self) -> int:
        """How many templates may be added. A full bank gives up the unit that has been silent longest."""
        resting = [draft for draft in self.drafts if draft.id and not (draft.active and draft.published)]
        if len(self.drafts) >= MOST_UNITS and len(self.drafts) - len(resting) < MOST_ACTIVE:
            oldest = min(resting, key=lambda draft: (draft.published, draft.last_sample))
            self.drafts.remove(oldest)
            resting.remove(oldest)
            if oldest.published:
                self.changes.append(Change("dropped", oldest.id))
        return max(0, min(MOST_UNITS, MOST_ACTIVE + len(resting)) - len(self.drafts))

    def _add(self, draft: Draft) -> None:
        draft.key, draft.threshold = self.next_key, self.thresholds.first
        self.next_key += 1
        self.drafts.append(draft)

    def _settle(self, drafts: Sequence[Draft]) -> None:
        for draft in drafts:
            draft.estimate(self.background)
            draft.judge(self.background)

    def join(self, one: Draft, other: Draft) -> None:
        if len(other.ticks) and one.mups.shape[1:] == other.mups.shape[1:]:
            one.absorb(other, int(likeness([one, other])[1][0, 1]))
            self._settle([one])
        self.drafts.remove(other)
        if other.published and not one.published:
            one.published = True
            self.changes.append(Change("appeared", one.id))
        if other.published:
            self.changes.append(Change("merged", other.id, one.id))

    def split(self, draft: Draft, side: Bools) -> Draft | None:
        """Cut a draft's firings in two. Return the new part, or None if it would be too small."""
        count = int(np.count_nonzero(side))
        if min(count, len(side) - count) < 3 or len(self.drafts) >= MOST_UNITS or draft not in self.drafts:
            return None
        stays = count > len(side) / 2
        if draft.id and draft.pure is not None:  # a newcomer may outnumber the unit that the id belongs to
            halves = np.array([draft.mups[side].mean(0), draft.mups[~side].mean(0)]) - draft.pure
            one, other = np.sum(white_cores(halves, START, self.background.whitening) ** 2, 1)
            stays = one < other
        side = ~side if stays else side
        part = Draft.of(draft.ticks[side], draft.mups[side], draft.clean[side], self.background)
        part.parent, draft.weight = draft.id * draft.published, 0.0
        part.judge(self.background)
        self._add(part)
        draft.keep(~side)
        self._settle([draft])
        return part
