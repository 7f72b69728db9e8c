"""`quattrocento:HOST[:PORT]`: OT Bioelettronica's Quattrocento."""

import contextlib
import math
import time

import numpy as np

from emgd_drivers.address import choice, parse_endpoint, split_address, whole_number
from emgd_drivers.errors import SourceError
from emgd_drivers.network import tcp
from emgd_drivers.network.quattrocento_stream import (
    ACCESSORY,
    AUX,
    COUNTER_MODULUS,
    RATES_HZ,
    FrameParser,
    Settings,
)
from emgd_drivers.network.tcp import Connection, Steps
from emgd_drivers.source import AuxChannel, Block, StreamInfo
from emgd_drivers.stream.driver import Driver

PORT = 23456
AUX_V = 10 / 65536  # a count
SCALE_UV = 5e6 / 65536 / 150
HIGH_PASSES = {"0.3": 0, "10": 1, "100": 2, "200": 3}
MODES = {"monopolar": 0, "differential": 1, "bipolar": 2}
QUIET_S = 0.2  # without a byte, before the last session counts as stopped
DRAIN_S = 3.0
START_S = 5.0
MAX_SKIPPED_FRAMES = 1024
MAX_DRIFT = 1e-3  # of the device's clock against the host's
RESTART = "Switch the Quattrocento off and on."
SWITCH_ON = (
    "Switch the Quattrocento on, check its Ethernet cable and the address on its display, "
    "and close OT BioLab."
)


class QuattrocentoSource(Driver):
    always_valid = True

    def __init__(self, address: str, scale_uv: float | None = None) -> None:
        super().__init__()
        where, options = split_address("quattrocento", address, ("rate", "inputs", "highpass", "mode"))
        self._endpoint = parse_endpoint("quattrocento", where, PORT, "169.254.1.10")
        self._name = f"quattrocento:{self._endpoint}"
        self._settings = Settings(
            rate=choice(options, "rate", {str(hz): code for code, hz in enumerate(RATES_HZ)}, "10240"),
            channel_set=(whole_number(options, "inputs", 4) or 1) - 1,
            high_pass=choice(options, "highpass", HIGH_PASSES, "10"),
            mode=choice(options, "mode", MODES, "monopolar"),
        )
        self._rate_hz = float(RATES_HZ[self._settings.rate])
        self._gains = np.full(len(self._settings.labels) + AUX + 1, scale_uv or SCALE_UV, np.float32)
        self._gains[-AUX - 1 :] = AUX_V
        self._opening = tcp.Handshake(self._open)
        self._connection: Connection | None = None
        self._has_run = False

    def open(self, timeout_s: float) -> StreamInfo | None:
        return self._opening.advance(timeout_s)

    def close(self) -> None:
        self._opening.abandon()
        connection, self._connection = self._connection, None
        self._blocks.clear()
        if connection:
            # Closing with unread samples resets the connection, and the stop could be lost with it.
            with contextlib.suppress(SourceError):
                connection.send(self._settings.message(acquire=False))
                deadline = time.monotonic() + QUIET_S
                while connection.receive(QUIET_S / 4) and time.monotonic() < deadline:
                    pass
            connection.close()

    def _open(self) -> Steps[StreamInfo]:
        gone = f"{self._name} has closed its connection. Check its cable and its battery."
        connection = self._connection = yield from tcp.connect(self._endpoint, gone, SWITCH_ON)
        # A session that was not stopped goes on in mid-frame, and with its own settings.
        connection.send(self._settings.message(acquire=False))
        began = heard_at = time.monotonic()
        while (now := time.monotonic()) < heard_at + QUIET_S:
            if now > began + DRAIN_S:
                raise SourceError(f"{self._name} goes on sending when told to stop. {RESTART}")
            heard_at = now if connection.receive() else heard_at
            yield
        self._parser = FrameParser(len(self._settings.labels) + AUX + ACCESSORY)
        self._counter = WideCounter(self._rate_hz, from_zero=self._has_run)
        connection.send(self._settings.message(acquire=True))
        deadline = time.monotonic() + START_S
        while not (blocks := self._receive(0.0)):
            if time.monotonic() > deadline:
                raise SourceError(f"{self._name} takes the connection, but sends no samples. {RESTART}")
            yield
        self._blocks.extend(blocks)
        self._has_run = True
        rail_uv = 32767 * float(self._gains[0])
        aux = (*(AuxChannel(f"AUX{at + 1}", "V") for at in range(AUX)), AuxChannel("TRIGGER", "", True))
        return StreamInfo(
            self._name, self._rate_hz, self._settings.labels, rail_uv, large_blocks=True, aux=aux
        )

    def _receive(self, timeout_s: float) -> list[Block]:
        assert self._connection is not None
        data = self._connection.receive(timeout_s)
        now, blocks = time.monotonic(), []
        for counter, frames in self._parser.feed(data):
            samples = frames[:, : len(self._gains)] * self._gains
            samples[:, -1] = frames[:, 1 - ACCESSORY] != 0
            blocks.append(Block(self._counter.widen(counter, len(frames), now), samples))
        if not blocks and self._parser.skipped_bytes > MAX_SKIPPED_FRAMES * self._parser.frame_bytes:
            raise SourceError(f"{self._name} sends bytes with no sample counter in them. {RESTART}")
        return blocks


class WideCounter:
    """Unwraps the 16-bit counter. It laps every 6.4 s, so the host's clock gives a gap's whole laps."""

    def __init__(self, rate_hz: float, from_zero: bool = False) -> None:
        """A later session counts `from_zero`: whether the device's counter ran on meanwhile is unknown."""
        self._rate_hz, self._from_zero = rate_hz, from_zero
        self._next: int | None = None
        self._origin = 0
        self._zero_s, self._seen_at = math.inf, 0.0

    def widen(self, counter: int, length: int, now: float) -> int:
        if self._next is None:
            self._next, self._origin = counter, counter * self._from_zero
        first = self._next + (counter - self._next) % COUNTER_MODULUS
        if first != self._next:
            overdue = (now - self._zero_s) * self._rate_hz - first - length
            first += COUNTER_MODULUS * max(0, math.floor(overdue / COUNTER_MODULUS + 0.1))
        self._next = first + length
        relaxed_s = self._zero_s + MAX_DRIFT * (now - self._seen_at)
        self._zero_s, self._seen_at = min(relaxed_s, now - self._next / self._rate_hz), now
        return first - self._origin
