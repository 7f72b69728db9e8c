import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from benchmarks.cluster_tests import one_shape
from pytest import approx

from emgd_dsp.bank import Train
from emgd_dsp.simulate.scene import Scene
from emgd_dsp.simulate.simulator import simulate
from emgd_dsp.validity import efe, models, pattern, shape
from emgd_dsp.validity.efe import firing_statistics
from emgd_dsp.validity.verdict import assess, examine, false_firings


@pytest.fixture
def rng():
    return np.random.default_rng(5)


def train(rng, count, idi_s=0.1, cv=0.15, missed=0.0):
    times = (idi_s * rng.normal(1, cv, count).clip(0.3)).cumsum()
    return times[rng.random(count) >= missed]


def mups(rng, count, width=4.0):
    time = (np.arange(60) - 30) / width
    return (15 * (1 - time**2) * np.exp(-(time**2) / 2) + rng.normal(size=(count, 60))).astype(np.float32)


@pytest.mark.parametrize("missed", [0.0, 0.4, 0.7])
@pytest.mark.parametrize("false", [0.0, 0.05])
@pytest.mark.parametrize(("idi_s", "cv"), [(0.005, 0.1), (0.05, 0.1), (0.12, 0.2), (0.25, 0.15)])
def test_efe_is_unbiased(rng, missed, false, idi_s, cv):
    trains = [train(rng, 250, idi_s, cv, missed) for _ in range(60)]
    found = [firing_statistics(np.r_[t, rng.uniform(0, t[-1], round(false * len(t)))]) for t in trains]
    mean, sd, identified = np.mean(found, axis=0)
    assert mean == approx(1000 * idi_s, rel=0.02)
    assert sd == approx(1000 * idi_s * cv, rel=0.08)
    assert identified == approx((1 - missed) * (1 + false), abs=0.03)


@pytest.mark.parametrize("rest_s", [0.8, 60.0])
def test_a_rest_is_not_missed_firings(rng, rest_s):
    times = train(rng, 60)
    times[30:] += rest_s
    verdict = assess(times, mups(rng, 60))
    assert verdict.valid
    assert verdict.idi_mean_ms == approx(100, abs=5)
    assert verdict.missed < 0.04


def test_a_unit_that_doubles_its_rate_is_one_unit(rng):
    found = examine(train(rng, 200, np.linspace(0.14, 0.07, 200), 0.12), mups(rng, 200))
    assert found.train.valid
    assert not found.contaminated
    assert found.train.missed < 0.05


USES = {
    "4 Hz": {"peak_hz": 5},
    "60 Hz": {"peak_hz": 60},
    "a rat's bursts": {"profile": "grips", "grip_s": 0.12, "rest_s": 0.2, "peak_hz": 200},
    "fast bursts": {"profile": "grips", "grip_s": 0.2, "rest_s": 0.2, "peak_hz": 80},
    "grips": {"profile": "grips", "peak_hz": 20},
    "ramps": {"profile": "ramp", "effort": 1, "period_s": 4},
    "doublets": {"doublets": 0.1},
    "tremor": {"tremor": 0.5},
    "tremor in pairs": {"tremor": 1, "tremor_hz": 5},
}


@pytest.mark.parametrize("use", USES)
def test_any_pattern_of_use_is_one_unit_and_two_such_are_not(rng, use):
    """All MUPs have one shape, so the timing must decide."""
    run = simulate(Scene(1_000, units=4, distant=0, seed=7, **USES[use]), 12)
    for unit in (1, 2, 3):
        times = run.times(unit)
        whole = assess(times, mups(rng, len(times)))
        assert whole.valid
        assert max(whole.missed, whole.false) < 0.06
        thinned = times[rng.random(len(times)) > 0.25]
        assert assess(thinned, mups(rng, len(thinned))).missed == approx(
            1 - len(thinned) / len(times), abs=0.12
        )
        merged = np.sort(np.r_[times, run.times(unit + 1)])
        merged = merged[np.diff(merged, prepend=-1) > 0.003]
        if use != "a rat's bursts":  # at 200 Hz the refractory gap leaves no room for a second unit
            assert not assess(merged, mups(rng, len(merged))).valid


def test_in_tremor_the_mean_interval_is_that_of_all_firings():
    times = simulate(Scene(1_000, units=1, distant=0, tremor=1, tremor_hz=5), 10).times(1)
    mean, sd, identified = firing_statistics(times)
    idi_ms = 1000 * np.diff(times)
    assert (mean, sd, identified) == approx((idi_ms.mean(), idi_ms.std(), 1), rel=0.1)


def test_pattern_features_by_hand():
    idi_ms = np.array([90.0, 110, 40, 60, 100, 200, 110, 90])
    rhythm = efe.Rhythm(idi_ms, idi_ms / 100, efe.USUAL._replace(cv=0.1, seen=0.9), 0.0, 0.0)
    features = pattern.pattern_features(rhythm, efe.statistics([rhythm]))
    values = dict(zip(pattern.FEATURES, features, strict=True))
    assert values["lower cv"] == approx(math.sqrt((100 + 3600 + 1600 + 100) / 4) / 100)
    assert values["inconsistent"] == 2 / 8
    assert values["lower ratio"] == 1 / 4
    assert values["identification rate"] == approx(1)
    assert values["serial correlation"] == approx((-100 - 600 + 2400 - 100) / 5600)
    assert values["skewness"] == approx(-280_000 / 7 / 800**1.5)
    assert values["idi mcd"] == approx((20 + 70 + 20 + 40 + 10 + 20) / 6 / 100)


def test_cluster_indices_by_hand():
    assert shape.duda_hart(0.3, 50.0, 2.0) == approx(
        (0.7 - 1 / math.pi) / math.sqrt((1 - 4 / math.pi**2) / 50)
    )
    assert shape.beale(0.25, 12.0, 2.0) == approx(3 / (1.1 * 2 - 1))


@pytest.mark.parametrize("features", ["gap", "pca"])
@pytest.mark.parametrize("criterion", ["duda-hart", "beale"])
def test_cluster_tests(rng, features, criterion):
    assert np.mean([one_shape(mups(rng, 70), features, criterion) for _ in range(20)]) >= 0.8
    assert not one_shape(np.r_[mups(rng, 40), mups(rng, 30, 2.0)], features, criterion)


def test_split_finds_the_two_units(rng):
    half = shape.split(np.r_[mups(rng, 400), mups(rng, 200, 3.0)])
    assert (half == half[0]).tolist() == [True] * 400 + [False] * 200


@pytest.mark.parametrize("count", [12, 50, 5000])
def test_one_unit_is_valid_and_two_of_one_shape_are_not(rng, count):
    single = assess(train(rng, count), mups(rng, count))
    assert (single.valid, single.firings) == (True, count)
    merged = assess(np.r_[train(rng, count), 0.03 + train(rng, count, 0.085)], mups(rng, 2 * count))
    assert not merged.valid
    assert merged.validity < 0.2


def test_a_sparse_train_needs_one_shape_too(rng):
    times = train(rng, 300, cv=0.1, missed=0.75)
    assert assess(times, mups(rng, len(times))).valid
    two = np.where(rng.random((len(times), 1)) < 0.5, mups(rng, len(times)), mups(rng, len(times), 2.0))
    found = examine(times, two)
    assert found.pattern_validity > 0.5
    assert not found.train.valid


@pytest.mark.parametrize("count", [150, 1500])
def test_missed_and_false_firings_are_estimated_and_found(rng, count):
    own = train(rng, count, missed=0.3)
    strays = len(own) // 9
    times = np.r_[own, rng.uniform(0, own[-1], strays)]
    shapes = np.r_[mups(rng, len(own)), mups(rng, strays, 2.5)]
    found = examine(times, shapes)
    assert found.contaminated
    assert found.train.false == approx(0.1, abs=0.04)
    assert found.train.missed == approx(1 - len(own) / count, abs=0.06)
    false = false_firings(times, shapes)
    assert false[len(own) :].mean() > 0.85
    assert false[: len(own)].mean() < 0.02
    assert not examine(own, shapes[: len(own)]).contaminated


@pytest.mark.parametrize("count", [0, 1, 3])
def test_too_few_firings(rng, count):
    times, shapes = train(rng, count), mups(rng, count)
    assert firing_statistics(times) == (0, 0, 0)
    assert assess(times, shapes) == Train(count)
    assert false_firings(times, shapes).tolist() == [False] * count


@pytest.mark.parametrize("times", [np.zeros(9), np.arange(9) / 10, np.arange(9) * 2.0, np.arange(9) * 9.0])
def test_degenerate_trains_give_numbers(times):
    verdict = assess(times, np.zeros((9, 30), np.float32))
    assert all(0 <= share <= 1 for share in (verdict.validity, verdict.missed, verdict.false))


def test_the_training_script_writes_models_like_those_shipped(tmp_path):
    script = Path(__file__).parents[3] / "benchmarks" / "train_validity.py"
    subprocess.run([sys.executable, script, "--needles", "4", "--out", tmp_path / "m.npz"], check=True)
    with np.load(tmp_path / "m.npz") as fresh:
        for name, model in models.shipped()._asdict().items():
            assert fresh[f"{name}.centres"].shape == model.centres.shape
            assert np.isfinite(fresh[f"{name}.weights"]).all()
