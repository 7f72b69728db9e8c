"""`emgd app` as a clinician uses it: a real daemon on an emulated board, and Chromium."""

import csv
import functools
import re
import signal
import urllib.error
import urllib.request

import numpy as np
import pytest
from playwright.sync_api import expect
from support.app import call
from support.board import SCALE_UV, PtyBoard
from support.daemon import eventually
from support.display import Display

from emgd_drivers.files.wfdb_writer import write_wfdb
from emgd_dsp.simulate.scene import Scene
from emgd_dsp.simulate.simulator import simulate

RATE_HZ = 10_000
MUSCLE = "Left <b>biceps</b>"


@functools.cache
def site(seed, seconds=60):
    """The board plays it in a loop, and no recording may be long enough to hold the same samples twice."""
    return simulate(Scene(RATE_HZ, units=3, distant=4, seed=seed), seconds).samples


def test_three_sites_an_edit_a_reload_a_crash_and_the_printed_report(tmp_path, page):
    (folder := tmp_path / "clinic").mkdir()
    (folder / "ours.csv").write_text(
        "measure,low,high,muscle,source\nmean_amplitude_uv,1,2,biceps,Our laboratory\n"
    )
    take, count = page.locator("#take"), page.locator("#count")
    with PtyBoard(tmp_path / "port", site(1), rate_hz=RATE_HZ, step=50) as board:

        def record(seed):
            board.counts = np.rint(site(seed) / SCALE_UV)
            with app.own_daemon()[1] as client:
                moved = board.index
                eventually(lambda: client.status().sample > moved)
                take.click()
                start = eventually(lambda: (now := client.status()).recording and now.sample)
                expect(take).to_have_text(re.compile(r"Stop.* ([5-9]|\d\d+) s"))
                expect(count).to_contain_text(re.compile("and [1-9]"))
                eventually(lambda: client.status().sample > start + 5 * RATE_HZ)

        with Display("app", folder, "--port", 0) as app:
            page.goto(app.address)
            page.click("#device")
            page.get_by_label("Address").fill(board.spec)
            page.click("dialog .primary")
            expect(page.frame_locator("#signal").locator("#state")).to_have_text("Live")
            page.fill("#muscle", MUSCLE)
            page.click("#norms")
            page.get_by_role("button", name="Load a table").click()
            page.get_by_role("button", name="ours.csv").click()
            page.click("dialog .primary")
            expect(page.locator("#norms")).to_contain_text("1 row")
            record(1)
            take.click()
            expect(count).to_have_text("3 of 20 MUPs")
            record(2)
            page.reload()
            expect(take).to_contain_text("Stop")
            take.click()
            expect(count).to_have_text("6 of 20 MUPs")
            record(3)
            app.stop(signal.SIGKILL)
        expect(page.locator("#alarms")).to_contain_text("does not answer")

        with Display("app", folder, "--port", app.port):
            expect(count).to_have_text("9 of 20 MUPs")
            page.click("#to-review")
            review = page.frame_locator("#review")
            review.locator(".card .head").first.click()
            review.get_by_role("button", name="Drop").click()
            review.locator("dialog .primary").click()
            expect(review.locator(".card")).to_have_count(2)
            page.reload()
            expect(count).to_have_text("8 of 20 MUPs")
            expect(page.locator("#muscle")).to_have_value(MUSCLE)

            page.click("#to-report")
            report = page.frame_locator("#report")
            expect(report.locator("h1")).to_have_text(MUSCLE)
            expect(report.locator("#count")).to_contain_text("8 from 3 sites")
            expect(report.locator("#gallery svg")).to_have_count(8)
            expect(report.locator("#unusual")).to_contain_text("amplitude is higher than the reference")
            page.evaluate("document.querySelector('#report').contentWindow.print = () => (printed = true); 0")
            page.click("#print")
            assert page.evaluate("printed")
            page.goto(app.url("report"))
            assert 1 <= len(re.findall(rb"/Type /Page\b", page.pdf(prefer_css_page_size=True))) <= 3
    (table,) = folder.glob("emgd-exams/*/mups.csv")
    with table.open(encoding="utf-8") as file:
        assert [row["site"] for row in csv.DictReader(file) if row["counted"] == "1"] == list("11222333")


@pytest.fixture
def app(tmp_path):
    for name in "clinic", "private":
        (tmp_path / name).mkdir()
        write_wfdb(tmp_path / name / "one.hea", [site(1, 8)], RATE_HZ, ["needle"], 0.5)
    with Display("app", tmp_path / "clinic", "--port", 0) as app:
        yield app


def test_it_reaches_only_its_folder_and_answers_only_its_own_pages(tmp_path, app):
    clinic, private = tmp_path / "clinic", tmp_path / "private"
    (clinic / "link").symlink_to(private)
    (clinic / "two").mkdir()
    (clinic / "two/one.hea").write_text((private / "one.hea").read_text())
    (clinic / "two/one.dat").symlink_to(private / "one.dat")
    assert [entry["name"] for entry in call(app, "files")[1]] == ["emgd-exams", "two", "one.hea"]
    for path in "../private/one.hea", str(private / "one.hea"), "link/one.hea", "two/one.hea":
        for action in "add", "connect":
            status, text = call(app, f"do/{action}", {"file": path})
            assert (status, "outside the app's folder" in text) == (400, True)
    for path, body in (
        ("files?in=..", None),
        ("do/norms", {"name": "../x.csv"}),
        ("do/open", {"name": "../.."}),
    ):
        assert "outside the app's folder" in call(app, path, body)[1]
    assert "DRIVER:ADDRESS" in call(app, "do/connect", {"device": str(private / "one.hea")})[1]
    for path in "", "state", "files", "people", "report", "patient", "review/records", "live/":
        assert call(app, path, headers={"Origin": "http://other.example"})[0] == 403
        with pytest.raises(urllib.error.HTTPError, match="403") as refusal:
            urllib.request.urlopen(app.url(path).partition("?")[0])
        refusal.value.close()


def test_a_file_is_added_once_and_can_be_removed_and_a_missing_board_is_named(tmp_path, app):
    assert call(app, "do/add", {"file": "one.hea"})[0] == 200
    assert "already" in call(app, "do/add", {"file": "one.hea"})[1]
    assert "No signal" in call(app, "do/start", {})[1]
    eventually(lambda: [site["number"] for site in call(app, "state")[1]["sites"]] == [1])
    assert call(app, "do/remove", {"name": "one"})[1]["sites"] == []
    assert (tmp_path / "clinic/one.dat").exists()
    call(app, "do/describe", {"muscle": "deltoid", "subject": "A", "age": 40})
    state = call(app, "do/new", {"same_person": True})[1]
    assert (state["muscle"], state["subject"], len(state["exams"])) == ("", "A", 2)
    call(app, "do/connect", {"device": f"serial:{tmp_path}/absent"})
    assert "absent" in eventually(lambda: call(app, "state")[1]["problems"])[0]
