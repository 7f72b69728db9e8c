import csv
import json

import pytest
from numpy.testing import assert_array_equal
from support.results import LENGTH, made_results

from emgd.errors import EmgdError
from emgd.storage.atomic import replacing
from emgd.storage.manifest import find_results
from emgd.storage.results import load_results
from emgd_dsp.trust.errors import train_errors

# As the first release wrote it. It must open for good.
VERSION_1 = """{
  "format": "emgd-decomposition", "version": 1, "name": "rec", "emgd_version": "0.1.0",
  "recording": {
    "path": "/elsewhere/rec.hea", "relative_path": "../../rec.hea", "files": [["rec.hea", 90, 1]],
    "options": {"rate_hz": null, "scale_uv": null, "channels": [0, 1], "stream": null, "raw": null}
  },
  "rate_hz": 10000.0, "length": 20000, "labels": ["=1+1", "deep"], "groups": [[0], [1]],
  "settings": {"method": "full", "live": false, "revised": false}, "warnings": ["a guess"]
}"""


@pytest.fixture
def results(tmp_path):
    return made_results(tmp_path)


def test_what_is_saved_loads_again(results):
    loaded = load_results(results.folder)
    assert loaded.manifest == results.manifest
    assert loaded.mups.tolist() == results.mups.tolist()
    assert loaded.revisions.tolist() == results.revisions.tolist()
    assert [(number, group) for number, (group, _) in loaded.units.items()] == [(3, 0), (7, 1)]
    assert_array_equal(loaded.units[7][1].waveform, results.units[7][1].waveform)


def test_version_1_opens(results):
    (results.folder / "decomposition.json").write_text(VERSION_1)
    loaded = load_results(results.folder)
    assert (loaded.groups, loaded.warnings, loaded.open_recording().length) == (
        ((0,), (1,)),
        ("a guess",),
        LENGTH,
    )


def test_the_tables_count_from_1_and_leave_an_unassigned_unit_empty(results):
    assert (results.folder / "firings.csv").read_text().splitlines()[:3] == [
        "time_s,unit,group,certainty,sample,superimposed",
        "0.00770000,,2,0.2500,77,0",
        "0.05000000,3,1,0.7500,500,1",
    ]
    assert (results.folder / "revisions.csv").read_text().splitlines() == [
        "time_s,unit,group,certainty,sample,old_time_s,old_unit,old_sample",
        "0.00780000,7,2,0.5000,78,0.00770000,,77",
    ]


def test_units_have_their_verdict_and_measures_and_a_label_is_no_formula(results):
    first, second = csv.DictReader((results.folder / "units.csv").read_text().splitlines())
    expected = {"unit": "3", "label": "'=1+1", "verdict": "valid", "validity": "0.875", "errors_note": ""}
    errors = train_errors(results.mups_of(0), 3, results.rate_hz)
    assert (float(first["missed"]), float(first["false"])) == pytest.approx(errors[:2], abs=1e-4)
    assert expected.items() <= first.items()
    assert (first["firings"], float(first["rate_hz"])) == ("19", pytest.approx(10))
    assert float(first["amplitude_uv"]) == pytest.approx(500, rel=0.01)
    assert (second["group"], second["channel"], second["verdict"]) == ("2", "2", "doubtful")


def test_the_recording_is_found_after_a_move_and_named_when_gone(tmp_path):
    (tmp_path / "a").mkdir()
    made_results(tmp_path / "a")
    moved = (tmp_path / "a").rename(tmp_path / "b")
    (folder,) = find_results(moved / "out")
    assert load_results(folder).open_recording().length == LENGTH
    (moved / "rec.dat").write_bytes(bytes(400))
    with pytest.raises(EmgdError, match="has changed"):
        load_results(folder).open_recording()
    (moved / "rec.hea").unlink()
    with pytest.raises(EmgdError, match=r"rec\.hea has gone"):
        load_results(folder).open_recording()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("decomposition.json", json.dumps({"format": "emgd-decomposition", "version": 99}), "Upgrade"),
        ("decomposition.json", "{", "damaged"),
        ("firings.csv", "time_s,unit\n1,2\n", "changed after emgd wrote it"),
    ],
)
def test_a_folder_that_cannot_be_read_says_why(results, name, content, message):
    (results.folder / name).write_text(content)
    with pytest.raises(EmgdError, match=message):
        load_results(results.folder)


def test_a_write_that_fails_leaves_the_old_file_and_nothing_else(tmp_path):
    (tmp_path / "a.csv").write_text("old")
    with pytest.raises(OSError, match="full"), replacing(tmp_path / "a.csv") as draft:
        draft.write_text("half")
        raise OSError("full")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a.csv", "old")]
