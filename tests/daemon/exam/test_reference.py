"""Reference values: read from a table, made from controls, and applied."""

import re
import shutil

import numpy as np
import pytest
from support.app import call
from support.command import emgd
from support.display import Display
from support.exam import exam, muscle, report, table, write

from emgd.errors import EmgdError
from emgd.exam.controls import MODELS, Control, limits_of
from emgd.exam.figures import Figure
from emgd.exam.reference import choose_row, judge
from emgd.storage.norms import METHOD, Limit, read_norms


def test_reference_values_are_read_as_a_spreadsheet_saves_them(tmp_path):
    text = "sep=;\r\nOur values\r\nMuscle;Measure;Low;High;Min age;Max age;Remarks\r\n"
    text += '"Biceps";Duration (ms);4,5;18;20;39;new\r\n;;;;;\r\n;amplitude µV;;900;;\r\n'
    (tmp_path / "n.csv").write_bytes(text.encode("utf-16"))
    assert read_norms(tmp_path / "n.csv") == [
        Limit("duration_ms", 4.5, 18, "Biceps", 20, 39),
        Limit("amplitude_uv", None, 900),
    ]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("length,1,2", "no measure 'length'"),
        ("phases,few,2", "not a number"),
        ("phases,3,2", "more than"),
        ("phases,,", "neither"),
        ("phases,1,5,2,5", "more cells"),
        ('amplitude_uv,50,"1,500"', "thousands"),
    ],
)
def test_a_wrong_reference_value_is_refused_with_its_line(tmp_path, row, cause):
    (tmp_path / "n.csv").write_text(f"measure,low,high\n\n{row}\n")
    with pytest.raises(EmgdError, match=f"line 3: .*{cause}"):
        read_norms(tmp_path / "n.csv")


def test_the_most_exact_row_applies_and_one_that_nearly_does_is_named():
    anyone, biceps, young = (
        Limit("phases", 1),
        Limit("phases", 2, muscle="biceps brachii"),
        Limit("phases", 3, None, "Biceps brachii", 20, 39),
    )

    def chosen(muscle, age, norms=(young, anyone, biceps)):
        return choose_row(norms, "phases", muscle, age)[:2]

    assert chosen("left biceps brachii", 39.5) == (young, "")
    assert chosen("biceps brachii", 40) == (biceps, "")
    assert chosen("biceps femoris", 30) == (anyone, "")
    assert chosen("Biceps brachii", None) == (biceps, "the rows by age need the person's age")
    assert chosen("Left biceps", 50)[0] == anyone and "needs all those words" in chosen("Left biceps", 50)[1]
    assert chosen("biceps brachii", 50, [young]) == (None, "there are no reference values for this age")
    assert chosen("deltoid", 50, [young]) == (None, "there are no reference values for this muscle")
    assert "fewer than 5 people" in chosen("", None, [Limit("phases", 1, people=4)])[1]
    assert chosen("", None, [Limit("phases", 1, emgd_method=METHOD - 1)])[0] is None


def person(rng, age=None, mups=20):
    """People differ about as much as two samples of one person's MUPs do."""
    offsets = {name: rng.normal(0, np.hypot(0.3 / np.sqrt(mups), 0.07)) for name in MODELS}
    means = {name: 100 * (np.exp(x) if MODELS[name].log else 1 + x) for name, x in offsets.items()}
    figures = {name: Figure(mean, mups, 30.0) for name, mean in means.items()}
    return Control(age, figures, False)


@pytest.mark.parametrize("controls", [5, 8, 30])
def test_at_most_one_healthy_person_in_ten_has_a_measure_outside(controls):
    rng, outside = np.random.default_rng(controls), []
    for _ in range(300):
        rows = limits_of([person(rng) for _ in range(controls)], "biceps")
        for figures in (person(rng).figures for _ in range(20)):
            outside.append(any(row.judge(figures[row.measure].value) for row in rows))
    # These measures are independent, which is the worst case. The trial itself is uncertain by about 0.01.
    assert np.mean(outside) < 0.11 and (controls < 30 or np.mean(outside) > 0.05)


def test_an_age_band_needs_enough_people_and_few_mups_widen_the_limits():
    rng = np.random.default_rng(0)
    rows = limits_of([person(rng, age) for age in [30] * 8 + [65] * 4], "biceps")
    assert {(row.min_age, row.max_age, row.people) for row in rows} == {(None, None, 12), (20, 39, 8)}
    choice = choose_row(rows, "mean_duration_ms", "right biceps", 25)
    assert judge("mean_duration_ms", Figure(900, 10, 30), choice).outside == "above"
    assert judge("mean_duration_ms", Figure(900, 2, 30), choice)[3:5] == ("a mean needs 3 MUPs", "")
    usual, few = choice.limit, judge("mean_duration_ms", Figure(900, 5, 30), choice)
    assert few.outside == "above" and few.limit.high - few.limit.low == pytest.approx(
        2 * (usual.high - usual.low), abs=0.2
    )


def test_norms_from_five_people_mark_a_sick_muscle(tmp_path):
    folders = [f"control{seed}" for seed in range(5)]
    for seed, name in enumerate(folders):
        files = write(tmp_path, **{name: muscle(seed, units=5).samples})
        exam(tmp_path, *files, "--muscle", ("Left", "right")[seed % 2] + " biceps", out=name)
    refusal = emgd(tmp_path, "norms", *folders[:4], folders[0], "--out", "n.csv", status=1).stderr
    assert "need 5 people for a muscle, and biceps has 4" in refusal and not (tmp_path / "n.csv").exists()
    assert "not replaced" in emgd(tmp_path, "norms", *folders, "--out", "control0.hea", status=1).stderr
    assert "biceps, any age: 5 people" in emgd(tmp_path, "norms", *folders, "--out", "n.csv").stdout
    sick = write(tmp_path, sick=40 * muscle(9, units=5).samples.clip(-400, 400))
    exam(tmp_path, *sick, "--muscle", "Biceps, left", "--norms", "n.csv")

    logs = [np.log(float(table(tmp_path, "summary.csv", name)[2]["value"])) for name in folders]
    (limit,) = (row for row in read_norms(tmp_path / "n.csv") if row.measure == "mean_amplitude_uv")
    assert (limit.people, limit.emgd_method, limit.mean) == (
        5,
        METHOD,
        pytest.approx(np.mean(logs), abs=1e-4),
    )
    (row,) = (row for row in table(tmp_path, "summary.csv") if row["measure"] == "mean_amplitude_uv")
    assert row["outside"] == "above" and float(row["low"]) <= limit.low < limit.high <= float(row["high"])
    assert float(row["z"]) == pytest.approx((np.log(float(row["value"])) - limit.mean) / limit.sd, abs=1e-3)
    assert "The mean amplitude is higher than the reference" in report(tmp_path)
    assert re.search("Duration, Amplitude.*: the row for biceps, any age, from 5 controls", report(tmp_path))
    assert re.search("Area.*: not compared; the table has no row", report(tmp_path))
    assert f"({row['mups']} MUPs; 5 controls)" in report(tmp_path)

    for name in folders:
        shutil.copytree(tmp_path / name, tmp_path / "clinic/emgd-exams" / name)
    with Display("app", tmp_path / "clinic", "--port", 0) as app:
        assert call(app, "make-norms", {"names": folders}) == (200, [])
        made = tmp_path / "clinic/emgd-exams" / call(app, "state")[1]["norms_name"]
    assert read_norms(made) == read_norms(tmp_path / "n.csv")

    (tmp_path / "old.csv").write_text((tmp_path / "n.csv").read_text().replace(f",{METHOD}\n", ",1\n"))
    assert "measured by method 1" in exam(tmp_path, "--norms", "old.csv", status=1).stderr
    assert "needs the muscle's name" in exam(tmp_path, "--muscle", "").stderr
