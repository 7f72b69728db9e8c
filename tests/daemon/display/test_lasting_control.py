"""A running daemon, while the simulated subject's electrodes turn, move and fail."""

import contextlib
import itertools
import threading
import time

import pytest
from playwright.sync_api import expect
from support.board import Pty
from support.daemon import Daemon, eventually, until
from support.display import Display

from emgd.errors import EmgdError
from emgd.events import Cue
from emgd.movement.subject_board import frame
from emgd.storage.decoder_file import load_decoder, save_decoder
from emgd_dsp.movement.decoder import RING, Recipe
from emgd_dsp.movement.subject import Subject
from emgd_dsp.movement.training import tabulate, train

STEPS = itertools.count()
MOVEMENTS = ["grip", "point", "pinch"]


class Pupil(Subject):
    """Follows the cues, and waits for the decoder: however either is held up, no window is passed over."""

    speed = 5  # at most, in multiples of real time
    missing = None  # the cue that it does not follow
    decided = 0  # the sample at which the latest window ended
    gone = False

    def play(self, port, client):
        sent, due = 0, 0.0
        while not self.gone:
            waiting = port.send() or (self.decided and sent >= self.decided + 100)
            event = client.receive(0.01 if waiting else max(due - time.monotonic(), 0))
            if isinstance(event, Cue):
                movement = "rest" if event.movement == self.missing else event.movement
                self.intend(movement, event.level, event.duration_s)
            elif event and is_decision(event):
                self.decided = event.sample
            elif not event and not waiting:
                due = time.monotonic() + 25 / self.rate_hz / self.speed
                port.send(frame(sent, self.read(25)[0], self.rate_hz))
                sent += 25


def is_decision(event):
    """Whether it is of a window. The others say rest while the source or the decoder is held up."""
    return event.processing_s > 0


@contextlib.contextmanager
def running(folder, recipe, *options):
    subject = Pupil(1000, 8)
    table = tabulate(subject.calibrate(MOVEMENTS, rest_s=1.5), recipe.features)
    save_decoder(folder / "arm.decoder", train(table, recipe)[0])
    with (
        Pty(folder / "port") as port,
        Daemon(folder, f"serial:{port.path}", "--decoder", "arm.decoder", *options) as daemon,
    ):
        thread = threading.Thread(target=subject.play, args=[port, daemon.client(["cue", "movement"])])
        thread.start()
        try:
            daemon.wait_running()
            eventually(lambda: subject.decided)
            yield subject, daemon
        finally:
            subject.gone = True
            thread.join()


def make(client, movement):
    """Hold a movement for a second and a half, and return the last ten decisions."""
    start = client.cue(Cue("test", "contract", movement, level=(0.5, 0.5), step=next(STEPS)))
    until(client, lambda event: event.sample > start + 1000)
    return [until(client, is_decision) for _ in range(10)]


def controlled(client):
    return [sum(event.movement == name for event in make(client, name)) >= 8 for name in MOVEMENTS]


def alarms(client):
    return {(alarm.kind, alarm.channel) for alarm in client.status().alarms}


def test_control_comes_back_after_a_turn_and_goes_on_without_a_lead(tmp_path):
    with running(tmp_path, RING, "--spare", 1) as (subject, daemon):
        client = daemon.client(["movement"])
        assert all(controlled(client))
        subject.turn = 3
        rounds = [controlled(client) for _ in range(3)]
        assert not all(rounds[0]) and all(rounds[-1])
        assert make(client, "grip")[-1].turn == 3

        subject.pulled = 4
        assert all(controlled(client))
        assert {(event.fault, *event.spared) for event in make(client, "grip")} == {(None, 5)}
        assert eventually(lambda: ("spared", 5) in alarms(client))


def test_a_moved_socket_raises_an_alarm_and_the_page_renews_the_decoder(tmp_path, page):
    with (
        running(tmp_path, Recipe()) as (subject, daemon),
        Display("display", "--publish", daemon.publish, "--control", daemon.control, "--port", 0) as display,
    ):
        page.goto(display.address + "#/movement")
        client, old = daemon.client(["movement"]), (tmp_path / "arm.decoder").read_bytes()
        subject.turn = 3
        assert max(event.confidence for name in MOVEMENTS for event in make(client, name)) < 0.5
        expect(page.locator('.alarm[data-kind="unfamiliar"]')).to_contain_text("emgd movement adapt")
        expect(page.locator("#decision-note")).to_contain_text("unlike the calibration")

        subject.speed = 1
        page.locator("#adapt").click()
        page.get_by_role("button", name="Start").click()
        page.wait_for_function("() => document.getElementById('cue-movement').textContent === 'grip'")
        assert until(client, lambda event: event.fault == "adapting").movement == "rest"
        for request in (client.adapt, lambda: client.cue(Cue("test", "contract", "grip"))):
            with pytest.raises(EmgdError, match="being renewed already"):
                request()
        subject.speed = Pupil.speed
        expect(page.locator("#cue-text")).to_contain_text("renewed, and saved as arm-adapted-")
        expect(page.locator('.alarm[data-kind="unfamiliar"]')).to_have_count(0)
        assert eventually(lambda: ("unfamiliar", None) not in alarms(client))
        assert all(controlled(client))
        assert load_decoder(tmp_path / client.status().decoder.file).movements == tuple(MOVEMENTS)
        assert client.status().decoder.file != "arm.decoder"
        assert (tmp_path / "arm.decoder").read_bytes() == old

        # The old decoder knows nothing of the turn.
        page.locator("#revert").dblclick()
        expect(page.locator("#cue-text")).to_have_text("The decoder is arm.decoder again.")
        expect(page.locator("#revert")).to_be_hidden()
        subject.turn = 0
        assert all(controlled(client))

        client.cue(Cue("test", "rest", "rest", duration_s=600))
        expect(page.locator("#adapt")).to_be_disabled()
        other = daemon.client()
        for request in (other.adapt, lambda: other.cue(Cue("test", "contract", "grip"))):
            with pytest.raises(EmgdError, match="A Motion Test is cueing"):
                request()
        client.cue(Cue("test", "done", "rest"))

        subject.missing = "point"
        client.adapt(2, 2)
        expect(page.locator("#cue-movement")).to_contain_text("Not adapted")
        expect(page.locator("#cue-text")).to_contain_text("point is no stronger than rest")
        assert client.status().decoder.file == "arm.decoder"
        assert {event.movement for event in make(client, "rest")} == {"rest"}
