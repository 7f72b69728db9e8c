"""A needle that is moved, and a bank that is loaded: an id is never another unit's."""

import numpy as np
import pytest
from support.needle import (
    RATE_HZ,
    A,
    B,
    C,
    Live,
    assert_units,
    between,
    changes,
    ids,
    learnt,
    run,
    scaled,
    signal,
    three_units,
    train,
)

from emgd_dsp.learn.source import Source
from emgd_dsp.learn.swings import calm_since, usual_swing
from emgd_dsp.simulate.scene import Scene
from emgd_dsp.simulate.simulator import simulate


@pytest.mark.parametrize("moved_s", [5, 7.5, 13])
def test_the_ids_of_two_sites_stay_apart_wherever_the_move_falls(moved_s):
    first = [(A, train(0.05, moved_s, 10)), (B, train(0.08, moved_s, 12))]
    second = [(scaled(A, 0.7), train(moved_s + 2, 22, 11)), (C, train(moved_s + 2, 22, 9))]
    mups = run(signal(22, *first, *second)).mups
    assert_units(between(mups, 0, moved_s), [times for _, times in first])
    assert_units(between(mups, moved_s), [times for _, times in second])
    assert len(ids(mups)) == 4


@pytest.mark.parametrize("live", [False, True])
def test_a_rest_ends_a_site_though_the_next_has_only_far_smaller_units(live):
    later = [(scaled(shape, 0.2), train(10, 16, rate)) for shape, rate in ((B, 9), (C, 12))]
    banks = run(signal(16, (scaled(A, 8), train(0.05, 8, 10)), *later), live=live).banks
    assert sorted(unit.site for unit in banks[0].units) == [1, 2, 2]


def test_units_that_come_back_after_others_have_not_moved():
    own = [np.append(train(0.05, 6, rate), train(11, 18, rate)) for rate in (10, 12)]
    between_s = train(7.5, 9.5, 11)
    mups = run(signal(18, (A, own[0]), (B, own[1]), (C, between_s))).mups
    assert_units(mups, [*own, between_s])


def moved_needle(seconds, sites, seed=0):
    """Return a record of sites that follow each other with no rest, and each site's units."""
    rng, units = np.random.default_rng(seed), []
    for at, shapes in enumerate(sites):
        start_s = at * seconds + 0.6 * bool(at)
        units.append(
            [(shape, train(start_s, (at + 1) * seconds, 9 + 1.7 * i, at)) for i, shape in enumerate(shapes)]
        )
    pricked = [
        (scaled(A, rng.uniform(0.2, 2)), [time])
        for at in range(1, len(sites))
        for time in rng.uniform(at * seconds, at * seconds + 0.6, 80)
    ]
    return signal(seconds * len(sites), *(unit for site in units for unit in site), *pricked), units


SITES = (
    (A, B, C),
    (scaled(A, 1.6), scaled(C, -1), scaled(B, 2)),
    (scaled(B, -1), scaled(C, 2), scaled(A, -0.8)),
)


def test_sites_of_three_seconds_get_their_own_units_and_the_way_between_gives_no_firing():
    record, sites = moved_needle(3.6, SITES)
    result = run(record)
    found = assert_units(result.mups, [times for site in sites for _, times in site], found=0.9, right=0.9)
    numbers = {unit.id: unit.site for unit in result.banks[0].units}
    assert [numbers[unit] for unit in found] == [1, 1, 1, 2, 2, 2, 3, 3, 3]


@pytest.mark.parametrize(("fibres", "live"), [(0, False), (1, True)])
def test_neither_intricate_mups_nor_a_fibre_that_goes_on_join_two_sites(fibres, live):
    scene = Scene(muscle="neurogenic", fibrillations=fibres, sharp_waves=fibres, sites=12)
    mups = run(simulate(scene, 60), live=live).mups
    sites = [np.bincount(mups["sample"][mups["unit"] == unit] // 312_500) for unit in ids(mups)]
    assert max(np.count_nonzero(counts > 15) for counts in sites) == 1
    assert {counts.argmax() for counts in sites} == set(range(6))


def test_live_no_id_outlasts_its_site():
    record, sites = moved_needle(4, SITES)
    live = Live(record)
    assert [update.arrival.site for update in live.until(12) if update.arrival] == [2, 3]
    each = [
        assert_units(
            between(live.mups, 4 * at + 2.5, 4 * at + 4), [t[t > 4 * at + 2.5] for _, t in site], found=0.85
        )
        for at, site in enumerate(sites)
    ]
    assert len({unit for site in each for unit in site}) == 9
    for at, own in enumerate(each):
        assert np.isin(between(live.mups, 4 * at + 4)["unit"], own).sum() <= 8


def test_another_muscle_s_bank_gives_no_firing_under_its_ids():
    units = [
        (scaled(A, 1.25), train(0.05, 6, 10)),
        (scaled(C, -1), train(0.08, 6, 12)),
        (scaled(B, 1.5), train(0.1, 6, 9)),
    ]
    live = Live(signal(6, *units), banks=[learnt()[0]], next_id=4)
    assert sorted(change.unit for change in changes(live.until(6), "dropped")) == [1, 2, 3]
    assert min(ids(live.mups)) > 3
    assert_units(between(live.mups, 4.5), [times[times > 4.5] for _, times in units])


def test_a_bank_of_which_one_unit_is_alike_by_chance_gives_no_firing_under_its_ids():
    shapes = scaled(A, 1.1), scaled(C, -1), scaled(B, 2), scaled(A, -2.5)
    units = [(shape, train(0.05, 6, 9 + i)) for i, shape in enumerate(shapes)]
    live = Live(signal(6, *units), banks=[learnt()[0]], next_id=4)
    live.until(6)
    assert min(ids(live.mups)) > 3


def test_a_loaded_bank_fires_under_its_ids_once_it_has_been_seen_to_fit():
    (bank, known), units = learnt(), three_units(4, seed=1)
    live = Live(signal(4, *units), banks=[bank], next_id=4)
    assert not changes(live.until(4), "dropped", "appeared")
    assert assert_units(between(live.mups, 1.3), [times[times > 1.3] for _, times in units]) == known


def test_held_units_are_kept_while_they_are_lost_and_fire_again_when_they_are_back():
    own = [np.append(train(0.05, 4, rate), train(9, 13, rate)) for rate in (10, 12)]
    others = [(scaled(C, -1), train(4, 9, 11)), (scaled(A, -2), train(4, 9, 13))]
    live = Live(signal(13, (A, own[0]), (B, own[1]), *others))
    live.until(4)
    live.learner.hold(held := live.published)
    updates = live.until(9)
    assert updates[-1].misfit
    assert not changes(updates, "dropped")
    assert not ids(between(live.mups, 6))
    live.until(13)
    assert assert_units(between(live.mups, 11.8), [times[times > 11.8] for times in own], found=0.8) == held


def test_a_unit_that_drifts_fast_keeps_its_id_through_a_recording():
    def slowed(shape):
        return lambda time: [
            (size, width * (1 + time / 30), lag * (1 + time / 30)) for size, width, lag in shape
        ]

    units = [(slowed(shape), times) for shape, times in three_units(24)]
    assert_units(run(signal(24, *units)).mups, [times for _, times in units])


@pytest.mark.parametrize(("swings_s", "calm_s"), [((), 0), ((0.1,), 0.7), ((0.1, 1), 1.6), ((0.1, 3), 0.7)])
def test_the_needle_has_come_to_rest_when_the_baseline_first_settles(swings_s, calm_s):
    def filtered(record):
        return Source(record.read, 0, [0], RATE_HZ).signal(0, round(3.9 * RATE_HZ))

    record = signal(4, *three_units(4, seed=1))
    for start_s in swings_s:
        record.samples[round(start_s * RATE_HZ) :][:6000, 0] += 1000 * np.hanning(6000)
    calm = calm_since(filtered(record), usual_swing(filtered(signal(4, *three_units(4)))))
    assert calm / RATE_HZ == pytest.approx(calm_s, abs=0.11)


@pytest.mark.parametrize("live", [False, True])
def test_units_keep_their_ids_when_the_needle_slips(live):
    def slipping(shape, gain):
        return lambda time: shape if time < 6 else scaled(shape, gain)

    units = [
        (slipping(shape, gain), times)
        for (shape, times), gain in zip(three_units(12), (1.25, 0.8, 1.2), strict=True)
    ]
    mups = run(signal(12, *units), live=live).mups
    assert_units(between(mups, 3), [times[times > 3] for _, times in units], found=0.8)


POLYPHASIC = ((300, 0.15, -1.3), (-250, 0.2, -0.5), (380, 0.15, 0), (200, 0.15, 1.1))


@pytest.mark.parametrize(("shape", "units"), [(POLYPHASIC, 1), (A, 2)])
def test_a_shape_that_is_a_third_larger_after_a_rest_keeps_its_id_only_if_it_is_intricate(shape, units):
    record = signal(14, (shape, train(0.05, 6, 10)), (scaled(shape, 1.35), train(8, 14, 10)))
    mups = run(record).mups
    assert len(ids(mups)) == units
    assert np.count_nonzero(mups["unit"]) > 110


@pytest.mark.parametrize("live", [False, True])
def test_a_baseline_that_goes_on_swinging_costs_the_next_site_only_two_seconds(live):
    later = [(scaled(shape, -1), train(7, 14, rate)) for shape, rate in ((A, 9), (C, 12))]
    record = signal(14, (A, train(0.05, 5, 10)), *later)
    record.samples[70_000:, 0] += 1000 * np.sin(np.arange(70_000) * 2 * np.pi / 6_000)
    mups = run(record, live=live).mups
    assert_units(between(mups, 11), [times[times > 11] for _, times in later])
