"""XDF, as LabRecorder writes it (github.com/sccn/xdf/wiki/Specifications).

pyxdf takes a microsecond or two for each sample, and takes a full disk for damage, so it is read here.
"""

import gzip
import struct
import zlib
from array import array
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from io import BufferedReader
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from emgd_drivers.files.contents import Contents, ReadOptions, view
from emgd_drivers.files.frames import Spool
from emgd_drivers.files.recording import plain
from emgd_drivers.files.refusals import RefusalError, check_channel_count, check_inflation, cut_short
from emgd_drivers.files.text import decode
from emgd_drivers.files.timeline import with_gaps
from emgd_drivers.files.timing import column
from emgd_drivers.files.xdf_channels import lsl_channel
from emgd_drivers.files.xdf_stamps import read_stamps

HEADER, SAMPLES, CLOCK_OFFSET, FOOTER = 2, 3, 4, 6
BOUNDARY = bytes.fromhex("43a546dccbf5410fb30ed5467383cbe4")  # a chunk at which to go on after damage
FORMATS = {"float32": "<f4", "double64": "<f8", "int8": "i1", "int16": "<i2", "int32": "<i4", "int64": "<i8"}
BATCH_BYTES = 1 << 20
MAX_STREAMS = 256


class _Stream:
    def __init__(self, header: bytes) -> None:
        self.info = ElementTree.fromstring(decode(header))
        self.name = plain(_field(self.info, "name"))
        self.rate_hz = float(_field(self.info, "nominal_srate") or 0)
        self.count = int(_field(self.info, "channel_count"))
        self.dtype = np.dtype(FORMATS.get(kind := _field(self.info, "channel_format"), "i1"))
        self.is_signal = self.rate_hz > 0 and kind in FORMATS and self.count > 0
        self.rows: Spool | None = None  # the stamp, and then the channels
        self.offsets: list[float] = []  # from the sender's clock to the recorder's
        self.is_finished = False
        self._data, self._starts, self._stamp = bytearray(), array("q"), 0.0

    def answers_to(self, key: int, wanted: str | None) -> bool:
        return wanted in (None, self.name, str(key))

    def add(self, chunk: bytes) -> None:
        """Each sample begins with the size of its stamp, which is left out where it follows from the last."""
        check_channel_count(self.count)
        count, data = int.from_bytes(chunk[1 : 1 + chunk[0]], "little"), chunk[1 + chunk[0] :]
        size, base = 1 + self.count * self.dtype.itemsize, len(self._data)
        starts = array("q")
        step, spare = divmod(len(data), count or 1)
        if not spare and step in (size, size + 8) and data[::step] == bytes([step - size]) * count:
            starts.frombytes(np.arange(base, base + len(data), step, dtype=np.int64).tobytes())
        else:
            at = 0
            for _ in range(count):
                starts.append(base + at)
                at += size + data[at]
            if at != len(data):
                raise ValueError("a chunk's samples do not fill it")
        self._data += data
        self._starts += starts
        if len(self._data) > BATCH_BYTES:
            self.flush()

    def flush(self) -> None:
        data, starts = bytes(self._data), np.frombuffer(self._starts, np.int64)
        self._data, self._starts = bytearray(), array("q")
        if not len(starts):
            return
        sizes, width = np.frombuffer(data, np.uint8)[starts], self.count * self.dtype.itemsize
        stamped, rows = sizes > 0, np.empty((len(starts), 1 + self.count))
        values = np.ndarray(len(data) - width + 1, f"V{width}", data, 0, (1,))[starts + 1 + sizes]
        rows[:, 1:] = values.view(self.dtype).reshape(len(starts), -1)
        stamps = np.ndarray(max(0, len(data) - 7), "<f8", data, 0, (1,))[starts[stamped] + 1]
        latest, places = np.cumsum(stamped), np.r_[-1, np.flatnonzero(stamped)]
        since = np.arange(len(starts)) - places[latest]
        rows[:, 0] = np.r_[self._stamp, stamps][latest] + since / self.rate_hz
        self.rows, self._stamp = self.rows or Spool(1 + self.count), rows[-1, 0]
        self.rows.append(rows)


def read(path: Path, options: ReadOptions) -> Contents:
    streams: dict[int, _Stream] = {}
    is_damaged = False
    for tag, key, body in _chunks(path):
        try:
            if tag == HEADER and len(streams) < MAX_STREAMS:
                streams[key] = _Stream(body)
            elif tag == SAMPLES and streams[key].is_signal and streams[key].answers_to(key, options.stream):
                streams[key].add(body)
            elif tag == CLOCK_OFFSET:
                streams[key].offsets.append(struct.unpack("<dd", body)[1])
            elif tag == FOOTER:
                streams[key].is_finished = True
            is_damaged |= not tag
        except (ValueError, LookupError, struct.error, ElementTree.ParseError):
            is_damaged = True
    for stream in streams.values():
        stream.flush()
    stream = _choose(streams, options.stream)
    rows = stream.rows
    assert rows is not None
    gaps, warnings = read_stamps(column(rows.fetch), rows.length, stream.rate_hz, stream.offsets)
    described = [*stream.info.findall("desc/channels/channel"), *[None] * stream.count][: stream.count]
    channels = tuple(lsl_channel(partial(_field, one), rows.length, stream.rate_hz) for one in described)
    contents = Contents(f"XDF, stream {stream.name}", channels, view(rows.fetch, range(1, 1 + stream.count)))
    contents = contents.noting(*cut_short(path, is_damaged or not stream.is_finished), *warnings)
    return with_gaps(contents, gaps, by_clock=True)


def _chunks(path: Path) -> Iterator[tuple[int, int, bytes]]:
    """Yield each chunk's tag, its stream and the rest. A tag of 0 stands for damage."""
    with path.open("rb") as stored:
        is_packed, size = stored.read(2) == b"\x1f\x8b", path.stat().st_size
        stored.seek(0)
        file: gzip.GzipFile | BufferedReader = gzip.GzipFile(fileobj=stored) if is_packed else stored
        if is_packed:
            size = 0
            with suppress(EOFError, zlib.error, gzip.BadGzipFile):  # what lies before the damage is used
                while piece := file.read1(BATCH_BYTES):
                    check_inflation(path, size := size + len(piece))
            file.seek(0)
        if file.read(4) != b"XDF:":
            raise RefusalError("does not begin as an XDF file does. Copy or export it again.")
        while (at := file.tell()) < size:
            width = file.read(1)[0]
            is_sound = width in (1, 4, 8) and at + width < size
            length = int.from_bytes(file.read(width), "little") if is_sound else 0
            if 2 <= length <= size - file.tell():
                chunk = file.read(length)
                yield int.from_bytes(chunk[:2], "little"), int.from_bytes(chunk[2:6], "little"), chunk[6:]
                continue
            yield 0, 0, b""
            seen = b""
            while file.tell() < size and not seen.endswith(BOUNDARY):
                ahead = file.peek(1)[: size - file.tell()]
                seen = seen[-len(BOUNDARY) :] + file.read(ahead.find(BOUNDARY[-1]) + 1 or len(ahead))


def _field(element: ElementTree.Element | None, name: str) -> str:
    return "" if element is None else (element.findtext(name) or "").strip()


def _choose(streams: dict[int, _Stream], wanted: str | None) -> _Stream:
    if len(filled := [stream for stream in streams.values() if stream.rows]) == 1:
        return filled[0]

    def describe(key: int, stream: _Stream) -> str:
        if not stream.is_signal:
            return f"{key}: {stream.name} (text or irregular, so no signal)"
        empty = ", no samples" if not stream.rows and stream.answers_to(key, wanted) else ""
        return f"{key}: {stream.name} ({stream.count} channel(s), {stream.rate_hz:g} Hz{empty})"

    listing = "; ".join(describe(*item) for item in streams.items()) or "none"
    found = "several signals" if filled else "no signal"
    named = f" called {wanted}" if wanted else ""
    remedy = "Give --stream with one's name or number" if filled or wanted else "Name another recording"
    raise RefusalError(f"holds {found}{named}. Its streams are {listing}. {remedy}.")
