"""What interference leaves behind gives no firing, and hides no unit."""

import numpy as np
import pytest
from support import needle, ward

from emgd_dsp.learn import remnants


def blanket(t):
    return 1000 * np.tanh(2 * np.sin(2 * np.pi * 50 * t)) * (t % 4 < 1.5)


def faint_blanket(t):
    return 0.375 * blanket(t)


def motor(t):
    return 110 * np.sin(2 * np.pi * 700 * t + 40 * np.sin(t)) * (t % 3.1 < 1.7)


def pump(t):
    since = (t - 0.21) % (1 / 85)
    on = ((t - since) % 3 < 1) & (t >= 0.21)
    return 670 * np.exp(-since / 0.0006) * np.cos(15000 * since) * (since < 0.004) * on


def pops(t):
    onsets = np.cumsum(np.random.default_rng(1).exponential(0.25, 200))
    since = t - np.append(-1, onsets)[np.searchsorted(onsets, t)]
    return 200 * np.exp(-since / 0.0008)


@pytest.mark.parametrize(
    ("dirt", "rate_hz", "noise_uv", "live"),
    [
        (blanket, 31_250, 8, False),
        (blanket, 31_250, 8, True),
        (faint_blanket, 48_000, 5, True),
        (motor, 31_250, 4, False),
        (pump, 20_000, 3, True),
        (pops, 20_000, 8, True),
    ],
)
def test_a_resting_muscle_gives_no_firing(dirt, rate_hz, noise_uv, live):
    record = needle.signal(30, rate_hz=rate_hz, noise_uv=noise_uv)
    record.samples = ward.added(record.samples, dirt, rate_hz)
    assert needle.ids(needle.run(record, live=live).mups) == []


def test_a_unit_in_single_twitches_is_found_under_hum_that_is_switched():
    times = np.cumsum(np.random.default_rng(0).uniform(0.4, 1.2, 20))
    record = needle.signal(times[-1] + 1, (needle.A, times))
    record.samples = ward.added(record.samples, blanket, record.rate_hz)
    needle.assert_units(needle.run(record).mups, [times])


def test_both_flanks_of_a_hum_repeat_and_a_unit_s_pairs_do_not():
    slopes = np.diff(blanket(np.arange(10_000) / 10_000))
    assert remnants._repeats(remnants._rows(slopes, 1000 + 300 * np.arange(12)))
    times = np.add.outer(0.1 * np.arange(1, 7), [0, 0.01]).ravel()
    slopes = np.diff(needle.signal(1, (needle.A, times)).samples[:, 0])
    assert not remnants._repeats(remnants._rows(slopes, np.rint(times * needle.RATE_HZ).astype(int)))
