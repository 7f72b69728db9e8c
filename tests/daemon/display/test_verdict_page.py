"""The verdict of a real daemon: in its status, in an alarm, and at the top of the page."""

import numpy as np
from playwright.sync_api import expect
from support.daemon import Daemon, until
from support.display import Display

from emgd_drivers.files.wfdb_writer import write_wfdb
from emgd_dsp.simulate.scene import Scene
from emgd_dsp.simulate.simulator import simulate


def test_a_sound_group_is_complete_and_a_rectified_one_raises_an_alarm(tmp_path, page):
    muscle = simulate(Scene(rate_hz=10_000, units=4, seed=3), 60).samples
    write_wfdb(tmp_path / "two.hea", [np.hstack([muscle, np.abs(muscle)])], 10_000, ("a", "b"), 0.25)
    with Daemon(tmp_path, "two.hea", "--group", "1", "--group", "2") as daemon:
        daemon.wait_running()
        statuses, units = daemon.client(["status"]), daemon.client(["unit"])
        # An alarm follows its verdict by some seconds, in coming and in going.
        until(statuses, lambda s: [alarm.group for alarm in s.alarms if alarm.kind == "decomposition"] == [2])
        status = until(statuses, lambda s: [v.verdict for v in s.verdicts] == ["complete", "failed"])
        assert [v.cause for v in status.verdicts] == [None, "rectified"]
        unit = until(units, lambda u: u.group == 1 and u.train and u.train.missed + u.train.false < 0.2)
        assert "errors" not in unit.notes

        endpoints = "--publish", daemon.publish, "--control", daemon.control
        with Display("display", *endpoints, "--port", 0) as display:
            page.goto(display.address)
            expect(page.locator("#verdict")).to_contain_text("Group 2: failed.")
            expect(page.locator('.alarm[data-kind="decomposition"]')).to_contain_text("rectified")
