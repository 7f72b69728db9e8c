"""XDF, as LabRecorder writes it, through pyxdf."""

import logging
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyxdf
from numpy.typing import NDArray

from emgd_drivers.errors import SourceError
from emgd_drivers.files.contents import MOST_FILE_CHANNELS, Channel, Contents, ReadOptions
from emgd_drivers.files.frames import Spool, fetch_runs, gap_warning, runs_between
from emgd_drivers.files.recording import plain
from emgd_drivers.files.timing import Times, steps
from emgd_drivers.files.units import microvolts_per

GZIP_MARK = b"\x1f\x8b"
SHORTEST_GAP_S = 0.02  # LSL's time stamps jitter by less
SETTLING_S = 1.0  # within this time, stamps that were merely late are on time again


class _Stream:
    def __init__(self, header: dict[str, Any]) -> None:
        self.name = plain(_field(header, "name"))
        self.rate_hz = float(_field(header, "nominal_srate") or 0)
        self.count = int(_field(header, "channel_count"))
        self.is_signal = self.rate_hz > 0 and _field(header, "channel_format") != "string"
        self.described: list[Any] = []
        with suppress(KeyError, TypeError, IndexError):
            self.described = header["desc"][0]["channels"][0]["channel"]


def read(path: Path, options: ReadOptions) -> Contents:
    with path.open("rb") as file:
        if not file.read(4).startswith((b"XDF:", GZIP_MARK)):
            raise SourceError(f"{path} does not begin as an XDF file does. Copy or export it again.")
    spools: dict[int, tuple[Spool, Spool]] = {}

    def keep(values: Any, stamps: NDArray[np.float64], info: Any, key: int) -> tuple[Any, Any, Any]:
        """Take each chunk from pyxdf, which would hold them all in memory."""
        stream = _Stream(info["info"])
        if stream.is_signal and options.stream in (None, stream.name, str(key)):
            if key not in spools:
                spools[key] = Spool(stream.count), Spool(1)
            spools[key][0].append(values)
            spools[key][1].append(stamps)
        headers[key] = info
        return values[:0].copy(), stamps[:0].copy(), info

    headers: dict[int, Any] = {}
    with _complaints() as complaints:
        try:
            loaded, _ = pyxdf.load_xdf(
                path, on_chunk=keep, synchronize_clocks=False, dejitter_timestamps=False
            )
            headers = {stream["info"]["stream_id"]: stream for stream in loaded}
        except (struct.error, EOFError) as error:
            complaints.append(str(error))  # it ends within a chunk's first bytes
    streams = {key: _Stream(header["info"]) for key, header in headers.items()}
    key = _choose(path, streams, {key for key, spool in spools.items() if spool[0].length}, options.stream)
    stream, (samples, stamps) = streams[key], spools[key]

    warnings = []
    if complaints or "footer" not in headers[key]:
        warnings.append(f"{path.name} is cut short or damaged. What could be read of it is used.")
    gaps = _gaps(lambda start, stop: stamps.fetch(start, stop, [0])[:, 0], stamps.length, stream.rate_hz)
    lost = sum(size for _, size in gaps)
    if gaps:
        warnings.append(gap_warning(len(gaps), lost / stream.rate_hz))
    channels = []
    for index in range(min(stream.count, MOST_FILE_CHANNELS)):
        described = stream.described[index] if index < len(stream.described) else None
        label, unit = _field(described, "label"), _field(described, "unit")
        channels.append(Channel(label, samples.length + lost, stream.rate_hz, microvolts_per(unit), unit))
    fetch = partial(fetch_runs, runs_between(gaps, samples.length, samples.fetch))
    return Contents(f"XDF, stream {stream.name}", tuple(channels), fetch, tuple(warnings))


def _field(element: dict[str, Any] | None, name: str) -> str:
    return str((element or {}).get(name, [""])[0] or "")


def _choose(path: Path, streams: dict[int, _Stream], filled: set[int], wanted: str | None) -> int:
    if len(filled) == 1:
        return next(iter(filled))

    def describe(key: int, stream: _Stream) -> str:
        if not stream.is_signal:
            return f"{key}: {stream.name} (text or irregular, so no signal)"
        empty = ", no samples" if key not in filled and wanted in (None, stream.name, str(key)) else ""
        return f"{key}: {stream.name} ({stream.count} channel(s), {stream.rate_hz:g} Hz{empty})"

    listing = "; ".join(describe(*item) for item in streams.items()) or "none"
    found = "several signals" if filled else "no signal"
    named = f" called {wanted}" if wanted else ""
    remedy = "Give --stream with one's name or number" if filled or wanted else "Name another recording"
    raise SourceError(f"{path} holds {found}{named}. Its streams are {listing}. {remedy}.")


def _gaps(times: Times, length: int, rate_hz: float) -> list[tuple[int, int]]:
    """Find where the stamps jump ahead and stay ahead. Samples that came in a burst are no gap."""

    def earliest(start: int, stop: int) -> float:
        return float((times(start, stop) - np.arange(start, stop) / rate_hz).min())

    gaps: list[tuple[int, int]] = []
    reach = max(2, round(SETTLING_S * rate_hz))
    shortest_s = max(SHORTEST_GAP_S, 0.5 / rate_hz)
    for first, step in steps(times, length):
        for at in (first + int(index) for index in np.flatnonzero(step > shortest_s + 1 / rate_hz)):
            before = earliest(max(at - reach, gaps[-1][0] if gaps else 0), at)
            if (lost_s := earliest(at, min(at + reach, length)) - before) > shortest_s:
                gaps.append((at, round(lost_s * rate_hz)))
    return gaps


@contextmanager
def _complaints() -> Iterator[list[str]]:
    """Collect what pyxdf logs about damage, which would otherwise be printed with a traceback."""
    complaints: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            complaints.append(record.getMessage())
        return False

    logger = logging.getLogger("pyxdf.pyxdf")
    logger.addFilter(collect)
    try:
        yield complaints
    finally:
        logger.removeFilter(collect)
