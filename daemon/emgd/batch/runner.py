"""A batch from start to end, as the terminal shows it."""

import importlib
import os
import sys
import time
from collections.abc import Generator, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path

from emgd.batch.compiling import compile_kernels, progress_bar
from emgd.batch.job import run_job
from emgd.batch.plan import Job, Outcome, Request, is_finished, plan, share_ids
from emgd.batch.pool import FORKS, Report, cores, map_in_pool, run_in_pool
from emgd.text import printable

REDRAW_S = 0.1


class _Display:
    """One bar for the batch."""

    def __init__(self, jobs: Sequence[Job], out: Path) -> None:
        self.bar = progress_bar()
        self.failed: list[tuple[Job, str]] = []
        self._ended = 0
        self._out, self._total = out, len(jobs)
        self._task = self.bar.add_task("Decomposing", total=len(jobs))
        self._shares: dict[Path, float] = {}
        self._drawn_at, self._process = 0.0, os.getpid()

    def close(self) -> None:
        self.bar.stop()

    def show(self, job: Job, report: float | Outcome) -> None:
        if os.getpid() != self._process:  # a forked worker leaves the terminal alone
            return
        if isinstance(report, Outcome):
            self._shares.pop(job.folder, None)
            self._ended += 1
            self._conclude(job, report)
        else:
            self._shares[job.folder] = report
        if isinstance(report, Outcome) or time.monotonic() > self._drawn_at + REDRAW_S:
            self._drawn_at = time.monotonic()
            count = f" {min(self._ended + 1, self._total)} of {self._total}" * (self._total > 1)
            done = self._ended + sum(self._shares.values())
            self.bar.update(self._task, completed=done, description=f"Decomposing{count}", refresh=True)

    def _conclude(self, job: Job, outcome: Outcome) -> None:
        for warning in outcome.warnings:
            say(f"warning: {job.path.name}: {warning}")
        if outcome.error:
            self.failed.append((job, outcome.error))
            say(outcome.error)
        else:
            print(printable(f"{self._out / job.folder.name}: {outcome.summary}"), flush=True)
            for line in outcome.verdicts:
                print(f"  {line}", flush=True)


def say(message: str) -> None:
    print(printable(f"emgd: {message}"), file=sys.stderr, flush=True)


def run_batch(
    paths: Sequence[Path],
    out: Path,
    request: Request,
    workers: int | None = None,
    scheduler: str | None = None,
    resume: bool = False,
) -> bool:
    """Decompose every recording that can be, and return whether all could."""
    planned, errors = plan(paths, out, request)
    for error in errors:
        say(error)
    jobs = [job for job in planned if not (resume and is_finished(job))]
    if skipped := len(planned) - len(jobs):
        print(f"Skipped {skipped} finished recording{'s' * (skipped > 1)}.", flush=True)
    failed = len(errors) + len(run_jobs(share_ids(jobs, out), out, workers, scheduler))
    if failed and (total := len(errors) + len(planned)) > 1:
        say(f"{failed} of {total} recordings failed. Mend them, and run again with --resume.")
    return not failed


def run_jobs(
    jobs: Sequence[Job], out: Path, workers: int | None = None, scheduler: str | None = None
) -> list[tuple[Job, str]]:
    """Return those that failed, each with its message, which has been shown."""
    display, workers = _Display(jobs, out), workers or cores()
    if len(jobs) == 1 and not scheduler:

        def prepare(groups: int) -> None:
            (_load_kernels if min(groups, workers) > 1 else compile_kernels)(jobs[0].request.live)
            display.bar.start()

        with closing(display):
            show = partial(display.show, jobs[0])
            show(run_job(jobs[0], show, prepare, partial(map_in_pool, workers=workers)))
    elif jobs:
        with closing(_start(jobs, workers, scheduler)) as reports, display.bar:
            for job, report in reports:
                display.show(job, report)
    return display.failed


def _start(jobs: Sequence[Job], workers: int, scheduler: str | None) -> Generator[Report, None, None]:
    if scheduler:
        from emgd.batch.cluster import run_on_cluster

        return run_on_cluster(jobs, scheduler, say)

    _load_kernels(any(job.request.live for job in jobs))
    return run_in_pool(jobs, workers)


def _load_kernels(live: bool) -> None:
    """A forked worker inherits them, which saves it a second."""
    from emgd_dsp.warm import is_compiled, warm_up

    if FORKS and is_compiled(live):
        warm_up(live)
    else:
        compile_kernels(live)
    importlib.import_module("emgd_dsp.decompose")
