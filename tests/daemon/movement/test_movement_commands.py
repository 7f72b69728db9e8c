import csv
import json
import re
from dataclasses import replace

import numpy as np
import pytest
from support.movement import make_session, signal, spoil, write_biopatrec
from typer.testing import CliRunner

from emgd.cli.movement import movement
from emgd.errors import EmgdError
from emgd.movement.calibration import missing_takes
from emgd.storage.decoder_file import load_decoder
from emgd.storage.lock import one_writer
from emgd.storage.session_file import save_session
from emgd_drivers.files.wfdb_writer import write_wfdb
from emgd_dsp.errors import DataError
from emgd_dsp.movement.session import Session, Trial


@pytest.fixture(autouse=True)
def session(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_session(tmp_path / "arm.session", make_session())


def run(*arguments):
    return CliRunner().invoke(movement, list(map(str, arguments)), catch_exceptions=False)


def test_evaluate_reports_each_file_and_goes_on_past_a_bad_one(tmp_path):
    write_biopatrec("good.mat", make_session())
    write_biopatrec("short.mat", make_session(repetitions=1))
    result = run("evaluate", "good.mat", "short.mat", "arm.session", "--json")
    rows = json.loads(result.stdout)
    assert [(row["file"], row["accuracy"]) for row in rows] == [
        ("good.mat", 100),
        ("short.mat", None),
        ("arm.session", 100),
    ]
    assert "short.mat: the session has one usable repetition" in result.stderr
    assert result.exit_code == 1


def test_train_and_decode(tmp_path):
    run("train", "arm.session", "--drop", "Turn", "--leave-out", 3, "--classifier", "lda")
    assert load_decoder(tmp_path / "arm.decoder").movements == ("open", "close")
    blocks = [signal("close", 300), np.full((100, 3), np.nan)]
    write_wfdb(tmp_path / "use.hea", blocks, 1000, "abc", 0.1)
    rows = csv.DictReader(run("decode", "use.hea", "--decoder", "arm.decoder").stdout.splitlines())
    assert [(row["sample"], row["movement"], row["fault"]) for row in rows] == [
        *((str(end), "close", "") for end in (200, 250, 300)),
        *((str(end), "rest", "lost") for end in (350, 400)),
    ]


@pytest.mark.parametrize(
    ("made", "repetitions", "spoilt", "words"),
    [
        ("rest", 3, [2], "repetition 2 of close is no stronger than rest"),
        ("rest", 3, [1, 2, 3], "close is no stronger than rest"),
        ("rest", 1, [1], "close is no stronger than rest"),
        ("open", 3, [2], "repetition 2 of close looks like open"),
        ("open", 3, [1, 2, 3], "open and close cannot be told apart"),
        ("open", 1, [1], "open and close cannot be told apart"),
    ],
)
def test_a_missed_or_confused_cue_leaves_the_old_decoder(tmp_path, made, repetitions, spoilt, words):
    run("train", "arm.session")
    old, session = (tmp_path / "arm.decoder").read_bytes(), make_session(repetitions=repetitions)
    for trial in session.trials:
        if trial.movement == "close" and trial.repetition in spoilt:
            samples = np.vstack([signal(made, 1500, trial.repetition), trial.samples[1500:]])
            session = session.with_trial(replace(trial, samples=samples))
    save_session(tmp_path / "careless.session", session)
    with pytest.raises(EmgdError, match=words):
        run("train", "careless.session", "--out", "arm.decoder")
    with pytest.raises(EmgdError, match="close"):
        run("adapt", "arm.decoder", "careless.session")
    assert [path.read_bytes() for path in tmp_path.glob("*.decoder")] == [old]


@pytest.mark.parametrize(
    "command",
    [
        ("train", "arm.session", "--out"),
        ("adapt", "arm.decoder", "arm.session", "--out"),
        ("analyse", "arm.session", "--out"),
        ("calibrate", "--overwrite"),
    ],
)
def test_no_command_replaces_a_file_of_another_kind(tmp_path, command):
    run("train", "arm.session")
    before = write_biopatrec(tmp_path / "other.mat", make_session()).read_bytes()
    with pytest.raises(EmgdError, match="is not replaced"):
        run(*command, "other.mat")
    assert (tmp_path / "other.mat").read_bytes() == before


def test_one_calibration_at_a_time_writes_a_session(tmp_path):
    with one_writer(tmp_path / "arm.session"), pytest.raises(EmgdError, match="Another emgd is writing"):
        run("calibrate", "arm.session", "--repetitions", 4)


def test_select_prints_what_train_takes():
    result = run("select", "arm.session", "--features", "zc,log-mav", "--count", 1)
    assert result.stdout.splitlines()[1].split()[0] == "log-mav"


def test_the_page_is_self_contained_gives_advice_and_keeps_names_as_text(tmp_path):
    base, odd = make_session(("open", "close", "twin"), seconds=3), "<i>$twin^$ 握"
    names = {"open": "open", "close": "close", "twin": odd}
    trials = tuple(Trial(names[t.movement], t.repetition, t.samples, t.contraction) for t in base.trials)
    save_session(tmp_path / "arm.session", Session(1000, base.labels, tuple(names.values()), trials))
    result = json.loads(run("analyse", "arm.session", "--features", "log-mav,zc", "--json").stdout)
    page = (tmp_path / "arm.html").read_text()
    assert {result["drop"]["movement"], result["drop"]["mistaken_for"]} == {"open", odd}
    assert len(result["separability"]) == 8
    assert "<i>" not in page
    assert "open and &lt;i&gt;$twin^$ 握" in page
    assert "emgd movement train arm.session --features log-mav,zc --drop" in page
    assert set(re.findall(r'(?:src|href)="(\w+):?', page)) == {"data"}


def test_one_repetition_is_analysed_without_accuracy(tmp_path):
    save_session(tmp_path / "arm.session", make_session(("open",), 1))
    assert "emgd movement calibrate arm.session --repetitions 3" in run("analyse", "arm.session").stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("train arm.session --out arm.session", "the session itself"),
        ("train arm.session --drop wave", "no movement 'wave'; choose from: open, close, turn"),
        ("train arm.session --leave-out 4", "no repetition 4"),
        ("train arm.session --classifier forest", "no classifier 'forest'"),
        ("train arm.session --scale 2", "microvolts already"),
        ("select arm.session --measure vibes", "no measure 'vibes'"),
        ("calibrate arm.session", "is complete"),
        ("calibrate arm.session --redo open --repetition 9", "no repetition 9"),
        ("calibrate other.session --redo open", "needs a session"),
        ("calibrate new.session --movement open,rest", "rest is taken from the pauses"),
        ("calibrate arm.session/new", "Cannot write"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises((EmgdError, DataError), match=message):
        run(*arguments.split())


def test_a_calibration_goes_on_with_what_it_lacks():
    takes = missing_takes(make_session(("open",), 1), ["open", "close"], 2)
    assert takes == [("close", 1), ("open", 2), ("close", 2)]


def test_ring_adapt_and_spare(tmp_path):
    assert json.loads(run("evaluate", "arm.session", "--ring", "--json").stdout)[0]["accuracy"] == 100
    run("train", "arm.session", "--ring")
    old = (tmp_path / "arm.decoder").read_bytes()
    write_biopatrec(
        "new.mat", spoil(make_session(repetitions=1), lambda x: x.__setitem__(..., x[:, ::-1].copy()))
    )
    with pytest.raises(EmgdError, match="old decoder, which is kept"):
        run("adapt", "arm.decoder", "new.mat", "--out", "arm.decoder")
    assert "new.decoder" in run("adapt", "arm.decoder", "new.mat", "--scale", 1).stdout
    assert (tmp_path / "arm.decoder").read_bytes() == old
    np.save("use.npy", signal("open", 300)[:, ::-1] * (0, 1, 1))
    result = run("decode", "use.npy", "--decoder", "new.decoder", "--rate", 1000, "--scale", 1, "--spare", 1)
    rows = csv.DictReader(result.stdout.splitlines())
    assert {(r["movement"], r["fault"], r["spared"], r["turn"]) for r in rows} == {("open", "", "1", "0.0")}
    assert result.stderr.count("Channel 1 is faulty") == 1
