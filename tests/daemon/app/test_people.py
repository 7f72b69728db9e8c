"""One person's signal, name and report never become another's, however impatient the user is."""

import re
import shutil
import subprocess

import numpy as np
import pytest
from playwright.sync_api import expect
from support.app import call, do, settled
from support.command import emgd
from support.daemon import eventually
from support.display import Display
from support.exam import OLD_EXAM, muscle, released_clinic, snapshot, text_of, write
from support.programs import require

from emgd.system import POSIX

NORMS = "measure,low,high\nmean_amplitude_uv,1,2\n"


@pytest.fixture
def clinic(tmp_path):
    (folder := tmp_path / "clinic").mkdir()
    write(folder / "export", site1=muscle(1).samples)
    return folder


@pytest.fixture
def app(clinic):
    with Display("app", clinic, "--port", 0) as app:
        yield app


def examinations(clinic):
    return sorted(path.parent.name for path in clinic.glob("emgd-exams/*/exam.json"))


def test_reopening_changes_nothing_whatever_became_of_the_file(clinic, app):
    write(clinic / "export", pair=np.hstack([muscle(2).samples, muscle(3).samples]))
    for file in "pair", "site1":
        do(app, "add", file=f"export/{file}.hea")
    first = settled(app)
    assert [(site["number"], site["title"]) for site in first["sites"]] == [
        (1, "pair"),
        (2, "pair"),
        (3, "site1"),
    ]
    assert call(app, "review/records")[1] == ["1 to 2 · pair", "3 · site1"]
    folder = clinic / "emgd-exams" / first["exam"]
    before = snapshot(folder)
    do(app, "new", same_person=False)
    assert call(app, "review/records")[1] == []
    write(clinic / "export", site1=muscle(4).samples)
    assert not do(app, "open", name=first["exam"])["working"]
    (clinic / "export").rename(clinic / "elsewhere")
    state = do(app, "open", name=first["exam"])
    assert (state["working"], state["missing"], state["sites"], snapshot(folder)) == (
        False,
        [],
        first["sites"],
        before,
    )
    assert not POSIX or not (clinic / "emgd-exams").stat().st_mode & 0o77
    assert "Another emgd" in emgd(clinic, "app", "--port", "0", status=1).stderr


def test_an_examination_of_version_1_is_adopted_or_pointed_to(tmp_path, page):
    clinic = released_clinic(tmp_path / "clinic")
    shutil.copytree(clinic / OLD_EXAM, twin := clinic / "emgd-exams/twin")
    old_report = (twin / "report.html").read_bytes()
    with Display("app", clinic, "--port", 0) as app:
        state = settled(app)
        assert (state["missing"], state["sites"][0]["mups"], state["norms"]) == ([], 3, 2)
        assert (clinic / OLD_EXAM / "recordings/site1/site1.dat").exists()
        (clinic / "export").rename(clinic / "archive")
        write(clinic, other=muscle(1).samples)
        assert not do(app, "open", name="twin")["working"]
        assert (
            (twin / "report.html").read_bytes()
            == (clinic / OLD_EXAM / "report.html").read_bytes()
            == old_report
        )
        assert "not the recording" in call(app, "do/point", {"name": "site1", "file": "other.hea"})[1]
        page.goto(app.address + "#/report")
        expect(page.locator("#alarms")).to_contain_text("The recording of site1 has gone or changed")
        expect(page.frame_locator("#report").locator("#count")).to_contain_text("3 from 1 site")
        for name in "Point to it", "archive/", "site1.hea", "Use":
            page.get_by_role("button", name=name, exact=True).click()
        expect(page.frame_locator("#report").locator("#unusual")).to_be_visible()
        expect(page.locator("#alarms")).to_be_empty()


def test_a_played_file_stops_with_its_person_and_a_site_stopped_at_the_last_moment_is_reported(clinic, app):
    write(clinic, long=np.tile(muscle(1).samples, (60, 1)))
    first = do(app, "connect", file="long.hea")["exam"]
    eventually(lambda: call(app, "do/start", {})[0] == 200)
    assert "already" in call(app, "do/start", {})[1]
    assert "not stopped" in call(app, "do/stop", {"take": "an earlier one"})[1]
    eventually(lambda: list(clinic.glob("emgd-exams/*/recordings/played/*.hea")))
    do(app, "stop")
    state = do(app, "new", same_person=False)
    assert (state["source"], state["sites"]) == (None, [])
    report = clinic / "emgd-exams" / first / "report.html"
    eventually(report.exists)
    assert "The signal at site 1 was played from a file" in text_of(report)
    do(app, "open", name=first)
    (site,) = settled(app)["sites"]
    assert f"{site['title']} (played)" in text_of(report)


def test_reference_values_belong_to_the_folder(clinic, app):
    (clinic / "ours.csv").write_text(NORMS)
    (clinic / "empty.csv").write_text("measure,low,high\n")
    bare = do(app, "describe", muscle="deltoid")["exam"]
    do(app, "new", same_person=False)
    do(app, "norms", name="ours.csv")
    assert "no reference values" in call(app, "do/norms", {"name": "empty.csv"})[1]
    assert do(app, "open", name=bare)["norms_differ"]
    state = do(app, "new", same_person=False)
    assert (state["norms_name"], state["norms"], state["norms_differ"]) == ("ours.csv", 1, False)
    assert do(app, "norms", name="")["norms"] == 0
    assert "need 5 people" in call(app, "make-norms", {"names": [bare]})[1]


def test_messages_name_no_option_and_can_be_closed(clinic, app):
    np.save(clinic / "bare.npy", muscle(1).samples)
    refusal = call(app, "do/add", {"file": "bare.npy"})[1]
    assert "“Samples a second”" in refusal and "--" not in refusal
    do(app, "connect", device=f"serial:{clinic}/absent")
    eventually(lambda: call(app, "state")[1]["problems"])
    assert do(app, "dismiss")["problems"] == []


def test_double_clicks_early_typing_and_a_second_tab(clinic, app, page):
    page.goto(app.address)
    expect(page.locator("#saved")).to_contain_text("Saved")
    page.fill("#subject", "Ann")
    page.fill("#age", "340")
    expect(page.locator("#refusal")).to_contain_text("An age of 340 is not saved")
    page.fill("#age", "34")
    page.fill("#muscle", "Left biceps")
    page.dblclick("#other-side")
    expect(page.locator("#muscle")).to_have_value("Right biceps")
    page.dblclick("#next-muscle")
    expect(page.locator("#exams option")).to_have_count(3)
    stale = do(app, "new", same_person=True)["exam"]  # a blank one is not kept
    expect(page.locator("#exams")).to_have_value(stale)
    assert len(examinations(clinic)) == 3

    held = []
    page.route("**/do/new", lambda route: held.append(route))
    page.click("#next-person")
    page.keyboard.type("Bea")
    expect(page.locator("#age")).to_have_value("")
    eventually(lambda: page.evaluate("1") and held)[0].continue_()
    expect(page.locator("#exams option").first).to_contain_text("Bea")
    state = call(app, "state")[1]
    assert (state["subject"], state["age"], len(state["own_exams"])) == ("Bea", None, 1)
    for action, body in ("describe", {"subject": "Eve"}), ("add", {"file": "export/site1.hea"}), ("new", {}):
        assert "Another examination has been opened" in call(app, f"do/{action}", body | {"exam": stale})[1]
    assert [(who["subject"], who["age"]) for who in call(app, "people")[1]] == [("Bea", None), ("Ann", 34)]

    page.click("#device")
    page.get_by_role("button", name="A simulated healthy muscle").click()
    page.click("dialog .primary")
    page.select_option("#effort", "At rest")
    eventually(lambda: "effort=0" in call(app, "state")[1]["source"]["device"])
    expect(page.locator("#working")).to_be_empty()
    page.click("#take")
    expect(page.locator("#take")).to_have_text(re.compile(r"Stop.* ([2-9]|\d\d+) s"))
    page.dblclick("#take", delay=100)
    expect(page.locator("#sites")).to_contain_text("simulated")
    assert not call(app, "state")[1]["taking_s"]


def test_two_sides_a_second_visit_the_printed_pages_and_deleting(clinic, app, page):
    require("pdftotext")
    write(clinic / "export", site2=muscle(2).samples)
    (clinic / "ours.csv").write_text(NORMS)
    do(app, "norms", name="ours.csv")
    do(app, "describe", subject="Ann", muscle="Left biceps", recorded="2025-03-04")
    do(app, "add", file="export/site1.hea")
    do(app, "new", step="person")
    do(app, "describe", subject="Bea")
    page.goto(app.address + "#/findings")

    def find(text, action):
        page.click("#people")
        page.get_by_label("Search").fill(text)
        expect(page.locator(".person")).to_have_count(1)
        page.locator(".person").get_by_role("button", name=action).click()

    expect(page.locator("#subject")).to_have_value("Bea")
    find("ann 2025", "New visit")
    expect(page.locator("#subject")).to_have_value("Ann")
    page.fill("#muscle", "Left biceps")
    page.fill("#conclusion", "As last year.")
    do(app, "add", file="export/site2.hea")
    page.click("#other-side")
    expect(page.locator("#muscle")).to_have_value("Right biceps")
    page.get_by_label("Recruitment").select_option("reduced")
    eventually(lambda: call(app, "state")[1]["grades"])
    do(app, "add", file="export/site1.hea")
    settled(app)
    expect(page.locator("#sites")).to_contain_text("MUP")
    expect(page.locator("#working")).to_be_empty()
    for tab, last in ("patient", "#visits"), ("report", "#sites"):
        page.click(f"#to-{tab}")
        expect(page.frame_locator(f"#{tab}").locator(last)).to_be_visible()
        expect(page.frame_locator(f"#{tab}").locator("main")).to_contain_text("reduced")
        expect(page.locator("#print")).to_be_enabled()
        pdf = page.pdf(prefer_css_page_size=True)
        pages = (
            subprocess.run(["pdftotext", "-", "-"], input=pdf, capture_output=True)
            .stdout.decode()
            .split("\f")[:-1]
        )
        assert len(pages) > 1 and all(re.search(r"Ann · .* · recorded 20", text) for text in pages)
        assert "As last year." in "".join(pages) and "Next person" not in "".join(pages)

    page.click("#delete")
    page.click("dialog .primary")
    expect(page.locator("#muscle")).to_have_value("Left biceps")
    find("ann", "Delete")
    page.click("dialog .primary")
    expect(page.locator("#subject")).to_have_value("")
    assert not any(b"Ann" in content for content, _ in snapshot(clinic / "emgd-exams").values())
    assert [who["subject"] for who in call(app, "people")[1]] == ["Bea"]
