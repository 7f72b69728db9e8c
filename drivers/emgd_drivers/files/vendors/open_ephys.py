"""Open Ephys: its binary format, described by structure.oebin, and its older .continuous files."""

import json
import re
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from emgd_drivers.errors import SourceError
from emgd_drivers.files.contents import Channel, Contents, Counts, ReadOptions, counted_channel
from emgd_drivers.files.frames import Frames
from emgd_drivers.files.refusals import RefusalError
from emgd_drivers.files.text import decode, read_text
from emgd_drivers.files.timeline import Gaps, join_blocks, side_by_side, with_gaps
from emgd_drivers.files.timing import numbered_gaps

DESCRIPTION = "structure.oebin"
# From a session's folder, a record node's, an experiment's, or the recording's own.
LEVELS = ("Record Node*/experiment*/recording*/", "experiment*/recording*/", "recording*/", "")
AUXILIARY = re.compile(r".*(ADC|AUX) ?\d+")  # the board's other inputs, and the headstage's accelerometer
MAX_BIT_VOLTS = 0.01  # an input's count is less, in volts; a headstage's is more, in microvolts
RECORD = 1024  # a .continuous file's header has so many bytes, and each of its records so many samples


def recordings_in(folder: Path) -> list[Path]:
    """Return one file for each recording in or under a folder."""
    found = sorted(path for level in LEVELS for path in folder.glob(level + DESCRIPTION))
    places = (folder, *sorted(folder.glob("Record Node*")))
    return found or [first for place in places if (first := min(place.glob("*.continuous"), default=None))]


def description_of(path: Path) -> Path | None:
    """Return the description of the recording to which a continuous.dat belongs."""
    parents = path.absolute().parents
    is_part = path.name == "continuous.dat" and len(parents) > 2 and (parents[2] / DESCRIPTION).is_file()
    return parents[2] / DESCRIPTION if is_part else None


def files_of(path: Path) -> list[Path]:
    if path.suffix == ".continuous":
        return sorted(path.parent.glob("*.continuous"))
    return [path, *sorted(path.parent.glob("continuous/*/continuous.dat"))]


def read(path: Path, options: ReadOptions) -> Contents:
    if path.suffix == ".continuous":
        return _read_continuous(path, options)
    stream = _choose(path, json.loads(read_text(path))["continuous"], options.stream)
    folder, rate_hz = path.parent / "continuous" / stream["folder_name"], float(stream["sample_rate"])
    frames = Frames(folder / "continuous.dat", 0, np.dtype("<i2"), [1] * len(stream["channels"]))
    channels = [
        _channel(entry["channel_name"], frames.count, rate_hz, entry["bit_volts"], entry.get("units"))
        for entry in stream["channels"]
    ]
    warnings = ["continuous.dat ends within a sample: it is cut short. The rest is used."] * bool(
        frames.spare_bytes
    )
    gaps = _gaps(folder, frames.count, len(channels), warnings)
    return _with_kinds(
        with_gaps(Contents("Open Ephys", tuple(channels), frames.fetch, tuple(warnings)), gaps)
    )


def _channel(label: str, length: int, rate_hz: float, bit_volts: float, unit: str | None = None) -> Channel:
    """Some versions leave the unit out. The format's rule is volts for the inputs, and else microvolts."""
    unit = unit or ("V" if bit_volts < MAX_BIT_VOLTS else "uV")
    return counted_channel(label, length, rate_hz, unit, bit_volts, 0, "i2")


def _with_kinds(contents: Contents) -> Contents:
    if all(AUXILIARY.fullmatch(channel.label) for channel in contents.channels):
        return contents
    channels = (
        replace(c, kind="auxiliary") if AUXILIARY.fullmatch(c.label) else c for c in contents.channels
    )
    return replace(contents, channels=tuple(channels))


def _read_continuous(path: Path, options: ReadOptions) -> Contents:
    """neo goes by the files' names, which differ between versions, and misplaces what follows a pause."""
    found = []
    for file in files_of(path):
        with file.open("rb") as opened:
            header = dict(re.findall(r"header\.(\w+) = '?([^';]*)", decode(opened.read(RECORD))))
        # The processor, the channel, and the acquisition's number unless it is the first.
        name = re.fullmatch(
            rf"(.*?)_?(?:{re.escape(header['channel'])}|(?<=_)[A-Z]*\d+|$)(?:_(\d+))?", file.stem
        )
        assert name is not None
        label = header["channel"]
        place = bool(AUXILIARY.fullmatch(label)), "ADC" in label, [int(n) for n in re.findall(r"\d+", label)]
        found.append((name[1], int(name[2] or 1), place, file, header))
    processor = next(entry[0] for entry in found if entry[3] == path)
    blocks = []
    for _, entries in groupby(sorted(e for e in found if e[0] == processor), lambda entry: entry[1]):
        files = [(file, header, _first_number(file)) for *_, file, header in entries]
        zero = min(first for *_, first in files)
        blocks.append(
            (None, side_by_side("", [_one_file(file, header, first - zero) for file, header, first in files]))
        )
    contents = _with_kinds(join_blocks("Open Ephys", blocks, options.stream))
    others = [f"Only the files of {processor} are read. Name another's file to read those."]
    return replace(contents, warnings=(*contents.warnings, *others * any(e[0] != processor for e in found)))


def _first_number(file: Path) -> int:
    return int(np.fromfile(file, "<i8", 1, offset=RECORD)[0])


def _one_file(file: Path, header: dict[str, str], late: int) -> Contents:
    """A record has its first sample's number, two counts, its samples in big-endian, and a mark."""
    frames, words = Frames(file, RECORD, ">i2", [6, RECORD, 5]), Frames(file, RECORD, "<u2", [4, RECORD + 7])
    channel = _channel(
        header["channel"], frames.count * RECORD, float(header["sampleRate"]), float(header["bitVolts"])
    )

    def numbers(start: int, stop: int) -> Counts:
        pieces = [words.fetch(4 * at, 4 * min(stop, at + RECORD), [0]) for at in range(start, stop, RECORD)]
        return np.asarray(np.concatenate(pieces).astype("<u2").ravel().view("<i8"), np.float64)

    cut = ("A file ends within a record: it is cut short. The rest is used.",) * bool(frames.spare_bytes)
    contents = Contents(
        "", (channel,), lambda start, stop, wanted: frames.fetch(start, stop, [1] * len(wanted)), cut
    )
    return with_gaps(contents, [(0, late)] * bool(late) + numbered_gaps(numbers, frames.count, RECORD))


def _choose(path: Path, streams: list[dict[str, Any]], wanted: str | None) -> dict[str, Any]:
    names = [stream["folder_name"].rstrip("/\\") for stream in streams]
    found = [
        stream
        for number, (stream, name) in enumerate(zip(streams, names, strict=True), 1)
        # The GUI records its own use of memory as a stream.
        if (
            wanted in (str(number), name, stream.get("stream_name")) if wanted else "memory_usage" not in name
        )
    ]
    if len(found) != 1:
        raise SourceError(
            f"{path} holds the streams {', '.join(map(repr, names)) or '(none)'}. "
            "Give --stream with one's name or number."
        )
    return found[0]


def _gaps(folder: Path, length: int, width: int, warnings: list[str]) -> Gaps:
    """Before version 0.6, the samples' numbers were called timestamps. A crash leaves their header wrong."""
    for path in filter(Path.is_file, (folder / "sample_numbers.npy", folder / "timestamps.npy")):
        with path.open("rb") as file:
            if kind := re.search(rb"'descr': *'(<[iu][48])'", head := file.read(128)):
                break
    else:
        return []
    numbers = Frames(path, 10 + int.from_bytes(head[8:10], "little"), kind[1].decode(), [1])
    held = (folder / "continuous.dat").stat().st_size / 2 / max(1, numbers.count)
    if numbers.count and 0 < round(held) != width and abs(held - round(held)) < 0.01:
        raise RefusalError(
            f"lists {width} channels, but by {path.name}, continuous.dat holds {round(held)}. Remove from it "
            f"those that were not recorded, or name continuous.dat with --raw int16,{round(held)}."
        )
    if abs(numbers.count - length) > length / 100:
        warnings.append(
            f"continuous.dat has {length} samples and {path.name} {numbers.count}: one is cut short."
        )
    return numbered_gaps(
        lambda start, stop: numbers.fetch(start, stop, [0])[:, 0], min(length, numbers.count)
    )
