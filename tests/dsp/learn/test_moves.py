"""The objective, and each move of the search."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.needle import RATE_HZ, A, B, C, scaled, signal, three_units, train

from emgd_dsp.learn import anchors, frame, judging
from emgd_dsp.learn.cuts import best_cut
from emgd_dsp.learn.estimate import fit_template
from emgd_dsp.learn.fit import Fit, new_slots
from emgd_dsp.learn.moves import births, merges, partings, refits, splits
from emgd_dsp.learn.site import MOVES, Site
from emgd_dsp.learn.solver import cores
from emgd_dsp.learn.source import Source
from emgd_dsp.live.packing import Template
from emgd_dsp.live.state import TICK_RATE_HZ, TICKS
from emgd_dsp.live.waveforms import cut_out


def site_of(units, seconds=5, rounds=4, **options):
    source = Source(signal(seconds, *units, **options).read, 0, [0], RATE_HZ)
    fit = frame.unexplained(source.signal(0, round(seconds * RATE_HZ)), 0)
    site = Site(fit, iter(range(1, 10_000)).__next__)
    site.learn(rounds)
    return site


def assert_trains(fit, units):
    trains = [own.ticks / TICK_RATE_HZ for own in fit.trains.values()]
    assert len(trains) == len(units)
    for _, times in units:
        hits = [
            np.count_nonzero(np.abs(own[:, None] - times).min(1) < 6e-4) / max(len(own), len(times))
            for own in trains
        ]
        assert max(hits) > 0.93


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 1000),
    gains=st.lists(st.floats(0.3, 2), min_size=1, max_size=4),
    noise_uv=st.floats(2, 30),
    order=st.lists(st.sampled_from([*MOVES, lambda search: refits.reconsider(search, 0)]), max_size=12),
)
def test_no_move_raises_the_objective_and_the_residual_stays_true(seed, gains, noise_uv, order):
    units = [
        (scaled((A, B, C)[i % 3], gain), train(0.05, 3, 8 + 2.3 * i, seed)) for i, gain in enumerate(gains)
    ]
    search = site_of(units, 3, rounds=0, noise_uv=noise_uv, seed=seed).search
    costs = [search.fit.cost]
    for move in [*MOVES, *order]:
        move(search)
        fit = search.fit
        # Worked out anew from the signal, the templates and the firings alone.
        residual = frame.framed(
            fit.window.signal, 0, fit.window.whitening, fit.templates, fit.slots, fit.rows
        ).residual
        assert np.abs(residual - fit.residual).max() < 0.01
        costs.append(Fit(fit.window, fit.templates, fit.slots, fit.rows, residual).cost)
    assert np.diff(costs).max() < 0.1
    assert costs[-1] < costs[0] or not search.fit.templates


def test_a_merged_train_is_split():
    units = [(A, train(0.05, 5, 10)), ((*A, (70, 0.2, 0.8)), train(0.08, 5, 12.3))]
    site = site_of(units)
    fit = merges.united(site.fit, *site.fit.trains, 0)
    rows = fit.rows.copy()
    rows["slot"][rows["slot"] == 1] = 0
    site.fit = splits.solved(fit, [0], rows).without([1])
    assert site.fit.counts.tolist() == [pytest.approx(110, abs=5)]
    site.search.forget_trials()
    splits.split(site.search)
    assert_trains(site.fit, units)


def test_the_pieces_of_a_unit_are_merged():
    site = site_of(units := three_units(5)[:2])
    heights = cores(site.fit, np.flatnonzero(site.fit.fired == 0))[:, 0].max(1)
    site.fit = splits.divided(site.fit, 0, heights > np.median(heights), 1000)
    assert len(site.fit.trains) == 3
    merges.merge(site.search)
    assert len(site.fit.templates) == 2
    assert_trains(site.fit, units)


def test_a_unit_with_two_shapes_is_one_unit_with_two_templates():
    def blocking(time):
        return (*A, (-280, 0.2, 1.2)) if np.random.default_rng(round(time * 1e6)).random() < 0.5 else A

    site = site_of(units := [(blocking, train(0.05, 8, 10)), (C, train(0.08, 8, 12.3))], 8, 6)
    assert_trains(site.fit, units)
    assert len(site.fit.templates) == 3


def test_a_train_that_may_be_a_published_unit_s_other_shape_gets_no_id_of_its_own(monkeypatch):
    def pulled(time):
        return (*A, (-220, 0.2, 1.2)) if 3 < time < 5 else A

    site = site_of([(pulled, train(0.05, 8, 10))], 8, 6)
    rarer, slots = int(site.fit.counts.argmin()), site.fit.slots.copy()
    slots["unit"][rarer], site.identities[int(slots["unit"][1 - rarer])].id = 1000, 1
    site.fit = site.fit.with_slots(slots)
    site.follow_search()
    site.mark()
    assert site.judge()[1000]
    monkeypatch.setattr(site.search, "attempt", lambda *_: False)  # as when the evidence is not yet enough
    merges.merge(site.search)
    site.mark()
    assert 1000 not in site.judge()


def test_a_shape_goes_over_to_the_unit_whose_train_it_completes():
    def pulled(time):
        return (*A, (-130, 0.2, 1.2)) if np.random.default_rng(round(time * 1e6)).random() < 0.35 else A

    site = site_of(units := [(pulled, train(0.05, 8, 10)), (C, train(0.08, 8, 12.3))], 8, 6)
    one, other = sorted(site.fit.trains.items(), key=lambda item: len(item[1].slots), reverse=True)
    slots = site.fit.slots.copy()
    slots["unit"][min(one[1].slots, key=lambda slot: site.fit.counts[slot])] = other[0]
    site.fit = site.fit.with_slots(slots)
    site.search.forget_trials()
    partings.part(site.search)
    assert_trains(site.fit, units)


def test_a_unit_that_two_others_stand_in_for_together_gets_its_own_template():
    both = (*A, *((size, width, lag + 1.5) for size, width, lag in B))
    units = [(A, train(0.05, 5, 10)), (B, train(0.08, 5, 12.3))]
    known, third = site_of(units).fit, (both, train(0.1, 5, 4.1))
    whole = Source(signal(5, *units, third).read, 0, [0], RATE_HZ).signal(0, round(5 * RATE_HZ))
    fit = frame.framed(whole, 0, known.window.whitening, known.templates, known.slots, frame.NO_ROWS)
    site = Site(fit.rematched(since=0), iter(range(100, 200)).__next__)
    assert site.fit.counts.min() > 65
    births.unite_pairs(site.search)
    assert_trains(site.fit, [*units, third])


def test_an_id_passes_to_the_template_that_takes_its_firings_and_to_no_other():
    before = site_of(three_units(5)[:2]).fit
    before.slots["known"] = True
    rows = before.rows.copy()
    rows["slot"][rows["slot"] == 0] = 2
    grown = before.plus(before.templates[:1], new_slots([1000]))
    after = Fit(grown.window, grown.templates, grown.slots, rows, grown.residual)
    assert anchors.heirs(before, after) == {before.slots["unit"][0]: 1000}
    rows["tick"][rows["slot"] == 2] += round(0.02 * TICK_RATE_HZ)
    assert not anchors.heirs(before, Fit(grown.window, grown.templates, grown.slots, rows, grown.residual))


def test_units_that_have_fired_together_are_not_merged_when_one_of_them_rests():
    units = [(A, train(0.05, 8, 10)), (scaled(A, 0.82), train(0.08, 5, 12.3))]
    site = site_of(units, 8, 6)
    assert_trains(site.fit, units)
    site.fit = frame.cropped(site.fit, round(5.5 * RATE_HZ), round(8 * RATE_HZ))
    site.fit.slots["known"] = True
    site.search.forget_trials()
    merges.merge(site.search)
    assert len(site.fit.trains) == 2


def test_a_train_is_picked_out_of_a_crowd_by_its_rhythm_where_shapes_hardly_differ():
    rng, own = np.random.default_rng(0), train(0.05, 10, 11, cv=0.08)
    times = np.append(own, rng.uniform(0, 10, 200))
    order = np.argsort(times)
    truth, shapes = order < len(own), rng.normal(size=(len(times), 1, 48)).astype(np.float32)
    shapes[truth, 0, 20] += 2  # by shape alone, a sixth of the MUPs would be mistaken
    window = site_of(three_units(5)[:1], rounds=0).fit.window
    window.drive = None
    side, _ = best_cut(window, np.rint(times[order] * TICK_RATE_HZ).astype(np.int64), shapes)
    assert max(np.mean(side == truth), np.mean(side != truth)) > 0.88


def test_two_units_that_share_a_tremor_do_not_pass_for_one():
    rng, beats = np.random.default_rng(0), train(0.1, 8, 6, cv=0.04)
    trains = [beats + lag + rng.normal(0, 0.012, len(beats)) for lag in (0, 0.03)]
    site = site_of(units := [(A, trains[0]), (scaled(A, 0.75), trains[1])], 8.2, 6)
    assert_trains(site.fit, units)


def test_a_template_takes_no_offset_from_its_mups():
    """Overlapping templates would share such an offset, and it would grow with every round."""
    fit = site_of(three_units(5)).fit
    mups = cut_out(fit.window.whitened.white, fit.ticks[fit.fired == 0])
    weights = np.ones(len(mups), np.float32)
    assert fit_template(mups + 20, weights) == pytest.approx(fit_template(mups, weights), abs=0.5)


def test_a_template_that_only_tiles_a_slow_wave_is_no_unit():
    fit = site_of([(A, train(0.05, 5, 70))]).fit
    (own,), (spike,) = fit.trains.values(), fit.templates
    assert judging.is_unit(fit, own, 1.0, known=False)
    flat = Template(np.full_like(spike.waveform, 20.0), spike.modes, spike.weight)
    assert not judging.is_unit(
        Fit(fit.window, [flat], fit.slots, fit.rows, fit.residual), own, 1.0, known=False
    )


def test_extending_a_window_leaves_the_residual_that_its_rows_give():
    source = Source(signal(4, *three_units(4)).read, 0, [0], RATE_HZ)
    site = Site(frame.unexplained(source.signal(0, 20_000), 0), iter(range(1, 100)).__next__)
    site.learn(3)
    fit = frame.extended(site.fit, source.signal(20_000, 40_000), 5_000)
    assert (fit.window.origin, fit.window.end) == (5_000, 40_000)
    assert_trains(frame.cropped(fit, 0, 40_000), [(shape, t[t > 0.5] - 0.5) for shape, t in three_units(4)])
    anew = frame.framed(fit.window.signal, 5_000, fit.window.whitening, fit.templates, fit.slots, fit.rows)
    assert np.abs(anew.residual - fit.residual)[:, 400:].max() < 0.01  # a MUP just before it leaves its tail
    assert fit.ticks.max() > 34_000 * TICKS
