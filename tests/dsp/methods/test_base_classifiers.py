import math

import numpy as np
import pytest
from pytest import approx

from emgd_dsp.methods.ensemble import adaptive, classifiers, features
from emgd_dsp.methods.ensemble.fusion import fuse
from emgd_dsp.settings import EVERY_MEMBER, FusionSettings

RATE_HZ = 10_000.0


def rows(*values):
    return np.array(values, np.float32)


def confidences(classifier, mup, units):
    return classifier(np.tile(rows(mup), (units, 1, 1)))[0]


def test_certainty():
    # The distances are 1, 4 and 10.4; the templates' norms 4, 5 and 10.
    classifier = classifiers.Certainty([rows([4, 0], [4, 0]), rows([2, 4], [4, 4]), rows([0, -10])])
    expected = [(1 - 1 / 4) * (1 - 1 / 32), (1 - 4 / 5) * (1 / 32), 0]
    assert confidences(classifier, [3, 0], 3) == approx(expected)


def test_cross_correlation_is_blind_to_size_and_pseudo_correlation_is_not():
    references = [rows([3, 4]), rows([4, 3]), rows([-6, -8])]
    assert confidences(classifiers.CrossCorrelation(references), [6, 8], 3) == approx([1, 48 / 50, 0])
    references = [rows([6, 8]), rows([5, 8]), rows([3, 4])]
    assert confidences(classifiers.PseudoCorrelation(references), [6, 8], 3) == approx([1, (94 - 6) / 100, 0])


def test_fuzzy_neighbours():
    # The references at 2 and 3.5 each have one neighbour of either unit. They weigh 1/0.25 and 1/1.
    classifier = classifiers.FuzzyNeighbours([rows([0], [1], [2]), rows([3.5], [4], [9])], neighbours=2)
    at_2, at_3_5 = np.array([0.51 + 0.245, 0.245]), np.array([0.245, 0.51 + 0.245])
    assert confidences(classifier, [2.5], 2) == approx((4 * at_2 + at_3_5) / 5 * (1 - 0.25 / 4))
    assert confidences(classifier, [30], 2).tolist() == [0, 0]


def test_second_derivative_of_a_ramp():
    assert features.second_derivative(5 * np.arange(9, dtype=np.float32), 31_250).tolist() == [5, 5, 5]


def test_wavelets_keep_a_mup_and_remove_noise():
    mup = 100 * np.exp(-((np.arange(64, dtype=np.float32) - 32) ** 2) / 72)
    noise = np.random.default_rng(0).normal(size=(200, 64)).astype(np.float32)
    assert np.sum(features.wavelet_coefficients(mup, 0.0) ** 2) == approx(np.sum(mup**2), rel=1e-4)
    assert features.wavelet_noise(mup + noise) == approx(1, abs=0.15)
    left = features.wavelet_coefficients(mup + noise, 1.0) - features.wavelet_coefficients(mup, 1.0)
    assert np.sum(left**2) < 0.35 * np.sum(noise**2)


def wave(shift=0.0, width=3.0, size=1.0):
    time = (np.arange(41) - 20 - np.asarray(shift)[..., None]) / width
    return (size * (1 - time**2) * np.exp(-(time**2) / 2)).astype(np.float32)


def test_alignment_undoes_a_shift_between_samples():
    shifts = features.shifters(41, RATE_HZ)
    template = wave()[None, None, 7:-7]
    assert features.align(wave(2.5)[None, None], template, shifts)[0] == approx(template, abs=0.01)


def test_firing_confidence():
    assert adaptive.interval_confidence(0.1, 0.1, 0.01) == approx(1)
    assert adaptive.interval_confidence(0.11, 0.1, 0.01) == approx(math.exp(-0.5), abs=1e-6)
    assert adaptive.interval_confidence(0.2, 0.1, 0.01) == approx(1 / math.sqrt(2))
    # The train is at 0, 0.1 and 0.3. The MUP at 0.2 fills its gap, and that at 0.25 does not.
    times = np.array([0, 0.1, 0.2, 0.25, 0.3])
    result = adaptive.with_firing(np.full(5, 0.5), times, np.array([0, 1, 4]), 0.1, 0.01)
    assert result[1:4] == approx([0.5 / math.sqrt(2), 0.5, 0], abs=1e-6)


def test_only_an_inconsistent_train_loses_its_doubtful_mups():
    rng = np.random.default_rng(1)
    # One flawless train in twenty or so fails the test by chance.
    confidence = np.where(np.arange(100) % 10, 0.5, 0.006)
    flawless = rng.normal(0.1, 0.012, (40, 100)).cumsum(axis=1)
    kept = np.array([adaptive.tighten(np.zeros(100, np.int64), confidence, own) == 0 for own in flawless])
    assert kept[:, ::10].mean() > 0.85

    # Some of these strays fall where a firing was missed, and so crowd no neighbour.
    own = rng.normal(0.1, 0.012, 200).cumsum()[rng.random(200) > 0.3]
    times = np.sort(np.r_[own, rng.uniform(0, 20, 30)])
    false = ~np.isin(times, own)
    labels = adaptive.tighten(np.zeros(len(times), np.int64), np.where(false, 0.006, 0.5), times)
    crowded = adaptive.tighten(np.zeros(len(times), np.int64), np.where(false, 0.49, 0.5), times)
    assert (labels[false] == -1).sum() > (crowded[false] == -1).sum() > 0
    assert adaptive.consistent(times[labels == 0], *adaptive.rhythm(times[labels == 0]))
    assert (labels[~false] == 0).mean() > 0.97


def test_a_consistent_train_lowers_its_threshold():
    times, shape = np.arange(40) / 10, np.full((40, 1), 0.9)
    shape[20] = 0.015
    assert adaptive.classify(shape, times, 0.6, adaptive=False).labels[20] == -1
    assert adaptive.classify(shape, times, 0.6, adaptive=True).labels.tolist() == [0] * 40


def two_units(noise):
    """Return MUPs of two like units, 3 and 7, in no order of time, with their times, units and seeds."""
    rng = np.random.default_rng(2)
    times = np.r_[rng.normal(0.1, 0.01, 100).cumsum(), rng.normal(0.083, 0.008, 120).cumsum()]
    units = np.repeat([3, 7], [100, 120])
    clean = np.r_[wave(rng.normal(0, 0.3, 100)), wave(rng.normal(0, 0.3, 120), 2.2, 0.9)]
    waveforms = (clean + rng.normal(0, noise, clean.shape)).astype(np.float32)[:, None]
    return waveforms, times, units, np.where(np.arange(220) % 5, -1, units)


@pytest.mark.parametrize("member", EVERY_MEMBER)
def test_every_classifier_tells_two_units_apart(member):
    waveforms, times, units, seeds = two_units(0.02)
    settings = FusionSettings(pool=(member,), rule="majority", voters=0, arbiters=0)
    labels, _ = fuse(waveforms, times, seeds, RATE_HZ, settings)
    assert (labels == units).mean() > 0.85


def test_fusion_uses_firing_times_where_shapes_are_in_doubt():
    waveforms, times, units, seeds = two_units(0.25)
    templates = np.stack([waveforms[seeds == unit].mean(axis=0) for unit in (3, 7)])
    nearest = np.array([3, 7])[((waveforms[:, None] - templates) ** 2).sum(axis=(2, 3)).argmin(axis=1)]
    labels, confidence = fuse(waveforms, times, seeds, RATE_HZ, FusionSettings())
    assert ((labels >= 0) & (labels != units)).sum() < (nearest != units).sum() / 2
    assert (labels == units).mean() > 0.85
    assert ((confidence > 0) == (labels >= 0)).all()


@pytest.mark.parametrize("seeds", [[], [-1], [0], [0, -1, 4]])
@pytest.mark.parametrize("rule", ["average", "choquet"])
def test_few_and_flat_mups_do_no_harm(seeds, rule):
    flat = np.zeros((len(seeds), 2, 41), np.float32)
    settings = FusionSettings(rule=rule)
    labels, confidence = fuse(flat, np.arange(len(seeds)) / 10, np.array(seeds, np.int64), RATE_HZ, settings)
    assert len(labels) == len(seeds)
    assert set(labels) <= {-1, *seeds}
    assert np.isfinite(confidence).all()
