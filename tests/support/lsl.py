"""LSL in tests. Its discovery must not reach a network, so it runs in a namespace with only loopback."""

import functools
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
import uuid
from pathlib import Path

import numpy as np
import pytest
from support.board import RATE_HZ, SCALE_UV, ramp

_CONFIG = """\
[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
ListenAddress = 127.0.0.1
MachineAddresses = {127.0.0.1}
AddressesOverride = {127.0.0.1}
TTLOverride = 0
[lab]
KnownPeers = {127.0.0.1}
[log]
level = -3
"""


def is_isolated():
    return "EMGD_TEST_NAMESPACE" in os.environ and [name for _, name in socket.if_nameindex()] == ["lo"]


@functools.cache
def _unshare():
    ip = shutil.which("ip", path=f"{os.environ['PATH']}:/usr/sbin:/sbin")
    if not ip or not shutil.which("unshare"):
        return None
    for flags in ("-n", "-rn"):
        prefix = ["unshare", flags, "sh", "-c", '"$0" link set lo up && exec "$@"', ip]
        if subprocess.run([*prefix, "true"], capture_output=True).returncode == 0:
            return prefix
    return None


def run_isolated(command, timeout_s=500, env=None):
    """Run a command, and all that it starts, where there is only loopback. Skips if there is no way."""
    if _unshare() is None:
        pytest.skip("needs `ip` and `unshare`, and the right to make a network namespace")
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "lsl.cfg")
        config.write_text(_CONFIG)
        env = os.environ | {"LSLAPICFG": str(config), "EMGD_TEST_NAMESPACE": "1"} | (env or {})
        env["PYTHONPATH"] = os.pathsep.join(
            filter(None, [str(Path(__file__).parents[1]), env.get("PYTHONPATH")])
        )
        return subprocess.run(
            [*_unshare(), *command], env=env, capture_output=True, text=True, timeout=timeout_s
        )


def pytest_isolated(*arguments):
    """Run pytest in a namespace, and fail unless it passes with no skip."""
    result = run_isolated(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *arguments], env={"CI": "1"}
    )
    assert result.returncode == 0, result.stdout + result.stderr


def isolated(test):
    """Decorate a test function that uses LSL: it is run again inside a namespace, at a second's cost."""

    @functools.wraps(test)
    def wrapper(*arguments, **keywords):
        if is_isolated():
            return test(*arguments, **keywords)
        name = os.environ["PYTEST_CURRENT_TEST"].rpartition(" ")[0].partition("::")[2]
        return pytest_isolated(f"{test.__code__.co_filename}::{name}")

    return wrapper


def make_outlet(name, channels=2, rate_hz=RATE_HZ, kind="float32", unit="microvolts", source_id=None):
    assert is_isolated(), "LSL may run only inside run_isolated"
    import pylsl

    info = pylsl.StreamInfo(name, "EMG", channels, rate_hz, kind, source_id or name)
    if unit:
        info.set_channel_units(unit)
    return pylsl.StreamOutlet(info, max_buffered=10)


class LslBoard:
    """A real outlet that pushes in real time with push-time stamps; like PtyBoard in all else."""

    def __init__(self, signal=None, *, channels=2, rate_hz=RATE_HZ, step=32, pace_hz=None, name=None):
        self.name = name or f"emg-{uuid.uuid4().hex[:8]}"
        self.spec = f"lsl:{self.name}"
        self.signal, self.channels = signal, channels if signal is None else signal.shape[1]
        self.rate_hz, self.step, self.index, self.paused = rate_hz, step, 0, False
        self.plug()
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, args=(step / (pace_hz or rate_hz),), daemon=True)
        self._thread.start()

    def plug(self):
        self._outlet = (make_outlet(self.name, self.channels, self.rate_hz), self.channels)

    def unplug(self):
        self._outlet = None

    def _run(self, period_s):
        due = time.monotonic()
        while not self._stop.wait(max(0, (due := due + period_s) - time.monotonic())):
            self._push(self._outlet)
            self.index += self.step

    def _push(self, plugged):
        if plugged is None or self.paused:
            return
        outlet, channels = plugged
        if self.signal is None:
            samples = ramp(self.index, self.step, channels) * SCALE_UV
        else:
            samples = self.signal[np.arange(self.index, self.index + self.step) % len(self.signal)]
        outlet.push_chunk(np.ascontiguousarray(samples, np.float32))

    def close(self):
        self._stop.set()
        self._thread.join()
        self.unplug()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()
