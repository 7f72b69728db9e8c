import numpy as np
import pytest

from emgd_dsp.live.lpd import filtered

RATES_HZ = [4_000.0, 10_000.0, 23_437.5, 31_250.0, 50_000.0]


def test_at_the_working_rate_it_is_the_central_difference():
    samples = np.zeros((40, 1), np.float32)
    samples[20] = 10
    out, first = filtered(samples, 0, 10_000.0)
    expected = np.zeros(out.shape[1])
    expected[19 - first], expected[21 - first] = 5, -5
    assert out[0] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("rate_hz", RATES_HZ)
def test_a_ramp_gives_its_slope_and_an_offset_nothing(rate_hz):
    ramp = np.arange(300) * 10_000 / rate_hz
    out, _ = filtered(np.stack([ramp, -3 * ramp, np.full(300, 500)], 1).astype(np.float32), 0, rate_hz)
    assert out.shape[1] > 50
    assert np.abs(out - [[1], [-3], [0]]).max() < 0.01


@pytest.mark.parametrize("first", [0, 2**40 + 3])
def test_a_sine_has_the_gain_of_three_differences_and_no_lag(first):
    rate_hz, hz = 31_250.0, 1000
    out, start = filtered(np.sin(2 * np.pi * hz / rate_hz * np.arange(600))[:, None], first, rate_hz)
    gain = 2 * np.sin(2 * np.pi * hz / rate_hz * np.arange(1, 4)).sum() * 3.125 / 12
    samples = (start + np.arange(out.shape[1])) * 3.125 - first
    assert out[0] == pytest.approx(gain * np.cos(2 * np.pi * hz / rate_hz * samples), abs=0.02)


def test_a_lost_sample_spoils_only_its_neighbours():
    samples = np.zeros((100, 1), np.float32)
    samples[50] = np.nan
    out, first = filtered(samples, 0, 10_000.0)
    lost = set((first + np.flatnonzero(np.isnan(out[0]))).tolist())
    assert {49, 50, 51} <= lost <= set(range(46, 55))
