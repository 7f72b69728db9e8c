"""One decomposition under review: what the page draws of it, and how a rough click becomes an exact edit."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import scipy  # which loads its `signal`, a slow import, only when that is used

from emgd.display.doubts import find_doubts
from emgd.display.splitting import Features, Lasso, features_of
from emgd.errors import EmgdError
from emgd.report.channels import ChannelSummary, describe_channels
from emgd.report.units import UnitSummary, describe_units, fitter_for
from emgd.report.verdicts import verdict_lines, verdict_on
from emgd.storage.edits import EDITS, Add, Create, Edit, EditLog, Merge, Move, Split
from emgd.storage.lock import one_writer
from emgd.storage.manifest import MANIFEST
from emgd.storage.results import Results, load_results
from emgd.storage.reviewed import Reviser
from emgd.storage.verdict_file import load_verdicts
from emgd_dsp.arrays import F32, Array
from emgd_dsp.bank import TAIL_MS, Unit
from emgd_dsp.quantify.footprint import MAX_DRAWN, best_channel, own_channels
from emgd_dsp.quantify.residual import lead_samples, residual
from emgd_dsp.quantify.segments import SegmentFitter, trains_of
from emgd_dsp.quantify.shapes import MupCutter
from emgd_dsp.quantify.templates import Template
from emgd_dsp.trust.causes import Verdict

SHIMMER_MUPS = 40
MAX_CANDIDATES = 2_000  # unassigned MUPs, the nearest in time, among which a new unit's are looked for
LONGEST_STRETCH_S = 30.0
MAX_BINS = 8_000  # a longer stretch is sent as its bins' extremes; no screen is as wide
SNAP_MS = 2.0  # a template is fitted within this distance of where it was asked for
SLOPE_MS = 0.1  # on differences over this time, which a wandering baseline leaves alone
LOCK_WAIT_S = 1.0


def extremes(first: int, samples: F32) -> dict[str, Any]:
    """Reduce samples for drawing so that their peaks survive. A bin is NaN if all of it was lost."""
    step = max(1, -(-len(samples) // MAX_BINS))
    starts = np.arange(0, len(samples), step)
    return {
        "first": first,
        "step": step,
        "low": np.fmin.reduceat(samples, starts),
        "high": np.fmax.reduceat(samples, starts),
    }


def high_pass(samples: F32, cutoff_hz: float, rate_hz: float) -> F32:
    """Filter both ways, so that each spike stays under its mark. Lost samples stay lost."""
    held = np.isfinite(samples)
    if not cutoff_hz or held.sum() < 2:
        return samples
    bridged = np.interp(np.arange(len(samples)), np.flatnonzero(held), samples[held])
    sharp = scipy.signal.sosfiltfilt(
        scipy.signal.butter(1, cutoff_hz, "highpass", fs=rate_hz, output="sos"), bridged, padlen=0
    )
    return np.where(held, sharp, np.nan).astype(np.float32)


def _written_at(folder: Path) -> int | None:
    path = folder / MANIFEST
    return path.stat().st_mtime_ns if path.exists() else None


class Record:
    """Channels count from 1 here, as on the page."""

    def __init__(self, folder: Path) -> None:
        self._written = _written_at(folder)
        self.results = load_results(folder)
        self.recording = self.results.open_recording()
        self._verdicts = load_verdicts(folder)
        self._rejudged: dict[int, tuple[Array, Verdict]] = {}  # by group, with the rows that were judged
        self.log = EditLog(self.results)
        self._reviser = Reviser(self.results, self.recording)
        self._reviewed = self.log.edited, self._reviser.apply(self.log.edited)
        self._fitters: dict[int, SegmentFitter] = {}
        self._features: tuple[object, Features] | None = None

    @property
    def replaced(self) -> bool:
        """Whether the recording has been decomposed again since this was opened."""
        return _written_at(self.results.folder) != self._written

    @property
    def state(self) -> dict[str, str]:
        """What a page names in its requests: the decomposition, and how far its edits have got."""
        return {"result": self.results.identity, "revision": self.log.revision}

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Keep other programs out of the folder, which must still hold this decomposition."""
        with one_writer(self.results.folder, LOCK_WAIT_S):
            self.results.check_current()
            yield

    @property
    def reviewed(self) -> Results:
        if self._reviewed[0] is not self.log.edited:
            self._reviewed = self.log.edited, self._reviser.apply(self.log.edited)
        return self._reviewed[1]

    def describe(self, channel: int) -> dict[str, Any]:
        results, (group, row) = self.results, self._locate(channel)
        mups = self._mups(group)
        self._fitters = {group: self._fitters.get(group) or fitter_for(results, self.recording, group)}
        units = describe_units(self.reviewed, self.recording, group, self._fitters[group])
        waveforms = self._waveforms(group)
        shown = {unit.id: unit.template for unit in units}
        if len(results.groups[group]) <= MAX_DRAWN:
            trains = trains_of(mups, waveforms)
            shown = self._fitters[group].templates(trains, dict.fromkeys(trains, row), waveforms)
        outdated = (
            f"{EDITS} belongs to an earlier decomposition, and is not applied. Your first edit sets it aside."
        )
        return {
            "name": results.name,
            "state": self.state,
            "channel": channel,
            "group": [each + 1 for each in results.groups[group]],
            "rate_hz": results.rate_hz,
            "length": results.length,
            "labels": results.labels,
            "contacts": self._contacts(group),
            "reference": results.reference and vars(results.reference),
            "warnings": [*results.warnings, *([outdated] if self.log.outdated else [])],
            "units": [
                self._describe_unit(unit, mups[mups["unit"] == unit.id], shown[unit.id]) for unit in units
            ],
            "unassigned": mups["sample"][mups["unit"] == 0].tolist(),
            "doubts": [
                doubt._asdict() | {"checked": (doubt.unit, doubt.sample) in self.log.edited.checked}
                for doubt in find_doubts(mups, results.rate_hz)
            ],
            "edits": self.log.edited.changes,
            "checks": len(self.log.edited.checked),
            "undo": self._brief(self.log.edits),
            "redo": self._brief(self.log.undone),
        }

    def shortfalls(self) -> list[str]:
        """Return the verdicts that are not complete. They take a while, so no edit waits for them."""
        return list(verdict_lines(self._judged(), lambda verdict: verdict.word != "complete"))

    def stretch(self, channel: int, start: int, stop: int, high_pass_hz: float = 0) -> dict[str, Any]:
        group, row = self._locate(channel)
        start, stop = max(0, start), min(stop, self.results.length)
        if not 0 < stop - start <= LONGEST_STRETCH_S * self.results.rate_hz:
            raise EmgdError(f"Ask for at most {LONGEST_STRETCH_S:g} s, within the recording.")
        samples, left = self._read(group, start, stop, self._mups(group))
        traces = {"signal": samples[:, row], "residual": left[:, row]}
        return {
            name: extremes(start, high_pass(trace, high_pass_hz, self.results.rate_hz))
            for name, trace in traces.items()
        }

    def edit(self, edit: Edit) -> None:
        """Make an edit. A unit's template finds its exact place, except in a move by hand."""
        edited = self.log.edited
        if isinstance(edit, Create):
            return self.log.apply(edit)
        group = edited.group_of(edit.unit)
        mups = self._mups(group)
        match edit:
            case Add():
                edit = Add(edit.unit, self._snap(edit.unit, edit.sample, mups))
            case Move() if edit.to_unit != edit.unit:
                edited.check_alike(edit.unit, edit.to_unit)
                others = mups[(mups["unit"] != edit.unit) | (mups["sample"] != edit.sample)]
                edit = msgspec.structs.replace(
                    edit, to_sample=self._snap(edit.to_unit, edit.to_sample, others)
                )
            case Merge():
                edited.check_alike(edit.unit, edit.other)
                # Two templates of one unit may have taken different points for its steepest.
                kept, gone = (self._unit(unit)[1].waveform for unit in sorted((edit.unit, edit.other)))
                reach = self._samples(SNAP_MS)
                shift = self._best_offset(np.pad(gone, ((0, 0), (reach, reach)), "edge"), kept) - reach
                edit = Merge(edit.unit, edit.other, shift)
        return self.log.apply(edit)

    def features(self, unit: int) -> Features:
        """Return what a split is drawn on. It reads every MUP of the unit, so the latest are kept."""
        group, key = self.log.edited.group_of(unit), (self.log.edited, unit)
        if self._features is None or self._features[0] != key:
            self._features = key, features_of(self._cutter(group), unit)
        return self._features[1]

    def split(self, lasso: Lasso) -> None:
        samples = self.features(lasso.unit).within(lasso)
        self.log.apply(Split(lasso.unit, self.log.edited.next_id, samples.tolist()))

    def create(self, channel: int, sample: int) -> None:
        """Make a unit of the MUP at a sample, and of the unassigned ones that are like it."""
        group, _ = self._locate(channel)
        mups = self._mups(group)
        unassigned = mups["sample"][mups["unit"] == 0]
        nearest = unassigned[np.argsort(np.abs(unassigned - sample))[:MAX_CANDIDATES]]
        samples = self._cutter(group).alike(sample, nearest)
        inside = samples[(samples >= 0) & (samples < self.results.length)]
        self.log.apply(Create(self.log.edited.next_id, group + 1, inside.tolist()))

    def _judged(self) -> list[Verdict]:
        """Return each group's verdict as the edits have left it."""
        if not self.log.edited.touched:
            return self._verdicts or []
        edited, verdicts = self.log.edited, []
        homes = {unit: group for unit, (group, _) in self.results.units.items()} | edited.groups
        touched = {homes.get(unit) for unit in edited.touched}
        for group in range(len(self.results.groups)):
            if self._verdicts and group not in touched:
                verdicts.append(self._verdicts[group])
                continue
            mups = self._mups(group)
            if group not in self._rejudged or not np.array_equal(self._rejudged[group][0], mups):
                self._rejudged[group] = mups, verdict_on(self.reviewed, self.recording, group)
            verdicts.append(self._rejudged[group][1])
        return verdicts

    @cached_property
    def _quality(self) -> list[ChannelSummary]:
        return describe_channels(self.recording)[0]

    def _contacts(self, group: int) -> list[dict[str, Any]]:
        if not (layout := self.results.layout(group)):
            return []
        bad = self.results.bad_contacts
        return [
            {"channel": at + 1, "place": place, "rms_uv": self._quality[at].rms_uv, "bad": at in bad}
            for at, place in zip(self.results.groups[group], layout.places, strict=True)
        ]

    def _brief(self, edits: list[Edit]) -> dict[str, Any] | None:
        """The latest edit, with a channel of its unit, and without a list that may be an hour long."""
        if not edits:
            return None
        brief = {name: value for name, value in msgspec.to_builtins(edits[-1]).items() if name != "samples"}
        if known := self.reviewed.units.get(brief["unit"]) or self.results.units.get(brief["unit"]):
            brief["channel"] = self.results.groups[known[0]][best_channel(known[1].waveform)] + 1
        return brief

    def _cutter(self, group: int) -> MupCutter:
        read, waveforms = self.results.reader(self.recording, group), self._waveforms(group)
        return MupCutter(read, self.results.rate_hz, trains_of(self._mups(group), waveforms), waveforms)

    def _describe_unit(self, unit: UnitSummary, own: Array, shown: Template) -> dict[str, Any]:
        """Cards draw `template` on the channel in view, or an array's where it is largest.

        Markers are set on `measured`.
        """
        channels, rows = self.results.groups[unit.group], own_channels(unit.unit.waveform)
        layout = self.results.layout(unit.group)
        return {
            "unit": unit.id,
            "name": self.log.edited.names.get(unit.id) or None,
            "active": True,
            "trusted": unit.trusted,
            "edited": unit.id in self.log.edited.touched,
            "template": shown.wave[None, shown.core],
            "center": lead_samples(shown.rate_hz),
            "shimmer": shown.mups[:SHIMMER_MUPS, None],
            "channels": [channels[row] + 1 for row in rows],
            "footprint": unit.unit.waveform[rows] if len(channels) > 1 else None,
            "grid": layout and {"waves": unit.unit.waveform, "places": layout.places},
            "channel": channels[unit.channel] + 1,
            "largest": channels[unit.channel] + 1 if len(channels) > MAX_DRAWN else None,
            "measured": {"wave": unit.template.wave, "center": unit.template.centre},
            "marked": unit.id in self.log.edited.markers,
            "measures": asdict(unit.mup) | asdict(unit.firing),
            "notes": {"duration": unit.mup.duration_note, "errors": unit.errors.note},
            "train": asdict(unit.unit.train) | {"missed": unit.errors.missed, "false": unit.errors.false},
            "rate_hz": unit.firing.rate_hz,
            "recruitment": self._recruitment(own),
            "samples": own["sample"].tolist(),
            "certainties": own["certainty"],
        }

    def _recruitment(self, own: Array) -> dict[str, Any] | None:
        if (reference := self.results.reference) is None:
            return None
        return asdict(self.results.recruitment(own["sample"] / self.results.rate_hz)) | {
            "unit": reference.unit
        }

    def _unit(self, unit: int) -> tuple[int, Unit]:
        if unit not in self.reviewed.units:
            raise EmgdError(f"Unit {unit} has no firings left. Undo their removal, or make a new unit.")
        return self.reviewed.units[unit]

    def _snap(self, unit: int, sample: int, mups: Array) -> int:
        if not 0 <= sample < self.results.length:
            return sample
        group, learnt = self._unit(unit)
        reach = self._samples(SNAP_MS)
        start = sample - reach - lead_samples(self.results.rate_hz)
        _, left = self._read(group, start, start + learnt.waveform.shape[1] + 2 * reach, mups)
        return sample - reach + self._best_offset(left.T, learnt.waveform)

    def _best_offset(self, signal: F32, waveform: F32) -> int:
        """Where in (channels, samples) the shorter waveform fits best; the middle if it fits nowhere."""
        lag = max(1, self._samples(SLOPE_MS))
        slopes = (np.nan_to_num(waves[:, lag:] - waves[:, :-lag]) for waves in (signal, waveform))
        fits = np.sum([np.correlate(*pair) for pair in zip(*slopes, strict=True)], axis=0)
        return int(fits.argmax()) if fits.max() > 0 else len(fits) // 2

    def _read(self, group: int, start: int, stop: int, mups: Array) -> tuple[F32, F32]:
        """Return the group's samples and their residual."""
        margin = self._samples(TAIL_MS + 2 * SNAP_MS)  # so that MUPs at the edges are aligned as all others
        samples = self.results.reader(self.recording, group)(start - margin, stop + margin)
        left = residual(samples, start - margin, mups, self._waveforms(group), self.results.rate_hz)
        return samples[margin:-margin], left[margin:-margin]

    def _locate(self, channel: int) -> tuple[int, int]:
        """Return the channel's group, and its place in it."""
        for group, channels in enumerate(self.results.groups):
            if channel - 1 in channels:
                return group, channels.index(channel - 1)
        raise EmgdError(f"There is no channel {channel}. Choose one from 1 to {len(self.results.labels)}.")

    def _mups(self, group: int) -> Array:
        mups = self.log.edited.mups
        return np.compress(mups["group"] == group, mups)

    def _waveforms(self, group: int) -> dict[int, F32]:
        return {unit: known.waveform for unit, (home, known) in self.reviewed.units.items() if home == group}

    def _samples(self, ms: float) -> int:
        return round(ms * self.results.rate_hz / 1e3)
