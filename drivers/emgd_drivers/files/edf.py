"""EDF, EDF+ and BDF (edfplus.info/specs). The libraries map or load a whole file, so it is read here."""

import re
from fractions import Fraction
from pathlib import Path

import numpy as np

from emgd_drivers.errors import SourceError
from emgd_drivers.files import bids
from emgd_drivers.files.contents import Channel, Contents, ReadOptions, size_warnings
from emgd_drivers.files.frames import INT24, Frames
from emgd_drivers.files.refusals import check_channel_count
from emgd_drivers.files.text import decode
from emgd_drivers.files.timeline import with_gaps
from emgd_drivers.files.units import microvolts_per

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
            raise SourceError(f"{path} does not begin with an EDF or BDF header. Copy or export it again.")
        check_channel_count(count)
        if path.stat().st_size < HEADER_BYTES * (count + 1):
            raise SourceError(f"{path} ends within its header, before any sample. Copy or export it again.")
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
        raise SourceError(f"{path} holds no signal, at most annotations. Name the file with the signals.")
    frames = Frames(path, HEADER_BYTES * (count + 1), dtype, widths)
    records, fastest = frames.count, max(widths[index] for index in ordinary)
    # A recorder that was stopped abruptly leaves -1, 0 or an earlier number of data records.
    promised = promised if promised > 0 else records + bool(frames.spare_bytes)
    contents = Contents(
        name,
        tuple(_channel(signals[index], records * widths[index], duration_s) for index in ordinary),
        lambda start, stop, channels: frames.fetch(start, stop, [ordinary[at] for at in channels]),
        size_warnings(path.name, records * fastest, promised * fastest),
    )
    if head[196:197] == b"D" and annotations and duration_s > 0:
        at = [dtype.itemsize * sum(widths[:index]) for index in (annotations[0], count)]
        onsets = _onsets(path, HEADER_BYTES * (count + 1) + at[0], at[1], records)
        lost = np.rint((np.diff(onsets) / float(duration_s) - 1) * fastest)
        # Onsets are rounded, so only a step back of half a record is a clock that was set.
        jumps = np.flatnonzero((lost > 0) | (lost < -fastest / 2))
        contents = with_gaps(contents, [((int(at) + 1) * fastest, int(lost[at])) for at in jumps])
    return contents if options.generic else bids.with_sidecar(contents, path)


def _text(field: bytes) -> str:
    return decode(field.replace(b"\0", b" ")).strip()


def _number(text: str) -> Fraction:
    """Exact, so that 625 samples in 0.02 s are 31250 Hz. Some European recorders write a decimal comma."""
    return Fraction(repr(float(text.replace(",", "."))))


def _channel(signal: dict[str, str], length: int, duration_s: Fraction) -> Channel:
    low, high = _number(signal["digital_min"]), _number(signal["digital_max"])
    least, most = _number(signal["physical_min"]), _number(signal["physical_max"])
    rate_hz = float(int(signal["width"]) / duration_s) if duration_s > 0 else None
    if low == high or least == most:
        return Channel(signal["label"], length, rate_hz)
    gain = (most - least) / (high - low)
    zero = high - most / gain
    per_unit = microvolts_per(signal["unit"])
    nearer_rail = min(max(low, high) - zero, zero - min(low, high))
    return Channel(
        label=signal["label"],
        length=length,
        rate_hz=rate_hz,
        scale_uv=float(gain) * per_unit if per_unit else None,
        unit=signal["unit"],
        gain=float(gain),
        zero=float(zero),
        rail=float(nearer_rail) if nearer_rail > 0 else None,
    )


def _onsets(path: Path, offset: int, record_bytes: int, records: int) -> list[float]:
    """Return the time of each data record of a discontinuous file: its first annotation."""
    onsets = []
    with path.open("rb") as file:
        for record in range(records):
            file.seek(offset + record * record_bytes)
            onset = re.match(rb"[-+]\d+(\.\d+)?", file.read(40))
            if not onset:
                raise SourceError(f"Data record {record + 1} of {path} has no time. Export the file again.")
            onsets.append(float(onset[0]))
    return onsets
