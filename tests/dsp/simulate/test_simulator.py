from dataclasses import replace

import numpy as np
import pytest
from benchmarks import single_trains as trains

from emgd_dsp.errors import DataError
from emgd_dsp.quantify.mup import mup_measures
from emgd_dsp.quantify.residual import residual
from emgd_dsp.quantify.templates import fit_templates
from emgd_dsp.simulate.anatomy import lpd, window
from emgd_dsp.simulate.scene import Scene
from emgd_dsp.simulate.simulator import Simulator, simulate

ALONE = Scene(units=1, distant=0, noise_uv=0, hum_uv=0, jitter_us=0)


def cuts(run, unit, channel=0):
    lead, length = window(run.rate_hz)
    starts = run.firings["sample"][run.firings["unit"] == unit] - lead
    starts = starts[(starts >= 0) & (starts + length <= len(run.samples))]
    return run.samples[starts[:, None] + np.arange(length), channel]


def unlikeness(a, b):
    a, b = lpd(a, 31_250), lpd(b, 31_250)
    return np.sum((a - b) ** 2) / np.sum(a**2)


def test_the_signal_does_not_depend_on_how_it_is_read():
    scene = Scene(channels=2, drift_mm_s=0.1, profile="ramp", period_s=1)
    whole = simulate(scene, 1)
    simulator = Simulator(scene)
    samples, firings = zip(*map(simulator.read, [0, 1, 31, 625, 593, 20_000, 10_000]), strict=True)
    assert np.array_equal(np.concatenate(samples), whole.samples)
    assert np.array_equal(np.concatenate(firings), whole.firings)
    assert (whole.samples.shape, whole.samples.dtype) == ((31_250, 2), np.float32)
    assert not np.array_equal(simulate(replace(scene, seed=1), 1).samples, whole.samples)


@pytest.mark.parametrize("rate_hz", [2_000, 4_000, 23_437.5, 50_000])
def test_the_truth_explains_the_signal_at_any_rate(rate_hz):
    run = simulate(replace(ALONE, rate_hz=rate_hz, units=4), 2)
    left = residual(run.samples, 0, run.firings, run.waveforms, rate_hz)
    assert left.std() < 0.1 * run.samples.std()
    assert np.array_equal(run.firings["sample"], np.rint(run.firings["time_s"] * rate_hz))


def test_a_unit_is_as_large_at_any_rate_that_can_hold_it():
    sizes = [np.ptp(Simulator(replace(ALONE, rate_hz=hz)).waveform(1)) for hz in (10_000, 50_000)]
    assert sizes[0] == pytest.approx(sizes[1], rel=0.1)


@pytest.mark.parametrize("muscle", ["normal", "myopathic", "neurogenic"])
def test_a_firing_is_its_mups_steepest_point(muscle):
    run = simulate(replace(ALONE, muscle=muscle), 1)
    slopes = np.abs(np.gradient(cuts(run, 1).mean(axis=0)))
    assert abs(slopes.argmax() - window(run.rate_hz)[0]) <= 2


def test_each_needle_has_five_to_eight_units_that_stand_out():
    run = simulate(Scene(channels=6), 3)
    group_of = dict(zip(run.firings["unit"], run.firings["group"], strict=True))
    assert all(5 <= count <= 8 for count in np.bincount([group_of[unit] for unit in run.scored]))
    for unit, waveform in run.waveforms.items():
        ratio = (
            np.abs(lpd(waveform, run.rate_hz)).max() / lpd(run.samples.T[group_of[unit]], run.rate_hz).std()
        )
        assert ratio > 1.95 if unit in run.scored else ratio < 2.05
    assert abs(np.corrcoef(run.samples.T)[0, 1]) < 0.1


def test_contacts_see_the_same_firings_in_different_shapes():
    run = simulate(replace(ALONE, channels=4, contacts=4), 1)
    assert run.groups == ((0, 1, 2, 3),)
    for contact, waveform in enumerate(run.waveforms[1]):
        assert unlikeness(waveform, cuts(run, 1, contact).mean(axis=0)) < 0.01
    assert unlikeness(run.waveforms[1][0], run.waveforms[1][3]) > 0.2


@pytest.mark.parametrize("cv", [0.1, 0.25])
def test_intervals_have_the_variability_asked_for(cv):
    idis = np.diff(simulate(replace(ALONE, rate_hz=2_000, idi_cv=cv), 30).times(1))
    assert 7 < 1 / idis.mean() < 14
    assert idis.std() / idis.mean() == pytest.approx(cv, rel=0.15)


def test_a_ramp_recruits_in_order_and_ends_in_rest():
    run = simulate(Scene(2_000, units=6, profile="ramp", period_s=20), 20)
    assert run.times(1)[0] < run.times(3)[0] < run.times(6)[0]
    assert run.times(1)[-1] > run.times(6)[-1]
    assert run.firings["time_s"].max() < 18


def test_units_return_after_a_rest():
    times = simulate(Scene(2_000, profile="rest", period_s=5), 5).times(1)
    assert np.diff(times).max() == pytest.approx(1.1, abs=0.15)
    assert times[-1] > 4.8


def test_effort_can_be_set_for_each_needle_as_it_runs():
    simulator = Simulator(Scene(2_000, channels=2))
    usual, _ = simulator.read(2_000)
    simulator.set_effort([0, 0.9])
    simulator.read(200)
    samples, firings = simulator.read(2_000)
    assert set(firings["group"]) == {1}
    assert samples[:, 0].std() < 12
    assert samples[:, 1].std() > 1.5 * usual[:, 1].std()
    simulator.set_effort(None)
    assert set(simulator.read(2_000)[1]["group"]) == {0, 1}
    with pytest.raises(DataError, match="or 2 of them"):
        simulator.set_effort([1, 1, 1])


def test_drift_changes_a_mup_slowly_and_a_move_at_once():
    drifting = cuts(simulate(replace(ALONE, drift_mm_s=0.05), 3), 1)
    assert max(map(unlikeness, drifting[:-1], drifting[1:])) < 0.03 < unlikeness(drifting[0], drifting[-1])
    moved = cuts(simulate(replace(ALONE, move_at_s=1.5), 3), 1)
    assert sum(change > 0.1 for change in map(unlikeness, moved[:-1], moved[1:])) == 1


def test_disease_changes_the_mups_as_it_does_in_the_clinic():
    def typical(muscle):
        run = simulate(Scene(muscle=muscle, channels=6), 0.5)
        firings = 800 + 3_000 * np.arange(5)
        alone = (np.tile(np.pad(run.waveforms[unit][0], (550, 1575)), 5) for unit in run.scored)
        measures = [mup_measures(fit_templates(x, {1: firings}, run.rate_hz)[1]) for x in alone]
        return np.mean([(each.amplitude_uv, each.area_uv_ms, each.turns) for each in measures], axis=0)

    normal = typical("normal")
    assert 300 < normal[0] < 700
    assert list(typical("myopathic") > normal) == [False, False, True]
    assert all(typical("neurogenic") > 1.5 * normal)


def test_a_muscle_without_units_gives_only_interference():
    run = simulate(Scene(units=0, distant=0, noise_uv=0, hum_uv=100, mains_hz=60), 1)
    assert (len(run.firings), run.scored) == (0, ())
    assert np.abs(np.fft.rfft(run.samples[:, 0]))[60] * 2 / 31_250 == pytest.approx(100, rel=1e-3)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"rate_hz": 10}, "from 1000 to 50000"),
        ({"effort": float("nan")}, "effort cannot be nan"),
        ({"muscle": "sore"}, "normal, myopathic, neurogenic"),
        ({"channels": 3, "contacts": 2}, "multiple of 2"),
    ],
)
def test_an_impossible_scene_is_refused(setting, message):
    with pytest.raises(DataError, match=message):
        Scene(**setting)


def test_single_trains():
    rng = np.random.default_rng(0)
    idis = np.diff(trains.firing_times(rng, 200, 12, 0.2))
    assert (idis.mean(), idis.std()) == pytest.approx((1 / 12, 0.2 / 12), rel=0.05)

    unit = trains.random_unit(rng)
    still, normal, loose = (
        trains.mups(rng, unit, 200, 10_000, us, 0).var(axis=0).sum() for us in (0, 25, 50)
    )
    assert still < 1e-3 * normal
    assert loose / normal == pytest.approx(4, rel=0.3)
    assert trains.mups(rng, unit, 200, 10_000, 0, 7).std(axis=0).mean() == pytest.approx(7, rel=0.15)
