"""The daemon's end of recording. Only `Recorder()` and `close` ever wait."""

import contextlib
import errno
import fcntl
import os
import subprocess
import sys
import tempfile
import time
from collections import deque
from dataclasses import replace
from pathlib import Path

import msgspec

from emgd.errors import EmgdError
from emgd.recording.record import Job
from emgd_drivers.ring import Ring
from emgd_drivers.source import StreamInfo

UNLOGGED = frozenset((b"raw", b"signal", b"mup"))  # the record itself holds their samples
MOST_QUEUED_EVENTS = 50_000
MOST_UNSENT_BYTES = 16 << 20  # half a minute of the busiest 64 channels
PIPE_BYTES = 1 << 20  # the usual 64 KiB a poll would pass fewer events than many channels make
MOST_FINISHING = 8  # stopped writers that still wait for the disk
SLOW_S = 2.0  # a writer reports five times a second
LAUNCH_S = 5.0  # and may take this much longer over its first report
RESTART_S = 1.0
REPORT_S = 5.0  # how long a passing fault is reported
CLOSE_S = 10.0


class _Process:
    """A writer, and pipes to it that never block."""

    def __init__(self, job: Job, ring: Ring) -> None:
        command = [sys.executable, "-P", "-m", "emgd.recording.writer", str(ring.fileno())]
        self.child = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0, pass_fds=[ring.fileno()]
        )
        assert self.child.stdin and self.child.stdout
        self._input, self._output = self.child.stdin, self.child.stdout
        for pipe in (self._input, self._output):
            os.set_blocking(pipe.fileno(), False)
        with contextlib.suppress(AttributeError, OSError):  # only Linux can, and only within a quota
            fcntl.fcntl(self._input, fcntl.F_SETPIPE_SZ, PIPE_BYTES)
        self.unsent = bytearray(msgspec.msgpack.encode(job))
        self.problem = ""
        self.heard_at = time.monotonic() + LAUNCH_S
        self.exchange()

    def exchange(self) -> None:
        with contextlib.suppress(BlockingIOError, BrokenPipeError):
            while self.unsent:
                del self.unsent[: os.write(self._input.fileno(), self.unsent)]
        with contextlib.suppress(BlockingIOError):
            if lines := os.read(self._output.fileno(), 1 << 16).splitlines():
                self.problem, self.heard_at = lines[-1].decode(errors="replace"), time.monotonic()

    def ended(self) -> bool:
        if self.child.poll() is None:
            return False
        self._input.close()
        self._output.close()
        return True


class Recorder:
    """Records into `folder` from `attach` on, or from `start` if `at_start` is false.

    Any thread may call `log`; one thread calls the rest.
    """

    def __init__(self, folder: Path | None, run_id: str, at_start: bool = True) -> None:
        self._folder = folder and folder.absolute()
        self._run_id = run_id
        self._wanted = at_start and folder is not None
        self._source: tuple[Ring, Job] | None = None
        self._process: _Process | None = None
        self._finishing: list[_Process] = []
        self._events: deque[tuple[bytes, bytes]] = deque(maxlen=MOST_QUEUED_EVENTS)
        self._restart_at = 0.0
        self._fault, self._fault_until = "", 0.0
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
        for process in filter(None, (self._process, *self._finishing)):
            if now - process.heard_at > SLOW_S:
                return (
                    "The disk is too slow: recording has fallen behind, and will have a gap if that lasts. "
                    f"Stop other work on the disk of {self._folder}, or record to a faster one."
                )
            if process.problem:
                return process.problem
        return self._fault if now < self._fault_until else None

    def attach(self, ring: Ring, info: StreamInfo) -> None:
        job = Job(str(self._folder), self._run_id, info.name, info.rate_hz, info.labels, info.rail_uv, 0)
        self._source = ring, job
        if self._wanted:
            self._launch(0)

    def start(self) -> dict[str, str]:
        """Begin a new record, unless one is being written."""
        if self._folder is None:
            raise EmgdError("The daemon has no folder to record into. Start it with --record DIR.")
        if not self._wanted:
            if len(self._finishing) >= MOST_FINISHING:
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
        if self._process and self._source:
            self._forward(self._process)
            self._process.unsent += msgspec.msgpack.encode(self._source[0].head)
            self._process.exchange()
            self._finishing.append(self._process)
        self._process = None
        self._events.clear()
        return {"folder": str(self._folder)}

    def log(self, topic: bytes, body: bytes) -> None:
        if self._wanted and topic not in UNLOGGED:
            self._events.append((topic, body))

    def poll(self) -> None:
        """Pass events on and look after the writers. Call it at least ten times a second."""
        if self._process and self._process.ended():
            self._process = None
            self._fail("The recorder died, and is being restarted")
        if self._wanted and self._source and not self._process and time.monotonic() >= self._restart_at:
            # Better an overlap with the dead writer's record than a hole after it.
            ring, job = self._source
            self._launch(ring.head - round((RESTART_S + 1) * job.rate_hz))
        if self._process:
            self._forward(self._process)
            self._process.exchange()
        for process in self._finishing:
            process.exchange()
        self._finishing = [process for process in self._finishing if not process.ended()]

    def close(self) -> None:
        """Stop, and wait for the files to be complete. A disk that hangs is given up on."""
        if self._wanted:
            self.stop()
        deadline = time.monotonic() + CLOSE_S
        while self._finishing and time.monotonic() < deadline:
            self.poll()
            time.sleep(0.01)
        for process in self._finishing:
            process.child.kill()

    def _launch(self, start: int) -> None:
        assert self._source
        ring, job = self._source
        try:
            self._process = _Process(replace(job, start=start), ring)
        except OSError as error:
            self._fail(f"The recorder cannot be started: {error.strerror}")

    def _fail(self, cause: str) -> None:
        now = time.monotonic()
        self._fault = f"{cause}. If it goes on, check the free memory and the daemon's log."
        self._fault_until, self._restart_at = now + REPORT_S, now + RESTART_S

    def _forward(self, process: _Process) -> None:
        for _ in range(len(self._events)):
            topic, body = self._events.popleft()
            if len(process.unsent) < MOST_UNSENT_BYTES:  # else the log's `seq` shows what is missing
                process.unsent += msgspec.msgpack.encode((topic.decode(), body))


def _check_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):  # a full disk is an alarm, not a reason to stop
            cause = "it is a file" if folder.is_file() else error.strerror
            raise EmgdError(f"cannot record into {folder}: {cause}. Give --record another folder.") from error
