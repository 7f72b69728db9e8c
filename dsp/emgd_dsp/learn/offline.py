"""Decomposing one group of a recording: learn it forward, then match it backward with all that is known."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from emgd_dsp.arrays import Array, Ints, Read
from emgd_dsp.bank import Bank, Change, Unit
from emgd_dsp.learn.candidate import CandidateUnit
from emgd_dsp.learn.chain import Step, confirm_step, find_step
from emgd_dsp.learn.look import EPOCH, Hindsight, Look
from emgd_dsp.learn.manager import BankManager
from emgd_dsp.learn.model import GroupModel, Snapshot
from emgd_dsp.learn.refine import refine
from emgd_dsp.learn.segment import Segment
from emgd_dsp.learn.sites import (
    RETURN_S,
    RETURN_TOLERANCE,
    Absence,
    end_of_rest,
    find_absence,
    fitting,
    is_recognised,
    is_same_site,
    large_mups,
)
from emgd_dsp.learn.tuning import TUNING
from emgd_dsp.live.decomposer import BEAM
from emgd_dsp.live.state import TICKS
from emgd_dsp.records import MUP, Merge, apply_merges
from emgd_dsp.settings import DecompositionSettings

SEGMENT_S, MAX_SEGMENT_S = 10.0, 15.0  # of activity, and with the rests in it
OVERLAP_S = 0.3  # what a segment sees of its neighbours
MIN_SEGMENT_S = 0.1  # a shorter one holds no train to learn from
CONFIRMING_S = 3.0  # of the signal after a change, by which it is judged
HINDSIGHT_S = 120.0  # how far back a unit is looked for; the rows of that much are in memory
PROBE_S = 3.0  # at a new site, this much is learnt first
FIRST_PASSES, PASSES = 9, 5  # over a segment at the most: at a new site, and once it has units
# Whether each pass of the way back may split and seed. After two, it goes on only while trains are mixed.
BACKWARD_PASSES = False, False, True, True, False, False
MAX_REMEMBERED = 10_000  # MUPs of earlier spans, to tell a steady effort by
FINAL_BEAMS = BEAM, 2 * BEAM  # of the last looks: one that leaves doubt gives a second its hindsight
AVERAGED = 100  # MUPs in an unfiltered waveform


class Span(NamedTuple):
    """A segment's own samples, and what the forward pass knew at its end."""

    start: int
    stop: int
    snapshot: Snapshot
    earlier: Hindsight | None
    moved: bool = False  # another site begins at its end


class OfflineGroup:
    def __init__(
        self,
        manager: BankManager,
        read: Read,
        channels: list[int],
        length: int,
        settings: DecompositionSettings,
    ) -> None:
        self.manager, self.settings = manager, settings
        self._read, self._channels, self._length = read, channels, length
        self.position = 0  # samples before this one have been handed over
        self.merges: list[Merge] = []
        self.moves: list[int] = []  # the samples at which a new site begins
        self._best: dict[int, Unit] = {}  # each unit, from the segment in which it fired most
        self._span_s = SEGMENT_S
        self._stepped = 0  # the sample of the latest change of gain or contact
        self._active_s = np.zeros(0)  # the times of the latest MUPs

    def bank(self) -> Bank:
        """Every unit that has firings."""
        return self.manager.bank(()).with_units(self._best.values())

    def _samples(self, seconds: float) -> int:
        return round(seconds * self.manager.rate_hz)

    def _segment(self, start: int, stop: int) -> Segment:
        overlap, site = self._samples(OVERLAP_S), max(self.moves, default=0)
        stop = min(self._length, stop + overlap)
        start = min(max(site, start - overlap), stop)  # what follows a change at the very end is empty
        return Segment(self._read, start, stop, self._channels, self.manager.rate_hz)

    def advance(self) -> Array:
        """Decompose up to the next move of the needle, or for HINDSIGHT_S, and return the rows."""
        spans: list[Span] = []
        end, moved = min(self._length, self.position + self._samples(HINDSIGHT_S)), False
        while self.position < end and not moved:
            left = end - self.position
            span = self._learn(
                self.position, self.position + left // max(1, round(left / self._samples(self._span_s) + 0.2))
            )
            spans.append(span)
            self.position, moved = span.stop, span.moved
        ahead = self.manager.model.snapshot()
        rows = np.concatenate(
            [np.zeros(0, MUP), *[self._match(span) for span in reversed(spans)][::-1]], dtype=MUP
        )
        apply_merges(rows, self.merges)
        self.manager.model.restore(
            ahead,
            [u for u in self.manager.model.units if u.id and u not in ahead.units],
            [gone for gone, _, _ in self.merges],
        )
        if moved:
            self.moves.append(self.position)
            self.manager.model, self._span_s = GroupModel(len(self._channels), len(self.moves) + 1), SEGMENT_S
        return rows

    def _learn(self, start: int, stop: int) -> Span:
        """Learn from a span, which ends early where the needle, the gain or a contact may change."""
        model, segment = self.manager.model, self._segment(start, stop)
        if segment.seconds < MIN_SEGMENT_S:
            return Span(start, stop, model.snapshot(), None)
        fresh = not any(unit.published for unit in model.units)
        if fresh and stop - start > 2 * self._samples(PROBE_S):  # with its units, a change in the rest shows
            self.manager.presume(
                self._refine(self._segment(start, start + self._samples(PROBE_S)), None, PASSES)
            )
        look = model.look(segment.signal)
        rest = self._end_of_rest(segment, look, start)
        if step := self._step(segment, look, start, rest):
            stop, rest = segment.sample(step.at), None
            segment = self._segment(start, stop - self._samples(OVERLAP_S))
        elif rest:
            stop, segment = rest, self._segment(start, rest)
        look = model.look(segment.signal) if step or rest else look
        absence = find_absence(look)
        for unit in model.units:
            unit.published &= unit.id > 0
        if absence:
            if (move := self._move(segment, look, absence, start)) is not None:
                return Span(start, move, model.snapshot(), None, moved=True)
            look = model.look(segment.signal)
        self._span_s = min(SEGMENT_S * segment.seconds / max(look.active_s, 0.1), MAX_SEGMENT_S)
        look = self._settle(segment, look, FIRST_PASSES if fresh else PASSES)
        span = Span(start, stop, model.snapshot(), look.hindsight, bool(rest) and self._has_moved(stop))
        if step:
            self.manager.follow(step, self._after(stop))
            self._stepped = stop
        return span

    def _step(self, segment: Segment, look: Look, start: int, before: int | None) -> Step | None:
        """A change of gain or of a contact in a span, if it has one."""
        step = find_step(look, segment.signal, segment.working(self._stepped) + EPOCH)
        if not step or not start + self._samples(MIN_SEGMENT_S) < segment.sample(step.at) < (
            before or math.inf
        ):
            return None
        return confirm_step(self.manager.model, step, self._after(segment.sample(step.at)).signal)

    def _move(self, segment: Segment, look: Look, absence: Absence, start: int) -> int | None:
        """The sample at which the needle moved, if that is why the units are absent.

        Units that fade late in a span may only be changing, so they are followed up to there and tried anew.
        """
        before = large_mups(look)["tick"]
        before = before[before < absence.since * TICKS]
        move, last = segment.samples(np.array([absence.since * TICKS, before.max(initial=0)])).tolist()
        move, overlap = max(move, start), self._samples(OVERLAP_S)
        if last > start + overlap:
            earlier = self._segment(last - self._samples(CONFIRMING_S), last - overlap)
            self._settle(earlier, None, PASSES)
        return move if self._has_moved(move, absence.tolerance) else None

    def _end_of_rest(self, segment: Segment, look: Look, start: int) -> int | None:
        """The sample of a rest from which on the needle may be elsewhere, if a span has one."""
        rate_hz = self.manager.rate_hz
        before = self._active_s[(self._active_s < segment.first / rate_hz)][-MAX_REMEMBERED:]
        self._active_s = np.append(before, segment.samples(look.decided["tick"]) / rate_hz)
        resumed_s = end_of_rest(self._active_s, start / rate_hz + 2 * OVERLAP_S)
        return self._samples(resumed_s - 1.5 * OVERLAP_S) if resumed_s else None

    def _after(self, sample: int) -> Segment:
        return self._segment(sample + self._samples(OVERLAP_S), sample + self._samples(CONFIRMING_S))

    def _has_moved(self, sample: int, tolerance: float = 1.0) -> bool:
        """Whether other units follow a sample, and the known ones do not soon come back."""

        def is_same(start: int, tolerance: float) -> bool | None:
            after = self._after(start)
            if after.seconds < MIN_SEGMENT_S:
                return None
            return is_same_site(self.manager.model.look(after.signal), 0, tolerance)

        stride = self._samples(CONFIRMING_S)
        later = range(sample + stride, min(sample + self._samples(RETURN_S / 2), self._length), stride)
        return is_same(sample, tolerance) is False and not any(is_same(at, RETURN_TOLERANCE) for at in later)

    def _refine(self, segment: Segment, look: Look | None, passes: int) -> Look:
        """Learn from a segment until its templates hold, and return the last look at it."""
        model = self.manager.model
        look = look or model.look(segment.signal)
        tried: list[Ints] = []
        for i in range(passes):
            look = model.look(segment.signal, earlier=look.hindsight) if i else look
            if not refine(model, look, grow=i < passes - 1, tried=tried):
                break
        return look

    def _settle(self, segment: Segment, look: Look | None, passes: int) -> Look:
        look = self._refine(segment, look, passes)
        self._note(self.manager.judge(look, patience=2))
        self.manager.note_activity(segment)
        return look

    def _note(self, changes: list[Change]) -> None:
        for kind, gone, kept in changes:
            if kind == "merged":
                self.merges.append(Merge(gone, kept, self._length))
                if (unit := self._best.pop(gone, None)) and kept not in self._best:
                    self._best[kept] = dataclasses.replace(unit, id=kept)

    def _match(self, span: Span) -> Array:
        manager, model, (start, stop, snapshot, earlier, _) = self.manager, self.manager.model, span
        segment = self._segment(start, stop)
        if segment.seconds < MIN_SEGMENT_S:
            return np.zeros(0, MUP)
        # The templates of that time come back, and the units that were learnt since are tried beside them.
        later = [unit for unit in model.units if unit.id and unit.id not in snapshot.ids]
        model.restore(snapshot, later, [gone for gone, _, _ in self.merges])
        strangers: set[CandidateUnit] = set()
        for i, grow in enumerate(BACKWARD_PASSES if later else ()):
            look = model.look(segment.signal, earlier=earlier if i else None)
            rows = look.fired
            strangers = {
                u
                for slot, u in enumerate(look.units)
                if u in later and not is_recognised(u, rows[rows["slot"] == slot], look)
            }
            refine(model, look, grow, strangers)
            self._note(manager.judge(look, patience=2))
            earlier = look.hindsight
            if (i or strangers >= set(later)) and not model.has_mixtures():
                break
        for beam in FINAL_BEAMS:
            look = model.look(segment.signal, beam, earlier)
            earlier = look.hindsight
            if model.is_settled(look):
                break
        rows = self._assign(segment, look, strangers)
        return rows[(rows["sample"] >= start) & (rows["sample"] < stop)]

    def _assign(self, segment: Segment, look: Look, strangers: set[CandidateUnit]) -> Array:
        """Return a segment's MUP rows. A unit not recognised in it gets its plain firings, if it is loud."""
        manager, model = self.manager, self.manager.model
        look.hand_out()
        self._note(manager.judge(look, patience=2))  # the last template to be learnt is first proved here
        final = (
            look if manager.method.superpositions else model.look(segment.signal, BEAM, look.hindsight, False)
        )
        matches = final.decided
        if manager.method.superpositions:
            # Only trains that pass judgement below give firings, which settles about half the doubt in them.
            trust = np.append(final.packed.units["trust"], 1).clip(1e-6)
            matches["certainty"] /= np.sqrt(trust[matches["slot"]])
        matches = manager.method.reassign(matches, functools.partial(final.cores, matches), self.settings)
        best, matches["unit"] = [], 0
        for slot, (unit, size) in enumerate(zip(look.units, model.sizes(look.units), strict=True)):
            own = matches["slot"] == slot
            if not unit.id or manager.deserves(unit, size, True) is False:
                continue
            least = max(unit.threshold, manager.method.final_threshold)
            matches["unit"][own] = unit.id * (matches["certainty"][own] >= least)
            if unit in strangers:
                matches["unit"][own] *= fitting(matches[own]) & (unit.energy > TUNING.clear_energy)
            if np.count_nonzero(matches["unit"][own]) > (
                self._best[unit.id].train.firings if unit.id in self._best else 0
            ):
                best.append(unit)
                unit.published = True
        manager.describe(best, look, segment, AVERAGED)
        self._best |= manager.bank([unit for unit in best if unit.waveform.size]).published()
        matches["unit"][~np.isin(matches["unit"], list(self._best))] = 0
        return segment.mups(matches, manager.group)
