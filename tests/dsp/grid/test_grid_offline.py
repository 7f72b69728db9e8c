import functools

import numpy as np
import pytest
from support.grids import RATE_HZ, agreements, reader, simulated, well_found

import emgd
from emgd.storage.results import load_results
from emgd_dsp.decompose import decompose
from emgd_dsp.electrodes import is_grid, settled
from emgd_dsp.errors import DataError
from emgd_dsp.grid import offline
from emgd_dsp.grid.roster import publish
from emgd_dsp.grid.template import Template
from emgd_dsp.grid.verdict import judge_grid
from emgd_dsp.settings import DecompositionSettings
from emgd_dsp.simulate.scene import Scene
from emgd_dsp.simulate.simulator import simulate


def decomposed(samples, rate_hz=RATE_HZ, groups=None):
    groups = groups or [range(samples.shape[1])]
    return decompose(reader(samples), len(samples), rate_hz, groups, DecompositionSettings())


@functools.cache
def usual_result():
    return emgd.decompose(simulated()[0], RATE_HZ)


@pytest.mark.parametrize("rate_hz", [1000.0, 2048.0, 10240.0])
def test_a_grid_gives_true_units_and_no_ghost(rate_hz):
    samples, firings = simulated(rate_hz=rate_hz)
    found = decomposed(samples + 5e3, rate_hz)
    assert found.banks[0].grid
    assert len(well_found(found.mups, firings, rate_hz)) >= 8
    assert min(share for _, share in agreements(found.mups, firings, rate_hz).values()) > 0.6


def test_a_unit_has_the_waveform_that_its_firings_average_to():
    samples, _ = simulated(units=4, effort=0.8)
    found = decomposed(samples)
    unit = max(found.banks[0].units, key=lambda unit: np.ptp(unit.waveform))
    starts = found.mups["sample"][found.mups["unit"] == unit.id][1:-1] - 16
    mean = np.mean([samples[start : start + 57].T for start in starts], axis=0)
    assert np.linalg.norm(unit.waveform - mean) < 0.3 * np.linalg.norm(mean)


def test_a_firing_is_timed_where_its_mup_starts_and_not_where_it_has_grown_largest():
    late = (np.arange(64)[:, None] - 14 - 4 * np.arange(9)) / 1.5
    wave = -late * np.exp(-(late**2) / 2) * np.linspace(1, 1.3, 9)
    template = Template(1, np.stack([wave, wave]).astype(np.float32), 50)
    publish(template, 1)
    assert abs(template.peak - 14) <= 1


@pytest.mark.parametrize("kind", ["rest", "hum", "shared noise", "stimulator"])
def test_what_is_no_motor_unit_gives_no_firing(kind):
    samples, _ = simulated(effort=0.0, hum_uv=200.0 * (kind == "hum"))
    random = np.random.default_rng(0)
    if kind == "shared noise":  # as active as a muscle, but nothing in it repeats
        samples += random.normal(0, 30, (len(samples), 12)) @ random.normal(0, 1, (12, 32))
    if kind == "stimulator":
        pulse = random.normal(0, 200, (12, 32))
        for start in range(100, len(samples) - 100, 128):
            samples[start : start + 12] += pulse
    assert not decomposed(samples).mups["unit"].any()


def test_rest_is_called_empty_and_activity_without_units_failed():
    def verdict(samples):
        mups = decomposed(samples[:10]).mups
        return judge_grid(
            lambda *span: reader(samples)(*span, range(32)), (0, len(samples)), RATE_HZ, mups, {}, {}
        )

    assert verdict(simulated(effort=0.0, hum_uv=200.0)[0])[:3] == ("empty", None, "rest")
    assert verdict(np.zeros((9000, 32)))[:3] == ("empty", None, "flat")
    assert verdict(simulated()[0])[:3] == ("failed", 0.0, "distant")


def test_bad_contacts_are_named_and_left_out():
    samples, firings = simulated()
    samples[:, 3], samples[:, 20] = np.random.default_rng(1).normal(0, 1, len(samples)), np.nan
    samples += 100 * np.sin(2 * np.pi * 50.05 * np.arange(len(samples)) / RATE_HZ)[:, None]
    samples[8000:, 11] += np.random.default_rng(0).normal(0, 2000, len(samples) - 8000)
    samples[5000:5040] = np.nan
    grid = offline.OfflineGrid(reader(samples), len(samples), RATE_HZ, 0, range(32))
    mups, _ = grid.run(lambda _: None)
    assert [sighting.what[:2] for sighting in grid.sightings] == [(3, "bad"), (11, "bad"), (20, "bad")]
    assert len(well_found(mups, firings)) >= 8


def test_units_keep_their_ids_from_window_to_window_and_through_a_rest(monkeypatch):
    monkeypatch.setattr(offline, "WINDOW_S", 4.1)
    samples, firings = simulated(20, profile="rest", period_s=20.0)
    assert len(well_found(decomposed(samples).mups, firings)) >= 8


def test_two_grids_have_their_own_units_and_a_lone_channel_has_none():
    samples, firings = simulated(6, channels=64)
    found = decomposed(np.column_stack([samples, samples[:, 0]]), groups=[range(32), range(32, 64), [64]])
    for group in (0, 1):
        own = found.mups[found.mups["group"] == group]
        assert len(well_found(own, firings[firings["group"] == group])) >= 6
    assert not found.banks[2].units


def test_a_fast_grid_is_not_cut_into_groups_of_needles():
    samples, _ = simulated(rate_hz=10240.0)
    assert set(emgd.decompose(samples[:30720], 10240, groups="auto").firings["group"]) == {1}


def test_earlier_ids_go_to_the_same_muscle_at_another_effort_and_to_no_other():
    earlier = usual_result()
    before = well_found(earlier.firings, simulated()[1])
    samples, firings = simulated(effort=0.1)
    after = well_found(emgd.decompose(samples, RATE_HZ, earlier=earlier).firings, firings)
    assert len(before.items() & after.items()) >= 0.8 * len(before.keys() & after.keys()) > 5
    for seed in (2, 3):  # each has two units that are much like earlier ones
        units = emgd.decompose(simulated(seed=seed)[0], RATE_HZ, earlier=earlier).firings["unit"]
        assert np.nanmin(units) > np.nanmax(earlier.firings["unit"])


def test_a_caller_names_the_electrode_and_the_layout(tmp_path):
    rest = simulated(1, rate_hz=10240.0, effort=0.0)[0]  # which the signal cannot tell from needles
    emgd.decompose(rest, 10240, groups="auto", electrode="grid", layout="4x8:10").save(tmp_path / "out")
    results = load_results(tmp_path / "out")
    assert (results.layout(0).places[-1], results.layout(0).spacing_mm) == ((3, 7), 10)
    assert emgd.Decomposer(10240, 32, groups="auto", electrode="grid").groups == [list(range(1, 33))]
    with pytest.raises(emgd.EmgdError, match="Correct layout= or groups="):
        emgd.decompose(rest, 10240, groups="1-32", layout="8x8")
    with pytest.raises(emgd.EmgdError, match="no electrode 'skin'"):
        emgd.Decomposer(10240, 32, electrode="skin")


def test_a_unit_s_first_firing_after_a_rest_is_as_certain_as_it_is_right():
    samples, firings = simulated(20, profile="grips", grip_s=1.0)
    mups, first = emgd.decompose(samples, RATE_HZ).firings, []
    for unit in well_found(mups, firings).values():
        own = mups[mups["unit"] == unit]
        first += list(own["certainty"][1:][np.diff(own["sample"]) > RATE_HZ / 2])
    assert len(first) > 50
    assert np.mean(first) > 0.96


def test_the_certainties_add_up_to_the_firings_that_are_wrong():
    _, firings = simulated()
    mups, stated, wrong = usual_result().firings, 0, 0
    for unit, (true, _) in agreements(mups, firings).items():
        own = mups[mups["unit"] == unit]
        lags = own["sample"][:, None] - firings["sample"][firings["unit"] == true]
        nearest = lags[range(len(own)), np.abs(lags).argmin(1)]
        wrong += np.sum(np.abs(nearest - np.median(nearest)) > 3)
        stated += np.sum(1 - own["certainty"])
    assert wrong > 10
    assert stated == pytest.approx(wrong, rel=0.3)  # the odds alone, without DOUBT, state half as many


@pytest.mark.parametrize("effort", [0.0, 0.3, 0.9])
def test_an_array_in_the_muscle_is_no_grid(effort):
    needle = simulate(Scene(rate_hz=10_240, channels=16, contacts=16, effort=effort, hum_uv=50), 1.5)
    assert not is_grid(needle.read, len(needle.samples), needle.rate_hz, range(16))


@pytest.mark.parametrize(
    ("rate_hz", "groups", "words"),
    [
        (2048, [range(8)], "surface grid of 16 or more contacts"),
        (2048, [range(128)], "--group 1-64 --group 65-128"),
        (500, [range(64)], "at 1000 to 50000 Hz"),
    ],
)
def test_what_is_neither_is_refused(rate_hz, groups, words):
    with pytest.raises(DataError, match=words):
        settled(DecompositionSettings(), rate_hz, groups)
