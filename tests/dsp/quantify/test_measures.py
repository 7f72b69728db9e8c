from dataclasses import asdict

import msgpack
import numpy as np
import pytest
from benchmarks import single_trains as trains
from scipy.ndimage import gaussian_filter1d

from emgd_dsp.quantify.firing import FiringMeasures, firing_measures, idi_histogram
from emgd_dsp.quantify.mup import mup_measures
from emgd_dsp.quantify.templates import fit_templates

RATE_HZ = 50_000
TRIPHASIC = [(6, 0), (7, -100), (8, 0), (9, 400), (10, 0), (12, -100), (14, 0)]
BLUR_MS = 1.6  # smoothing lengthens a MUP that starts and ends in corners by up to this


def drawn(corners, rate_hz=RATE_HZ):
    """Straight lines between (ms, uV). The firing is at 8 ms."""
    return np.interp(np.arange(round(0.028 * rate_hz)) * 1e3 / rate_hz, *zip(*corners, strict=True))


def placed(mups, firings, rate_hz):
    signal = np.zeros(firings[-1] + round(0.1 * rate_hz))
    for start, mup in zip(firings - round(0.008 * rate_hz), mups, strict=True):
        signal[start : start + len(mup)] += mup
    return signal


def fired(count, rate_hz, firing_hz=10, seed=0):
    intervals = np.random.default_rng(seed).normal(1, 0.15, count) / firing_hz
    return np.rint((0.05 + np.cumsum(intervals)) * rate_hz).astype(np.int64)


def measured(mups, rate_hz=RATE_HZ, spoil=lambda signal: signal, firing_hz=10, markers=None):
    """Measure a train of these MUPs, or of 20 of one."""
    mups = [mups] * 20 if np.ndim(mups) == 1 else mups
    firings = fired(len(mups), rate_hz, firing_hz)
    return mup_measures(
        fit_templates(spoil(placed(mups, firings, rate_hz)), {1: firings}, rate_hz)[1], markers
    )


def noisy(sd_uv, smoothing, seed=0):
    def spoil(signal):
        noise = gaussian_filter1d(np.random.default_rng(seed).normal(size=len(signal)), smoothing)
        return signal + noise * sd_uv / noise.std()

    return spoil


@pytest.mark.parametrize("rate_hz", [4_000, 10_000, RATE_HZ])
@pytest.mark.parametrize(("sign", "offset_uv"), [(1, 0), (-1, 3_000)])
def test_a_triphasic_mup(rate_hz, sign, offset_uv):
    measures = measured(sign * drawn(TRIPHASIC, rate_hz), rate_hz, lambda signal: signal + offset_uv)
    assert measures.amplitude_uv == pytest.approx(500, abs=1)
    assert (measures.onset_ms, measures.end_ms) == pytest.approx((-2, 6), abs=BLUR_MS / 2)
    assert measures.area_uv_ms == pytest.approx(100 + 400 + 200, abs=5)
    assert measures.thickness_ms == pytest.approx(1.4, abs=0.01)
    assert measures.size_index == pytest.approx(1.4 - 0.602, abs=0.01)
    assert (measures.phases, measures.turns, measures.duration_note) == (3, 3, None)


def test_a_reviewer_s_markers_set_the_duration_and_what_rests_on_it():
    measures = measured(drawn(TRIPHASIC), markers=(0, 2))
    assert (measures.duration_ms, measures.phases, measures.duration_note) == (2, 1, "set in review")
    assert measures.area_uv_ms == pytest.approx(400, abs=2)


@pytest.mark.parametrize(("notch_uv", "turns"), [(20, 1), (30, 3)])
def test_a_notch_makes_turns_only_when_deep_enough(notch_uv, turns):
    measures = measured(drawn([(7, 0), (8, 300), (9, 300 - notch_uv), (10, 300), (11, 0)]))
    assert (measures.phases, measures.turns) == (1, turns)


@pytest.mark.parametrize(("dip_uv", "phases"), [(-15, 1), (-25, 3)])
def test_a_crossing_makes_phases_only_when_deep_enough(dip_uv, phases):
    assert measured(drawn([(7, 0), (8, 300), (9, dip_uv), (10, 300), (11, 0)])).phases == phases


def test_a_tiny_mup_has_a_duration_and_phases():
    measures = measured(drawn([(6, 0), (7, 12), (8, 0), (9, -12), (10, 0)]))
    assert measures.duration_ms == pytest.approx(4, abs=1)
    assert (measures.phases, measures.turns) == (2, 2)


def test_a_satellite_is_no_part_of_the_mup():
    with_satellite = measured(drawn([*TRIPHASIC, (20, 0), (20.5, 80), (21, 0)]))
    assert with_satellite.duration_ms == pytest.approx(measured(drawn(TRIPHASIC)).duration_ms, abs=0.05)


def test_a_long_polyphasic_mup_is_measured_whole():
    measures = measured(drawn([(4, 0), *((5 + ms, 200 * (-1) ** ms) for ms in range(15)), (20, 0)]))
    assert (measures.phases, measures.turns, measures.polyphasic) == (15, 15, True)
    assert measures.duration_ms == pytest.approx(16, abs=BLUR_MS)


def test_a_slow_tail_s_duration_repeats_in_noise_and_changes_smoothly_with_its_size():
    def tailed(uv):
        return drawn([(5, 0), (7, -100), (8, 0), (9, 400), (10, -uv), (16, -0.6 * uv), (27, 0)], 10_000)

    durations = [measured([tailed(20)] * 50, 10_000, noisy(15, 15, seed)).duration_ms for seed in range(8)]
    assert np.std(durations) < 0.8
    steps = np.diff([measured(tailed(uv), 10_000).duration_ms for uv in range(10, 60, 2)])
    assert steps.min() > -0.1 and steps.max() < 1 < 5 < steps.sum()


@pytest.mark.parametrize("firing_hz", [10, 40])
def test_neighbours_wander_and_lost_samples_leave_a_template_alone(firing_hz):
    small, large = (
        drawn(TRIPHASIC, 10_000) / 2,
        drawn([(0, 0), (7, -900), (9, 3000), (12, -700), (27, 0)], 10_000),
    )
    firings = {1: fired(8 * firing_hz, 10_000, firing_hz), 2: fired(100, 10_000, seed=1)}
    signal = placed([large] * 100, firings[2], 10_000)
    own = placed([small] * len(firings[1]), firings[1], 10_000)
    signal[: len(own)] += own
    signal += 300 * np.sin(np.arange(len(signal)) / 4_000)
    signal[20_000:24_000] = np.nan
    template = fit_templates(signal, firings, 10_000)[1]
    assert np.abs(template.wave[template.core] - small).max() < 8
    assert np.median(np.ptp(template.mups - small, axis=1)) < 25
    assert mup_measures(template).duration_ms == pytest.approx(8, abs=BLUR_MS + 0.4)


def test_what_cannot_be_trusted_is_empty_with_its_reason():
    wave = drawn(TRIPHASIC, 10_000)
    for measures, note in [
        (measured([wave] * 4, 10_000), "too few firings"),
        (measured(wave / 4, 10_000, noisy(200, 20)), "too noisy"),
        (measured(0 * wave, 10_000), "too small"),
        (measured(wave, 10_000, lambda signal: signal * np.nan), "too few firings"),
    ]:
        assert measures.duration_note == note
        assert {measures.duration_ms, measures.area_uv_ms, measures.size_index, measures.phases} == {None}


def spike(shift_ms=0.0):
    """Even about its peak and without a mean, so a change of size resembles neither a shift nor a slope."""
    t = (np.arange(1_400) * 1e3 / RATE_HZ - 8 - shift_ms) / 0.4
    return 500 * (1 - t**2) * np.exp(-(t**2) / 2)


def test_jiggle_is_the_change_from_one_mup_to_the_next():
    mups = [spike() * size for size in [0.9, 1.1] * 10]
    assert measured(mups).jiggle == pytest.approx(0.2, abs=0.01)
    assert (measured(mups[:4]).jiggle, measured(mups[:4]).jiggle_note) == (None, "too few firings")


def test_noise_misalignment_wander_and_one_superposition_are_not_jiggle():
    rng = np.random.default_rng(0)
    mups = np.array([spike(rng.uniform(-0.05, 0.05)) for _ in range(30)])
    mups[7] += spike(1)
    assert measured(mups, spoil=lambda signal: noisy(10, 0.3)(noisy(100, 1000)(signal))).jiggle < 0.03


def test_jiggle_follows_the_fibres_jitter():
    rng = np.random.default_rng(0)
    unit = trains.random_unit(rng, "neurogenic")
    each = (trains.mups(rng, unit, 40, RATE_HZ, jitter_us, 0) for jitter_us in (0, 30, 150))
    none, normal, raised = (measured(mups, spoil=noisy(5, 0.3)).jiggle for mups in each)
    assert none < 0.01 < normal < raised / 3


def test_jiggle_is_not_given_where_noise_hides_it():
    measures = measured(spike(), spoil=noisy(100, 3))
    assert (measures.jiggle, measures.jiggle_note) == (None, "too noisy")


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
    for measures in measured(spike()), firing_measures(np.arange(9) / 10):
        assert msgpack.unpackb(msgpack.packb(asdict(measures), strict_types=True)) == asdict(measures)
