import csv
import re

import numpy as np
import pytest
from playwright.sync_api import expect
from support.display import Display, drag

MARKUP = "<img src=x onerror=alert(1)>"


def train(path, unit):
    with path.open() as file:
        return [int(row["sample"]) for row in csv.DictReader(file) if row["unit"] == str(unit)]


def test_a_reviewer_mends_a_decomposition_and_undoes_it(decomposed, page):
    true = train(decomposed() / "firings.csv", 1)

    def spoil(mups):
        mups["unit"][np.flatnonzero(mups["unit"] == 1)[10]] = 2
        return mups

    folder = decomposed(spoil, labels=(MARKUP, "right"))
    before, edited = (folder / "firings.csv").read_bytes(), folder / "firings.edited.csv"

    def saved(count):
        expect(page.locator("#saved")).to_contain_text(f"{count} edit")
        expect(page.locator("#review")).not_to_have_attribute("aria-busy", "true")

    with Display("display", folder.parent, "--port", 0) as display:
        page.goto(display.address)
        expect(page.locator(".card")).to_have_count(3)
        expect(page.locator("#channel option").first).to_have_text(f"1 · {MARKUP}")

        # The gap in unit 1's train leads to the firing that unit 2 took.
        page.select_option("#doubts", "missed")
        page.click("#next")
        expect(page.locator("#selection")).to_contain_text("Unit 1 may be missed")
        box = page.locator("#trace").bounding_box()
        pixels_a_sample = (box["width"] - 56) / 2000
        x = box["x"] + 44 + (1000 + true[10] - (true[9] + true[11]) // 2) * pixels_a_sample
        y = box["y"] + box["height"] / 2
        page.mouse.click(x, y)
        expect(page.locator("#selection")).to_contain_text("unit 2, certainty 0.95")
        page.keyboard.press("a")
        saved(1)
        assert train(edited, 1) == pytest.approx(true, abs=1)
        expect(page.locator('.card[data-unit="1"] .validity')).to_contain_text("edited, valid")

        page.mouse.down()
        page.mouse.move(x + 100 * pixels_a_sample, y, steps=2)
        page.mouse.up()
        saved(2)
        assert train(edited, 1)[10] == pytest.approx(true[10] + 100, abs=5)
        page.keyboard.press("Delete")
        saved(3)
        assert train(edited, 1) == true[:10] + true[11:]

        page.click('.card[data-unit="3"] .head')
        page.get_by_role("button", name="Rename").click()
        page.fill("dialog input", MARKUP)
        page.keyboard.press("Enter")
        saved(4)
        expect(page.locator('.card[data-unit="3"] .name')).to_have_text(MARKUP)
        assert page.locator("main img").count() == 0
        page.get_by_role("button", name="Merge").click()
        page.select_option("dialog select", "2")
        page.click("dialog .primary")
        expect(page.locator(".card")).to_have_count(2)

        page.reload()
        for count in range(5, 0, -1):
            saved(count)
            page.keyboard.press("Control+z")
        expect(page.locator("#undo")).to_be_disabled()
        expect(page.locator(".card")).to_have_count(3)
    assert edited.read_bytes() == before == (folder / "firings.csv").read_bytes()


def test_changes_made_while_another_is_saved_wait_their_turn(decomposed, page):
    folder, held = decomposed(), []
    true = train(folder / "firings.csv", 1)
    with Display("display", folder, "--port", 0) as display:
        page.goto(display.address)
        page.click('.card[data-unit="1"] .head')
        page.keyboard.press(".")
        expect(page.locator("#later")).to_be_enabled()
        page.route("**/edit?*", lambda route: route.continue_() if held else held.append(route))
        for key in ["Shift+ArrowRight"] * 3 + ["Control+z"]:
            page.keyboard.press(key)
        page.click('.card[data-unit="3"] .head')
        page.locator('.card[data-unit="3"]').get_by_role("button", name="Drop").click()
        page.click("dialog .primary")
        expect(page.locator("dialog")).to_have_count(0)
        held[0].continue_()
        expect(page.locator(".card")).to_have_count(2)
        expect(page.locator("#saved")).to_contain_text("3 edits")
    assert train(folder / "firings.edited.csv", 1) == [true[0] + 2, *true[1:]]


def test_the_view_survives_a_reload_and_fits_a_phone(decomposed, page):
    page.set_viewport_size({"width": 360, "height": 740})
    chosen = {"#channel": "2", "#gain": "500", "#sweep": "5", "#filter": "500"}
    with Display("display", decomposed(), "--port", 0) as display:
        page.goto(display.address)
        for control, value in chosen.items():
            page.select_option(control, value)
            expect(page.locator('.card[data-unit="1"]')).to_have_count(0)
        page.click("#negative")
        page.reload()
        for control, value in chosen.items():
            expect(page.locator(control)).to_have_value(value)
        expect(page.locator("#negative")).to_have_attribute("aria-pressed", "true")
        hint, unit, last = (page.locator(part).bounding_box() for part in ("#selection", "#unit", "#remove"))
        assert hint["width"] > 300 and hint["y"] + hint["height"] <= unit["y"]
        assert last["x"] + last["width"] <= 360


def test_a_reviewer_splits_marks_makes_a_unit_and_writes_the_results(decomposed, page):
    def spoil(mups):
        mups["unit"][mups["unit"] == 3] = 0
        return mups

    folder = decomposed(spoil)
    one = train(folder / "firings.csv", 1)

    with Display("display", folder, "--port", 0) as display:
        page.goto(display.address)
        page.select_option("#doubts", "unassigned")
        page.click("#next")
        page.click("#create")
        expect(page.locator(".card")).to_have_count(3)

        page.click('.card[data-unit="1"] .head')
        page.get_by_role("button", name="Duration", exact=True).click()
        drag(page, "#markers", (0.3, 0.5), (20 / 60, 0.5))
        drag(page, "#markers", (0.7, 0.5), (35 / 60, 0.5))
        page.click("dialog .primary")
        expect(page.locator('.card[data-unit="1"] dd').nth(1)).to_have_text(re.compile(r"1[45]\.\d ms"))

        page.get_by_role("button", name="Split").click()
        page.get_by_label("Across").select_option("time")
        drag(page, "#points", (0.5, 0.01), (0.99, 0.01), (0.99, 0.99), (0.5, 0.99))
        page.click("dialog .primary")
        expect(page.locator(".card")).to_have_count(4)
        kept = train(folder / "firings.edited.csv", 1)
        assert kept[:15] == one[:15] and len(kept) == pytest.approx(len(one) / 2, abs=3)

        page.click("#export")
        page.click("dialog .primary")
        with page.expect_popup() as report:
            page.click("#report")
        expect(report.value.locator("#group-1 .gallery svg")).to_have_count(4)
