"""Small needle signals whose every firing is chosen, and ways to run and judge the decomposer on them."""

import functools
from dataclasses import dataclass

import numpy as np

from emgd_dsp.decompose import decompose
from emgd_dsp.engine import LiveEngine
from emgd_dsp.live.decomposer import NeedleDecomposer
from emgd_dsp.live.packing import pack
from emgd_dsp.records import MUP
from emgd_dsp.settings import DecompositionSettings

RATE_HZ = 10_000.0
FULL = DecompositionSettings()

# A shape is a sum of spikes: (uV or one for each channel, width in ms, lag in ms).
A = ((400, 0.25, 0),)
B = ((-300, 0.2, 0), (120, 0.3, 0.9))
C = ((90, 0.2, -0.8), (260, 0.18, 0), (-150, 0.35, 1.2))


def scaled(shape, gain):
    return tuple((np.multiply(size, gain), width, lag) for size, width, lag in shape)


def train(start_s, stop_s, rate_hz, seed=0, cv=0.1):
    intervals = np.random.default_rng([seed, round(10 * rate_hz)]).normal(1, cv, 3000) / rate_hz
    times = start_s + np.cumsum(intervals) - intervals[0]
    return times[times < stop_s - 0.03]


@dataclass
class Signal:
    samples: np.ndarray
    rate_hz: float

    def read(self, start, stop, channels):
        out = np.full((stop - start, len(channels)), np.nan, np.float32)
        low, high = max(start, 0), min(stop, len(self.samples))
        if low < high:
            out[low - start : high - start] = self.samples[low:high, list(channels)]
        return out


def signal(seconds, *units, rate_hz=RATE_HZ, channels=1, noise_uv=3.0, seed=0):
    """Each unit is (shape, firing times in s). A shape may be a function of the firing time."""
    samples = np.random.default_rng(seed).normal(0, noise_uv, (round(seconds * rate_hz), channels))
    for shape, times in units:
        for time in times:
            near = np.arange(max(0, int((time - 0.01) * rate_hz)), int((time + 0.02) * rate_hz))
            near = near[near < len(samples)]
            for size, width, lag in shape(time) if callable(shape) else shape:
                # An amplifier filters before it samples, so no spike is narrower than a sample.
                x = (1000 * (near[:, None] / rate_hz - time) - lag) / max(width, 1000 / rate_hz)
                samples[near] += np.asarray(size) * x * np.exp(-(x**2) / 2)
    return Signal(samples.astype(np.float32), rate_hz)


def run(record, groups=((0,),), settings=FULL, **options):
    return decompose(record.read, len(record.samples), record.rate_hz, groups, settings, **options)


def ids(mups):
    return sorted(set(mups["unit"].tolist()) - {0})


def units_at(mups, times, rate_hz=RATE_HZ, within_ms=0.6):
    """For each firing time, the ids published at it, as a (times, ids from 0) table of counts."""
    near = np.abs(mups["sample"] / rate_hz - np.asarray(times)[:, None]) <= within_ms / 1000
    table = near.astype(int) @ (mups["unit"][:, None] == np.arange(mups["unit"].max(initial=0) + 1))
    table[:, 0] = 0
    return table


def follow(mups, times, rate_hz=RATE_HZ, within_ms=0.6):
    """Return the id that best follows a train, the share that it finds, and the share of it that is right."""
    hits = (units_at(mups, times, rate_hz, within_ms) > 0).sum(0)
    unit = int(hits.argmax())
    return unit, hits[unit] / len(times), hits[unit] / max(1, np.count_nonzero(mups["unit"] == unit))


def assert_units(mups, trains, rate_hz=RATE_HZ, found=0.9, right=0.95):
    """Check that the MUPs hold these trains and no others, and return their ids."""
    scores = [follow(mups, times, rate_hz) for times in trains]
    assert sorted(unit for unit, _, _ in scores) == ids(mups), scores
    assert all(f >= found and r >= right for _, f, r in scores), scores
    return [unit for unit, _, _ in scores]


def between(mups, start_s, stop_s=np.inf, rate_hz=RATE_HZ):
    return mups[(mups["sample"] >= start_s * rate_hz) & (mups["sample"] < stop_s * rate_hz)]


def three_units(seconds, seed=0):
    return [
        (shape, train(start, seconds, rate, seed))
        for shape, start, rate in ((A, 0.05, 10), (B, 0.08, 11.7), (C, 0.11, 13.3))
    ]


@functools.cache
def learnt(rate_hz=RATE_HZ):
    """A bank of A, B and C, and their ids."""
    units = three_units(5)
    result = run(signal(5, *units, rate_hz=rate_hz))
    return result.banks[0], assert_units(result.mups, [times for _, times in units], rate_hz)


def hot_path(bank, channels=1, settings=FULL):
    decomposer = NeedleDecomposer(bank.rate_hz, channels, [range(channels)], settings)
    decomposer.adopt(pack(bank))
    return decomposer


class Live:
    """The hot path and the learner in step, so that a test can act between two turns."""

    def __init__(self, record, groups=((0,),), banks=(), next_id=1, settings=FULL):
        self.record, self.mups, self.updates = record, np.zeros(0, MUP), []
        self.engine = LiveEngine(
            *(record.rate_hz, record.samples.shape[1], groups, settings),
            banks=banks,
            next_id=next_id,
            adoption_turns=0,
            on_update=self.updates.append,
        )
        self.decomposer, self.learner = self.engine.decomposer, self.engine.learner

    @property
    def now(self):
        return self.engine.position

    def until(self, time_s):
        """Run on, and return the updates of that time."""
        before = len(self.updates)
        while self.now < round(time_s * self.record.rate_hz):
            block = self.record.samples[self.now : self.now + self.engine.turn]
            assert len(block), "the record has ended"
            self.mups = np.concatenate([self.mups, self.engine.process(block)], dtype=MUP)
        return self.updates[before:]

    @property
    def bank(self):
        return [update.bank for update in self.updates if update.bank][-1]

    @property
    def published(self):
        return sorted(unit.id for unit in self.bank.units if unit.published)


def changes(updates, *kinds):
    return [change for update in updates for change in update.changes if change.kind in kinds]
