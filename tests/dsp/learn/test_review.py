import numpy as np
from support.needle import assert_units, between, run, signal, three_units

from emgd_dsp.learn.review import compare
from emgd_dsp.records import MUP, REVISION, apply_revisions


def mups(*rows):
    return np.array([(sample, 0, unit, 0.5, False) for sample, unit in rows], MUP)


def revise(standing, found, likely=None):
    """Return (old sample, old unit, sample, unit) for samples 1000 to 2000 at 10 kHz."""
    likely = found["unit"] if likely is None else np.array(likely)
    revisions = compare(standing, found, likely, 1000, 2000, 10_000.0)
    return revisions[["old_sample", "old_unit", "sample", "unit"]].tolist()


def test_a_firing_that_is_found_again_stands():
    assert revise(mups((1100, 1), (1200, 0)), mups((1103, 1), (1200, 0))) == []


def test_a_firing_stands_while_it_is_still_likely():
    assert revise(mups((1100, 1)), mups((1100, 0)), likely=[1]) == []


def test_firings_are_assigned_corrected_added_and_withdrawn():
    assert revise(mups((1100, 0), (1300, 1), (1700, 2)), mups((1104, 1), (1310, 2), (1500, 3))) == [
        (1100, 0, 1104, 1),
        (1300, 1, 1310, 2),
        (1500, 0, 1500, 3),
        (1700, 2, 1700, 0),
    ]


def test_one_open_mup_gives_way_to_only_one_of_two_firings():
    assert revise(mups((1100, 0)), mups((1098, 1), (1105, 2))) == [(1100, 0, 1098, 1), (1105, 0, 1105, 2)]


def test_only_the_span_is_revised_and_its_edge_doubles_nothing():
    assert revise(mups((900, 1), (999, 2), (2000, 1)), mups((950, 3), (1001, 2), (2100, 3))) == []


def test_revisions_apply_in_order_and_within_their_group():
    standing = np.array([(100, 0, 1, 1, True), (100, 1, 0, 0, False), (300, 0, 2, 1, False)], MUP)
    before = standing.copy()
    revisions = [
        (100, 102, 0, 1, 2, 0.5),
        (102, 104, 0, 2, 3, 0.75),
        (100, 100, 1, 0, 4, 0.5),
        (300, 300, 0, 2, 0, 0),
        (50, 50, 0, 0, 1, 1),
    ]
    assert apply_revisions(standing, np.array(revisions, REVISION)).tolist() == [
        (50, 0, 1, 1, False),
        (100, 1, 4, 0.5, False),
        (104, 0, 3, 0.75, True),
        (300, 0, 0, 0, False),
    ]
    assert standing.tolist() == before.tolist()
    assert not len(apply_revisions(mups(), np.zeros(0, REVISION)))


def test_the_first_firings_of_a_new_unit_are_filled_in():
    units = three_units(5)
    result = run(signal(5, *units), live=True)
    assert not between(result.mups, 0, 0.6)["unit"].any()
    revised = between(apply_revisions(result.mups, result.revisions), 0, 3)
    assert_units(revised, [times[times < 3] for _, times in units])
