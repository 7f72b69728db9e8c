"""LabVIEW's measurement files (.lvm): a header, and then segments, each of which may have its own."""

import re
from collections.abc import Iterator
from datetime import datetime

from emgd_drivers.files.contents import Contents, ReadOptions
from emgd_drivers.files.refusals import RefusalError
from emgd_drivers.files.table import Head
from emgd_drivers.files.timeline import with_gaps
from emgd_drivers.files.units import loose_number
from emgd_drivers.files.vendors.columns import Column, read_columns

KEY = re.compile(r"\W*(?!nan\b|inf\b)[a-z]", re.IGNORECASE)  # a header's line begins with one
Segment = dict[str, list[str]]  # its header's lines by their key; a channel's value is in its own column


def read_text(head: Head, options: ReadOptions) -> Contents | None:
    if head.find("LabVIEW Measurement") is None or (names_at := head.find("X_Value")) is None:
        return None
    names = head.cells(names_at)
    names = names[: names.index("Comment") if "Comment" in names else None]
    places = [at for at, name in enumerate(names) if name and name != "X_Value"]
    keys = {cells[0]: cells for at in range(names_at) if (cells := head.cells(at))}
    is_multi = names.count("X_Value") > 1
    table = head.table(head.first_row(names_at), places[-1] + 1, ragged=is_multi, spare=0)
    segments = [(0, keys)]

    def field(segment: Segment, key: str, at: int = places[0]) -> str:
        return "".join(segment.get(key, [])[at : at + 1])

    def rows() -> Iterator[tuple[int, str]]:
        count = 0
        for number, line in table.lines(table.first_line):
            if not KEY.match(line) or not (cells := table.cells(line))[0]:
                count += 1
                yield number, line
                continue
            if segments[-1][0] != count:
                segments.append((count, dict(keys)))
            segments[-1][1][cells[0]] = cells

    def start_s(segment: Segment) -> float:
        day = datetime.strptime(field(segment, "Date") or "2000/01/01", "%Y/%m/%d") - datetime(2000, 1, 1)
        hours, minutes, seconds = map(loose_number, (field(segment, "Time") or "0:0:0").split(":"))
        return day.total_seconds() + 3600 * hours + 60 * minutes + seconds

    has_headers = field(keys, "Multi_Headings", 1) == "Yes"
    # The times may start anew with each segment, and then its header tells when that was.
    starts_anew = has_headers and field(keys, "Time_Pref", 1) != "Relative"
    has_times = field(keys, "X_Columns", 1) != "No" and not starts_anew
    columns = []
    for at in places:
        unit, rate_hz = field(keys, "Y_Unit_Label", at), _rate_hz(field(keys, "Delta_X", at))
        clock = (at - 1 if is_multi else 0) if has_times else None
        columns.append(Column(at, names[at], unit, rate_hz, clock=clock))
    contents = read_columns("LabVIEW", table, columns, rows() if has_headers else None)
    if any(one.get(key) != keys.get(key) for _, one in segments for key in ("Y_Unit_Label", "Delta_X")):
        raise RefusalError("has LabVIEW segments that differ in their units or rates. Save each by itself.")
    rate_hz = options.rate_hz or contents.channels[0].rate_hz
    if has_times or len(segments) == 1 or not rate_hz:
        return contents
    if len({channel.length for channel in contents.channels}) > 1:
        raise RefusalError("has LabVIEW segments whose channels differ in length. Save each by itself.")
    offsets = [loose_number(field(segment, "X0") or "0") for _, segment in segments]
    starts = offsets if len(set(offsets)) > 1 else [start_s(segment) for _, segment in segments]
    lost = [
        (row, round((starts[at + 1] - starts[at]) * rate_hz) - row + segments[at][0])
        for at, (row, _) in enumerate(segments[1:])
    ]
    return with_gaps(contents, [gap for gap in lost if abs(gap[1]) > 1], rate_hz, by_clock=True)


def _rate_hz(period: str) -> float | None:
    """LabVIEW rounds the period to six decimals, so that 0.000033 says little. Such a rate is left open."""
    if not period or not (period_s := loose_number(period)) or period_s == 1:  # 1 stands for no time at all
        return None
    rate_hz = float(f"{1 / period_s:.6g}")
    return rate_hz if len(re.sub(r"[eE].*|\D", "", period).lstrip("0")) > 4 or rate_hz % 10 == 0 else None
