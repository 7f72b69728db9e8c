import time

import numpy as np
import pytest
from support.amplifiers import Rhx
from support.board import ramp
from support.reading import connect, missing, read_samples, read_until, read_until_notice, tune

from emgd_drivers.errors import SourceError
from emgd_drivers.network import intan_commands
from emgd_drivers.network.intan_commands import CommandPort
from emgd_drivers.stream import feed as feed_module


def test_chosen_channels_come_in_the_users_order_with_their_names_and_microvolts(start):
    rhx, feed = start(Rhx(channels=40, on_port_b=8, rate_hz=10_000 / 3), channels=[33, 1, 0, 1])
    info = connect(feed)
    assert (info.labels, info.rate_hz) == (("B-001", "biceps; deep", "A-000", "biceps; deep"), 10_000 / 3)
    assert info.rail_uv == pytest.approx(6389.6, abs=0.1)
    assert (rhx.outputs, rhx.blocks_a_write) == ({"a-000", "a-001", "b-001"}, 1)
    samples = read_samples(feed, 1)[0].samples
    index = round(float(samples[0, 2]) / 0.195) + 500
    np.testing.assert_allclose(samples, 0.195 * ramp(index, 128, 40)[:, [33, 1, 0, 1]], rtol=1e-6)


def test_the_inputs_that_are_enabled_come_in_volts_and_as_lines(start):
    _, feed = start(Rhx(channels=3, enabled=("analog-in-2", "digital-in-01", "digital-in-02")), channels=[2])
    assert connect(feed).aux == (
        ("ANALOG-IN-2", "V", False),
        ("DIGITAL-IN-01", "", True),
        ("DIGITAL-IN-02", "", True),
    )
    for first, samples in read_samples(feed, 500):
        index = np.arange(first, first + len(samples))
        np.testing.assert_allclose(
            samples[:, 1:], np.c_[index * 0 + 1, index // 100 % 2, index // 200 % 2], rtol=1e-6
        )


@pytest.mark.parametrize("version", ["3.4", "3.5"])
def test_a_run_of_our_own_is_stopped_and_the_connection_kept(start, version):
    rhx, feed = start(Rhx(version=version))
    read_samples(feed, 100)
    feed.close()
    assert rhx.mode == "Stop"
    read_samples(feed, 100)  # nobody pressed Connect
    assert rhx.mode == "Run"


@pytest.mark.parametrize("mode", ["Run", "Record", "Trigger"])
def test_the_users_own_run_is_left_alone_and_its_counter_followed(start, mode, caplog):
    rhx, feed = start(Rhx(mode=mode, blocks=10, first=2**32 - 50_000))
    blocks = read_samples(feed, 1)
    rhx.dropping = 2560
    read_until(feed, lambda: blocks[-1].first > 2**32 + 5000, blocks)
    feed.close()
    assert (rhx.mode, feed.lost_samples, missing(blocks)) == (mode, 2560, 2560)
    assert not [command for command in rhx.commands if command.startswith(("set runmode", "set tcpnumber"))]
    assert "already running" in caplog.text


@pytest.mark.parametrize("mode", ["Run", "Record"])
def test_what_the_user_starts_after_our_run_is_not_stopped(start, mode):
    rhx, feed = start(Rhx())
    read_samples(feed, 3000)
    rhx.press(mode)
    read_until_notice(feed, "counter_restart")
    feed.close()
    assert rhx.mode == mode


def test_a_dropped_waveform_connection_costs_an_exactly_counted_gap(start, monkeypatch):
    tune(monkeypatch, feed_module, counter_slack_s=60)  # an emulator that was held up counts late
    rhx, feed = start(Rhx())
    blocks = read_samples(feed, 3000)
    with rhx.lock:
        rhx.waveform_port.hang_up()
    read_until(feed, lambda: feed.lost_samples, blocks)
    assert "counter_restart" not in feed.notices()
    assert len({(round(float(b.samples[0, 0]) / 0.195) - b.first) % 1000 for b in blocks}) == 1
    feed.close()
    assert rhx.mode == "Stop"


def test_outputs_that_the_user_changes_are_not_misread(start):
    rhx, feed = start(Rhx(channels=3), channels=[1, 2])
    blocks = read_samples(feed, 300)
    rhx.outputs = {"a-000", "a-001", "a-002"}
    assert "other channels" in read_until_notice(feed, "source_gone", blocks)
    read_until(feed, lambda: feed.running, blocks)
    samples = np.concatenate([block.samples for block in blocks])
    assert set(np.rint((samples[:, 1] - samples[:, 0]) / 0.195).tolist()) <= {100, -900}
    assert rhx.outputs == {"a-001", "a-002"}


def test_a_frozen_rhx_holds_up_nothing_and_its_late_answers_are_not_misread(start, monkeypatch):
    rhx, feed = start(Rhx(mode="Record"))
    read_samples(feed, 300)
    monkeypatch.setattr(intan_commands, "ANSWER_S", 0.2)
    tune(monkeypatch, feed_module, silent_s=0.1, reopen_s=0.2)
    with rhx.lock:
        read_until(feed, lambda: "does not answer" in feed.notices().get("source_gone", ""))
    read_until(feed, lambda: feed.running)


def test_nothing_there_or_no_headstage_says_what_to_press(start):
    rhx, feed = start(Rhx(channels=0))
    with pytest.raises(SourceError, match="Rescan Ports"):
        connect(feed)
    rhx.unplug()
    time.sleep(0.05)
    for _ in range(2):  # as the connection ends, and with none to be had
        with pytest.raises(SourceError, match="Remote TCP Control and press Connect"):
            connect(feed)


@pytest.mark.parametrize(
    "command",
    ["execute manualstimtriggerpulse f1", "set a-000.stimenabled true", "get type;set runmode record"],
)
def test_no_other_command_can_be_sent(command):
    with pytest.raises(ValueError, match="does not send"):
        next(CommandPort(None, "RHX").ask(command))
