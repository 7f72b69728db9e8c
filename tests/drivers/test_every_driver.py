"""One suite for all drivers. The `lsl` cases exist only inside the namespace that test_lsl.py makes."""

import contextlib

import numpy as np
import pytest
from support.amplifiers import OpenEphys, Quattrocento, Rhx, SoundCard, plugged_in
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
    tune,
)

from emgd.service.sim_source import open_sim
from emgd_drivers.errors import SourceError
from emgd_drivers.files.wfdb_writer import write_wfdb
from emgd_drivers.lsl import inlet as lsl
from emgd_drivers.registry import make_source
from emgd_drivers.stream import clock
from emgd_drivers.stream import feed as feed_module
from emgd_drivers.stream.feed import Feed

AMPLIFIERS = {"intan": 30_000, "openephys": 30_000, "falcon": 30_000, "quattrocento": 10_240, "sound": 48_000}
RATES_HZ = {"spikerbox": 5000, **AMPLIFIERS}
COUNTING = ("serial", "openephys", "falcon")  # their counter is the ramp's index
DEVICES = ["lsl"] if is_isolated() else ["serial", "spikerbox", *AMPLIFIERS]
OF_A_RAMP = DEVICES if is_isolated() else [*DEVICES, "recording"]
ALL = DEVICES if is_isolated() else [*OF_A_RAMP, "sim"]


@pytest.fixture
def start(driver, tmp_path, monkeypatch):
    """Returns (a device of two channels, a Feed on it). `pace` is a share of the declared rate."""
    monkeypatch.setattr(lsl, "UNIQUE_S", 0)
    tune(monkeypatch, clock, window_s=0.15)
    tune(monkeypatch, feed_module, retry_s=0.02)

    def start(pace=1.0, step_s=0.002, **options):
        device, paced = None, {"pace_hz": pace * RATE_HZ, "step": round(step_s * RATE_HZ)}
        if driver == "serial":
            device = PtyBoard(tmp_path / "port", **paced)
        elif driver == "spikerbox":
            device = PtySpikerBox(
                tmp_path / "port", "HEARTSS", rate_hz=pace * 5000, step=round(step_s * 5000)
            )
            options = {"scale_uv": SCALE_UV} | options
        elif driver in AMPLIFIERS:
            step = round(step_s * RATES_HZ[driver])
            device = {
                "intan": lambda: Rhx(pace=pace, blocks=max(1, step // 128)),
                "openephys": lambda: OpenEphys(pace=pace, step=step),
                "falcon": lambda: OpenEphys(pace=pace, step=step, falcon=True),
                "quattrocento": lambda: Quattrocento(pace=pace, step=step),
                "sound": lambda: plugged_in(SoundCard(pace=pace, step=step), monkeypatch),
            }[driver]()
            options = ({} if driver in COUNTING else {"scale_uv": SCALE_UV}) | options
            options = ({"channels": [0, 1]} if driver == "quattrocento" else {}) | options
        elif driver == "lsl":
            device = LslBoard(**paced)
        elif driver == "recording":
            write_wfdb(tmp_path / "ramp.hea", [ramp(0, 50_000, 2) * SCALE_UV], RATE_HZ, ["a", "b"], SCALE_UV)
        spec = {"sim": "sim:channels=2", "recording": str(tmp_path / "ramp.hea")}.get(driver)
        device = device and stack.enter_context(device)
        source = make_source(spec or device.spec, schemes={"sim": open_sim}, **options)
        return device, stack.enter_context(contextlib.closing(Feed(source)))

    with contextlib.ExitStack() as stack:
        yield start


@pytest.mark.parametrize("driver", ALL)
def test_blocks_follow_one_another_and_suit_the_kernels(start, driver):
    _, feed = start()
    info = connect(feed)
    assert (info.channels, info.rate_hz) == (2, RATES_HZ.get(driver, RATE_HZ))
    blocks = read_samples(feed, 1000)
    assert missing(blocks) == feed.lost_samples == 0
    assert feed.running
    assert driver in (*COUNTING, "quattrocento") or blocks[0].first == 0
    for first, samples in blocks:
        assert type(first) is int
        assert (samples.dtype, samples.shape[1], samples.flags.carray) == (
            np.float32,
            2 + len(info.aux),
            True,
        )
    blocks = [block._replace(samples=block.samples[:, :2]) for block in blocks]
    if driver != "sim":
        assert is_ramp(blocks, 0 if driver in COUNTING else ramp_offset(blocks[0]))


@pytest.mark.parametrize("driver", ALL)
def test_a_closed_source_opens_again(start):
    _, feed = start()
    blocks = read_samples(feed, 100)
    feed.close()
    blocks += read_samples(feed, 100)
    assert missing(blocks) == feed.lost_samples


@pytest.mark.parametrize("driver", OF_A_RAMP)
def test_rate_scale_and_channels_can_be_overridden(start, driver):
    rate_hz = 48_000.0 if driver == "sound" else 20_000.0  # a card is set to the rate, and would resample
    _, feed = start(rate_hz=rate_hz, scale_uv=2.0, channels=[1, 0])
    assert connect(feed).rate_hz == rate_hz
    assert feed.info.labels[1] in ("ch1", "a", "A-000", "CH1", "IN1-1")
    samples = np.concatenate([block.samples for block in read_samples(feed, 300)])
    count_uv = 2.0 * SCALE_UV if driver in ("lsl", "openephys", "falcon") else 2.0  # floats, not counts
    assert np.median(np.diff(samples[:, 0])) == count_uv
    assert set(np.unique(samples[:, 0] - samples[:, 1]) / count_uv) <= {100, -900}


@pytest.mark.parametrize("driver", ALL)
def test_a_channel_that_is_not_there_is_refused(start):
    with pytest.raises(SourceError, match="--channels"):
        connect(start(channels=[600])[1])


@pytest.mark.parametrize("driver", DEVICES)
def test_a_device_that_vanishes_is_resumed_after_a_counted_gap(start):
    device, feed = start()
    blocks = read_samples(feed, 100)
    device.unplug()
    read_until_notice(feed, "source_gone", blocks)
    assert not feed.running
    away_from = device.index
    read_until(feed, lambda: device.index > away_from + 0.2 * feed.info.rate_hz, blocks)
    device.plug()
    read_until(feed, lambda: feed.running, blocks)
    assert missing(blocks) == feed.lost_samples > 0
    assert "source_gone" not in feed.notices()


@pytest.mark.parametrize("driver", [name for name in DEVICES if name not in ("quattrocento", "sound")])
def test_a_device_that_returns_as_another_is_refused_until_it_is_as_it_was(start, monkeypatch):
    tune(monkeypatch, feed_module, reopen_s=0.1)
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
    assert {block.samples.shape[1] for block in blocks} == {2 + len(feed.info.aux)}
    assert "source_changed" not in feed.notices()


@pytest.mark.parametrize("driver", DEVICES)
def test_a_frozen_device_is_noticed(start, monkeypatch):
    tune(monkeypatch, feed_module, silent_s=0.1)
    device, feed = start()
    read_samples(feed, 100)
    device.paused = True
    assert "stopped sending" in read_until_notice(feed, "source_silent")
    assert not feed.running
    device.paused = False
    read_until(feed, lambda: feed.running)
    assert "source_silent" not in feed.notices()


@pytest.mark.parametrize("driver", DEVICES)
def test_half_the_declared_rate_in_bursts_is_reported_and_is_no_gap(start, driver):
    _, feed = start(pace=0.5, step_s=0.0175)
    expected = {"wrong_rate"} if driver in AMPLIFIERS else {"wrong_rate", "lumps"}
    blocks = read_until(feed, lambda: expected <= set(feed.notices()))
    read_until(feed, lambda: abs(feed.true_rate_hz / feed.info.rate_hz - 0.5) < 0.05, blocks)
    if driver in AMPLIFIERS:  # for these, large blocks are normal
        read_until(feed, lambda: delivered(blocks) > 0.6 * feed.info.rate_hz, blocks)
        assert "lumps" not in feed.notices()
    assert delivered(blocks) > 0
    assert missing(blocks) == feed.lost_samples == 0


@pytest.mark.parametrize("driver", OF_A_RAMP)
def test_a_wrong_unit_is_reported(start, monkeypatch):
    tune(monkeypatch, clock, window_s=0.02)
    assert "too small" in read_until_notice(start(scale_uv=1e-6)[1], "implausible_scale")
