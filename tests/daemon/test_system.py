"""The branches for Windows, run on Linux. benchmarks/wine.py runs the real thing."""

import os
import re
import signal
import stat
from pathlib import Path

import numpy as np
import pytest
import zmq
from support.board import SCALE_UV, PtyBoard, ramp
from support.daemon import Daemon, eventually, until
from support.recordings import records

from emgd import Client, system
from emgd.client import access, rendezvous
from emgd.errors import EmgdError
from emgd.storage.atomic import write_atomically

ROOT = Path(__file__).parents[2]
ENV = os.environ | {"PYTHONPATH": str(ROOT / "tests/support/as_on_windows")}
POSIX_ONLY = re.compile(
    r"^(import|from) (fcntl|termios|grp|pwd|tty|pty|resource)\b"
    r"|\bos\.(p(read|write)|gete?uid|fork|killpg|fsync)\b"
    r"|signal\.SIG(HUP|KILL|USR)|select\.poll|pass_fds|preexec_fn|process_group|start_new_session|\"/tmp/",
    re.MULTILINE,
)


@pytest.fixture
def no_ipc(monkeypatch):
    monkeypatch.setattr(rendezvous, "NEEDED", True)


def test_what_windows_lacks_is_used_only_in_the_system_modules():
    sources = [path for folder in ("daemon", "drivers", "dsp") for path in (ROOT / folder).rglob("*.py")]
    users = {path.name for path in sources if POSIX_ONLY.search(path.read_text(encoding="utf-8"))}
    assert users == {"system.py"}


def test_a_daemon_records_a_board_and_its_client_follows_a_restart(tmp_path, no_ipc):
    env = ENV | {"TMPDIR": str(tmp_path)}
    with (
        PtyBoard(tmp_path / "port", rate_hz=2000) as board,
        Daemon(tmp_path, board.spec, "--record", "kept", env=env, installed=True) as daemon,
    ):
        client = daemon.client(["status"])
        before = daemon.wait_running()
        until(client, lambda status: status.quality)  # the monitor reads the ring
        eventually(lambda: sum(np.isfinite(kept).sum() for _, kept in records(tmp_path / "kept")) > 2000)
        assert client.mark("here") > 0
        assert daemon.stop() == 0
        ((first, samples),) = records(tmp_path / "kept")
        held = np.isfinite(samples)  # the board's FIFO overflows while kernels compile
        assert held.sum() > 2000
        assert (samples == ramp(first, len(samples), 2) * SCALE_UV)[held].all()
        assert not list(tmp_path.glob("emgd-ring-*"))

        daemon.start()
        until(client, lambda status: status.run != before.run)
        children = list(daemon.children())
        daemon.stop(signal.SIGKILL)
        eventually(lambda: not any(_runs(pid) for pid in children))
        daemon.start()  # over the files of the killed one
        assert client.status().run != before.run


def _runs(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def test_without_ipc_only_the_reader_of_a_private_file_gets_in(tmp_path, no_ipc):
    path = tmp_path / "control"
    with zmq.Context() as context:
        gate, server = access.Gate(context), context.socket(zmq.PULL)
        clients = plain, guesser, owner = [context.socket(zmq.PUSH) for _ in range(3)]
        try:
            assert gate.bind(server, f"ipc://{path}") == f"ipc://{path}"
            assert stat.S_IMODE(path.stat().st_mode) == 0o600
            port, (_, _, guesser.curve_serverkey) = rendezvous.read(path)
            guesser.curve_publickey, guesser.curve_secretkey = zmq.curve_keypair()
            for stranger in plain, guesser:
                stranger.connect(f"tcp://127.0.0.1:{port}")
            access.connect(owner, f"ipc://{path}")
            for client in clients:
                if client.poll(0, zmq.POLLOUT):
                    client.send(b"owner" if client is owner else b"stranger")
            assert server.poll(30_000) and server.recv() == b"owner"
            assert not server.poll(300)
            with pytest.raises(EmgdError, match="already in use"):
                gate.bind(None, f"ipc://{path}")
        finally:
            gate.close()
            context.destroy(0)
    assert not path.exists()


def test_without_ipc_a_request_to_nobody_says_so(tmp_path, no_ipc):
    client = Client(f"ipc://{tmp_path}/events", f"ipc://{tmp_path}/control", timeout_s=0.1)
    with client, pytest.raises(EmgdError, match="No answer"):
        client.status()


def test_a_file_that_a_reader_holds_is_replaced_once_it_lets_go(tmp_path, monkeypatch):
    def replace(draft, path):
        if refusals:
            raise refusals.pop()
        os.rename(draft, path)  # noqa: PTH104

    refusals = [PermissionError()] * 3
    monkeypatch.setattr(system, "POSIX", False)
    monkeypatch.setattr(Path, "replace", replace)
    write_atomically(tmp_path / "bank", b"new")
    assert (refusals, (tmp_path / "bank").read_bytes()) == ([], b"new")
