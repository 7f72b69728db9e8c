"""Compiling every kernel before it is needed."""

from pathlib import Path

import numpy as np

from emgd_dsp.arrays import F32
from emgd_dsp.jit import cache_folder
from emgd_dsp.settings import DecompositionSettings

RATE_HZ = 10_000.0
LAST_KERNELS = {"live": "*advance_alone*.nbi", "learn": "*two_means*.nbi", "validity": "*.nbi"}


def is_compiled() -> bool:
    """Whether `warm_up` has only to load the kernels. If not, it takes a minute or so."""
    folders = {name: cache_folder(Path(__file__).parent / name) for name in LAST_KERNELS}
    return all(folder and any(folder.rglob(LAST_KERNELS[name])) for name, folder in folders.items())


def two_units() -> F32:
    samples = np.random.default_rng(0).normal(0, 2, (15_000, 1)).astype(np.float32)
    time = np.linspace(-3, 3, 24)[:, None]
    for start, period, size in ((300, 930, 300), (700, 1010, -200)):
        for at in range(start, len(samples) - len(time), period):
            samples[at : at + len(time)] += size * time * np.exp(-(time**2))
    return samples


def warm_up() -> None:
    """Decompose two made-up units, which runs the same kernels as a real signal does."""
    # The daemon asks `is_compiled` in the hot path's process, which has no use for the learner.
    from emgd_dsp.decompose import decompose
    from emgd_dsp.learn import splitting, timing
    from emgd_dsp.live import decomposer
    from emgd_dsp.validity import verdict

    decomposer.warm_up()
    verdict.warm_up()
    samples, ticks = two_units(), np.arange(12)
    decompose(
        lambda start, stop, _: samples[start:stop], len(samples), RATE_HZ, [[0]], DecompositionSettings()
    )
    timing.coincidences(ticks, ticks)
    splitting.best_cut(ticks, np.eye(len(ticks), dtype=np.float32))
