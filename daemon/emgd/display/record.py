"""One decomposition under review: what the page draws of it, and how a rough click becomes an exact edit."""

from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from scipy.signal import butter, sosfiltfilt

from emgd.display.doubts import find_doubts
from emgd.edits import EDITS, Add, Edit, EditLog, Merge, Move, Rename
from emgd.errors import EmgdError
from emgd.results import load_results
from emgd_dsp.arrays import F32, Array
from emgd_dsp.bank import TAIL_MS
from emgd_dsp.quantify.firing import firing_measures
from emgd_dsp.quantify.mup import level, mup_measures
from emgd_dsp.quantify.residual import lead_samples, residual
from emgd_dsp.quantify.shimmer import cut_shimmers

LONGEST_STRETCH_S = 30.0
MOST_BINS = 8_000  # a longer stretch is sent as its bins' extremes; no screen is as wide
SNAP_MS = 2.0  # a template is fitted within this distance of where it was asked for
SLOPE_MS = 0.1  # on differences over this time, which a wandering baseline leaves alone


def extremes(first: int, samples: F32) -> dict[str, Any]:
    """Reduce samples for drawing so that their peaks survive. A bin is NaN if all of it was lost."""
    step = max(1, -(-len(samples) // MOST_BINS))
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
    sharp = sosfiltfilt(butter(1, cutoff_hz, "highpass", fs=rate_hz, output="sos"), bridged, padlen=0)
    return np.where(held, sharp, np.nan).astype(np.float32)


class Record:
    """Channels count from 1 here, as on the page."""

    def __init__(self, folder: Path) -> None:
        self.results = load_results(folder)
        self.recording = self.results.open_recording()
        self.log = EditLog(self.results)

    def describe(self, channel: int) -> dict[str, Any]:
        results, (group, row) = self.results, self._locate(channel)
        mups = self._mups(group)
        waveforms = self._waveforms(group)
        read = partial(self.recording.read, channels=results.groups[group])
        shimmers = cut_shimmers(read, mups, waveforms, results.rate_hz)
        outdated = (
            f"{EDITS} belongs to an earlier decomposition, and is not applied. Your first edit sets it aside."
        )
        return {
            "name": results.name,
            "rate_hz": results.rate_hz,
            "length": results.length,
            "labels": results.labels,
            "row": row,
            "warnings": [*results.warnings, *([outdated] if self.log.outdated else [])],
            "units": [
                self._describe_unit(unit, mups[mups["unit"] == unit], shimmers[unit]) for unit in waveforms
            ],
            "unassigned": mups["sample"][mups["unit"] == 0].tolist(),
            "doubts": [doubt._asdict() for doubt in find_doubts(mups, results.rate_hz)],
            "edits": len(self.log.edits),
            "undo": self.log.edits[-1] if self.log.edits else None,
            "redo": self.log.undone[-1] if self.log.undone else None,
        }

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
                kept, gone = (self._waveforms(group)[unit] for unit in sorted((edit.unit, edit.other)))
                reach = self._samples(SNAP_MS)
                shift = self._best_offset(np.pad(gone, ((0, 0), (reach, reach)), "edge"), kept) - reach
                edit = Merge(edit.unit, edit.other, shift)
        self.log.apply(edit)

    def _describe_unit(self, unit: int, own: Array, shimmer: F32) -> dict[str, Any]:
        rate_hz, (_, learnt) = self.results.rate_hz, self.results.units[unit]
        firing = firing_measures(own["sample"] / rate_hz)
        # The verdict on a train does not hold for the train as it was edited.
        touched = any(
            unit in (edit.unit, getattr(edit, "to_unit", 0), getattr(edit, "other", 0))
            for edit in self.log.edits
            if not isinstance(edit, Rename)
        )
        return {
            "unit": unit,
            "name": self.log.edited.names.get(unit) or None,
            "active": True,
            "template": level(learnt.waveform, rate_hz),
            "center": lead_samples(rate_hz),
            "shimmer": shimmer,
            "measures": asdict(mup_measures(learnt.waveform, rate_hz)) | asdict(firing),
            "train": None if touched else asdict(learnt.train),
            "rate_hz": firing.rate_hz,
            "samples": own["sample"].tolist(),
            "certainties": own["certainty"],
        }

    def _snap(self, unit: int, sample: int, mups: Array) -> int:
        if not 0 <= sample < self.results.length:
            return sample
        group, learnt = self.results.units[unit]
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
        samples = self.recording.read(start - margin, stop + margin, self.results.groups[group])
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
        return {
            unit: self.results.units[unit][1].waveform
            for unit, home in self.log.edited.groups.items()
            if home == group
        }

    def _samples(self, ms: float) -> int:
        return round(ms * self.results.rate_hz / 1e3)
