"""Channels that are not EMG, from the file to the results, and the worked example."""

import gzip
import io
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import command

import emgd
from emgd.display.record import Record


def test_the_worked_example(tmp_path):
    example = Path(__file__).parents[3] / "examples" / "notebook.py"
    env = os.environ | {"MPLBACKEND": "agg"}
    done = subprocess.run([sys.executable, example], cwd=tmp_path, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    result = emgd.load(tmp_path / "results")
    assert f"SpikeInterface has {sum(map(len, result.trains.values()))} firings" in done.stdout
    assert (tmp_path / "raster.png").stat().st_size > 10_000

    truth = pd.read_csv(tmp_path / "ramp.ref.csv").query("scored == 1").groupby("unit")["time_s"].min()
    found = result.units["recruitment_threshold"]
    assert all(np.nanmin(np.abs(found - 40 / 3.6 * first_s)) < 3 for first_s in truth[truth > 0.5])
    assert (truth > 0.5).sum() >= 2

    # As openhdemg reads it. That library pins its own numpy, and so cannot be installed beside the tests.
    stored = json.loads(gzip.decompress((tmp_path / "results" / "openhdemg.json").read_bytes()))
    force = pd.read_json(io.StringIO(stored["REF_SIGNAL"]), orient="split")[0]
    np.testing.assert_allclose(force, pd.read_csv(tmp_path / "ramp.csv")["Force (N)"], atol=1e-4)

    page = (tmp_path / "results" / "report.html").read_text(encoding="utf-8")
    assert 'aria-label="Force, N"' in page and re.search(r"Recruited at [\d.]+ <bdi>N", page)
    review = Record(tmp_path / "results").describe(1)
    assert review["reference"]["values"].max() == pytest.approx(40, abs=0.1)
    shown = [unit["recruitment"]["recruitment_threshold"] or np.nan for unit in review["units"]]
    np.testing.assert_allclose(shown, found, rtol=1e-4)


def test_groups_keep_their_numbers_and_a_sync_line_makes_no_unit(tmp_path, needle):
    signal = needle(3, channels=3, contacts=3)
    sync = 5000.0 * (np.arange(len(signal)) % 800 < 400) + np.random.default_rng(0).normal(0, 5, len(signal))
    np.save(tmp_path / "x.npy", np.column_stack([sync, signal]))

    def run(group):
        line = f"decompose x.npy --rate 8000 --scale 1 --out . --no-report --resume --group {group}"
        return command.emgd(tmp_path, *line.split())

    assert "1 (no label, trigger)" in run("2-3").stderr
    result = emgd.load(tmp_path / "x")
    assert result.labels == ["channel 2", "channel 3", "channel 4"]
    assert {len(result.templates[u]) for u in result.units[result.units["channel"] < 3]["unit"]} == {2}
    assert "Skipped" in run("2-3").stdout and "Skipped" not in run("1-2").stdout


def test_a_reference_may_be_an_array_at_another_rate(tmp_path, needle):
    import matplotlib.pyplot as plt

    signal = needle(4)
    signal[:8000] = signal[24_000:] = np.random.default_rng(0).normal(0, 2, (8000, 1))
    result = emgd.decompose(signal, 8000, reference=pd.Series(np.arange(200) / 5, name="torque"))
    for row in emgd.load(result.save(tmp_path, report=False)).units:
        assert 10 <= row["recruitment_threshold"] < 12 and 28 < row["derecruitment_threshold"] <= 30
    figure = result.plot()
    assert len(result.units) and [axes.get_ylabel() for axes in figure.axes] == ["Motor unit", "torque"]
    plt.close(figure)
