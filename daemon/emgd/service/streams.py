"""The events that are cut from the rings and the MUPs: `signal`, `raw`, `cleaned`, `mup` and `rate`."""

from collections.abc import Iterator

import numpy as np

from emgd.config import DriveSettings
from emgd.events import Cleaned, Event, Mup, Rate, Raw, Signal, Trace, UnitRate
from emgd.service.messages import Groups, Tick
from emgd_drivers.stream.ring import Ring
from emgd_dsp.arrays import Array
from emgd_dsp.movement.drive import Drive
from emgd_dsp.records import MUP

BIN_S = 0.001
PIECE_S = 0.1  # the most that one event holds
BEHIND_S = 4.0  # what is older is passed over; the ring holds more
MUP_LEAD_S, MUP_TAIL_S = 0.004, 0.008


class Streams:
    def __init__(
        self,
        ring: Ring,
        rate_hz: float,
        groups: Groups,
        smoothing_s: float,
        drive: DriveSettings | None = None,
    ) -> None:
        drive = drive or DriveSettings()
        self._ring, self._rate_hz, self._groups, self._smoothing_s = ring, rate_hz, groups, smoothing_s
        self.cleaned = ring  # as it was decomposed
        self._bin = max(1, round(BIN_S * rate_hz))
        self._piece = self._bin * max(1, round(PIECE_S * rate_hz / self._bin))
        self._next: dict[str, int] = {}  # by topic, the first sample not yet sent
        self._unfinished = self._firings = np.empty(0, MUP)
        self._rated = 0
        self._drive = Drive(len(groups), rate_hz, drive.range_hz)
        self._held_drive = drive.held

    def events(self, tick: Tick, mups: Array) -> Iterator[Event]:
        for start, samples in self._cut("raw", tick, 1):
            yield Raw(start, self._rate_hz, Trace.of(samples))
        for start, samples in self._cut("cleaned", tick, 1):
            yield Cleaned(start, self._rate_hz, Trace.of(samples))
        for start, samples in self._cut("signal", tick, self._bin):
            bins = samples.reshape(-1, self._bin, samples.shape[1])
            yield Signal(start, self._rate_hz, self._bin, Trace.of(bins.min(1)), Trace.of(bins.max(1)))
        if "mup" in tick.wanted:
            yield from self._mups(tick, mups)
        elif len(self._unfinished):
            self._unfinished = self._unfinished[:0]

    def rate(self, tick: Tick, mups: Array, units: dict[int, int]) -> Rate | None:
        """Each train under a Hann window that ends now. `units` gives each one's group, from 1."""
        window = self._smoothing_s * self._rate_hz
        firings = np.concatenate([self._firings, mups[mups["unit"] > 0]], dtype=MUP)
        self._firings = firings = firings[firings["sample"] > tick.sample - window]
        driving = [group for unit, group in units.items() if unit in tick.held or not self._held_drive]
        counts = np.bincount(np.array(driving, int) - 1, minlength=len(self._groups))
        share = self._drive.advance(tick.sample, mups[self._drives(mups, tick)], counts)
        # With no new samples there is no new rate, and an old one must not look new.
        if "rate" not in tick.wanted or tick.sample == self._rated:
            return None
        self._rated = tick.sample
        weights = np.sin(np.pi * (tick.sample - firings["sample"]) / window) ** 2 * 2 / self._smoothing_s
        ids, which = np.unique(firings["unit"], return_inverse=True)
        by_unit = dict(zip(ids.tolist(), np.bincount(which, weights).tolist(), strict=True))
        rates = [UnitRate(group, unit, by_unit.get(unit, 0.0)) for unit, group in sorted(units.items())]
        drive = np.bincount(
            firings["group"], weights * self._drives(firings, tick), len(self._groups)
        ).astype(float)
        return Rate(tick.sample, tick.sample / self._rate_hz, rates, drive.tolist(), share.tolist())

    def _drives(self, mups: Array, tick: Tick) -> Array:
        return np.isin(mups["unit"], list(tick.held)) if self._held_drive else np.asarray(mups["unit"] > 0)

    def _cut(self, topic: str, tick: Tick, multiple: int) -> Iterator[tuple[int, Array]]:
        if topic not in tick.wanted:
            self._next.pop(topic, None)
            return
        stop = tick.sample - tick.sample % multiple
        oldest = stop - round(BEHIND_S * self._rate_hz / multiple) * multiple
        first = max(self._next.get(topic, stop), oldest)
        self._next[topic] = stop
        ring = self.cleaned if topic == "cleaned" else self._ring
        for start in range(first, stop, self._piece):
            yield start, ring.read(start, min(start + self._piece, stop))

    def _mups(self, tick: Tick, mups: Array) -> Iterator[Mup]:
        lead, tail = round(MUP_LEAD_S * self._rate_hz), round(MUP_TAIL_S * self._rate_hz)
        mups = np.concatenate([self._unfinished, mups], dtype=MUP)
        whole = mups["sample"] + tail <= tick.sample
        self._unfinished = mups[~whole]
        for sample, group, unit, certainty, superimposed in mups[whole].tolist():
            waveform = Trace.of(self._ring.read(sample - lead, sample + tail, self._groups[group]).T)
            time_s, host_s = sample / self._rate_hz, tick.host_s - (tick.sample - sample) / self._rate_hz
            yield Mup(
                group + 1, unit or None, sample, time_s, certainty, superimposed, host_s, waveform, lead
            )
