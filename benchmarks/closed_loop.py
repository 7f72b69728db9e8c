"""How much later than the `firing` event a pulse and an OSC message come, and what the outputs cost it.

    python benchmarks/closed_loop.py [--channels 8] [--seconds 10] [--rounds 4]

One process waits for all three, so each time includes its waking. The cases take turns, forth and back.
It runs in a network namespace with loopback alone, since the LSL outputs are on too.
"""

import argparse
import contextlib
import gc
import io
import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import zmq
from pythonosc.osc_message import OscMessage
from referenced import print_table

from emgd import events
from emgd_dsp.simulate.scene import Scene
from emgd_dsp.simulate.simulator import simulate

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.daemon import FIRST_START_S, Daemon, eventually
from support.loop import Receivers
from support.lsl import is_isolated, run_isolated

CASES = ("no outputs", "all outputs", "receivers stalled", "receivers gone")
PULSED_UNITS = 4
SETTLE_S = 2.0
MOST_LATER_MS = 0.5
MOST_RATIO = 1.1  # of the firings' median latency to that with no outputs


def learn(folder: Path, channels: int, seconds: float) -> list[int]:
    """Write a recording and its bank. Return the units that are to give pulses."""
    scene = Scene(channels=channels, seed=1)
    np.save(folder / "muscle.npy", simulate(scene, seconds + SETTLE_S + 1).samples)
    (folder / "emgd.toml").write_text(f'source = "muscle.npy"\nrate = {scene.rate_hz}\nscale = 1\n')
    with Daemon(folder, "--config", "emgd.toml", "--bank", "learnt.json") as daemon:
        client = daemon.client(["status"])
        daemon.wait_running()
        eventually(lambda: client.status().sample > (seconds + SETTLE_S) * scene.rate_hz)
        units = [unit.unit for unit in client.units()][:PULSED_UNITS]
    table = ", ".join(f"{unit} = {at}" for at, unit in enumerate(units))
    with (folder / "emgd.toml").open("a") as config:
        config.write(f"[pulses]\nlockout_s = 0\nbytes = {{ {table} }}\n")
    return units


def measure(folder: Path, case: str, units: list[int], seconds: float) -> tuple[list[float], ...]:
    """Return the firings' latencies, and how much later OSC messages and pulses came, all in ms."""
    (folder / "bank.json").write_bytes((folder / "learnt.json").read_bytes())
    with contextlib.ExitStack() as stack:
        far = stack.enter_context(contextlib.closing(Receivers(folder)))
        options = [*far.options, "--lsl-markers", "--lsl-rates", *(f"--pulse={far.port}:{u}" for u in units)]
        options *= case != "no outputs"
        daemon = stack.enter_context(Daemon(folder, "--config", "emgd.toml", "--bank", "bank.json", *options))
        subscriber = stack.enter_context(zmq.Context.instance().socket(zmq.SUB))
        subscriber.connect(daemon.publish)
        subscriber.subscribe("firing")
        subscriber.poll(1000 * FIRST_START_S)
        poller = zmq.Poller()
        poller.register(subscriber, zmq.POLLIN)
        if case == "all outputs":
            poller.register(far.device, zmq.POLLIN)
            poller.register(far.socket.fileno(), zmq.POLLIN)
        elif case == "receivers stalled":
            fill(far)
        elif case == "receivers gone":
            far.close()
        heard, began = [], time.monotonic() + SETTLE_S
        gc.disable()
        stack.callback(gc.enable)
        while time.monotonic() < began + seconds:
            ready, now = dict(poller.poll(100)), time.monotonic()
            if subscriber in ready:
                heard.append((now, subscriber.recv_multipart()[1]))
            if len(ready) > (subscriber in ready):
                far.read(0)

    firings = [(at, firing) for at, body in heard if at > began and (firing := events.decode("firing", body))]
    messages = ((at, OscMessage(data)) for at, data in far.datagrams)
    osc = [(at, message.params[0]) for at, message in messages if message.address == "/emgd/firing"]
    pulses = [(at, units[byte]) for at, byte in far.pulses]
    return (
        [1000 * (at - firing.host_s) for at, firing in firings],
        later(firings, osc),
        later(firings, pulses),
    )


def fill(far: Receivers) -> None:
    """Leave no room in the port, as a device would that has long read nothing."""
    port = os.open(far.port, os.O_WRONLY | os.O_NONBLOCK | os.O_NOCTTY)
    with contextlib.suppress(BlockingIOError):
        while os.write(port, bytes(1)):
            pass
    os.close(port)


def later(firings: list[tuple[float, events.Firing]], outputs: list[tuple[float, int]]) -> list[float]:
    """A unit's firings lie tens of milliseconds apart, so the nearest output is a firing's own."""
    times = {unit: np.array([at for at, each in outputs if each == unit]) for unit in {u for _, u in outputs}}
    gaps = (times[firing.unit] - at for at, firing in firings if firing.unit in times)
    return [1000 * gap[np.abs(gap).argmin()] for gap in gaps]


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--channels", type=int, default=8)
    parser.add_argument("--seconds", type=float, default=10)
    parser.add_argument("--rounds", type=int, default=4)
    arguments = parser.parse_args()
    if not is_isolated():
        done = run_isolated([sys.executable, *sys.argv], timeout_s=None)
        print(done.stdout, done.stderr, sep="", end="")
        return done.returncode

    found: dict[str, list[list[float]]] = {case: [[], [], []] for case in CASES}
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        units = learn(Path(folder), arguments.channels, arguments.seconds)
        for case in (each for turn in range(arguments.rounds) for each in CASES[:: -1 if turn % 2 else 1]):
            for kept, new in zip(
                found[case], measure(Path(folder), case, units, arguments.seconds), strict=True
            ):
                kept += new
    medians = {case: [np.median(each) if each else np.nan for each in found[case]] for case in CASES}
    ratios = {case: medians[case][0] / medians["no outputs"][0] for case in CASES}
    print_table(
        f"Medians, with {arguments.channels} channels.",
        [
            "case",
            "firings",
            "latency, ms",
            "p99, ms",
            "ratio to no outputs",
            "OSC later, ms",
            "pulse later, ms",
        ],
        (
            [
                case,
                len(found[case][0]),
                *(
                    "" if np.isnan(x) else f"{x:.2f}"
                    for x in (latency, np.percentile(found[case][0], 99), ratios[case], *rest)
                ),
            ]
            for case, (latency, *rest) in medians.items()
        ),
    )
    prompt = all(later_ms <= MOST_LATER_MS for later_ms in medians["all outputs"][1:])
    return not (prompt and max(ratios.values()) <= MOST_RATIO)


if __name__ == "__main__":
    sys.exit(main())
