"""The `emgd` command in a process of its own, forked from one that has loaded emgd and its kernels.

Loading takes two seconds, which is more than most commands then need. It is also patient: see `patience.py`.
The tutorials, overload, and what depends on how a process starts are tested with the installed command.
"""

import contextlib
import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
from multiprocessing import forkserver
from pathlib import Path
from unittest import mock


class Forked:
    """A running command, with the methods of `subprocess.Popen` that tests use. Its outputs go to files."""

    def __init__(self, command, stdout, stderr, cwd=".", env=None):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(["support.preloaded"])
        paths = [str(Path(__file__).parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])]
        with mock.patch.dict(os.environ, PYTHONPATH=os.pathsep.join(paths)):
            forkserver.ensure_running()
        given = command, Path(cwd).absolute(), dict(env or os.environ), stdout.name, stderr.name
        self._process = context.Process(target=_main, args=given)
        self._process.start()
        self.pid, self.kill = self._process.pid, self._process.kill

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired("emgd", timeout)
        return self.poll()

    def send_signal(self, number):
        with contextlib.suppress(ProcessLookupError):
            if self.poll() is None:
                os.kill(self.pid, number)


def launcher(installed=False):
    """What starts a command. A benchmark always gets the installed one."""
    return subprocess.Popen if installed or "PYTEST_VERSION" not in os.environ else Forked


def emgd(folder, *arguments, status=0):
    """Run it in a folder. Fail on a traceback, or on another exit status unless `status` is None."""
    command = ["emgd", *map(str, arguments)]
    with tempfile.NamedTemporaryFile("r") as stdout, tempfile.NamedTemporaryFile("r") as stderr:
        process = Forked(command, stdout, stderr, folder)
        try:
            done = subprocess.CompletedProcess(command, process.wait(), stdout.read(), stderr.read())
        finally:
            process.kill()
    assert status in (None, done.returncode) and "Traceback" not in done.stderr, done.stderr
    return done


def _main(command, folder, environment, *outputs):
    from support.patience import be_patient
    from support.spawning import spawn

    from emgd import system
    from emgd.cli import main

    be_patient()
    system.spawn = spawn
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for descriptor, name in enumerate(outputs, 1):
        os.dup2(os.open(name, os.O_WRONLY | os.O_APPEND), descriptor)
    sys.argv = command
    main()
