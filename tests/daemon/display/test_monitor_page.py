"""The live pages in Chromium, on one real daemon that decomposes a simulated muscle."""

import csv
import json
import re

import pytest
from playwright.sync_api import expect
from support.daemon import Daemon, eventually
from support.display import Display

MARKUP = "=<img src=x onerror=alert(1)>"
# The loudest sample of each sound that the page starts.
LISTEN = """
window.sounds = [];
const start = AudioBufferSourceNode.prototype.start;
AudioBufferSourceNode.prototype.start = function (at) {
  sounds.push(Math.max(...this.buffer.getChannelData(0).subarray(0, 9000)));
  start.call(this, at);
};
"""
PIXELS_OF = """(canvas, colour) => {
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  const rgb = [1, 3, 5].map((i) => parseInt(colour.slice(i, i + 2), 16));
  return data.filter((_, i) => i % 4 === 0 && rgb.every((value, c) => data[i + c] === value)).length;
}"""


@pytest.fixture(scope="module")
def rig(tmp_path_factory, browser):
    with (
        Daemon(tmp_path_factory.mktemp("daemon"), "sim:channels=2,units=3,distant=4") as daemon,
        Display("display", "--publish", daemon.publish, "--control", daemon.control, "--port", 0) as display,
    ):
        daemon.wait_running()
        client = daemon.client()
        eventually(lambda: sum(unit.group == 1 for unit in client.units()) >= 3)
        yield display, client


def drawn(page, canvas, colour):
    return eventually(lambda: page.locator(canvas).evaluate(PIXELS_OF, colour) > 20)


def test_the_monitor_shows_each_unit_in_its_colour_and_obeys_the_keys(rig, page):
    display, client = rig
    page.add_init_script(LISTEN)
    page.goto(display.address)
    expect(page.locator("#state")).to_have_text("Live")
    unit = next(unit for unit in client.units() if unit.group == 1)
    card = page.locator(f'.card[data-unit="{unit.unit}"]')
    colour = card.evaluate("card => card.style.getPropertyValue('--unit')")
    for canvas in "#trace", "#raster", "#rates", f'.card[data-unit="{unit.unit}"] .shape':
        assert drawn(page, canvas, colour)

    def shows_the_latest_figures():
        (now,) = (each for each in client.units() if each.unit == unit.unit)
        value, prefix = card.locator("dd").first.inner_text().split()
        shown = float(value) * {"µV": 1, "mV": 1000}[prefix], float(card.locator(".rate").inner_text()[:-3])
        return shown == pytest.approx((now.measures["amplitude_uv"], now.train.rate_hz), rel=0.1)

    assert eventually(shows_the_latest_figures)

    page.keyboard.press("s")
    assert eventually(lambda: page.evaluate("sounds.some((loudest) => loudest > 0.1)"))
    page.keyboard.press("r")
    assert drawn(page, "#trace", "#8494a6")
    page.keyboard.press("-")
    expect(page.locator("#sweep")).to_have_value("50")

    def picture():
        """Of the trace, after several more blocks have arrived."""
        heard = page.evaluate("sounds.length")
        eventually(lambda: page.evaluate("sounds.length") > heard + 12)
        return page.locator("#trace").evaluate("canvas => canvas.toDataURL()")

    page.keyboard.press(" ")
    expect(page.locator("#state")).to_have_text("Frozen")
    # An alarm that comes or goes changes the trace's size, and so the picture.
    frozen = eventually(lambda: (first := picture()) == picture() and first)
    page.keyboard.press(" ")
    assert eventually(lambda: picture() != frozen)

    page.keyboard.press("2")
    expect(page.locator(".tile")).to_have_count(2)
    assert drawn(page, ".tile:first-child canvas", colour)
    page.locator(".tile").last.click()
    expect(page.locator("#channel")).to_have_value("2")
    expect(card).to_have_count(0)

    page.select_option("#gain", "500")
    page.click("#negative")
    page.reload()
    for control, value in ("#channel", "2"), ("#gain", "500"), ("#sweep", "50"):
        expect(page.locator(control)).to_have_value(value)
    expect(page.locator("#negative")).to_have_attribute("aria-pressed", "true")


def test_biofeedback_scores_a_trial_and_saves_it(rig, page):
    display, client = rig
    unit = next(unit for unit in client.units() if unit.group == 1)
    client.rename(unit.unit, MARKUP)
    page.add_init_script(LISTEN)
    page.goto(display.address + "#/feedback")
    page.get_by_role("button", name=MARKUP).click()
    page.click("#clicks")
    expect(page.locator("#company")).to_contain_text(re.compile("Also firing|Joining in"))
    page.fill("#target", "60")
    expect(page.locator(".gauge p").first).to_contain_text("faster")
    # A trial must outlast a monitor that is held up.
    for field, value in ("#target", "10"), ("#band", "30"), ("#length", "3"):
        page.fill(field, value)
    page.click("#start")
    expect(page.locator("#score")).to_have_text("100 % in target")
    assert page.evaluate("sounds.length") > 10
    assert page.locator("main img").count() == 0

    # Neither a new target nor another trial erases the result.
    page.fill("#target", "500")
    page.click("#start")
    expect(page.locator("#score")).to_have_text("0 % in target")
    page.select_option("#results", index=1)
    page.fill("#target", "12")
    expect(page.locator("#score")).to_have_text("100 % in target")
    with page.expect_download() as download:
        page.click("#save-csv")
    with download.value.path().open(encoding="utf-8-sig") as file:
        (row,) = csv.DictReader(file)
    assert (row["version"], row["name"]) == ("2", f"'{MARKUP} ({unit.unit})")
    assert (next(iter(row)), list(row)[-1]) == ("version", "ended_early")
    assert 0 < float(row["in_target_s"]) == float(row["measured_s"]) <= 3
    assert float(row["mean_rate_hz"]) == pytest.approx(unit.train.rate_hz, rel=0.5)
    with page.expect_download() as download:
        page.click("#save-json")
    saved = json.loads(download.value.path().read_text())
    assert (saved["version"], len(saved["rates_hz"][0])) == (2, len(saved["time_s"]))


def test_a_card_renames_and_drops_its_unit_in_the_daemon(rig, page):
    display, client = rig
    unit = eventually(lambda: [unit.unit for unit in client.units() if unit.group == 2])[0]
    page.goto(display.address)
    page.select_option("#channel", "2")
    card = page.locator(f'.card[data-unit="{unit}"]')
    card.locator(".head").click()
    card.get_by_role("button", name="Rename").click()
    page.fill("dialog input", MARKUP)
    page.keyboard.press("Enter")
    expect(card.locator(".name")).to_have_text(MARKUP)
    assert {unit.unit: unit.name for unit in client.units()}[unit] == MARKUP
    card.get_by_role("button", name="Drop").click()
    page.click("dialog .primary")
    expect(card).to_have_count(0)
    assert unit not in [unit.unit for unit in client.units()]

    refusal = page.request.post(display.url("control"), data={"op": "split", "unit": 9999})
    assert (refusal.status, "9999" in refusal.text()) == (400, True)


def test_interference_is_told_and_the_trace_can_be_seen_without_it(tmp_path, page):
    with (
        Daemon(tmp_path, "sim:channels=1,units=3,distant=4,rate=10000,hum_uv=4000") as daemon,
        Display("display", "--publish", daemon.publish, "--control", daemon.control, "--port", 0) as display,
    ):
        daemon.wait_running()
        page.add_init_script(LISTEN)
        page.goto(display.address)
        expect(page.locator("#alarms")).to_contain_text("subtracted")
        page.select_option("#gain", "2000")
        page.click("#sound")
        eventually(lambda: page.evaluate("sounds.length > 3 && sounds.at(-1) > 0"))
        raw = page.evaluate("sounds.at(-1)")
        page.keyboard.press("c")
        expect(page.locator("#cleaned")).to_have_attribute("aria-pressed", "true")
        eventually(lambda: 0 < page.evaluate("sounds.at(-1)") < raw / 4)
