"""How fast is emgd? Prints Markdown tables. Run it on an idle Linux machine.

    python benchmarks/speed.py FOLDER [--only PART] [--plot latency.png]

    hot      the hot path with settled banks, beside scipy.signal.sosfilt on the same blocks
    offline  `emgd decompose` beside MountainSort5 (pip install 'emgd[peers]')
    latency  `emgd run` on a pty: latency beyond a bare relay, and cores, by channels
    scaling  `emgd decompose` on simulated records: time and peak memory by length, channels, units and cores
    start    the first `emgd decompose` of FOLDER's first record, which compiles, beside a later one

FOLDER holds one-channel records NAME.hea of one rate, with their true firings NAME.ref.csv.
"""

import argparse
import os
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import speed_latency
import speed_offline
from referenced import LEARNING_S, headers_in, print_table, side_by_side
from scipy.signal import butter, sosfilt
from threadpoolctl import threadpool_limits

from emgd_drivers.errors import SourceError
from emgd_dsp.arrays import F32
from emgd_dsp.engine import TURN_S
from emgd_dsp.learn.learner import Learner
from emgd_dsp.live.decomposer import NeedleDecomposer
from emgd_dsp.settings import DecompositionSettings
from emgd_dsp.warm import warm_up

PARTS = ("hot", "offline", "latency", "scaling", "start")
HOT_CHANNELS = 32
BLOCK = 32  # samples, as a board sends them
BLOCKS_A_TURN = 500  # the two take turns, so that a change in the machine's speed strikes both


def settled(samples: F32, rate_hz: float) -> NeedleDecomposer:
    """Return a decomposer that has learnt from these samples as the daemon does, small units and all."""
    groups, settings = [[channel] for channel in range(samples.shape[1])], DecompositionSettings()
    decomposer, learner = (
        NeedleDecomposer(rate_hz, len(groups), groups, settings),
        Learner(rate_hz, groups, settings),
    )

    def read(start: int, stop: int, channels: Sequence[int]) -> F32:
        held = samples[max(0, start) : max(0, stop), list(channels)]
        before = min(stop, 0) - min(start, 0)
        return np.pad(held, ((before, stop - start - before - len(held)), (0, 0)), constant_values=np.nan)

    turn = round(TURN_S * rate_hz)
    for first in range(0, len(samples), turn):
        learner.observe(decomposer.process(first, samples[first : first + turn]))
        while update := learner.step(read, min(first + turn, len(samples))):
            if update.packed:
                decomposer.adopt(update.packed)
    return decomposer


def hot_path(folder: Path, channels: int, seconds: float) -> None:
    samples, rate_hz, _ = side_by_side(folder, channels, seconds)
    learnt = max(len(samples) // 2, round(LEARNING_S * rate_hz))
    with threadpool_limits(1):
        decomposer = settled(samples[:learnt], rate_hz)
    # float32 throughout, or sosfilt would be charged for a conversion.
    sections = butter(4, (0.016, 0.384), "bandpass", output="sos").astype(np.float32)
    state = np.zeros((len(sections), 2, channels), np.float32)
    firsts = range(learnt, len(samples) - BLOCK + 1, BLOCK)
    ours_s, filter_s, mups = 0.0, 0.0, []
    for at in range(0, len(firsts), BLOCKS_A_TURN):
        blocks = [(first, samples[first : first + BLOCK]) for first in firsts[at : at + BLOCKS_A_TURN]]
        began = time.thread_time()
        mups += [decomposer.process(first, block) for first, block in blocks]
        between = time.thread_time()
        for _, block in blocks:
            _, state = sosfilt(sections, block, axis=0, zi=state)
        ours_s, filter_s = ours_s + between - began, filter_s + time.thread_time() - between
    units, timed_s = np.concatenate(mups)["unit"], len(firsts) * BLOCK / rate_hz
    if not units.any():
        raise SystemExit(f"No unit was learnt from {folder}, so there is no hot path to time.")
    print_table(
        f"The hot path: {channels} channels in blocks of {BLOCK} samples, for {timed_s:.0f} s after "
        f"{learnt / rate_hz:.0f} s of learning; {len(np.unique(units[units > 0]))} units, "
        f"{np.count_nonzero(units) / timed_s:.0f} firings a second.",
        ["", "CPU a block, us", "cores", "times sosfilt"],
        (
            [name, f"{1e6 * cpu_s / len(firsts):.0f}", f"{cpu_s / timed_s:.3f}", f"{cpu_s / filter_s:.1f}"]
            for name, cpu_s in (("`sosfilt`, 8th order", filter_s), ("`NeedleDecomposer.process`", ours_s))
        ),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add = parser.add_argument
    add("folder", type=Path, nargs="?", metavar="FOLDER", help="scaling needs none")
    add("--only", choices=PARTS, action="append", metavar="PART", help="may be repeated")
    add("--records", type=int, metavar="N", help="offline: at most so many records")
    add("--seconds", type=float, default=20, help="of each record (20); offline takes them whole")
    add(
        "--channels", type=int, nargs="+", metavar="N", help="in place of each part's own; hot takes the last"
    )
    add("--plot", type=Path, default=Path("latency.png"), metavar="PNG", help="latency: where the plot goes")
    options = parser.parse_args()
    parts, folder, channels = options.only or PARTS, options.folder, options.channels
    if set(parts) != {"scaling"}:
        if folder is None:
            parser.error("name a folder of records")
        headers = headers_in(folder, options.records)
    if "latency" in parts and not options.plot.parent.is_dir():
        parser.error(f"there is no folder {options.plot.parent} for the plot")

    # The `emgd` that is timed is the one installed beside this Python.
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    warm_up()  # no figure includes compilation
    with tempfile.TemporaryDirectory() as scratch:
        if "hot" in parts:
            hot_path(folder, channels[-1] if channels else HOT_CHANNELS, options.seconds)
        if "offline" in parts:
            speed_offline.beside_peer(headers, Path(scratch))
        if "latency" in parts:
            speed_latency.report(folder, channels or speed_latency.CHANNELS, options.seconds, options.plot)
        if "scaling" in parts:
            speed_offline.scaling(channels or speed_offline.CHANNELS, options.seconds, Path(scratch))
        if "start" in parts:
            speed_offline.first_start(headers[0], Path(scratch))


if __name__ == "__main__":
    try:
        main()
    except SourceError as error:
        raise SystemExit(str(error)) from None
