"""What `openhdemg.library.emg_from_json` reads: gzipped JSON, whose every value is JSON as a string.

Four of its tables have a row for each sample, and are mostly the same text: their index, and rows of zeros.
Such text is compressed once, and written again and again: a gzip file may have many members.
"""

import gzip
import itertools
import json
import struct
import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path

import msgspec
import numpy as np

from emgd.storage.results import Decomposed
from emgd_drivers.files import Recording
from emgd_dsp.arrays import F64, Array

PIECE_VALUES = 1 << 17  # turned into text at a time
PULSE_WINDOW_S = 40.0  # a grid's filters are fitted to so much at a time
LEVEL = 1
GZIP_HEADER = 10  # bytes
ZERO_ROWS, MAX_POWER = 16, 10  # a run of zero rows is made of pieces that hold so many, times a power of 2
Members = Iterator[bytes]


def write(results: Decomposed, firings: Array, recording: Recording, path: Path) -> None:
    """`firings` are the assigned MUP rows, in order."""
    length, ids = results.length, list(results.units)
    trains = [firings[firings["unit"] == number] for number in ids]
    certainties = [[round(float(train["certainty"].mean()), 4)] for train in trains]
    # openhdemg's delete_mus and sort_mus leave EXTRAS as it is; docs/reference/results.md warns of that.
    extras = [[number, group + 1] for number, (group, _) in results.units.items()]
    names = ["emgd_unit", "emgd_group"]
    layouts = {group: layout for group, _ in results.units.values() if (layout := results.layout(group))}
    if layouts:
        names.append("emgd_layout")
        named = {group + 1: layout.name for group, layout in layouts.items()}
        extras = [[*row, named.get(row[1], "")] for row in extras]  # type: ignore[list-item]
    spacings = {layout.spacing_mm for layout in layouts.values()}
    small = {
        "SOURCE": "CUSTOMCSV",
        "FILENAME": results.name,
        "FSAMP": results.rate_hz,
        "IED": spacings.pop() if len(spacings) == 1 else 0,
        "EMG_LENGTH": length,
        "NUMBER_OF_MUS": len(ids),
        "MUPULSES": [train["sample"].tolist() for train in trains],
        "ACCURACY": {"columns": [0], "index": list(range(len(ids))), "data": certainties},
        "EXTRAS": {"columns": names, "index": list(range(len(ids))), "data": extras},
    }

    def signal(start: int, stop: int) -> F64:
        return np.nan_to_num(recording.read(start, stop)).astype(np.float64).round(3)

    samples, columns = firings["sample"], np.searchsorted(ids, firings["unit"])
    # Many of openhdemg's functions need some reference signal.
    reference = (
        _dense(_reference(results, recording), length, 1) if results.reference else _sparse([], length, 1)
    )
    pulses = zip(
        samples.tolist(),
        columns.tolist(),
        firings["certainty"].astype(np.float64).round(4).tolist(),
        strict=True,
    )
    binary = ((sample, column, 1) for sample, column in zip(samples.tolist(), columns.tolist(), strict=True))
    tables = {
        "RAW_SIGNAL": (len(results.labels), _dense(signal, length, len(results.labels))),
        "REF_SIGNAL": (1, reference),
        "IPTS": (
            len(ids),
            _pulses(results, recording, trains) if layouts else _sparse(pulses, length, len(ids)),
        ),
        "BINARY_MUS_FIRING": (len(ids), _sparse(binary, length, len(ids))),
    }
    with path.open("wb") as file, tempfile.TemporaryFile(dir=path.parent) as index:
        for start in range(0, length, PIECE_VALUES):
            numbers = msgspec.json.encode(list(range(start, min(start + PIECE_VALUES, length))))
            index.write(_member(b"," * (start > 0) + numbers[1:-1]))
        file.write(
            _member(json.dumps({key: json.dumps(value) for key, value in small.items()})[:-1].encode())
        )
        for key, (width, rows) in tables.items():  # each in the "split" form of pandas
            file.write(_member(f', "{key}": "{{\\"columns\\":{list(range(width))},\\"index\\":['.encode()))
            index.seek(0)
            file.writelines(iter(lambda: index.read(1 << 20), b""))
            file.write(_member(b'],\\"data\\":['))
            file.writelines(rows)
            file.write(_member(b']}"'))
        file.write(_member(b"}"))


def _member(text: bytes) -> bytes:
    return gzip.compress(text, LEVEL, mtime=0)


def _reference(results: Decomposed, recording: Recording) -> Callable[[int, int], F64]:
    stored, channel = results.reference, recording.reference  # at its full rate, unless it was an array
    assert stored
    peak = float(np.abs(np.nan_to_num(stored.values)).max()) or 1.0
    decimals = 6 - int(
        np.floor(np.log10(peak))
    )  # it may be in any unit, so it keeps seven digits of its peak

    def read(start: int, stop: int) -> F64:
        times_s = np.arange(start, stop) / results.rate_hz
        is_stored = channel is not None and channel.label == stored.label
        values = (
            channel.at(times_s)
            if channel and is_stored
            else np.interp(times_s, stored.times_s, stored.values)
        )
        return np.nan_to_num(values).round(decimals)[:, None]

    return read


def _pulses(results: Decomposed, recording: Recording, trains: list[Array]) -> Members:
    """A grid's units have pulse trains. A needle's beside them have their certainties, as ever."""
    from emgd_dsp.grid.pulses import pulse_trains

    homes = np.array([group for group, _ in results.units.values()])
    windows = -(-results.length // round(PULSE_WINDOW_S * results.rate_hz))
    for start, stop in itertools.pairwise(np.linspace(0, results.length, windows + 1).astype(int).tolist()):
        values = np.zeros((stop - start, len(trains)), np.float32)
        for column, train in enumerate(trains):
            inside = train[(train["sample"] >= start) & (train["sample"] < stop)]
            values[inside["sample"] - start, column] = inside["certainty"]
        for group in filter(results.layout, np.unique(homes).tolist()):
            columns = np.flatnonzero(homes == group)
            own, read = [trains[column]["sample"] for column in columns], results.reader(recording, group)
            values[:, columns] = pulse_trains(read, start, stop, results.rate_hz, own)
        yield _member(b"," * (start > 0))
        yield from _dense(partial(_rounded, values), len(values), len(trains))


def _rounded(values: Array, start: int, stop: int) -> F64:
    return values[start:stop].astype(np.float64).round(4)


def _dense(read: Callable[[int, int], F64], length: int, width: int) -> Members:
    piece = max(1, PIECE_VALUES // width)
    for start in range(0, length, piece):
        # A flat list costs a fraction of a list of rows, so the brackets between rows are put in afterwards.
        text = np.frombuffer(
            msgspec.json.encode(read(start, min(start + piece, length)).ravel().tolist()), "u1"
        ).copy()
        text[np.flatnonzero(text == ord(","))[width - 1 :: width]] = ord(";")
        yield _member(b"," * (start > 0) + text.tobytes().replace(b";", b"],["))


def _sparse(cells: Iterable[tuple[int, int, float]], length: int, width: int) -> Members:
    """Yield one member, in pieces. `cells` are (row, column, value), by row. All others are 0."""
    compressor = zlib.compressobj(wbits=-zlib.MAX_WBITS)
    zero = b"," + msgspec.json.encode([0] * width)

    def piece(text: bytes) -> tuple[bytes, bytes]:
        # After a full flush nothing refers to earlier text, so such pieces may stand in any order.
        return text, compressor.compress(text) + compressor.flush(zlib.Z_FULL_FLUSH)

    runs = [piece(zero * (ZERO_ROWS << power)) for power in range(MAX_POWER + 1)]
    rows: dict[int, dict[int, float]] = {0: {}}
    for row, column, value in cells:
        rows.setdefault(row, {})[column] = value
    checksum = size = 0
    yield _member(b"")[:GZIP_HEADER]
    for (row, values), following in zip(rows.items(), [*list(rows)[1:], length], strict=True):
        count, rest = divmod(following - row - 1, ZERO_ROWS)
        own = b"," * (row > 0) + msgspec.json.encode([values.get(column, 0) for column in range(width)])
        pieces = [piece(own + zero * rest), *[runs[-1]] * (count >> MAX_POWER)]
        for text, compressed in (*pieces, *(runs[power] for power in range(MAX_POWER) if count >> power & 1)):
            checksum, size = zlib.crc32(text, checksum), size + len(text)
            yield compressed
    yield compressor.flush() + struct.pack("<II", checksum, size % 2**32)
