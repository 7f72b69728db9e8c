import json

import numpy as np
import pytest
from support.amplifiers import OpenEphys, falcon_message, ttl_word
from support.reading import connect, is_ramp, missing, read_samples, read_until, read_until_notice

from emgd_drivers.errors import SourceError
from emgd_drivers.network import openephys
from emgd_drivers.network.openephys_stream import parse


@pytest.mark.parametrize("name", ["ADC1", "AUX1", "A1_AUX3"])
def test_labels_skip_holes_and_an_input_is_in_volts(start, name):
    gui = OpenEphys(np.full((10, 3), 2.0), first=2**40)
    gui.names[1] = name
    _, feed = start(gui)
    info = connect(feed)
    assert (info.labels, info.aux[0], info.skipped) == (("CH1", "CH5"), (name, "V", False), (1,))
    block = read_samples(feed, 1)[0]
    assert (block.first >= 2**40, block.samples[0, :3].tolist()) == (True, [2, 2, 2])


@pytest.mark.parametrize("falcon", [False, True])
def test_a_nameless_channel_that_may_be_in_volts_is_refused_until_the_user_says(start, falcon):
    def opened(**options):
        gui = OpenEphys(np.array([[50, 2.0]] * 10), falcon=falcon)
        gui.names = {0: None, 1: None}
        feed = start(gui, **options)[1]
        return read_samples(feed, 1)[0].samples[0, :2].tolist(), feed.info.channels, feed.info.aux[0].unit

    with pytest.raises(SourceError, match=r"channel 2 may be in volts.*--aux 2"):
        opened()
    assert opened(aux=[1]) == ([50, 2], 1, "V")
    assert opened(channels=[0]) == ([50, 0], 1, "")
    assert opened(channels=[1], scale_uv=1e6) == ([2e6, 0], 1, "")


@pytest.mark.parametrize("falcon", [False, True])
def test_a_ttl_line_changes_at_its_sample(start, falcon):
    _, feed = start(OpenEphys(falcon=falcon))
    blocks = read_samples(feed, 3000)
    assert feed.info.aux[2] == ("TTL3", "", True)
    for first, samples in (block for block in blocks if block.first > blocks[0].first + 200):
        assert (samples[:, 2:] @ 2 ** np.arange(8) == ttl_word(np.arange(first, first + len(samples)))).all()


@pytest.mark.parametrize("channel", [0, 2])
def test_a_block_that_lacks_a_channel_is_lost_whole(start, channel):
    gui, feed = start(OpenEphys(channels=3))
    blocks = read_samples(feed, 100)
    gui.skipping = channel
    read_until(feed, lambda: feed.lost_samples, blocks)
    assert 0 < feed.lost_samples == missing(blocks) < 600
    assert is_ramp((first, samples[:, :3]) for first, samples in blocks)


def test_a_restart_at_another_rate_is_not_taken_for_the_same_stream(start):
    gui, feed = start(OpenEphys())
    read_samples(feed, 100)
    gui.rate_hz = 20_000
    assert "20000 Hz" in read_until_notice(feed, "source_changed")


def test_a_stopped_or_absent_gui_says_what_to_press(start, monkeypatch):
    gui, feed = start(OpenEphys())
    gui.paused = True
    assert "Press Play" in read_until_notice(feed, "not_acquiring")
    feed.close()
    gui.unplug()
    monkeypatch.setattr(openephys, "ANSWER_S", 0.2)
    with pytest.raises(SourceError, match=r"nothing answers.*ZMQ Interface"):
        connect(feed)


def test_the_old_plugin_is_refused_by_name():
    with pytest.raises(SourceError, match=r"GUI 0\.5"):
        parse([b"DATA\0", json.dumps({"message_no": 1, "type": "data"}).encode(), bytes(8)])


def test_falcons_first_block_leaves_its_sample_number_out():
    parts = parse(falcon_message(0, np.array([[1, 2], [3, 4]]), 30_000))[1:]
    assert [(part.first, part.samples.tolist()) for part in parts] == [(0, [1, 3]), (0, [2, 4])]
