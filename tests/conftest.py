import gc
import os
import shutil
import sys
import tempfile
from pathlib import Path

import pytest

# Tests start the installed command, whether or not its environment is active.
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"

# As the command does: BLAS threads would only spin, on cores that the other tests need.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

# A daemon's side processes run at a lower priority, so other tests' computing would starve them.
# Niceness ends at 19, and from here there is little room to fall.
if hasattr(os, "setpriority"):
    os.setpriority(os.PRIO_PROCESS, 0, max(16, os.getpriority(os.PRIO_PROCESS, 0)))

# Each worker takes a file at a time. These take longest, and would else keep one busy after all others end.
LONG = (
    *("dsp/test_accuracy_floors", "service/test_amplifiers", "test_tutorials", "app/test_app"),
    *("service/test_closed_loop", "grid/test_grid_live", "service/test_daemon_harmed", "dsp/test_jit"),
    *("app/test_people", "drivers/test_every_driver", "lsl/test_lsl", "grid/test_grid_offline"),
    *("service/test_run_unattended", "display/test_lasting_control", "display/test_monitor_page"),
)


def pytest_collection_modifyitems(items):
    def rank(item):
        return next((at for at, name in enumerate(LONG) if item.path.match(f"{name}.py")), len(LONG))

    items.sort(key=rank)
    gc.freeze()  # all that has been imported, which each search for garbage would go through


@pytest.fixture(scope="session", autouse=True)
def own_default_endpoints():
    """A command that is given no endpoint must not reach a daemon of the user's, or of another test."""
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("EMGD_RUNTIME_DIR", raising=False)
        patch.setenv("XDG_RUNTIME_DIR", folder := tempfile.mkdtemp(prefix="emgd-"))
        yield
    shutil.rmtree(folder)


def pytest_sessionfinish(session):
    """CI installs every system tool, so a skip there means that something went untested."""
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("CI") and reporter and reporter.stats.get("skipped"):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
