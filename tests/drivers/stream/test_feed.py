"""The driver-independent layer, on a scripted source and a simulated clock."""

import numpy as np
import pytest
from support.reading import delivered, missing

from emgd_drivers.errors import SourceError
from emgd_drivers.source import Block, StreamInfo
from emgd_drivers.stream.feed import Feed

RATE = 10_000
NOISE = np.random.default_rng(0).normal(0, 10, (5000, 2)).astype(np.float32)


class Script:
    """Steps are (when it arrives, a Block or an error). Using a block takes `cost` times its length."""

    def __init__(self, steps, cost=0.0, live=True):
        self.steps, self.cost, self.live, self.time = iter(steps), cost, live, 0.0
        self.feed = Feed(self, lambda: self.time)
        self.seen, self.lags = {}, []

    def open(self, timeout_s):
        return StreamInfo("board", RATE, ("a", "b"), live=self.live)

    def read(self, timeout_s):
        when, step = next(self.steps, (0, EOFError()))
        self.time = max(self.time, when)
        if isinstance(step, Exception):
            raise step
        return step

    def close(self):
        pass

    def run(self):
        blocks = []
        while True:
            try:
                block = self.feed.read(0)
            except EOFError:
                return blocks
            for kind in self.feed.notices():
                self.seen.setdefault(kind, self.time)
            self.lags.append(self.feed.lag_s)
            self.time += self.cost * len(block.samples) / RATE if block else 0.001 * (not self.feed.running)
            blocks += [block] if block else []


def steady(seconds, first=0, start_s=0.0, true_rate=RATE, length=50, jitter_s=0.0, gain=1):
    rng = np.random.default_rng(1)
    for index in range(0, round(seconds * true_rate), length):
        when = start_s + (index + length) / true_rate + rng.exponential(jitter_s)
        yield when, Block((first + index) % 2**32, NOISE[:length] * gain)


def test_the_counter_is_unwrapped_with_a_gap_across_the_wrap():
    script = Script([*steady(0.01, 2**32 - 120), *steady(0.01, 30, 0.015)])
    assert [block.first - 2**32 for block in script.run()] == [-120, -70, 30, 80]
    assert script.feed.lost_samples == 50
    assert list(script.seen) == ["samples_lost"]


def test_the_wrap_itself_is_nothing():
    script = Script(steady(0.02, 2**32 - 75))
    assert [block.first - 2**32 for block in script.run()] == [-75, -25, 25, 75]
    assert script.seen == {}


@pytest.mark.parametrize(
    ("before", "after"),
    [(10**6, 0), (3 * 10**9, 0), (0, 15_000), (0, 10_000), (10**6, 10**6 + 10_000)],
    ids=["back", "seemingly a day ahead", "ahead, but by too little", "just where it stopped", "paused"],
)
def test_a_counter_that_restarts_is_a_gap_as_long_as_the_absence(before, after):
    script = Script([*steady(1, before), (1, SourceError("unplugged")), *steady(1, after, start_s=4)])
    blocks = script.run()
    assert script.feed.lost_samples == missing(blocks) == 3 * RATE
    assert set(script.seen) == {"source_gone", "counter_restart", "samples_lost"}
    assert "source_gone" not in script.feed.notices()


@pytest.mark.parametrize("after", [2000, 2050])
def test_a_restart_that_meets_the_old_count_within_a_second_is_a_gap_too(after):
    script = Script([*steady(0.2), (0.2, SourceError("unplugged")), *steady(0.2, after, start_s=0.7)])
    assert missing(script.run()) == script.feed.lost_samples == RATE // 2


def test_a_counter_that_ran_on_gives_the_gap_exactly():
    script = Script([*steady(1), (1, OSError("unplugged")), *steady(1, 40_123, start_s=4)])
    assert script.run()[-1].first == 50_073
    assert script.feed.lost_samples == 30_123
    assert "counter_restart" not in script.seen


def test_a_frame_sent_twice_is_used_once():
    one, two, three = steady(0.015, 1000)
    script = Script([one, two, two, three])
    assert [block.first for block in script.run()] == [1000, 1050, 1100]
    assert script.seen == {}


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 1e30])
def test_what_is_not_a_number_is_lost_and_the_rest_is_kept(value):
    samples = NOISE[:50].copy()
    samples[[0, 10, 11, 49], 1] = value
    script = Script([(0.005, Block(0, samples)), *steady(0.005, 50, 0.005)])
    blocks = script.run()
    assert [(first, len(kept)) for first, kept in blocks] == [(1, 9), (12, 37), (50, 50)]
    np.testing.assert_array_equal(blocks[1].samples, NOISE[12:49])
    assert script.feed.lost_samples == 4
    assert "channel 2" in script.feed.notices()["invalid_samples"]


def test_a_drivers_arrays_are_made_fit_for_the_kernels():
    read_only = np.frombuffer(NOISE[:50].tobytes(), np.float32).reshape(50, 2)
    arrays = [NOISE[:50].astype(float), np.asfortranarray(NOISE[:50]), read_only]
    blocks = Script((0, Block(50 * i, array)) for i, array in enumerate(arrays)).run()
    assert [block.samples.dtype == np.float32 and block.samples.flags.carray for block in blocks] == [
        True
    ] * 3


def test_a_recording_that_cannot_be_read_on_is_an_error():
    with pytest.raises(SourceError, match="bad sector"):
        Script([*steady(0.01), (1, OSError("bad sector"))], live=False).run()


def test_a_rate_12_ppm_off_is_found_and_used_for_host_times():
    true_rate = RATE * (1 + 12e-6)
    script = Script(steady(200, true_rate=true_rate, length=100, jitter_s=0.002))
    script.run()
    assert script.feed.true_rate_hz / RATE - 1 == pytest.approx(12e-6, abs=0.5e-6)
    assert script.feed.host_time(2_000_000) == pytest.approx(2_000_000 / true_rate, abs=1e-4)


@pytest.mark.parametrize("share", [0.5, 0.96, 2.0])
@pytest.mark.parametrize("good_s", [0, 30])
def test_a_wrong_rate_is_reported_within_seconds_and_is_no_lag(share, good_s):
    script = Script([*steady(good_s), *steady(8, good_s * RATE, good_s, share * RATE, 25, jitter_s=0.001)])
    script.run()
    assert list(script.seen) == ["wrong_rate"]
    assert script.seen["wrong_rate"] < good_s + 5.1
    assert script.feed.true_rate_hz == pytest.approx(share * RATE, rel=1e-3)
    assert script.lags[-1] < 0.01


def test_a_slow_reader_sees_its_lag_and_does_not_blame_the_source():
    script = Script(steady(20), cost=1.25)
    script.run()
    assert script.lags[-1] == pytest.approx(5, abs=0.05)
    assert (script.seen, script.feed.true_rate_hz) == ({}, pytest.approx(RATE))


def test_working_off_a_backlog_is_not_a_fast_source():
    script = Script(((max(when, 4), block) for when, block in steady(30)), cost=0.7)
    script.run()
    assert script.seen == {}
    assert script.lags[-1] < 0.001


def test_a_source_that_pauses_leaves_no_lasting_lag():
    script = Script([*steady(15), *steady(15, 15 * RATE, 15.5)])
    script.run()
    assert script.feed.host_time(30 * RATE) == pytest.approx(30.5)
    assert (script.seen, script.feed.true_rate_hz) == ({}, pytest.approx(RATE))


@pytest.mark.parametrize("lump_ms", [16, 35])
def test_lumps_are_named_and_are_no_gap(lump_ms):
    steps = ((np.ceil(when * 1000 / lump_ms) * lump_ms / 1000, block) for when, block in steady(6, length=10))
    script = Script(steps)
    blocks = script.run()
    assert (delivered(blocks), script.feed.lost_samples, list(script.seen)) == (6 * RATE, 0, ["lumps"])
    assert f"{lump_ms} ms apart" in script.feed.notices()["lumps"]


@pytest.mark.parametrize(
    ("gain", "word"), [(1e-6, "small"), (1e-3, "small"), (1e3, "large"), (0, ""), (20, "")]
)
def test_an_implausible_scale_is_reported(gain, word):
    script = Script(steady(6, gain=gain))
    script.run()
    message = script.feed.notices().get("implausible_scale", "")
    assert f"too {word}" in message if word else not message


def test_a_notice_of_something_past_ends():
    script = Script([*steady(1), *steady(6, RATE + 50, 1.005)])
    script.run()
    assert (list(script.seen), script.feed.notices()) == (["samples_lost"], {})
