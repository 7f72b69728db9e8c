"""One suite for all drivers. The `lsl` cases exist only inside the namespace that test_lsl.py makes."""

import contextlib

import numpy as np
import pytest
from support.board import RATE_HZ, SCALE_UV, PtyBoard, PtySpikerBox, ramp
from support.lsl import LslBoard, is_isolated
from support.reading import (
    connect,
    delivered,
    is_ramp,
    missing,
    ramp_offset,
    read_samples,
    read_until,
    read_until_notice,
)

from emgd.sim_source import open_sim
from emgd_drivers import clock, lsl
from emgd_drivers import feed as feed_module
from emgd_drivers.errors import SourceError
from emgd_drivers.feed import Feed
from emgd_drivers.files.wfdb_writer import write_wfdb
from emgd_drivers.registry import make_source

DEVICES = ["lsl"] if is_isolated() else ["serial", "spikerbox"]
OF_A_RAMP = DEVICES if is_isolated() else [*DEVICES, "recording"]
ALL = DEVICES if is_isolated() else [*OF_A_RAMP, "sim"]


@pytest.fixture
def start(driver, tmp_path, monkeypatch):
    """Returns (a device of two channels, a Feed on it). `pace` is a share of the declared rate."""
    monkeypatch.setattr(lsl, "UNIQUE_S", 0)
    monkeypatch.setattr(clock, "WINDOW_S", 0.15)
    monkeypatch.setattr(feed_module, "RETRY_S", 0.02)

    def start(pace=1.0, step_s=0.002, **options):
        device, paced = None, {"pace_hz": pace * RATE_HZ, "step": round(step_s * RATE_HZ)}
        if driver == "serial":
            device = PtyBoard(tmp_path / "port", **paced)
        elif driver == "spikerbox":
            device = PtySpikerBox(
                tmp_path / "port", "MUSCLESS", rate_hz=pace * 5000, step=round(step_s * 5000)
            )
            options = {"scale_uv": SCALE_UV} | options
        elif driver == "lsl":
            device = LslBoard(**paced)
        elif driver == "recording":
            write_wfdb(tmp_path / "ramp.hea", [ramp(0, 50_000, 2) * SCALE_UV], RATE_HZ, ["a", "b"], SCALE_UV)
        spec = {"sim": "sim:channels=2", "recording": str(tmp_path / "ramp.hea")}.get(driver)
        source = make_source(spec or stack.enter_context(device).spec, schemes={"sim": open_sim}, **options)
        return device, stack.enter_context(contextlib.closing(Feed(source)))

    with contextlib.ExitStack() as stack:
        yield start


@pytest.mark.parametrize("driver", ALL)
def test_blocks_follow_one_another_and_suit_the_kernels(start, driver):
    _, feed = start()
    info = connect(feed)
    assert (info.channels, info.rate_hz) == (2, 5000 if driver == "spikerbox" else RATE_HZ)
    blocks = read_samples(feed, 1000)
    assert missing(blocks) == feed.lost_samples == 0
    assert feed.running
    assert driver == "serial" or blocks[0].first == 0
    for first, samples in blocks:
        assert type(first) is int
        assert (samples.dtype, samples.shape[1], samples.flags.carray) == (np.float32, 2, True)
    if driver != "sim":
        assert is_ramp(blocks, 0 if driver == "serial" else ramp_offset(blocks[0]))


@pytest.mark.parametrize("driver", ALL)
def test_a_closed_source_opens_again(start):
    _, feed = start()
    blocks = read_samples(feed, 100)
    feed.close()
    blocks += read_samples(feed, 100)
    assert missing(blocks) == feed.lost_samples


@pytest.mark.parametrize("driver", OF_A_RAMP)
def test_rate_scale_and_channels_can_be_overridden(start, driver):
    _, feed = start(rate_hz=20_000.0, scale_uv=2.0, channels=[1, 0])
    assert connect(feed).rate_hz == 20_000
    assert feed.info.labels in (("ch2", "ch1"), ("b", "a"))
    samples = np.concatenate([block.samples for block in read_samples(feed, 300)])
    count_uv = 2.0 * SCALE_UV if driver == "lsl" else 2.0  # the outlet sends floats, not counts
    assert np.median(np.diff(samples[:, 0])) == count_uv
    assert set(np.unique(samples[:, 0] - samples[:, 1]) / count_uv) <= {100, -900}


@pytest.mark.parametrize("driver", ALL)
def test_a_channel_that_is_not_there_is_refused(start):
    with pytest.raises(SourceError, match="--channels"):
        connect(start(channels=[2])[1])


@pytest.mark.parametrize("driver", DEVICES)
def test_a_device_that_vanishes_is_resumed_after_a_counted_gap(start):
    device, feed = start()
    blocks = read_samples(feed, 300)
    device.unplug()
    read_until_notice(feed, "source_gone", blocks)
    assert not feed.running
    away_from = device.index
    read_until(feed, lambda: device.index > away_from + 0.2 * feed.info.rate_hz, blocks)
    device.plug()
    read_until(feed, lambda: feed.running, blocks)
    assert missing(blocks) == feed.lost_samples > 0
    assert "source_gone" not in feed.notices()


@pytest.mark.parametrize("driver", DEVICES)
def test_a_device_that_returns_as_another_is_refused_until_it_is_as_it_was(start, monkeypatch):
    monkeypatch.setattr(feed_module, "REOPEN_S", 0.1)
    device, feed = start()
    blocks = read_samples(feed, 100)
    device.unplug()
    device.channels = 1
    device.plug()
    assert "back with 1 channels" in read_until_notice(feed, "source_changed", blocks)
    device.unplug()
    device.channels = 2
    device.plug()
    read_until(feed, lambda: feed.running, blocks)
    assert {block.samples.shape[1] for block in blocks} == {2}
    assert "source_changed" not in feed.notices()


@pytest.mark.parametrize("driver", DEVICES)
def test_a_frozen_device_is_noticed(start, monkeypatch):
    monkeypatch.setattr(feed_module, "SILENT_S", 0.1)
    device, feed = start()
    read_samples(feed, 100)
    device.paused = True
    assert "stopped sending" in read_until_notice(feed, "source_silent")
    assert not feed.running
    device.paused = False
    read_until(feed, lambda: feed.running)
    assert "source_silent" not in feed.notices()


@pytest.mark.parametrize("driver", DEVICES)
def test_half_the_declared_rate_in_bursts_is_reported_and_is_no_gap(start):
    _, feed = start(pace=0.5, step_s=0.0175)
    blocks = read_until(feed, lambda: {"wrong_rate", "lumps"} <= set(feed.notices()))
    read_until(feed, lambda: abs(feed.true_rate_hz / feed.info.rate_hz - 0.5) < 0.05, blocks)
    assert delivered(blocks) > 0
    assert missing(blocks) == feed.lost_samples == 0


@pytest.mark.parametrize("driver", OF_A_RAMP)
def test_a_wrong_unit_is_reported(start, monkeypatch):
    monkeypatch.setattr(clock, "WINDOW_S", 0.02)
    assert "too small" in read_until_notice(start(scale_uv=1e-6)[1], "implausible_scale")
