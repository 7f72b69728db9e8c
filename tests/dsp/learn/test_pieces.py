import numpy as np

from emgd_dsp.learn.draft import Draft
from emgd_dsp.learn.pieces import MERGING_ODDS, one_unit_odds
from emgd_dsp.live.state import TICK_RATE_HZ


def draft(id_, times_s):
    return Draft(np.zeros((1, 1)), np.zeros((1, 1)), id=id_, ticks=(times_s * TICK_RATE_HZ).astype(np.int64))


def test_a_unit_that_returns_from_rest_is_not_merged_into_its_like():
    firing, first_firings = draft(1, np.arange(0, 2, 0.12)), np.array([1.74, 1.86])
    assert one_unit_odds(firing, draft(2, first_firings), alike=0.98) < MERGING_ODDS
    assert one_unit_odds(firing, draft(0, first_firings), alike=0.98) > MERGING_ODDS


def test_two_published_units_that_take_turns_are_one():
    times = np.arange(0, 4, 0.1)
    assert one_unit_odds(draft(1, times[::2]), draft(2, times[1::2]), alike=0.98) > MERGING_ODDS
