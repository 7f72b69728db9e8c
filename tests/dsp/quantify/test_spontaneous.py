import numpy as np
import pytest

from emgd_dsp.quantify.interference import turns_amplitude
from emgd_dsp.quantify.spontaneous import examine_rest
from emgd_dsp.simulate.scene import Scene
from emgd_dsp.simulate.simulator import Simulator, simulate
from emgd_dsp.simulate.spontaneous import draw_sources

REST = {"effort": 0, "units": 0, "distant": 0}


@pytest.mark.parametrize(("rate_hz", "seed"), [(5_000, 1), (20_000, 2), (48_000, 3)])
@pytest.mark.parametrize(
    "sources",
    [
        {},
        {"fibrillations": 3},
        {"sharp_waves": 1, "fibrillations": 1},
        {"fasciculations": 1},
        {"repetitive": 1},
    ],
    ids=str,
)
def test_each_source_is_found_and_named_and_nothing_else_is(sources, rate_hz, seed):
    scene = Scene(rate_hz, seed=seed, **REST, **sources)
    spans, findings = examine_rest(simulate(scene, 8).samples[:, 0], rate_hz)
    assert spans == [(0, pytest.approx(8, abs=0.26))]
    assert sorted(finding.kind for finding in findings) == sorted(
        source.kind for source in draw_sources(scene)
    )
    for source in draw_sources(scene):
        true = source.times_before(8)
        found = max(findings, key=lambda f: np.sum(np.abs(f.times_s[:, None] - true).min(axis=0) < 0.015))
        assert (found.kind, len(found.times_s)) == (source.kind, pytest.approx(len(true), rel=0.1, abs=1))
        assert found.amplitude_uv == pytest.approx(np.ptp(source.waveform), rel=0.3)
        if source.kind != "fasciculation":
            assert found.rate_hz == pytest.approx(source.rate_hz, rel=0.01)


@pytest.mark.parametrize(
    "scene",
    [
        {"units": 1, "distant": 0},
        {"units": 1, "distant": 0, "idi_cv": 0.06},
        {"muscle": "myopathic"},
        {"effort": 1},
    ],
    ids=str,
)
def test_effort_is_not_rest(scene):
    assert examine_rest(simulate(Scene(10_000, **scene), 6).samples[:, 0], 10_000) == ([], [])


@pytest.mark.parametrize("muscle", ["normal", "myopathic", "neurogenic"])
def test_rest_is_found_between_two_efforts(muscle):
    scene = Scene(
        10_000, muscle=muscle, profile="rest", period_s=20, fibrillations=1
    )  # at rest from 8 to 12 s
    ((start, stop),), (finding,) = examine_rest(simulate(scene, 20).samples[:, 0], 10_000)
    assert 8 <= start < 9 and 11 < stop <= 12
    assert finding.kind == "fibrillation" and start <= finding.times_s[0] < finding.times_s[-1] <= stop


def test_a_dead_channel_is_not_at_rest_and_mains_spikes_are_no_discharge():
    for signal in np.zeros(40_000), np.full(40_000, np.nan), np.zeros(3):
        assert examine_rest(signal, 10_000) == ([], [])
    signal = simulate(Scene(10_000, **REST), 4).samples[:, 0]
    signal[::100] += 300
    assert examine_rest(signal, 10_000) == ([(0, 4)], [])


def test_spontaneous_activity_does_not_depend_on_how_it_is_read():
    scene = Scene(8_000, sharp_waves=1, repetitive=1, **REST)
    simulator = Simulator(scene)
    pieces = np.concatenate([simulator.read(100)[0] for _ in range(80)])
    np.testing.assert_array_equal(pieces, simulate(scene, 1).samples)


def test_turns_are_changes_of_over_100_uv():
    times = np.arange(10_000) / 20_000
    wave = 300 * np.sin(2 * np.pi * 200 * times)
    assert turns_amplitude(wave, 20_000) == pytest.approx((400, 600), rel=0.001)
    assert turns_amplitude(wave + 30 * np.sin(2 * np.pi * 3_100 * times), 20_000).turns_s == 400
    assert turns_amplitude(wave / 7, 20_000) is None
    wave[5] = np.nan
    assert turns_amplitude(wave, 20_000) is None


def test_the_interference_pattern_follows_effort_and_disease():
    def pattern(**scene):
        run = simulate(Scene(20_000, channels=3, **scene), 1)
        return np.mean([turns_amplitude(signal, 20_000) for signal in run.samples.T], axis=0)

    slight, strong = pattern(effort=0.3), pattern(effort=1)
    assert strong[0] > 1.5 * slight[0] and strong[1] > slight[1]
    myopathic, neurogenic = (pattern(effort=1, muscle=muscle) for muscle in ("myopathic", "neurogenic"))
    assert np.divide(*myopathic) > np.divide(*strong) > np.divide(*neurogenic)


def test_a_slide_of_the_baseline_is_no_fasciculation():
    signal, time_s = np.random.default_rng(0).normal(0, 3, 60_000), np.arange(60_000) / 10_000
    signal += np.interp(time_s, [3, 3.002, 3.03, 4], [0, -150, -400, 0])
    spans, findings = examine_rest(signal, 10_000)
    assert spans and not findings


@pytest.mark.parametrize("phase", np.linspace(0, 2 * np.pi, 7)[:-1])
def test_turns_do_not_depend_on_where_the_epoch_begins(phase):
    wave = 80 * np.sin(2 * np.pi * 200 * np.arange(10_000) / 20_000 + phase)
    assert turns_amplitude(wave, 20_000) == pytest.approx((398, 160), abs=2)


@pytest.mark.parametrize(("rate_hz", "kind"), [(42, "fibrillation"), (70, "repetitive discharge")])
def test_one_fibre_may_fire_at_up_to_50_hz(rate_hz, kind):
    signal, times_ms = simulate(Scene(20_000, **REST), 4).samples[:, 0], np.arange(-60, 61) / 20
    for at in np.arange(100, len(signal) - 200, 20_000 / rate_hz).astype(int):
        signal[at : at + 121] += 150 * (1 - (times_ms / 0.4) ** 2) * np.exp(-0.5 * (times_ms / 0.4) ** 2)
    assert [finding.kind for finding in examine_rest(signal, 20_000).findings] == [kind]


@pytest.mark.parametrize("rate_hz", [10_000, 48_000])
@pytest.mark.parametrize("pulse_hz", [1.2, 23])
def test_a_pacemaker_or_stimulator_is_no_discharge_and_hides_none(pulse_hz, rate_hz):
    scene = Scene(rate_hz, fibrillations=1, seed=4, **REST)
    signal = simulate(scene, 8).samples[:, 0]
    signal += 400 * (np.arange(len(signal)) / rate_hz % (1 / pulse_hz) < 0.0005)
    (finding,) = examine_rest(signal, rate_hz).findings
    assert finding.rate_hz == pytest.approx(draw_sources(scene)[0].rate_hz, rel=0.01)
