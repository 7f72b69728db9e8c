"""`emgd run` on bad input and on sources that misbehave."""

import os
import signal

import numpy as np
import pytest
from support import movement
from support.board import RATE_HZ, PtyBoard
from support.daemon import Daemon, eventually, until

from emgd import EmgdError
from emgd.storage.decoder_file import save_decoder
from emgd.storage.event_log import read_events


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "No source is given"),
        (["missing.hea"], "missing.hea"),
        (["serial:no-such-port"], "no-such-port"),
        (["sim", "--method", "best"], "Choose from: full"),
        (["sim", "--group", "1-x"], "not a list of channels"),
        (["sim:channels=2", "--group", "1-3"], "there are only 2"),
        (["sim", "--bank", "notes.txt"], "is not a unit bank"),
        (["sim", "--decoder", "notes.txt"], "notes.txt"),
    ],
)
def test_a_mistake_gets_one_message(tmp_path, arguments, words):
    (tmp_path / "notes.txt").write_text("keep me")
    with Daemon(tmp_path, *arguments) as daemon:
        assert daemon.process.wait() == 1
        assert words in daemon.log.splitlines()[-1]
        assert "Traceback" not in daemon.log
    assert (tmp_path / "notes.txt").read_text() == "keep me"


def test_status_comes_while_compiling_and_a_signal_ends_that_cleanly(tmp_path):
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    with Daemon(tmp_path, "sim", env=env, installed=True) as daemon:
        client = daemon.client(["status"])
        assert until(client, lambda status: status.detail == "compiling the kernels").state == "waiting"
        with pytest.raises(EmgdError, match="Wait for the state `running`"):
            client.relearn()
        children = daemon.children()
        assert daemon.stop(signal.SIGTERM) == 0
        assert "Compiling" in daemon.log
    for pid in children:
        with pytest.raises(ProcessLookupError):
            os.kill(pid, 0)


def test_a_board_at_half_its_rate_in_lumps_with_a_flat_and_a_railed_channel(tmp_path):
    samples = np.stack([np.zeros(1000), np.full(1000, 1e6)], 1)
    with (
        PtyBoard(tmp_path / "port", samples, step=550, pace_hz=RATE_HZ / 2) as board,
        Daemon(tmp_path, board.spec) as daemon,
    ):
        client = daemon.client(["status"])
        daemon.wait_running()
        until(client, lambda status: {"wrong_rate", "flat"} <= {alarm.kind for alarm in status.alarms})
        until(client, lambda status: status.true_rate_hz == pytest.approx(RATE_HZ / 2, rel=0.05))
        status = until(
            client,
            lambda s: {each.channel for each in s.alarms if each.kind in ("flat", "clipping")} == {1, 2},
        )
        assert (status.lost_samples, status.units) == (0, 0)
        eventually(lambda: "Alarm: Channel 1 is flat" in daemon.log)
        with pytest.raises(EmgdError, match="--bank FILE"):
            client.save_bank()


def test_a_surface_recording_with_a_hole_is_watched_to_its_end_undecomposed(tmp_path):
    samples = np.random.default_rng(0).normal(0, 50, (2000, 3)).astype(np.float32)
    samples[500:600, 2] = np.nan
    samples[-100:, 1] = np.repeat([3000, -3000] * 5, 10)
    np.save(tmp_path / "arm.npy", samples)
    with Daemon(
        tmp_path, "arm.npy", "--rate", 2000, "--scale", 1, "--channels", "2-3", "--record", "."
    ) as daemon:
        assert daemon.process.wait() == 0
        assert "Decomposition is off" in daemon.log
    (log,) = tmp_path.glob("*.events.jsonl")
    last = [event for event in read_events(log) if event["topic"] == "status"][-1]
    assert (last["sample"], last["lost_samples"], len(last["labels"])) == (2000, 100, 2)
    assert [alarm["channel"] for alarm in last["alarms"] if alarm["kind"] == "clipping"] == [1]
    assert (last["state"], last["detail"], last["decomposing"]) == ("waiting", "stopped", False)


def test_the_last_window_is_decoded_and_the_last_word_is_rest(tmp_path):
    save_decoder(tmp_path / "arm", movement.make_decoder())
    np.save(tmp_path / "use.npy", movement.signal("open", 1000))
    options = "--rate", movement.RATE_HZ, "--scale", 1, "--decoder", "arm", "--record", "."
    with Daemon(tmp_path, "use.npy", *options) as daemon:
        assert daemon.process.wait() == 0
    (log,) = tmp_path.glob("*.events.jsonl")
    movements = [event for event in read_events(log) if event["topic"] == "movement"]
    assert max(event["sample"] for event in movements if not event["fault"]) == 1000
    assert (movements[-1]["movement"], movements[-1]["fault"]) == ("rest", "lost")
