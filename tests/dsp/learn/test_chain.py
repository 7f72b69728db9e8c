"""The units keep their ids when the gain or a contact changes."""

import numpy as np
import pytest
from support.needle import (
    A,
    B,
    C,
    Live,
    assert_units,
    between,
    follow,
    run,
    scaled,
    signal,
    three_units,
    train,
    units_at,
)

from emgd_dsp.quantify.footprint import best_channel

SPREADS = (1, 0.7, 0.4, 0.5), (0.5, 1, 0.8, 0.4), (0.6, 0.4, 0.8, 1)


def four_contacts(seconds):
    units = [
        (scaled(shape, spread), times)
        for (shape, times), spread in zip(three_units(seconds), SPREADS, strict=True)
    ]
    return signal(seconds, *units, channels=4, noise_uv=6), [times for _, times in units]


def assert_same_ids(mups, trains, *spans_s):
    found = [
        assert_units(between(mups, *span), [own[(own > span[0]) & (own < span[1])] for own in trains])
        for span in spans_s
    ]
    assert all(each == found[0] for each in found)


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("gain", [2, 0.4, 5])
def test_a_change_of_gain_keeps_the_ids(gain, live):
    units = three_units(12)
    record = signal(12, *units, rate_hz=10_000)
    record.samples[60_370:] *= gain
    assert_same_ids(
        run(record, live=live).mups, [times for _, times in units], (3, 6), (7.2 if live else 6.2, 12)
    )


def test_a_shape_from_after_a_change_of_gain_takes_no_mup_of_twice_its_size_from_before():
    shape, late, strays = ((-450, 0.2, 0), (250, 0.3, -1)), train(8.5, 12, 9), [1.03, 2.71, 4.46]
    record = signal(12, *three_units(12), (scaled(shape, 0.5), late), (shape, strays))
    record.samples[60_370:] *= 2
    mups = run(record).mups
    assert follow(mups, late)[1] > 0.95 and not units_at(mups, strays).any()


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("noise_uv", [1, 150], ids=["dies", "turns noisy"])
def test_a_contact_that_fails_and_comes_back_keeps_the_ids(noise_uv, live):
    record, trains = four_contacts(18)
    record.samples[60_370:121_000, 1] = np.random.default_rng(1).normal(0, noise_uv, 60_630)
    mups = run(record, [range(4)], live=live).mups
    assert_same_ids(mups, trains, (3, 6), (7.2, 12), (13.5, 18))


def test_the_change_is_reported_with_its_channel():
    record, _ = four_contacts(9)
    record.samples[60_000:, 2] *= 0.02
    updates = Live(record, [range(4)]).until(9)
    (seen,) = [sighting for update in updates for sighting in update.sightings]
    assert (seen.what[:2], seen.start) == ((2, "contact"), pytest.approx(60_000, abs=1_500))
    assert not any(update.arrival for update in updates)


def test_louder_noise_with_other_units_is_no_change_of_gain():
    record = signal(10, (A, train(0.05, 6, 10)), (B, train(0.08, 6, 12)), (C, train(6, 10, 11)))
    record.samples[60_000:] *= 2
    updates = Live(record).until(10)
    assert not any(update.sightings for update in updates)
    assert [update.arrival.site for update in updates if update.arrival] == [2]


@pytest.mark.parametrize("live", [False, True])
def test_noise_that_all_contacts_share_hides_no_unit_and_makes_none(live):
    record, trains = four_contacts(10)
    record.samples += np.random.default_rng(2).normal(0, 100, (len(record.samples), 1)).astype(np.float32)
    assert_same_ids(run(record, [range(4)], live=live).mups, trains, (4, 10))


def test_a_unit_is_measured_where_it_is_largest_unless_that_contact_is_noisy():
    record, _ = four_contacts(6)
    clean = run(record, [range(4)]).banks[0].units
    assert sorted(best_channel(unit.waveform) for unit in clean) == [0, 1, 3]
    record.samples[:, 0] += np.random.default_rng(3).normal(0, 80, len(record.samples))
    noisy = run(record, [range(4)]).banks[0].units
    assert sorted(best_channel(unit.waveform) for unit in noisy) == [1, 1, 3]


def test_smaller_units_of_the_same_shapes_in_a_weaker_effort_are_no_change_of_gain():
    units = three_units(10)
    large = [(shape, times[(times < 6) | (shape == A)]) for shape, times in units]
    small = [(scaled(shape, 0.3), train(6, 10, 9 + i, seed=1)) for i, (shape, _) in enumerate(units)]
    record = signal(10, *large, *small, noise_uv=2)
    record.samples[:60_000] += np.random.default_rng(1).normal(0, 6, (60_000, 1))
    live = Live(record)
    assert [sighting for update in live.until(10) for sighting in update.sightings] == []
    assert follow(between(live.mups, 7), large[0][1][large[0][1] > 7])[0] == follow(live.mups, units[0][1])[0]
