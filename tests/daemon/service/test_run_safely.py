"""`emgd run` spoils nobody's files, and neither a stopped process nor a stalled subscriber harms it."""

import os
import shutil
import signal
import stat
import subprocess
from pathlib import Path

import numpy as np
import pytest
import zmq
from support.board import PtyBoard
from support.daemon import PATIENCE_S, Daemon, eventually, until
from support.lsl import run_isolated

from emgd import EmgdError
from emgd.events import Raw, Trace
from emgd.service.publisher import Publisher

(RESULTS,) = (Path(__file__).parents[2] / "released/version1/results").iterdir()
MOST_QUEUED = 16 << 20  # bytes
LATE_LEARNER = """
import os, sys, time
while "emgd.service.learner" in sys.orig_argv and not os.path.exists("go"):
    time.sleep(0.05)
"""


def test_a_result_s_bank_is_read_and_never_written(tmp_path):
    bank = Path(shutil.copytree(RESULTS, tmp_path / "results"), "bank.json")
    before = {path: path.read_bytes() for path in bank.parent.iterdir()}
    (header,) = RESULTS.parents[1].glob("recording/*.hea")
    with Daemon(tmp_path, header, "--bank", bank) as daemon:
        assert daemon.process.wait() == 0
        assert "read and never written" in daemon.log
    assert {path: path.read_bytes() for path in bank.parent.iterdir()} == before


def test_a_recording_is_not_played_before_its_learner_has_started(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(LATE_LEARNER)
    (header,) = RESULTS.parents[1].glob("recording/*.hea")
    with Daemon(tmp_path, header, env=os.environ | {"PYTHONPATH": str(tmp_path)}, installed=True) as daemon:
        client = daemon.client(["status"])
        for _ in range(3):
            status = until(client, lambda status: "kernels" not in status.detail)
            assert (status.state, status.sample, status.alarms) == ("waiting", 0, [])
        (tmp_path / "go").touch()
        until(client, lambda status: status.sample)


def test_a_bank_on_a_read_only_disk_is_refused_at_the_start(tmp_path):
    script = (
        'mount -t tmpfs -o ro none "$0" && exec emgd run sim --bank "$0/bank.json" --publish "ipc://$0/e"'
    )
    result = run_isolated(["unshare", "-m", "sh", "-c", script, tmp_path], PATIENCE_S)
    if "emgd" not in result.stderr:
        pytest.skip("needs the right to mount")
    assert result.returncode == 1
    assert "bank.json: Read-only file system" in result.stderr


def test_one_daemon_a_bank_private_folders_and_alarms_without_the_monitor(tmp_path):
    samples = np.random.default_rng(0).normal(0, 20, (2000, 1))
    kept = "--bank", "units/bank.json", "--record", "ward/bed"
    with (
        PtyBoard(tmp_path / "port", samples, rate_hz=2000) as board,
        Daemon(tmp_path, board.spec, *kept, installed=True) as daemon,
    ):
        daemon.wait_running()
        for folder in ("units", "ward", "ward/bed"):
            assert stat.S_IMODE((tmp_path / folder).stat().st_mode) == 0o700
        endpoints = ["--publish", daemon.publish + "2", "--control", daemon.control + "2"]
        command = ["emgd", "run", "sim", "--bank", tmp_path / "units/bank.json", *endpoints]
        second = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_S)
        assert (second.returncode, "Another emgd is writing" in second.stderr) == (1, True)

        client = daemon.client(["status"])
        until(client, lambda status: status.quality and "monitor" not in [a.kind for a in status.alarms])
        os.kill(monitor := daemon.child("monitor"), signal.SIGSTOP)
        board.unplug()
        until(client, lambda status: {"monitor", "no_data"} <= {alarm.kind for alarm in status.alarms})
        assert monitor in daemon.children()  # it has not taken a new one to raise them
        with pytest.raises(EmgdError, match="no decoder"):
            client.revert()


@pytest.mark.parametrize("endpoint", ["ipc://*", "tcp://127.0.0.1:*"])
def test_a_stalled_subscriber_s_queue_is_bounded_in_bytes_and_others_lose_nothing(endpoint):
    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        publisher = Publisher(socket, "run", lambda *_: None)
        socket.bind(endpoint)
        with context.socket(zmq.SUB) as stalled, context.socket(zmq.SUB) as reading:
            for subscriber in (stalled, reading):
                subscriber.rcvhwm, subscriber.rcvbuf, subscriber.rcvtimeo = 1, 1 << 16, 1000 * PATIENCE_S
                subscriber.connect(socket.last_endpoint)
                subscriber.subscribe("raw")
                eventually(publisher.listen)
            samples = Trace.of(np.zeros((8192, 8)))
            count = 3 * MOST_QUEUED // len(samples.data)
            for first in range(count):
                publisher.send(Raw(first, 1.0, samples))
                assert len(reading.recv_multipart()[1]) > len(samples.data)
                publisher.listen()
            kept = 0
            while stalled.poll(500 if kept else 1000 * PATIENCE_S):
                kept += len(stalled.recv_multipart()[1])
            assert 0 < kept < 1.2 * MOST_QUEUED
