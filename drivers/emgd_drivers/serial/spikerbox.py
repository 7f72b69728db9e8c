"""`spikerbox:PORT`: Backyard Brains' serial SpikerBoxes."""

import contextlib
import math
import time
from collections import deque
from typing import NamedTuple

import numpy as np

from emgd_drivers.address import whole_number
from emgd_drivers.errors import SourceError
from emgd_drivers.serial.port import Port, parse_address
from emgd_drivers.serial.spikerbox_stream import MAX_CHANNELS, MessageSplitter, SampleParser, count_channels
from emgd_drivers.source import Block, StreamInfo
from emgd_drivers.stream.clock import promptest_span
from emgd_drivers.stream.driver import Driver
from emgd_drivers.stream.lateness import Lateness, estimated_gap


class Model(NamedTuple):
    name: str
    bits: int
    # For each number of channels from 1, the rates that it may have. Among several, the rate is measured.
    rates_hz: tuple[tuple[float, ...], ...]
    needs_start: bool = False
    has_clock: bool = True  # without one it samples as fast as its loop runs, so only a measurement tells


# The maker's guide, program and firmware disagree. Its Arduino sketches count 199 ticks of 2 MHz.
_ARDUINO = (10_000.0, 2e6 / 199)
_SHARED = tuple(tuple(rate / channels for rate in _ARDUINO) for channels in range(1, MAX_CHANNELS + 1))
_PRO = ((10_000.0,),) * 2 + ((5000.0, 10_000.0),) * 2
_MFI = ((10_000.0, 20_000.0),) * 2 + ((5000.0, 10_000.0, 20_000.0),) * 2
_STATION = ((42_661.5,),) * 2 + ((42_661.5, 42_661.5 / 2),) * 2

# By the hardware type that a device gives in its HWT message.
MODELS = {
    "UNIBOX": Model("Spike Station", 14, _STATION),
    "MSBPCDC": Model("Muscle SpikerBox Pro", 10, _PRO, needs_start=True),
    "NSBPCDC": Model("Neuron SpikerBox Pro", 10, _PRO, needs_start=True),
    "MUSCLESB": Model("Muscle SpikerBox Pro", 10, _PRO, needs_start=True),
    "NEURONSB": Model("Neuron SpikerBox Pro", 10, _PRO, needs_start=True),
    "NRNSBPRO": Model("Neuron SpikerBox Pro", 14, _MFI, needs_start=True),
    "HUMANSB": Model("Human SpikerBox", 14, ((5000.0,),) * 4),
    "MUSCLESS": Model("Muscle SpikerShield", 10, _SHARED, has_clock=False),
    "HEARTSS": Model("Heart and Brain SpikerShield", 10, _SHARED),
    "MUSCUSB1": Model("Muscle SpikerBox", 10, (_ARDUINO,), has_clock=False),
    "NEURONSS": Model("Neuron SpikerBox", 10, (_ARDUINO,)),
    "HBLEOSB": Model("Heart and Brain SpikerBox", 10, (_ARDUINO,)),
    "HBSBPRO": Model("Heart and Brain SpikerBox Pro", 10, ((1000.0,),) * 4),
    "HHIBOX": Model("Human-Human Interface", 10, (_ARDUINO,)),
    "PLANTSS": Model("Plant SpikerBox", 10, (_ARDUINO,)),
    "EXTCLAW": Model("Claw", 10, ((896.0,),) * 3),
}
VENDOR = 0x2E73
PRODUCTS = {0x0004: "HUMANSB", 0x0006: "MSBPCDC", 0x0007: "NSBPCDC", 0x0009: "NRNSBPRO", 0x000D: "UNIBOX"}
BOOTLOADERS = (0x0005, 0x000A, 0x000B)

BAUDS = (222_222, 500_000, 230_400)
ASK_S = 0.25  # between two questions for the hardware type
BAUD_S = 1.0  # spent on each speed in turn
GIVE_UP_S = 7.0  # an Arduino takes two seconds to boot, and then each speed must have its turn
MEASURE_S = 1.5  # long enough to tell 10,000 Hz from 10,050
MEASURE_TOLERANCE = 0.05
MAX_ARRIVALS = 100_000  # more reads than a port gives in MEASURE_S
SURVEY_BYTES = 2048
MAX_SKIPPED_BYTES = 2048  # with no sound frame in so many, the number of channels has changed


class SpikerBoxSource(Driver):
    def __init__(self, address: str, scale_uv: float | None = None) -> None:
        path, options = parse_address("spikerbox", address, ["baud", "channels", "model"])
        baud = whole_number(options, "baud", Port.MAX_BAUD)
        self._bauds = (baud,) if baud else BAUDS
        self._channels = whole_number(options, "channels", MAX_CHANNELS)
        self._given_type = options.get("model", "").upper()
        if self._given_type and self._given_type not in MODELS:
            raise SourceError(f"there is no model {options['model']}. Choose one of {', '.join(MODELS)}.")
        if scale_uv is None:
            raise SourceError(
                "a SpikerBox does not state its gain. Give --scale UV_PER_COUNT. To find it, record a known "
                "signal with --scale 1, which gives the box's own counts."
            )
        self._scale_uv = scale_uv
        super().__init__()
        self._port = Port(path, self.notices)
        self._parser: SampleParser | None = None
        self._model: Model | None = None
        self._unseen = 0  # samples lost without a trace since the port was opened
        self._declared_hz = 0.0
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

    def _receive(self, timeout_s: float) -> list[Block]:
        assert self._parser is not None
        data, _ = self._handshake.splitter.feed(self._port.read(timeout_s))
        scale_uv = np.float32(self._scale_uv)
        blocks = [Block(first + self._unseen, counts * scale_uv) for first, counts in self._parser.feed(data)]
        if blocks:
            self._infer_loss(blocks[-1])
        elif self._parser.skipped_bytes > MAX_SKIPPED_BYTES:
            raise SourceError(
                f"the frames from {self._port.path} have changed. "
                "If an expansion board was put in or taken out, undo that or restart emgd."
            )
        return blocks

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
        rates_hz = model.rates_hz[channels - 1]
        if len(rates_hz) == 1:
            return rates_hz[0]
        bytes_per_s = self._handshake.bytes_per_s()
        if not bytes_per_s:
            return None
        measured_hz = bytes_per_s / (2 * channels)
        if abs(self._declared_hz / measured_hz - 1) < MEASURE_TOLERANCE:
            return self._declared_hz  # a box between two rates stays the same stream when it is replugged
        nearest_hz = min(rates_hz, key=lambda rate_hz: abs(math.log(measured_hz / rate_hz)))
        # A hiccup of the host can spoil a short measurement.
        is_close = abs(measured_hz / nearest_hz - 1) < MEASURE_TOLERANCE
        rate_hz = nearest_hz if model.has_clock else float(round(measured_hz))
        return rate_hz if is_close or time.monotonic() - self._handshake.opened_at > GIVE_UP_S else None

    def _begin(self, model: Model, channels: int, rate_hz: float) -> StreamInfo:
        self._parser = SampleParser(channels, model.bits)
        self._declared_hz, self._lateness, self._unseen = rate_hz, Lateness(rate_hz), 0
        return StreamInfo(
            name=f"{model.name} on {self._port.path}",
            rate_hz=rate_hz,
            labels=tuple(f"ch{number}" for number in range(1, channels + 1)),
            rail_uv=(2 ** (model.bits - 1) - 1) * self._scale_uv,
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
        self._channels: int | None = None
        self._streamed_bytes = 0
        self._arrivals: deque[tuple[float, int]] = deque(maxlen=MAX_ARRIVALS)  # time, bytes by then

    @property
    def streaming(self) -> bool:
        return bool(self._arrivals)

    def survey(self, data: bytes) -> int | None:
        """Take in sample bytes. Return the number of channels, once it is plain."""
        self._recent = (self._recent + data)[-SURVEY_BYTES:]
        self._streamed_bytes += len(data)
        before, self._channels = self._channels, count_channels(self._recent)
        if self._channels != before:
            self._arrivals.clear()
        if self._channels and data:
            self._arrivals.append((time.monotonic(), self._streamed_bytes))
        return self._channels

    def bytes_per_s(self) -> float | None:
        if len(self._arrivals) < 3 or self._arrivals[-1][0] - self._arrivals[0][0] < MEASURE_S:
            return None
        times, counts = (np.array(self._arrivals) - self._arrivals[0]).T
        count, span_s = promptest_span(counts, times, np.polyfit(counts, times, 1)[0])
        return count / max(span_s, 1e-3)
