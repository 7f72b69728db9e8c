"""Delsys CSV, from Trigno Discover and from EMGworks.

A row is no instant: each channel runs at its own rate, may have its own times, and may end early.
"""

import re
from dataclasses import replace

from emgd_drivers.files.contents import Contents, ReadOptions
from emgd_drivers.files.table import Head
from emgd_drivers.files.units import loose_number
from emgd_drivers.files.vendors.columns import Column, read_columns

FRAME_S = 0.0135  # the base station takes a whole number of samples in this time
TIMES = re.compile(r"X ?\[s\].*|.*Time Series.*", re.IGNORECASE)
HEADING = re.compile(r"(.*?)\s*(?:[(\[]([^()\[\]]*)[)\]])?")
HERTZ = re.compile(r"(\d+(?:[.,]\d+)?) ?Hz")
LABEL = re.compile(
    r"Label: *(.*?)\s+Sampling frequency: *(\S+)\s+Number of points: *(\d+).*?\bUnit: *(.*?)\s*Domain Unit"
)


def read_text(head: Head, options: ReadOptions) -> Contents | None:
    if head.find(r".*Trigno Discover", 20) is not None and (contents := _discover(head)):
        return contents
    within = len(head.lines) if head.find("Label:") is not None else 20
    header_at = head.find(r"(.*[,;\t|]\W*)?X ?\[s\]", within)
    is_header = header_at is not None and any(map(TIMES.fullmatch, head.cells(header_at)))
    return _emgworks(head, header_at or 0) if is_header else None


def _discover(head: Head) -> Contents | None:
    length_at = head.find(r"Collection Length")
    if (modes_at := head.find(r"sensor mode") or (length_at and length_at + 2)) is None:
        return None
    first = head.first_row(modes_at + 1)
    sensors, headings = head.cells(modes_at - 1), head.cells(modes_at + 1)
    rates = head.cells(modes_at + 2) if first > modes_at + 2 else []
    columns, sensor, clock = [], "", None
    for at, heading in enumerate(headings):
        sensor = (sensors[at] if at < len(sensors) else "") or sensor
        if TIMES.fullmatch(heading):
            clock = at
        elif heading:
            name, unit = _split(heading)
            rate_hz = None
            if rounded := HERTZ.fullmatch(unit):  # the oldest versions give a rounded rate, and no unit
                unit, rate_hz = "", loose_number(rounded[1])
                exact_hz = round(rate_hz * FRAME_S) / FRAME_S
                rate_hz = exact_hz if abs(exact_hz - rate_hz) < 1 else rate_hz
            elif stated := HERTZ.fullmatch(rates[at] if at < len(rates) else ""):
                rate_hz = loose_number(stated[1]) or None
            columns.append(Column(at, f"{sensor}: {name}", unit, rate_hz, clock=clock))
            clock = None
    # A table of markers may stand to the right, after an empty cell.
    table = head.table(first, columns[-1].at + 1 if columns else 0, ragged=True, spare=1)
    return read_columns("Trigno Discover CSV", table, _with_kinds(columns))


def _emgworks(head: Head, header_at: int) -> Contents:
    described = [match for at in range(header_at) if (match := LABEL.search(head.text(at)))]
    headings = head.cells(header_at)
    signals = [at for at, heading in enumerate(headings) if heading and not TIMES.fullmatch(heading)]
    clocks = [at for at, heading in enumerate(headings) if TIMES.fullmatch(heading)]
    columns = []
    for place, at in enumerate(signals):
        # A channel's times stand before it, unless the columns were moved.
        before, after = [c for c in clocks if c < at], [c for c in clocks if c > at]
        clock = before[-1] if clocks[0] < signals[0] else min(after, default=None)
        name, unit = _split(headings[at]) if headings[at].endswith("]") else (headings[at], "")
        column = Column(at, name, unit, clock=clock)
        fitting = [match for match in described if match[1].casefold() == name.casefold()]
        if len(fitting) != 1 and len(described) == len(signals):
            fitting = [described[place]]
        for match in fitting[:1]:
            column = replace(column, unit=match[4], rate_hz=loose_number(match[2]), promised=int(match[3]))
        columns.append(column)
    table = head.table(head.first_row(header_at), max(signals + clocks) + 1, ragged=True)
    return read_columns("EMGworks CSV", table, _with_kinds(columns))


def _split(heading: str) -> tuple[str, str]:
    match = HEADING.fullmatch(heading[:200])
    return (match[1], match[2] or "") if match else (heading, "")


def _with_kinds(columns: list[Column]) -> list[Column]:
    """An analogue input is in volts, and often faster than the EMG beside it."""
    names = [column.label.rpartition(":")[2].strip().lower() for column in columns]
    if not any(name.startswith("emg") for name in names):
        return columns
    pairs = zip(columns, names, strict=True)
    return [replace(c, kind="auxiliary") if name.startswith("analog") else c for c, name in pairs]
