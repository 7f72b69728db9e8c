"""What counts as one unit, and what as two."""

import numpy as np
import pytest
from support.needle import (
    RATE_HZ,
    A,
    B,
    C,
    assert_units,
    between,
    run,
    scaled,
    signal,
    train,
)

from emgd_dsp.bank import RHYTHMS
from emgd_dsp.learn.timing import fit_rhythm
from emgd_dsp.live.state import TICK_RATE_HZ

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


def test_a_firing_is_found_just_after_a_peak_that_nothing_explains():
    times = train(0.05, 8, 10)
    strays = ((-110, 0.1, 0),), times[times > 5][::10] - 0.0014
    mups = between(run(signal(8, (((100, 0.1, 0),), times), strays), live=True).mups, 4)
    assert_units(mups, [times[times > 4]], found=1)


@both_ways
def test_a_group_tells_apart_units_that_are_alike_on_one_contact(live):
    units = [(scaled(A, [1, 0.6]), train(0.05, 8, 10)), (scaled(A, [1, -0.4]), train(0.08, 8, 12.3))]
    check(units, live, channels=2)


def test_an_irregular_unit_with_a_distinct_shape_is_kept():
    times = np.cumsum(0.04 + np.random.default_rng(0).exponential(0.35, 40))
    check([(A, train(0.05, 8, 10)), (scaled(B, 2), times[times < 7.9])], live=False)


@both_ways
@pytest.mark.parametrize("rates_hz", [(4, 5.3), (45, 60), (140, 200)], ids=str)
def test_units_are_found_at_any_rate(rates_hz, live):
    shapes = scaled(A, [1, 0.3]), scaled(B, [0.2, 1])
    check(
        [(shape, train(0.05, 8, hz, cv=0.15)) for shape, hz in zip(shapes, rates_hz, strict=True)],
        live,
        channels=2,
    )


def grips(rate_hz, seed):
    """Half a second of firing in every four."""
    starts = np.arange(0.3, 24, 4)
    return np.concatenate(
        [train(start + 0.02 * seed, start + 0.55, rate_hz, seed + i) for i, start in enumerate(starts)]
    )


def test_a_unit_is_recognised_from_its_first_firing_in_the_next_grip():
    units = [(A, grips(9, 0)), (B, grips(14, 1))]
    mups = between(run(signal(24, *units), live=True).mups, 8)
    assert_units(mups, [times[times > 8] for _, times in units], found=0.95, right=1)


def test_offline_finds_the_early_firings_of_a_unit_that_is_learnt_late():
    rare = np.concatenate([[1.0, 3.3, 7.1], train(14, 20, 10)])
    units = [(A, train(0.05, 20, 12.3)), (scaled(B, 2), rare)]
    assert_units(run(signal(20, *units)).mups, [times for _, times in units], found=0.98, right=1)


@pytest.mark.parametrize("live", [False, True])
def test_a_unit_that_fires_in_pairs_is_one_regular_unit(live):
    beats = train(0.05, 12, 6, cv=0.05)
    rng = np.random.default_rng(0)
    seconds = beats[rng.random(len(beats)) < 0.6]
    pairs = np.sort(np.append(beats, seconds + rng.normal(0.04, 0.006, len(seconds))))
    other = train(0.08, 12, 11)
    mups = run(signal(12, (A, pairs), (B, other)), live=live).mups
    assert_units(between(mups, 4), [pairs[pairs > 4], other[other > 4]])
    timing = fit_rhythm(np.rint(pairs * TICK_RATE_HZ).astype(np.int64))
    assert RHYTHMS[timing.rhythm, 3] > 0
    assert timing.likelihood - timing.poisson > 0.3 * len(pairs)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_unit_that_fires_once_a_second_is_kept_from_one_that_looks_like_it(seed):
    alike = (320, 0.25, 0), (40, 0.3, 1)
    units = [
        (A, train(0.05, 10, 11, seed, 0.15)),
        (alike, train(0.3, 10, 1, seed, 0.15)),
        (B, train(0.05, 10, 12.3, seed)),
    ]
    assert_units(run(signal(10, *units, seed=seed, noise_uv=8)).mups, [times for _, times in units])


def test_a_unit_that_changes_its_look_at_one_moment_stays_one():
    def shape(time):
        return C if time < 4 else (*C[:2], (-90, 0.35, 1.5))

    times, other = train(0.05, 9, 11), train(0.08, 9, 10)
    assert_units(run(signal(9, (shape, times), (A, other))).mups, [times, other])


def test_a_unit_that_looks_like_another_s_satellite_is_found_and_takes_no_satellite():
    first, later, small = train(0.05, 4, 10), train(6.2, 11, 12), train(0.1, 11, 13.3)
    satellites = first + np.random.default_rng(0).normal(0.004, 0.0003, len(first))
    record = signal(11, (scaled(A, 2), first), (B, [*satellites, *later]), (C, small))
    assert_units(run(record).mups, [first, later, small])
