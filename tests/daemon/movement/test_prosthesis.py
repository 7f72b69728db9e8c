"""From calibration to a moving hand, with the installed command and a simulated subject on a serial port."""

import contextlib
import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
from support.command import emgd
from support.daemon import PATIENCE_S, Daemon, eventually, until

from emgd.events import Cue
from emgd.storage.session_file import load_session

EXAMPLE = Path(__file__).parents[3] / "examples" / "hand_controller.py"


@contextlib.contextmanager
def background(*command, **options):
    with subprocess.Popen(command, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def test_calibrate_train_run_test_and_cut_the_signal(tmp_path):
    port, session, motors = tmp_path / "arm", tmp_path / "arm.session", tmp_path / "motors"
    daemon = Daemon(tmp_path, f"serial:{port}")
    endpoints = ["--publish", daemon.publish, "--control", daemon.control]

    def movement(*arguments):
        return emgd(tmp_path, "movement", *arguments).stdout

    with background("emgd", "movement", "subject", port, "--publish", daemon.publish) as subject:
        eventually(port.exists, 5 * PATIENCE_S)
        with daemon, motors.open("w") as log:
            daemon.wait_running()
            eventually(lambda: "Decomposition is off" in daemon.log)
            cues = daemon.client(["cue"])
            plan = ["--movement", "open hand,close hand", "--repetitions", 2, "--contract", 1.2, "--rest", 1]
            movement("calibrate", session, *plan, *endpoints)
            cue = until(cues, lambda cue: cue.phase == "contract")
            assert (cue.movement, cue.level, cue.step, cue.steps) == ("open hand", (0.2, 0.8), 1, 4)

            before = {(t.movement, t.repetition): t.samples for t in load_session(session).trials}
            movement("calibrate", session, "--redo", "close hand", "--repetition", 1, *endpoints)
            after = {(t.movement, t.repetition): t.samples for t in load_session(session).trials}
            changed = [
                take for take in after if not np.array_equal(before[take], after[take], equal_nan=True)
            ]
            assert (len(after), changed) == (4, [("close hand", 1)])

            movement("train", session)
            daemon.stop()
            daemon.arguments += ["--decoder", "arm.decoder", "--vote", "3"]
            daemon.start()
            daemon.wait_running()
            with background(sys.executable, EXAMPLE, daemon.publish, stdout=log):
                result = json.loads(
                    movement("test", "--trials", 1, "--rest", 0.7, "--timeout", 30, "--json", *endpoints)
                )
                assert (result["trials"], result["completion_rate"]) == (2, 100)
                assert result["completion_time_s"] >= 1.15

                events = daemon.client(["movement"])
                hold = {"task": "test", "phase": "contract", "movement": "close hand", "level": (0.6, 0.6)}
                events.cue(Cue(**hold))
                until(events, lambda event: event.movement == "close hand" and event.speed > 0.3)
                eventually(lambda: "grip +" in motors.read_text().rstrip().rpartition("\n")[2])
                subject.send_signal(signal.SIGKILL)
                end = eventually(lambda: (now := events.status()).state == "waiting" and now).sample
                cut = until(events, lambda event: (event.fault, event.sample) == ("lost", end))
                later = [
                    until(events, lambda event: event.sent_unix_s > cut.sent_unix_s + 0.3),
                    events.receive(PATIENCE_S),
                ]
                assert {(event.movement, event.speed) for event in later} == {("rest", 0)}
                eventually(lambda: motors.read_text().endswith("stop (lost)\n"))

                daemon.kill()
                eventually(lambda: motors.read_text().endswith("stop (no events)\n"))
