"""A biofeedback trial's result is never lost, and never looks better than it was."""

import csv
import re

import pytest
from playwright.sync_api import expect
from support.display import asks_before_leaving

from emgd import events


def begin(page):
    page.get_by_role("button", name="1", exact=True).click()
    page.fill("#length", "1000")
    page.dblclick("#start")
    expect(page.locator("#prompt")).to_contain_text("100 % in target")


def test_an_unsaved_result_is_kept_and_hides_nothing(live, page):
    stage = live("feedback")
    assert not asks_before_leaving(page)
    begin(page)
    assert asks_before_leaving(page)
    page.click("#start")
    expect(page.locator("#score")).to_have_text("Ended early: it was stopped")
    stage.rates_hz[3] = 9
    expect(page.get_by_text("Joining in: unit 3")).to_be_visible()
    expect(page.locator("#prompt")).to_be_visible()
    page.click("#dismiss")
    page.get_by_role("button", name="Cancel").click()
    expect(page.locator("#result")).to_be_visible()
    assert asks_before_leaving(page)
    with page.expect_download():
        page.click("#save-csv")
    assert not asks_before_leaving(page)


@pytest.mark.parametrize(
    ("mishap", "why"),
    [
        (lambda stage: setattr(stage, "paused", True), "the signal was lost"),
        (lambda stage: stage.send(events.Unit(1, 1, "dropped")), "unit 1 was dropped"),
        (lambda stage: stage.send(events.Site(1, 2, 0, 0.0)), "the needle moved"),
    ],
    ids=["source", "unit", "site"],
)
def test_a_trial_says_that_it_ended_early_and_why(live, page, mishap, why):
    stage = live("feedback")
    stage.speed = 4
    begin(page)
    mishap(stage)
    expect(page.locator("#score")).to_have_text(f"Ended early: {why}")
    expect(page.locator("#score-detail")).to_contain_text(re.compile("Until then 100 %.*1000 s were planned"))
    with page.expect_download() as download:
        page.click("#save-csv")
    with download.value.path().open(encoding="utf-8-sig") as file:
        assert [row["ended_early"] for row in csv.DictReader(file)] == [why]


def test_a_source_that_is_not_decomposed_allows_no_trial(live, page):
    live("feedback", decomposing=False)
    page.get_by_role("button", name="Whole drive").click()
    expect(page.locator("#prompt")).to_contain_text("not being decomposed")
    expect(page.locator("#start")).to_be_disabled()
