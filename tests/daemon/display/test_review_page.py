import csv

import numpy as np
import pytest
from playwright.sync_api import expect
from support.display import Display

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
        expect(page.locator('.card[data-unit="1"] .validity')).to_have_text("edited")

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
