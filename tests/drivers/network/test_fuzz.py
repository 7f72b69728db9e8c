"""The parsers on damaged streams, cut anywhere: they hold little, and what they let through is right."""

import contextlib
import json
import random

import numpy as np
import pytest
from support.amplifiers import falcon_message, zmq_interface_message

from emgd_drivers.errors import SourceError
from emgd_drivers.network.intan_commands import values_in
from emgd_drivers.network.intan_stream import MAGIC, WaveformParser
from emgd_drivers.network.openephys_stream import Assembler, parse
from emgd_drivers.network.quattrocento_stream import CONFIRM_FRAMES, FrameParser
from emgd_drivers.registry import make_source

SEEDS = pytest.mark.parametrize("seed", range(10))


def spliced(rng, data, times):
    """Take bytes out and put bytes in."""
    for _ in range(times):
        at = rng.randrange(len(data))
        data = (
            data[:at]
            + rng.choice([b"", MAGIC, rng.randbytes(rng.randrange(300))])
            + data[at + rng.randrange(300) :]
        )
    return data


def fed(rng, parser, data, most_held):
    found, at = [], 0
    while at < len(data):
        found += parser.feed(data[at : (at := at + rng.choice([1, 3, 500, 9000]))])
        assert len(parser._held) <= most_held
    return found


@SEEDS
def test_intan(seed):
    rng, frames = random.Random(seed), np.zeros(128 * 100, [("index", "<u4"), ("words", "<u2", (2,))])
    frames["index"], frames["words"] = (
        np.arange(len(frames)),
        np.frombuffer(MAGIC, "<u2"),
    )  # all data is magic
    frames["words"][::2] = np.random.default_rng(seed).integers(0, 65536, (len(frames) // 2, 2))
    data = spliced(rng, b"".join(MAGIC + block.tobytes() for block in frames.reshape(-1, 128)), 10)
    parser = WaveformParser(2)
    blocks = fed(rng, parser, data, parser.block_bytes)
    assert len(blocks) >= 80
    # No check covers a block's last words.
    assert all((words == frames["words"][first : first + 128])[:-1].all() for first, words in blocks)
    assert fed(rng, WaveformParser(3), data, 2000) == []


@SEEDS
def test_quattrocento(seed):
    rng, frames = random.Random(seed), np.random.default_rng(seed).integers(-99, 99, (3000, 120), np.int16)
    frames[:, -8] = np.arange(64_000, 67_000).astype(np.int16)
    data = spliced(rng, frames.tobytes()[rng.randrange(240) :], 10)
    runs = fed(rng, FrameParser(120), data, (CONFIRM_FRAMES + 1) * 240)
    rows = [
        (run == frames[(first - 64_000) % 65_536 :][: len(run)])[:, :112].all(axis=1) for first, run in runs
    ]
    assert sum(map(len, rows)) > 2600
    assert np.concatenate(rows).all()
    assert fed(rng, FrameParser(120), rng.randbytes(50_000), (CONFIRM_FRAMES + 1) * 240) == []


@SEEDS
def test_open_ephys(seed):
    rng, delivered = random.Random(seed), 0
    odd = [None, -1, 2**70, 1e308, float("nan"), "x", "\ud800", [], {}, True]
    assembler = Assembler("gui")
    for first in range(0, 3000, 10):
        samples = np.full((10, 2), 20)
        if seed % 2:
            messages = [falcon_message(first, samples, 30_000)]
        else:
            messages = [zmq_interface_message(1, first, n, samples[:, n], "CH", 30_000) for n in range(2)]
        for message in messages:
            at, kind = rng.randrange(len(message)), rng.random()
            if kind < 0.1:
                cut = rng.randrange(min(60, len(message[at])))
                message[at] = message[at][:cut] + rng.choice([b"", rng.randbytes(2) + message[at][cut + 2 :]])
            elif kind < 0.2 and len(message) > 1:
                header = json.loads(message[1])
                victim = rng.choice([header, header["content"]])
                victim[rng.choice(list(victim))] = rng.choice(odd)
                message[1] = json.dumps(header).encode()
            try:
                blocks = [block for part in parse(message) for block in assembler.add(part)]
            except SourceError:
                assembler = Assembler("gui")
                continue
            for block in blocks:
                assert 0 <= block.first < 2**62
                assert block.samples.shape[1] == assembler.info.channels + len(assembler.info.aux)
                "".join(assembler.info.labels).encode()
            delivered += len(blocks)
    assert delivered > 100


def test_rhx_answers_with_an_error_among_them_are_not_values():
    assert values_in("Return: A 1Return: B two wordsReturn: C ", 3) == ["1", "two words", ""]
    assert values_in("Return: A 1Unrecognized parameter", 2) is None
    assert values_in("Unrecognized action", 0) is None


@pytest.mark.parametrize("scheme", ["intan", "openephys", "quattrocento"])
def test_addresses(scheme):
    rng = random.Random(0)
    for address in "", ":5000", "host:0", "host:99999", "host:port", "a b", "host,speed=1":
        with pytest.raises(SourceError, match=r"needs a host|no setting"):
            make_source(f"{scheme}:{address}")
    for _ in range(300):  # these are only parsed, and never opened
        with contextlib.suppress(SourceError):
            make_source(
                f"{scheme}:{''.join(rng.choices(['::1', ']', '[', ':', '1', ',', 'rate=', 'é', '²'], k=4))}"
            )
