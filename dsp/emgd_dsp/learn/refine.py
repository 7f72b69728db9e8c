"""One pass of learning over a stretch: match, estimate, then split, merge, drop and seed."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from emgd_dsp.arrays import F32, Array, Ints
from emgd_dsp.bank import MOST_UNITS, Change, Train
from emgd_dsp.learn.draft import Draft
from emgd_dsp.learn.estimate import START
from emgd_dsp.learn.likeness import likeness
from emgd_dsp.learn.noise import fit_whitening
from emgd_dsp.learn.seeds import cut_mups, find_seeds
from emgd_dsp.learn.splitting import best_cut
from emgd_dsp.learn.timing import MS, SHORT, coincidences, exclusion, hands_over, locks, pairs_within, short_share
from emgd_dsp.learn.tune import T
from emgd_dsp.live.decomposer import match
from emgd_dsp.live.packing import pack_units
from emgd_dsp.live.state import CORE, LEAD, LENGTH, RATE_HZ, SEARCH
from emgd_dsp.live.waveforms import add_mups
from emgd_dsp.settings import Method
from emgd_dsp.validity.verdict import examine, false_firings

OVERLAP = 15 * MS // 10
SCRATCH = np.zeros(1, SEARCH)


def log(*a):
    if T.debug:
        print(*a)


class Refiner:
    """The templates of one group."""

    def __init__(self, method: Method) -> None:
        self.method = method
        self.drafts: list[Draft] = []
        self.whitening: F32 | None = None
        self.changes: list[Change] = []
        self.next_key = 1
        self.loudest = 0.0

    def match(self, signal: F32, known: Sequence[Ints] = (), beam: int = 0) -> Array:
        self.packed = pack_units(0, self.whitening, self.drafts)
        return match(signal, self.packed, self.method == "full", known, beam)

    def refine(self, signal: F32, grow: bool = True, hindsight: bool = False, merge: bool = True) -> int:
        """Make one pass over (channels, working samples). Return how many templates came or went."""
        residual = np.nan_to_num(signal)
        self.seconds = np.isfinite(signal[0]).sum() / RATE_HZ
        self.rms = np.sqrt(np.sum(residual**2, 1) / max(1.0, self.seconds * RATE_HZ)) + 1e-6
        self.rms = np.maximum(self.rms, T.lately * np.sqrt(np.mean(residual[:, -15000:] ** 2, 1)))
        self.loudest = np.maximum(self.rms, self.loudest * 0.98)
        self.rms = np.maximum(self.rms, T.hold * self.loudest)
        if self.whitening is None or not self.drafts:
            self.whitening = fit_whitening(signal)
        before = set(self.drafts)
        unexplained = residual
        if self.drafts:
            matches = self.match(signal, [draft.ticks for draft in self.drafts] if hindsight else [], T.lbeam)
            self.matches = matches = matches[matches["slot"] >= 0]
            add_mups(residual, matches, self.packed.shapes, -1.0, SCRATCH)
            self.whitening = fit_whitening(np.where(np.isfinite(signal), residual, np.nan))
            unexplained = self.gather(matches, residual)
            for draft in self.drafts:
                if draft.suspended or (draft.id and len(draft.ticks) < T.renew):
                    continue
                self.judge(draft)
                if self.method != "certainty":
                    self.edit(draft)
                draft.estimate(self.whitening)
            if merge:
                self.merge()
            self.drop()
            if grow:
                self.split()
        if grow:
            self.seed(unexplained)
        return len(before ^ set(self.drafts))

    def gather(self, matches: Array, residual: F32) -> F32:
        """Give each draft its MUPs. Return the signal less only those MUPs that are beyond doubt."""
        ticks, slots = matches["tick"].copy(), matches["slot"].astype(np.int64)
        energy = np.array([draft.energy(self.whitening) for draft in self.drafts])
        counts = np.bincount(slots, minlength=len(self.drafts))
        most, lags = locks(ticks, slots, len(self.drafts))
        parts = set()
        for draft in self.drafts:
            draft.locked = False
        for a, b in zip(*np.nonzero(most >= np.maximum(5, 0.3 * np.minimum.outer(counts, counts))), strict=True):
            one, other = self.drafts[a], self.drafts[b]
            if (most[a, b] > 0.6 * counts[a], -energy[a]) < (most[a, b] > 0.6 * counts[b], -energy[b]):
                other.locked = True
                if -2 * MS < lags[a, b] < 3 * MS and most[a, b] > 0.5 * counts[b] and a not in parts and not other.id:
                    log("part", other.key, "of", one.key, lags[a, b] / MS)
                    parts.add(b)
        if parts:
            gone = np.isin(slots, list(parts))
            add_mups(residual, matches[gone], self.packed.shapes, 1.0, SCRATCH)
            matches, ticks, slots = matches[~gone], ticks[~gone], slots[~gone]

        rival = np.zeros(len(matches))
        for k in (1, 2, 3):
            near = ticks[k:] - ticks[:-k] < OVERLAP
            rival[k:] = np.maximum(rival[k:], near * energy[slots[:-k]])
            rival[:-k] = np.maximum(rival[:-k], near * energy[slots[k:]])
        clean = (matches["posterior"] / (1 + (2 * rival / energy[slots]) ** 2)).astype(np.float32) + 0.01
        inside = (ticks > (LEAD + 3) * 8) & (ticks < (residual.shape[1] - LENGTH + LEAD - 4) * 8)
        clean[~inside] = 0.001
        mups = cut_mups(residual, ticks)
        for slot, draft in enumerate(self.drafts):
            own = np.flatnonzero(slots == slot)
            draft.ticks, draft.clean, draft.mups = ticks[own], clean[own], mups[own] + draft.template
            draft.rows = matches[own]
            varied = matches["loadings"][own] @ draft.modes.reshape(len(draft.modes), -1)
            draft.mups[:, :, START : START + CORE] += varied.reshape(len(own), len(residual), CORE)
            draft.passes += 1
        self.drafts = [draft for slot, draft in enumerate(self.drafts) if slot not in parts]

        doubtful = (rival > 0.1 * energy[slots]) | (matches["misfit"] > 3)
        unexplained = residual.copy()
        add_mups(unexplained, matches[doubtful], self.packed.shapes, 1.0, SCRATCH)
        return unexplained

    def judge(self, draft: Draft) -> None:
        if len(draft.ticks) >= 5:
            findings = examine(draft.times_s, draft.shapes(self.whitening))
            draft.train, draft.contaminated = findings.train, findings.contaminated
        elif not draft.id:
            draft.train = Train(len(draft.ticks))

    def edit(self, draft: Draft) -> None:
        if draft.contaminated and T.edit and self.size(draft) > T.pubamp:
            draft.clean[false_firings(draft.times_s, draft.shapes(self.whitening))] *= 0.05
        usual = T.thr if self.method == "full" else T.cat
        if draft.train.valid and not draft.contaminated:
            lowest = usual * (T.flow if self.method == "full" else T.low)
            draft.threshold = lowest + (draft.threshold - lowest) * 0.5
        else:
            draft.threshold = min(max(draft.threshold, usual) + (T.fstep if self.method == "full" else T.step), 0.8)

    def seniority(self, draft: Draft) -> tuple[bool, int, int]:
        return not draft.id, draft.id, -len(draft.ticks)

    def merge(self) -> None:
        if len(self.drafts) < 2:
            return
        drafts = list(self.drafts)
        alike, lags = likeness(np.array([draft.template for draft in drafts]))
        pairs = sorted(zip(*np.nonzero(np.triu(alike > T.alike, 1)), strict=True), key=lambda pair: -alike[pair])
        gone = set()
        for a, b in pairs:
            if self.seniority(drafts[b]) < self.seniority(drafts[a]):
                a, b = b, a
            if a in gone or b in gone or (drafts[a].pinned and drafts[b].pinned) or drafts[a].suspended or drafts[b].suspended:
                continue
            one, other = drafts[a], drafts[b]
            seen, expected = coincidences(one.ticks, other.ticks, 35 * MS)
            odds = exclusion(seen, expected, 0.12)
            whole = all(each.train.regular and each.train.missed < T.whole for each in (one, other))
            if not whole and alike[a, b] > T.mixalike and seen <= T.mratio * expected:
                odds = max(odds, exclusion(seen, expected, T.excl))
            odds += 2 * np.log(T.same / max(1 - alike[a, b], 0.005))
            if alike[a, b] > T.handalike and hands_over(one.ticks, other.ticks):
                odds += T.hand
            if one.id and not one.active and not other.id and alike[a, b] > T.back and len(other.ticks) > len(one.ticks):
                odds += 3
            if odds > T.modds:
                log("merge", one.key, len(one.ticks), other.key, len(other.ticks), alike[a, b], seen, expected)
                self.join(one, other)
                gone.add(b)

    def join(self, one: Draft, other: Draft) -> None:
        if len(one.ticks) and len(other.ticks):
            one.absorb(other, int(likeness(np.array([one.template, other.template]))[1][0, 1]))
            one.estimate(self.whitening)
            self.judge(one)
        one.published = one.published or other.published
        self.drafts.remove(other)
        if other.id:
            self.changes.append(Change("merged", other.id, one.id))

    def add(self, draft: Draft) -> None:
        draft.key, self.next_key = self.next_key, self.next_key + 1
        draft.threshold = T.thr if self.method == "full" else T.cat
        self.drafts.append(draft)

    def part(self, draft: Draft, side: Array | None = None) -> Draft | None:
        if side is None:
            side = best_cut(draft.ticks, draft.shapes(self.whitening))[0] if len(draft.ticks) >= 12 else np.zeros(0, bool)
        if side.sum() > len(side) / 2:
            side = ~side
        if side.sum() < 3 or len(self.drafts) >= MOST_UNITS:
            return None
        part = Draft.of(draft.ticks[side], draft.mups[side], draft.clean[side], self.whitening)
        part.parent = draft.id
        self.add(part)
        draft.keep(~side)
        draft.weight = 0
        draft.estimate(self.whitening)
        self.judge(draft)
        self.judge(part)
        return part

    def drop(self) -> None:
        kept = []
        for draft in self.drafts:
            count = len(draft.ticks)
            if draft.id or (draft.train.regular and count >= 6):
                kept.append(draft)
            elif count < 4 or (count < T.sparse * self.seconds and not self.distinct(draft)) or self.size(draft) < T.minamp:
                log("drop", draft.key, count)
            else:
                kept.append(draft)
        self.drafts = kept

    def size(self, draft: Draft) -> float:
        return float((np.abs(draft.template).max(1) / self.rms).max())

    def distinct(self, draft: Draft) -> bool:
        """Whether a shape stands well above the noise, and no other templates make it up."""
        if draft.energy(self.whitening) < 300:
            return False
        others = [other for other in self.drafts if other is not draft and len(other.ticks) > len(draft.ticks)]
        packed = pack_units(0, self.whitening, others)
        left = draft.template.copy()
        noisy = left.copy()
        add_mups(left, match(noisy, packed, True), packed.shapes, -1.0, SCRATCH)
        return bool(np.sum(left**2) > 0.15 * np.sum(draft.template**2))

    def may_be_piece(self, draft: Draft) -> bool:
        """Whether a train could be the firings that a published unit of like shape is missing."""
        others = [other for other in self.drafts if other is not draft and (other.published or other.train.regular)]
        alike = likeness(np.array([each.template for each in [draft, *others]]))[0][0, 1:]
        for other, similar in zip(others, alike, strict=True):
            if similar > T.piece:
                seen, expected = coincidences(draft.ticks, other.ticks)
                if expected > 0.5 and exclusion(seen, expected, 0.3) > T.pieceodds:
                    return True
        return False

    def proven(self) -> list[Draft]:
        """The drafts fit for the hot path. An untried one would take firings from the unit that it resembles."""
        return [d for d in self.drafts if d.id or (d.passes and (d.train.regular or self.size(d) < T.provenamp or not self.may_be_piece(d)))]

    def split(self) -> None:
        for draft in list(self.drafts):
            share = short_share(draft.ticks)
            if draft.pinned or draft.suspended or len(self.drafts) >= T.most or share < T.short or share * len(draft.ticks) < 4:
                continue
            side, parted, score = best_cut(draft.ticks, draft.shapes(self.whitening))
            if (score > 2.5 and parted > T.sep * 0.8) or (share > T.force and score > 0 and self.size(draft) > 1.5):
                log("split", draft.key, len(side), side.sum(), round(share, 2), round(parted, 2), round(score, 1))
                self.part(draft, side)

    def seed(self, signal: F32) -> None:
        room = min(T.seeds * (1 if self.drafts else 2), T.most - len(self.drafts))
        if room <= 0:
            return
        seeds = find_seeds(signal, self.whitening, room + 4, max(4, min(8, round(self.seconds))))
        if not seeds:
            return
        known = len(self.drafts)
        alike, _ = likeness(np.array([draft.template for draft in self.drafts + seeds]))
        kept = list(range(known))
        for i, seed in enumerate(seeds, known):
            twin = int(alike[i, :known].argmax()) if known else -1
            if known and alike[i, twin] > T.twin and self.drafts[twin].train.regular:
                if pairs_within(seed.ticks, self.drafts[twin].ticks, 2 * MS) > 0.6 * len(seed.ticks):
                    continue
            if len(kept) < known + room and alike[i, kept].max(initial=0) < 0.96 and self.size(seed) > T.minamp:
                kept.append(i)
                self.add(seed)
        log("seeds", len(kept) - known, "of", len(seeds))
