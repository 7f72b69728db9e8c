"""The review as an impatient user meets it: two tabs, stale pages, double presses and long work."""

import json
import re
import shutil
import signal
import sys

import numpy as np
import pytest
from playwright.sync_api import expect
from support.daemon import eventually
from support.display import Display, act, drag
from support.film import film_results, home

from emgd.storage.edits import EditLog, Mark, Merge
from emgd.storage.results import load_results
from emgd_dsp.simulate.scene import Scene
from emgd_dsp.simulate.simulator import simulate

# `emgd`, in which the report on an edited record takes as long as a long record's.
SLOW_WHEN_EDITED = """
import threading, emgd.batch.export as export
write = export.write_report
export.write_report = lambda r, *rest: threading.Event().wait() if r.edits else write(r, *rest)
import emgd.__main__
"""


def edits(folder):
    return [(type(edit).__name__, edit.unit) for edit in EditLog(load_results(folder)).edits]


def doubting(mups):
    mups["certainty"][np.flatnonzero(mups["unit"] == 1)[[5, 15, 25]]] = 0.8
    return mups


def test_an_edit_made_on_another_state_is_refused(decomposed, page):
    folder, toast = decomposed(), page.locator("#toast")
    with Display("display", folder, "--port", 0) as display:
        page.goto(display.address)
        act(page, 2, "Drop", confirm=False)
        decomposed(doubting)
        page.click("dialog .primary")
        expect(toast).to_contain_text("decomposed again, so nothing was done")
        assert edits(folder) == []

        act(page, 3, "Drop")
        expect(page.locator("#undo")).to_have_text("Undo Drop, unit 3")
        expect(page.locator("#alarms")).to_contain_text(re.compile(r"Group 1: (partial|failed).* \d\d? %"))
        other = page.context.browser.new_page()
        other.goto(display.address)
        act(other, 1, "Duration")
        expect(other.locator("#saved")).to_contain_text("2 edits")
        other.close()
        page.keyboard.press("Control+z")
        expect(toast).to_contain_text("another tab or program, so nothing was done")
        expect(page.locator("#undo")).to_have_text("Undo Duration, unit 1")
        assert edits(folder) == [("Drop", 3), ("Mark", 1)]
        page.keyboard.press("Control+z")
        expect(toast).to_have_text("Undone: Duration, unit 1")
        page.keyboard.press("Control+z")
        expect(page.locator(".card")).to_have_count(3)
        expect(page.locator("#alarms")).not_to_contain_text("Group 1")


def test_another_record_shows_nothing_of_the_last_while_it_loads(decomposed, page, tmp_path):
    held = []
    shutil.copytree(decomposed(), tmp_path / "second")
    with Display("display", tmp_path, "--port", 0) as display:
        page.goto(display.address)
        page.click('.card[data-unit="1"] .head')
        page.route("**/record?*", lambda route: held.append(route))
        page.select_option("#record", "second")
        expect(page.locator("#loading")).to_have_text("Loading second…")
        expect(page.locator(".card")).to_have_count(0)
        eventually(lambda: page.evaluate("1") and held)[0].continue_()
        expect(page.locator(".card")).to_have_count(3)
        expect(page.locator(".card.focused")).to_have_count(0)


def test_doubts_are_counted_and_checked_and_the_keys_always_work(decomposed, page):
    folder, place = decomposed(doubting), page.locator("#doubt-place")
    with Display("display", folder, "--port", 0) as display:
        page.goto(display.address)
        page.click("#position", position={"x": 1, "y": 5})
        page.keyboard.press("n")
        expect(place).to_have_text("1 of 3")
        page.click("#unit")
        page.keyboard.press("Escape")
        page.keyboard.press("n")
        expect(place).to_have_text("2 of 3")
        page.keyboard.press("k")
        expect(place).to_have_text("2 of 2")
        page.reload()
        expect(page.locator("#saved")).to_have_text("1 checked, saved")
        expect(page.locator("#doubts")).to_contain_text("Doubts (2)")

        page.keyboard.press("g")
        page.keyboard.type("0:01,25\n")
        expect(page.locator("#selection")).to_have_text("1.2500 s")
        page.keyboard.press("c")
        page.keyboard.press("c")
        expect(page.locator(".card")).to_have_count(4)
        expect(page.locator("#review")).not_to_have_attribute("aria-busy", "true")
        assert [name for name, _ in edits(folder)] == ["Check", "Create"]


def test_a_split_reaches_every_mup_and_keeps_the_duration(decomposed, page):
    def spoil(mups):
        mups["sample"][np.flatnonzero(mups["unit"] == 1)[7]] += 9  # far from the others in shape
        return mups

    with Display("display", decomposed(spoil), "--port", 0) as display:
        page.goto(display.address)
        act(page, 1, "Duration")
        duration = page.locator('.card[data-unit="1"] dd').nth(1)
        expect(duration).to_contain_text("ms, set")
        before = duration.inner_text()
        act(page, 1, "Split", confirm=False)
        drag(page, "#points", (0.005, 0.005), (0.995, 0.005), (0.995, 0.995), (0.005, 0.995))
        expect(page.locator("dialog [role=status]")).to_have_text(re.compile(r"^(\d+) of \1 MUPs"))
        page.get_by_label("Across").select_option("time")
        drag(page, "#points", (0.5, 0.005), (0.995, 0.005), (0.995, 0.995), (0.5, 0.995))
        page.click("dialog .primary")
        expect(page.locator(".card")).to_have_count(4)
        expect(duration).to_have_text(before)


def test_a_merge_keeps_a_duration_but_stored_edits_give_what_they_gave(decomposed):
    log = EditLog(results := load_results(folder := decomposed()))
    log.apply(Mark(3, -2, 5))
    log.apply(Merge(2, 3, shift=10))
    assert log.edited.markers[2] == pytest.approx((-3, 4))
    stored = json.loads((folder / "edits.json").read_text()) | {"version": 2}
    del stored["edits"][1]["keep_duration"]
    (folder / "edits.json").write_text(json.dumps(stored))
    assert 2 not in EditLog(results).edited.markers


def test_results_are_written_beside_the_edits_and_ctrl_c_does_not_wait(decomposed, page):
    folder, report = decomposed(), page.locator("#report")
    display = Display("display", folder, "--port", 0, installed=True)
    display.command[:1] = [sys.executable, "-c", SLOW_WHEN_EDITED]
    with display:
        page.goto(display.address)
        page.click("#export")
        page.get_by_label("SpikeInterface").check()
        page.click("dialog .primary")
        expect(page.locator("#toast")).to_contain_text("Written to")
        assert [(folder / "edited" / name).exists() for name in ("sorting.npz", "firings.eaf")] == [
            True,
            False,
        ]
        page.reload()
        expect(report).to_be_visible()
        act(page, 3, "Drop")
        expect(report).to_have_text("Report, without the last edits")

        page.click("#export")
        page.click("dialog .primary")
        expect(page.locator("#exported")).to_be_visible()
        page.keyboard.press("Control+z")
        expect(page.locator(".card")).to_have_count(3)
        expect(page.locator("#exported")).to_be_visible()
        assert display.stop(signal.SIGINT) == 0


class TestALongRecord:
    @pytest.fixture
    def truth(self):
        return simulate(Scene(10_000, channels=2, units=2, distant=0), 40)

    def test_it_has_an_overview_that_leads_to_any_moment(self, decomposed, page):
        with Display("display", decomposed(), "--port", 0) as display:
            page.goto(display.address)
            expect(page.locator("#whole")).to_be_visible()
            width = page.locator("#whole").bounding_box()["width"]
            page.click("#whole", position={"x": 44 + 0.9 * (width - 56), "y": 15})
            assert float(page.input_value("#position")) == pytest.approx(359_000, abs=1_000)


def test_on_an_array_doubts_and_undo_go_to_the_unit_s_channel(tmp_path, page):
    folder = film_results(tmp_path).folder
    lines = (folder / "firings.csv").read_text().splitlines()
    row = next(
        i for i, line in enumerate(lines) if line.split(",")[1] == "3" and float(line.split(",")[0]) > 1
    )
    lines[row] = lines[row].replace("0.9500", "0.5000")
    (folder / "firings.csv").write_text("\n".join(lines) + "\n")
    with Display("display", folder, "--port", 0) as display:
        page.goto(display.address)
        page.select_option("#channel", "10")
        expect(page.locator("#doubts")).to_contain_text("Uncertain (1)")
        page.select_option("#doubts", "uncertain")
        page.keyboard.press("n")
        expect(page.locator("#channel")).to_have_value(str(home(3)))
        page.keyboard.press("Delete")
        expect(page.locator("#saved")).to_contain_text("1 edit")
        page.select_option("#channel", "1")
        expect(page.locator("#no-units")).to_have_text("This channel has no units.")
        page.keyboard.press("Control+z")
        expect(page.locator("#channel")).to_have_value(str(home(3)))
        expect(page.locator("#selection")).to_contain_text("unit 3, certainty 0.50")
