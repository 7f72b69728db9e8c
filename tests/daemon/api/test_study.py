"""`emgd study` and `emgd.study`, on results whose every firing is known, and with the real engine."""

import csv
import json
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from support import command
from support.pool import HZ_PER_DRIVE, made_trial, ramp_train

import emgd
from emgd.storage.edits import Drop, EditLog, Rename
from emgd.storage.results import load_results
from emgd.storage.study_table import read_study
from emgd_drivers.files.wfdb_writer import write_wfdb

pytestmark = pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")  # pytest's threads

TABLE = """recording,subject,mvc,from_s,to_s,trigger_channel,group,angle
a1.hea,007,200,,,Trigger,young,-5
a2.hea,007,200,,,,young,10
b1.hea,=b,,,,,old,2.5
a1.hea,007,200,8,16,,young,-5
"""
TRIGGERS_S = np.arange(5, 19, 0.7)


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """Unit 4 has a hysteresis, 5 is lost on the way up, and 6 is doubtful. b1 has no force."""
    root, random = tmp_path_factory.mktemp("study"), np.random.default_rng(0)
    for name, ids in (("a1", range(1, 7)), ("a2", range(6, 0, -1)), ("b1", range(1, 7))):
        trains = [*(ramp_train(threshold, random) for threshold in (1, 2, 3)), ramp_train(12, random, 5)]
        trains += [(lost := ramp_train(2.5, random))[lost < 8], ramp_train(9, random)]
        own = dict(zip(ids, trains, strict=True))
        made_trial(root / f"{name}.hea", root / "out", own, None, [ids[5]], TRIGGERS_S, name != "b1")
    (root / "study.csv").write_text(TABLE)
    return root


@pytest.fixture
def root(made, tmp_path):
    return shutil.copytree(made, tmp_path / "copy")


@pytest.fixture(scope="module")
def study(made, tmp_path_factory):
    return run(shutil.copytree(made, tmp_path_factory.mktemp("run") / "copy"))


def run(root, table="study.csv"):
    return emgd.study(root / table, root / "out", report=False, jobs=1)


def test_the_measures(study):
    units = study.units[:6]
    assert units["recruitment_threshold"][:4] == pytest.approx([3, 6, 9, 36], abs=0.1)
    assert units["derecruitment_threshold"][:4] == pytest.approx([3, 6, 9, 21], abs=0.9)
    assert units["recruitment_threshold_percent"][:4] == pytest.approx([1.5, 3, 4.5, 18], abs=0.05)
    assert units["recruitment_rate_hz"][:4] == pytest.approx(10.2, abs=0.8)
    assert units["peak_rate_hz"][:4] == pytest.approx(
        10 + HZ_PER_DRIVE * (20 - np.array([1, 2, 3, 12])), abs=0.8
    )
    assert (units["delta_f_hz"][3], units["delta_f_controls"][3]) == (
        pytest.approx(5 * HZ_PER_DRIVE, abs=0.5),
        3,
    )
    assert (study.recordings["force_offset"][0], study.recordings["peak_force"][0]) == pytest.approx(
        (5, 60), abs=0.05
    )
    assert study.recordings["coherence_units"][0] >= 2 and len(study.coherence) == 4 * 60
    assert set(study.synchrony["other_unit"][study.synchrony["recording"] == "a1.hea"]) == {2, 3, 4}
    assert study.recordings["triggers"][0] == len(TRIGGERS_S) == study.histograms["triggers"][0]
    np.testing.assert_equal(study.result("a1.hea").histograms(TRIGGERS_S)["count"], study.histograms["count"])


@pytest.mark.parametrize("first", [0, 12])  # with force, and without
def test_lost_and_doubtful_trains_give_nothing(study, first):
    units = study.units[first : first + 6]
    assert units["study_note"][4:].tolist() == ["the decomposition lost the unit", "doubtful train"]
    for name in (
        "recruitment_threshold",
        "recruitment_rate_hz",
        "peak_rate_hz",
        "delta_f_hz",
        "synchrony_cis_hz",
    ):
        assert np.isnan(units[name][4:]).all()
    assert units["delta_f_hz"][3] == pytest.approx(3, abs=0.5)
    assert list(study.result(1 + first // 6).smoothed_rates) == [1, 2, 3, 4]


def test_a_window_hides_what_lies_outside_it(study):
    units = study.units[18:]
    assert units["recruitment_note"][0] == "firing from the start; firing to the end"
    assert np.isnan(units["delta_f_hz"]).all() and units["peak_rate_hz"][0] == pytest.approx(21.4, abs=0.8)
    assert study.recordings["coherence_from_s"][3] >= 8 and study.recordings["coherence_to_s"][3] <= 16


def test_tracks_hold_within_a_subject_and_never_across(study):
    assert study.units["track"].tolist() == [1, 2, 3, 4, 5, 6, 6, 5, 4, 3, 2, 1, *range(7, 13), *range(1, 7)]


def test_a_train_with_gross_errors_has_a_track_of_its_own(root):
    table = pd.read_csv(root / "out/a2/units.csv")
    table.loc[table["unit"] == 1, "missed"] = 0.7
    table.to_csv(root / "out/a2/units.csv", index=False)
    (root / "study.csv").write_text("recording,subject\na1.hea,a\na2.hea,a\n")
    assert run(root).units["track"].tolist() == [1, 2, 3, 4, 5, 6, 7, 5, 4, 3, 2, 1]


def test_the_plots(study):
    _, axes = plt.subplots()
    assert study.plot("a1.hea", axes, window=(3, 20), units=[6, 5, 4, 1]) is axes.figure
    assert [text.get_text() for text in axes.get_legend().get_texts()] == [
        "1",
        "5 (lost)",
        "6 (doubtful)",
        "4",
    ]
    assert [line.get_linestyle() for line in axes.get_lines()] == ["-", "--", "--", "-"]
    assert (axes.get_xlim(), axes.figure.axes[1].get_ylabel()) == ((3, 20), "Force, % MVC")
    raster = study.result(1).plot(units=[6, 1], window=(None, 9)).axes[0]
    assert [text.get_text() for text in raster.get_yticklabels()] == ["1", "6 (doubtful)"]
    for bad in ({"units": [99]}, {"window": (30, 40)}, {"window": 3}):
        with pytest.raises(emgd.EmgdError):
            study.plot(1, **bad)
    plt.close("all")


def test_the_command_applies_edits_names_what_fails_and_decomposes_only_what_is_new(root, needle):
    log = EditLog(load_results(root / "out/a2"))
    for edit in (Drop(2), Rename(3, "<b>")):
        log.apply(edit)
    (root / "c").mkdir()
    write_wfdb(root / "c/a2.hea", [needle(4)], 8000, ["EMG"], 0.5)  # which must not rename the other a2
    (root / "bad.edf").write_text("no EDF")
    (root / "study.csv").write_text(TABLE + "c\\a2.hea,c\ngone.edf,c\nbad.edf,c\nb1.hea,c,,30\n")
    for decomposed in (1, 0):
        done = command.emgd(root, "study", "study.csv", "--out", "out", "--no-report", status=1)
        assert f"Decomposed now: {decomposed}." in done.stdout
    assert all(f"{name} is left out" in done.stderr for name in ("gone.edf", "bad.edf", "b1.hea"))
    rows = list(csv.DictReader((root / "out/units.csv").read_text().splitlines()))
    assert [(row["unit"], row["name"]) for row in rows if row["recording"] == "a2.hea"][:2] == [
        ("1", ""),
        ("3", "<b>"),
    ]
    assert [rows[0][name] for name in ("subject", "study_group", "group", "angle")] == [
        "007",
        "young",
        "1",
        "-5",
    ]
    assert {row["subject"] for row in rows} == {"007", "'=b", "c"}
    report = (root / "out/report.html").read_text()
    assert (
        report.count("<img") == len(list(root.glob("out/study-figures/*.svg"))) == 5 and "gone.edf" in report
    )
    assert not list(root.glob("out/**/replaced*"))


def test_a_study_replaces_only_its_own_files(root):
    (root / "one.csv").write_text("recording,subject\na1.hea,a\n")
    (root / "out/units.csv").write_text("mine")
    with pytest.raises(emgd.EmgdError, match=r"holds units\.csv"):
        run(root, "one.csv")
    (root / "out/units.csv").unlink()
    result = run(root, "one.csv").result(1)
    with pytest.raises(emgd.EmgdError, match="holds a study"):
        result.save(root / "out")
    with pytest.raises(emgd.EmgdError, match=r"holds units\.csv"):
        emgd.study(root / "one.csv", result.save(root / "saved", report=False))
    (root / "two.csv").write_text("recording,subject\ngone.hea,a\n")
    assert pd.DataFrame(run(root, "two.csv").units).empty
    assert len(pd.read_csv(root / "out/replaced1/units.csv")) == 6


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_study_on_a_cluster(tmp_path, needle):
    distributed = pytest.importorskip("distributed", reason="the extra `dask` is not installed")
    for name in "ab":
        write_wfdb(tmp_path / f"{name}.hea", [needle(4)], 8000, ["EMG"], 0.5)
    (tmp_path / "s.csv").write_text("recording,subject\na.hea,x\nb.hea,x\n")
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster:
        units = emgd.study(
            tmp_path / "s.csv", tmp_path / "out", scheduler=cluster.scheduler_address, report=False
        ).units
    first, second = (units["track"][units["recording"] == name].tolist() for name in ("a.hea", "b.hea"))
    assert first and first == second


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("recording,subject,mvc,from_s,load\nä.edf,Åsa,1234.5,2.5,0.5\n", "utf-8-sig"),
        (
            "sep=;\r\nMy study;;\r\n\r\nRecording;Subject;MVC (N);From (s);load;\r\n"
            "ä.edf; Åsa ;1.234,5;2,5;0,5;\r\n;;;\r\n",
            "utf-8",
        ),
        ('"recording"\t"subject"\tmvc\tfrom_s\tload\n"ä.edf"\tÅsa\t1,234.5\t2.5\t0.5', "utf-16"),
    ],
)
def test_the_table_in_any_spelling(tmp_path, text, encoding):
    (tmp_path / "s.csv").write_bytes(text.encode(encoding))
    (trial,) = read_study(tmp_path / "s.csv")
    assert trial.cells == {"recording": "ä.edf", "subject": "Åsa", "mvc": 1234.5, "from_s": 2.5, "load": 0.5}
    assert trial.path == tmp_path / "ä.edf"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("file,person\na,b", "names the columns recording and subject"),
        ("recording,subject\n", "lists no recording"),
        ("recording,subject\na,b\nc,", "line 3: it names no subject"),
        ("recording,subject,mvc\na,b,12,5", "line 2: it has more cells"),
        ("recording;subject;mvc\na;b;1,250", "thousands or decimals"),
        ("recording,subject,mvc\na,b,high", "not a number"),
        ("recording,subject,from_s,to_s\na,b,5,2", "must be later"),
        ("recording,subject,form_s\na,b,5", "too like from_s"),
    ],
)
def test_a_bad_table_is_refused_with_its_line(tmp_path, text, message):
    (tmp_path / "s.csv").write_text(text)
    with pytest.raises(emgd.EmgdError, match=message):
        emgd.study(tmp_path / "s.csv", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_recording_s_own_table_has_no_threshold_where_a_unit_was_lost(made):
    result = emgd.load(made / "out/a1")
    lost = result.units[4]
    assert lost["recruitment_threshold"] == pytest.approx(5 + 7.5, abs=0.1) and np.isnan(
        lost["derecruitment_threshold"]
    )
    assert lost["recruitment_note"] == "lost while it was still firing"


def test_the_force_that_is_used_is_not_called_left_out(made):
    (warning,) = emgd.read(made / "a1.hea").warnings
    assert "Trigger" in warning and "Force" not in warning


def test_the_tutorial_runs(tmp_path):
    notebook = json.loads((Path(__file__).parents[3] / "examples" / "study.ipynb").read_bytes())
    cells = ["".join(cell["source"]) for cell in notebook["cells"] if cell["cell_type"] == "code"]
    check = "assert not study.failed and len(paired['recruitment_threshold_percent'].dropna()) >= 3"
    subprocess.run([sys.executable, "-c", "\n".join([*cells, check])], cwd=tmp_path, check=True)
    assert (tmp_path / "rates.pdf").exists()
