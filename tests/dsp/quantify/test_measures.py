from dataclasses import asdict

import msgpack
import numpy as np
import pytest

from emgd_dsp.quantify.firing import FiringMeasures, firing_measures, idi_histogram
from emgd_dsp.quantify.mup import mup_measures
from emgd_dsp.simulate import trains

RATE_HZ = 50_000
TRIPHASIC = [(6, 0), (7, -100), (8, 0), (9, 400), (10, 0), (12, -100), (14, 0)]


def drawn(corners, rate_hz=RATE_HZ):
    """Straight lines between (ms, uV), on one channel."""
    return np.interp(np.arange(round(0.028 * rate_hz)) * 1e3 / rate_hz, *zip(*corners, strict=True))[None]


@pytest.mark.parametrize("rate_hz", [10_000, RATE_HZ])
@pytest.mark.parametrize(("sign", "offset_uv"), [(1, 0), (-1, 3_000)])
def test_a_triphasic_mup(rate_hz, sign, offset_uv):
    measures = mup_measures(sign * drawn(TRIPHASIC, rate_hz) + offset_uv, rate_hz)
    assert measures.amplitude_uv == pytest.approx(500)
    assert (measures.onset_ms, measures.end_ms) == pytest.approx((6.1, 13.8), abs=0.11)  # at 10 uV
    assert measures.duration_ms == pytest.approx(7.7, abs=0.11)
    assert measures.area_uv_ms == pytest.approx(100 + 400 + 200 - 1.5, abs=1.1)
    assert measures.thickness_ms == pytest.approx(1.397, abs=0.003)
    assert measures.size_index == pytest.approx(1.397 - 0.602, abs=0.003)
    assert (measures.phases, measures.turns, measures.jiggle) == (3, 3, None)


@pytest.mark.parametrize(("notch_uv", "turns"), [(20, 1), (30, 3)])
def test_a_notch_makes_turns_only_when_deep_enough(notch_uv, turns):
    measures = mup_measures(drawn([(7, 0), (8, 300), (9, 300 - notch_uv), (10, 300), (11, 0)]), RATE_HZ)
    assert (measures.phases, measures.turns) == (1, turns)


@pytest.mark.parametrize(("dip_uv", "phases"), [(-15, 1), (-25, 3)])
def test_a_crossing_makes_phases_only_when_deep_enough(dip_uv, phases):
    assert mup_measures(drawn([(7, 0), (8, 300), (9, dip_uv), (10, 300), (11, 0)]), RATE_HZ).phases == phases


def test_a_tiny_mup_has_a_duration_and_phases():
    measures = mup_measures(drawn([(7, 0), (8, 12), (9, 0), (10, -12), (11, 0)]), RATE_HZ)
    assert measures.duration_ms == pytest.approx(3.6, abs=0.05)
    assert (measures.phases, measures.turns) == (2, 2)


def test_a_satellite_is_no_part_of_the_mup():
    with_satellite = drawn([*TRIPHASIC, (20, 0), (20.5, 80), (21, 0)])
    assert mup_measures(with_satellite, RATE_HZ) == mup_measures(drawn(TRIPHASIC), RATE_HZ)


def test_a_rippling_template_is_neither_long_nor_polyphasic():
    ripple = 30 * np.sin(2 * np.pi * np.arange(1_400) / 125)
    measures = mup_measures(4 * drawn(TRIPHASIC) + ripple, RATE_HZ)
    assert (measures.phases, measures.turns) == (3, 3)
    assert 6.5 < measures.duration_ms < 8


def test_a_long_polyphasic_mup_is_not_taken_for_ripple():
    corners = [(4, 0), *((5 + ms, 200 * (-1) ** ms) for ms in range(15)), (20, 0)]
    measures = mup_measures(drawn(corners), RATE_HZ)
    assert (measures.phases, measures.turns) == (15, 15)
    assert measures.duration_ms == pytest.approx(15.9, abs=0.05)


def test_the_largest_channel_is_measured():
    measures = mup_measures(np.vstack([drawn(TRIPHASIC), 2 * drawn(TRIPHASIC)]), RATE_HZ)
    assert (measures.channel, measures.amplitude_uv) == (1, pytest.approx(1_000))


def test_a_flat_waveform():
    measures = mup_measures(np.zeros((1, 280)), 10_000, np.zeros((9, 1, 280)))
    assert (measures.duration_ms, measures.phases, measures.turns) == (0, 0, 0)
    assert (measures.size_index, measures.jiggle) == (None, None)


def spike(shift_ms=0.0):
    """Even about its peak and without a mean, so a change of size resembles neither a shift nor a slope."""
    t = (np.arange(1_400) * 1e3 / RATE_HZ - 8 - shift_ms) / 0.4
    return 500 * (1 - t**2) * np.exp(-(t**2) / 2)[None]


def test_jiggle_is_the_change_from_one_mup_to_the_next():
    shimmer = np.array([spike() * size for size in [0.9, 1.1] * 10])
    assert mup_measures(spike(), RATE_HZ, shimmer).jiggle == pytest.approx(0.2, abs=0.002)
    assert mup_measures(spike(), RATE_HZ, shimmer[:4]).jiggle is None


def test_noise_misalignment_wander_and_one_superposition_are_not_jiggle():
    rng = np.random.default_rng(0)
    shimmer = np.array([spike(rng.uniform(-0.05, 0.05)) for _ in range(30)])
    shimmer += rng.normal(0, 15, shimmer.shape) + rng.normal(0, 200, (30, 1, 1))
    shimmer[7] += spike(1)
    shimmer[9, 0, 400] = np.nan
    assert mup_measures(spike(), RATE_HZ, shimmer).jiggle < 0.02


def test_jiggle_follows_the_fibres_jitter():
    rng = np.random.default_rng(0)
    unit = trains.random_unit(rng, "neurogenic")
    shimmers = (trains.mups(rng, unit, 40, RATE_HZ, jitter_us, 10)[:, None] for jitter_us in (0, 30, 150))
    none, normal, raised = (mup_measures(mups.mean(axis=0), RATE_HZ, mups).jiggle for mups in shimmers)
    assert none < 0.01 < normal < raised / 3


def test_jiggle_is_not_given_where_noise_hides_it():
    shimmer = spike() + np.random.default_rng(0).normal(0, 100, (30, 1, 1_400))
    assert mup_measures(spike(), RATE_HZ, shimmer).jiggle is None


def test_firing_measures_see_through_missed_firings_and_a_rest():
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.normal(0.08, 0.008, 1_000))
    times[500:] += 30
    measures = firing_measures(times[rng.random(1_000) < 0.8])
    assert (measures.rate_hz, measures.idi_mean_ms) == pytest.approx((12.5, 80), rel=0.02)
    assert (measures.idi_sd_ms, measures.idi_cv) == pytest.approx((8, 0.1), rel=0.12)
    assert measures.identified == pytest.approx(0.8, abs=0.03)


@pytest.mark.parametrize("times", [[], [1.0, 1.1]])
def test_too_few_firings_have_no_rate(times):
    assert firing_measures(times) == FiringMeasures(len(times))


def test_the_idi_histogram():
    counts = idi_histogram([0.2, 0.3, 0.4, 0.405, 0.7, 5.0])
    assert {bin: count for bin, count in enumerate(counts) if count} == {0: 1, 10: 2, 29: 1}
    assert list(idi_histogram([])) == [0] * 30


def test_measures_are_plain_data():
    wave = spike().astype(np.float32)
    for measures in mup_measures(wave, RATE_HZ, np.array([wave] * 6)), firing_measures(np.arange(9) / 10):
        assert msgpack.unpackb(msgpack.packb(asdict(measures), strict_types=True)) == asdict(measures)
