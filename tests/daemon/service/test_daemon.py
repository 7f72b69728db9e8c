"""A real daemon on an emulated board, which these tests share."""

import json
import subprocess
import sys
import time
from pathlib import Path

import msgpack
import numpy as np
import pytest
import zmq
from support.board import RATE_HZ, SCALE_UV, PtyBoard
from support.daemon import PATIENCE_S, Daemon, eventually, until

from emgd.events import Cue, Firing, encode
from emgd.storage.event_log import read_events
from emgd_dsp.simulate.scene import Scene
from emgd_dsp.simulate.simulator import simulate

EXAMPLES = Path(__file__).parents[3] / "examples"
CONFIG = 'bank = "bank.json"\nrecord = "records"\nrecord_at_start = false\n'


@pytest.fixture(scope="module")
def truth():
    return simulate(Scene(channels=2, units=4, seed=1), 20)


@pytest.fixture(scope="module")
def shared(tmp_path_factory, truth):
    """A daemon with at least three units in each group, and its `board`."""
    folder = tmp_path_factory.mktemp("daemon")
    (folder / "emgd.toml").write_text(CONFIG)
    with (
        PtyBoard(folder / "port", truth.samples, step=64) as board,
        Daemon(folder, board.spec, "--config", "emgd.toml") as daemon,
    ):
        daemon.board = board
        daemon.wait_running()
        client = daemon.client()
        eventually(lambda: min(map([unit.group for unit in client.units()].count, (1, 2))) >= 3)
        yield daemon


@pytest.fixture
def daemon(shared):
    yield shared
    shared.close_clients()


def take(client, count):
    return [until(client, lambda _: True) for _ in range(count)]


def test_firings_are_the_muscle_s_own(daemon, truth):
    firings = take(daemon.client(["firing"]), 60)
    right = 0
    for firing in firings:
        true = truth.firings["sample"][truth.firings["group"] == firing.group - 1]
        right += np.abs(true - firing.sample % len(truth.samples)).min() <= 0.001 * RATE_HZ
        assert firing.time_s == firing.sample / RATE_HZ
        assert 0 < firing.certainty <= 1
        assert 0 < time.monotonic() - firing.host_s < PATIENCE_S
    assert right >= 55
    assert np.diff([firing.seq for firing in firings]).tolist() == [1] * 59


def test_every_steady_topic_comes_and_raw_is_what_the_board_sent(daemon):
    board = daemon.board
    topics = {"firing", "mup", "unit", "rate", "signal", "raw", "status"}
    client, last = daemon.client(topics), {}
    until(client, lambda event: last.update({event.topic: event}) or last.keys() == topics)
    # The monitor draws the signal up to a second before it first measures it.
    raw, status = last["raw"], until(client, lambda event: event.topic == "status" and event.quality)
    sent = board.counts[np.arange(raw.sample, raw.sample + len(raw.samples.array)) % len(board.counts)]
    np.testing.assert_array_equal(raw.samples.array, sent * SCALE_UV)
    assert (status.state, status.rate_hz, status.groups) == ("running", RATE_HZ, [[1], [2]])
    assert (status.decomposing, status.lost_samples, len(status.quality)) == (True, 0, 2)
    assert last["mup"].waveform.shape == (1, 375)
    assert len({event.run for event in last.values()}) == 1


def has_the_amplitude_of_its_template(unit):
    return unit.measures["amplitude_uv"] == pytest.approx(np.ptp(unit.template.array), rel=0.03)


def test_each_newcomer_gets_the_current_units(daemon):
    for _ in range(2):
        client = daemon.client(["unit"])
        unit = until(client, lambda unit: unit.change == "current")
        assert unit.measures["amplitude_uv"] > 0
        assert unit.train.firings > 0
    # The template and the measures are renewed at different times, so a young unit's may differ.
    until(client, lambda unit: unit.measures.get("duration_ms") and has_the_amplitude_of_its_template(unit))
    measured = until(client, lambda unit: unit.measures.get("duration_ms")).measures
    assert 4 < measured["duration_ms"] == pytest.approx(measured["end_ms"] - measured["onset_ms"])
    assert measured["onset_ms"] < 8 < measured["end_ms"]  # the steepest point, from the template's start
    with_shimmer = until(client, lambda unit: unit.shimmer)
    assert with_shimmer.shimmer.shape[1:] == with_shimmer.template.shape


@pytest.mark.parametrize(
    ("frames", "words"),
    [
        ([b"\xc1 status"], "not understood"),
        ([b""], "not understood"),
        ([b"\x91" * 5000], "not understood"),
        ([["status"]], "Send a msgpack map"),
        ([{"command": "reboot"}], "one of: status, units"),
        ([{"command": "drop"}], "missing required field `unit`"),
        ([{"command": "drop", "unit": "1"}], "Expected `int`"),
        ([{"command": "drop", "unit": 2**40}], "Expected `int` <="),
        ([{"command": "relearn", "grup": 1}], "unknown field `grup`"),
        ([{"command": "relearn", "group": 3}], "no group 3"),
        ([{"command": "drop", "unit": 9999}], "no unit 9999"),
        ([{"command": "record_stop"}], "not recording"),
        ([{"command": "mark", "text": "x" * 20_000}], "at most 16384"),
        ([{"command": "relearn"}, {"command": "relearn"}], "several frames"),
    ],
)
def test_a_malformed_request_gets_an_error(daemon, frames, words):
    with zmq.Context.instance().socket(zmq.REQ) as socket:
        socket.rcvtimeo = PATIENCE_S * 1000
        socket.connect(daemon.control)
        socket.send_multipart([f if isinstance(f, bytes) else msgpack.packb(f) for f in frames])
        reply = msgpack.unpackb(socket.recv())
    assert reply["ok"] is False
    assert words in reply["error"]
    assert "Traceback" not in daemon.log


def test_a_huge_request_and_a_flood_stop_nothing(daemon):
    context, client = zmq.Context.instance(), daemon.client(["firing"])
    with context.socket(zmq.DEALER) as huge, context.socket(zmq.DEALER) as flood:
        for socket in (huge, flood):
            socket.linger, socket.rcvtimeo = 0, PATIENCE_S * 1000
            socket.connect(daemon.control)
        huge.send(bytes(8 << 20))
        for _ in range(500):
            flood.send(msgpack.packb({"command": "status"}))
        assert msgpack.unpackb(flood.recv())["result"]["state"] == "running"
        take(client, 5)
        assert client.status().lost_samples == 0


def test_watch_the_examples_and_the_proxy(daemon):
    proxied = daemon.publish + "-proxy"
    commands = {
        "validity": ["emgd", "watch", "--once", "--publish", daemon.publish],
        '{"topic":"firing"': ["emgd", "watch", "--json", "--topic", "firing", "--publish", daemon.publish],
        "s, certainty": [sys.executable, EXAMPLES / "reliable_firings.py", daemon.publish],
        "certainty": [sys.executable, EXAMPLES / "subscribe.py", daemon.publish],
        f"run {daemon.client().status().run}": [sys.executable, EXAMPLES / "subscribe_plain.py", proxied],
    }
    proxy = subprocess.Popen(
        [sys.executable, EXAMPLES / "proxy.py", proxied, daemon.publish + "-2", daemon.publish]
    )
    programs = {
        words: subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        for words, command in commands.items()
    }
    try:
        for words, program in programs.items():
            assert any(words in line for line in program.stdout), words
        # A second daemon behind the same proxy: this socket stands in for it.
        with zmq.Context.instance().socket(zmq.XPUB) as second:
            second.rcvtimeo = PATIENCE_S * 1000
            second.bind(daemon.publish + "-2")
            assert {second.recv(), second.recv()} == {b"\1firing", b"\1status"}
            second.send_multipart([b"firing", encode(Firing(1, 1, 0, 0, 1, False, 0, run="second"))])
            assert any("run second" in line for line in program.stdout)
        watcher = programs['{"topic":"firing"']
        assert json.loads(watcher.stdout.readline())["group"] in (1, 2)
        watcher.stdout.close()  # as `head` does
        assert watcher.wait(PATIENCE_S) == 0
    finally:
        for program in (proxy, *programs.values()):
            with program:
                program.kill()


def test_a_second_daemon_is_refused(daemon):
    command = ["emgd", "run", "sim", "--publish", daemon.publish, "--control", daemon.control]
    result = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_S)
    assert (result.returncode, result.stderr.count("\n")) == (1, 1)
    assert "already in use" in result.stderr
    take(daemon.client(["firing"]), 1)


def test_recording_marks_and_cues(daemon):
    client = daemon.client(["firing", "mark", "cue"])
    take(client, 1)
    folder = Path(client.start_recording())
    assert client.status().recording == str(folder) == str(daemon.folder / "records")
    sample = client.mark("needle moved, 2 µm")
    assert until(client, lambda event: event.topic == "mark").sample == sample
    assert client.cue(Cue("test", "contract", "open")) >= sample
    assert until(client, lambda event: event.topic == "cue").movement == "open"
    take(client, 10)
    client.stop_recording()
    assert client.status().recording is None
    eventually(lambda: not any("writer" in line for line in daemon.children().values()))
    (log,) = folder.glob("*.events.jsonl")
    logged = list(read_events(log))
    assert {event["topic"] for event in logged} >= {"firing", "unit", "mark", "cue"}
    assert [event["text"] for event in logged if event["topic"] == "mark"] == ["needle moved, 2 µm"]
