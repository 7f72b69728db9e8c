"""Open Ephys: its binary format, described by structure.oebin, and its older .continuous files."""

import json
import re
from dataclasses import replace
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from emgd_drivers.files.contents import Channel, Contents, ReadOptions, counted_channel, view
from emgd_drivers.files.frames import Frames
from emgd_drivers.files.refusals import RefusalError, check_width, cut_short
from emgd_drivers.files.text import decode, read_text
from emgd_drivers.files.timeline import join_blocks, side_by_side, with_gaps
from emgd_drivers.files.timing import column, counter_gaps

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
    stream = _choose(json.loads(read_text(path))["continuous"], options.stream)
    folder, rate_hz = path.parent / "continuous" / stream["folder_name"], float(stream["sample_rate"])
    frames = Frames(folder / "continuous.dat", 0, np.dtype("<i2"), [1] * len(stream["channels"]))
    channels = [
        _channel(entry["channel_name"], frames.count, rate_hz, entry["bit_volts"], entry.get("units"))
        for entry in stream["channels"]
    ]
    contents = Contents("Open Ephys", tuple(channels), frames.fetch, frames.warnings)
    if (numbers := _numbers(folder)) and numbers.count:
        check_width(folder / "continuous.dat", len(channels), frames.size / numbers.count)
        gaps = counter_gaps(column(numbers.fetch), min(frames.count, numbers.count), 1)
        is_cut = abs(numbers.count - frames.count) > frames.count / 100 and not frames.warnings
        contents = with_gaps(contents.noting(*cut_short(path.parent, is_cut)), gaps)
    return _with_kinds(contents)


def _channel(label: str, length: int, rate_hz: float, bit_volts: float, unit: str | None = None) -> Channel:
    """Some versions leave the unit out. The format's rule is volts for the inputs, and else microvolts."""
    unit = unit or ("V" if bit_volts < MAX_BIT_VOLTS else "uV")
    return counted_channel(label, length, rate_hz, unit, bit_volts, 0, "i2")


def _with_kinds(contents: Contents) -> Contents:
    if all(AUXILIARY.fullmatch(channel.label) for channel in contents.channels):
        return contents
    channels = (replace(c, kind="auxiliary" * bool(AUXILIARY.fullmatch(c.label))) for c in contents.channels)
    return replace(contents, channels=tuple(channels))


def _read_continuous(path: Path, options: ReadOptions) -> Contents:
    """neo goes by the files' names, which differ between versions, and misplaces what follows a pause."""
    found = []
    for file in files_of(path):
        with file.open("rb") as opened:
            header = dict(re.findall(r"header\.(\w+) = '?([^';]*)", decode(opened.read(RECORD))))
        # The processor, the channel, and the acquisition's number unless it is the first.
        label = header["channel"]
        name = re.fullmatch(rf"(.*?)_?(?:{re.escape(label)}|(?<=_)[A-Z]*\d+|$)(?:_(\d+))?", file.stem)
        assert name is not None
        place = bool(AUXILIARY.fullmatch(label)), "ADC" in label, [int(n) for n in re.findall(r"\d+", label)]
        found.append((name[1], int(name[2] or 1), place, file, header))
    processor = next(entry[0] for entry in found if entry[3] == path)
    blocks = []
    for _, entries in groupby(sorted(e for e in found if e[0] == processor), lambda entry: entry[1]):
        files = [
            (file, header, int(np.fromfile(file, "<i8", 1, offset=RECORD)[0])) for *_, file, header in entries
        ]
        zero = min(first for *_, first in files)
        parts = [_one_file(file, header, first - zero) for file, header, first in files]
        blocks.append((None, side_by_side("", parts)))
    contents = _with_kinds(join_blocks("Open Ephys", blocks, options.stream))
    others = [f"Only the files of {processor} are read. Name another's file to read those."]
    return contents.noting(*others * any(e[0] != processor for e in found))


def _one_file(file: Path, header: dict[str, str], late: int) -> Contents:
    """A record has its first sample's number, two counts, its samples in big-endian, and a mark."""
    frames = Frames(file, RECORD, ">i2", [4, 2, RECORD, 5])
    rate_hz, bit_volts = float(header["sampleRate"]), float(header["bitVolts"])
    channel = _channel(header["channel"], frames.count * RECORD, rate_hz, bit_volts)
    gaps = counter_gaps(column(partial(frames.leading, "<i8")), frames.count, RECORD) or []
    contents = Contents("", (channel,), view(frames.fetch, [2]), frames.warnings)
    return with_gaps(contents, [(0, late)] * bool(late) + gaps)


def _choose(streams: list[dict[str, Any]], wanted: str | None) -> dict[str, Any]:
    names = [stream["folder_name"].rstrip("/\\") for stream in streams]
    if wanted:
        keys = ((str(at + 1), names[at], stream.get("stream_name")) for at, stream in enumerate(streams))
        found = [at for at, own in enumerate(keys) if wanted in own]
    else:  # the GUI records its own use of memory as a stream
        found = [at for at, name in enumerate(names) if "memory_usage" not in name]
    if len(found) != 1:
        raise RefusalError(f"holds the streams {names}. Give --stream with one's name or number.")
    return streams[found[0]]


def _numbers(folder: Path) -> Frames | None:
    """Before version 0.6, the samples' numbers were called timestamps. A crash leaves their header wrong."""
    for path in filter(Path.is_file, (folder / "sample_numbers.npy", folder / "timestamps.npy")):
        with path.open("rb") as file:
            if kind := re.search(rb"'descr': *'(<[iu][48])'", head := file.read(128)):
                return Frames(path, 10 + int.from_bytes(head[8:10], "little"), kind[1].decode(), [1])
    return None
