"""A real `emgd run`, on endpoints of its own."""

import contextlib
import shutil
import signal
import tempfile
import time
from pathlib import Path

from support.command import launcher

from emgd import Client

PATIENCE_S = 180  # the machine may be busy
FIRST_START_S = 540  # and the kernels not yet compiled


def until(client, condition, timeout_s=PATIENCE_S):
    """Return the first event that meets the condition."""
    deadline = time.monotonic() + timeout_s
    while (left := deadline - time.monotonic()) > 0:
        event = client.receive(left)
        if event is not None and condition(event):
            return event
    raise AssertionError(f"no such event within {timeout_s} s")


def eventually(probe, timeout_s=PATIENCE_S):
    """Return the probe's first true value."""
    deadline = time.monotonic() + timeout_s
    while not (value := probe()):
        assert time.monotonic() < deadline, f"not so within {timeout_s} s"
        time.sleep(0.05)
    return value


def children(parent):
    """A process's children, as {pid: command line}."""
    lines = {}
    for listing in Path(f"/proc/{parent}/task").glob("*/children"):
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):  # the thread has ended since
            for pid in listing.read_text().split():
                with contextlib.suppress(FileNotFoundError, ProcessLookupError):
                    line = Path(f"/proc/{pid}/cmdline").read_text(errors="replace")
                    lines[int(pid)] = line.replace("\0", " ")
    return lines


class Daemon:
    """Runs in `folder`. `start` after `stop` or `kill` runs it again, on the same endpoints."""

    command = "run"

    def __init__(self, folder, *arguments, env=None, installed=False):
        self._start = launcher(installed)
        self.folder, self.arguments, self.env = Path(folder), [str(a) for a in arguments], env
        self._sockets = tempfile.mkdtemp(prefix="emgd-")  # pytest's folders are too long for an ipc path
        self.publish, self.control = (f"ipc://{self._sockets}/{name}" for name in ("events", "control"))
        self._log = Path(self._sockets, "log")
        self._clients = []
        self.process = None

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.close_clients()
        try:
            self.stop()
        finally:
            print(self.log)
            shutil.rmtree(self._sockets)

    @property
    def log(self):
        """What it has printed."""
        return self._log.read_text()

    def start(self):
        command = [
            "emgd",
            self.command,
            "--publish",
            self.publish,
            "--control",
            self.control,
            *self.arguments,
        ]
        with self._log.open("a") as log:
            self.process = self._start(command, cwd=self.folder, env=self.env, stdout=log, stderr=log)

    def client(self, topics=(), **options):
        """A Client that is closed with the daemon."""
        options.setdefault("timeout_s", PATIENCE_S)
        self._clients.append(Client(self.publish, self.control, topics=topics, **options))
        return self._clients[-1]

    def close_clients(self):
        while self._clients:
            self._clients.pop().close()

    def wait_running(self):
        """Return the first status that says so."""
        deadline = time.monotonic() + FIRST_START_S
        with Client(self.publish, self.control, topics=["status"]) as client:
            while (status := client.receive(0.2)) is None or status.state != "running":
                assert self.process.poll() is None, f"the daemon ended: {self.log}"
                assert time.monotonic() < deadline, f"the daemon does not run: {self.log}"
        return status

    def wait_alarm(self, kind):
        """Return an alarm that is in force. Its event may have come before a client had connected."""
        with Client(self.publish, self.control, topics=["status"]) as client:
            status = until(client, lambda status: kind in [alarm.kind for alarm in status.alarms])
        return next(alarm for alarm in status.alarms if alarm.kind == kind)

    def children(self):
        return children(self.process.pid)

    def child(self, word):
        """The pid of the child whose command line has this word, such as `learner`."""
        return eventually(lambda: next((pid for pid, line in self.children().items() if word in line), None))

    def stop(self, number=signal.SIGTERM):
        """Return its exit status."""
        self.process.send_signal(number)
        try:
            return self.process.wait(PATIENCE_S)
        finally:
            self.kill()

    def kill(self):
        self.process.kill()
        self.process.wait()
