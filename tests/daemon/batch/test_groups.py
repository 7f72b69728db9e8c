"""`--group auto`, and the warning where it is forgotten."""

import numpy as np
import pytest
from support import command

import emgd
from emgd.batch.sim_record import write_record
from emgd.channels import doubling_warning
from emgd.config import load_config
from emgd.storage.manifest import load_manifest
from emgd.storage.results import load_results
from emgd_dsp.simulate.scene import Scene
from emgd_dsp.simulate.simulator import simulate

SCENE = Scene(10_000, channels=4, contacts=2, units=3, distant=4, seed=2)


def decompose(folder, *options):
    options = "--out", ".", "--no-report", "--resume", *options
    return command.emgd(folder, "decompose", "two.hea", *options, status=None)


def test_the_command_warns_and_then_finds_the_groups(tmp_path):
    write_record(tmp_path / "two.hea", SCENE, 3)
    assert "Give --group 1-2 --group 3-4, or --group auto." in decompose(tmp_path).stderr
    assert load_manifest(tmp_path / "two").groups == ((0,), (1,), (2,), (3,))
    assert "warning" not in decompose(tmp_path, "--group", "auto").stderr
    assert load_manifest(tmp_path / "two").groups == ((0, 1), (2, 3))
    assert "Skipped 1" in decompose(tmp_path, "--group", "Auto").stdout
    assert "Give it alone" in decompose(tmp_path, "--group", "auto", "--group", "1-2").stderr


@pytest.mark.parametrize("text", ['"auto"', '["auto"]'])
def test_the_config_takes_auto(tmp_path, text):
    (tmp_path / "emgd.toml").write_text(f"groups = {text}")
    assert load_config(tmp_path / "emgd.toml").groups == ("auto",)


def test_the_warning_counts_channels_as_the_option_does():
    warning = doubling_warning([(0,), (1,), (2,), (3, 4)], [(0, 1, 2), (3, 4)], skipped=[1])
    assert warning.startswith("Channels 1,3-4 see")
    assert warning.endswith("--group 1,3-4 --group 5-6, or --group auto.")
    many = doubling_warning([(c,) for c in range(64)], [(c, c + 32) for c in range(32)])
    assert many.startswith("Several sets of channels see") and many.endswith("Give --group auto.")


@pytest.mark.parametrize(("channels", "rest_s"), [(2, 0), (2, 11), (4, 1)])
def test_a_decomposer_finds_the_groups_and_firings_of_a_live_decomposition(channels, rest_s):
    rest = np.random.default_rng(0).normal(0, 2, (10_000 * rest_s, channels))
    samples = np.vstack([rest, simulate(SCENE, 6).samples[:, :channels]]).astype(np.float32)
    decomposer = emgd.Decomposer(SCENE.rate_hz, channels, groups="auto")
    assert decomposer.groups == []
    firings = [firing for block in np.array_split(samples, 23) for firing in decomposer.process(block)]
    assert decomposer.groups == [[1, 2], [3, 4]][: channels // 2]
    assert not decomposer.warnings
    trains = emgd.decompose(samples, SCENE.rate_hz, groups="auto", live=True).trains
    assert len(firings) > 30
    assert sorted((f.unit, f.time_s) for f in firings) == [(u, t) for u in sorted(trains) for t in trains[u]]


def test_the_library_warns_in_its_own_words():
    samples = simulate(SCENE, 2).samples
    (warning,) = emgd.decompose(samples, SCENE.rate_hz, groups=[1, 2]).warnings
    assert warning.endswith('Give groups=["1-2", "3-4"], or groups="auto".')
    decomposer = emgd.Decomposer(SCENE.rate_hz, 4, groups=[1, 2])
    decomposer.process(samples)
    assert decomposer.warnings == [warning]


def test_the_results_are_the_same_on_any_number_of_cores(tmp_path):
    write_record(tmp_path / "a.hea", Scene(10_000, channels=3, units=3, distant=4, seed=2), 4)
    for jobs in "13":
        command.emgd(tmp_path, "decompose", "a.hea", "--out", jobs, "--jobs", jobs)
    one, three = (tmp_path / jobs / "a" for jobs in "13")
    assert [len(bank.units) >= 3 for bank in load_results(three).banks] == [True] * 3  # and distant ones
    for name in "firings.csv", "units.csv":
        assert (one / name).read_text() == (three / name).read_text()
    assert (one / "report.html").read_text().count("<svg") == (three / "report.html").read_text().count(
        "<svg"
    )
