"""Jobs on this machine's cores.

The standard library's pools give up on every job when one worker is killed, say for want of memory, and
carry no progress. Here each worker has a pipe of its own, and a dead one costs only the job that it had.
"""

import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, wait

from emgd.batch.job import run_job
from emgd.batch.plan import Job, Outcome

# A share done, or the end.
Report = tuple[Job, float | Outcome]


def cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


class _Worker:
    def __init__(self, others: Sequence[Connection], work: Callable[..., Outcome]) -> None:
        # A forked worker inherits the loaded kernels, which saves it a second or two.
        context = multiprocessing.get_context("fork") if sys.platform == "linux" else multiprocessing
        self.pipe: Connection
        theirs: Connection
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs, [*others, self.pipe], work))
        self.process.start()
        theirs.close()

    def stop(self) -> None:
        self.pipe.close()
        self.process.terminate()
        self.process.join()


def run_in_pool(
    jobs: Sequence[Job], workers: int, work: Callable[..., Outcome] = run_job
) -> Generator[Report, None, None]:
    # The longest go first, so that no core is left with a long one at the end.
    waiting = sorted(jobs, key=lambda job: -sum(size for _, size, _ in job.files))
    busy: dict[Connection, tuple[_Worker, Job]] = {}
    idle: list[_Worker] = []
    try:
        while waiting or busy:
            while waiting and len(busy) < workers:
                worker, job = idle.pop() if idle else _Worker(list(busy), work), waiting.pop(0)
                busy[worker.pipe] = worker, job
                with suppress(OSError):  # if it has died, its pipe says so below
                    worker.pipe.send(job)
            ready = wait(list(busy))
            for worker, job in [entry for pipe, entry in busy.items() if pipe in ready]:
                try:
                    message = worker.pipe.recv()
                except (EOFError, OSError):
                    del busy[worker.pipe]
                    worker.stop()
                    yield job, Outcome(error=_death(job, worker.process.exitcode))
                    continue
                if isinstance(message, Outcome):
                    idle.append(busy.pop(worker.pipe)[0])
                yield job, message
    finally:
        for worker in [*idle, *(worker for worker, _ in busy.values())]:
            worker.stop()


def _serve(pipe: Connection, parents_ends: Sequence[Connection], work: Callable[..., Outcome]) -> None:
    # With these closed, the pipe breaks when the parent dies, however it dies.
    for end in parents_ends:
        end.close()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    with suppress(EOFError, OSError):
        while True:
            pipe.send(work(pipe.recv(), pipe.send))


def _death(job: Job, status: int | None) -> str:
    return (
        f"{job.path}: its process ended with status {status}. "
        "If memory ran out, give fewer --jobs or --channels; else please report it."
    )
