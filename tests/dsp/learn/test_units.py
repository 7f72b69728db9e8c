"""What counts as one unit, and what as two."""

import numpy as np
import pytest
from support.needle import (
    RATE_HZ,
    A,
    B,
    assert_units,
    between,
    follow,
    run,
    scaled,
    signal,
    three_units,
    train,
)

from emgd_dsp.learn.keeper import Keeper
from emgd_dsp.learn.stretch import Stretch

both_ways = pytest.mark.parametrize("live", [False, True], ids=["offline", "live"])


def check(units, live, seconds=8, channels=1, rate_hz=RATE_HZ):
    record = signal(seconds, *units, channels=channels, rate_hz=rate_hz)
    start = 4 if live else 0
    mups = between(run(record, [range(channels)], live=live).mups, start, rate_hz=rate_hz)
    assert_units(mups, [times[times > start] for _, times in units], rate_hz, right=0.97)


def jiggling(time):
    one, other, lag = np.random.default_rng(round(time * 1e6)).normal(0, 1, 3)
    return (900 * (1 + 0.1 * one), 0.2, 0), (400 * (1 + 0.15 * other), 0.25, 0.9 + 0.04 * lag)


SHAPES = {
    "polyphasic": ((200, 0.2, -1), (500, 0.2, 0), (-300, 0.2, 1.2), (280, 0.2, 2.6), (-200, 0.25, 4.2)),
    "satellite": ((500, 0.25, 0), (-200, 0.3, 1.5), (220, 0.2, 12)),
    "early spike at 1.8 ms": ((250, 0.2, -1.8), (500, 0.2, 0)),
    "early spike at 3 ms": ((250, 0.2, -3), (500, 0.2, 0)),
    "sharp, between samples": ((2000, 0.15, 0),),
    "jiggling": jiggling,
    "drifting": lambda time: ((400 + 25 * time, 0.25 - 0.004 * time, 0),),
}


@both_ways
@pytest.mark.parametrize("name", SHAPES)
def test_a_unit_stays_one_with_one_firing_a_discharge(name, live):
    check([(SHAPES[name], train(0.05, 8, 10)), (B, train(0.08, 8, 12.3))], live, rate_hz=31_250.0)


def test_an_early_spike_is_not_taken_for_the_smaller_unit_that_it_looks_like():
    small, large = ((200, 0.22, 0),), ((200, 0.22, -2.5), (-600, 0.22, 0))
    check([(small, train(0.05, 10, 10)), (large, train(0.08, 10, 12.3))], live=True, seconds=10)


@both_ways
def test_a_group_tells_apart_units_that_are_alike_on_one_contact(live):
    units = [(scaled(A, [1, 0.6]), train(0.05, 8, 10)), (scaled(A, [1, -0.4]), train(0.08, 8, 12.3))]
    check(units, live, channels=2)


def test_an_irregular_unit_with_a_distinct_shape_is_kept():
    times = np.cumsum(0.04 + np.random.default_rng(0).exponential(0.35, 40))
    check([(A, train(0.05, 8, 10)), (scaled(B, 2), times[times < 7.9])], live=False)


def refined(units, passes=4):
    stretch = Stretch(signal(5, *units).read, 0, 50_000, [0], RATE_HZ)
    keeper = Keeper(0, 1, RATE_HZ, "full", iter(range(1, 100)).__next__)
    for _ in range(passes):
        keeper.refiner.refine(stretch.signal)
    return keeper, stretch


def published_mups(keeper, stretch):
    keeper.publish(stretch, patience=1, averaged=20)
    return stretch.mups(keeper.refiner.match(stretch.signal), 0)


def test_a_merged_train_is_split():
    units = [(A, train(0.05, 5, 10)), ((*A, (70, 0.2, 0.8)), train(0.08, 5, 12.3))]
    keeper, stretch = refined(units)
    refiner = keeper.refiner
    refiner.join(*sorted(refiner.drafts, key=lambda draft: -len(draft.ticks))[:2])
    assert len(refiner.drafts) == 1
    assert len(refiner.drafts[0].ticks) > 100
    for _ in range(3):
        refiner.refine(stretch.signal)
    assert_units(published_mups(keeper, stretch), [times for _, times in units])


def test_the_pieces_of_a_unit_are_merged():
    units = three_units(5)[:2]
    keeper, stretch = refined(units)
    refiner, whole = keeper.refiner, keeper.refiner.drafts[0]
    count, heights = len(refiner.drafts), whole.mups[:, 0].max(1)
    assert refiner.split(whole, heights > np.median(heights))
    for _ in range(2):
        refiner.refine(stretch.signal, grow=False)
    assert len(refiner.drafts) == count
    mups = published_mups(keeper, stretch)
    assert all(min(follow(mups, times)[1:]) > 0.95 for _, times in units)


def test_an_untried_seed_is_kept_from_the_hot_path():
    keeper, stretch = refined(three_units(5), passes=1)
    seeds = {draft.key for draft in keeper.refiner.drafts}
    assert len(seeds) >= 3
    assert keeper.bank().units == ()
    keeper.refiner.refine(stretch.signal)
    tried = {unit.key for unit in keeper.bank().units}
    assert len(tried) >= 3
    assert tried <= seeds


def test_a_template_takes_no_offset_from_its_mups():
    """Overlapping templates would share such an offset, and it would grow with every round."""
    refiner = refined(three_units(5))[0].refiner
    draft = refiner.drafts[0]
    before = draft.template.copy()
    draft.mups += 20
    draft.estimate(refiner.background)
    assert draft.template == pytest.approx(before, abs=2)
