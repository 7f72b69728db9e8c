"""`emgd decompose` and `emgd info`, with the real engine."""

import contextlib
import json
import os
import pty
import signal
import socket
import subprocess

import numpy as np
import pytest
from support import command
from support.files import RATE_HZ, SAVERS, SCALE_UV, save_wfdb
from typer.testing import CliRunner

from emgd.batch import cluster
from emgd.batch.plan import Request, plan
from emgd.batch.scoring import read_trains, score
from emgd.cli import build
from emgd.errors import EmgdError
from emgd.storage.results import load_results
from emgd_dsp.records import apply_revisions
from emgd_dsp.simulate.scene import Scene
from emgd_dsp.simulate.simulator import simulate

pytestmark = pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")  # pytest's threads


@pytest.fixture(scope="module")
def simulation():
    return simulate(Scene(units=2, distant=4, seed=1), 4.0)


@pytest.fixture
def counts(simulation):
    return (simulation.samples / SCALE_UV).round().astype(np.int16)


@pytest.fixture
def emgd(tmp_path, monkeypatch):
    """Run a command in this process, which has loaded the kernels already."""
    monkeypatch.chdir(tmp_path)
    handler = signal.getsignal(signal.SIGTERM)
    yield lambda *arguments: CliRunner().invoke(build(), list(map(str, arguments)), catch_exceptions=False)
    signal.signal(signal.SIGTERM, handler)


def test_the_installed_command_finds_the_units_and_shows_its_progress(tmp_path, simulation, counts):
    save_wfdb(tmp_path / "a.hea", counts)
    command = ["emgd", "decompose", "a.hea", "--out", "out", "--export", "all"]
    ours, terminal = pty.openpty()
    environment = {**os.environ, "TERM": "xterm"}
    with subprocess.Popen(
        command, cwd=tmp_path, stdout=terminal, stderr=terminal, env=environment
    ) as process:
        os.close(terminal)
        shown = b""
        with contextlib.suppress(OSError):
            while chunk := os.read(ours, 4096):
                shown += chunk
    os.close(ours)
    assert process.returncode == 0
    assert b"Decomposing" in shown
    assert b"100%" in shown
    assert b"out/a: " in shown
    written = {"firings.csv", "units.csv", "verdicts.csv", "report.html", "bank.json", "decomposition.json"}
    assert {path.name for path in tmp_path.glob("out/a/[!.]*")} == written | {
        "firings.eaf",
        "openhdemg.json",
        "sorting.npz",
    }
    truth = {str(unit): simulation.times(unit) for unit in simulation.waveforms}
    result = score(truth, read_trains(tmp_path / "out")[0], set(truth) - set(map(str, simulation.scored)))
    assert (result.missed, result.accuracy > 90) == (0, True)


def test_the_same_signal_gives_the_same_firings_in_each_format(tmp_path, emgd, counts):
    for name, save in SAVERS.items():
        save(tmp_path / name, counts[: 2 * RATE_HZ])
    stated = [name for name in SAVERS if not name.endswith(("wav", "flac", "npy", "bin"))]
    common = "--out", "out", "--no-report"
    assert emgd("decompose", *stated, *common).exit_code == 0
    given = *common, "--rate", RATE_HZ, "--scale", SCALE_UV
    assert emgd("decompose", "a.wav", "a.flac", "a.npy", *given).exit_code == 0
    assert emgd("decompose", "a.bin", *given, "--raw", "int16").exit_code == 0
    firings = [path.read_text() for path in tmp_path.glob("out/*/firings.csv")]
    assert (len(firings), len(set(firings))) == (len(SAVERS), 1)
    assert read_trains(tmp_path / "out" / "a-hea")[0]


@pytest.mark.parametrize("mode", [[], ["--live", "--revised"]])
def test_flat_clipped_lost_and_short_records_give_no_units(tmp_path, emgd, counts, mode):
    flat = np.zeros((RATE_HZ, 1), np.int16)
    records = {"flat": flat, "clipped": flat + 32_767, "lost": flat - 32_767 - 1}
    records |= {"short": counts[:300], "one": counts[:1], "empty": counts[:0]}
    for name, samples in records.items():
        save_wfdb(tmp_path / f"{name}.hea", samples)
    result = emgd("decompose", ".", "--out", "out", "--export", "all", *mode)
    assert (result.exit_code, result.stdout.count(": 0 units, 0 firings")) == (0, len(records)), result.output
    assert [load_results(tmp_path / "out" / name).units for name in records] == [{}] * len(records)


def test_a_bad_file_does_not_stop_a_batch_and_a_rerun_skips_what_is_finished(tmp_path, emgd, counts):
    for name, rate_hz in (("a", RATE_HZ), ("slow", 500), ("z", RATE_HZ)):
        save_wfdb(tmp_path / f"{name}.hea", counts[:3_000], rate_hz)
    (tmp_path / "bad.edf").write_text("nonsense")
    command = "decompose", "a.hea", "bad.edf", "slow.hea", "z.hea", "--out", "out", "--no-report", "--resume"
    result = emgd(*command)
    assert result.exit_code == 1
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["a", "z"]
    assert [text in result.stderr for text in ("bad.edf", "500 Hz, too slow", "2 of 4")] == [True] * 3
    assert emgd(*command).stdout == "Skipped 2 finished recordings.\n"
    save_wfdb(tmp_path / "z.hea", counts[:4_000])
    assert emgd(*command).stdout.startswith("Skipped 1 finished recording.\nout/z: ")
    for more in (["--export", "eaf"], ["--method", "certainty"], ["--scale", "2"]):
        assert "Skipped" not in emgd(*command, *more).stdout


def test_live_revised_is_live_with_its_revisions_applied(tmp_path, emgd, counts):
    save_wfdb(tmp_path / "a.hea", counts)
    emgd("decompose", "a.hea", "--out", "out", "--live")
    first = load_results(tmp_path / "out" / "a")
    (first.folder / "edits.json").write_text("mine")
    emgd("decompose", "a.hea", "--out", "out", "--live", "--revised", "--no-report")
    revised = load_results(first.folder)
    assert (
        revised.mups.tolist() == apply_revisions(first.mups, first.revisions).tolist() != first.mups.tolist()
    )
    assert not (first.folder / "report.html").exists()
    assert (first.folder / "edits.json").read_text() == "mine"


def test_channels_groups_and_a_config_that_options_override(tmp_path, emgd, counts):
    np.save(tmp_path / "a.npy", np.tile(counts[:3_000], 5))
    settings = 'rate = 10000\nscale = 2\ngroups = ["2-3"]\n[decomposition]\nmethod = "validity"\n'
    (tmp_path / "emgd.toml").write_text(settings, encoding="utf-16")
    emgd(
        "decompose", "a.npy", "--out", "out", "--config", "emgd.toml", "--channels", "5,1-2", "--rate", 20_000
    )
    results = load_results(tmp_path / "out" / "a")
    assert (results.rate_hz, results.groups, results.settings["method"]) == (
        20_000,
        ((0,), (1, 2)),
        "validity",
    )
    assert results.open_recording().info.labels == ("channel 5", "channel 1", "channel 2")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["none.hea"], "none.hea does not exist"),
        (["a.hea", "--revised"], "--live"),
        (["a.hea", "--group", "1-4"], "channel 4"),
    ],
)
def test_a_mistake_gets_one_line(tmp_path, counts, arguments, message):
    save_wfdb(tmp_path / "a.hea", counts[:100])
    result = command.emgd(tmp_path, "decompose", *arguments, "--out", "out", status=1)
    assert result.stderr.count("\n") == 1
    assert message in result.stderr


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_dask_cluster_gives_the_same_firings(tmp_path, emgd, counts):
    distributed = pytest.importorskip("distributed", reason="the extra `dask` is not installed")
    save_wfdb(tmp_path / "a.hea", counts[: 2 * RATE_HZ])
    (tmp_path / "bad.edf").write_text("nonsense")
    emgd("decompose", "a.hea", "--out", "here", "--no-report")
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **loopback) as local:
        address = local.scheduler_address
        result = emgd(
            "decompose", "bad.edf", "a.hea", "--out", "there", "--no-report", "--scheduler", address
        )
    assert (result.exit_code, "bad.edf does not begin" in result.stderr) == (1, True)
    assert (tmp_path / "there/a/firings.csv").read_text() == (tmp_path / "here/a/firings.csv").read_text()


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_scheduler_that_does_not_answer_is_named(tmp_path, counts, monkeypatch):
    pytest.importorskip("distributed", reason="the extra `dask` is not installed")
    monkeypatch.setattr(cluster, "CONNECT_S", 0.3)
    save_wfdb(tmp_path / "a.hea", counts[:100])
    jobs, _ = plan([tmp_path / "a.hea"], tmp_path / "out", Request())
    with socket.socket() as deaf, pytest.raises(EmgdError, match="No Dask scheduler answers"):
        deaf.bind(("127.0.0.1", 0))
        list(cluster.run_on_cluster(jobs, f"tcp://127.0.0.1:{deaf.getsockname()[1]}", print))


def test_info_shows_what_was_understood_and_what_is_needed(tmp_path, emgd):
    (tmp_path / "a.csv").write_text("t (ms);[red]needle (mV);force (N)\n0,0;-0,5;1\n0,1;0,25;1\n0,2;0;1\n")
    found = json.loads(emgd("info", "a.csv", "--json").stdout)
    needle, force = found["channels"]
    assert (needle["rate_hz"], needle["range_uv"], force["used"]) == (10_000, [-500, 250], False)
    assert "[red]needle" in emgd("info", "a.csv").stdout
    assert found["obstacle"] is None
    assert "Give --scale" in emgd("info", "a.csv", "--channels", 2).stdout
