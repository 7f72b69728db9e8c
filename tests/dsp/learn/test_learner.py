"""The learner beside a changing signal, and a person's edits."""

import numpy as np
import pytest
from support.needle import (
    FULL,
    A,
    B,
    C,
    Live,
    assert_units,
    between,
    changes,
    follow,
    ids,
    learnt,
    scaled,
    signal,
    three_units,
    train,
)

from emgd_dsp.bank import Change
from emgd_dsp.errors import DataError
from emgd_dsp.learn.learner import Learner
from emgd_dsp.learn.site import Site
from emgd_dsp.learn.source import Source
from emgd_dsp.learn.tracker import Tracker
from emgd_dsp.simulate.scene import Scene
from emgd_dsp.simulate.simulator import simulate


def test_a_recruited_unit_is_published_within_about_two_seconds():
    units = [*three_units(12)[:2], (C, train(8, 12, 10))]
    live = Live(signal(12, *units))
    live.until(8)
    assert live.published == [1, 2]
    assert changes(live.until(10.2), "appeared", "dropped") == [Change("appeared", 3)]
    live.until(12)
    assert assert_units(between(live.mups, 10.2), [times[times > 10.2] for _, times in units])[2] == 3


def test_a_long_silent_unit_returns_under_its_id():
    before, after = train(0.05, 4, 10), train(44, 50, 10)
    live = Live(signal(50, (A, [*before, *after]), (B, train(0.08, 50, 12.3))))
    live.until(4)
    unit = follow(live.mups, before)[0]
    assert changes(live.until(50), "silent", "returned", "appeared", "dropped", "merged") == [
        Change("silent", unit),
        Change("returned", unit),
    ]
    assert follow(between(live.mups, 4), after) == (unit, pytest.approx(1, abs=0.05), 1)


def test_a_sudden_move_gives_new_ids_and_few_wrong_firings():
    record = simulate(Scene(seed=1, move_at_s=6), 13)
    live = Live(record)
    live.until(6)
    old = live.published
    assert len(old) >= 4
    assert any(update.misfit for update in live.until(13))
    assert len(live.published) >= 3
    assert not set(live.published) & set(old)
    assert not live.updates[-1].misfit
    before, after = (between(live.mups, *span, record.rate_hz) for span in ((5, 6), (6, 13)))
    assert np.isin(after["unit"], old).sum() < 0.3 * np.count_nonzero(before["unit"])


def breaths(starts_s, rate_hz):
    return np.concatenate([train(start_s, start_s + 1.8, rate_hz) for start_s in starts_s])


def test_a_breath_that_ends_with_another_unit_is_no_move():
    starts_s = [0.1, 3.5, 7, 10.5]
    units = [(A, breaths(starts_s, 12)), (B, breaths(starts_s, 14.3))]
    live = Live(signal(13, *units, (C, train(5.3, 6.3, 15))))
    assert not any(update.arrival for update in live.until(13))
    assert_units(between(live.mups, 7), [times[times > 7] for _, times in units])


def test_a_move_between_breaths_is_noticed():
    here, there = [0.1, 3.5], [7, 10.5, 14]
    first = [(A, breaths(here, 12)), (B, breaths(here, 14.3))]
    second = [(C, breaths(there, 13)), (scaled(B, -0.7), breaths(there, 11))]
    live = Live(signal(16, *first, *second))
    assert [update.arrival.site for update in live.until(16) if update.arrival] == [2]
    later = assert_units(between(live.mups, 14), [times[times > 14] for _, times in second])
    assert min(later) > 2


@pytest.mark.parametrize("seconds", [0.1, 0.6])
def test_a_short_artefact_keeps_the_ids(seconds):
    units = three_units(10)
    record = signal(10, *units)
    burst = signal(seconds, (((1500, 0.4, 0), (900, 0.15, 1)), train(0.01, seconds, 60, cv=0.3)), seed=1)
    record.samples[50_000 : 50_000 + len(burst.samples)] = burst.samples
    live = Live(record)
    live.until(10)
    before = assert_units(between(live.mups, 3, 5), [times[(times > 3) & (times < 5)] for _, times in units])
    assert assert_units(between(live.mups, 8), [times[times > 8] for _, times in units]) == before


@pytest.fixture(params=["learnt", "just restored"])
def live(request):
    """A stream with units 1 to 3, and eight seconds to go."""
    record = signal(12, *three_units(12, 1))
    if request.param == "just restored":
        return Live(record, banks=[learnt()[0]], next_id=4)
    live = Live(record)
    live.until(4)
    assert live.published == [1, 2, 3]
    return live


def carry_on(live, seconds=6):
    return live.until(live.now / live.record.rate_hz + seconds)


def last_second(live):
    return between(live.mups, live.now / live.record.rate_hz - 1)


def test_a_dropped_unit_is_not_found_again(live):
    live.learner.drop(2)
    assert changes(carry_on(live), "dropped", "appeared") == [Change("dropped", 2)]
    assert live.published == ids(last_second(live)) == [1, 3]


def test_relearning_gives_new_ids(live):
    live.learner.relearn()
    assert sorted(changes(carry_on(live), "dropped")) == [Change("dropped", unit) for unit in (1, 2, 3)]
    assert live.published == ids(last_second(live)) == [4, 5, 6]


def test_a_merge_keeps_the_older_id(live):
    carry_on(live, 4 - live.now / live.record.rate_hz)
    live.learner.split(1)
    carry_on(live, 1)
    live.learner.merge(4, 1)
    assert changes(carry_on(live, 0.1), "merged") == [Change("merged", 4, 1)]
    carry_on(live, 4)
    assert live.published == ids(last_second(live)) == [1, 2, 3]


def test_a_merge_of_two_units_is_refused_with_the_reason(live):
    carry_on(live, 4 - live.now / live.record.rate_hz)
    for a, b in (1, 2), (1, 3), (2, 3):
        with pytest.raises(DataError, match=r"shapes differ too much|within milliseconds of each other"):
            live.learner.merge(a, b)
    carry_on(live, 2)
    assert live.published == ids(last_second(live)) == [1, 2, 3]


def test_a_split_is_published_and_not_undone(live):
    if not live.now:
        with pytest.raises(DataError, match="too few recent firings"):
            live.learner.split(1)
        live.until(4)
    live.learner.split(1)
    assert changes(carry_on(live), "split", "merged") == [Change("split", 1, 4)]
    assert live.published == [1, 2, 3, 4]


def test_an_edit_of_no_unit_is_refused(live):
    learner = live.learner
    for edit in (learner.drop, learner.split, lambda unit: learner.merge(1, unit)):
        with pytest.raises(DataError, match="no unit 9"):
            edit(9)
    with pytest.raises(DataError, match="two different units"):
        learner.merge(1, 1)
    assert not changes(carry_on(live, 2), "dropped", "merged", "split")


def test_shedding_stops_review_and_then_learning():
    live = Live(signal(10, *three_units(10)))
    live.learner.shed = 2
    assert not any(update.bank for update in live.until(2))
    live.learner.shed = 1
    assert not any(len(update.revisions) for update in live.until(6))
    assert live.published == [1, 2, 3]
    skipped = live.learner.skipped_review_samples
    assert skipped > 20_000
    live.learner.shed = 0
    live.until(10)
    assert live.learner.skipped_review_samples == skipped


@pytest.mark.parametrize("seed", range(4))
def test_a_small_sudden_move_gives_the_old_ids_no_chance_firings(seed):
    """After 0.15 mm an id may follow its unit, but several old templates fit another unit fairly well."""
    record = simulate(Scene(seed=seed, move_at_s=8, move_mm=0.15), 10)
    live = Live(record)
    live.until(8)
    old = live.published
    live.until(10)
    trains, strays = [times for unit in record.waveforms if len(times := record.times(unit))], 0
    for unit in old:
        times = live.mups["sample"][live.mups["unit"] == unit] / record.rate_hz
        hits = np.array([np.abs(times[:, None] - true).min(1) < 0.002 for true in trains])
        strays += np.count_nonzero(~hits[hits[:, times < 8].sum(1).argmax(), times > 8])
    assert old and strays < 25


def test_the_learner_rests_while_nothing_is_missing_and_wakes_for_a_new_unit():
    units = [*three_units(30)[:2], (C, train(24, 30, 10))]
    record = signal(30, *units)
    record.samples = np.tile(record.samples, 6)
    live = Live(record, [[channel] for channel in range(6)])

    def rounds(until_s):
        return sum(update.group == 0 and update.bank is not None for update in live.until(until_s))

    assert rounds(4) >= 3
    live.until(8)
    assert 4 <= rounds(24) <= 8  # each also reviews the firings since the last; there was time for 32
    live.until(27)
    assert [len(bank.published()) for bank in live.learner.banks()] == [3] * 6


def test_a_settled_site_is_searched_less_often_than_it_is_reviewed(monkeypatch):
    live, rounds = Live(signal(30, *three_units(30))), []
    live.until(10)
    learn = Site.learn
    monkeypatch.setattr(Site, "learn", lambda site, count: rounds.append(count) or learn(site, count))
    live.until(30)
    assert len(rounds) >= 12 and 2 <= np.count_nonzero(rounds) <= 4


def test_signal_that_turns_out_to_have_been_ruined_leaves_the_window():
    record, units = signal(4, *three_units(4)), three_units(4)
    tracker = Tracker(Source(record.read, 0, [0], record.rate_hz))
    tracker.extend(20_000)
    tracker.learn(4)
    record.samples[:9000] = np.nan
    tracker.drop_erased(20_000)
    fit = tracker.site.fit
    assert not fit.window.whitened.seen[:9000].any() and fit.window.whitened.seen[9100:].all()
    left = sum(np.count_nonzero((times > 0.9) & (times < 1.99)) for _, times in units)
    assert fit.counts.sum() == pytest.approx(left, abs=1)


def test_a_unit_is_not_published_while_the_signal_for_its_waveform_is_gone(monkeypatch):
    live = Live(signal(4, *three_units(4)))
    with monkeypatch.context() as patch:
        around = Source.around
        patch.setattr(Source, "around", lambda *given: (np.nan * around(*given)[0], around(*given)[1]))
        assert (changes(live.until(2), "appeared"), live.published) == ([], [])
    assert sorted(change.unit for change in changes(live.until(4), "appeared")) == live.published == [1, 2, 3]


def test_a_late_round_learns_from_the_latest_signal_alone():
    record = signal(20, *three_units(20))
    learner = Learner(record.rate_hz, [[0]], FULL)
    updates = [learner.step(record.read, round(now_s * record.rate_hz)) for now_s in (1.5, 3, 11)]
    assert learner._groups[0].tracker.site.fit.window.seconds == pytest.approx(2.5, abs=0.01)
    assert len(updates[-1].bank.published()) == 3
