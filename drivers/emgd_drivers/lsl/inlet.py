"""`lsl:NAME`: a Lab Streaming Layer stream."""

import os
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from emgd_drivers.errors import SourceError
from emgd_drivers.files.text import decode
from emgd_drivers.files.units import microvolts_per
from emgd_drivers.files.xdf_channels import lsl_channel
from emgd_drivers.limits import check_stream
from emgd_drivers.lsl.stamps import SenderClock, StampCounter
from emgd_drivers.source import Block, StreamInfo
from emgd_drivers.stream.driver import Driver
from emgd_drivers.stream.overrides import Chosen, Input, Selection

UNIQUE_S = 1.0  # a second outlet on a host answers half a second after the first
SEARCH_S = 5.0
CONNECT_S = 2.0
BUFFER_S = 2  # liblsl's default is six minutes, behind which lag would grow unseen
MAX_PULL = 2048
_NUMERIC_FORMATS = (1, 2, 4, 5, 6, 7)  # liblsl's codes for float32, double64 and the integers


def load_pylsl() -> Any:
    config = os.environ.get("LSLAPICFG")
    if config and not Path(config).is_file():
        # liblsl would say nothing, and search the whole network.
        raise SourceError(f"LSLAPICFG names {config}, which is not a file. Correct it or unset it.")
    try:
        import pylsl
    except (ImportError, RuntimeError) as error:
        raise SourceError(
            "the LSL library, liblsl, is missing or does not load. Install it (conda install -c conda-forge "
            "liblsl, or from github.com/sccn/liblsl/releases) and set PYLSL_LIB to its file."
        ) from error
    return pylsl


def address_of(stream: Any, streams: list[Any]) -> str:
    """The shortest address that tells `stream` from the others."""
    tails = ("", f"@{stream.source_id()}", f"@{stream.hostname()}")
    addresses = [stream.name() + tail for tail in tails if tail != "@"]
    unique = (each for each in addresses if sum(_answers_to(other, each) for other in streams) == 1)
    return next(unique, f"{stream.name()}@{stream.uid()}")


def _answers_to(stream: Any, address: str) -> bool:
    tails = ("", f"@{stream.source_id()}", f"@{stream.hostname()}", f"@{stream.uid()}")
    return address in (stream.name() + tail for tail in tails)


def unusable(stream: Any) -> str | None:
    """Why a stream is not a signal."""
    if stream.channel_format() not in _NUMERIC_FORMATS:
        return "holds text, as a marker stream does"
    if stream.nominal_srate() == 0:
        return "has no regular rate"
    return None


class LslSource(Driver):
    takes = ("channels", "aux")

    def __init__(
        self, address: str, scale_uv: float | None = None, channels: Chosen = None, aux: Chosen = None
    ) -> None:
        if not address:
            raise SourceError("lsl: needs a stream's name, as in lsl:EMG. `emgd devices` lists them.")
        self._address = address
        self._scale_uv, self._channels, self._aux = scale_uv, channels, aux
        super().__init__()
        self._resolver: Any = None
        self._inlet: Any = None
        self._search_began = 0.0
        self._found_at: float | None = None
        self._source_id: str | None = None  # of the last connection
        self._hostname: str | None = None

    def open(self, timeout_s: float) -> StreamInfo | None:
        pylsl = load_pylsl()
        if self._resolver is None:
            self._resolver = pylsl.ContinuousResolver()
            self._search_began, self._found_at = time.monotonic(), None
        time.sleep(min(timeout_s, 0.05))
        stream = self._choose(self._resolver.results())
        if stream is None:
            return None
        self._resolver = None
        if reason := unusable(stream):
            raise SourceError(
                f"the LSL stream {self._address} {reason}, so it is not EMG. `emgd devices` lists the others."
            )
        name, rate_hz = f"lsl:{self._address}", stream.nominal_srate()
        check_stream(name, stream.channel_count(), rate_hz)
        try:
            # liblsl's own recovery would go on silently with an outlet that came back at another rate.
            self._inlet = pylsl.StreamInlet(stream, max_buflen=BUFFER_S, recover=False, as_numpy=True)
            inputs = _describe(self._inlet.info(CONNECT_S))
            self._inlet.open_stream(CONNECT_S)
        except RuntimeError as error:
            raise SourceError(
                f"{name} is announced, but takes no connection. Check that its program is running, "
                "and that no firewall blocks TCP ports 16572-16604."
            ) from error
        self._source_id, self._hostname = stream.source_id(), stream.hostname()
        self._counter = StampCounter(name, rate_hz, self.notices)
        self._clock = SenderClock(rate_hz, self._clock_offset_s)
        self._lsl_clock_s = float(pylsl.local_clock()) - time.monotonic()
        self._clock_offset_s()  # starts liblsl's measurement
        self._selection = Selection(name, inputs, self._channels, self._aux, self._scale_uv)
        unscaled = [at for at in self._selection.emg if not microvolts_per(inputs[at].unit)]
        if unscaled and not self._scale_uv:
            raise SourceError(
                f"{name} states no voltage unit for channel {unscaled[0] + 1}. Give --scale, the microvolts "
                "that a value of 1 stands for (1 for uV, 1000 for mV), or --aux if that channel is not EMG."
            )
        return self._selection.describe(StreamInfo(name, rate_hz, ()))

    def _receive(self, timeout_s: float) -> Iterator[Block]:
        try:
            samples, stamps = self._inlet.pull_chunk(timeout_s, MAX_PULL, min_samples=1)
        except RuntimeError as error:
            raise SourceError(f"lsl:{self._address} has gone. Start its program again.") from error
        if not len(stamps):
            return
        samples = self._selection.apply(samples)
        now = time.monotonic()
        for first, start, stop in self._counter.number(stamps, now):
            yield Block(first, samples[start:stop])
        self._clock.observe(first + stop - start - 1, float(stamps[-1]), now)

    def time_of(self, counter: float) -> float | None:
        return self._clock.time_of(counter)

    def close(self) -> None:
        self._inlet = self._resolver = None  # pylsl frees them with their last reference
        self._blocks.clear()

    def _clock_offset_s(self) -> float | None:
        """What to add to a stamp to get time.monotonic(). liblsl measures it on a thread of its own."""
        try:
            return float(self._inlet.time_correction(0.0)) - self._lsl_clock_s
        except RuntimeError:  # not measured yet
            return None

    def _choose(self, streams: list[Any]) -> Any:
        """The one stream that is meant, or None while it is too early to say."""
        now = time.monotonic()
        named = [stream for stream in streams if _answers_to(stream, self._address)]
        if self._hostname is not None:
            # Some programs make up a new id at each start. A namesake on another host is not ours.
            same = [stream for stream in named if stream.source_id() == (self._source_id or None)]
            named = same or [stream for stream in named if stream.hostname() == self._hostname]
        if not named:
            if now - self._search_began < SEARCH_S:
                return None
            sight = ", ".join(sorted(f"lsl:{address_of(stream, streams)}" for stream in streams))
            raise SourceError(
                f"there is no LSL stream called {self._address}. Start its program"
                + (f", or choose one of {sight}." if sight else "; no stream is in sight at all.")
            )
        self._found_at = self._found_at or now
        if now - self._found_at < UNIQUE_S and named[0].source_id() != (self._source_id or None):
            return None
        if len(named) > 1:
            choices = sorted(
                f"lsl:{address_of(stream, streams)} (on {stream.hostname()})" for stream in named
            )
            raise SourceError(
                f"{len(named)} LSL streams are called {self._address}. Choose {' or '.join(choices)}."
            )
        return named[0]


def _describe(info: Any) -> list[Input]:
    """pylsl's own getters print, and may return too few."""
    inputs, element = [], info.desc().child("channels").child("channel")
    for number in range(1, info.channel_count() + 1):
        channel = lsl_channel(partial(_text, element))
        label = channel.label or f"ch{number}"
        inputs.append(Input(label, channel.unit, not channel.kind, gain=channel.gain))
        element = element.next_sibling("channel")
    return inputs


def _text(element: Any, name: str) -> str:
    try:
        return str(element.child_value(name)).strip()
    except UnicodeDecodeError as error:  # Windows programs write the micro sign in their own code page
        return decode(bytes(error.object)).strip()
