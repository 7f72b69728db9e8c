"""Does an open display delay the daemon's firings?

    python benchmarks/display_latency.py [--channels 8] [--rounds 3] [--seconds 10]

One daemon decomposes simulated needles throughout. Each round measures it alone, then with
`emgd display` serving a page that is not drawn here, then with Chromium on the same machine,
showing the monitor and then every channel.
Latency runs from a firing's sample reaching the host to its event reaching a subscriber.
Needs playwright (the dev extra) and chromium on the PATH.
"""

import argparse
import asyncio
import contextlib
import multiprocessing
import re
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import aiohttp
import numpy as np

from emgd import Client
from emgd.display.demo import DemoDaemon, demo_daemon
from emgd.events import Firing

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.display import CHROMIUM, chromium

FIRST_START_S = 600  # the kernels may have to be compiled
LEARN_S = 15
SETTLE_S = 3  # starting a browser is not what is measured
VIEWS = ("monitor", "channels")


def latencies_ms(daemon: DemoDaemon, seconds: float) -> list[float]:
    found = []
    with Client(daemon.publish, daemon.control) as client:
        end = time.monotonic() + seconds
        while (left := end - time.monotonic()) > 0:
            if isinstance(firing := client.receive(left), Firing):
                found.append(1e3 * (time.monotonic() - firing.host_s))
    return found


@contextlib.contextmanager
def display_server(daemon: DemoDaemon) -> Iterator[str]:
    endpoints = ["--publish", daemon.publish, "--control", daemon.control]
    command = [sys.executable, "-m", "emgd", "display", *endpoints, "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            assert server.stdout
            yield re.findall(r"http://\S+", server.stdout.readline())[0]
        finally:
            server.terminate()


def take_without_drawing(address: str) -> None:
    """Ask for what the monitor page asks for, as a tablet would."""

    async def take() -> None:
        async with aiohttp.ClientSession() as session:
            socket = await session.ws_connect(address.replace("/?", "/events?"))
            await socket.send_json({"topics": ["raw", "mup"], "channel": 1, "group": 1})
            async for _ in socket:
                await socket.send_str("ack")

    asyncio.run(take())


def measure_round(daemon: DemoDaemon, seconds: float) -> Iterator[tuple[str, list[float]]]:
    time.sleep(SETTLE_S)
    yield "no display", latencies_ms(daemon, seconds)
    with display_server(daemon) as address:
        tablet = multiprocessing.get_context("spawn").Process(target=take_without_drawing, args=[address])
        tablet.start()
        time.sleep(SETTLE_S)
        yield "monitor, not drawn here", latencies_ms(daemon, seconds)
        if not tablet.is_alive():
            sys.exit("The display closed the page's connection.")
        tablet.terminate()
        with chromium() as browser:
            page = browser.new_page(viewport={"width": 1440, "height": 900})
            for view in VIEWS:
                page.goto(f"{address}#/{view}")
                page.wait_for_selector("body[data-state=live]")
                time.sleep(SETTLE_S)
                yield view, latencies_ms(daemon, seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--channels", type=int, default=8)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=10, help="of each measurement")
    options = parser.parse_args()
    if not CHROMIUM:
        sys.exit("Chromium is not on the PATH. Install it.")

    rounds: dict[str, list[list[float]]] = {}
    with demo_daemon(f"sim:channels={options.channels}") as daemon:
        with Client(daemon.publish, daemon.control) as client:
            if client.receive(FIRST_START_S) is None:
                sys.exit("The daemon published no firing. Try `emgd run sim`.")
        time.sleep(LEARN_S)
        for _ in range(options.rounds):
            for name, latencies in measure_round(daemon, options.seconds):
                rounds.setdefault(name, []).append(latencies)

    alone = np.median(np.concatenate(rounds["no display"]))
    print("| page | firings | median, ms | ratio | p95, ms | p99, ms | each round's median, ms |")
    print("|---|---|---|---|---|---|---|")
    for name, measured in rounds.items():
        pooled = np.concatenate(measured)
        p50, p95, p99 = np.percentile(pooled, [50, 95, 99])
        each = ", ".join(f"{np.median(one):.2f}" for one in measured)
        print(f"| {name} | {len(pooled)} | {p50:.2f} | {p50 / alone:.2f} | {p95:.2f} | {p99:.2f} | {each} |")


if __name__ == "__main__":
    main()
