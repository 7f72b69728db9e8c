import numpy as np
import pytest
from support import needle

from emgd_dsp.decompose import stream
from emgd_dsp.learn.describing import sight_paced
from emgd_dsp.learn.paced import CERTAIN, is_on_a_beat, is_on_a_clock, pacing
from emgd_dsp.learn.source import Source
from emgd_dsp.live.state import TICK_RATE_HZ
from emgd_dsp.simulate.scene import Scene
from emgd_dsp.simulate.simulator import simulate


def decomposed(record, live):
    mups, seen = [], []
    length, rate_hz = len(record.samples), record.rate_hz
    stream(record.read, length, rate_hz, [[0]], needle.FULL, mups.append, len, live=live, note=seen.extend)
    return np.concatenate(mups), [sighting.what for sighting in seen]


@pytest.mark.parametrize("live", [False, True])
def test_a_smooth_machine_train_gives_no_firing_beside_a_very_steady_unit(live):
    steady = needle.train(0.05, 8, 10, cv=0.04)
    mups, seen = decomposed(
        needle.signal(8, (needle.A, steady), (needle.C, np.arange(0.1, 7.9, 0.073))), live
    )
    needle.assert_units(needle.between(mups, 3), [steady[steady > 3]])
    assert len(needle.ids(mups)) == 1
    assert {(what.kind, round(what.rate_hz, 1)) for what in seen} == {("train", 13.7)}


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize(
    ("key", "kind"),
    [
        ("fibrillations", "fibrillation"),
        ("sharp_waves", "positive sharp wave"),
        ("repetitive", "repetitive discharge"),
    ],
)
def test_a_fibre_at_rest_gives_no_firing_and_is_named(key, kind, live):
    mups, seen = decomposed(simulate(Scene(20_000, effort=0, seed=2, **{key: 1}), 6), live)
    assert not mups["unit"].any()
    assert {what.kind for what in seen} == {kind}


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_many_fibres_at_rest_give_no_firing(seed, live):
    mups, _ = decomposed(
        simulate(Scene(20_000, effort=0, seed=seed, fibrillations=5, sharp_waves=1), 8), live
    )
    assert not mups["unit"].any()


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("rates_hz", [(6.8, 9.1), (4.5, 3.8, 3.6), (8.8, 5.9, 13.7, 10.1)])
def test_fibres_of_one_shape_give_no_firing_and_hide_no_unit(rates_hz, live):
    fibres = [(needle.A, needle.train(0.02 * hz, 10, hz, cv=0.005)) for hz in rates_hz]
    unit = needle.train(0.05, 10, 11)
    mups, _ = decomposed(needle.signal(10, *fibres, (needle.C, unit)), live)
    needle.assert_units(needle.between(mups, 3), [unit[unit > 3]])
    assert len(needle.ids(mups)) == 1


def test_the_steadiest_motor_units_are_never_withdrawn_and_fibres_are_though_discharges_are_missed():
    rng = np.random.default_rng(0)

    def trains(cv):
        for count in rng.integers(25, 200, 300):
            yield np.cumsum(4_000 * rng.normal(1, cv, count)).astype(int)[rng.random(count) > 0.05]

    assert not any(pacing(ticks) > CERTAIN for ticks in trains(0.036))
    assert all(pacing(ticks) > CERTAIN for ticks in trains(0.008))


@pytest.mark.parametrize("live", [False, True])
def test_a_shape_that_comes_on_some_beats_of_a_fast_clock_is_no_unit(live):
    steady, uneven = needle.train(0.05, 8, 10, cv=0.04), needle.train(0.07, 8, 31, cv=0.25)
    mups, _ = decomposed(needle.signal(8, (needle.A, steady), (needle.C, np.rint(uneven * 480) / 480)), live)
    needle.assert_units(needle.between(mups, 3), [steady[steady > 3]])


@pytest.mark.parametrize(
    ("beat_s", "error_s", "beats"),
    [
        (0.1, 0.00001, [1, 3, 1, 3, 2]),
        (0.02, 0.0001, [1, 2, 1, 171, 1, 2, 1, 2, 1, 2, 1, 2, 1, 2, 1, 2]),
        (1 / 480, 0.00001, [6, 3.8, 7, 11.5, 6, 8, 5.3, 6, 11, 12, 29, 19, 6.2, 30]),
    ],
    ids=["a slow stimulator", "the mains", "edges between the beats"],
)
def test_what_is_left_of_pulses_is_known_by_its_clock(beat_s, error_s, beats):
    times = np.cumsum([0, *beats]) * beat_s + np.random.default_rng(0).normal(0, error_s, len(beats) + 1)
    assert is_on_a_clock(np.rint(times * TICK_RATE_HZ).astype(int))


@pytest.mark.parametrize("rate_hz", [6, 15, 60, 150])
def test_no_neuron_is_taken_to_be_on_a_clock(rate_hz):
    rng = np.random.default_rng(rate_hz)
    trains = (np.cumsum(rng.normal(1, 0.06, count)) / rate_hz for count in rng.integers(5, 100, 300))
    assert not any(is_on_a_clock(np.rint(times * TICK_RATE_HZ).astype(int)) for times in trains)


@pytest.mark.parametrize(("size", "units"), [(0.12, 0), (1, 1)])
def test_a_shape_that_comes_once_a_second_is_a_unit_only_if_it_is_clear(size, units):
    times = np.cumsum(np.random.default_rng(1).uniform(0.4, 1.2, 12))
    mups, _ = decomposed(needle.signal(10, (needle.scaled(needle.A, size), times[times < 9.9])), live=False)
    assert len(needle.ids(mups)) == units


@pytest.mark.parametrize("live", [False, True])
def test_units_are_not_small_beside_a_stimulator_s_smooth_pulses(live):
    units, giant = needle.three_units(8), needle.scaled(needle.B, 40)
    mups, _ = decomposed(needle.signal(8, *units, (giant, np.arange(0.1, 7.9, 0.0371)), noise_uv=25), live)
    needle.assert_units(needle.between(mups, 4), [times[times > 4] for _, times in units], found=0.75)


def test_a_train_that_wavers_about_a_beat_is_told_from_the_steadiest_neuron():
    rng = np.random.default_rng(0)

    def on_a_beat(times):
        return is_on_a_beat(np.rint(times * TICK_RATE_HZ).astype(int))

    bursts = (0.03 * np.flatnonzero(rng.random(40) < 0.8) for _ in range(100))
    assert sum(on_a_beat(times + rng.uniform(0, 0.001, len(times))) for times in bursts) >= 98
    assert not any(on_a_beat(np.cumsum(rng.normal(0.08, 0.005, 30))) for _ in range(300))


@pytest.mark.parametrize("live", [False, True])
def test_a_brief_run_of_fast_spikes_at_rest_gives_no_firing(live):
    mups, _ = decomposed(needle.signal(4, (needle.A, needle.train(1, 1.25, 45, cv=0.06))), live)
    assert len(mups) >= 8 and not mups["unit"].any()


@pytest.mark.parametrize(
    ("seconds", "lost", "rates_hz"), [(0.12, False, []), (2, True, []), (2, False, [125])]
)
def test_a_paced_train_is_described_only_where_there_is_signal_enough(seconds, lost, rates_hz):
    times = np.arange(0.01, seconds - 0.01, 0.008)
    record = needle.signal(seconds, (needle.A, times))
    record.samples[:] = np.nan if lost else record.samples
    ticks = np.rint(times * TICK_RATE_HZ).astype(np.int64)
    seen = sight_paced(ticks, 0, Source(record.read, 0, [0], record.rate_hz))
    assert [sighting.what.rate_hz for sighting in seen] == pytest.approx(rates_hz)


def test_a_record_that_is_played_in_a_loop_keeps_its_units():
    record = needle.signal(6, *needle.three_units(6))
    record.samples = np.tile(record.samples, (4, 1))
    assert len(needle.ids(needle.run(record).mups)) == 3
