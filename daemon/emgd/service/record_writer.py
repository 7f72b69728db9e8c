"""The recorder's process. It follows the ring, and is the only one that ever waits for the disk.

Its messages are the Job with the ring, the Origin, then lists of (topic, body), and perhaps the sample at
which to stop. It also stops when the link ends, so it outlives a killed daemon only to finish its files.
After each sync it reports what is wrong, or an empty text.
"""

import contextlib
import errno
import shutil
import time
from collections import deque
from pathlib import Path

import numpy as np

from emgd.errors import EmgdError
from emgd.service.link import Parent, serve
from emgd.service.origin import Origin
from emgd.storage.event_log import event_line
from emgd.storage.record import Job, Record
from emgd_drivers.files.recording import plain
from emgd_drivers.stream.ring import Ring
from emgd_dsp.arrays import F32

PACE_S = 0.2  # between syncs
CHUNK_S = 0.25
LONGEST_GAP_S = 60.0  # a longer one ends the record: marking a night's gap would fill the disk
RETRY_S = 1.0
ROOM_S = 10.0  # after a full disk, wait until this much fits, rather than leave a trail of scraps
MAX_WAITING_BYTES = 16 << 20  # events kept while there is no record to log them in
REPORT_S = 5.0  # how long a passing fault is reported


class Writer:
    def __init__(self, job: Job, ring: Ring) -> None:
        self._job, self._ring = job, ring
        self.origin: Origin | None = None
        self._described: Record | None = None  # the record beside which the origin has been stored
        self._position = job.start  # the next sample to write
        self._record: Record | None = None
        self._lines: deque[bytes] = deque()
        self._waiting_bytes = 0
        self._failure: OSError | None = None
        self._retry_at = 0.0
        self._problem, self._problem_until = "", 0.0

    def log(self, topic: str, body: bytes) -> None:
        self._lines.append(event_line(topic, body))
        self._waiting_bytes += len(self._lines[-1])
        while self._waiting_bytes > MAX_WAITING_BYTES:
            self._waiting_bytes -= len(self._lines.popleft())

    def step(self, stop: int) -> str:
        """Put the samples up to `stop` and all events on the disk. Return what is wrong, if anything."""
        try:
            if self._failure is None or self._may_retry():
                self._write(stop)
                self._failure = None
        except OSError as error:
            self.close()
            self._failure, self._retry_at = error, time.monotonic() + RETRY_S
        if self._failure is not None:
            self._report(
                f"Recording has stopped: {self._failure.strerror}. Free some space in {self._job.folder}, "
                "or check its disk; recording then resumes by itself."
            )
        return self._problem if time.monotonic() < self._problem_until else ""

    def close(self) -> None:
        if self._record is not None:
            self._record.close()
            self._record = None

    def _report(self, problem: str) -> None:
        self._problem, self._problem_until = problem, time.monotonic() + REPORT_S

    def _may_retry(self) -> bool:
        if time.monotonic() < self._retry_at:
            return False
        if self._failure is None or self._failure.errno != errno.ENOSPC:
            return True
        try:
            free = shutil.disk_usage(self._job.folder).free
        except OSError:
            return True
        return free > ROOM_S * self._job.rate_hz * 4 * self._ring.channels

    def _write(self, stop: int) -> None:
        ring, rate_hz = self._ring, self._job.rate_hz
        if self._record is not None and not Path(self._job.folder, f"{self._record.name}.hea").exists():
            raise OSError(errno.ENOENT, "its files were moved or deleted")
        while self._position < stop:
            if self._record is None or ring.tail - self._position > LONGEST_GAP_S * rate_hz:
                self.close()
                self._position = min(stop, max(self._position, ring.tail))
            end = min(stop, self._position + max(1, round(CHUNK_S * rate_hz)))
            self._append(ring.read(self._position, end))
            self._position = end
        if self._record is not None:
            self._record.log(b"".join(self._lines))
            self._lines.clear()
            self._waiting_bytes = 0
            self._record.sync()
            if self.origin and self._described is not self._record:
                self._described = self._record
                try:
                    self.origin.save_beside(Path(self._job.folder, f"{self._record.name}.hea"))
                except EmgdError as error:
                    self._report(str(error))

    def _append(self, samples: F32) -> None:
        if self._record is not None and self._record.fits(samples):
            self._record.append(samples)
            return
        before = self._record
        self.close()
        held = np.flatnonzero(np.isfinite(samples).any(axis=1))
        if len(held):
            self._record = Record(self._job, self._position + int(held[0]), samples[held[0] :], before)


def work(parent: Parent) -> None:
    while not (messages := parent.receive(PACE_S)):
        pass
    job, *messages = messages
    ring = Ring.attach(parent.handles.pop())
    stop: int | None = None
    with contextlib.closing(Writer(job, ring)) as writer:
        due = time.monotonic() + PACE_S
        while True:
            for message in messages:
                if isinstance(message, int):
                    stop = message
                elif isinstance(message, Origin):
                    writer.origin = message
                else:
                    for topic, body in message:
                        writer.log(topic.decode(), body)
            if stop is not None or time.monotonic() >= due:
                problem = writer.step(ring.head if stop is None else stop)
                with contextlib.suppress(ConnectionError):
                    parent.send(plain(problem))
                if stop is not None:
                    return
                due = time.monotonic() + PACE_S
            try:
                messages = parent.receive(max(0.0, due - time.monotonic()))
            except ConnectionError:
                messages = [ring.head]


if __name__ == "__main__":
    serve(work, outlive_daemon=True)
