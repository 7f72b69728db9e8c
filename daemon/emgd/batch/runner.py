"""A batch from start to end, as the terminal shows it."""

import importlib
import sys
import time
from collections.abc import Generator, Sequence
from contextlib import closing
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from emgd.batch.job import run_job
from emgd.batch.plan import Job, Outcome, Request, is_finished, plan
from emgd.batch.pool import Report, cores, run_in_pool

REDRAW_S = 0.1


class _Display:
    """One bar for the batch. It draws only when told to, since a thread would make forking unsafe."""

    def __init__(self, jobs: Sequence[Job], out: Path) -> None:
        console = Console(stderr=True)
        self.bar = Progress(
            TextColumn("{task.description}"),
            BarColumn(),
            TaskProgressColumn(),
            TimeRemainingColumn(),
            console=console,
            auto_refresh=False,
            transient=True,
            redirect_stdout=sys.stdout.isatty(),
            disable=not console.is_terminal,
        )
        self.failed = self._ended = 0
        self._out, self._total = out, len(jobs)
        self._task = self.bar.add_task("Decomposing", total=len(jobs))
        self._shares: dict[Path, float] = {}
        self._drawn_at = 0.0

    def show(self, job: Job, report: float | Outcome) -> None:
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
            self.failed += 1
            say(outcome.error)
        else:
            print(_printable(f"{self._out / job.folder.name}: {outcome.summary}"), flush=True)


def say(message: str) -> None:
    print(_printable(f"emgd: {message}"), file=sys.stderr, flush=True)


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
    display = _Display(jobs, out)
    with display.bar:
        if len(jobs) == 1 and not scheduler:
            display.show(jobs[0], run_job(jobs[0], lambda share: display.show(jobs[0], share), _load_kernels))
        elif jobs:
            with closing(_start(jobs, workers or cores(), scheduler)) as reports:
                for job, report in reports:
                    display.show(job, report)
    failed, total = len(errors) + display.failed, len(errors) + len(planned)
    if failed and total > 1:
        say(f"{failed} of {total} recordings failed. Mend them, and run again with --resume.")
    return not failed


def _start(jobs: Sequence[Job], workers: int, scheduler: str | None) -> Generator[Report, None, None]:
    if scheduler:
        from emgd.batch.cluster import run_on_cluster

        return run_on_cluster(jobs, scheduler, say)
    _load_kernels()
    importlib.import_module("emgd_dsp.decompose")
    return run_in_pool(jobs, workers)


def _load_kernels() -> None:
    from emgd_dsp import warm

    if not warm.is_compiled():
        say("Compiling the kernels. This happens once, and may take a minute or two.")
    warm.warm_up()


def _printable(text: str) -> str:
    """Names and labels come from files, and must not steer the terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)
