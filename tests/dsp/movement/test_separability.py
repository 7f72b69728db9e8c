from dataclasses import replace

import numpy as np
import pytest
from support.movement import make_session, signal

from emgd_dsp.movement import separability
from emgd_dsp.movement.analysis import analyse
from emgd_dsp.movement.decoder import Recipe
from emgd_dsp.movement.selection import select
from emgd_dsp.movement.training import tabulate

RECIPE = Recipe(features=("log-mav", "zc"))
BHATTACHARYYA = 16 / 2.5 / 8 + np.log(2.5 / 2) / 2


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        ("mahalanobis", [2, 1]),
        ("modified-mahalanobis", [2 / 2.5**0.5] * 2),
        ("bhattacharyya", [BHATTACHARYYA**0.5] * 2),
        ("hellinger", [1 - np.exp(-BHATTACHARYYA)] * 2),
        ("kullback-leibler", [(4 + 16 - 1 - np.log(4)) / 2, (1 / 4 + 4 - 1 + np.log(4)) / 2]),
    ],
)
def test_distances_between_two_gaussians_even_with_a_collinear_feature(kind, expected):
    x = np.array([[-1.0], [0], [1], [2], [4], [6]])  # means 0 and 4, variances 1 and 4
    for values in (x, np.hstack([x, 3 * x])):
        index = separability.separability_index(values, np.repeat([0, 1], 3), kind)
        assert index == pytest.approx(expected, rel=1e-4)


def test_neighbours_are_weighted_by_rank():
    x, label = np.array([[0.0], [1], [5.9], [4], [8], [9]]), np.repeat([0, 1], 3)
    # In each class, two points have only their first neighbour right, 1 / (1 + 1/2), and one has neither.
    assert separability.nearest_neighbour(x, label) == pytest.approx([4 / 9, 4 / 9])


def test_purity():
    label = np.array([0, 0, 1, 1])
    assert separability.purity(np.array([[0.0], [0], [1], [1]]), label).tolist() == [1, 1]
    assert separability.purity(np.array([[0.0], [1], [0], [1]]), label).tolist() == [0.5, 0.5]


def test_repeatability_and_channel_independence():
    x = np.array([[-1.0], [0], [1], [2], [2], [6], [6], [9]])
    index = separability.repeatability(x, np.array([0] * 7 + [1]), np.array([1, 1, 1, 2, 2, 3, 3, 1]))
    assert index[0] == pytest.approx(2, rel=1e-4)
    assert np.isnan(index[1])
    assert separability.channel_independence(
        np.array([[1.0, 1], [1, -1], [-1, 1], [-1, -1]])
    ) == pytest.approx(1)
    assert separability.channel_independence(np.hstack([x, 2 * x])) == pytest.approx(0)


@pytest.mark.parametrize("measure", ["nearest-neighbour", "modified-mahalanobis"])
def test_selection_finds_the_one_feature_that_differs(measure):
    candidates = ("zc", "mnf", "log-mav", "ssc")  # the noise differs only in amplitude
    best = select(tabulate(make_session(), candidates), candidates, 2, measure)
    assert best[0].features == ("log-mav",)
    assert len(best[1].features) == 2
    assert "log-mav" in best[1].features


def test_analysis_blames_the_repetition_in_which_the_subject_did_something_else():
    session = make_session(repetitions=4)
    take = next(t for t in session.trials if (t.movement, t.repetition) == ("turn", 2))
    wrong = replace(take, samples=np.vstack([signal("open", 1500), take.samples[1500:]]))
    found = analyse(tabulate(session.with_trial(wrong), RECIPE.features), RECIPE)
    assert [(r.movement, r.repetition, r.mistaken_for) for r in found.redo] == [("turn", 2, "open")]
    assert found.drop is None


def test_analysis_drops_one_of_two_movements_that_are_alike():
    found = analyse(tabulate(make_session(("open", "close", "twin"), seconds=3), RECIPE.features), RECIPE)
    assert found.conflicts[0][:2] == (1, 3)
    assert {found.drop.movement, found.drop.mistaken_for} == {"open", "twin"}
    assert found.drop.accuracy_without == 100
