import numpy as np
import pytest
from support.amplifiers import Quattrocento
from support.reading import connect, missing, read_samples, read_until

from emgd_drivers.errors import SourceError
from emgd_drivers.network import quattrocento
from emgd_drivers.network.quattrocento import WideCounter
from emgd_drivers.network.quattrocento_stream import crc8

NOISE = np.random.default_rng(0).integers(-3000, 3000, (1000, 2)) * Quattrocento.scale_uv
START = bytes.fromhex("D9 09 00" + " 00 00 1C" * 12 + " EC")
STOP = bytes.fromhex("80 09 00" + " 00 00 1C" * 12 + " D0")


class Waiting(Quattrocento):
    """It counts only once it has been started, so its counter cannot wrap before a late reader has come."""

    def tick(self, sending):
        if self.acquiring:
            super().tick(sending)
        else:
            self.index -= self.step


def is_noise(blocks):
    """Whether each sample is the one that its counter names; the emulator's starts at 65,000."""
    return all(
        np.allclose(b.samples[:, :2], NOISE[(b.first + np.arange(len(b.samples))) % 1000]) for b in blocks
    )


def test_the_crc_has_its_check_value():
    assert crc8(b"123456789") == 0xA1


def test_a_session_left_running_is_stopped_first_and_ours_at_the_end(start):
    device, feed = start(Quattrocento(NOISE))
    info = connect(feed)
    assert (info.rate_hz, info.channels, info.rail_uv) == (10_240, 96, pytest.approx(16_666, abs=1))
    assert [info.labels[at] for at in (0, 31, 32)] == ["IN1-1", "IN2-16", "MULTIPLE IN1-1"]
    feed.close()
    assert device.messages == [STOP, START, STOP]


def test_the_auxiliary_inputs_are_in_volts_and_the_trigger_is_at_its_sample(start):
    _, feed = start(Quattrocento(first=0), channels=[1, 96 + 15])
    aux = connect(feed).aux
    assert (feed.info.labels, aux[0], aux[-1]) == (
        ("IN1-2", "AUX16"),
        ("AUX1", "V", False),
        ("TRIGGER", "", True),
    )
    for first, samples in read_samples(feed, 500):
        np.testing.assert_allclose(samples[:, 2], 0.152588, rtol=1e-5)
        assert (samples[:, -1] == np.arange(first, first + len(samples)) // 128 % 2).all()


def test_the_settings_reach_the_device(start):
    device, feed = start(Quattrocento(), ",rate=5120,inputs=4,highpass=100,mode=bipolar")
    assert (connect(feed).channels, feed.info.rate_hz, feed.info.labels[383]) == (
        384,
        5120,
        "MULTIPLE IN4-64",
    )
    assert (device.messages[1][0], device.messages[1][5]) == (0xD7, 0x2E)


@pytest.mark.parametrize(("fault", "size", "lost"), [("dropping", 640, 640), ("slip", 1001, 6)])
def test_a_gap_or_a_slip_is_counted_exactly_across_the_counters_wrap(start, fault, size, lost):
    device, feed = start(Waiting(NOISE, first=55_000, left_running=False))
    blocks = read_samples(feed, 100)
    with device.lock:
        setattr(device, fault, size)
    read_until(feed, lambda: blocks[-1].first > 67_000 and feed.lost_samples, blocks)
    assert feed.lost_samples == missing(blocks) == lost
    assert is_noise(blocks)


@pytest.mark.parametrize("gap", [10, 65_000, 70_000, 200_000])
def test_a_gap_longer_than_the_counters_lap_gets_its_laps_from_the_clock(gap):
    counter = WideCounter(10_240)
    assert counter.widen(5, 100, 105 / 10_240) == 5
    assert counter.widen((105 + gap) % 65_536, 100, (205 + gap) / 10_240 + 0.3) == 105 + gap


def test_silence_and_absence_say_what_to_do(start, monkeypatch):
    monkeypatch.setattr(quattrocento, "START_S", 0.1)
    device, feed = start(Quattrocento())
    device.paused = True
    with pytest.raises(SourceError, match=r"sends no samples.*off and on"):
        connect(feed)
    device.unplug()
    with pytest.raises(SourceError, match="Switch the Quattrocento on"):
        connect(feed)
