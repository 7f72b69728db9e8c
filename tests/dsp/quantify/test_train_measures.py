"""Each measure recovers what was put into the trains."""

import numpy as np
import pytest
from support.pool import HZ_PER_DRIVE, RAMP, TIMES_S, fire, ramp_train

from emgd_dsp.quantify import discharge
from emgd_dsp.quantify.common_input import coherence, histogram, synchrony
from emgd_dsp.quantify.discharge import Smoothed, delta_f, smoothed
from emgd_dsp.quantify.recruitment import bouts

LONG_S = np.arange(300_000) / 1000


@pytest.fixture
def random():
    return np.random.default_rng(0)


def test_the_smoothed_rate_is_the_true_one_though_firings_are_missed(random, monkeypatch):
    train = ramp_train(4, random)
    train = np.delete(train, np.arange(10, len(train) - 10, 15))
    rate = smoothed(train)
    true_hz = 10 + HZ_PER_DRIVE * (np.interp(rate.times_s, TIMES_S, RAMP) - 4)
    assert np.abs(rate.rates_hz - true_hz).mean() < 0.3
    monkeypatch.setattr(discharge, "PIECE", 40)
    monkeypatch.setattr(discharge, "MARGIN", 80)
    assert smoothed(train).rates_hz == pytest.approx(rate.rates_hz, abs=0.2)


@pytest.mark.parametrize("hysteresis", [0, 3, 6])
def test_delta_f_is_the_hysteresis(random, hysteresis):
    controls = [smoothed(ramp_train(threshold, random)) for threshold in np.linspace(1, 4, 8)]
    values = delta_f(smoothed(ramp_train(12, random, hysteresis)), controls)
    assert len(values) == 8 and np.mean(values) == pytest.approx(HZ_PER_DRIVE * hysteresis, abs=0.3)


def test_a_control_must_lead_follow_the_drive_and_not_saturate():
    def rate(first_s, *rates_hz):
        return Smoothed(np.array([first_s, 6.0, 10.0, 14.0, 18.0]), np.array(rates_hz, float))

    test = Smoothed(np.array([6.0, 10.0, 14.0]), np.array([8.0, 12.0, 7.0]))
    assert delta_f(test, [rate(2, 8, 12, 15, 10, 7)]) == [2]
    assert not delta_f(
        test, [rate(5.5, 8, 12, 15, 10, 7), rate(2, 8, 9, 10, 16, 7), rate(2, 8, 12, 12.3, 10, 7)]
    )


def test_bouts_leave_out_strays_and_bridge_short_rests():
    times_s = np.concatenate([[0.2], *(start + np.arange(10) / 10 for start in (2, 3.6, 8)), [12, 12.1]])
    assert [(bout[0], len(bout)) for bout in bouts(times_s)] == [(2, 20), (8, 10)]


@pytest.mark.parametrize("share", [0.3, 0.7])
def test_coherence_is_the_square_of_the_share_of_common_firings(random, share):
    def poisson(rate_hz):
        return random.uniform(0, 300, round(300 * rate_hz))

    common = poisson(20 * share)
    found = coherence([np.sort(np.append(common, poisson(20 * (1 - share)))) for _ in range(2)])
    assert found.values[2:].mean() == pytest.approx(share**2, abs=0.02)


def test_coherence_finds_a_common_rhythm_and_chance_keeps_to_the_limit(random):
    def trains(count, depth_hz):
        drive = depth_hz * np.sin(2 * np.pi * 21 * LONG_S)
        return [fire(9 + unit + drive, random, 0.2) for unit in range(count)]

    found = coherence([*trains(6, 4), np.arange(5, 9, 0.1)])
    assert (found.values.argmax(), found.units) == (21, 6) and found.values[21] > 10 * found.limit
    chance = [coherence(trains(2, 0)) for _ in range(10)]
    assert np.mean([each.values[1:] > each.limit for each in chance]) == pytest.approx(0.05, abs=0.025)
    assert coherence([np.arange(0, 4, 0.1)] * 2) is None


@pytest.mark.parametrize("extra_hz", [0, 0.5, 1])
def test_synchrony_counts_the_extra_firings_in_common(random, extra_hz):
    common = random.uniform(0, 2000, round(2000 * extra_hz))
    one, other = (
        np.sort(
            np.append(
                fire(np.full(2_000_000, hz - extra_hz), random, 0.2),
                common + random.normal(0, 0.001, len(common)),
            )
        )
        for hz in (10, 12)
    )
    found = synchrony([one], [other])
    assert found.cis_hz == pytest.approx(extra_hz, abs=0.06)
    assert found.k == pytest.approx(1 + extra_hz / (10 * 12 * 0.011), abs=0.05)
    assert synchrony([one[:30]], [other]) is None


def test_a_histogram_shows_a_reflex_s_latency_and_size(random):
    triggers_s = np.arange(1, 310, 0.5)  # the last twenty find the unit silent
    train = np.sort(np.append(fire(np.full(len(LONG_S), 10), random, 0.2), triggers_s[:590:2] + 0.032))
    found = histogram([train], triggers_s)
    assert (found.triggers, found.times_ms[found.counts.argmax()]) == (598, 32)
    assert found.cusum[found.times_ms == 40] - found.cusum[found.times_ms == 20] == pytest.approx(
        0.5, abs=0.05
    )
