"""Intan's .rhd and .rhs: one file, or a header beside a file for each signal type or for each channel.

neo reads the header. It refuses a file that was cut or has a gap, so the samples are read here.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from emgd_drivers.files.contents import Channel, Contents, Counts, ReadOptions, counted_channel
from emgd_drivers.files.frames import Frames
from emgd_drivers.files.refusals import RefusalError, check_width, library, size_warnings
from emgd_drivers.files.timeline import side_by_side, with_gaps
from emgd_drivers.files.timing import column, counter_gaps

# By neo's signal type: its file, the prefix of a channel's own file, and its kind. Others are left out.
COMMON = {0: ("amplifier", "amp", ""), 3: ("analogin", "board", "auxiliary")}
DIGITAL = "digitalin", "board", "digital"
TYPES = {".rhd": COMMON | {1: ("auxiliary", "aux", "motion"), 4: DIGITAL}, ".rhs": COMMON | {5: DIGITAL}}
MARKS = {b"\x02\x27\x91\xc6": ".rhd", b"\xac\x27\x91\xd6": ".rhs"}
DIGITAL_WORD = "USB board digital input channel"  # neo's name for it

Group = tuple[tuple[str, str, str], list[dict[str, Any]]]  # one of TYPES, and neo's signals of it


def description_of(path: Path) -> Path | None:
    """Return the header of the recording to which a .dat file belongs."""
    headers = (path.with_name(name) for name in ("info.rhd", "info.rhs") if path.suffix == ".dat")
    return next(filter(Path.is_file, headers), None)


def files_of(path: Path) -> list[Path]:
    return [path, *sorted(path.parent.glob("*.dat"))] if path.stem == "info" else [path]


def read(path: Path, options: ReadOptions) -> Contents:
    neo = library("neo.rawio.intanrawio")
    with path.open("rb") as file:
        if (family := MARKS.get(file.read(4))) is None:
            raise ValueError("it does not begin as Intan's files do")
    read_header = neo.read_rhd if family == ".rhd" else neo.read_rhs
    _, signals, fields, offset, block, _ = read_header(path, "header-attached")
    groups = [
        (TYPES[family][number], list(alike))
        for number, alike in groupby(signals, lambda signal: signal["signal_type"])
        if number in TYPES[family]
    ]
    if path.stat().st_size > offset:
        return _one_file(path, groups, fields, offset, block)
    if not (path.parent / "time.dat").is_file():
        raise RefusalError("is Intan's header alone. Put it beside its time.dat and the other .dat files.")
    times = Frames(path.parent / "time.dat", 0, "<i4", [1])
    parts = [part for group in groups for part in _files_beside(path.parent, group, times.count)]
    contents = side_by_side("Intan", parts)
    length = min([times.count, *(channel.length for channel in contents.channels if not channel.kind)])
    return with_gaps(contents, counter_gaps(column(times.fetch), length, 1))


def _one_file(path: Path, groups: list[Group], fields: list[Any], offset: int, block: int) -> Contents:
    """A block has its samples' numbers, and then each channel's samples. The digital inputs share a word."""
    widths = {name: np.dtype([(name, *layout)]).itemsize // 2 for name, *layout in fields}
    blocks, parts = Frames(path, offset, "<u2", list(widths.values())), []
    for (_, _, kind), signals in groups:
        names = [DIGITAL_WORD if kind == "digital" else signal["native_channel_name"] for signal in signals]
        channels = [_channel(signal, blocks.count * widths[names[0]], kind, False) for signal in signals]
        parts.append(_part(blocks, list(map(list(widths).index, names)), channels, _bits(signals, kind)))
    gaps = counter_gaps(column(partial(blocks.leading, "<i4")), blocks.count * block, 1)
    return with_gaps(side_by_side("Intan", parts).noting(*blocks.warnings), gaps)


def _files_beside(folder: Path, group: Group, length: int) -> Iterator[Contents]:
    """Here the amplifiers are signed, and the auxiliary inputs may be repeated up to their rate."""
    (stem, prefix, kind), signals = group
    is_shared = (folder / f"{stem}.dat").exists()
    for members in [signals] if is_shared else [[signal] for signal in signals]:
        path = folder / (f"{stem}.dat" if is_shared else f"{prefix}-{members[0]['native_channel_name']}.dat")
        if kind and not path.exists():
            continue
        columns = [0 if kind == "digital" else at for at in range(len(members))]
        frames = Frames(path, 0, "<u2" if kind else "<i2", [1] * len(set(columns)))
        if not kind:
            check_width(path, len(members), frames.size / max(1, length))
        channels = [_channel(signal, frames.count, kind, not kind) for signal in members]
        if stem == "auxiliary" and frames.count > length / 2:
            channels = [replace(channel, rate_hz=4 * (channel.rate_hz or 0)) for channel in channels]
        part = _part(frames, columns, channels, _bits(members, kind) if is_shared else None)
        yield part if kind else part.noting(*size_warnings(path, min(length, frames.count), length))


def _bits(signals: list[dict[str, Any]], kind: str) -> list[int] | None:
    return [int(signal["native_order"]) for signal in signals] if kind == "digital" else None


def _channel(signal: dict[str, Any], length: int, kind: str, is_signed: bool) -> Channel:
    unit, rate_hz = "" if kind == "digital" else signal["units"], float(signal["sampling_rate"])
    gain, offset = signal["gain"], 0 if is_signed else signal["offset"]
    channel = counted_channel(signal["custom_channel_name"], length, rate_hz, unit, gain, offset)
    return replace(channel, kind=kind, zero=round(channel.zero), rail=None if kind else 32767)


def _part(frames: Frames, columns: list[int], channels: list[Channel], bits: list[int] | None) -> Contents:
    def fetch(start: int, stop: int, wanted: Sequence[int]) -> Counts:
        counts = frames.fetch(start, stop, [columns[at] for at in wanted])
        return counts if bits is None else counts // 2.0 ** np.take(bits, wanted) % 2

    return Contents("", tuple(channels), fetch)
