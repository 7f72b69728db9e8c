"""Compiling the kernels before they are needed."""

import contextlib
import gc
import hashlib
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import event

from emgd_dsp.arrays import F32
from emgd_dsp.jit import MARKERS, cache_folder, prune_cache

RATE_HZ = 10_000.0
USUAL_KERNELS = 70  # that this process compiles, for the share that is done
COMPILING = "Compiling the kernels. This happens once, and takes about 30 s."


def _marker(live: bool) -> Path | None:
    """The file that says that this very installation has been warmed up."""
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    stamps = [sys.version, numba.__version__, *((str(path), path.stat().st_mtime_ns) for path in sources)]
    folder = cache_folder(MARKERS)
    return folder / hashlib.sha256(repr([*stamps, live]).encode()).hexdigest()[:12] if folder else None


def is_compiled(live: bool = True) -> bool:
    """Whether `warm_up` has only to load the kernels."""
    marker = _marker(live)
    return marker is not None and marker.exists()


def two_units() -> F32:
    random = np.random.default_rng(0)
    samples, time = random.normal(0, 2, (15_000, 1)).astype(np.float32), np.linspace(-3, 3, 24)[:, None]
    for period, size in ((830, 300), (1010, -200)):
        for at in np.cumsum(period + random.integers(-200, 200, 12)):
            samples[at : at + len(time)] += size * time * np.exp(-(time**2))
    return samples


class _Counter(event.Listener):  # type: ignore[misc]
    def __init__(self, progress: Callable[[float], None]) -> None:
        self._progress, self._count = progress, 0

    def on_start(self, _: Any) -> None:
        pass

    def on_end(self, done: Any) -> None:
        self._count += done.data["dispatcher"].py_func.__module__.startswith(__package__)
        self._progress(min(self._count / USUAL_KERNELS, 0.99))


@contextlib.contextmanager
def _helped(live: bool) -> Iterator[None]:
    """Have another process compile the kernels that stand apart into the cache, meanwhile."""
    helper = None
    if _marker(live) and not is_compiled(live) and (os.cpu_count() or 1) > 1:
        with contextlib.suppress(OSError):  # what it leaves undone is compiled when it is called
            quiet = subprocess.DEVNULL
            command = [sys.executable, "-P", "-m", __name__, *["live"] * live]
            helper = subprocess.Popen(command, stdout=quiet, stderr=quiet)
    try:
        yield
        if helper:
            helper.wait()
    finally:
        if helper:
            helper.kill()
            helper.wait()


@contextlib.contextmanager
def _uncollected() -> Iterator[None]:
    """The compiler makes millions of objects and little garbage. The search for it takes seconds."""
    thresholds = gc.get_threshold()
    gc.set_threshold(0)
    try:
        yield
    finally:
        gc.freeze()  # together, these two make the objects old without looking at them
        gc.unfreeze()
        gc.set_threshold(*thresholds)


def _warm_up_apart(live: bool) -> None:
    from emgd_dsp.clean import cleaner
    from emgd_dsp.grid.decomposer import warm_up as warm_up_grid
    from emgd_dsp.learn.fibres import fibre_odds
    from emgd_dsp.quantify.averaging import average_waveforms
    from emgd_dsp.quantify.templates import fit_templates
    from emgd_dsp.records import MUP
    from emgd_dsp.trust.errors import train_errors
    from emgd_dsp.validity import verdict

    verdict.warm_up()
    if live:
        warm_up_grid()
    cleaner.warm_up()
    mups = np.zeros(12, MUP)
    mups["sample"] = 1000 * np.arange(12)
    train_errors(mups, 0, RATE_HZ)
    fibre_odds(mups["sample"], 0.0)
    samples, firings = np.zeros((2000, 1), np.float32), np.array([1000])
    average_waveforms(samples, [firings], RATE_HZ)
    fit_templates(samples[:, 0], {1: firings}, RATE_HZ)


@_uncollected()
def warm_up(live: bool = True, progress: Callable[[float], None] = lambda _: None) -> None:
    """Learn two made-up units, which runs the same kernels as a real signal does.

    Only `live` decomposition needs the hot path's own, and cannot wait for a grid's.
    """
    # The daemon asks `is_compiled` in the hot path's process, which has no use for the learner.
    from emgd_dsp.learn.cuts import best_cut
    from emgd_dsp.learn.source import Source
    from emgd_dsp.learn.tracker import Tracker
    from emgd_dsp.live import decomposer

    samples = two_units()
    tracker = Tracker(Source(lambda start, stop, _: samples[start:stop], 0, [0], RATE_HZ))
    with _helped(live), event.install_listener("numba:compile", _Counter(progress)):
        tracker.extend(len(samples))
        tracker.learn(2)
        assert tracker.site
        tracker.site.fit.window.drive = np.ones(1)  # as if the effort were unsteady
        best_cut(tracker.site.fit.window, 1000 * np.arange(50), samples[:1000].reshape(50, 1, -1))
        if live:
            decomposer.warm_up()
    _warm_up_apart(live)
    prune_cache()
    for marker in filter(None, (_marker(False), _marker(live))):
        marker.touch()


if __name__ == "__main__":
    gc.disable()
    _warm_up_apart("live" in sys.argv)
