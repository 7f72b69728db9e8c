"""Has a forked command fork its learner, its monitor and its reports too, which saves seconds for each.

They are then no children of its. A test that signals one of them needs the installed command.
"""

import contextlib
import multiprocessing
import os
import runpy
import signal
import sys
from multiprocessing import forkserver
from pathlib import Path
from unittest import mock

from emgd import system

_spawn = system.spawn


class Spawned(contextlib.AbstractContextManager):
    """With the methods of `subprocess.Popen` that emgd uses."""

    def __init__(self, arguments, inherit, niceness, output):
        theirs, self.stdin = multiprocessing.Pipe(duplex=False)
        log = output.name if output else Path("/proc/self/fd/2").readlink()
        given = arguments, inherit, theirs, niceness, log, dict(os.environ)
        self._process = multiprocessing.get_context("forkserver").Process(target=_main, args=given)
        # The server that forked this process serves it too. Python would start another, with nothing loaded.
        with theirs, mock.patch.object(forkserver.ForkServer, "ensure_running"):
            self._process.start()
        self.kill, self.terminate, self.wait = self._process.kill, self._process.terminate, self._process.join

    def poll(self):
        return self._process.exitcode

    returncode = property(poll)

    def __exit__(self, *_):
        self.stdin.close()
        self.wait()


def spawn(arguments, inherit=None, niceness=0, output=None):
    forked = {"emgd.service.learner", "emgd.service.monitor", "exam"} & set(arguments[1:3])
    return (Spawned if forked else _spawn)(arguments, inherit, niceness, output)


def _main(arguments, inherit, stdin, niceness, log, environment):
    os.environ.clear()
    os.environ.update(environment)
    os.nice(niceness)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    os.dup2(stdin.fileno(), sys.stdin.fileno())
    for descriptor in (1, 2):
        os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND), descriptor)
    flag, program, *rest = arguments
    if flag == "-m":
        sys.argv = [program, str(inherit.detach())]
        del sys.modules[program]  # what it imports stays loaded
        runpy.run_module(program, run_name="__main__")
    else:
        sys.argv = [flag, *rest]
        exec(program, {})
