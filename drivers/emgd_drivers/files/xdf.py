"""XDF, as LabRecorder writes it, through pyxdf."""

import logging
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyxdf
from numpy.typing import NDArray

from emgd_drivers.errors import SourceError
from emgd_drivers.files.contents import MAX_FILE_CHANNELS, Contents, ReadOptions
from emgd_drivers.files.frames import Spool, fetch_runs, gap_warning, runs_between
from emgd_drivers.files.recording import plain
from emgd_drivers.files.timing import Times, steps
from emgd_drivers.files.xdf_channels import lsl_channel

GZIP_MARK = b"\x1f\x8b"
MIN_STEP_S = 0.02  # LSL's time stamps jitter by less
RATE_TOLERANCE = 0.02  # past any crystal or resonator
RATE_WINDOW_S = 0.25  # long enough to hold a prompt chunk, short enough that few hold a gap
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
    gaps, doubts = _read_stamps(
        lambda start, stop: stamps.fetch(start, stop, [0])[:, 0], stamps.length, stream.rate_hz
    )
    warnings += doubts
    lost = sum(size for _, size in gaps)
    described = [*stream.described, *[None] * min(stream.count, MAX_FILE_CHANNELS)][: stream.count]
    channels = [
        replace(lsl_channel(partial(_field, one)), length=samples.length + lost, rate_hz=stream.rate_hz)
        for one in described
    ]
    fetch = partial(fetch_runs, runs_between(gaps, samples.length, samples.fetch))
    return Contents(f"XDF, stream {stream.name}", tuple(channels), fetch, tuple(warnings))


def _field(element: dict[str, Any] | None, name: str) -> str:
    return str((element or {}).get(name, [""])[0] or "").strip()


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


def _read_stamps(times: Times, length: int, nominal_hz: float) -> tuple[list[tuple[int, int]], list[str]]:
    """Return the gaps as (stored samples before it, samples lost), and warnings."""
    warnings = []
    rate_hz = _stamped_rate(times, length, nominal_hz)
    if rate_hz != nominal_hz:
        warnings.append(
            f"The stream states {nominal_hz:g} Hz, but its time stamps show about {rate_hz:.0f} samples a "
            "second. If that is its real rate, give it with --rate; if not, samples were lost throughout."
        )
    # A measured rate is rough, and its error over SETTLING_S must not pass for a step.
    jumps = _lasting_steps(times, length, rate_hz, MIN_STEP_S if rate_hz == nominal_hz else 0.2 * SETTLING_S)
    gaps = [(at, round(step_s * rate_hz)) for at, step_s in jumps if step_s > 0]
    if gaps:
        warnings.append(gap_warning(len(gaps), sum(size for _, size in gaps) / rate_hz))
    if back := [(at, step_s) for at, step_s in jumps if step_s < 0]:
        warnings.append(
            f"The time stamps step back in {len(back)} place(s), first by {-back[0][1]:.4g} s at sample "
            f"{back[0][0]}. Times here count samples, so they will not match the file's other streams."
        )
    return gaps, warnings


def _least_lateness(times: Times, start: int, stop: int, rate_hz: float) -> float:
    return float((times(start, stop) - np.arange(start, stop) / rate_hz).min())


def _stamped_rate(times: Times, length: int, nominal_hz: float) -> float:
    """The rate that the stamps show, or the nominal one if they agree with it."""
    window = min(round(RATE_WINDOW_S * nominal_hz), length // 8)
    if window < 1:
        return nominal_hz
    starts = range(0, length - window + 1, window)
    levels = [_least_lateness(times, start, start + window, nominal_hz) for start in starts]
    drift_s = float(np.median(np.diff(levels))) / window  # a sample
    period_s = 1 / nominal_hz + drift_s
    is_off = abs(drift_s) * nominal_hz > RATE_TOLERANCE and abs(drift_s) * length > MIN_STEP_S
    return 1 / period_s if is_off and period_s * nominal_hz > RATE_TOLERANCE else nominal_hz


def _lasting_steps(times: Times, length: int, rate_hz: float, min_step_s: float) -> list[tuple[int, float]]:
    """Find where the stamps jump and stay there. Samples that came late or in a burst are no step."""
    jumps: list[tuple[int, float]] = []
    reach = max(2, round(SETTLING_S * rate_hz))
    min_step_s = max(min_step_s, 0.5 / rate_hz)
    for first, step in steps(times, length):
        for index in np.flatnonzero(np.abs(step - 1 / rate_hz) > min_step_s):
            at = first + int(index)
            before = _least_lateness(times, max(at - reach, jumps[-1][0] if jumps else 0), at, rate_hz)
            step_s = _least_lateness(times, at, min(at + reach, length), rate_hz) - before
            if step_s * np.sign(step[index]) > min_step_s:
                jumps.append((at, step_s))
    return jumps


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
