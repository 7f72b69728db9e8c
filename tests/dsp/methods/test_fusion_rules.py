"""Each rule against a case worked by hand."""

import numpy as np
import pytest
from pytest import approx

from emgd_dsp.errors import DataError
from emgd_dsp.methods.ensemble import diversity, rules
from emgd_dsp.methods.ensemble.adaptive import Decision
from emgd_dsp.methods.ensemble.fusion import aggregate
from emgd_dsp.settings import FusionSettings

# Three classifiers, one MUP, two units.
CONFIDENCES = np.array([[[0.8, 0.2]], [[0.1, 0.3]], [[0.1, 0.45]]])
LABELS = np.array([[0], [1], [1]])


def test_normalisation():
    confidences = np.array([[0.3, 0.4, 0.0], [0.0, 0.0, 0.0]])
    assert rules.normalise(confidences, "sum") == approx(np.array([[3 / 7, 4 / 7, 0], [0, 0, 0]]))
    assert rules.normalise(confidences, "squares") == approx(np.array([[9 / 25, 16 / 25, 0], [0, 0, 0]]))


def test_a_majority_is_over_half_of_all_classifiers():
    labels = np.array([[0, 0, 1, -1, 2], [0, 0, 1, -1, 2], [0, 1, -1, -1, 2], [1, 1, -1, 0, 2]])
    assert rules.majority(labels, 3).tolist() == [0, -1, -1, -1, 2]


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ("average", [1 / 3, 0.95 / 3]),
        ("product", [0.2, 0.3]),  # the cube roots of 0.008 and 0.027
        ("max", [0.8, 0.45]),
        ("min", [0.1, 0.2]),
        ("median", [0.1, 0.3]),
    ],
)
def test_fixed_rules(rule, expected):
    assert rules.combine(CONFIDENCES, LABELS, rule)[0] == approx(expected)


def test_lambda_gives_the_whole_pool_measure_one():
    # For two classifiers, lambda = (1 - a - b) / ab.
    worth = np.array([[0.2, 0.5, 0.8], [0.4, 0.5, 0.5]])
    assert rules.fuzzy_lambda(worth) == approx([5.0, 0.0, -0.75], abs=1e-9)


def test_fuzzy_integrals_sort_the_classifiers_by_confidence():
    # Densities 1/7 each give lambda 7, since (1 + 1)^3 = 1 + 7, and so the measures 1/7, 3/7 and 1.
    worth = np.full((3, 2), 1 / 7)
    assert rules.fuzzy_integral(CONFIDENCES, worth, "sugeno")[0] == approx([1 / 7, 0.3])
    choquet = [(0.8 + 2 * 0.1 + 4 * 0.1) / 7, (0.45 + 2 * 0.3 + 4 * 0.2) / 7]
    assert rules.fuzzy_integral(CONFIDENCES, worth, "choquet")[0] == approx(choquet)


def test_each_density_stays_with_its_classifier():
    confidences, worth = np.array([[[0.1]], [[0.9]]]), np.array([[0.2], [0.4]])
    assert rules.fuzzy_integral(confidences, worth, "sugeno").item() == approx(0.4)
    assert rules.fuzzy_integral(confidences, worth, "choquet").item() == approx(0.9 * 0.4 + 0.1 * 0.6)


def test_densities_are_agreement_with_the_vote():
    labels = np.array([[0, 0, 1], [0, 0, 1], [0, 1, -1]])
    assert 3 * rules.densities(labels, 2) == approx(
        np.array([[3 / 4, 2 / 3], [3 / 4, 2 / 3], [2 / 4, 1 / 3]])
    )


def test_kappa():
    # Votes (3,0,0) (0,3,0) (2,1,0) (1,0,2): N K^2 - sum d^2 = 36 - 28, and sum pq = 88/144.
    labels, team = np.array([[0, 1, 0, -1], [0, 1, 0, -1], [0, 1, 1, 0]]), np.array([[0, 1, 2]])
    assert diversity.kappas(labels, team) == approx([1 - 8 / (24 * 88 / 144)])
    # Unassigned alone: sum d (K - d) = 2, and p = 1/6.
    assert diversity.kappas(labels < 0, team) == approx([1 - 2 / (24 * 5 / 36)])


def test_the_two_ensembles():
    labels = np.array([[0, 1, -1, -1], [-1, -1, 0, 1], [0, 1, 0, -1], [0, 1, 0, -1]])
    assert diversity.most_agreeing(labels, 2).tolist() == [2, 3]
    assert diversity.least_agreeing_on_unassigned(labels, 2).tolist() == [0, 1]


def decisions():
    """The MUPs: outvoted confidence; no majority; refused by all; no majority and too little confidence."""
    return [
        Decision(np.array([0, 0, -1, 0]), np.array([[0.9, 0.0], [0.3, 0.0], [0.3, 0.0], [0.06, 0.0]])),
        Decision(np.array([1, 1, -1, -1]), np.array([[0.0, 0.2], [0.0, 0.6], [0.3, 0.0], [0.0, 0.0]])),
        Decision(np.array([1, -1, -1, -1]), np.array([[0.0, 0.4], [0.0, 0.0], [0.3, 0.0], [0.0, 0.0]])),
    ]


@pytest.mark.parametrize(
    ("rule", "hybrid", "labels", "confidence"),
    [
        ("majority", False, [1, -1, -1, -1], [0.3, 0, 0, 0]),
        ("average", False, [0, 1, 0, -1], [0.3, 0.2, 0.3, 0]),
        ("average", True, [1, 1, -1, -1], [0.3, 0.2, 0, 0]),
    ],
)
def test_the_hybrid_votes_first(rule, hybrid, labels, confidence):
    settings = FusionSettings(
        rule=rule, hybrid=hybrid, voters=0, arbiters=0, normalisation="none", threshold=0.05
    )
    fused = aggregate(decisions(), np.arange(4.0), settings)
    assert fused[0].tolist() == labels
    assert fused[1] == approx(confidence)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"pool": ()}, "pool is empty"),
        ({"pool": ("svm/first",)}, "'svm/first'.*knn/first"),
        ({"pool": ("knn/first", "knn/first")}, "twice"),
        ({"rule": "mean"}, "'mean'.*average"),
        ({"threshold": 2.0}, "from 0"),
        ({"pool": ("knn/first", "ncc/first"), "voters": 3}, "3 voters from a pool of 2"),
    ],
)
def test_bad_settings_name_the_remedy(values, message):
    with pytest.raises(DataError, match=message):
        FusionSettings(**values)
