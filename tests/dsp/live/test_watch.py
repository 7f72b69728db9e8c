"""The running test of whether the needle has moved."""

import numpy as np
import pytest

from emgd_dsp.live.state import MATCH, TICK_RATE_HZ, WATCH
from emgd_dsp.live.watch import has_moved, note_mup


def is_doubted_after(times_s, misfit=0.6, margin=70.0, readiness=1.0, superimposed=False):
    """Play MUPs to a watch that expects 40 plain ones a second. Return whether it ever withholds."""
    watch, match, moved = np.zeros(1, WATCH), np.zeros(1, MATCH), False
    watch["least_height"], watch["share"], watch["rate_hz"] = 2, 0.4, 40
    match["height"], match["misfit"], match["margin"], match["superimposed"] = (
        20,
        misfit,
        margin,
        superimposed,
    )
    match["interval"], match["rate_hz"] = TICK_RATE_HZ / 10, 10 * readiness
    for time_s in times_s:
        match["tick"] = time_s * TICK_RATE_HZ
        note_mup(watch[0], match[0], 1.0)
        moved |= has_moved(watch[0])
    return moved


@pytest.mark.parametrize(("misfit", "moved"), [(0.6, False), (3.0, True)])
def test_the_first_firings_of_a_grip_come_unforetold_and_are_no_move_if_they_fit(misfit, moved):
    assert is_doubted_after(1 + 0.006 * np.arange(15), misfit, readiness=0.08) == moved


def test_mups_that_fit_and_go_on_coming_out_of_time_are_a_move():
    assert is_doubted_after(1 + 0.01 * np.arange(60), readiness=0.08)


@pytest.mark.parametrize(("margin", "moved"), [(70, False), (15, True)])
def test_overlapping_mups_vouch_for_the_site_only_by_a_wide_margin(margin, moved):
    assert is_doubted_after(1 + 0.01 * np.arange(60), margin=margin, superimposed=True) == moved
