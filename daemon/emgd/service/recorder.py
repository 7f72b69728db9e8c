"""The daemon's end of recording. Only `Recorder()` ever waits."""

import errno
import math
import tempfile
import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from emgd.errors import EmgdError
from emgd.service.origin import Origin
from emgd.service.supervisor import Role, SideProcess, Supervisor
from emgd.storage.record import Job
from emgd.system import make_private_folder
from emgd_drivers.source import StreamInfo
from emgd_drivers.stream.ring import Ring

WRITER = Role(
    "recorder",
    "emgd.service.record_writer",
    niceness=0,
    silence_s=math.inf,  # it waits for the disk, and a new one would too
    restart_s=(1.0, 1.0),
    max_unsent_bytes=16 << 20,  # half a minute of the events of the busiest 64 channels
)
UNLOGGED = frozenset((b"raw", b"cleaned", b"signal", b"mup", b"aux"))  # the record itself holds their samples
MAX_QUEUED_EVENTS = 50_000
MAX_FINISHING = 8  # stopped writers that still wait for the disk
SLOW_S = 2.0  # a writer reports five times a second
LAUNCH_S = 5.0  # and may take this much longer over its first report
OVERLAP_S = 2.0  # a restarted writer goes this far back: better an overlap with the last record than a hole
REPORT_S = 5.0  # how long a passing fault is reported


class Recorder:
    """Records into `folder` from `attach` on, or from `start` if `at_start` is false.

    Any thread may call `log`; one thread calls the rest.
    """

    def __init__(
        self, supervisor: Supervisor, folder: Path | None, run_id: str, at_start: bool = True
    ) -> None:
        self._folder = folder and folder.absolute()
        self._supervisor, self._run_id = supervisor, run_id
        self._wanted = at_start and folder is not None
        self._source: tuple[Ring, Job] | None = None
        self._origin: Callable[[], Origin] | None = None
        self._writer: SideProcess | None = None
        self._finishing: list[SideProcess] = []
        self._events: deque[tuple[bytes, bytes]] = deque(maxlen=MAX_QUEUED_EVENTS)
        self._problem, self._problem_until = "", 0.0
        if folder is not None:
            _check_folder(folder)

    @property
    def folder(self) -> str | None:
        """Where it is recording, or None while it is not."""
        return str(self._folder) if self._wanted else None

    @property
    def problem(self) -> str | None:
        """A sentence on what is wrong, then the remedy."""
        now = time.monotonic()
        for process in filter(None, (self._writer, *self._finishing)):
            if process.alive and now - (process.heard_at or process.born_at + LAUNCH_S) > SLOW_S:
                return (
                    "The disk is too slow: recording has fallen behind, and will have a gap if that lasts. "
                    f"Stop other work on the disk of {self._folder}, or record to a faster one."
                )
        return self._problem if now < self._problem_until else None

    def attach(self, ring: Ring, info: StreamInfo, origin: Callable[[], Origin] | None = None) -> None:
        """`origin` gives the settings and the units of the moment, which are stored with each record."""
        self._origin = origin
        job = Job(
            str(self._folder), self._run_id, info.name, info.rate_hz, info.labels, info.rail_uv, 0, info.aux
        )
        self._source = ring, job
        if self._wanted:
            self._launch(0)

    def start(self) -> dict[str, str]:
        """Begin a new record, unless one is being written."""
        if self._folder is None:
            raise EmgdError("The daemon has no folder to record into. Start it with --record DIR.")
        if not self._wanted:
            if len(self._finishing) >= MAX_FINISHING:
                raise EmgdError("Earlier recordings are still being written. Try again in a moment.")
            self._wanted = True
            if self._source:
                self._launch(self._source[0].head)
        return {"folder": str(self._folder)}

    def stop(self) -> dict[str, str]:
        """End the record at the newest sample. Its files are complete a moment later."""
        if not self._wanted:
            raise EmgdError("The daemon is not recording. Start a recording first.")
        self._wanted = False
        if self._writer and self._source:
            self.poll()
            self._writer.send(self._source[0].head, essential=True)
            self._writer.retire()
            self._finishing.append(self._writer)
        self._writer = None
        self._events.clear()
        return {"folder": str(self._folder)}

    def log(self, topic: bytes, body: bytes) -> None:
        if self._wanted and topic not in UNLOGGED:
            self._events.append((topic, body))

    def poll(self) -> None:
        """Pass events on to the writer. Call it at least ten times a second."""
        self._finishing = [process for process in self._finishing if process.alive]
        if self._writer and not self._writer.alive:
            self._report(
                "The recorder died, and is being restarted. "
                "If it goes on, check the free memory and the daemon's log.",
                REPORT_S,
            )
        elif self._writer and self._events:
            # If the writer is too far behind for these, the log's `seq` shows what is missing.
            self._writer.send([self._events.popleft() for _ in range(len(self._events))])

    def close(self) -> None:
        """The supervisor's `close` then waits for the files to be complete."""
        if self._wanted:
            self.stop()

    def _launch(self, start: int) -> None:
        self._writer = self._supervisor.start(WRITER, self._report, self._resume)
        self._begin(start)

    def _resume(self) -> None:
        assert self._source
        ring, job = self._source
        self._begin(ring.head - round(OVERLAP_S * job.rate_hz))

    def _begin(self, start: int) -> None:
        assert self._source and self._writer
        ring, job = self._source
        self._writer.send(replace(job, start=start), ring.handle)
        if self._origin:
            self._writer.send(self._origin(), essential=True)

    def _report(self, problem: str, for_s: float = SLOW_S) -> None:
        """A writer repeats its problem, or an empty text, with each report."""
        if problem:
            self._problem, self._problem_until = problem, time.monotonic() + for_s


def _check_folder(folder: Path) -> None:
    try:
        make_private_folder(folder)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):  # a full disk is an alarm, not a reason to stop
            cause = "it is a file" if folder.is_file() else error.strerror
            raise EmgdError(f"cannot record into {folder}: {cause}. Give --record another folder.") from error
