import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import emgd
from emgd.api.decomposing import _open
from emgd.storage.edits import Drop, EditLog, Remove, Rename
from emgd.storage.results import load_results
from emgd_drivers.files import ReadOptions

RATE_HZ = 8000
ROOT = Path(__file__).parents[3]


@pytest.fixture(scope="module")
def signal(needle):
    return needle(4, channels=2)


@pytest.fixture(scope="module")
def result(signal):
    return emgd.decompose(signal, rate_hz=RATE_HZ)


@pytest.fixture(scope="module")
def live(signal):
    return emgd.decompose(signal, rate_hz=RATE_HZ, live=True)


def test_importing_loads_nothing_heavy():
    code = "import emgd, sys; assert not {'numpy', 'zmq', 'numba', 'matplotlib'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_script_needs_no_guard_and_is_left_alone(tmp_path, signal):
    np.save(tmp_path / "x.npy", signal[:16000, 0])
    (tmp_path / "script.py").write_text(
        "import logging, signal, threading, numpy, emgd\n"
        "def state():\n"
        "    handlers = [signal.getsignal(s) for s in (signal.SIGINT, signal.SIGTERM)]\n"
        "    return handlers, logging.root.handlers[:], logging.root.level, threading.enumerate()\n"
        "before = state()\n"
        "result = emgd.decompose(numpy.load('x.npy'), rate_hz=8000)\n"
        "result.save('out')\n"
        "assert result.trains and state() == before\n"
    )
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


@pytest.mark.parametrize("is_live", [False, True])
def test_the_function_gives_the_files_of_the_command(tmp_path, signal, result, live, is_live):
    np.save(tmp_path / "x.npy", signal)
    command = "emgd decompose x.npy --rate 8000 --scale 1 --out cli --no-report" + " --live" * is_live
    subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    ours = live if is_live else result
    folder = ours.save(tmp_path / "api", report=False)
    assert len(ours.trains) >= 4
    for name in ["firings.csv", "units.csv", "bank.json", *["revisions.csv"] * is_live]:
        assert (folder / name).read_bytes() == (tmp_path / "cli" / "x" / name).read_bytes()
    table = pd.read_csv(folder / "firings.csv").astype({"superimposed": bool})
    pd.testing.assert_frame_equal(pd.DataFrame(ours.firings), table, atol=1e-4, check_dtype=False)
    pd.testing.assert_frame_equal(pd.DataFrame(emgd.load(tmp_path / "cli").units), pd.DataFrame(ours.units))


@settings(derandomize=True, deadline=None, database=None, max_examples=5)
@given(
    st.lists(st.one_of(st.integers(0, 3), st.integers(1, 9000)), min_size=1, max_size=9).filter(
        lambda s: sum(s) > 60
    )
)
def test_a_decomposer_gives_the_live_firings_however_the_signal_is_cut(signal, live, sizes):
    decomposer, cuts = emgd.Decomposer(RATE_HZ, 2), np.cumsum(np.resize(sizes, 6000))
    firings = [f for block in np.split(signal, cuts[cuts < len(signal)]) for f in decomposer.process(block)]
    rows = live.firings[live.firings["unit"] > 0][["unit", "group", "sample", "time_s", "certainty"]]
    assert len(rows) > 50 and sorted(firing[:5] for firing in firings) == sorted(rows.tolist())


COUNTS = np.random.default_rng(0).integers(-900, 900, (500, 2)).astype(np.int16)


@pytest.mark.parametrize(
    ("data", "scale_uv"),
    [
        (COUNTS, 0.5),
        (COUNTS.T, 0.5),
        (COUNTS.tolist(), 0.5),
        (COUNTS.astype(">i4")[None], 0.5),
        ((COUNTS + np.int32(32768)).astype(np.uint16), 0.5),
        (COUNTS / 2, None),
        (np.asfortranarray(COUNTS / 2e6), 1e6),
        (np.ma.masked_array(COUNTS), 0.5),
        (pd.DataFrame(COUNTS).astype("Int16"), 0.5),
        (pd.DataFrame(COUNTS.T / 2), None),
        (
            pd.DataFrame(
                {"time": np.arange(500) / 8e3, "a (mV)": COUNTS[:, 0] / 2e3, "b_uV": COUNTS[:, 1] / 2}
            ),
            None,
        ),
        (
            pd.DataFrame({"a": COUNTS[:, 0] / 2, "note": "x", "b": COUNTS[:, 1] / 2, "Force": COUNTS[:, 0]}),
            None,
        ),
        (np.rec.fromarrays(COUNTS.T / 2, names="a,b"), None),
    ],
)
def test_arrays_as_people_hand_them_over(data, scale_uv):
    opened = _open(data, ReadOptions(RATE_HZ, scale_uv), None)
    np.testing.assert_allclose(opened.read(0, opened.length), COUNTS / 2, rtol=1e-6)


def test_a_memory_map_is_left_unchanged(tmp_path, signal, result):
    np.save(tmp_path / "x.npy", signal.T)
    mapped = emgd.decompose(np.load(tmp_path / "x.npy", mmap_mode="r"), rate_hz=RATE_HZ)
    np.testing.assert_equal(mapped.trains, result.trains)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: emgd.decompose(COUNTS / 2), "rate_hz="),
        (lambda: emgd.decompose(COUNTS, RATE_HZ), "integers.*scale_uv="),
        (lambda: emgd.decompose(COUNTS / 1e6, RATE_HZ), "too small.*scale_uv="),
        (lambda: emgd.decompose(COUNTS / 2, 1000), "too slow.*give rate_hz="),
        (lambda: emgd.decompose(COUNTS / 2, "8000"), "rate_hz is"),
        (lambda: emgd.decompose(COUNTS / 2, RATE_HZ, groups=[[0, 1]]), "groups=.*Count from 1"),
        (lambda: emgd.decompose(COUNTS / 2, RATE_HZ, groups=[[1, 3]]), "only 2"),
        (lambda: emgd.decompose(COUNTS / 2, RATE_HZ, channels=[3]), "no channel 3"),
        (lambda: emgd.decompose(COUNTS / 2, RATE_HZ, method="best"), "full, certainty"),
        (lambda: emgd.decompose(COUNTS / 2, RATE_HZ, reference="force"), "no channel 'force'"),
        (lambda: emgd.decompose(np.zeros((9, 9, 9)), RATE_HZ), "shape"),
        (lambda: emgd.decompose([], RATE_HZ), "shape"),
        (lambda: emgd.decompose(None, RATE_HZ), "no array"),
        (lambda: emgd.decompose(COUNTS * 1j, RATE_HZ), "complex"),
        (lambda: emgd.read("absent.edf"), "does not exist"),
        (lambda: emgd.read(COUNTS), "Give a path"),
        (lambda: emgd.load("absent"), "no finished decomposition"),
        (lambda: emgd.Decomposer(RATE_HZ, 0), "channels is"),
        (lambda: emgd.Decomposer(RATE_HZ, 2).process(COUNTS.T / 2), r"\(samples, 2\)"),
        (lambda: emgd.Decomposer(RATE_HZ, 2).process(COUNTS), "scale_uv="),
    ],
)
def test_a_mistake_names_the_argument(call, message):
    with pytest.raises(emgd.EmgdError, match=message) as caught:
        call()
    assert "--" not in str(caught.value)


def test_samples_that_the_caller_changed_are_what_is_decomposed(tmp_path, signal):
    np.save(tmp_path / "x.npy", signal)
    recording = emgd.read(tmp_path / "x.npy", rate_hz=RATE_HZ, scale_uv=1)
    recording.samples[:, 0] = 0
    assert set(emgd.decompose(recording).units["channel"]) == {2}


def test_a_recording_outlasts_its_file(tmp_path, signal, result):
    np.save(tmp_path / "x.npy", signal)
    recording = emgd.read(tmp_path / "x.npy", rate_hz=RATE_HZ, scale_uv=1)
    (tmp_path / "x.npy").unlink()
    np.testing.assert_equal(emgd.decompose(recording).trains, result.trains)


def test_progress(signal, capsys):
    shares = []
    emgd.decompose(signal[:8000], RATE_HZ, progress=shares.append)
    assert shares == sorted(shares) and shares[-1] == 1 and capsys.readouterr() == ("", "")
    emgd.decompose(signal[:8000], RATE_HZ, progress=True)
    assert "100%" in capsys.readouterr().err


def test_load_applies_the_edits_and_needs_no_recording(tmp_path, result):
    folder = result.save(tmp_path / "out", report=False)
    first, second, *_ = result.trains
    log = EditLog(load_results(folder))
    for edit in Drop(second), Rename(first, "<b>"), Remove(first, round(result.trains[first][0] * RATE_HZ)):
        log.apply(edit)
    again = emgd.load(folder).save(tmp_path / "again", export="spikeinterface")
    assert second not in np.load(again / "sorting.npz")["unit_ids"]
    for each in (folder, again):
        (each / "emgd_signal.hea").unlink()
    for edited in map(emgd.load, (folder, again)):
        np.testing.assert_array_equal(edited.trains[first], result.trains[first][1:])
        assert set(edited.trains) == set(edited.templates) == set(result.trains) - {second}
        row = edited.units[0]
        assert (row["name"], row["verdict"], row["firings"]) == (
            "<b>",
            "edited",
            len(result.trains[first]) - 1,
        )
        assert "<td>&lt;b&gt;</td>" in edited._repr_html_()


def test_no_units_still_show(tmp_path):
    result = emgd.decompose(np.zeros(8000), RATE_HZ)
    assert result.trains == {} and "0 units" in repr(result) and "<img" in result._repr_html_()
    assert pd.DataFrame(emgd.load(result.save(tmp_path, export="all")).units).empty


def test_results_of_the_first_release_load(tmp_path):
    result = emgd.load(shutil.copytree(ROOT / "tests/released/version1", tmp_path / "old") / "results")
    assert result.units["name"].tolist() == ["Bízeps 1", ""] and list(result.trains) == [1, 2]
    folder = result.save(tmp_path / "new")
    assert json.loads((folder / "decomposition.json").read_text())["version"] > 1
    np.testing.assert_equal(emgd.load(folder).trains, result.trains)
