"""Decomposing one group of a recording: the live learner goes forward through it, and hindsight goes back."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from emgd_dsp.arrays import Array
from emgd_dsp.bank import Bank, Unit
from emgd_dsp.learn import frame
from emgd_dsp.learn.assigning import final_rows
from emgd_dsp.learn.changes import EPOCH, active_epochs
from emgd_dsp.learn.describing import describe, paced_trains
from emgd_dsp.learn.moves import refits
from emgd_dsp.learn.moves.births import likely_places
from emgd_dsp.learn.remnants import verdicts_on
from emgd_dsp.learn.site import Identity, Site
from emgd_dsp.learn.source import Source
from emgd_dsp.learn.tracker import SHORTEST, Tracker
from emgd_dsp.learn.tuning import TUNING
from emgd_dsp.live.decomposer import BEAM
from emgd_dsp.live.packing import Template
from emgd_dsp.live.state import RATE_HZ, TICKS
from emgd_dsp.live.whitening import Whitening
from emgd_dsp.methods.table import METHODS
from emgd_dsp.records import MUP
from emgd_dsp.settings import DecompositionSettings

OVERLAP = 10 * EPOCH  # working samples that two windows share
HINDSIGHT = round(120 * RATE_HZ)  # how far back a unit is looked for; the rows of that much are in memory
UNSURE = 0.9  # the certainty under which a MUP is matched a last time, with a wider search
AVERAGED = 100  # MUPs in an unfiltered waveform


class Span(NamedTuple):
    """A window as the way forward left it, without its signal. It decides the MUPs from `start` to `stop`."""

    start: int
    stop: int
    origin: int
    end: int
    whitening: Whitening
    templates: list[Template]
    slots: Array
    rows: Array
    setup: int


class OfflineGroup:
    def __init__(self, source: Source, length: int, settings: DecompositionSettings) -> None:
        self._source, self._settings, self._method = source, settings, METHODS[settings.method]
        self._tracker, self._length = Tracker(source, close=self._close), source.working(length)
        self._spans: dict[Site, list[Span]] = {}
        self._decided = 0  # the working sample at which the next span starts
        self._best: dict[int, Unit] = {}  # each unit, from the window in which it fired most
        self._new_id = itertools.count(1).__next__
        self._merges: list[tuple[int, int]] = []  # the id that is gone, and the one that took it over
        self._mups, self.sightings = [np.zeros(0, MUP)], self._tracker.sightings

    def run(self, progress: Callable[[float], None]) -> tuple[Array, Bank]:
        """Return the MUP rows, and every unit that has firings. Their ids count from 1."""
        tracker = self._tracker
        self._go_forward(progress)
        if tracker.site:
            self._close(tracker.conclude(tracker.site))
        for site in list(self._spans):
            self._look_back(site)
        mups = np.concatenate(self._mups, dtype=MUP)
        numbers = np.zeros(self._new_id(), np.int32)
        numbers[sorted(self._best)] = 1 + np.arange(len(self._best))
        for gone, kept in reversed(self._merges):
            numbers[gone] = numbers[kept]
        mups["unit"] = numbers[mups["unit"]]
        source, last = self._source, tracker.shown
        whitening = last.fit.window.whitening if last else Whitening.plain(len(source.channels))
        bank = Bank(source.group, source.rate_hz, whitening.taps, (), whitening.mixing, whitening.error)
        units = (dataclasses.replace(unit, id=int(numbers[id_])) for id_, unit in self._best.items())
        return mups[np.argsort(mups["sample"], kind="stable")], bank.with_units(units)

    def _go_forward(self, progress: Callable[[float], None]) -> None:
        """Let each window grow by steps that are short enough to notice a move, and learn as it doubles."""
        tracker, start, end = self._tracker, 0, 0
        while end < self._length:
            site, step_s = tracker.site, TUNING.first_s
            if site and site.number:
                step_s = min(max(step_s, TUNING.retry * site.fit.window.seconds), TUNING.step_s)
            if site and not (len(site.fit.rows) or site.identities):  # a rest has nothing to teach
                start = site.fit.window.end - SHORTEST
            end = (site.fit.window.end if site else tracker.start) + round(step_s * RATE_HZ)
            end = self._length if self._length - end < OVERLAP else end
            if not tracker.extend(end, start):
                end = tracker.start
            elif site := tracker.site:
                length = site.fit.window.length
                full = self._is_full(site) and not tracker.wary and self._length - end > length / 3
                watched = site.number and site.watch["share"]
                if full or end == self._length or not watched or end - site.learnt > length / 2:
                    tracker.learn(TUNING.rounds)
                if full and tracker.site is site:
                    self._close(tracker.conclude(site), end - OVERLAP // 2)
                    start = end - OVERLAP
                progress(end / self._length)

    @staticmethod
    def _is_full(site: Site) -> bool:
        window, longest_s = site.fit.window, TUNING.window_s
        return (
            len(active_epochs(site.fit.ticks)) * EPOCH / RATE_HZ > longest_s or window.seconds > 2 * longest_s
        )

    def _close(self, site: Site, stop: int | None = None) -> None:
        """Learn all that a window has to teach, and keep it for the way back."""
        if site.learnt != site.fit.window.end:
            site.learn(TUNING.rounds)
        self._publish(site)
        fit, window = site.fit, site.fit.window
        start, self._decided = self._decided, stop or window.end
        span = Span(
            start,
            self._decided,
            window.origin,
            window.end,
            window.whitening,
            fit.templates,
            fit.slots,
            fit.rows,
            site.setup,
        )
        self._spans.setdefault(site, []).append(span)
        for other, spans in list(self._spans.items()):
            if spans[0].start < window.end - HINDSIGHT or other is not site:
                self._look_back(other)

    def _publish(self, site: Site) -> dict[int, bool]:
        verdicts = verdicts_on(site, self._source)
        site.publish(verdicts, self._new_id, self._method.thresholds.first, patience=10**6, confirmations=1)
        for kind, gone, kept in site.changes:
            if kind == "merged":
                self._merges.append((gone, kept))
                if (unit := self._best.pop(gone, None)) and kept not in self._best:
                    self._best[kept] = dataclasses.replace(unit, id=kept)
        site.changes.clear()
        return verdicts

    def _look_back(self, site: Site) -> None:
        """Decide a site's spans from the last to the first, each with the units that were found after it."""
        ahead, identities, anchors = site.fit, dict(site.identities), site.anchors
        setup = site.setup
        for span in reversed(self._spans.pop(site)):
            if (span.origin, span.end) != (site.fit.window.origin, site.fit.window.end):
                self._return_to(span, site, identities, comparable=span.setup == setup)
            setup = span.setup
            self._assign(site, span)
            identities |= site.identities
        site.fit, site.identities = ahead.with_slots(_merged(ahead.slots, site)), identities
        site.anchors = anchors
        site.follow_search()
        site.mark()

    def _return_to(self, span: Span, site: Site, identities: dict[int, Identity], comparable: bool) -> None:
        """Give a site the window and templates of an earlier span, and its later units if `comparable`."""
        later, slots = site.fit, _merged(span.slots, site)
        fit = frame.framed(
            self._source.signal(span.origin, span.end),
            span.origin,
            span.whitening,
            span.templates,
            slots,
            span.rows,
        )
        firing = [unit for unit, train in later.trains.items() if len(train.ticks) >= TUNING.few]
        site.search.apart |= dict.fromkeys(
            map(frozenset, itertools.combinations(firing, 2)), TUNING.template_cost
        )
        # A unit that was split since was a mixture here, and either half might take its old template.
        mixed = [
            unit
            for part, (unit, end) in site.search.parents.items()
            if comparable and end > span.end and later.trains.keys() >= {unit, part}
        ]
        fit = fit.without(np.flatnonzero(np.isin(slots["unit"], mixed)).tolist())
        slots = fit.slots
        found = np.flatnonzero(
            comparable & later.slots["known"] & ~np.isin(later.slots["unit"], slots["unit"])
        )
        if len(found):
            templates = frame.rewhitened(
                [later.templates[slot] for slot in found], later.window.whitening, span.whitening
            )
            theirs = later.slots[found]
            theirs["key"] = [self._tracker.new_key() for _ in found]
            fit = fit.plus(templates, theirs)
            sources = fit.window.whitened.white, fit.residual
            fit = fit.rematched(*(likely_places(fit, len(slots), source) for source in sources))
        site.fit, site.identities, site.learnt, site.anchors = fit, dict(identities), span.origin, {}
        site.follow_search()
        site.mark()
        if len(found):
            site.search.forget_trials()
            site.learn(2)

    def _assign(self, site: Site, span: Span) -> None:
        """Give a span's MUPs their ids, and describe the units that fire more in it than elsewhere."""
        source, method = self._source, self._method
        refits.reestimate(site.search)
        # The certainties must be those of the final templates, whether or not the objective gains.
        fit = site.fit
        unsure = (fit.rows["certainty"] < UNSURE) & np.append(fit.sizes > TUNING.kept_size, False)[fit.fired]
        site.fit = fit.rematched(fit.focus(refits.doubtful(fit) | unsure), beam=BEAM)
        rows = final_rows(site, self._publish(site), self._settings)
        counts = np.bincount(rows["unit"], minlength=site.by_slot("id").max() + 1)
        best = [
            unit
            for unit, own in site.published().items()
            if counts[own.id] > (self._best[own.id].train.firings if own.id in self._best else 0)
        ]
        describe(site, best, source, method.thresholds, AVERAGED)
        units = site.bank(source.group, source.rate_hz).published()
        self._best |= {
            own.id: units[own.id] for own in map(site.identities.__getitem__, best) if own.waveform.size
        }
        self.sightings += paced_trains(site, source)
        rows["unit"][~np.isin(rows["unit"], list(self._best))] = 0
        inside = (rows["tick"] >= (span.start - span.origin) * TICKS) & (
            rows["tick"] < (span.stop - span.origin) * TICKS
        )
        self._mups.append(source.mups(rows.compress(inside), span.origin))


def _merged(slots: Array, site: Site) -> Array:
    """Slots of an earlier moment, with the units that have been merged since."""
    slots = slots.copy()
    for gone, kept in site.merged.items():
        slots["unit"][slots["unit"] == gone] = kept
    return slots
