"""How often does a resting muscle give a firing, under interference or with denervated fibres?

    python benchmarks/resting.py [--records 10] [--first 1000] [--jobs 2]

Each record has 20 s, and draws its own sampling rate, noise, and size and speed of interference.
"""

import argparse
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from referenced import print_table
from scipy.signal import butter, sosfilt
from threadpoolctl import threadpool_limits
from ward import KINDS

import emgd
from emgd_dsp.arrays import F64
from emgd_dsp.simulate.scene import Scene
from emgd_dsp.simulate.simulator import simulate
from emgd_dsp.warm import warm_up

SECONDS = 20
RATES_HZ = 10_000, 12_500, 20_000, 24_000, 31_250, 44_100
FIBRES = "two to eight denervated fibres"
FINER = 4  # interference is made at so many times the rate, and then passes the amplifier's filter


def record(kind: str, seed: int) -> tuple[F64, float]:
    rng = np.random.default_rng([seed, *kind.encode()])
    rate_hz = float(rng.choice(RATES_HZ))
    if kind == FIBRES:
        spikes, waves = int(rng.integers(2, 7)), int(rng.integers(3))
        scene = Scene(rate_hz, effort=0, seed=seed, fibrillations=spikes, sharp_waves=waves)
        return simulate(scene, SECONDS).samples[:, 0].astype(float), rate_hz
    noise_uv, mup_uv = np.exp(rng.uniform(np.log([2, 50]), np.log([15, 1500])))
    times_s = np.arange(round(SECONDS * rate_hz) * FINER) / rate_hz / FINER * rng.uniform(0.97, 1.03)
    low_pass = butter(2, min(10_000, 0.4 * rate_hz), fs=rate_hz * FINER, output="sos")
    dirt = sosfilt(low_pass, mup_uv * KINDS[kind].size * KINDS[kind].shape(times_s))[::FINER]
    return dirt + rng.normal(0, noise_uv, len(dirt)), rate_hz


def firings(kind: str, seed: int) -> list[int]:
    """Offline and live."""
    samples, rate_hz = record(kind, seed)
    with threadpool_limits(1):
        results = [emgd.decompose(samples, rate_hz, live=live) for live in (False, True)]
    return [int(np.count_nonzero(result.firings["unit"] > 0)) for result in results]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--records", type=int, default=10, metavar="N", help="of each kind")
    parser.add_argument("--first", type=int, default=1000, metavar="SEED")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), metavar="N", help="records at once")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.records)

    warm_up()  # or each worker would compile the kernels for itself
    names = {kind: own.what for kind, own in KINDS.items()} | {FIBRES: FIBRES}
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        jobs = {kind: [pool.submit(firings, kind, seed) for seed in seeds] for kind in names}
        counts = ((kind, zip(*(job.result() for job in own), strict=True)) for kind, own in jobs.items())
        print_table(
            f"The firings of each of {len(seeds)} records that had any.",
            ["added", "offline", "live"],
            (
                [names[kind], *(", ".join(str(n) for n in mode if n) or "none" for mode in modes)]
                for kind, modes in counts
            ),
        )


if __name__ == "__main__":
    main()
