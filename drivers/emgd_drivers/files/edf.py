"""EDF, EDF+ and BDF (edfplus.info/specs). The libraries map or load a whole file, so it is read here."""

import re
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np

from emgd_drivers.files import bids
from emgd_drivers.files.contents import Channel, Contents, ReadOptions, counted_channel, view
from emgd_drivers.files.frames import INT24, Frames
from emgd_drivers.files.refusals import RefusalError, check_channel_count, size_warnings
from emgd_drivers.files.text import decode
from emgd_drivers.files.timeline import with_gaps
from emgd_drivers.files.units import loose_number

HEADER_BYTES = 256  # for the file, and again for each signal
SIGNAL_FIELDS = {
    "label": 16,
    "transducer": 80,
    "unit": 8,
    "physical_min": 8,
    "physical_max": 8,
    "digital_min": 8,
    "digital_max": 8,
    "prefiltering": 80,
    "width": 8,
    "reserved": 32,
}


def read(path: Path, options: ReadOptions) -> Contents:
    with path.open("rb") as file:
        head = file.read(HEADER_BYTES)
        count = int(_text(head[252:])) if _text(head[252:]).isdecimal() else 0
        if head[:1] not in (b"0", b"\xff") or not count:
            raise RefusalError("does not begin with an EDF or BDF header. Copy or export it again.")
        check_channel_count(count)
        if path.stat().st_size < HEADER_BYTES * (count + 1):
            raise RefusalError("ends within its header, before any sample. Copy or export it again.")
        signals: list[dict[str, str]] = [{} for _ in range(count)]
        for field, size in SIGNAL_FIELDS.items():
            for signal in signals:
                signal[field] = _text(file.read(size))

    name, dtype = ("BDF", INT24) if head[0] == 0xFF else ("EDF", np.dtype("<i2"))
    promised, duration_s = int(_text(head[236:244])), _number(_text(head[244:252]))
    widths = [int(signal["width"]) for signal in signals]
    annotations = [index for index, s in enumerate(signals) if s["label"].endswith("DF Annotations")]
    ordinary = [index for index in range(count) if index not in annotations and widths[index]]
    if min(widths) < 0 or not ordinary:
        raise RefusalError("holds no signal, at most annotations. Name the file with the signals.")
    frames = Frames(path, HEADER_BYTES * (count + 1), dtype, widths)
    records, fastest = frames.count, max(widths[index] for index in ordinary)
    # A recorder that was stopped abruptly leaves -1, 0 or an earlier number of data records.
    promised = promised if promised > 0 else records + len(frames.warnings)
    contents = Contents(
        name,
        tuple(_channel(signals[index], records * widths[index], duration_s) for index in ordinary),
        view(frames.fetch, ordinary),
        size_warnings(path, records * fastest, promised * fastest),
    )
    # Some recorders pause, and call the file continuous all the same.
    if annotations and duration_s > 0 and records > 1:
        at = [dtype.itemsize * sum(widths[:index]) for index in (annotations[0], count)]
        places = range(HEADER_BYTES * (count + 1) + at[0], path.stat().st_size, at[1])[:records]
        first, last = _onsets(path, [places[0], places[-1]])
        is_unbroken = (
            head[196:197] != b"D" and not abs(last - first - (records - 1) * duration_s) > duration_s / 2
        )
        onsets = [] if is_unbroken else _onsets(path, places)
        if np.isnan(onsets).any():
            raise RefusalError(
                f"has no time in data record {np.isnan(onsets).argmax() + 1}. Export it again."
            )
        lost = np.rint((np.diff(onsets) / float(duration_s) - 1) * fastest)
        # Onsets are rounded, so only a step back of half a record is a clock that was set.
        jumps = np.flatnonzero((lost > 0) | (lost < -fastest / 2))
        contents = with_gaps(contents, [((int(at) + 1) * fastest, int(lost[at])) for at in jumps])
    return bids.with_sidecar(contents, path)


def _text(field: bytes) -> str:
    return decode(field.replace(b"\0", b" ")).strip()


def _number(text: str) -> Fraction:
    """Exact, so that 625 samples in 0.02 s are 31250 Hz. Some European recorders write a decimal comma."""
    return Fraction(repr(loose_number(text)))


def _channel(signal: dict[str, str], length: int, duration_s: Fraction) -> Channel:
    low, high = _number(signal["digital_min"]), _number(signal["digital_max"])
    least, most = _number(signal["physical_min"]), _number(signal["physical_max"])
    rate_hz = float(int(signal["width"]) / duration_s) if duration_s > 0 else None
    if low == high or least == most:
        return Channel(signal["label"], length, rate_hz)
    gain = (most - least) / (high - low)
    zero = high - most / gain
    nearer_rail = min(max(low, high) - zero, zero - min(low, high))
    channel = counted_channel(signal["label"], length, rate_hz, signal["unit"], float(gain))
    return replace(channel, zero=float(zero), rail=float(nearer_rail) if nearer_rail > 0 else None)


def _onsets(path: Path, places: Sequence[int]) -> list[float]:
    """Return the times of data records, given where their annotations begin."""
    onsets = []
    with path.open("rb") as file:
        for place in places:
            file.seek(place)
            onset = re.match(rb"[-+]\d+(\.\d+)?", file.read(40))
            onsets.append(float(onset[0]) if onset else np.nan)
    return onsets
