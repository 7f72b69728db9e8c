import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from emgd.batch.scoring import score
from emgd.batch.sim_record import write_record
from emgd.config import load_config
from emgd.errors import EmgdError
from emgd_dsp.decompose import decompose
from emgd_dsp.settings import DecompositionSettings, FusionSettings
from emgd_dsp.simulate.scene import Scene
from emgd_dsp.simulate.simulator import simulate


def scored(signal, settings):
    mups = decompose(signal.read, len(signal.samples), signal.rate_hz, signal.groups, settings).mups
    assert ((mups["certainty"] >= 0) & (mups["certainty"] <= 1)).all()
    truth = {str(unit): signal.times(unit) for unit in signal.waveforms}
    found = {
        str(unit): mups["sample"][mups["unit"] == unit] / signal.rate_hz for unit in set(mups["unit"]) - {0}
    }
    return score(truth, found, set(truth) - set(map(str, signal.scored)))


@pytest.mark.parametrize("contacts", [1, 2])
def test_fusion_improves_on_the_certainty_classifier(contacts):
    signal = simulate(Scene(10_000, channels=contacts, contacts=contacts, seed=2), 10)
    signal.samples[40_000:40_500] = np.nan
    baseline, fused = (scored(signal, DecompositionSettings(method)) for method in ("certainty", "fusion"))
    assert fused.found + fused.accuracy > baseline.found + baseline.accuracy
    assert fused.found > 75
    assert fused.accuracy > 95


def test_the_config_file_picks_the_pool_and_the_rule(tmp_path):
    path = tmp_path / "emgd.toml"
    path.write_text('[decomposition.fusion]\npool = ["ncc/first", "knn/wavelet"]\nrule = "sugeno"\n')
    assert load_config(path).decomposition.fusion == FusionSettings(("ncc/first", "knn/wavelet"), "sugeno")
    path.write_text('[decomposition.fusion]\npool = ["svm"]\n')
    with pytest.raises(EmgdError, match=r"'svm'.*knn/first"):
        load_config(path)


def test_the_benchmark_prints_the_comparison(tmp_path):
    write_record(tmp_path / "muscle", Scene(10_000, channels=1, seed=2), 6)
    script = Path(__file__).parents[3] / "benchmarks" / "fusion.py"
    printed = subprocess.run([sys.executable, script, tmp_path], check=True, capture_output=True, text=True)
    rows = {
        cells[1].strip(): cells[2:4] for line in printed.stdout.splitlines() if (cells := line.split("|"))
    }
    for name in ("knn/first", "choquet alone", "6 of 12 by kappa: vote, then average", "`--method full`"):
        assert min(map(float, rows[name])) > 70
