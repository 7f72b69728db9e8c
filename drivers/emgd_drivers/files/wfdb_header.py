"""WFDB headers (physionet.org/physiotools/wag/header-5.htm).

The wfdb package takes a second to import, and reads some headers only after a silent guess.
"""

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from emgd_drivers.errors import SourceError
from emgd_drivers.files.refusals import MAX_FILE_CHANNELS
from emgd_drivers.files.text import read_text
from emgd_drivers.files.units import loose_number

# A header with this comment uses the lowest count for lost samples only, and never for clipped ones.
VERSION_KEY = "emgd-wfdb"
VERSION = 1

NUMBER = r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?"
RECORD_LINE = re.compile(
    rf"[^/]+?(?:/(?P<segments>\d+))?\s+(?P<signals>\d+)"
    rf"(?:\s+(?P<rate>{NUMBER})(?:[/(]\S*)?(?:\s+(?P<length>\d+)(?:\s+[\d:.]+(?:\s+[\d/]+)?)?)?)?"
)
SIGNAL_LINE = re.compile(
    rf"(?P<file>.+?)\s+(?P<format>\d+)(?:x(?P<width>\d+))?(?::(?P<skew>\d+))?(?:\+(?P<offset>\d+))?"
    rf"(?:\s+(?P<gain>{NUMBER})(?:\((?P<baseline>[-+]?\d+)\))?(?:/(?P<unit>\S*))?"
    r"(?P<integers>(?:\s+[-+]?\d+(?!\S)){0,5})(?:\s+(?P<label>.*))?)?"
)


@dataclass(frozen=True)
class Signal:
    file: str
    format: int
    width: int  # samples a frame
    skew: int
    offset: int
    gain: float  # counts a unit; 0 where uncalibrated
    baseline: int
    unit: str
    label: str


@dataclass(frozen=True)
class Header:
    path: Path
    rate_hz: float | None
    length: int | None
    signals: tuple[Signal, ...]
    segments: tuple[tuple[str, int], ...]  # a multi-segment record's (name, length); "~" is a gap
    notes: dict[str, str]  # the comments of the form "key: value"


def read_header(path: Path) -> Header:
    lines = [line.strip() for line in read_text(path).splitlines()]
    comments = (line.lstrip("# ").partition(":") for line in lines if line.startswith("#"))
    notes = {key.strip(): value.strip() for key, _, value in comments}
    if notes.get(VERSION_KEY, "1") not in map(str, range(1, VERSION + 1)):
        raise SourceError(f"{path} was written by a later emgd. Upgrade emgd to read it.")
    first, *rest = [line for line in lines if line and not line.startswith("#")] or [""]
    record = _match(RECORD_LINE, first, path, "NAME SIGNALS RATE LENGTH")
    count = int(record["segments"] or record["signals"])
    if (width := int(record["signals"])) > MAX_FILE_CHANNELS:
        raise SourceError(f"{path} has {width} channels, and the limit is {MAX_FILE_CHANNELS}. Export fewer.")
    if len(rest) < count:
        raise SourceError(
            f"{path} announces {count} signals or segments, and describes {len(rest)}. "
            "Mend its first line, or copy it again."
        )
    signals, segments = [], []
    for line in rest[:count]:
        if record["segments"]:
            segment = _match(re.compile(r"(.+?)\s+(\d+)"), line, path, "SEGMENT LENGTH")
            segments.append((segment[1], int(segment[2])))
        else:
            signals.append(_signal(_match(SIGNAL_LINE, line, path, "FILE FORMAT GAIN/UNIT ...")))
    rate_hz, length = loose_number(record["rate"] or "0") or None, int(record["length"] or 0) or None
    return Header(path, rate_hz, length, tuple(signals), tuple(segments), notes)


def _match(pattern: re.Pattern[str], line: str, path: Path, form: str) -> re.Match[str]:
    if match := pattern.fullmatch(line[:1000]):
        return match
    raise SourceError(f"{path} is no WFDB header: its line {line[:60]!r} should read {form}. Mend that line.")


def _signal(line: re.Match[str]) -> Signal:
    _bits, zero, *_ = [*map(int, (line["integers"] or "").split()), 0, 0]
    return Signal(
        file=line["file"],
        format=int(line["format"]),
        width=int(line["width"] or 1) or 1,
        skew=int(line["skew"] or 0),
        offset=int(line["offset"] or 0),
        gain=loose_number(line["gain"] or "0"),
        baseline=int(line["baseline"] or zero),
        unit=line["unit"] or "mV",
        label=line["label"] or "",
    )


def find_file(folder: Path, name: str) -> Path | None:
    """Find a file in any case of letters: records that came from Windows or a CD mix them."""
    if (folder / name).is_file():
        return folder / name
    entries = sorted(folder.iterdir()) if folder.is_dir() else []
    return next((path for path in entries if path.name.lower() == name.lower() and path.is_file()), None)


def header_beside(path: Path) -> Path | None:
    """Return the header of the record that `path` names, or of which it is a signal file."""
    if not path.exists():
        return find_file(path.parent, f"{path.name}.hea")
    header = find_file(path.parent, f"{path.stem}.hea")
    signal_line = re.compile(rf"^\s*{re.escape(path.name)}\s+\d", re.IGNORECASE | re.MULTILINE)
    return header if header and signal_line.search(read_text(header)) else None


def files_of_record(path: Path) -> list[Path]:
    """Return a header, and those of the signal files and segment headers that it names which exist."""
    header = read_header(path)
    names = [signal.file for signal in header.signals] + [f"{name}.hea" for name, _ in header.segments]
    return [path, *filter(None, (find_file(path.parent, name) for name in dict.fromkeys(names)))]


def headers_in(folder: Path) -> list[Path]:
    """Return the header of each record in a folder. A segment of another is no record of its own."""
    headers = sorted(p for p in folder.iterdir() if p.suffix.lower() == ".hea" and p.name[0] != ".")
    segments: set[str] = set()
    for path in headers:
        with suppress(SourceError):  # it is reported when that record is opened
            segments.update(name for name, _ in read_header(path).segments)
    if records := [path for path in headers if path.stem not in segments]:
        return records
    raise SourceError(f"{folder} holds no WFDB record. Name files, or a folder that --record wrote.")
