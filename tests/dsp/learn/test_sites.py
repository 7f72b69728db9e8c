"""A needle that is moved during a rest, in a recording."""

import numpy as np
import pytest
from support.needle import FULL, RATE_HZ, A, B, C, assert_units, between, ids, run, scaled, signal, train

from emgd_dsp.learn.manager import BankManager
from emgd_dsp.learn.offline import OfflineGroup
from emgd_dsp.learn.segment import Segment
from emgd_dsp.learn.sites import end_of_rest, is_same_site
from emgd_dsp.methods.table import METHODS


@pytest.mark.parametrize("moved_s", [5, 7.5, 13])
def test_the_ids_of_two_sites_stay_apart_wherever_the_move_falls(moved_s):
    first = [(A, train(0.05, moved_s, 10)), (B, train(0.08, moved_s, 12))]
    second = [(scaled(A, 0.7), train(moved_s + 2, 22, 11)), (C, train(moved_s + 2, 22, 9))]
    mups = run(signal(22, *first, *second)).mups
    assert_units(between(mups, 0, moved_s), [times for _, times in first])
    assert_units(between(mups, moved_s), [times for _, times in second])
    assert len(ids(mups)) == 4


def test_units_that_come_back_after_others_have_not_moved():
    own = [np.append(train(0.05, 6, rate), train(11, 18, rate)) for rate in (10, 12)]
    between_s = train(7.5, 9.5, 11)
    mups = run(signal(18, (A, own[0]), (B, own[1]), (C, between_s))).mups
    assert_units(mups, [*own, between_s])


def test_only_a_rest_after_a_steady_effort_is_a_time_to_move():
    steady, grips = np.arange(0, 5, 0.05), np.add.outer([0, 2.5, 5], np.arange(0, 1, 0.05)).ravel()
    assert end_of_rest(np.append(steady, [7, 7.1]), 0) == 7
    assert end_of_rest(np.append(steady, [7, 7.1]), 7) is None
    assert end_of_rest(np.append(grips, [8, 8.1]), 0) is None


def test_a_site_is_known_by_its_units_though_they_were_silent_at_the_last_look():
    shapes = A, B, C, scaled(A, 2), scaled(B, 2), scaled(C, -1), scaled(A, -2)
    units = [(shape, train(0.05, 6, 7 + at / 3)) for at, shape in enumerate(shapes)]
    manager = BankManager(0, 1, RATE_HZ, METHODS["full"], int)
    manager.restore(run(signal(6, *units)).banks[0])
    for unit in manager.model.units:
        unit.presence_hz = 0.0
    last, *_ = (unit for unit in manager.model.units if unit.published)
    last.presence_hz, last.template = 10.0, np.roll(last.template, 9, -1) + last.template
    recruited = ((3000, 0.15, 0), (-3000, 0.15, 0.6)), train(1.5, 6, 40)
    later = signal(6, *((shape, times[times < 1.5]) for shape, times in units), recruited)
    segment = Segment(later.read, 0, 60_000, [0], RATE_HZ)
    assert is_same_site(manager.model.look(segment.signal))


def test_what_follows_the_very_end_of_a_recording_is_empty():
    record = signal(2, (A, train(0.05, 2, 10)))
    manager = BankManager(0, 1, RATE_HZ, METHODS["full"], lambda: 1)
    group = OfflineGroup(manager, record.read, [0], len(record.samples), FULL)
    assert not group._has_moved(len(record.samples) + 1_000)
