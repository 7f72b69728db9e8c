"""Force and triggers on the monitor, held units, and a simulated subject in the force and cursor tasks."""

import csv
import json
import re

import numpy as np
import pytest
from playwright.sync_api import expect
from support.daemon import eventually
from support.display import LABELS, act

from emgd import events

INPUTS = [events.AuxChannel(2, "Force", "N", False)] + [
    events.AuxChannel(channel, f"DIN{channel}", "", True) for channel in (3, 4)
]


def whole_trial(page):
    """Run a trial. Return its CSV rows and its JSON."""
    page.click("#start")
    expect(page.locator("#result")).to_be_visible()
    paths = []
    for button in "#save-csv", "#save-json":
        with page.expect_download() as download:
            page.click(button)
        paths.append(download.value.path())
    with paths[0].open(encoding="utf-8-sig") as file:
        rows, whole = list(csv.DictReader(file)), json.loads(paths[1].read_text())
    assert not rows[0]["ended_early"] and np.diff(whole["time_s"]).max() < 0.06
    return rows, whole


def marks(stage):
    return [request["text"] for request in stage.requests if request["command"] == "mark"]


def test_the_monitor_draws_force_and_the_triggers_that_are_used(live, page):
    page.add_init_script(LABELS)
    stage = live(aux=INPUTS)
    stage.on_tick = lambda time_s: [
        events.Aux(2, "Force", "N", 12.5, 0, time_s),
        events.Trigger(4, "DIN4", True, 0, time_s - 0.02, 0.0),
        events.Trigger(4, "DIN4", False, 0, time_s - 0.019, 0.0),
    ]

    def texts(canvas):
        return page.locator(canvas).evaluate("canvas => canvas.labels ?? []")

    eventually(
        lambda: [text[:13] for text in texts("#inputs") if ":" in text] == ["Force: 12.5 N", "DIN4: low"]
    )
    eventually(lambda: "↑ DIN4" in texts("#trace"))


def test_units_are_held_and_released_without_touching_the_others(live, page):
    stage = live(held=[3])
    act(page, 1, "Hold", confirm=False)
    expect(page.locator('.card[data-unit="1"] .validity')).to_contain_text("held")
    assert stage.requests[-1] == {"command": "hold", "units": [1, 3], "run": stage.run}
    page.click("#to-feedback")
    for unit in "12":
        page.get_by_role("button", name=unit, exact=True).click()
    for pressed, held in ("true", [1, 2, 3]), ("false", [3]):
        page.click("#hold")
        expect(page.locator("#hold")).to_have_attribute("aria-pressed", pressed)
        assert stage.status.held == held


def test_a_subject_follows_a_force_target(live, page):
    stage, rest_n, push_n = live("feedback", aux=INPUTS), 2.0, -198.0  # the sensor counts downwards

    def follow(percent):
        def tick(time_s):
            stage.rates_hz[3] = 9.0 * (percent(time_s) > 15)
            force_n = rest_n + (push_n - rest_n) * percent(time_s) / 100
            return [events.Aux(2, "Force", "N", force_n, 0, time_s)]

        stage.on_tick = tick

    def target(time_s):
        return np.interp(time_s, [0, 1, 3, 4], [0, 20, 20, 0])

    follow(lambda time_s: 0)
    page.select_option("#task", "force")
    expect(page.locator("#prompt")).to_contain_text("Measure the maximum first")
    expect(page.locator("#start")).to_be_disabled()
    page.click("#force-measure")
    page.wait_for_function("() => document.getElementById('force-measure').disabled")
    push_s = stage.time_s + 3.1
    follow(lambda time_s: 100 * (time_s > push_s))
    stage.speed = 3
    for name, value in ("rest", "2"), ("maximum", "-198"):
        expect(page.locator(f"#force-{name}")).to_have_value(value)

    def subject(time_s):
        """Sees the start in the recording's marks, and pushes too hard for a second."""
        started = re.search(r"starts at ([\d.]+)", " ".join(marks(stage)))
        since_s = time_s - float(started[1]) if started else 0
        return float(target(since_s)) + (5 if 2 < since_s < 3 else 1)

    follow(subject)
    page.fill("#force-length", "4")
    (row,), whole = whole_trial(page)
    start_s = float(row["start_s"])
    times, percent = np.array(
        [(e.time_s - start_s, 100 * (e.value - rest_n) / (push_n - rest_n)) for e in stage.sent["aux"]]
    ).T
    within = (times > 0.01) & (times < 4.01)
    error = (percent - target(times))[within]
    assert float(row["measured_s"]) == 4
    assert float(row["in_target_percent"]) == pytest.approx(100 * np.mean(abs(error) <= 2.5), abs=1.3)
    assert float(row["rms_error_percent"]) == pytest.approx(np.sqrt(np.mean(error**2)), abs=0.01)
    assert float(row["mean_force_percent"]) == pytest.approx(percent[within].mean(), abs=0.01)
    fired = [e.time_s - start_s for e in stage.sent["firing"] if e.unit == 1]
    assert [t for t in whole["firings_s"]["1"] if 0.01 < t < 3.99] == pytest.approx(
        [t for t in fired if 0.01 < t < 3.99], abs=1e-3
    )
    assert eventually(lambda: marks(stage)[1:]) == [
        f"Biofeedback, force, trapezoid at 20 %: ends: {page.inner_text('#score')}"
    ]


@pytest.mark.parametrize("units", [(1, 2), (1, 2, 3)])
def test_a_subject_steers_the_cursor(live, page, units):
    stage, count = live("feedback"), 3 * (len(units) - 1)

    def subject(time_s):
        """Takes each target from the recording's marks, and cannot fire unit 2 alone."""
        asked = re.search(r"for ([\d and]+),", marks(stage)[-1]) if marks(stage) else None
        wanted = re.findall(r"\d", asked[1]) if asked else []
        wanted += ["1"] * (wanted == ["2"])
        for unit, rate_hz in stage.rates_hz.items():
            stage.rates_hz[unit] = float(np.clip(10 * (str(unit) in wanted), rate_hz - 2, rate_hz + 2))

    stage.on_tick, stage.speed = subject, 3
    page.select_option("#task", "cursor")
    expect(page.get_by_role("button", name="Whole drive")).to_have_count(0)
    for unit in units:
        page.get_by_role("button", name=str(unit), exact=True).click()
    page.fill("#cursor-count", str(count))
    page.fill("#cursor-limit", "5")
    rows, whole = whole_trial(page)
    assert (
        len({row["target_units"] for row in rows}) == count and whole["format"] == "emgd-biofeedback-cursor"
    )

    # Worked out again from the `rate` events alone.
    angles = np.radians([0, 90] if len(units) == 2 else [90, 210, 330])
    times = np.array([event.time_s for event in stage.sent["rate"]])
    rates = np.array([[each.rate_hz for each in event.units[: len(units)]] for event in stage.sent["rate"]])
    reached = []
    for row in rows:
        shares = np.array([str(unit) in row["target_units"] for unit in units])
        inside = abs((rates / 10 - shares) @ np.exp(1j * angles)) <= 0.3
        since = times - float(row["shown_s"])
        stays = [
            since[i] for i in np.flatnonzero((since > 0.01) & (since < 5.01)) if inside[i : i + 11].all()
        ]
        assert row["hit"] == str(int(bool(stays))) and not (stays and row["target_units"] == "2")
        if stays:
            reached.append(stays[0])
            assert float(row["time_to_target_s"]) == pytest.approx(stays[0], abs=1e-3)
    assert float(rows[0]["hit_rate_percent"]) == pytest.approx(100 * len(reached) / count, abs=0.01)
    assert float(rows[0]["mean_time_to_target_s"]) == pytest.approx(np.mean(reached), abs=1e-3)
    eventually(lambda: len(marks(stage)) == 2 + 2 * count)
