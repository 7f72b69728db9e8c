"""`emgd run` on a grid from an emulated Quattrocento: its CPU, its first unit, and its firings' latency.

    python benchmarks/grid_live.py [--rate 2048] [--seconds 40] [--grids 1] [--seed 1]

Each grid lies on a muscle of its own, which rests until the daemon runs, and then holds an effort.
A ghost is a unit of whose firings under half are those of one true unit. Latency is from the moment at which
a MUP's highest peak is sampled until a subscriber has the firing.
Exits with 1 unless a grid takes at most one core, a unit comes within 8 s, none is a ghost, and the median
latency is within 30 ms.
"""

import argparse
import os
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from emgd.events import Firing
from emgd_dsp.records import MUP
from emgd_dsp.simulate.scene import Scene
from emgd_dsp.simulate.skin import POOL, SkinSimulator

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.amplifiers import Quattrocento
from support.daemon import Daemon
from support.grids import precisions

PACKET_S = 0.002


class Timed(Quattrocento):
    """Notes when each packet's last sample was taken."""

    def __init__(self, rest: np.ndarray, rate_hz: int) -> None:
        self.sent: list[tuple[int, float]] = []
        super().__init__(rest, step=round(PACKET_S * rate_hz), rate_hz=rate_hz, left_running=False)

    def tick(self, sending: bool) -> None:
        self.sent.append((self.index + self.step - 1, time.monotonic()))
        super().tick(sending)
        self.port.send()


def cpu_s(daemon: Daemon) -> float:
    stats = (Path(f"/proc/{pid}/stat").read_text() for pid in (daemon.process.pid, *daemon.children()))
    return sum(int(n) for stat in stats for n in stat.rpartition(")")[2].split()[11:13]) / os.sysconf(
        "SC_CLK_TCK"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name, default in ("rate", 2048), ("seconds", 40), ("grids", 1), ("seed", 1):
        parser.add_argument(f"--{name}", type=int, default=default)
    arguments = parser.parse_args()
    rate_hz, channels = arguments.rate, 64 * arguments.grids
    scene = Scene(rate_hz, channels=64, contacts=64, electrode="grid")
    muscles = [
        SkinSimulator(replace(scene, seed=arguments.seed + grid)).read((arguments.seconds + 1) * rate_hz)
        for grid in range(arguments.grids)
    ]
    for grid, (_, firings) in enumerate(muscles):
        firings["unit"] += grid * POOL
    samples = np.hstack([samples for samples, _ in muscles])
    truth = np.concatenate([firings for _, firings in muscles])
    rest = np.random.default_rng(0).normal(0, scene.noise_uv, (10 * rate_hz, channels))
    options = ["--channels", f"1-{channels}"]
    options += [f"--group={first}-{first + 63}" for first in range(1, channels, 64)]

    with (
        tempfile.TemporaryDirectory() as folder,
        Timed(rest, rate_hz) as device,
        Daemon(folder, f"{device.spec},inputs={arguments.grids}", *options) as daemon,
    ):
        client, heard = daemon.client(["firing"]), []
        daemon.wait_running()
        time.sleep(8)  # its side processes are starting
        with device.lock:
            device.signal, device.index, device.sent = samples, 0, []
        began, cpu_before = time.monotonic(), cpu_s(daemon)
        while (left_s := began + arguments.seconds - time.monotonic()) > 0:
            if isinstance(event := client.receive(left_s), Firing):
                heard.append((event.sample, event.unit, time.monotonic()))
        cores, status = (cpu_s(daemon) - cpu_before) / arguments.seconds, client.status()
        sent = np.array(device.sent)

    # The daemon counts samples by the device's counter, which is 16 bits wide.
    mups, heard_at = np.zeros(len(heard), MUP), np.array([at for *_, at in heard])
    mups["sample"], mups["unit"] = np.array(heard)[:, :2].T
    offset = (device.counter - device.index) % 65536
    offset += 65536 * round((mups["sample"][-1] - arguments.seconds * rate_hz - offset) / 65536)
    mups["sample"] -= offset
    delays_s, right, ghosts = [], 0.0, 0
    for unit, (true, share) in (found := precisions(mups, truth, rate_hz)).items():
        peaks, own = truth["sample"][truth["unit"] == true], mups["unit"] == unit
        right, ghosts = right + share * own.mean(), ghosts + (share < 0.5)
        nearest = peaks[np.abs(mups["sample"][own, None] - peaks).argmin(1)]
        delays_s += list(heard_at[own] - np.interp(nearest, *sent.T))
    first_s, (median_ms, worst_ms) = heard_at[0] - began, 1e3 * np.quantile(delays_s, [0.5, 0.95])
    print(f"{len(found)} units, {ghosts} ghosts; {100 * right:.1f} % of the firings are right")
    print(f"the first fired after {first_s:.1f} s")
    print(f"{cores:.2f} cores; {status.skipped_samples} samples skipped")
    print(f"latency {median_ms:.1f} ms at the median, {worst_ms:.1f} at the 95th percentile")
    sys.exit(int(cores > arguments.grids or first_s > 8 or ghosts > 0 or median_ms > 30))


if __name__ == "__main__":
    main()
