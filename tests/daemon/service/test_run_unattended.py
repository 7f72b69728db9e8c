"""Recording, the bank, alarms, keys, markers and systemd, through the real `emgd run`."""

import os
import signal
import socket
import subprocess
import time

import numpy as np
import pytest
from support.board import SCALE_UV, PtyBoard, ramp
from support.command import emgd
from support.daemon import FIRST_START_S, Daemon, eventually, until
from support.lsl import isolated
from support.recordings import records

from emgd import Client
from emgd.client.keys import make_keys
from emgd.errors import EmgdError
from emgd.storage import bank_file
from emgd.storage.event_log import read_events
from emgd_dsp.decompose import decompose
from emgd_dsp.settings import DecompositionSettings
from emgd_dsp.simulate.scene import Scene
from emgd_dsp.simulate.simulator import simulate

RATE = 10_000


class QuietBoard(PtyBoard):
    """Starts paused, so that no old frames wait for a daemon that is slow to start."""

    def __enter__(self):
        self.paused = True
        self.unplug()
        self.plug()
        return self


def muscle(seed):
    return simulate(Scene(rate_hz=RATE, units=3, distant=4, seed=seed), 6).samples


def begin(board, daemon, topics):
    """Let the board send once the daemon reads. Return a client."""
    client = daemon.client(topics)
    eventually(lambda: client.status().detail == "waiting for samples", FIRST_START_S)
    board.paused = False
    daemon.wait_running()
    return client


def logged(folder, topic):
    events = (event for path in sorted(folder.glob("*.jsonl")) for event in read_events(path))
    return [event for event in events if event["topic"] == topic]


def test_a_killed_daemon_leaves_its_samples_gaps_marks_and_alarms(tmp_path):
    folder = tmp_path / "recordings"
    with (
        QuietBoard(tmp_path / "port", rate_hz=RATE) as board,
        Daemon(tmp_path, board.spec, "--record", folder) as daemon,
    ):
        client = begin(board, daemon, ["status"])
        board.paused = True
        paused_at = board.index
        eventually(lambda: board.index > paused_at + 500)
        board.paused = False
        resumed_at = board.index
        status = until(client, lambda status: status.sample > resumed_at + RATE // 2)
        # A monitor that is slow to start may begin and end the alarm between two statuses.
        eventually(lambda: "loss" in [alarm["kind"] for alarm in logged(folder, "alarm")])
        sample = client.mark("Nadel\nbewegt ü")
        eventually(lambda: logged(folder, "mark"))
        eventually(lambda: (found := records(folder)) and found[0][0] + len(found[0][1]) >= status.sample)
        for pid in [daemon.process.pid, *daemon.children()]:
            os.kill(pid, signal.SIGKILL)
    ((first, samples),) = records(folder)
    lost = np.isnan(samples[:, 0])
    assert lost.sum() == status.lost_samples > 0
    np.testing.assert_array_equal(samples[~lost], (ramp(first, len(samples), 2) * SCALE_UV)[~lost])
    assert [(mark["text"], mark["sample"]) for mark in logged(folder, "mark")] == [
        ("Nadel\nbewegt ü", sample)
    ]
    assert "loss" in [alarm["kind"] for alarm in logged(folder, "alarm")]
    emgd(tmp_path, "decompose", folder, "--out", "out", "--no-report")
    assert list((tmp_path / "out").glob("*/firings.csv"))


@pytest.fixture
def bank(tmp_path):
    """Saves the units of muscle 1 as bank.json, and gives their ids."""
    samples = muscle(1)
    found = decompose(lambda a, b, _: samples[a:b], len(samples), RATE, [[0]], DecompositionSettings())
    bank_file.save(tmp_path / "bank.json", bank_file.SavedBank(RATE, ((0,),), 100, tuple(found.banks)))
    return {unit.id for unit in found.banks[0].units if unit.published}


def test_saved_units_fire_under_their_ids(tmp_path, bank):
    with (
        QuietBoard(tmp_path / "port", muscle(1), rate_hz=RATE) as board,
        Daemon(tmp_path, board.spec, "--bank", "bank.json") as daemon,
    ):
        client = begin(board, daemon, ["firing"])
        assert len(bank) >= 3
        assert {until(client, lambda _: True).unit for _ in range(10 * len(bank))} == bank


def test_a_bank_from_another_muscle_is_noticed(tmp_path, bank):
    with (
        QuietBoard(tmp_path / "port", muscle(5), rate_hz=RATE) as board,
        Daemon(tmp_path, board.spec, "--bank", "bank.json") as daemon,
    ):
        client, heard = begin(board, daemon, ["alarm", "firing"]), []
        assert until(client, lambda e: heard.append(e) or getattr(e, "kind", "") == "misfit").group == 1
        assert not bank & {event.unit for event in heard if event.topic == "firing"}


@isolated
def test_markers_keys_and_readiness_on_an_open_address(tmp_path, monkeypatch):
    """The namespace has loopback alone, so `tcp://*` reaches no network."""
    import pylsl

    endpoints = ["--publish", "tcp://*:7420", "--control", "tcp://*:7421"]
    refused = subprocess.run(["emgd", "run", "sim", *endpoints], capture_output=True, text=True, timeout=90)
    assert refused.returncode == 1 and "--insecure" in refused.stderr

    (key,) = make_keys(tmp_path / "keys", ["hand"])
    monkeypatch.chdir(tmp_path)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("notify")
        systemd.settimeout(FIRST_START_S)
        env = os.environ | {"NOTIFY_SOCKET": "notify", "WATCHDOG_USEC": "1000000"}
        options = [*endpoints, "--keys", tmp_path / "keys", "--lsl-markers"]
        addresses = "tcp://127.0.0.1:7420", "tcp://127.0.0.1:7421"
        with (
            Daemon(tmp_path, "sim:channels=1,units=3", *options, env=env, installed=True) as daemon,
            Client(*addresses, key=key) as client,
            Client(*addresses, topics=["status"], timeout_s=0.3) as stranger,
        ):
            for message in (b"READY=1", b"WATCHDOG=1"):
                while systemd.recv(1000) != message:
                    pass
            until(client, lambda _: True)  # so it is subscribed before the first marker is taken
            (stream,) = pylsl.resolve_byprop("type", "Markers", timeout=60)
            inlet = pylsl.StreamInlet(stream, recover=False)
            inlet.open_stream(60)
            markers = [inlet.pull_sample(FIRST_START_S) for _ in range(10)]
            (text,), stamp = markers[0]
            until(client, lambda one: abs(one.host_s - stamp) < 1e-3 and text == f"unit {one.unit} group 1")
            assert 0 < time.monotonic() - markers[-1][1] < 90
            assert (stream.name(), stream.nominal_srate()) == ("emgd", 0)

            assert stranger.receive(0) is None
            with pytest.raises(EmgdError, match="No answer"):
                stranger.status()
            second = subprocess.run(
                ["emgd", "run", "sim", *options], capture_output=True, text=True, timeout=90
            )
            assert second.returncode == 1 and "already in use" in second.stderr
            assert daemon.stop() == 0
