"""A real daemon on an emulated board. Tests that only look share one; those that harm it have their own."""

import contextlib
import json
import os
import shutil
import signal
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

from emgd import EmgdError
from emgd.events import Cue, Firing, Status, encode
from emgd.storage import bank_file
from emgd.storage.event_log import read_events
from emgd_dsp.simulate.scene import Scene
from emgd_dsp.simulate.simulator import simulate

EXAMPLES = Path(__file__).parents[3] / "examples"
CONFIG = 'bank = "bank.json"\nrecord = "records"\nrecord_at_start = false\n'


@pytest.fixture(scope="module")
def truth():
    return simulate(Scene(channels=2, units=4, seed=1), 20)


@contextlib.contextmanager
def running(folder, truth):
    """A daemon with at least three units in each group, and its `board`."""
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


@pytest.fixture(scope="module")
def shared(tmp_path_factory, truth):
    with running(tmp_path_factory.mktemp("daemon"), truth) as daemon:
        yield daemon


@pytest.fixture
def daemon(shared):
    yield shared
    shared.close_clients()


@pytest.fixture
def own(tmp_path, truth, shared):
    """It starts from the shared daemon's bank, which spares it the learning."""
    shutil.copy(shared.folder / shared.client().save_bank(), tmp_path / "bank.json")
    with running(tmp_path, truth) as daemon:
        yield daemon


def ids(client, group=None):
    return [unit.unit for unit in client.units() if group in (None, unit.group)]


def take(client, count):
    return [until(client, lambda _: True) for _ in range(count)]


def succeeds(request):
    try:
        request()
    except EmgdError:
        return False
    return True


def has_ended(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] == "Z"
    except (FileNotFoundError, ProcessLookupError):
        return True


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


def test_each_newcomer_gets_the_current_units(daemon):
    for _ in range(2):
        client = daemon.client(["unit"])
        unit = until(client, lambda unit: unit.change == "current")
        assert unit.measures["amplitude_uv"] == pytest.approx(np.ptp(unit.template.array), rel=0.1)
        assert unit.train.firings > 0
    measured = until(client, lambda unit: unit.measures["duration_ms"]).measures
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


def test_firings_go_on_while_the_side_processes_are_restarted(own):
    client = own.client(["firing", "alarm"])
    take(client, 1)
    known, learner = set(ids(client)), own.child("learner")
    os.kill(learner, signal.SIGSTOP)
    since = client.status().sample
    until(client, lambda event: isinstance(event, Firing) and event.sample > since + 0.3 * RATE_HZ)
    for pid in (learner, own.child("monitor")):
        os.kill(pid, signal.SIGKILL)
    kinds = set()
    until(client, lambda event: kinds.add(getattr(event, "kind", None)) or kinds >= {"learner", "monitor"})
    assert client.status().learner_restarts == 1
    eventually(lambda: succeeds(client.save_bank))
    saved = bank_file.load(own.folder / "bank.json")
    assert len(known & {unit.id for bank in saved.banks for unit in bank.units}) >= len(known) - 1
    assert saved.next_id > max(known)
    assert client.lost == 0


def test_a_learner_that_does_not_get_to_run_is_an_alarm(own):
    client, learner = own.client(), own.child("learner")
    os.kill(learner, signal.SIGSTOP)
    try:
        (alarm,) = eventually(lambda: [alarm for alarm in client.status().alarms if alarm.kind == "learner"])
    finally:
        os.kill(learner, signal.SIGCONT)
    assert "does not get to run" in alarm.message


def test_a_board_that_is_unplugged_and_reboots_keeps_its_units(own):
    client = own.client(["firing", "status", "alarm"])
    before, known = until(client, lambda event: isinstance(event, Firing)), ids(client)
    own.board.unplug()
    alarm = until(client, lambda event: event.topic == "alarm" and event.kind == "no_data")
    assert alarm.active
    waiting = client.status()
    assert waiting.state == "waiting"
    own.board.restart(0)
    own.board.plug()
    until(client, lambda event: isinstance(event, Status) and event.state == "running")
    after = until(client, lambda event: isinstance(event, Firing) and event.unit in known)
    assert after.sample > before.sample
    assert client.status().lost_samples > waiting.lost_samples


def test_a_daemon_that_was_held_up_skips_ahead_and_says_so(own):
    client = own.client(["firing", "alarm"])
    take(client, 1)
    before = client.status()
    own.process.send_signal(signal.SIGSTOP)
    time.sleep(1.2)
    own.process.send_signal(signal.SIGCONT)
    until(client, lambda event: event.topic == "alarm" and event.kind == "skipping")
    after = eventually(
        lambda: (now := client.status()).skipped_samples > before.skipped_samples + RATE_HZ / 2 and now
    )
    assert after.lost_samples == before.lost_samples
    until(client, lambda event: isinstance(event, Firing) and event.sample > after.sample)

    # A new monitor does not take the samples that were skipped before its time for a new fault.
    until(client, lambda event: event.topic == "alarm" and (event.kind, event.active) == ("skipping", False))
    skipped, started = client.status().skipped_samples, []
    os.kill(own.child("monitor"), signal.SIGKILL)
    while not (
        (alarm := until(client, lambda event: event.topic == "alarm")).kind == "monitor" and not alarm.active
    ):
        started += [alarm.kind] * alarm.active
    assert "monitor" in started
    assert "skipping" not in started or client.status().skipped_samples > skipped


def test_units_and_names_survive_a_restart_and_nothing_survives_a_kill(own):
    client = own.client(["firing"])
    known = ids(client)
    client.rename(known[0], "Bízeps <1>")
    old_run = client.status().run
    assert own.stop(signal.SIGINT) == 0
    saved = bank_file.load(own.folder / "bank.json")
    own.start()
    first = until(client, lambda firing: firing.run != old_run)
    assert first.unit < saved.next_id
    names = {unit.unit: unit.name for unit in client.units()}
    assert first.unit in names and names[known[0]] == "Bízeps <1>"

    with pytest.raises(EmgdError, match="restarted since"):
        client.drop(known[0], run=old_run)
    client.rename(known[0], "seen again", run=first.run)
    assert {unit.unit: unit.name for unit in client.units()}[known[0]] == "seen again"

    children = own.children()
    assert len(children) == 2
    own.kill()
    eventually(lambda: all(map(has_ended, children)))


def edit(request, *ids):
    """On a busy machine the learner answers late, and the events show that it has obeyed."""
    try:
        request(*ids)
    except EmgdError as error:
        if "has not answered yet" not in str(error):
            raise


def test_live_edits(own):
    client = own.client(["unit"])
    # A unit that was loaded from a bank has no firings to sort until it has been through a round.
    until(client, lambda unit: (unit.group, unit.change) == (1, "changed"))
    (older, newer, third, *_), others = ids(client, 1), ids(client, 2)
    with pytest.raises(EmgdError, match="different groups"):
        client.merge(older, others[0])
    with pytest.raises(EmgdError, match="with itself"):
        client.merge(older, older)

    client.rename(third, "large")
    assert until(client, lambda unit: unit.change == "renamed").name == "large"
    edit(client.drop, third)
    until(client, lambda unit: (unit.unit, unit.change) == (third, "dropped"))
    edit(client.split, older)
    part = until(client, lambda unit: (unit.unit, unit.change) == (older, "split")).other
    assert part > max(others)
    edit(client.merge, part, older)
    assert until(client, lambda unit: (unit.unit, unit.change) == (part, "merged")).other == older
    assert not {part, third} & set(ids(client))
    assert {older, newer} <= set(ids(client))

    edit(client.relearn, 2)
    eventually(lambda: (anew := ids(client, 2)) and min(anew) > max(others))
    assert older in ids(client, 1)
