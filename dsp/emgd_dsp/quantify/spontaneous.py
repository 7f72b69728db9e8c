"""Spontaneous activity: when a muscle is at rest, and what discharges in it then.

Repeating shapes are peeled off the signal one by one, and told apart by their rhythm first. No motor unit
fires as evenly as a denervated fibre does, and none that is driven fires as seldom as a fasciculation.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy  # which loads its `signal`, a slow import, only when that is used
from scipy.ndimage import binary_dilation, binary_opening, gaussian_filter1d, uniform_filter1d

from emgd_dsp.arrays import F64, Array, Bools, Ints
from emgd_dsp.quantify.interference import turning_points
from emgd_dsp.quantify.rhythm import MIN_DISCHARGES, even_part, is_machine
from emgd_dsp.records import SpontaneousKind as Kind


@dataclass(frozen=True)
class SpontaneousCriteria:
    working_hz: float = 10_000.0  # a signal is resampled to between this and twice it
    smoothing_ms: float = 0.15  # Gaussian deviation of the slope, on which spikes are found and compared
    spike_sds: float = 6.0  # a spike's slope, over the noise's
    min_slope_uv_ms: float = 15.0  # and in a very quiet signal; anything less steep is far away
    core_ms: float = 2.0  # shapes are compared this far to each side of the steepest point
    max_unlikeness: float = 0.2  # energy of a discharge's difference from its shape, over that shape's
    complex_ms: float = 18.0  # a discharge reaches at most this far from its steepest point
    max_shapes: int = 24
    driven_s: float = 0.3  # uneven discharges that follow each other within this are voluntary
    bin_s: float = 0.25  # rest is judged in these,
    min_rest_s: float = 2.0  # and must last this long
    max_rest_uv: float = 20.0  # median size of the background, of which distant effort makes more
    lull: float = 2.0  # a background up to this many times the quietest is a lull
    max_fibre_hz: float = 50.0  # the glossaries' limit for one fibre; a faster train is a circuit of several
    max_fibre_turns: int = 4
    slow_share: float = 0.04  # a sharp wave's slow phase, 6 to 20 ms on, over its amplitude
    pulse_step: float = 0.4  # of its amplitude within one sample: the edge of a stimulator's pulse
    min_fasciculation_uv: float = 100.0
    min_thickness_ms: float = 0.6  # area over amplitude, which a single fibre's spike does not reach


CRITERIA = SpontaneousCriteria()
SHOWN_MS = (-10.0, 30.0)  # a finding's waveform
MAINS_HZ = np.array([50, 60, 100, 120])  # a dimmer or a charger makes even spikes at these rates


class Finding(NamedTuple):
    kind: Kind
    times_s: F64
    rate_hz: float | None  # while it discharges; None for fasciculations, which have no rhythm
    amplitude_uv: float
    waveform: F64  # over SHOWN_MS


class Rest(NamedTuple):
    spans_s: list[tuple[float, float]]
    findings: list[Finding]


def examine_rest(signal: Array, rate_hz: float) -> Rest:
    """Look at some tens of seconds of one channel, which is NaN where lost."""
    if len(signal) < CRITERIA.min_rest_s * rate_hz or not (held := np.isfinite(signal)).any():
        return Rest([], [])
    up, step = math.ceil(CRITERIA.working_hz / rate_hz), max(1, int(rate_hz / CRITERIA.working_hz))
    bridged = np.interp(np.arange(len(signal)), np.flatnonzero(held), signal[held])
    sweep = _Sweep(scipy.signal.resample_poly(bridged, up, step, padtype="line"), rate_hz * up / step, up)
    # A flat channel is not a muscle at rest.
    usable = sweep.bins(held.repeat(up)[::step]).all(axis=1) & (np.ptp(sweep.bins(sweep.signal), axis=1) > 1)
    sizes = np.where(usable, sweep.background_uv(), np.inf)
    quiet = _lasting(sizes < CRITERIA.max_rest_uv)
    lulls = _lasting(quiet & (sizes < CRITERIA.lull * sizes.min()))
    # In the lulls alone, slight effort beside them cannot hide a rhythm. But a dense discharge is no lull.
    tries = [calm for calm in ([quiet] if (quiet == lulls).all() else [quiet, lulls]) if calm.any()]
    rests = (_rest_within(sweep, calm) for calm in tries)
    return max(rests, key=lambda rest: np.diff(rest.spans_s).sum(), default=Rest([], []))


def describe_discharges(signal: Array, rate_hz: float, samples: Ints) -> tuple[Kind | None, float]:
    """Return an even train's kind, which is None at the rate of the mains, and its amplitude."""
    held = np.isfinite(signal)
    sweep = _Sweep(np.interp(np.arange(len(signal)), np.flatnonzero(held), signal[held]), rate_hz, 1)
    finding = sweep.describe_train(samples)
    return finding.kind if finding else None, float(np.ptp(np.median(sweep.waveforms(samples), axis=0)))


def _rest_within(sweep: "_Sweep", calm: Bools) -> Rest:
    even, uneven = sweep.peel(calm)
    stray = np.sort(np.concatenate([*uneven, sweep.spikes()]))
    # The spikes of one MUP are one discharge.
    parts = np.split(stray, np.flatnonzero(np.diff(stray) > sweep.samples(20)) + 1) if len(stray) else []
    lone = np.array([part[np.abs(sweep.slope[part]).argmax()] for part in parts], np.int64)
    driven = np.flatnonzero(lone[3:] - lone[:-3] < 3 * CRITERIA.driven_s * sweep.rate_hz)
    busy = np.zeros(len(calm) + 1, np.bool_)
    runs = [(lone[at], lone[at + 3]) for at in driven]
    for first, last in runs + [(part[0], part[-1]) for part in parts if np.ptp(part) > sweep.samples(60)]:
        busy[first // sweep.bin : last // sweep.bin + 1] = True
    # An effort ends in a few stragglers, which are no fasciculations.
    resting = _lasting(~binary_dilation(busy[:-1] | ~calm, iterations=2))

    def at_rest(samples: Ints) -> Ints:
        return samples[np.append(resting, resting[-1])[samples // sweep.bin]]

    findings = [sweep.describe_train(at_rest(train)) for train in even if not sweep.is_stimulus(train)]
    findings.append(sweep.describe_fasciculations(at_rest(lone), even))
    edges_s = np.flatnonzero(np.diff(resting, prepend=False, append=False)) * sweep.bin / sweep.rate_hz
    return Rest(
        [(start, stop) for start, stop in edges_s.reshape(-1, 2).tolist()], list(filter(None, findings))
    )


def _lasting(bins: Bools) -> Bools:
    lasting: Bools = binary_opening(bins, np.ones(round(CRITERIA.min_rest_s / CRITERIA.bin_s)))
    return lasting


class _Sweep:
    """The signal, and what is left of its slope as shapes are peeled off."""

    def __init__(self, signal: F64, rate_hz: float, upsampled: int) -> None:
        self.signal, self.rate_hz, self.bin = signal, rate_hz, round(CRITERIA.bin_s * rate_hz)
        smoothing = max(1.5 * upsampled, CRITERIA.smoothing_ms * rate_hz / 1e3)
        self.slope = gaussian_filter1d(signal, smoothing, order=1) * rate_hz / 1e3
        self._whole = self._left = self.slope
        self._core, self._upsampled = self.samples(CRITERIA.core_ms), upsampled
        # The quietest bins give the noise, which a long discharge would otherwise raise.
        self._noise = float(np.quantile(np.median(np.abs(self.bins(self.slope)), axis=1), 0.2)) / 0.6745

    def samples(self, ms: float) -> int:
        return round(ms * self.rate_hz / 1e3)

    def bins(self, values: Array) -> Array:
        return values[: len(self.signal) // self.bin * self.bin].reshape(-1, self.bin)

    def background_uv(self) -> F64:
        fast = self.signal - uniform_filter1d(self.signal, self.samples(10))
        sizes: F64 = np.median(np.abs(self.bins(fast)), axis=1)
        return sizes

    def spikes(self) -> Ints:
        """What a large spike's subtraction leaves is none."""
        limit = max(CRITERIA.spike_sds * self._noise, CRITERIA.min_slope_uv_ms)
        peaks: Ints = scipy.signal.find_peaks(np.abs(self._left), limit, distance=2 * self._core)[0]
        taken = np.abs(self._cut(self._whole - self._left, peaks, -self._core, self._core)).max(
            axis=1, initial=0
        )
        return np.compress(np.abs(self._left[peaks]) > 0.5 * taken, peaks)

    def peel(self, calm: Bools) -> tuple[list[Ints], list[Ints]]:
        """Take out the repeating shapes, the commonest first. Return the even trains, and the others."""
        self._whole = self.slope * np.append(calm, calm[-1]).repeat(self.bin)[: len(self.slope)]
        self._left = self._whole.copy()
        even, uneven = list[Ints](), list[Ints]()
        for _ in range(CRITERIA.max_shapes):
            peaks = self.spikes()
            shapes = self._cut(self._left, peaks[:: 1 + len(peaks) // 500], -self._core, self._core)
            energies = (shapes**2).sum(axis=1)
            alike = energies[:, None] + energies - 2 * shapes @ shapes.T < self._tolerance(energies)[:, None]
            common = alike.sum(axis=1) >= 3
            if not common.any():
                break
            # Of a complex, start from the largest spike.
            seed = (common * alike.sum(axis=1) * np.sqrt(energies)).argmax()
            train = self._match(np.median(shapes[alike[seed]], axis=0))
            if not len(train):
                break
            if (part := even_part(train)) is not None:
                train = self._fill(part)
                if not any(self._locked(train, other) for other in even):
                    even.append(train)
            else:
                uneven.append(train)
            self._subtract(train)
        return even, uneven

    def _locked(self, train: Ints, other: Ints) -> bool:
        """Whether one is a late spike of the other's complex, or what its subtraction left."""
        lags = train - other[np.maximum(other.searchsorted(train + self._core) - 1, 0)]
        return bool(np.median(np.abs(lags - np.median(lags))) < self.samples(0.5))

    def _tolerance(self, energy: Array) -> Array:
        return CRITERIA.max_unlikeness * energy + 3 * self._core * self._noise**2

    def _match(self, shape: F64) -> Ints:
        power = uniform_filter1d(self._left**2, len(shape)) * len(shape)
        errors = power - 2 * scipy.signal.oaconvolve(self._left, shape[::-1], "same") + shape @ shape
        limit = min(float(self._tolerance(np.array(shape @ shape))), 0.8 * float(shape @ shape))
        found: Ints = scipy.signal.find_peaks(-errors, -limit, distance=2 * self._core)[0]
        return found

    def _fill(self, train: Ints) -> Ints:
        """Add the discharges that lay under others. Their rhythm says where to look."""
        shape = np.median(self._cut(self._left, train, -self._core, self._core), axis=0)
        fits = scipy.signal.oaconvolve(self._left, shape[::-1], "same") / (shape @ shape)
        intervals, found = np.diff(train), []
        period = float(np.median(intervals))
        for start, interval in zip(train.tolist(), intervals.tolist(), strict=False):
            count, reach = round(interval / period), max(2, round(0.04 * period))
            for due in np.linspace(start, start + interval, count + 1)[1:-1].astype(int) if count < 6 else ():
                best = due - reach + int(fits[due - reach : due + reach].argmax())
                found += [best] * bool(fits[best] > 0.5)
        return np.sort(np.append(train, np.array(found, np.int64)))

    def _subtract(self, train: Ints) -> None:
        """A fast train's whole period goes, and with it every spike of a complex."""
        period = int(np.median(np.diff(train))) if len(train) > 1 else len(self._left)
        reach = min(self.samples(CRITERIA.complex_ms), period // 2)
        start, stop = -reach, min(self.samples(CRITERIA.complex_ms), period - reach - 1)
        wave = np.median(self._cut(self._left, train, start, stop), axis=0)
        places = train[:, None] + np.arange(start, stop + 1)
        inside = (places >= 0) & (places < len(self._left))
        np.subtract.at(self._left, places[inside], np.broadcast_to(wave, places.shape)[inside])

    def _cut(self, values: F64, samples: Ints, start: int, stop: int) -> F64:
        cut: F64 = values.take(samples[:, None] + np.arange(start, stop + 1), mode="clip")
        return cut

    def waveforms(self, samples: Ints) -> F64:
        waves = self._cut(self.signal, samples, *map(self.samples, SHOWN_MS))
        levelled: F64 = waves - np.median(waves[:, : self.samples(6)], axis=1, keepdims=True)
        return levelled

    def is_stimulus(self, train: Ints) -> bool:
        """Whether a train has both a pulse's edge and a machine's beat. A fibre may come close to either."""
        waves = self.waveforms(train)
        steps = np.abs(np.diff(waves)).max(axis=1) * self._upsampled / np.ptp(waves, axis=1)
        times_s = train / self.rate_hz
        on_beat = is_machine(times_s, float(np.median(np.diff(times_s))), self.rate_hz / self._upsampled)
        return on_beat and bool(np.median(steps) > CRITERIA.pulse_step)

    def describe_train(self, train: Ints) -> Finding | None:
        if len(train) < MIN_DISCHARGES:
            return None
        intervals = np.diff(train)
        period = intervals[np.abs(intervals / np.median(intervals) - 1) < 0.3]
        rate_hz = self.rate_hz / float(period.mean() if len(period) else np.median(intervals))
        if np.abs(rate_hz / MAINS_HZ - 1).min() < 0.004:
            return None
        wave, centre = np.median(self.waveforms(train), axis=0), -self.samples(SHOWN_MS[0])
        amplitude = float(np.ptp(wave))
        slow = abs(wave[centre + self.samples(6) : centre + self.samples(20)].mean())
        kind: Kind = "positive sharp wave" if slow > CRITERIA.slow_share * amplitude else "fibrillation"
        # In a fast train the waveform holds the next discharge too.
        turns = len(turning_points(wave[: round(self.rate_hz / rate_hz)], max(0.12 * amplitude, 10)))
        if rate_hz > CRITERIA.max_fibre_hz or turns > CRITERIA.max_fibre_turns:
            kind = "repetitive discharge"
        return Finding(kind, train / self.rate_hz, rate_hz, amplitude, wave)

    def describe_fasciculations(self, samples: Ints, trains: list[Ints]) -> Finding | None:
        """They are counted together, and shown by the one of median size."""
        samples = samples[(samples > self.samples(10)) & (samples < len(self.signal) - self.samples(10))]
        waves = self.waveforms(samples)
        near = waves[:, : self.samples(20)]
        amplitudes = np.ptp(near, axis=1)
        thick = np.abs(near).sum(axis=1) * 1e3 / self.rate_hz > CRITERIA.min_thickness_ms * amplitudes
        # Where a train's discharge was due, it takes more than that one's size to be something else.
        known = np.zeros(len(samples))
        for train in trains:
            due = np.add.outer(train, np.array([-1, 0, 1]) * np.median(np.diff(train))).ravel()
            beside = np.abs(samples[:, None] - due).min(axis=1) < self.samples(CRITERIA.complex_ms)
            known += beside * np.ptp(np.median(self.waveforms(train), axis=0))
        large = amplitudes > np.maximum(CRITERIA.min_fasciculation_uv, 1.5 * known)
        # A discharge returns to its baseline, and the slide of a moving needle does not.
        returns = np.abs(np.median(waves[:, -self.samples(6) :], axis=1)) < 0.5 * amplitudes
        kept = np.flatnonzero(thick & large & returns)
        if not len(kept):
            return None
        typical = kept[np.argsort(amplitudes[kept])[len(kept) // 2]]
        return Finding(
            "fasciculation", samples[kept] / self.rate_hz, None, float(amplitudes[typical]), waves[typical]
        )
