import numpy as np
import pytest
from scipy.signal import resample_poly
from support import command

import emgd
from emgd.storage import bank_file
from emgd.storage.edits import Drop, EditLog
from emgd.storage.results import load_results


@pytest.fixture(scope="module")
def muscle(needle):
    signal = needle(8)
    return signal, emgd.decompose(signal[:32_000], 8000)


def sizes(result):
    return {unit: pytest.approx(np.ptp(template), rel=0.15) for unit, template in result.templates.items()}


@pytest.mark.parametrize("up", [1, 2])
def test_units_keep_their_ids_at_any_rate(muscle, up):
    signal, first = muscle
    later = emgd.decompose(resample_poly(signal[32_000:], up, 1), 8000 * up, earlier=first)
    assert len(first.trains) == 3 and later.units["match"].min() > 0.8
    assert {unit: np.ptp(template) for unit, template in later.templates.items()} == sizes(first)


def test_another_muscle_gets_new_ids(muscle, needle):
    other = emgd.decompose(needle(4, seed=11), 8000, earlier=muscle[1])
    assert min(other.trains) > max(muscle[1].trains) and np.isnan(other.units["match"]).all()


@pytest.mark.parametrize("source", ["then", "then/bank.json"])
def test_the_command_takes_edited_results_or_a_bank(tmp_path, muscle, source):
    signal, first = muscle
    EditLog(load_results(first.save(tmp_path / "then", report=False))).apply(Drop(1))
    np.save(tmp_path / "x.npy", signal[32_000:])
    line = f"decompose x.npy --rate 8000 --scale 1 --out . --live --revised --earlier {source}"
    done = command.emgd(tmp_path, *line.split())
    ids = [2, 3, 4] if source == "then" else [1, 2, 3]
    results = load_results(tmp_path / "x")
    assert list(results.units) == ids and f"{sum(unit < 4 for unit in ids)} found again" in done.stdout
    assert {*results.revisions["unit"], *results.revisions["old_unit"]} <= {0, *ids}
    assert bank_file.load(tmp_path / "x" / "bank.json", for_kernels=False).next_id == ids[-1] + 1
    assert "With certainty" in (tmp_path / "x" / "report.html").read_text(encoding="utf-8")


def test_other_groups_are_refused(muscle, needle):
    with pytest.raises(emgd.EmgdError, match="same channels= and groups="):
        emgd.decompose(needle(1, channels=2), 8000, groups=[[1, 2]], earlier=muscle[1])
