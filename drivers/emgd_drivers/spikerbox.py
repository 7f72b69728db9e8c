"""`spikerbox:PORT`: Backyard Brains' serial SpikerBoxes."""

import contextlib
import math
import time
from collections import deque
from typing import NamedTuple

import numpy as np

from emgd_drivers.errors import SourceError
from emgd_drivers.lateness import Lateness, estimated_gap
from emgd_drivers.notices import Notices
from emgd_drivers.port import Port, parse_address, whole_number
from emgd_drivers.source import Block, StreamInfo
from emgd_drivers.spikerbox_stream import MAX_CHANNELS, MessageSplitter, SampleParser, count_channels


class Model(NamedTuple):
    name: str
    bits: int
    rates_hz: tuple[float, ...]  # by the number of channels, from 1
    needs_start: bool = False
    other_rate_hz: float | None = None  # the maker's guide and program disagree, so the rate is measured


_PRO = (10_000.0, 10_000.0, 5000.0, 5000.0)
_SHARED = tuple(10_000 / channels for channels in range(1, MAX_CHANNELS + 1))

# By the hardware type that a device gives in its HWT message.
MODELS = {
    "UNIBOX": Model("Spike Station", 14, (42_661.5,) * 2),
    "MSBPCDC": Model("Muscle SpikerBox Pro", 10, _PRO, needs_start=True),
    "NSBPCDC": Model("Neuron SpikerBox Pro", 10, _PRO, needs_start=True),
    "MUSCLESB": Model("Muscle SpikerBox Pro", 10, _PRO, needs_start=True),
    "NEURONSB": Model("Neuron SpikerBox Pro", 10, _PRO, needs_start=True),
    "NRNSBPRO": Model("Neuron SpikerBox Pro", 14, (10_000.0,) * 3, needs_start=True, other_rate_hz=20_000.0),
    "HUMANSB": Model("Human SpikerBox", 14, (5000.0,) * 4),
    "MUSCLESS": Model("Muscle SpikerShield", 10, _SHARED),
    "HEARTSS": Model("Heart and Brain SpikerShield", 10, _SHARED),
    "HBLEOSB": Model("Heart and Brain SpikerBox", 10, (10_000.0,)),
    "HHIBOX": Model("Human-Human Interface", 10, (10_000.0,)),
    "PLANTSS": Model("Plant SpikerBox", 10, (10_000.0,)),
}
VENDOR = 0x2E73
PRODUCTS = {0x0004: "HUMANSB", 0x0006: "MSBPCDC", 0x0007: "NSBPCDC", 0x0009: "NRNSBPRO", 0x000D: "UNIBOX"}
BOOTLOADERS = (0x0005, 0x000A, 0x000B)

BAUDS = (222_222, 500_000, 230_400)
ASK_S = 0.25  # between two questions for the hardware type
BAUD_S = 1.0  # spent on each speed in turn
GIVE_UP_S = 7.0  # an Arduino takes two seconds to boot, and then each speed must have its turn
MEASURE_S = 0.5
MEASURE_TOLERANCE = 0.05
SURVEY_BYTES = 2048
MAX_SKIPPED_BYTES = 2048  # with no sound frame in so many, the number of channels has changed


class SpikerBoxSource:
    def __init__(self, address: str, scale_uv: float | None = None) -> None:
        path, options = parse_address("spikerbox", address, ["baud", "channels", "model"])
        baud = whole_number(options, "baud", Port.MAX_BAUD)
        self._bauds = (baud,) if baud else BAUDS
        self._channels = whole_number(options, "channels", MAX_CHANNELS)
        self._given_type = options.get("model", "").upper()
        if self._given_type and self._given_type not in MODELS:
            raise SourceError(f"there is no model {options['model']}. Choose one of {', '.join(MODELS)}.")
        self._scale_uv = scale_uv
        self.notices = Notices()
        self._port = Port(path, self.notices)
        self._blocks: deque[Block] = deque()  # from one read of the port
        self._parser: SampleParser | None = None
        self._model: Model | None = None
        self._unseen = 0  # samples lost without a trace since the port was opened
        self._handshake = _Handshake()

    def open(self, timeout_s: float) -> StreamInfo | None:
        if not self._port.is_open:
            self._connect()
        state, now = self._handshake, time.monotonic()
        if now - state.asked_at > ASK_S:
            self._ask(now)
        data, messages = state.splitter.feed(self._port.read(min(timeout_s, ASK_S)))
        for name, value in messages:
            if name == "HWT" and self._model is None:
                self._identify(value)
        channels = state.survey(data)
        if self._model and channels and self._channels in (None, channels):
            if rate_hz := self._rate_hz(self._model, channels):
                return self._begin(self._model, channels, rate_hz)
        elif now - state.opened_at > GIVE_UP_S:
            raise SourceError(self._no_answer(channels))
        return None

    def read(self, timeout_s: float) -> Block | None:
        assert self._parser is not None
        deadline = time.monotonic() + timeout_s
        while not self._blocks:
            data, _ = self._handshake.splitter.feed(self._port.read(timeout_s))
            for first, counts in self._parser.feed(data):
                self._blocks.append(Block(first + self._unseen, counts * np.float32(self._scale_uv or 1.0)))
            if self._blocks:
                self._infer_loss(self._blocks[-1])
            if not self._blocks and self._parser.skipped_bytes > MAX_SKIPPED_BYTES:
                raise SourceError(
                    f"the frames from {self._port.path} have changed. "
                    "If an expansion board was put in or taken out, undo that or restart emgd."
                )
            timeout_s = deadline - time.monotonic()
            if timeout_s <= 0:
                break
        return self._blocks.popleft() if self._blocks else None

    def close(self) -> None:
        if self._port.is_open and self._model and self._model.needs_start:
            with contextlib.suppress(SourceError):
                self._send("h:;")
        self._port.close()
        self._blocks.clear()
        self._parser = self._model = None

    def _infer_loss(self, newest: Block) -> None:
        """Whole frames that an overflow drops leave no trace in the bytes."""
        step_s = self._lateness.step_s(newest.first + len(newest.samples), time.monotonic())
        if step_s > 0:
            self._unseen += round(step_s * self._declared_hz)
            self.notices.flash("estimated_gap", estimated_gap(self._port.path, step_s))

    def _connect(self) -> None:
        self._port.open(self._bauds[0])
        self._handshake = _Handshake()
        usb = self._port.usb
        product = usb.product if usb and usb.vendor == VENDOR else 0
        if product in BOOTLOADERS:
            raise SourceError(f"{self._port.path} is still in its bootloader. Wait, or switch it off and on.")
        if known := self._given_type or PRODUCTS.get(product):
            self._identify(known)

    def _send(self, command: str) -> None:
        self._port.write(f"{command}\n".encode())  # the Arduino models act on a command at its line's end

    def _ask(self, now: float) -> None:
        state = self._handshake
        state.asked_at = now
        if not state.streaming:
            self._port.set_baud(self._bauds[int((now - state.opened_at) / BAUD_S) % len(self._bauds)])
        if self._model is None:
            self._send("b:;")
        elif self._model.needs_start and not state.streaming:
            self._send("start:;")
        if self._model and self._channels:
            self._send(f"c:{self._channels};")

    def _identify(self, hardware_type: str) -> None:
        if hardware_type not in MODELS:
            raise SourceError(
                f"{self._port.path} calls itself {hardware_type!r}, a model that emgd does not know. If it "
                f"works like one of {', '.join(MODELS)}, add ,model=THAT to the port."
            )
        self._model = MODELS[hardware_type]
        self._ask(time.monotonic())

    def _rate_hz(self, model: Model, channels: int) -> float | None:
        if channels > len(model.rates_hz):
            raise SourceError(
                f"{self._port.path} sends {channels} channels, and a {model.name} has at most "
                f"{len(model.rates_hz)}. Add ,model=NAME to the port with one of {', '.join(MODELS)}."
            )
        rate_hz = model.rates_hz[channels - 1]
        if model.other_rate_hz is None:
            return rate_hz
        bytes_per_s = self._handshake.bytes_per_s()
        if bytes_per_s is None:
            return None
        measured_hz = bytes_per_s / (2 * channels)
        nearest_hz = model.other_rate_hz if measured_hz**2 > rate_hz * model.other_rate_hz else rate_hz
        # A hiccup of the host can spoil a short measurement.
        plain = abs(measured_hz / nearest_hz - 1) < MEASURE_TOLERANCE
        return nearest_hz if plain or time.monotonic() - self._handshake.opened_at > GIVE_UP_S else None

    def _begin(self, model: Model, channels: int, rate_hz: float) -> StreamInfo:
        self._parser = SampleParser(channels, model.bits)
        self._declared_hz, self._lateness, self._unseen = rate_hz, Lateness(rate_hz), 0
        if self._scale_uv is None:
            self.notices.start(
                "unknown_scale",
                f"A {model.name} does not state its gain, so amplitudes are in counts, not microvolts. "
                "Measure a known signal, and give the microvolts a count with --scale.",
            )
        return StreamInfo(
            name=f"{model.name} on {self._port.path}",
            rate_hz=rate_hz,
            labels=tuple(f"ch{number}" for number in range(1, channels + 1)),
            rail_uv=(2 ** (model.bits - 1) - 1) * (self._scale_uv or 1.0),
        )

    def _no_answer(self, channels: int | None) -> str:
        path = self._port.path
        if channels and self._model:
            return (
                f"{path} keeps to {channels} channels. Only SpikerShields take ,channels=N: "
                "leave it out, and choose with --channels."
            )
        if channels:
            return f"{path} does not name its model. Write spikerbox:{path},model=NAME: {', '.join(MODELS)}."
        return f"no SpikerBox is sending on {path}. Switch it on, and check the port with `emgd devices`."


class _Handshake:
    """What has been heard since the port was opened."""

    def __init__(self) -> None:
        self.splitter = MessageSplitter()
        self.opened_at = time.monotonic()
        self.asked_at = -math.inf
        self._recent = b""
        self._streaming_since: float | None = None
        self._streamed_bytes = 0

    @property
    def streaming(self) -> bool:
        return self._streaming_since is not None

    def survey(self, data: bytes) -> int | None:
        """Take in sample bytes. Return the number of channels, once it is plain."""
        self._recent = (self._recent + data)[-SURVEY_BYTES:]
        self._streamed_bytes += len(data)
        channels = count_channels(self._recent)
        if channels is None:
            self._streaming_since = None
        elif self._streaming_since is None:
            self._streaming_since, self._streamed_bytes = time.monotonic(), 0
        return channels

    def bytes_per_s(self) -> float | None:
        elapsed_s = 0.0 if self._streaming_since is None else time.monotonic() - self._streaming_since
        return self._streamed_bytes / elapsed_s if elapsed_s >= MEASURE_S else None
