"""The monitor acts on what it shows, and keeps what the user froze."""

import re

from msgspec.structs import replace
from playwright.sync_api import expect
from support.daemon import eventually
from support.display import LABELS, Display, act

from emgd import events
from emgd.interference import told
from emgd_dsp.records import Removed

PICTURE = "canvas => canvas.toDataURL()"


def test_a_dialog_that_outlasts_its_run_names_that_run(live, page):
    stage = live()
    seen = stage.run
    act(page, 2, "Drop", confirm=False)
    stage.restart(source="the next run")
    expect(page.locator("#source")).to_contain_text("the next run")
    stage.refusal = "Nothing was done. See `emgd watch`."
    page.click("dialog .primary")
    expect(page.locator("#toast")).to_have_text("Nothing was done. See emgd watch.")
    assert stage.requests == [{"command": "drop", "unit": 2, "run": seen}]


def test_cards_follow_edits_and_python_s_judgement(live, page):
    stage = live()
    for unit, false in (1, 0.24), (2, 0.26):
        stage.send(replace(stage.units[unit], train=replace(stage.units[unit].train, false=false)))
    expect(page.locator(".card .validity")).to_have_text(["valid 99 %", "doubtful", "valid 99 %"])
    page.click("#freeze")
    act(page, 1, "Rename", confirm=False)
    page.fill("dialog input", "big")
    page.keyboard.press("Enter")
    expect(page.locator('.card[data-unit="1"] .name')).to_have_text("big")
    act(page, 1, "Merge")
    expect(page.locator(".card .badge")).to_have_text(["1", "3"])
    expect(page.locator("#state")).to_have_text("Frozen")


def test_a_frozen_trace_survives_cleaned_and_a_notice_and_reaches_30_s_back(live, page):
    page.add_init_script(LABELS)
    stage, trace = live(), page.locator("#trace")

    def labels(canvas):
        return page.locator(canvas).evaluate("canvas => canvas.labels")

    stage.hum_uv = 4000
    stage.on_tick = lambda time_s: [events.Interference(1, "hum", 50, 2800, 0, 0, time_s)]
    eventually(lambda: "mV" in labels("#trace"))
    stage.speed, until = 10, stage.time_s + 5
    eventually(lambda: stage.time_s > until)
    stage.paused = True
    expect(page.locator("#state")).to_have_text("No data")
    page.click("#veil-close")
    expect(page.locator("#veil")).to_be_hidden()
    page.click("#freeze")
    expect(page.locator("#monitor")).to_have_css("filter", "none")
    page.click("#cleaned")
    eventually(lambda: "µV" in labels("#trace"))
    assert "no data" not in labels("#trace")
    page.click("#cleaned")
    eventually(lambda: "mV" in labels("#trace"))
    expect(page.locator("#freeze")).to_have_attribute("aria-pressed", "true")

    page.click("#freeze")
    stage.paused, until = False, stage.time_s + 31
    eventually(lambda: stage.time_s > until and trace.evaluate(PICTURE))
    page.select_option("#sweep", "500")
    for _ in range(14):
        page.keyboard.press("ArrowLeft")
    eventually(lambda: "\N{MINUS SIGN}30 s" in labels("#raster"))


def test_one_hum_has_one_banner_and_no_notice_is_cut_off(live, page):
    page.set_viewport_size({"width": 1280, "height": 800})
    remedy = "Ask for less effort, or move the needle. " * 6 + "Or give `--rate`."
    alarms = [
        events.Alarm("hum", True, "Channel 1 has 900 uV of hum at 50 Hz.", "", channel=1),
        events.Alarm("interference", True, "Channel 1 has hum of 640 uV RMS.", "See `emgd watch`."),
    ]
    stage = live(alarms=alarms, verdicts=[events.Verdict(1, "partial", 0.6, "effort", "Crowded.", remedy)])
    stage.on_tick = lambda time_s: [events.Interference(1, "hum", 50, 640, 0, 0, time_s)]
    expect(page.locator(".alarm")).to_have_text(["Channel 1 has hum of 640 uV RMS. See emgd watch."])
    expect(page.locator("#verdict")).to_contain_text("Or give --rate.")
    assert page.locator("#verdict").evaluate("line => line.scrollWidth <= line.clientWidth")


def test_each_interference_is_told_of_its_own_channels():
    message, _ = told(
        [Removed(0, "hum", 50, 100, 0), Removed(1, "hum", 50, 90, 0), Removed(2, "jumps", 0, 9, 1)]
    )
    assert re.fullmatch(r"Channels 1, 2 have hum [^;]*\. Channel 3 has jumps [^;]*\.", message)


def test_a_flat_channel_s_tile_gives_no_voltage(live, page):
    stage = live("channels")
    expect(page.locator(".tile .size")).to_have_text("100 µV")
    stage.size_uv = 0
    expect(page.locator(".tile .size")).to_have_text("0 µV")


def test_a_replay_is_not_called_live(live, page):
    live().status.source = "replay of sim"
    expect(page.locator("#state")).to_have_text("Replay")


def test_the_demo_does_not_ask_for_a_daemon(page):
    page.add_init_script("""
    window.said = new Set();
    setInterval(() => said.add(document.getElementById("veil")?.textContent), 20);
    const clock = performance.now.bind(performance);
    performance.now = () => clock() + 5000;""")
    with Display("demo", "--channels", 1, "--port", 0) as demo:
        page.goto(demo.address)
        expect(page.locator("#veil-headline")).to_have_text(re.compile("Starting|Waiting|Live"))
        assert not [text for text in page.evaluate("[...said]") if text and "emgd run" in text]
