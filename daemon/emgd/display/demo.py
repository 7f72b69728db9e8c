"""A daemon on a simulated board, which lives as long as the display that started it."""

import contextlib
import ctypes
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from typing import NamedTuple

STOP_TIMEOUT_S = 10.0
PR_SET_PDEATHSIG = 1  # prctl(2)


class DemoDaemon(NamedTuple):
    process: subprocess.Popen[bytes]
    publish: str
    control: str


@contextlib.contextmanager
def demo_daemon(source: str) -> Iterator[DemoDaemon]:
    """Its endpoints are its own, so it can run beside a real daemon or another demo."""
    # Not under TMPDIR, which can be longer than a socket's path may be.
    with tempfile.TemporaryDirectory(prefix="emgd-demo-", dir="/tmp") as folder:
        publish, control = f"ipc://{folder}/events", f"ipc://{folder}/control"
        process = subprocess.Popen(
            [sys.executable, "-m", "emgd", "run", source, "--publish", publish, "--control", control],
            stdin=subprocess.DEVNULL,
            start_new_session=True,  # Ctrl-C goes to the display alone, which then ends the daemon
            preexec_fn=_end_with_parent if sys.platform == "linux" else None,
        )
        try:
            yield DemoDaemon(process, publish, control)
        finally:
            process.terminate()
            try:
                process.wait(STOP_TIMEOUT_S)
            except (subprocess.TimeoutExpired, KeyboardInterrupt):
                process.kill()
                process.wait()


def _end_with_parent() -> None:
    ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGTERM)
