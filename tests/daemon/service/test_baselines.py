import numpy as np
import pytest

from emgd.events import Baseline
from emgd.service.alarms import Health
from emgd.service.baselines import RestWatch
from emgd.service.signal_alarms import SignalAlarms
from emgd_drivers.stream.ring import Ring
from emgd_dsp.quantify.quality import Quality, signal_quality

CHECKUP_S = 0.25


def first_alarm_s(signal, rate_hz):
    """When a channel whose baseline is its first second is found to discharge."""
    baseline = Baseline(1, signal_quality(signal[:rate_hz, None], rate_hz)[0].activity_uv, True, 2.0)
    ring, watch, step = Ring(1, 12 * rate_hz), RestWatch(), round(CHECKUP_S * rate_hz)
    for first in range(0, len(signal), step):
        ring.write(first, signal[first : first + step, None].astype(np.float32))
        if list(watch.alarms(ring, rate_hz, [baseline])):
            return ring.head / rate_hz
    return None


def rest(rate_hz, seconds):
    time = np.arange(seconds * rate_hz) / rate_hz
    return np.random.default_rng(1).normal(0, 3, len(time)) + 300 + 40 * np.sin(2 * np.pi * 0.7 * time)


@pytest.mark.parametrize("rate_hz", [1_000, 10_000])
def test_rest_with_a_wandering_baseline_a_click_and_a_gap_raises_nothing(rate_hz):
    signal = rest(rate_hz, 600)
    signal[5 * rate_hz] += 2000
    signal[9 * rate_hz : 10 * rate_hz] = np.nan
    assert first_alarm_s(signal, rate_hz) is None


@pytest.mark.parametrize(("size_uv", "length_s"), [(60, 0.15), (9, 1)])
def test_a_short_burst_or_a_weak_one_is_found_at_once(size_uv, length_s):
    signal, length = rest(1_000, 10), round(1_000 * length_s)
    signal[5_180 : 5_180 + length] += np.random.default_rng(2).normal(0, size_uv, length)
    assert 5.18 < first_alarm_s(signal, 1_000) <= 5.5


def test_a_small_slow_fibrillation_is_found():
    signal, time_ms = rest(10_000, 10), np.arange(-20, 21) / 10
    for first in range(50_000, 99_000, 5_000):
        signal[first : first + 41] += 130 * time_ms * np.exp(-((time_ms / 0.7) ** 2))  # 80 uV peak to peak
    assert 5 < first_alarm_s(signal, 10_000) <= 6.25


@pytest.mark.parametrize(("level", "said"), [(150, []), (210, ["above"]), (45, ["below"])])
def test_activity_must_stay_outside_its_baseline(level, said):
    alarms, baselines = SignalAlarms(), [Baseline(2, 100, False, 2.0)]
    for now in range(6):
        assert alarms.active == []
        alarms.update(now, Health(quality=[Quality(), Quality(activity_uv=level)], baselines=baselines))
    assert [(a.kind, a.channel, a.message.split()[6]) for a in alarms.active] == [
        ("activity", 2, s) for s in said
    ]
