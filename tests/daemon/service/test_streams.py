import numpy as np
import pytest

from emgd.service.daemon import RING_S
from emgd.service.messages import Tick
from emgd.service.streams import BEHIND_S, Streams
from emgd_drivers.stream.ring import Ring
from emgd_dsp.learn.learner import HISTORY_S
from emgd_dsp.records import MUP

RATE_HZ = 10_000.0
NONE = np.empty(0, MUP)


def tick(sample, *wanted):
    return Tick(sample, 100.0, b"", frozenset(wanted), 0)


@pytest.fixture
def signal():
    return np.random.default_rng(0).normal(size=(5000, 3)).astype(np.float32)


@pytest.fixture
def streams(signal):
    ring = Ring(3, 10_000)
    ring.write(0, signal[:3000])
    ring.write(3100, signal[3100:])
    signal[3000:3100] = np.nan
    return Streams(ring, RATE_HZ, ((0,), (1, 2)), 0.6)


def test_the_ring_holds_what_its_readers_need():
    assert max(HISTORY_S, BEHIND_S) + 1 < RING_S


def test_raw_is_every_sample_and_signal_keeps_the_peaks(streams, signal):
    events = [e for at in (0, 333, 333, 2777, 5000) for e in streams.events(tick(at, "raw", "signal"), NONE)]
    raw, reduced = ([event for event in events if event.topic == topic] for topic in ("raw", "signal"))
    np.testing.assert_array_equal(np.concatenate([event.samples.array for event in raw]), signal)
    assert [event.sample for event in raw] == [0, 333, 1333, 2333, 2777, 3777, 4777]
    bins = signal.reshape(-1, 10, 3)
    np.testing.assert_array_equal(np.concatenate([event.high.array for event in reduced]), bins.max(1))
    np.testing.assert_array_equal(np.concatenate([event.low.array for event in reduced]), bins.min(1))


def test_nothing_is_made_for_nobody(streams):
    mups = np.array([(500, 1, 0, 0.1, False)], MUP)
    assert [event for at in (0, 1000) for event in streams.events(tick(at, "firing"), mups)] == []
    assert streams.rate(tick(1000, "firing"), mups, {}) is None


def test_a_long_gap_is_jumped(streams):
    list(streams.events(tick(5000, "raw"), NONE))
    events = list(streams.events(tick(10**9, "raw"), NONE))
    assert sum(len(event.samples.array) for event in events) == BEHIND_S * RATE_HZ


def test_a_mup_waits_for_its_tail(streams, signal):
    assert list(streams.events(tick(520, "mup"), np.array([(500, 1, 0, 0.1, True)], MUP))) == []
    (mup,) = streams.events(tick(1000, "mup"), NONE)
    assert (mup.group, mup.unit, mup.superimposed, mup.host_s) == (2, None, True, pytest.approx(99.95))
    np.testing.assert_array_equal(mup.waveform.array[:, mup.center], signal[500, 1:])


def test_rates_are_the_trains_rates_and_stop_with_the_samples(streams):
    rows = [
        (at, 1, unit, 1, False)
        for unit, step in ((5, 1250), (6, 800), (0, 90))
        for at in range(0, 20_000, step)
    ]
    rate = streams.rate(tick(20_000, "rate"), np.array(rows, MUP), {5: 2, 6: 2, 7: 1})
    assert {unit.unit: unit.rate_hz for unit in rate.units} == pytest.approx({5: 8, 6: 12.5, 7: 0}, rel=0.01)
    assert rate.drive_hz == pytest.approx([0, 20.5], rel=0.01)
    assert streams.rate(tick(20_000, "rate"), NONE, {}) is None
    assert streams.rate(tick(27_000, "rate"), NONE, {5: 2}).drive_hz == [0, 0]
