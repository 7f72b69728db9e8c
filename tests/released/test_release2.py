"""Files that release f118885 wrote from simulated signals open whole. Never rewrite them."""

import base64
import csv
import json
import shutil
from contextlib import ExitStack
from pathlib import Path

import msgspec
import numpy as np
import pytest
from support import command

import emgd
from emgd import events
from emgd.app.folder import Folder
from emgd.app.session import Session
from emgd.storage import bank_file
from emgd.storage.decoder_file import load_decoder
from emgd.storage.edits import EditLog
from emgd.storage.event_log import read_events
from emgd.storage.exam_file import load_exam
from emgd.storage.results import load_results
from emgd.storage.session_file import load_session
from emgd_dsp.movement.session import no_firings
from emgd_dsp.movement.windows import Window

FILES = Path(__file__).parent / "release2"
RECORD = FILES / "recording" / "emgd-20270101-050237"
RESULTS = FILES / "results" / "array"
EXAM = "emgd-exams/2027-01-01-050257"


def table(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8-sig").splitlines()))


def rows(path):
    return [(int(row["sample"]), int(row["unit"] or 0), float(row["certainty"])) for row in table(path)]


def rows_of(array):
    return [(*row[:2], round(row[2], 4)) for row in array[["sample", "unit", "certainty"]].tolist()]


def test_recording_and_event_log():
    recording = emgd.read(RECORD.with_suffix(".hea"))
    assert (recording.rate_hz, recording.labels, recording.warnings) == (8000, ["needle 1"], [])
    np.testing.assert_array_equal(
        recording.samples[:, 0], np.fromfile(RECORD.with_suffix(".dat"), "<i4") / 65536
    )
    path = RECORD.with_suffix(".events.jsonl")
    stored = [json.loads(line) for line in path.read_text(encoding="utf-8").splitlines()[1:]]
    assert len(stored) == 192
    for event, line in zip(read_events(path), stored, strict=True):
        assert event.items() >= line.items()
        assert msgspec.convert(event, events.TOPICS[event["topic"]]).seq == line["seq"]


@pytest.mark.parametrize(
    ("path", "names"), [(FILES / "bank.json", {2: "Bízeps 1"}), (RESULTS / "bank.json", {})]
)
def test_bank(path, names):
    saved, stored = bank_file.load(path), json.loads(path.read_bytes())
    assert (saved.rate_hz, saved.groups, saved.next_id, saved.names) == (8000, ((0,),), 4, names)
    (bank,) = saved.banks_for(8000, [[0]])
    assert sorted(unit.id for unit in bank.units) == [1, 2, 3]
    for unit, entry in zip(bank.units, stored["banks"][0]["units"], strict=True):
        assert unit.waveform.tobytes() == base64.b64decode(entry["waveform"]["float32"])
        assert (unit.id, unit.published) == (entry["id"], entry["published"])
        assert unit.train.validity == entry["train"]["validity"]


def test_results():
    results = load_results(RESULTS)
    assert (results.rate_hz, results.length, list(results.units)) == (8000, 48000, [1, 2, 3])
    assert rows_of(results.mups) == rows(RESULTS / "firings.csv")
    assert results.reference.values.tolist() == [
        float(row["value"]) for row in table(RESULTS / "reference.csv")
    ]
    assert results.manifest.matching.certainties == ((1, 0.9999), (2, 0.9999), (3, 0.9999))
    assert [(other.kind, round(other.rate_hz)) for other in results.manifest.others] == [("hum", 50)]
    assert results.open_recording().length == 48000


def test_edits(tmp_path):
    folder = shutil.copytree(RESULTS, tmp_path / "copy")
    log = EditLog(load_results(folder))
    assert not log.outdated and (log.edited.names, log.edited.markers) == ({1: "Bízeps 1"}, {2: (-3, 5)})
    assert rows_of(log.edited.mups) == rows(RESULTS / "firings.edited.csv")
    result = emgd.load(folder)
    assert list(result.trains) == [1, 2, 3, 4, 5] and result.units["duration_ms"][1] == pytest.approx(8)
    log.redo()
    assert list(log.edited.groups) == [1, 3, 4, 5]


def test_session_and_decoder():
    session, decoder = load_session(FILES / "arm.session"), load_decoder(FILES / "arm.decoder")
    assert (session.rate_hz, session.labels, session.repetitions) == (1000, ("a", "b", "c"), [1, 2])
    assert [(trial.contraction, trial.samples.shape) for trial in session.trials] == [(800, (1600, 3))] * 4
    windows = [Window(trial.samples[100:300], 0, no_firings()) for trial in session.trials]
    assert decoder.decide(windows)[0] == ["open", "open", "close", "close"]
    # As that release computed them.
    scores = decoder.classifier.scores(decoder.extractor.measure(windows))[0]
    assert scores == pytest.approx([-52100.74, 28.41, -27121.89], abs=0.01)


def test_examination(tmp_path):
    folder = shutil.copytree(FILES / "app", tmp_path / "app") / EXAM
    exam = load_exam(folder)
    assert (exam.muscle, exam.subject, exam.age) == ("biceps brachii", "Prüfung 1", 34)
    assert [(limit.measure, limit.high) for limit in exam.norms] == [
        ("mean_duration_ms", 13),
        ("polyphasic_percent", 15),
    ]
    command.emgd(folder, "exam", "--out", folder)
    made = [(row["recording"], row["unit"], row["firings"]) for row in table(folder / "mups.csv")]
    assert made == [("site1", "1", "64"), ("site1", "2", "69"), ("site1", "3", "47")]


def test_the_app_opens_the_examination_that_was_open(tmp_path):
    root = shutil.copytree(FILES / "app", tmp_path / "app")
    with ExitStack() as stack:
        assert Session(Folder(root), stack).path == root / EXAM
