import math

import numpy as np
import pytest
from support.board import ramp
from support.reading import is_ramp, missing, read_samples, read_until

from emgd_drivers.registry import make_source
from emgd_drivers.source import StreamInfo
from emgd_drivers.stream import replay
from emgd_drivers.stream.feed import Feed
from emgd_drivers.stream.replay import Player

INFO = StreamInfo("ramp", 32_000.0, ("a", "b"))


class FakeTime:
    now = 50.0

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(replay, "time", fake := FakeTime())
    return fake


def test_each_millisecond_is_handed_out_when_it_is_due(clock):
    player = Player(INFO, lambda: [ramp(0, 3200, 2)])
    player.open(0)
    clock.sleep(10)  # start-up does not count
    for number in range(100):
        first, samples = player.read(1)
        assert (first, len(samples), clock.now) == (32 * number, 32, pytest.approx(60.001 + number / 1000))
    with pytest.raises(EOFError):
        player.read(1)


def test_a_late_reader_gets_all_that_is_due_and_an_early_one_nothing(clock):
    player = Player(INFO, lambda: [ramp(0, 3200, 2)], speed=2)
    assert player.read(0) is None
    clock.sleep(0.01001)
    assert len(player.read(0).samples) == 640
    assert player.read(0) is None


def test_a_recordings_lost_span_is_a_gap_and_its_end_is_the_end():
    samples = ramp(0, 1000, 2).astype(np.float32)
    samples[290:310] = np.nan
    chunks = [samples[:300], samples[:0], samples[300:]]
    feed, blocks = Feed(Player(INFO, lambda: chunks, math.inf, ["It is cut short."])), []
    with pytest.raises(EOFError):
        read_until(feed, lambda: False, blocks)
    assert [(first, len(kept)) for first, kept in blocks] == [(0, 290), (310, 690)]
    assert feed.lost_samples == missing(blocks) == 20
    assert is_ramp(blocks, scale_uv=1)
    assert feed.notices()["recording_warning"] == "It is cut short."


def test_a_files_other_channels_are_played_in_their_own_units(tmp_path):
    emg, trigger = np.random.default_rng(0).normal(0, 50, 4000), np.arange(4000) // 1000 % 2 * 5
    rows = np.c_[np.arange(4000) / 100, emg, trigger, emg[::-1]]
    rows[7, 0] = np.nan
    header = "Force (N),EMG (uV),Trigger (V),Probe (mV)"
    np.savetxt(tmp_path / "a.csv", rows, delimiter=",", header=header, comments="")
    feed = Feed(make_source(str(tmp_path / "a.csv"), rate_hz=40_000, aux=[3]))
    samples = np.concatenate([block.samples for block in read_samples(feed, 4000)])
    assert [one[:2] for one in feed.info.aux] == [("Force", "N"), ("Trigger", "V"), ("Probe", "mV")]
    np.testing.assert_allclose(samples, rows[:, [1, 0, 2, 3]], rtol=1e-6)
    assert (feed.info.skipped, feed.lost_samples, feed.notices()) == ((1, 2), 0, {})
