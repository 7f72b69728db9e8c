"""An examination is never replaced, and never shows another signal than the one that was examined."""

import json
import shutil

import numpy as np
import pytest
from support.command import emgd
from support.exam import (
    OLD_EXAM,
    RATE_HZ,
    exam,
    muscle,
    released_clinic,
    report,
    snapshot,
    table,
    text_of,
    write,
)

from emgd.exam import findings, pool
from emgd.storage.lock import one_writer
from emgd.system import POSIX
from emgd_drivers.files.wfdb_writer import write_wfdb


@pytest.fixture(scope="module")
def examined(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examined")
    exam(
        folder,
        *write(folder, one=muscle(1).samples, two=muscle(2).samples),
        "--muscle",
        "biceps",
        "--subject",
        "Ann",
    )
    return folder


@pytest.fixture
def clinic(examined, tmp_path):
    return shutil.copytree(examined, tmp_path / "clinic")


def test_it_holds_its_recordings_in_private_and_making_it_again_changes_nothing(clinic):
    before = snapshot(clinic / "out")
    exam(clinic, "one.hea", "two.hea")
    write(clinic, one=muscle(3).samples)
    (clinic / "two.dat").unlink()
    exam(clinic)
    assert snapshot(clinic / "out") == before
    assert not POSIX or {path.stat().st_mode & 0o77 for path in (clinic / "out").glob("**/")} == {0}


def test_nothing_is_measured_or_compared_twice(clinic, monkeypatch):
    monkeypatch.setattr(findings, "examine_recording", None)
    monkeypatch.setattr(pool, "match_units", None)
    assert len(findings.examine(clinic / "out").mups) == len(table(clinic)) > 0


def test_another_muscle_or_person_is_refused(clinic):
    before, (other,) = snapshot(clinic / "out"), write(clinic, other=muscle(3).samples)
    for arguments in [other], ["one.hea", other], ["one.hea", "two.hea", other, "--muscle", "deltoid"]:
        assert "another examination (biceps of Ann)" in exam(clinic, *arguments, status=1).stderr
    write(clinic, one=muscle(4).samples, two=muscle(5).samples)
    assert "another examination" in exam(clinic, "one.hea", "two.hea", status=1).stderr
    with one_writer(clinic / "out"):
        assert "Another emgd is writing" in exam(clinic, "--age", "30", status=1).stderr
    assert snapshot(clinic / "out") == before


def test_sites_can_be_added_and_left_out_and_nothing_is_deleted(clinic):
    assert (
        "from 3 sites" in exam(clinic, "one.hea", "two.hea", *write(clinic, three=muscle(3).samples)).stdout
    )
    assert "from 1 site" in exam(clinic, "three.hea").stdout and "Ann" in report(clinic)
    assert sorted(path.name for path in clinic.glob("out/removed/*/recordings/*.dat")) == [
        "one.dat",
        "two.dat",
    ]


def test_a_user_s_own_report_is_not_replaced(clinic):
    (clinic / "summary.csv").write_text("mine")
    assert "holds summary.csv" in exam(clinic, "one.hea", out=".", status=1).stderr
    assert (clinic / "summary.csv").read_text() == "mine" and not (clinic / "exam.json").exists()


def test_a_copy_that_was_tampered_with_leaves_the_report_as_it_is(tmp_path):
    exam(tmp_path, *write(tmp_path, one=muscle(1, 3).samples))
    page = report(tmp_path)
    write(tmp_path / "out/recordings/one", one=muscle(3, 3).samples)
    assert "kept as it is" in exam(tmp_path, status=1).stderr and report(tmp_path) == page


def test_a_record_of_several_segments_is_held_whole(tmp_path):
    (export := tmp_path / "export").mkdir()
    for name, half in ("a", slice(30_000)), ("b", slice(30_000, None)):
        write_wfdb(export / f"{name}.hea", [muscle(1).samples[half]], RATE_HZ, ["needle"], 0.5)
    (export / "both.hea").write_text(f"both/2 1 {RATE_HZ} 60000\na 30000\nb 30000\n")
    exam(tmp_path, "export/both.hea")
    shutil.rmtree(export)
    (tmp_path / "out/.measured").unlink()
    assert "from 1 site, mean duration" in exam(tmp_path).stdout


def test_an_examination_of_version_1_keeps_its_report_until_its_own_recording_is_back(tmp_path):
    clinic = released_clinic(tmp_path / "clinic")
    folder, before = clinic / OLD_EXAM, snapshot(clinic / OLD_EXAM)
    shutil.copytree(clinic / "export", clinic / "archive")
    (clinic / "export/site1.dat").write_bytes(np.random.default_rng(1).bytes(96_000))
    assert "site1.hea" in exam(clinic, out=OLD_EXAM, status=1).stderr
    assert "another examination" in exam(clinic, "export/site1.hea", out=OLD_EXAM, status=1).stderr
    assert snapshot(folder) == before

    exam(clinic, "archive/site1.hea", out=OLD_EXAM)
    shutil.rmtree(clinic / "archive")
    (folder / ".measured").unlink()
    assert "3 MUPs from 1 site" in exam(clinic, out=OLD_EXAM).stdout
    assert (folder / "replaced1/report.html").read_bytes() == before["report.html"][0]
    assert (folder / "site1/firings.csv").read_bytes() == before["site1/firings.csv"][0]
    assert json.loads((folder / "exam.json").read_text(encoding="utf-8"))["subject"] == "Prüfung 1"


def test_the_whole_person(clinic):
    said = "--subject", "Ann", "--examiner", "Dr <lab>", "--filters", "2 Hz to 10 kHz", "--recorded"
    exam(clinic, "--muscle", "Left biceps", "--recorded", "2025-03-04")
    exam(
        clinic,
        "one.hea",
        "--muscle",
        "biceps, left",
        *said,
        "2026-03-04",
        "--conclusion",
        "No change.",
        out="l",
    )
    exam(
        clinic, "two.hea", "--muscle", "R biceps", *said, "2026-03-04", "--grade", "Fibrillations=2+", out="r"
    )
    emgd(clinic, "patient", "r", "out", "l", "--out", "ann.html")
    earlier, left, right = (float(table(clinic, "summary.csv", out)[0]["value"]) for out in ("out", "l", "r"))
    page = text_of(clinic / "ann.html").replace("\N{MINUS SIGN}", "-")
    for words in (
        "recorded 2026-03-04 · examined by Dr <lab> · filters: 2 Hz to 10 kHz",
        f"left - right {left - right:+.1f}",
        f"change {left - earlier:+.1f}",
        "2025-03-04",
        "R biceps \N{EN DASH} 2+",
        "No change.",
    ):
        assert words in page
    assert "Choose another name" in emgd(clinic, "patient", "out", "--out", "ann.html", status=1).stderr
    assert "no grade of" in exam(clinic, "--grade", "duration=9", status=1).stderr
    exam(clinic, "--subject", "Bea", out="r")
    assert "of 2 people (Ann, Bea)" in emgd(clinic, "patient", "l", "r", "--out", "x.html", status=1).stderr
