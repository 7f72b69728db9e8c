"""Trends: what is kept of a day, the page, and the alarm on a resting muscle."""

import functools
import re
import tracemalloc

import numpy as np
import pytest
from msgspec.structs import replace
from playwright.sync_api import expect
from support.board import SCALE_UV, PtyBoard
from support.daemon import Daemon, eventually, until
from support.display import Display
from support.session import BEGAN_S, activity_uv, session, write_log

from emgd.display.history import MAX_UNITS, follow
from emgd.events import Firing, Rate, UnitRate

HOUR_S, DAY_S = 3_600, 86_400


def history_of(events, history=None):
    return functools.reduce(follow, events, history)


def at(view, series, time_s):
    return series[int(BEGAN_S + time_s - view["first_s"]) // view["step_s"]]


def test_a_day_is_kept_and_more_takes_no_more_memory():
    events = session(26 * HOUR_S, every_s=15, rates_a_status=1)
    history = history_of(next(events) for _ in range(11_000))
    tracemalloc.start()
    history_of(events, history)
    grown = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert grown < 50_000

    view = history.view(1, DAY_S, None)
    assert (view["to_s"], view["step_s"]) == (BEGAN_S + 26 * HOUR_S - 15, 120)
    rest_s, work_s = 3 * HOUR_S + 1230, 3 * HOUR_S + 2700
    assert at(view, view["activity_uv"], rest_s) == 4
    assert at(view, view["activity_uv"], work_s) == pytest.approx(activity_uv(work_s), rel=0.03)
    assert at(view, view["spoilt"], 3 * HOUR_S + 630) == 0.5
    assert at(view, view["spontaneous"]["fibrillation"], rest_s) == 6
    firing = {unit["unit"]: hz for unit in view["units"] if (hz := at(view, unit["rates_hz"], work_s)) > 0}
    assert (firing, at(view, view["firing"], work_s)) == ({10: 9, 11: 11, 12: 13}, 3)
    assert [note["kind"] for note in view["notes"]] == ["flat", "mark"] * 24


def test_a_unit_that_makes_room_leaves_nothing_to_the_next():
    history = history_of(session(2))
    for unit in range(1, MAX_UNITS + 3):
        history.take(Rate(0, unit, [UnitRate(1, unit, unit + 5.0)], [], run="a"))
    history.take(replace(history.status, sample=3_000_000))
    units = history.view(1, 300, None)["units"]
    assert [unit["unit"] for unit in units] == list(range(3, MAX_UNITS + 3))
    assert all(set(u["rates_hz"][u["rates_hz"] > 0]) == {u["unit"] + 5} for u in units)


def test_it_goes_on_after_a_crash_but_not_with_the_next_patient():
    crashed = history_of(session(60))
    assert history_of(session(30, run="b"), crashed) is crashed
    view = crashed.view(1, 300, None)
    assert (view["now_s"] - view["began_s"], view["notes"][0]["kind"]) == (88, "restart")
    crashed.take(replace(crashed.status, detail="stopped"))
    view = history_of(session(10, run="c"), crashed).view(1, 300, None)
    assert (np.isfinite(view["activity_uv"]).sum(), view["notes"]) == (10, [])


def test_a_recorded_session_is_shown_run_by_run(tmp_path, page):
    unwatched = []  # with nobody subscribed, no rates were logged
    for status in session(100, rates_a_status=0):
        times_s = status.uptime_s + np.arange(8) / 8
        unwatched += [status, *(Firing(1, 7, 0, time_s, 1, False, 0, run="a") for time_s in times_s.tolist())]
    write_log(tmp_path / "emgd-20270101-080000", unwatched, "a")
    write_log(
        tmp_path / "emgd-20270102-080000", session(2 * HOUR_S, every_s=5, rates_a_status=10, run="b"), "b"
    )
    with Display("display", tmp_path, "--port", 0) as display:
        page.goto(display.address)
        expect(page.locator("#trend-notes li")).to_have_count(4)
        expect(page.locator("#trend-span")).to_have_value(str(3 * HOUR_S))
        expect(page.locator("#trend-reading")).to_contain_text("3 units firing: Unit 4 9.0 Hz")
        page.select_option("#trend-span", "300")
        expect(page.locator("#trend-notes li")).to_have_count(0)
        page.select_option("#trend-span", "3600")
        expect(page.locator("#trend-notes li").first).to_contain_text("<b>turn</b> 1")
        page.select_option("#part", "1")
        expect(page.locator("#trend-reading")).to_contain_text(re.compile(r"activity 4 µV.*Unit 7 8\.0 Hz"))


def test_a_burst_on_a_resting_muscle_raises_its_alarm_and_the_trends_outlast_a_reload(tmp_path, page):
    rate_hz, noise = 2_000, np.random.default_rng(0).normal(0, 3, (20_000, 2))
    with (
        PtyBoard(tmp_path / "port", noise, rate_hz=rate_hz, step=20) as board,
        Daemon(tmp_path, board.spec) as daemon,
        Display("display", "--publish", daemon.publish, "--control", daemon.control, "--port", 0) as display,
    ):
        daemon.wait_running()
        statuses = daemon.client(["status"])
        page.goto(display.address + "#/trends")
        page.select_option("#trend-channel", "2")
        page.get_by_role("button", name="Mark…").click()
        page.fill("dialog input", "sedation off")
        page.keyboard.press("Enter")
        expect(page.locator("#trend-notes")).to_contain_text("sedation off")

        def set_baseline():
            page.get_by_role("button", name="Set baseline").click()
            with page.expect_response("**/control") as answer:
                page.click("dialog .primary")
            return answer.value.ok or page.wait_for_timeout(1000)

        eventually(set_baseline)  # it is refused until there are some seconds of signal
        expect(page.locator("#trend-baseline")).to_have_text(re.compile(r"Resting at (2\.[89]|3)"))
        assert [each.channel for each in until(statuses, lambda s: s.baselines).baselines] == [2]
        assert "discharge" not in [alarm.kind for alarm in daemon.client().status().alarms]
        board.counts = np.rint(noise * [1, 20] / SCALE_UV)
        expect(page.locator('.alarm.critical[data-kind="discharge"]')).to_contain_text(
            "Channel 2 was at rest"
        )
        page.reload()
        expect(page.locator("#trend-notes")).to_contain_text(re.compile("discharging.*sedation off", re.S))
        page.click("#trend-clear")
        expect(page.locator("#trend-baseline")).to_have_text("No baseline")
        expect(page.locator('.alarm[data-kind="discharge"]')).to_have_count(0)
