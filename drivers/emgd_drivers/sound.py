"""`sound:DEVICE`: a sound card's inputs, through PortAudio."""

import contextlib
import math
import queue
import time
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emgd_drivers.errors import SourceError
from emgd_drivers.limits import check_channels, check_stream
from emgd_drivers.source import Block, StreamInfo
from emgd_drivers.stream.lateness import Lateness, estimated_gap
from emgd_drivers.stream.notices import Notices

RATES_HZ = (48_000.0, 44_100.0)
BLOCK_S = 0.002
LATENCY_S = 0.04  # the card's buffer, which a late callback may use up. Blocks come as soon as they are full
QUEUE_S = 4.0  # a reader that is further behind loses the newest samples
MAX_REAL_INPUTS = 24  # sound servers claim 32 or more, whatever lies behind them
RECENT_BLOCKS = 500  # the least delayed of so many is taken to be on time


def load_sounddevice() -> Any:
    try:
        import sounddevice
    except ImportError as error:
        raise SourceError("sound cards need another package. Run `pip install sounddevice`.") from error
    except OSError as error:
        raise SourceError("PortAudio is missing. Install it, as with `apt install libportaudio2`.") from error
    return sounddevice


def inputs() -> list[dict[str, Any]]:
    """Each device that can record, with the name of its host API as `api`."""
    sounddevice = load_sounddevice()
    return [
        device | {"api": sounddevice.query_hostapis(device["hostapi"])["name"]}
        for device in sounddevice.query_devices()
        if device["max_input_channels"]
    ]


class SampleCounter:
    """Numbers a card's blocks. It has no counter, and says only that it lost samples, not how many."""

    def __init__(self, name: str, rate_hz: float, notices: Notices) -> None:
        self._name, self._rate_hz, self._notices = name, rate_hz, notices
        self._count = 0
        self._zeros_s: deque[float] = deque(maxlen=RECENT_BLOCKS)
        self._lateness = Lateness(rate_hz)

    def number(self, length: int, now: float, overflowed: bool) -> int:
        zero_s = now - (self._count + length) / self._rate_hz
        if overflowed and self._zeros_s:
            self._lose(zero_s - min(self._zeros_s))
        else:
            self._zeros_s.append(zero_s)
        first, self._count = self._count, self._count + length
        # Behind a sound server, samples can be lost with no word.
        if (step_s := self._lateness.step_s(self._count, now)) > 0:
            self._lose(step_s)
        return first

    def _lose(self, gap_s: float) -> None:
        self._count += max(1, round(gap_s * self._rate_hz))
        self._lateness.forget()
        self._notices.flash("estimated_gap", estimated_gap(self._name, gap_s))


class SoundSource:
    always_valid = True
    takes = ("rate_hz", "channels")  # the card is opened with them

    def __init__(
        self,
        address: str,
        scale_uv: float | None = None,
        rate_hz: float | None = None,
        channels: Sequence[int] | None = None,
    ) -> None:
        if not address.strip():
            raise SourceError("sound: needs a device's name or number. `emgd devices` lists them.")
        if scale_uv is None:
            raise SourceError(
                "a sound card does not know the amplifier's gain. Give --scale UV_PER_COUNT: the microvolts "
                "at the electrode for each of its 16-bit counts. Record a known signal to find it."
            )
        self._sounddevice = load_sounddevice()
        self._address, self._name = address.strip(), f"sound:{address.strip()}"
        self._scale_uv, self._rate_hz, self._channels = scale_uv, rate_hz, channels
        self.notices = Notices()
        self._stream: Any = None
        self._identity: tuple[str, str] | None = None  # numbers change when a card is plugged in again

    def open(self, timeout_s: float) -> StreamInfo:
        try:
            device = self._find()
            available = device["max_input_channels"]
            check_channels(self._name, self._channels or (), available)
            self._columns = list(self._channels or range(available if available <= MAX_REAL_INPUTS else 2))
            settings = {"device": device["index"], "channels": max(self._columns) + 1, "dtype": "int16"}
            rate_hz = self._rate_hz = self._rate_hz or self._usual_rate(device, settings)
            check_stream(self._name, len(self._columns), rate_hz)
            self._counter = SampleCounter(self._name, rate_hz, self.notices)
            self._queue: queue.Queue[tuple[int, NDArray[np.int16]]] = queue.Queue(round(QUEUE_S / BLOCK_S))
            self._stream = self._sounddevice.InputStream(
                samplerate=rate_hz,
                blocksize=math.ceil(BLOCK_S * rate_hz),
                latency=LATENCY_S,
                callback=self._take,
                dither_off=True,
                **settings,
            )
            self._stream.start()
        except self._sounddevice.PortAudioError as error:
            raise SourceError(
                f"{self._name} cannot be opened ({error.args[0]}). Close the program that uses it, "
                "or give a --rate and --channels that it has."
            ) from error
        self._identity = device["name"], device["api"]
        labels = tuple(f"ch{column + 1}" for column in self._columns)
        return StreamInfo(self._name, rate_hz, labels, 32767 * self._scale_uv, large_blocks=True)

    def read(self, timeout_s: float) -> Block | None:
        try:
            first, counts = self._queue.get(timeout=timeout_s)
        except queue.Empty:
            with contextlib.suppress(self._sounddevice.PortAudioError):
                if self._stream.active:
                    return None
            raise SourceError(f"{self._name} has gone. Plug it in again.") from None
        return Block(first, counts.take(self._columns, axis=1) * np.float32(self._scale_uv))

    def close(self) -> None:
        stream, self._stream = self._stream, None
        if stream is not None:
            stream.close(ignore_errors=True)

    def _take(self, counts: NDArray[np.int16], length: int, times: object, status: Any) -> None:
        """On PortAudio's thread. The times that it gives are on no dependable clock."""
        first = self._counter.number(length, time.monotonic(), status.input_overflow)
        with contextlib.suppress(queue.Full):
            self._queue.put_nowait((first, counts.copy()))

    def _find(self) -> dict[str, Any]:
        if self._identity:
            # PortAudio lists devices only as it starts.
            self._sounddevice._terminate()
            self._sounddevice._initialize()
        devices, text = inputs(), self._address.casefold()
        if self._identity:
            found = [device for device in devices if (device["name"], device["api"]) == self._identity]
            if not found:
                raise SourceError(f"{self._name} has gone. Plug it in again.")
            return found[0]
        found = [device for device in devices if text in (str(device["index"]), device["name"].casefold())]
        if not found and not text.isdecimal():
            found = [device for device in devices if text in f"{device['name']}, {device['api']}".casefold()]
        if len(found) == 1:
            return found[0]
        choices = "; ".join(f"sound:{d['index']} ({d['name']}, {d['api']})" for d in found or devices)
        if found:
            raise SourceError(
                f"{len(found)} sound inputs are called {self._address}. Choose one of {choices}."
            )
        sight = f", or choose one of {choices}" if devices else ""
        raise SourceError(f"there is no sound input called {self._address}. Plug it in{sight}.")

    def _usual_rate(self, device: dict[str, Any], settings: dict[str, Any]) -> float:
        for rate_hz in RATES_HZ:
            with contextlib.suppress(self._sounddevice.PortAudioError):
                self._sounddevice.check_input_settings(samplerate=rate_hz, **settings)
                return rate_hz
        return float(device["default_samplerate"])
