"""What is particular to LSL, against real outlets. test_lsl.py runs this in a loopback-only namespace."""

import contextlib
import re
import time
from types import SimpleNamespace

import numpy as np
import pytest
from support.board import RATE_HZ, ramp
from support.lsl import is_isolated, make_outlet
from support.reading import connect, delivered, is_ramp, missing, read_samples, read_until, read_until_notice

from emgd.cli.devices import devices
from emgd.service.hot_path import HotPath
from emgd_drivers import survey
from emgd_drivers.errors import SourceError
from emgd_drivers.lsl import inlet as lsl
from emgd_drivers.registry import make_source
from emgd_drivers.stream.feed import Feed
from emgd_drivers.stream.ring import Ring
from emgd_dsp.records import MUP

assert is_isolated(), "run test_lsl.py instead"


@pytest.fixture
def feed_on(monkeypatch):
    monkeypatch.setattr(lsl, "UNIQUE_S", 0)

    def feed_on(spec, **options):
        feed = stack.enter_context(contextlib.closing(Feed(make_source(spec, **options))))
        connect(feed)
        return feed

    with contextlib.ExitStack() as stack:
        yield feed_on


def push(outlet, first, length, clock_s=1000.0):
    """A chunk of the ramp, with stamps computed from the sample clock."""
    outlet.push_chunk(ramp(first, length, 2).astype(np.float32), clock_s + (first + length - 1) / RATE_HZ)


def push_steadily(outlet, feed, stop):
    blocks = []
    for first in range(0, stop, 400):
        push(outlet, first, 400)
        blocks += read_samples(feed, 400)
    return blocks


@pytest.mark.parametrize(
    ("kind", "unit", "microvolts"),
    [
        ("int16", ["\N{MICRO SIGN}V", "mV", "Volts", "-6", "-3"], [1, 1e3, 1e6, 1, 1e3]),
        ("double64", None, [1] * 5),
    ],
)
def test_units_and_formats(feed_on, kind, unit, microvolts):
    outlet = make_outlet("units", 5, kind=kind, unit=unit)
    feed = feed_on("lsl:units", scale_uv=None if unit else 1)
    outlet.push_chunk([[-3] * 5])
    assert read_samples(feed, 1)[0].samples.tolist() == [[-3 * scale for scale in microvolts]]


@pytest.mark.parametrize(("unit", "channel"), [(None, 1), (["uV", "counts"], 2)])
def test_a_missing_unit_is_not_guessed_at(feed_on, unit, channel):
    outlet = make_outlet(f"unitless{channel}", 2, unit=unit)
    with pytest.raises(SourceError, match=f"no voltage unit for channel {channel}.*--scale"):
        feed_on(f"lsl:{outlet.get_info().name()}")


def test_force_and_a_trigger_keep_their_units_and_a_stated_factor_is_applied(feed_on):
    import pylsl

    info = pylsl.StreamInfo("mixed", "EMG", 3, 10_000, "int16", "mixed")
    channels = info.desc().append_child("channels")
    for described in ("Grip", "N", "0.5"), ("EMG1", "microvolts", "0.1"), ("Trigger", "V", ""):
        channel = channels.append_child("channel")
        for key, value in zip(("label", "unit", "scaling_factor"), described, strict=True):
            channel.append_child_value(key, value)
    outlet = pylsl.StreamOutlet(info)
    feed = feed_on("lsl:mixed")
    outlet.push_chunk([[30, 200, 5]])
    assert read_samples(feed, 1)[0].samples.tolist() == [[20, 15, 5]]
    assert (feed.info.labels, feed.info.skipped) == (("EMG1",), (0, 2))
    assert feed.info.aux == (("Grip", "N", False), ("Trigger", "V", False))


def test_a_gap_in_computed_stamps_is_exact_and_a_step_back_is_none(feed_on):
    outlet = make_outlet("it's a name: with [signs]")
    feed = feed_on("lsl:it's a name: with [signs]")
    blocks = push_steadily(outlet, feed, 10_000)
    push(outlet, 13_000, 100)
    blocks += read_samples(feed, 100)
    push(outlet, 13_100, 100, clock_s=900.0)
    blocks += read_samples(feed, 100)
    assert feed.lost_samples == missing(blocks) == 3000
    assert is_ramp(blocks, scale_uv=1)
    assert "-100.000 s" in feed.notices()["clock_step"]


def test_nans_are_a_gap(feed_on):
    outlet = make_outlet("nans")
    feed = feed_on("lsl:nans")
    samples = ramp(0, 100, 2).astype(np.float32)
    samples[40:50, 0], samples[50, 1] = np.nan, np.inf
    outlet.push_chunk(samples)
    blocks = read_samples(feed, 89)
    assert feed.lost_samples == missing(blocks) == 11
    assert is_ramp(blocks, scale_uv=1)


def test_a_reader_that_stalls_is_two_seconds_behind_at_most_and_counts_the_rest(feed_on):
    outlet = make_outlet("backlog")
    feed = feed_on("lsl:backlog")
    for first in range(0, 10_000, 400):
        push(outlet, first, 400)
    time.sleep(0.2)  # a busy reader takes them in a few long pulls
    read_samples(feed, 10_000)
    stop = 10_000 + 80_000
    inlet, held = feed._source._inlet, -1
    # In halves, so that it is the inlet that overflows. An outlet drops from within a chunk, whose
    # samples share one stamp, and then nothing shows the loss until the next chunk.
    for first, least in (10_000, 40_000), (50_000, lsl.BUFFER_S * RATE_HZ):
        push(outlet, first, 40_000)
        while held != (held := inlet.samples_available()) or held < least:
            time.sleep(0.2)
    assert held == lsl.BUFFER_S * RATE_HZ
    blocks = []
    read_until(feed, lambda: delivered(blocks) + feed.lost_samples >= stop - 10_000, blocks)
    assert is_ramp(blocks, scale_uv=1)
    assert feed.lost_samples == 80_000 - delivered(blocks) > 0


def test_an_outlet_that_returns_at_another_rate_is_refused(feed_on):
    outlet = make_outlet("fickle")
    feed = feed_on("lsl:fickle")
    del outlet
    _outlet = make_outlet("fickle", rate_hz=1000)
    assert "at 1000 Hz, not 2 at 31250 Hz" in read_until_notice(feed, "source_changed")


def test_streams_that_cannot_be_used_are_refused_by_name_and_listed(feed_on, monkeypatch, capsys):
    _outlets = [
        make_outlet("twin", source_id="left"),
        make_outlet("twin", 3, source_id="right"),
        make_outlet("cues", 1, 0, "string", None),
        make_outlet("presses", 1, 0),
    ]
    for name, message in [("cues", "cues holds text"), ("presses", "presses has no regular rate")]:
        with pytest.raises(SourceError, match=message):
            feed_on(f"lsl:{name}")
    assert feed_on("lsl:twin@right").info.channels == 3
    monkeypatch.setattr(lsl, "SEARCH_S", 0.2)
    with pytest.raises(SourceError, match="no LSL stream called twim"):
        feed_on("lsl:twim")
    monkeypatch.undo()

    def refuses_to_guess():
        try:
            feed_on("lsl:twin")
        except SourceError as error:
            return re.search(r"2 LSL streams .*lsl:twin@left .* or lsl:twin@right", str(error))

    def lists_them():
        devices()
        listing = capsys.readouterr().out
        twins = ["lsl:twin@left\n      EMG, 2 channels at 31250 Hz", "lsl:twin@right\n      EMG, 3 channels"]
        return all(text in listing for text in [*twins, "problem: It holds text"])

    # On a loaded machine an outlet may miss a search.
    monkeypatch.setattr(survey, "SEARCH_S", 0.7)
    assert any(refuses_to_guess() for _ in range(5))
    assert any(lists_them() for _ in range(10))


def test_markers_are_stamped_on_the_clock_of_a_sender_that_delivers_late(feed_on):
    import pylsl

    outlet = make_outlet("late")
    feed = feed_on("lsl:late", channels=[0])
    firing = SimpleNamespace(process=lambda first, _: np.array([(first, 0, 1, 1.0, False)], MUP))
    sent, zero = [], pylsl.local_clock()
    hot_path = HotPath(feed, Ring(1, 1000), firing, SimpleNamespace(send=sent.append))
    for first in range(0, 96_000, 300):
        time.sleep(max(0, zero + (first + 300) / RATE_HZ + 0.04 - pylsl.local_clock()))
        push(outlet, first, 300, zero)
        hot_path.step(0.1)
    true_s = zero + sent[-1].sample / RATE_HZ
    assert feed.source_time(sent[-1].sample) == pytest.approx(true_s, abs=0.003)
    assert sent[-1].host_s > true_s + 0.039
