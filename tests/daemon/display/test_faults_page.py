"""What the page says when things go wrong, on a real daemon that reads a board and decodes movements."""

import numpy as np
from playwright.sync_api import expect
from support.board import PtyBoard
from support.daemon import PATIENCE_S, Daemon
from support.display import Display
from support.movement import RATE_HZ, make_decoder, signal

from emgd.events import Cue
from emgd.storage.decoder_file import save_decoder


def test_cues_decisions_alarms_and_the_death_and_return_of_every_part(tmp_path, page):
    save_decoder(tmp_path / "decoder", make_decoder())
    state, veil = page.locator("#state"), page.locator("#veil")
    with (
        PtyBoard(tmp_path / "port", signal("open", RATE_HZ), rate_hz=RATE_HZ, step=10) as board,
        Daemon(tmp_path, board.spec, "--decoder", tmp_path / "decoder") as daemon,
    ):
        endpoints = "--publish", daemon.publish, "--control", daemon.control
        with Display("display", *endpoints, "--port", 0) as display:
            page.goto(display.address + "#/movement")
            daemon.wait_running()
            expect(state).to_have_text("Live")
            expect(page.locator("#decision")).to_have_text("open")
            cue = Cue("test", "contract", "<b>close</b>", duration_s=600, progress=0.25, step=2, steps=9)
            daemon.client().cue(cue)
            expect(page.locator("#cue-movement")).to_have_text("<b>close</b>")
            expect(page.locator("#cue-task")).to_have_text("Motion Test · 2 of 9")
            expect(page.locator("#completion-text")).to_have_text("25 %")

            sound = board.counts
            board.counts = sound * np.array([1, 0, 1])
            alarm = page.locator('.alarm[data-kind="flat"]')
            expect(alarm).to_contain_text("Channel 2 is flat. Check its electrode")
            expect(page.locator("#decision")).to_have_text("rest")
            expect(page.locator("#decision-note")).to_contain_text("flat on channel 2")
            board.counts = sound
            expect(alarm).to_have_count(0)

            board.paused = True
            expect(state).to_have_text("No data")
            expect(veil).to_be_visible()
            board.paused = False
            expect(page.locator("#decision")).to_have_text("open")

            page.click("#to-monitor")
            page.click("#relearn")
            page.evaluate("location.hash = '#/movement'")
            daemon.kill()
            expect(veil).to_contain_text("The daemon does not answer")
            expect(page.locator("#decision")).to_have_text("\N{EN DASH}")
            daemon.start()
            expect(state).to_have_text("Live")
            expect(page.locator("#decision")).to_have_text("open")
            page.click("dialog .primary")
            expect(page.locator("#toast")).to_contain_text("restarted since, so nothing was done")
            assert display.stop() == 0

        expect(veil).to_contain_text("No connection to the display")
        with Display("display", *endpoints, "--port", display.port):
            expect(veil).to_be_hidden()
            expect(page.locator("#decision")).to_have_text("open")


def test_a_playback_that_ends_is_no_fault(tmp_path, page):
    np.save(tmp_path / "short.npy", signal("open", 4 * RATE_HZ))
    daemon = Daemon(tmp_path, "short.npy", "--rate", RATE_HZ, "--scale", 1)
    with Display("display", "--publish", daemon.publish, "--control", daemon.control, "--port", 0) as display:
        page.goto(display.address)
        with daemon:
            assert daemon.process.wait(PATIENCE_S) == 0
        for _ in range(2):
            page.wait_for_timeout(2000)  # longer than a daemon may be silent
            expect(page.locator("#state")).to_have_text("Ended")
            expect(page.locator("#veil")).to_contain_text("The signal has ended")
            page.reload()
