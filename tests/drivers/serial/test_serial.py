"""What is particular to serial ports and to the project's frame, through a real pty."""

import contextlib
import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support.board import Pty, PtyBoard, PtySpikerBox, frame, ramp
from support.reading import connect, is_ramp, missing, read_samples, read_until, read_until_notice

from emgd_drivers.errors import SourceError
from emgd_drivers.registry import make_source
from emgd_drivers.serial import board as serial
from emgd_drivers.serial import port, ports
from emgd_drivers.stream.feed import Feed

BOTH = pytest.mark.parametrize("board_type", [PtyBoard, PtySpikerBox])


def feed_on(spec, **options):
    options = {"scale_uv": 1} | options if spec.startswith("spikerbox") else options
    return contextlib.closing(Feed(make_source(spec, **options)))


@pytest.fixture
def wire(tmp_path):
    """A pty that the test writes, and a Feed that has opened it."""
    with Pty(tmp_path / "port") as pty, feed_on(f"serial:{pty.path}") as feed:
        assert feed.read(0) is None
        yield pty, feed


def send_all(pty, feed, data, stop):
    """Read up to sample `stop`."""
    blocks = []
    pty.send(data)
    return read_until(
        feed, lambda: not pty.send() and blocks and blocks[-1].first + len(blocks[-1].samples) >= stop, blocks
    )


@pytest.mark.parametrize("channels", [1, 32])
def test_every_damaged_sample_is_counted_and_no_other(wire, channels):
    data, damaged = [], 0
    for number in range(400):
        sent = bytearray(frame(32 * number, ramp(32 * number, 32, channels)))
        if number % 4 == 1:
            sent[number // 12 % len(sent)] ^= 0x10  # each byte of the header in turn
            sent, damaged = (sent, sent[: len(sent) // 2], b"")[number // 4 % 3], damaged + 32
        data.append(sent)
    blocks = send_all(*wire, b"".join(data), 400 * 32)
    assert wire[1].lost_samples == missing(blocks) == damaged
    assert is_ramp(blocks)


def test_boot_chatter_is_skipped_and_a_reboot_is_a_gap(wire):
    chatter = b"\x00\xffets Jun  8 rst:0x1 (POWERON_RESET)\r\n\xa5\x5a\x01"
    data = chatter + frame(90_000, ramp(0, 32, 2)) + chatter + frame(0, ramp(32, 32, 2))
    before, after = send_all(*wire, data, 90_065)
    assert before.first == 90_000
    assert after.first - 90_032 == wire[1].lost_samples > 0
    assert "counter_restart" in wire[1].notices()


def test_the_frame_describes_the_stream_and_a_change_of_gain_is_followed(wire):
    data = frame(0, [[8, -8]], 4000.0, 0.5, width=3) + frame(1, [[8, -8]], 4000.0, 2.0, width=3)
    blocks = send_all(*wire, data, 2)
    info = wire[1].info
    assert (info.rate_hz, info.labels, info.rail_uv) == (4000, ("ch1", "ch2"), (2**23 - 1) / 2)
    assert [block.samples.tolist() for block in blocks] == [[[4, -4]], [[16, -16]]]


def test_a_change_of_rate_is_not_followed(wire):
    pty, feed = wire
    pty.send(frame(0, [[1]]) + frame(1, [[1]], 1000.0))
    blocks = []
    assert "changed to 1 channels at 1000 Hz" in read_until_notice(feed, "source_gone", blocks)
    assert len(blocks) == 1


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (frame(0, np.zeros((1, 513))), "513 channels"),
        (frame(0, [[1]], rate_hz=0.0), "rate of 0 Hz"),
        (frame(0, [[1]], rate_hz=np.nan), "rate of nan Hz"),
        (frame(0, [[1]], rate_hz=1e9), r"rate of 1e\+09 Hz"),
        (frame(0, [[1]], scale_uv=0.0), "--scale"),
        (frame(0, [[1]], scale_uv=np.nan), "--scale"),
        (frame(0, [[1]], scale_uv=3e38), "--scale"),
    ],
    ids=range(7),
)
def test_a_stream_past_the_limits_is_refused(wire, data, message):
    wire[0].send(data)
    with pytest.raises(SourceError, match=message):
        connect(wire[1])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "sends nothing"),
        (b"512,498\r\n", "baud=N"),
        (frame(0, [[1]], version=2), "version 2"),
        (frame(0, [[1]])[:-4] + bytes(4), "CRC"),
    ],
    ids=range(4),
)
def test_a_port_with_no_usable_frame_says_why(wire, monkeypatch, data, message):
    monkeypatch.setattr(serial, "BOOT_S", 0)
    pty, feed = wire
    pty.send(data)
    read_until(feed, lambda: message in feed.notices().get("no_frames", ""))
    pty.send(frame(0, [[1]]))
    connect(feed)
    assert feed.notices() == {}


@pytest.mark.parametrize("scheme", ["serial", "spikerbox"])
@pytest.mark.parametrize(
    ("address", "message"),
    [
        ("", "needs a port"),
        ("{}/absent", "no serial port .*absent"),
        ("{}", "not a working serial port"),
        ("/dev/null", "not a working serial port"),
        ("{}/absent,baud=fast", "whole number"),
        ("{}/absent,buad=9600", "no setting 'buad'"),
    ],
)
def test_a_bad_address_is_explained(tmp_path, scheme, address, message):
    with pytest.raises(SourceError, match=message):
        connect(Feed(make_source(f"{scheme}:{address.format(tmp_path)}", scale_uv=1)))


def test_a_forbidden_port_names_the_remedy(tmp_path, monkeypatch):
    def forbid(*_, **__):  # root, as in CI, may open anything
        raise port.serial.SerialException(errno.EACCES, "Permission denied")

    monkeypatch.setattr(port.serial, "Serial", forbid)
    with Pty(tmp_path / "port") as pty, pytest.raises(SourceError, match=r"no permission.*(usermod|udev)"):
        connect(Feed(make_source(f"serial:{pty.path}")))


@BOTH
def test_a_second_reader_is_refused_and_the_first_loses_nothing(tmp_path, board_type):
    with board_type(tmp_path / "port") as board, feed_on(board.spec) as first, feed_on(board.spec) as second:
        blocks = read_samples(first, 100)
        with pytest.raises(SourceError, match="in use by"):
            connect(second)
        assert missing(blocks + read_samples(first, 100)) == 0


def test_the_program_that_holds_a_port_is_named(tmp_path):
    code = "import serial, sys; port = serial.Serial(sys.argv[1], exclusive=True); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with (
        Pty(tmp_path / "port") as pty,
        subprocess.Popen([sys.executable, "-c", code, pty.path], **pipes) as other,
    ):
        other.stdout.readline()
        with pytest.raises(SourceError, match=rf"in use by .*\(pid {other.pid}\)"):
            connect(Feed(make_source(f"serial:{pty.path}")))


def test_a_reader_that_ignores_the_lock_is_noticed(wire, monkeypatch):
    pty, feed = wire
    select = port.select.select

    def steal(*arguments):
        ready = select(*arguments)
        os.read(pty._slave, 100)
        return ready

    monkeypatch.setattr(port.select, "select", steal)
    pty.send(b"bytes")
    assert "another program" in read_until_notice(feed, "port_shared")


@BOTH
def test_a_usb_board_is_found_again_under_another_name(tmp_path, monkeypatch, board_type):
    ours, stranger = (ports.UsbId(0x1234, 1, number, "1.0") for number in ("A1", "B2"))
    with board_type(tmp_path / "ttyACM0") as board, feed_on(board.spec) as feed:
        plugged = [ports.Listed(board.device, "", ours)]
        monkeypatch.setattr(ports, "listed", lambda: plugged)
        read_samples(feed, 100)
        board.unplug()
        with board_type(tmp_path / "ttyACM0", channels=1) as other:
            plugged[:] = [ports.Listed(other.device, "", stranger)]
            assert "disconnected" in read_until_notice(feed, "source_gone")
            board.path = str(tmp_path / "ttyACM1")
            board.plug()
            plugged.append(ports.Listed(board.device, "", ours))
            read_until(feed, lambda: feed.running)
        assert feed.lost_samples > 0


@BOTH
@pytest.mark.parametrize("obeys", [True, False])
def test_an_ftdi_adapter_is_asked_for_low_latency(tmp_path, monkeypatch, board_type, obeys):
    with board_type(tmp_path / "port") as board, feed_on(board.spec) as feed:
        timer = tmp_path / Path(board.device).name / "latency_timer"
        timer.parent.mkdir()
        timer.write_text("16\n")
        monkeypatch.setattr(ports, "_USB_SERIAL", tmp_path)
        if obeys:
            monkeypatch.setattr(
                port.serial.Serial, "set_low_latency_mode", lambda *_: timer.write_text("1\n")
            )
        connect(feed)
        assert (f"echo 1 | sudo tee {timer}" in feed.notices().get("slow_adapter", "")) != obeys


FIRMWARE = """
#include <stdio.h>
#include "emgd_frame.c"

int main(void)
{
    static uint8_t buffer[EMGD_FRAME_BYTES(3, 8, WIDTH)];
    emgd_framer framer;
    if (emgd_init(&framer, buffer, sizeof buffer, 3, 9, WIDTH, 1, 1) ||
        emgd_init(&framer, buffer, 99999, 64, 129, 2, 1, 1) ||
        !emgd_init(&framer, buffer, sizeof buffer, 3, 8, WIDTH, 31250.0f, 0.25f))
        return 1;
    emgd_skip(&framer, UINT32_MAX - 19);
    for (int32_t i = 0; i < 80; i++) {
        int32_t counts[3] = {i, -400 * i, i % 2 ? INT32_MAX : INT32_MIN};
        if (i == 45) {
            emgd_skip(&framer, 3);
            i += 2;
        } else {
            fwrite(buffer, 1, emgd_add(&framer, counts), stdout);
        }
    }
    return 0;
}
"""


@pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")
@pytest.mark.parametrize("width", [2, 3])
def test_the_boards_c_file_talks_to_the_driver(wire, tmp_path, width):
    (tmp_path / "main.c").write_text(FIRMWARE)
    strict = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wconversion", "-Werror", "-O2"]
    board = Path(__file__).parents[3] / "deploy/board"
    subprocess.run(["gcc", *strict, f"-DWIDTH={width}", f"-I{board}", "main.c"], cwd=tmp_path, check=True)
    origin, highest = 2**32 - 20, 2 ** (8 * width - 1) - 1
    blocks = send_all(*wire, subprocess.check_output([tmp_path / "a.out"]), origin + 80)
    found = {
        i: row for first, samples in blocks for i, row in enumerate((samples * 4).tolist(), first - origin)
    }
    sent = [*range(40), *range(48, 80)]
    assert found == {i: [i, -400 * i, highest if i % 2 else -highest - 1] for i in sent}
    assert (wire[1].info.rate_hz, wire[1].lost_samples) == (31250, 8)
