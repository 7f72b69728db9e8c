"""WFDB records. Formats of whole bytes are read here; packed and compressed ones by the wfdb package."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from emgd_drivers.files.contents import Channel, Contents, Counts, Fetch, ReadOptions, view
from emgd_drivers.files.frames import INT24, Frames
from emgd_drivers.files.refusals import RefusalError, check_width, library, size_warnings
from emgd_drivers.files.timeline import check_lost, end_to_end, fetch_runs, side_by_side
from emgd_drivers.files.units import microvolts_per
from emgd_drivers.files.wfdb_header import VERSION_KEY, Header, Signal, find_file, read_header

DEFAULT_GAIN = 200.0  # counts a millivolt, where a header gives none
PLAIN: dict[int, np.dtype[Any]] = {
    16: np.dtype("<i2"),
    61: np.dtype(">i2"),
    80: np.dtype("u1"),
    160: np.dtype("<u2"),
    24: INT24,
    32: np.dtype("<i4"),
}
BITS = {8: 32, 16: 16, 24: 24, 32: 32, 61: 16, 80: 8, 160: 16, 212: 12, 310: 10, 311: 10}
BITS |= {508: 8, 516: 16, 524: 24}
PACKED_BYTES = {8: 1.0, 212: 3 / 2, 310: 4 / 3, 311: 4 / 3}  # a sample; the remaining formats are FLAC
NULL_FORMAT = 0  # a placeholder signal, with no file and no samples
NEIGHBOURS = 16  # samples each side of a stretch at the lowest count that tell how the signal came there


def read(path: Path, options: ReadOptions) -> Contents:
    header = read_header(path)
    contents = _join_segments(header) if header.segments else _read_signals(header)
    channels = list(contents.channels)
    # emgd's own records list the signals that are not EMG.
    for key, kind in (("aux", "auxiliary"), ("digital", "digital")) if VERSION_KEY in header.notes else ():
        for number in re.findall(r"\d+", header.notes.get(key, "")):
            channels[int(number) - 1] = replace(channels[int(number) - 1], kind=kind)
    return replace(contents, channels=tuple(channels))


class _Trace:
    """One signal of a record."""

    def __init__(self, fetch: Fetch, signal: Signal, length: int, own: bool) -> None:
        self._fetch, self.length = fetch, length
        self._half = 2.0 ** (BITS[signal.format] - 1)
        self._bias = self._half if signal.format in (80, 160) else 0.0
        self._own = own
        self._judged = (0, 0, False)  # the latest stretch, which may be long: start, stop, lost

    def finish(self, counts: Counts, start: int) -> None:
        """Turn stored numbers into counts, in place.

        The lowest count marks a lost sample in WFDB, but it is also where many converters clip.
        """
        counts -= self._bias
        lowest = counts == -self._half
        if self._own:
            counts[lowest] = np.nan
        elif lowest.any():
            for first, last in np.flatnonzero(np.diff(lowest, prepend=False, append=False)).reshape(-1, 2):
                if self._is_lost(start + int(first)):
                    counts[first:last] = np.nan

    def _is_lost(self, sample: int) -> bool:
        """Say whether a quiet signal lies on both sides of this sample's stretch: clipping has a flank."""
        start, stop, lost = self._judged
        if not start <= sample < stop:
            start, stop = self._edge(sample, -1), self._edge(sample, 1)
            around = np.r_[self._counts(start - NEIGHBOURS, start), self._counts(stop, stop + NEIGHBOURS)]
            lost = not (np.abs(around[around != -self._half]) > self._half / 4).any()
            self._judged = (start, stop, lost)
        return lost

    def _edge(self, sample: int, direction: int) -> int:
        reach = 256
        while sample != (self.length if direction > 0 else 0):
            counts = self._counts(*sorted((sample, sample + direction * reach)))[::direction]
            if len(others := np.flatnonzero(counts != -self._half)):
                return sample + direction * int(others[0])
            sample, reach = sample + direction * len(counts), min(2 * reach, 1 << 16)
        return sample

    def _counts(self, start: int, stop: int) -> Counts:
        start, stop = max(0, start), min(stop, self.length)
        if start >= stop:
            return np.empty(0)
        return self._fetch(start, stop, [0])[:, 0] - self._bias


def _read_signals(header: Header) -> Contents:
    by_file = groupby(range(len(header.signals)), lambda at: header.signals[at].file)
    contents = side_by_side(
        "WFDB", [part for _, indices in by_file for part in _parts(header, list(indices))]
    )
    # A placeholder is as long as the others.
    stored = [c.length // s.width for c, s in zip(contents.channels, header.signals, strict=True) if s.format]
    frames = max(stored, default=header.length or 0)
    check_lost(0 if stored else frames, header.rate_hz or 1)
    pairs = zip(contents.channels, header.signals, strict=True)
    channels = (c if s.format else replace(c, length=frames * s.width) for c, s in pairs)
    return replace(contents, channels=tuple(channels))


def _parts(header: Header, indices: list[int]) -> Iterator[Contents]:
    """Yield the signals that share one file, those with one skew together."""
    signals, is_own = [header.signals[index] for index in indices], VERSION_KEY in header.notes
    if signals[0].format == NULL_FORMAT:
        channels = (
            Channel(s.label, 0, header.rate_hz and header.rate_hz * s.width, unit="null") for s in signals
        )
        yield Contents("", tuple(channels), partial(fetch_runs, []))
        return
    path, fetch, held = _open_file(header, indices)
    warnings = size_warnings(path, held, max(held, header.length or 0))
    if header.length and held > header.length + (header.rate_hz or 0) and not is_own:
        warnings = (
            f"{path.name} holds {held} samples. Only the {header.length} that its header states are used.",
        )
    is_plain = signals[0].format in PLAIN  # else the wfdb package sees to the skew
    for (skew, width), alike in groupby(
        enumerate(signals), lambda one: (one[1].skew * is_plain, one[1].width)
    ):
        members, length = dict(alike), width * max(0, min(held - skew, header.length or held))
        stored = view(fetch, list(members), skew * width)
        traces = [_Trace(view(stored, [at]), s, length, is_own) for at, s in enumerate(members.values())]
        channels = (_channel(header, signal, length) for signal in members.values())
        yield Contents("", tuple(channels), partial(_finished, stored, traces), warnings)


def _finished(stored: Fetch, traces: list[_Trace], start: int, stop: int, wanted: Sequence[int]) -> Counts:
    counts = stored(start, stop, wanted)
    for column, at in enumerate(wanted):
        traces[at].finish(counts[:, column], start)
    return counts


def _channel(header: Header, signal: Signal, length: int) -> Channel:
    rate_hz, gain = header.rate_hz and header.rate_hz * signal.width, signal.gain or DEFAULT_GAIN
    per_unit = microvolts_per(signal.unit)
    scale_uv = per_unit and per_unit / gain
    # Headers often state fewer bits than their samples use, so the format's own range is the safe rail.
    rail = 2.0 ** (BITS[signal.format] - 1) - 1 - abs(signal.baseline)
    if scale_uv and "rail_uv" in header.notes:
        rail = float(header.notes["rail_uv"]) / scale_uv
    channel = Channel(signal.label, length, rate_hz, scale_uv, signal.unit, signal.baseline, gain=1 / gain)
    return replace(channel, rail=rail if rail > 0 else None, guessed=not signal.gain)


def _open_file(header: Header, indices: Sequence[int]) -> tuple[Path, Fetch, int]:
    """Return the file that these signals share, a fetch for them, and how many frames it holds."""
    first = header.signals[indices[0]]
    widths = [header.signals[index].width for index in indices]
    if first.format not in BITS:
        raise RefusalError(f"names sample format {first.format}, which WFDB does not have. Mend the header.")
    if any(header.signals[index].format != first.format for index in indices):
        raise RefusalError(f"gives {first.file} two sample formats. Mend the header.")
    path = _needed(header, first.file)
    if first.format in PLAIN:
        frames = Frames(path, first.offset, PLAIN[first.format], widths)
        _check_width(path, first, len(widths), frames.size / (header.length or np.inf))
        return path, frames.fetch, frames.count
    if first.format in PACKED_BYTES:
        held = int(max(0, path.stat().st_size - first.offset) / PACKED_BYTES[first.format] + 0.01)
        held //= sum(widths)
    else:
        from emgd_drivers.files.sound import readable_frames

        held = (readable_frames(path) - first.offset) // first.width
    record_name = str(header.path.absolute().with_suffix(""))

    def fetch(start: int, stop: int, columns: Sequence[int]) -> Counts:
        width = widths[columns[0]]
        # Format 8 holds differences, which add up only from the start.
        first_frame = 0 if first.format == 8 else start // width
        distinct = sorted(set(columns))
        record = library("wfdb").read_record(
            record_name,
            start=first_frame,
            stop=-(-stop // width) if header.length else None,
            channels=[indices[column] for column in distinct],
            kind="digital",
            layout="expanded",
        )
        # Its mask takes clipped samples for lost ones, so it is dropped.
        counts = np.column_stack([record.signals.values[distinct.index(column)].data for column in columns])
        return counts[start - first_frame * width : stop - first_frame * width].astype(np.float64)

    return path, fetch, held


def _needed(header: Header, name: str) -> Path:
    if path := find_file(header.path.parent, name):
        return path
    raise RefusalError(f"needs {name}, which is missing. Put it beside the header.")


def _check_width(path: Path, signal: Signal, stated: int, fitting: float) -> None:
    """Refuse a file whose size fits another number of signals exactly, and which is smoother when read so."""

    def roughness(width: int) -> float:
        frames = Frames(path, signal.offset, PLAIN[signal.format], [1] * width)
        return float(np.abs(np.diff(frames.fetch(0, min(frames.count, 4096), range(width)), axis=0)).mean())

    is_other = (
        fitting.is_integer() and 0 < fitting < 2 * stated + 8 and fitting != stated and signal.width == 1
    )
    if is_other and path.stat().st_size > 4096 * stated and roughness(int(fitting)) < 0.8 * roughness(stated):
        check_width(path, stated, fitting)


def _join_segments(header: Header) -> Contents:
    parts: list[tuple[float, Contents]] = []
    layout: list[str] = []
    frames, rate_hz = 0, header.rate_hz or 1
    for name, length in header.segments:
        if name != "~":
            segment = read_header(_needed(header, f"{name}.hea"))
            if segment.signals and not length and all(signal.file == "~" for signal in segment.signals):
                layout = [signal.label for signal in segment.signals]
            else:
                part = _read_signals(replace(segment, length=length or segment.length))
                length = length or min((channel.length for channel in part.channels), default=0)
                parts.append((frames / rate_hz, part))
        frames += length
    layout = [label for label in layout if any(c.label == label for _, part in parts for c in part.channels)]
    return end_to_end("WFDB", [(at_s, _arranged(part, layout)) for at_s, part in parts], frames / rate_hz)


def _arranged(part: Contents, layout: list[str]) -> Contents:
    """Where the layout varies, a segment has some of the signals, in any order."""
    held = {channel.label: at for at, channel in enumerate(part.channels)}
    fetch = view(part.fetch, [held.get(label, 0) for label in layout])
    channels = (part.channels[held[label]] if label in held else Channel(label, 0) for label in layout)
    return replace(part, channels=tuple(channels), fetch=fetch) if layout else part
