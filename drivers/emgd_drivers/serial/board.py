"""`serial:PORT`: a board that sends the project's own frame."""

import time
from collections import deque

from emgd_drivers.address import whole_number
from emgd_drivers.errors import SourceError
from emgd_drivers.limits import check_stream
from emgd_drivers.serial.frame import FrameParser, Layout, Run
from emgd_drivers.serial.port import Port, parse_address
from emgd_drivers.source import Block, StreamInfo
from emgd_drivers.stream.notices import Notices

DEFAULT_BAUD = 3_000_000  # the most that common adapters do; a native USB board ignores it
BOOT_S = 3.0  # opening the port reboots some boards, which then print for a while
SCALES_UV = (1e-9, 1e6)  # outside these, a frame's scale is a mistake of the firmware's


class SerialSource:
    always_valid = True  # integers times a checked scale

    def __init__(self, address: str, scale_uv: float | None = None) -> None:
        path, options = parse_address("serial", address, ["baud"])
        self._baud = whole_number(options, "baud", Port.MAX_BAUD) or DEFAULT_BAUD
        self._scale_uv = scale_uv
        self.notices = Notices()
        self._port = Port(path, self.notices)
        self._parser = FrameParser()
        self._runs: deque[Run] = deque()  # from one read of the port
        self._layout: Layout | None = None
        self._opened_at = 0.0
        self._heard = False

    def open(self, timeout_s: float) -> StreamInfo | None:
        if not self._port.is_open:
            self._port.open(self._baud)
            self._opened_at, self._heard = time.monotonic(), False
        if not self._runs and not self._receive(timeout_s):
            if time.monotonic() - self._opened_at > BOOT_S:
                self.notices.start("no_frames", self._no_frames())
            return None
        self.notices.end("no_frames")
        layout = self._layout = self._runs[0].layout
        self._check(layout)
        return StreamInfo(
            name=self._port.path,
            rate_hz=layout.rate_hz,
            labels=tuple(f"ch{number}" for number in range(1, layout.channels + 1)),
            rail_uv=(2 ** (8 * layout.width - 1) - 1) * abs(self._scale_uv or layout.scale_uv),
        )

    def read(self, timeout_s: float) -> Block | None:
        if not self._runs and not self._receive(timeout_s):
            return None
        run = self._runs.popleft()
        if run.layout != self._layout:
            self._change(run.layout)
        return Block(run.first, run.microvolts(self._scale_uv or run.layout.scale_uv))

    def close(self) -> None:
        self._port.close()
        self._parser = FrameParser()
        self._runs.clear()
        self.notices.end("no_frames")

    def _receive(self, timeout_s: float) -> bool:
        deadline = time.monotonic() + timeout_s
        while True:
            if data := self._port.read(timeout_s):
                self._heard = True
                if runs := self._parser.feed(data):
                    self._runs.extend(runs)
                    return True
            timeout_s = deadline - time.monotonic()
            if timeout_s <= 0:
                return False

    def _check(self, layout: Layout) -> None:
        check_stream(self._port.path, layout.channels, layout.rate_hz)
        if not SCALES_UV[0] <= abs(self._scale_uv or layout.scale_uv) <= SCALES_UV[1]:
            raise SourceError(
                f"{self._port.path} has a scale of {self._scale_uv or layout.scale_uv:g} microvolts a count. "
                "Correct its firmware, or give the right one with --scale."
            )

    def _change(self, layout: Layout) -> None:
        """Follow a change of gain. Any other change makes it another stream."""
        assert self._layout is not None
        if (layout.channels, layout.rate_hz) != (self._layout.channels, self._layout.rate_hz):
            raise SourceError(
                f"{self._port.path} changed to {layout.channels} channels at {layout.rate_hz:g} Hz. "
                "Set it as it was, or restart emgd."
            )
        self._check(layout)
        self._layout = layout

    def _no_frames(self) -> str:
        path = self._port.path
        if not self._heard:
            return (
                f"{path} is open but sends nothing. Check that it is the board's port, and start the board."
            )
        if self._parser.refusal:
            return f"{path} sends frames that cannot be used: {self._parser.refusal}. Check its firmware."
        return (
            f"{path} sends bytes, but not emgd's frames. If its speed is not {self._baud} baud, write "
            f"serial:{path},baud=N; if it is a SpikerBox, write spikerbox:{path}."
        )
