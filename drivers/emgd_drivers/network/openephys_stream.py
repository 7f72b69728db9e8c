"""The messages of the Open Ephys GUI's two ZeroMQ plugins, ZMQ Interface and Falcon Output."""

import json
import re
import struct
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from emgd_drivers.errors import SourceError
from emgd_drivers.limits import MAX_CHANNELS, MAX_RATE_HZ, check_stream
from emgd_drivers.source import Block, StreamInfo
from emgd_drivers.stream.overrides import Chosen, Input, Selection

SURVEY_BLOCKS = 3  # the channels are those seen in so many; the first may have been joined halfway
MAX_BROKEN_BLOCKS = 25  # in a row, and a channel has been deselected
INPUT_LABEL = re.compile(r"(\w+[_ -])?(ADC|AUX) ?\d*")  # these are in volts, and the others in microvolts
MAX_INPUT_V = 10.5  # no board's input goes further
TTL_LINES = 8
MAX_EDGES = 4096  # awaiting their block


class Edge(NamedTuple):
    """From this sample on, the TTL lines in `mask` are as in `word`."""

    first: int
    mask: int
    word: int


class Part(NamedTuple):
    """One channel of one block."""

    first: int
    channel: int
    label: str  # empty where the plugin sends none
    rate_hz: float
    samples: NDArray[np.float32]


def parse(frames: Sequence[bytes]) -> list[Part | Edge]:
    """Return what a message holds: nothing for a spike, or if it is damaged."""
    try:
        parts = _falcon(frames[0]) if len(frames) == 1 else _zmq_interface(frames)
        return [part for part in parts if 0 <= part.first < 2**62]
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError, struct.error):
        return []


def _zmq_interface(frames: Sequence[bytes]) -> list[Part | Edge]:
    header = json.loads(frames[1].decode(errors="replace").rstrip("\0"))
    if "message_no" in header:
        raise SourceError(
            "this is the ZMQ Interface of Open Ephys GUI 0.5 or earlier, whose messages emgd does not read. "
            "Use GUI 0.6 or later, with the plugin from its Plugin Installer."
        )
    if header["type"] == "event" and len(frames) == 3 and len(frames[2]) == 10:  # line, state, and a word
        line, state = frames[2][:2]
        return [Edge(int(header["content"]["sample_num"]), 1 << line, bool(state) << line)]
    content, samples = header["content"], np.frombuffer(frames[-1], "<f4")
    if header["type"] != "data" or len(frames) != 3 or not 0 < len(samples) == content["num_samples"]:
        return []
    channel = int(content["channel_num"])
    label = str(content.get("channel_name") or "").encode(errors="replace").decode()
    return [Part(int(content["sample_num"]), channel, label, float(content["sample_rate"]), samples)]


def _falcon(frame: bytes) -> list[Part | Edge]:
    """A FlatBuffers table, in which a field that is 0 is left out."""

    def number(kind: str, at: int) -> int:
        if at < 0:
            raise ValueError
        return int(struct.unpack_from(f"<{kind}", frame, at)[0])

    table = number("I", 0)
    vtable = table - number("i", table)

    def place(slot: int) -> int:
        offset = number("H", vtable + 4 + 2 * slot) if 4 + 2 * slot < number("H", vtable) else 0
        return offset and table + offset

    def field(kind: str, slot: int) -> int:
        return place(slot) and number(kind, place(slot))

    channels, length, first, rate_hz = field("I", 3), field("I", 4), field("Q", 5), field("I", 8)
    vector = place(0) + field("I", 0)
    if (
        not (vector and length and 0 < channels <= 8 * MAX_CHANNELS)
        or number("I", vector) != channels * length
    ):
        return []
    rows = np.frombuffer(frame, "<f4", channels * length, vector + 4).reshape(channels, length)
    edges = []
    if place(1) and number("I", codes_at := place(1) + field("I", 1)) == length:
        codes = np.frombuffer(frame, "<u2", length, codes_at + 4).astype(int)
        edges = [
            Edge(first + int(at), -1, int(codes[at])) for at in np.flatnonzero(np.diff(codes, prepend=-1))
        ]
    return [*edges, *(Part(first, index, "", float(rate_hz), row) for index, row in enumerate(rows))]


class Assembler:
    """Puts channels together into blocks. Their number is not sent, so it is learnt from the first blocks."""

    def __init__(
        self, name: str, scale_uv: float | None = None, channels: Chosen = None, aux: Chosen = None
    ) -> None:
        self.info: StreamInfo | None = None
        self._name, self._scale_uv, self._channels, self._aux = name, scale_uv, channels, aux
        self._edges: deque[Edge] = deque(maxlen=MAX_EDGES)  # the GUI sends them ahead of their block
        self._word = 0
        self._survey: list[dict[int, Part]] = []
        self._labels: dict[int, str] = {}  # by channel, in order
        self._parts: dict[int, Part] = {}
        self._first: int | None = None
        self._broken = 0

    def add(self, part: Part | Edge) -> list[Block]:
        """Return the blocks that this completes. One that lacks a channel is left out, and so is lost."""
        blocks: list[Block] = []
        if isinstance(part, Edge):
            self._edges.append(part)
            return blocks
        if part.first != self._first or part.channel in self._parts:
            blocks, self._first, self._parts = self._end_block(), part.first, {}
        if self.info is None:
            if len(self._parts) <= MAX_CHANNELS:
                self._parts[part.channel] = part
            return blocks
        if (part.rate_hz, part.label) != (self.info.rate_hz, self._labels.get(part.channel)):
            raise SourceError("the rate or the channels from Open Ephys have changed. Set them as they were.")
        self._parts[part.channel] = part
        if whole := self._whole(self._parts):
            self._parts, self._broken = {}, 0
        return blocks + whole

    def _end_block(self) -> list[Block]:
        if not self._parts:
            return []
        if self.info is not None:
            self._broken += 1
            if self._broken > MAX_BROKEN_BLOCKS:
                raise SourceError("Open Ephys no longer sends every channel. Select them as they were.")
            return []
        self._survey.append(self._parts)
        if len(self._survey) < SURVEY_BLOCKS:
            return []
        latest = {channel: part for parts in self._survey for channel, part in parts.items()}
        self._labels = {channel: latest[channel].label for channel in sorted(latest)}
        rate_hz = next(iter(self._parts.values())).rate_hz
        check_stream(self._name, len(self._labels), rate_hz)
        self._selection = self._select()
        self.info = self._selection.describe(StreamInfo(self._name, rate_hz, (), large_blocks=True))
        return [block for parts in self._survey for block in self._whole(parts)]

    def _select(self) -> Selection:
        """No unit is sent: the name tells it or, failing that, values too large to be volts."""
        inputs, doubtful = [], set()
        for at, (channel, label) in enumerate(self._labels.items()):
            peak = max(np.abs(parts[channel].samples).max() for parts in self._survey if channel in parts)
            if not label and 0 < peak <= MAX_INPUT_V:
                doubtful.add(at)
            in_volts = bool(INPUT_LABEL.fullmatch(label)) or (at in doubtful and at in (self._aux or ()))
            inputs.append(Input(label or f"CH{channel + 1}", "V" if in_volts else "uV", not in_volts))
        inputs += [Input(f"TTL{line + 1}", "", False, True) for line in range(TTL_LINES)]
        selection = Selection(self._name, inputs, self._channels, self._aux, self._scale_uv)
        if not self._scale_uv and (unknown := sorted(doubtful.intersection(selection.emg))):
            numbers = ",".join(str(at + 1) for at in unknown)
            raise SourceError(
                f"{self._name} sends no channel names, and channel {numbers} may be in volts (ADC, AUX) or "
                f"in microvolts. Give --aux {numbers} if that is not EMG; else --scale 1 for a headstage, or "
                "--scale 1e6 for an ADC input."
            )
        return selection

    def _lines(self, first: int, length: int) -> NDArray[np.int64]:
        words = np.full(length, self._word)
        # An edge far ahead is from before a restart, and would hold up the others.
        while self._edges and not length <= self._edges[0].first - first < MAX_RATE_HZ:
            at, mask, word = self._edges.popleft()
            self._word = (self._word & ~mask | word) % 2**TTL_LINES
            words[max(0, at - first) :] = self._word
        return np.asarray(words[:, None] >> np.arange(TTL_LINES) & 1)

    def _whole(self, parts: dict[int, Part]) -> list[Block]:
        if len(parts) < len(self._labels) or len({len(part.samples) for part in parts.values()}) > 1:
            return []
        first, rows = next(iter(parts.values())).first, [parts[channel].samples for channel in self._labels]
        values = np.empty((len(rows[0]), len(rows) + TTL_LINES), np.float32)
        values[:, : len(rows)], values[:, len(rows) :] = np.transpose(rows), self._lines(first, len(values))
        return [Block(first, self._selection.apply(values))]
