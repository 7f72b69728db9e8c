"""Intan's .rhd and .rhs: one file, or a header beside a file for each signal type or for each channel.

neo reads the header. It refuses a file that was cut or has a gap, so the samples are read here.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from emgd_drivers.files.contents import Channel, Contents, Counts, ReadOptions, counted_channel, size_warnings
from emgd_drivers.files.frames import Frames
from emgd_drivers.files.refusals import RefusalError, library
from emgd_drivers.files.timeline import side_by_side, with_gaps
from emgd_drivers.files.timing import numbered_gaps

# By neo's signal type: its file, the prefix of a channel's own file, and its kind. Others are left out.
COMMON = {0: ("amplifier", "amp", ""), 3: ("analogin", "board", "auxiliary")}
DIGITAL = "digitalin", "board", "digital"
TYPES = {".rhd": COMMON | {1: ("auxiliary", "aux", "motion"), 4: DIGITAL}, ".rhs": COMMON | {5: DIGITAL}}
MARKS = {b"\x02\x27\x91\xc6": ".rhd", b"\xac\x27\x91\xd6": ".rhs"}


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
    _, signals, fields, offset, block, _ = (neo.read_rhd if family == ".rhd" else neo.read_rhs)(
        path, "header-attached"
    )
    is_whole = path.stat().st_size > offset
    # In one file, a block has the times, and then each channel's samples. The digital inputs share a word.
    widths = {
        name: np.dtype((kind, *shape) if shape else kind).itemsize // 2 for name, kind, *shape in fields
    }
    blocks = Frames(path, offset, "<u2", list(widths.values()))
    if is_whole:
        length, is_cut = blocks.count * block, bool(blocks.spare_bytes)
    elif (path.parent / "time.dat").is_file():
        times = Frames(path.parent / "time.dat", 0, "<i4", [1])
        length, is_cut = times.count, False
    else:
        raise RefusalError("is Intan's header alone. Put it beside its time.dat and the other .dat files.")

    def numbers(start: int, stop: int) -> Counts:
        if not is_whole:
            return times.fetch(start, stop, [0])[:, 0]
        pieces = [blocks.fetch(2 * at, 2 * min(stop, at + 32768), [0]) for at in range(start, stop, 32768)]
        return np.asarray(np.concatenate(pieces).astype("<u2").ravel().view("<i4"), np.float64)

    parts = []
    for number, group in groupby(signals, lambda signal: signal["signal_type"]):
        if number not in TYPES[family]:
            continue
        (stem, prefix, kind), alike = TYPES[family][number], list(group)
        names, is_digital = [signal["native_channel_name"] for signal in alike], kind == "digital"
        bits = [int(signal["native_order"]) for signal in alike] if is_digital else None
        if is_whole:
            columns = [
                list(widths).index("USB board digital input channel" if is_digital else n) for n in names
            ]
            held = blocks.count * list(widths.values())[columns[0]]
            parts.append(_part(blocks, columns, [_channel(s, held, kind, False) for s in alike], bits))
            continue
        # Beside a header, amplifiers are signed, and slower signals are repeated up to their rate.
        shared, dtype = path.parent / f"{stem}.dat", "<u2" if kind else "<i2"
        files = (
            [(shared, alike)]
            if shared.exists()
            else [(path.parent / f"{prefix}-{n}.dat", [s]) for n, s in zip(names, alike, strict=True)]
        )
        for source, members in files:
            if kind and not source.exists():
                continue
            frames = Frames(source, 0, dtype, [1] * (1 if is_digital else len(members)))
            repeats = (
                round(signals[0]["sampling_rate"] / members[0]["sampling_rate"])
                if frames.count > length / 2
                else 1
            )
            values = source.stat().st_size / 2 / max(1, length)
            if not kind and values.is_integer() and 0 < values != len(members):
                raise RefusalError(
                    f"lists {len(members)} channels, but by time.dat, {source.name} holds {values:g}. "
                    "Put the right header beside it."
                )
            channels = [
                _channel(s | {"sampling_rate": s["sampling_rate"] * repeats}, frames.count, kind, not kind)
                for s in members
            ]
            part = _part(
                frames,
                [0 if is_digital else at for at in range(len(members))],
                channels,
                bits if source == shared else None,
            )
            parts.append(
                replace(
                    part,
                    warnings=() if kind else size_warnings(source.name, min(length, frames.count), length),
                )
            )
    contents = side_by_side("Intan", parts, [f"{path.name} is cut short. What it holds is used."] * is_cut)
    held = min((channel.length for channel in contents.channels if not channel.kind), default=length)
    return with_gaps(contents, numbered_gaps(numbers, min(length, held)))


def _channel(signal: dict[str, Any], length: int, kind: str, is_signed: bool) -> Channel:
    unit, rate_hz = "" if kind == "digital" else signal["units"], float(signal["sampling_rate"])
    channel = counted_channel(
        signal["custom_channel_name"],
        length,
        rate_hz,
        unit,
        signal["gain"],
        signal["offset"] * (not is_signed),
    )
    return replace(channel, kind=kind, zero=round(channel.zero), rail=None if kind else 32767)


def _part(frames: Frames, columns: list[int], channels: list[Channel], bits: list[int] | None) -> Contents:
    def fetch(start: int, stop: int, wanted: Sequence[int]) -> Counts:
        counts = frames.fetch(start, stop, [columns[at] for at in wanted])
        return counts if bits is None else counts // 2.0 ** np.take(bits, wanted) % 2

    return Contents("", tuple(channels), fetch)
