"""A decomposition as its review has left it: edited firings, with waveforms and validity worked out anew."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from emgd.storage.edits import EDITS, Edited, EditLog
from emgd.storage.results import Results, load_results
from emgd_drivers.files import Recording
from emgd_dsp.arrays import F32, Ints
from emgd_dsp.bank import LEAD_MS, TAIL_MS, Train, Unit
from emgd_dsp.quantify.averaging import average_waveforms
from emgd_dsp.quantify.segments import SegmentFitter, trains_of, within
from emgd_dsp.quantify.shapes import MupCutter
from emgd_dsp.validity.verdict import assess

RUNS, RUN_FIRINGS = 5, 50  # a longer train is judged on so many runs of firings, spread over it


def load_reviewed(folder: Path) -> Results:
    """Return a folder's results with its edits applied. The recording is needed only if there are some."""
    results = load_results(folder)
    if not (folder / EDITS).exists() or not (log := EditLog(results)).edits:
        return results
    return Reviser(results, results.open_recording()).apply(log.edited)


class Reviser:
    """It remembers each edited unit, and works on it again only when its train has changed."""

    def __init__(self, results: Results, recording: Recording) -> None:
        self._results, self._recording = results, recording
        self._renewed: dict[int, tuple[Ints, Unit]] = {}

    def apply(self, edited: Edited) -> Results:
        """New units have no template for matching: these banks are for reading, not for the daemon."""
        original, banks = self._results, []
        for bank in original.banks:
            ids = [unit for unit, home in edited.groups.items() if home == bank.group]
            units = {unit: original.units[unit][1] for unit in ids if unit in original.units}
            if touched := sorted(edited.touched.intersection(ids)):
                self._renew(bank.group, trains_of(edited.mups, dict.fromkeys(ids)), touched, units)
            banks.append(bank.with_units(units.values()))
        reviewed = Results(
            original.folder, original.manifest, edited.mups, original.revisions, banks, original.reference
        )
        reviewed.names, reviewed.markers, reviewed.edits = edited.names, edited.markers, edited.changes
        reviewed.touched = frozenset(edited.touched)
        return reviewed

    def _renew(self, group: int, trains: dict[int, Ints], touched: list[int], units: dict[int, Unit]) -> None:
        rate_hz, channels = self._results.rate_hz, self._results.groups[group]
        read = self._results.reader(self._recording, group)
        stale = []
        for unit in touched:
            if unit in self._renewed and np.array_equal(self._renewed[unit][0], trains[unit]):
                units[unit] = self._renewed[unit][1]
            elif len(trains[unit]):
                stale.append(unit)
        waveforms = {unit: known.waveform for unit, known in units.items() if unit not in stale}
        flat = np.zeros((len(channels), round((LEAD_MS + TAIL_MS) * rate_hz / 1e3)), np.float32)
        segments = SegmentFitter(read, self._results.length, rate_hz).segments(trains)
        for unit in stale:
            start, stop = segments[unit]
            inside = within(trains, start, stop)
            firings = [inside[unit], *(inside[other] for other in waveforms)]
            chosen = [firings[0], *(own[:0] for own in firings[1:])]
            earlier = [flat[:0], *waveforms.values()]
            average = average_waveforms(read(start, stop), firings, rate_hz, earlier, chosen)[0]
            waveforms[unit] = average.waveform if average else units[unit].waveform if unit in units else flat
        cutter = MupCutter(read, rate_hz, trains, waveforms)
        for unit in stale:
            train = _judge(cutter, unit, trains[unit])
            known = units.get(unit) or _blank(unit, waveforms[unit])
            units[unit] = replace(
                known, waveform=waveforms[unit], train=train, last_sample=int(trains[unit][-1])
            )
            self._renewed[unit] = trains[unit], units[unit]


def _judge(cutter: MupCutter, unit: int, samples: Ints) -> Train:
    if len(samples) > 2 * RUNS * RUN_FIRINGS:
        starts = np.linspace(0, len(samples) - RUN_FIRINGS, RUNS).astype(np.int64)
        samples = samples[starts[:, None] + np.arange(RUN_FIRINGS)].ravel()
    return assess(samples / cutter.rate_hz, cutter.shapes(unit, samples)[0])


def _blank(unit: int, waveform: F32) -> Unit:
    nothing = np.zeros(0, np.float32)
    return Unit(
        key=unit,
        id=unit,
        published=True,
        active=True,
        last_sample=0,
        train=Train(),
        template=nothing,
        modes=nothing,
        weight=0.0,
        threshold=0.0,
        waveform=waveform,
    )
