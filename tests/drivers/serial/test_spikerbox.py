"""What is particular to SpikerBoxes, through a real pty."""

import array
import contextlib
import errno
import fcntl
import termios
import time

import pytest
from serial import serialposix
from support.board import PtySpikerBox
from support.reading import connect, is_ramp, ramp_offset, read_samples, read_until, read_until_notice, tune

from emgd_drivers.errors import SourceError
from emgd_drivers.registry import make_source
from emgd_drivers.serial import ports, spikerbox
from emgd_drivers.stream import lateness
from emgd_drivers.stream.feed import Feed


@pytest.fixture
def start(tmp_path):
    def start(*arguments, settings="", **keywords):
        box = stack.enter_context(PtySpikerBox(tmp_path / "port", *arguments, **keywords))
        return box, stack.enter_context(
            contextlib.closing(Feed(make_source(box.spec + settings, scale_uv=1)))
        )

    with contextlib.ExitStack() as stack:
        yield start


@pytest.mark.parametrize(
    ("hardware_type", "channels", "bits", "rate_hz", "name"),
    [
        ("UNIBOX", 2, 14, 42661.5, "Spike Station"),
        ("MSBPCDC", 2, 10, 10_000, "Muscle SpikerBox Pro"),
        ("NSBPCDC", 4, 10, 5000, "Neuron SpikerBox Pro"),
        ("NRNSBPRO", 2, 14, 10_000, "Neuron SpikerBox Pro"),
        ("NRNSBPRO", 2, 14, 20_000, "Neuron SpikerBox Pro"),
        ("HUMANSB", 3, 14, 5000, "Human SpikerBox"),
        ("HEARTSS", 4, 10, 2500, "Heart and Brain SpikerShield"),
        ("HBLEOSB", 1, 10, 10_000, "Heart and Brain SpikerBox"),
        ("NEURONSS", 1, 10, 2e6 / 199, "Neuron SpikerBox"),
        ("HBSBPRO", 2, 10, 1000, "Heart and Brain SpikerBox Pro"),
        ("EXTCLAW", 3, 10, 896, "Claw"),
        ("UNIBOX", 4, 14, 42661.5, "Spike Station"),
        ("NRNSBPRO", 4, 14, 10_000, "Neuron SpikerBox Pro"),
        ("MSBPCDC", 3, 10, 10_000, "Muscle SpikerBox Pro"),
        ("HHIBOX", 1, 10, 10_000, "Human-Human Interface"),
    ],
)
def test_the_model_is_detected(start, hardware_type, channels, bits, rate_hz, name):
    box, feed = start(hardware_type, channels=channels, bits=bits, rate_hz=rate_hz)
    info = connect(feed)
    assert (info.channels, info.rate_hz, info.rail_uv) == (channels, rate_hz, 2 ** (bits - 1) - 1)
    assert info.name.startswith(name)
    box.messages += [b"EVNT:2;", b"FWV:0.01;HWV:0.01;"]
    blocks = read_until(feed, lambda: not box.messages) + read_samples(feed, 100)
    assert is_ramp(blocks, ramp_offset(blocks[0], 1), 1)
    assert feed.lost_samples == 0


def test_the_gain_is_not_guessed_at():
    with pytest.raises(SourceError, match="Give --scale"):
        make_source("spikerbox:/dev/ttyACM0")


@pytest.mark.parametrize("hardware_type", ["MUSCLESS", "MUSCUSB1"])
def test_a_model_with_no_sample_clock_has_its_measured_rate(start, hardware_type):
    assert connect(start(hardware_type, channels=1, rate_hz=9700)[1]).rate_hz == pytest.approx(9700, rel=0.02)


def test_a_pro_is_started_and_stopped_and_told_nothing_else(start):
    box, feed = start()
    connect(feed)
    feed.close()
    while box.started:
        time.sleep(0.01)
    assert set(box.commands) == {"b:;", "start:;", "h:;"}


def test_a_shield_is_set_to_the_channels_asked_for(start):
    info = connect(start("MUSCLESS", channels=1, rate_hz=5000, settings=",channels=2")[1])
    assert (info.channels, info.rate_hz) == (2, pytest.approx(5000, rel=0.05))


def test_an_expansion_board_that_adds_channels_is_not_misread(start):
    box, feed = start()
    blocks = read_samples(feed, 100)
    box.messages.append(b"BRD:1;")
    box.channels = 4
    assert "4 channels at 10000 Hz" in read_until_notice(feed, "source_changed", blocks)
    assert is_ramp(blocks, ramp_offset(blocks[0], 1), 1)


def test_whole_frames_that_vanish_are_counted_from_the_timing(start, monkeypatch):
    tune(monkeypatch, lateness, window_s=0.1)
    box, feed = start()
    read_samples(feed, 3000)
    box.dropping = 8000
    assert "estimates" in read_until_notice(feed, "estimated_gap")
    read_until(feed, lambda: feed.lost_samples)
    assert feed.lost_samples == pytest.approx(8000, rel=0.2)


def test_a_box_that_does_not_answer_is_known_by_its_usb_id(start, monkeypatch):
    monkeypatch.setattr(ports, "usb_id", lambda _: ports.UsbId(0x2E73, 0x000D, "1", ""))
    assert connect(start(None, bits=14)[1]).rate_hz == 42661.5


def test_a_bootloader_is_sent_nothing(start, monkeypatch):
    monkeypatch.setattr(ports, "usb_id", lambda _: ports.UsbId(0x2E73, 0x000B, "1", ""))
    box, feed = start(None)
    with pytest.raises(SourceError, match="bootloader"):
        connect(feed)
    assert box.receive() == b""
    assert box.commands == []


def test_a_box_with_no_name_needs_to_be_given_one(start, monkeypatch):
    monkeypatch.setattr(spikerbox, "GIVE_UP_S", 0.3)
    box, feed = start(None, channels=1)
    with pytest.raises(SourceError, match=r"model=NAME|no SpikerBox is sending"):
        connect(feed)
    monkeypatch.undo()
    with contextlib.closing(Feed(make_source(f"{box.spec},model=hbleosb", scale_uv=1))) as named:
        assert connect(named).rate_hz == 10_000


def test_an_unknown_model_is_not_guessed_at(start):
    with pytest.raises(SourceError, match=r"'NEWBOX'.*model="):
        connect(start("NEWBOX")[1])


def test_its_odd_speed_is_set_where_the_c_library_takes_only_standard_ones(start, monkeypatch):
    def tcsetattr(descriptor, when, attributes):
        if serialposix.BOTHER in attributes[4:6]:
            raise termios.error(errno.EINVAL, "Invalid argument")
        real(descriptor, when, attributes)

    real = termios.tcsetattr
    monkeypatch.setattr(termios, "tcsetattr", tcsetattr)
    box, feed = start(settings=",baud=222222")
    connect(feed)
    fcntl.ioctl(box._slave, serialposix.TCGETS2, settings := array.array("i", [0] * 64))
    assert settings[10] == 222_222
