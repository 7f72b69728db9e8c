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
    follow,
    run,
    scaled,
    signal,
    three_units,
    train,
)

from emgd_dsp.bank import RHYTHMS
from emgd_dsp.learn.candidate import CandidateUnit
from emgd_dsp.learn.estimate import fit_template
from emgd_dsp.learn.evidence import fit_rhythm
from emgd_dsp.learn.manager import BankManager
from emgd_dsp.learn.merging import gaps_filled
from emgd_dsp.learn.model import GroupModel
from emgd_dsp.learn.refine import refine
from emgd_dsp.learn.segment import Segment
from emgd_dsp.live.state import TICK_RATE_HZ
from emgd_dsp.methods.table import METHODS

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


def learn(manager, segment, passes, grow=True):
    for _ in range(passes):
        refine(manager.model, manager.model.look(segment.signal), grow)


def learnt_from(units, passes=4):
    segment = Segment(signal(5, *units).read, 0, 50_000, [0], RATE_HZ)
    manager = BankManager(0, 1, RATE_HZ, METHODS["full"], iter(range(1, 100)).__next__)
    learn(manager, segment, passes)
    return manager, segment


def published_mups(manager, segment):
    manager.judge(manager.model.latest, patience=1)
    return segment.mups(manager.model.look(segment.signal).matches, 0)


def test_a_merged_train_is_split():
    units = [(A, train(0.05, 5, 10)), ((*A, (70, 0.2, 0.8)), train(0.08, 5, 12.3))]
    manager, segment = learnt_from(units)
    model = manager.model
    model.join(*sorted(model.units, key=lambda unit: -len(unit.ticks))[:2], lag=0)
    assert len(model.units) == 1
    assert len(model.units[0].ticks) > 100
    learn(manager, segment, 3)
    assert_units(published_mups(manager, segment), [times for _, times in units])


def test_the_pieces_of_a_unit_are_merged():
    units = three_units(5)[:2]
    manager, segment = learnt_from(units)
    model, whole = manager.model, manager.model.units[0]
    heights = whole.cores(model.latest.residual, whole.channels)[:, 0].max(1)
    model.split(whole, heights > np.median(heights))
    assert len(model.units) == 3
    learn(manager, segment, 2, grow=False)
    assert len(model.units) == 2
    mups = published_mups(manager, segment)
    assert all(min(follow(mups, times)[1:]) > 0.95 for _, times in units)


def test_an_untried_seed_is_kept_from_the_hot_path():
    manager, segment = learnt_from(three_units(5), passes=1)
    seeds = {unit.key for unit in manager.model.units}
    assert len(seeds) >= 3
    assert manager.bank().units == ()
    learn(manager, segment, 1)
    tried = {unit.key for unit in manager.bank().units}
    assert len(tried) >= 3
    assert tried <= seeds


def test_a_template_takes_no_offset_from_its_mups():
    """Overlapping templates would share such an offset, and it would grow with every pass."""
    model = learnt_from(three_units(5))[0].model
    mups, weights = model.units[0].mups(model.latest.residual)
    assert fit_template(mups + 20, weights) == pytest.approx(fit_template(mups, weights), abs=0.5)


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


def test_a_rare_unit_that_shares_the_bursts_of_another_fills_none_of_its_gaps():
    def unit(times):
        made = CandidateUnit(np.zeros((1, 1), np.float32), np.zeros(0, np.float32))
        made.ticks = np.rint(np.sort(times) * TICK_RATE_HZ).astype(np.int64)
        made.fit_rhythm()
        return made

    beats, model = train(0.05, 20, 6, cv=0.08), GroupModel(1)
    model.units = [unit(np.delete(beats, np.s_[::9]))]
    assert gaps_filled(model, unit(beats[::9])) == 1
    beside = beats[1::9] + np.random.default_rng(0).uniform(0.004, 0.018, len(beats[1::9]))
    assert gaps_filled(model, unit(beside)) == 0

    model.units = [unit(train(0.05, 10, 6, cv=0.2))]
    at_random = [unit(np.random.default_rng(seed).uniform(0, 10, 6)) for seed in range(200)]
    assert sum(gaps_filled(model, rare) for rare in at_random) <= 4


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


def test_a_template_that_only_tiles_a_slow_wave_is_no_unit():
    manager, _ = learnt_from([(A, train(0.05, 5, 70))])
    unit = max(manager.model.units, key=lambda unit: len(unit.ticks))
    assert manager.deserves(unit, 5.0, known=False)
    spike, unit.template = unit.template, np.full_like(unit.template, 2.0)
    assert manager.deserves(unit, 5.0, known=False) is False
    unit.template, unit.interval_ms = spike * np.float32(14 / np.linalg.norm(spike)), 5.0  # as faint as noise
    assert manager.deserves(unit, 5.0, known=False) is False


def test_a_unit_that_looks_like_another_s_satellite_is_found_and_takes_no_satellite():
    first, later, small = train(0.05, 4, 10), train(6.2, 11, 12), train(0.1, 11, 13.3)
    satellites = first + np.random.default_rng(0).normal(0.004, 0.0003, len(first))
    record = signal(11, (scaled(A, 2), first), (B, [*satellites, *later]), (C, small))
    assert_units(run(record).mups, [first, later, small])
