"""How soon Trends shows a day, and how soon a burst on a resting muscle raises its alarm.

python benchmarks/trends.py [--channels 8] [--bursts 10]
"""

import argparse
import contextlib
import statistics
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import zmq

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.board import SCALE_UV, PtyBoard
from support.daemon import Daemon, until
from support.display import Display, chromium
from support.session import session, write_log

from emgd import events
from emgd_dsp.simulate.scene import Scene
from emgd_dsp.simulate.simulator import simulate

DAY_S = 86_400
SPEED = 1_000


def seconds_to_show(page, act) -> float:
    """From the action until the day's 24 marks are listed, which is when the plot is drawn too."""
    began = time.monotonic()
    act()
    page.wait_for_function("() => document.querySelectorAll('#trend-notes .marked').length >= 24")
    return time.monotonic() - began


def memory_mb(display: Display) -> float:
    pages = int(Path(f"/proc/{display.process.pid}/statm").read_text().split()[1])
    return pages * 4096 / 1e6


def played_day(folder: Path, page, channels: int) -> None:
    endpoint = f"ipc://{folder}/events"
    with (
        zmq.Context.instance().socket(zmq.XPUB) as socket,
        Display("display", "--publish", endpoint, "--port", 0) as display,
    ):
        socket.xpub_nodrop = True  # it waits for a display that is short of CPU, as `emgd replay` does
        socket.bind(endpoint)
        while socket.recv() != b"\1mark":
            pass
        time.sleep(1)  # for its other subscriptions
        began, before = time.monotonic(), memory_mb(display)
        for event in session(DAY_S, channels):
            if event.topic == "status":
                time.sleep(max(0, began + event.uptime_s / SPEED - time.monotonic()))
            socket.send_multipart([event.topic.encode(), events.encode(event)])
        time.sleep(5)  # for what is still queued
        print(f"a day of {channels} channels, played in {time.monotonic() - began:.0f} s")
        print(f"  the display grew by {memory_mb(display) - before:.0f} MB")
        page.goto(display.address + "#/trends")
        print(
            f"  shown in {seconds_to_show(page, lambda: page.select_option('#trend-span', str(DAY_S))):.2f} s"
        )
        print(f"  and after a reload in {seconds_to_show(page, page.reload):.2f} s")


def recorded_day(folder: Path, page, channels: int) -> None:
    write_log(folder / "emgd-20270101-000000", session(DAY_S, channels, rates_a_status=20))
    size_mb = sum(path.stat().st_size for path in folder.glob("*.jsonl")) / 1e6
    with Display("display", folder, "--port", 0) as display:
        whole_s = seconds_to_show(page, lambda: page.goto(display.address))
        print(f"the same from a log of {size_mb:.0f} MB: whole in {whole_s:.1f} s")


def bursts(folder: Path, count: int) -> None:
    rate_hz, rng, delays = 10_000, np.random.default_rng(0), []
    rest, active = (simulate(Scene(rate_hz, effort=effort), 10).samples for effort in (0.0, 0.1))
    with (
        contextlib.redirect_stdout(None),  # the daemon's log
        PtyBoard(folder / "port", rest, rate_hz=rate_hz) as board,
        Daemon(folder, board.spec) as daemon,
    ):
        daemon.wait_running()
        client = daemon.client(["alarm", "status"])
        status = until(client, lambda event: event.topic == "status" and event.quality)
        client.set_baseline(1, status.quality[0]["activity_uv"], resting=True)
        for _ in range(count):
            time.sleep(rng.uniform(2, 3))
            assert "discharge" not in [alarm.kind for alarm in client.status().alarms]
            board.counts, began = np.rint(active / SCALE_UV), time.monotonic()
            until(client, lambda event: event.topic == "alarm" and event.kind == "discharge")
            delays.append(time.monotonic() - began)
            board.counts = np.rint(rest / SCALE_UV)
            until(client, lambda event: event.topic == "alarm" and event.kind == "discharge")
    print(f"{count} bursts: alarm after {statistics.median(delays):.2f} s, and {max(delays):.2f} s at most")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--channels", type=int, default=8)
    parser.add_argument("--bursts", type=int, default=10)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        with chromium() as browser:
            for measure in played_day, recorded_day:
                page = browser.new_page()
                page.set_default_timeout(60_000)
                measure(Path(name), page, options.channels)
                page.close()
        if options.bursts:
            bursts(Path(name), options.bursts)


if __name__ == "__main__":
    main()
