"""Signals in CSV, TSV and other delimited text: a row a sample, a column a channel."""

import re
from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from emgd_drivers.files import vendors
from emgd_drivers.files.contents import Channel, Contents, Counts, ReadOptions, view
from emgd_drivers.files.kinds import stated_kind
from emgd_drivers.files.refusals import RefusalError, check_channel_count
from emgd_drivers.files.rows import pieces, spool_rows
from emgd_drivers.files.table import GROUPED, MAX_LINE, MISSING, Table, is_number, open_table, split_unit
from emgd_drivers.files.text import open_text, read_text
from emgd_drivers.files.timeline import with_gaps
from emgd_drivers.files.timing import Gaps, column, counter_gaps, timing_of
from emgd_drivers.files.units import loose_number, microvolts_per, seconds_per
from emgd_drivers.limits import MAX_RATE_HZ

TIME_NAME = re.compile(
    r"(elapsed |rel(ative)? )?(t|time|times|time ?stamps?|zeit|temps|tiempo|tempo|tijd|tid)|micros|millis"
)
INDEX_NAME = re.compile(
    r"(sample|frame|row)s?( ?(index|number|no|nr))?\.?|index|idx|"
    r"n ?seq|seq(uence)?|count(er)?|n|no\.?|nr\.?|unnamed: 0|"
)
STATED_RATE = re.compile(
    r"(?:\b(?:sampl\w*[ _]?(?:rate|freq\w*)|fs|srate|abtastrate)|^\W*(?:rate|frequency)(?:_hz)?)\b"
    r"\W*(?:(k?hz)\W*)?(\d+(?:\.\d+|,\d{1,2})?)(?![\d.]|[, ]\d)\W*(k?hz)?",
    re.IGNORECASE,
)
STATED_UNIT = re.compile(r"^\W*units?\W+(\w+)\W*$", re.IGNORECASE)
STATED_FACTOR = re.compile(r"^\W*(scal(e|ing)|conversion)[ _]?factor\W+(?!1([.,]0*)?\W*$)\d", re.IGNORECASE)
TIME_OF_DAY = re.compile(r"^.*?(?<![\d:])(\d\d?):(\d\d):(\d\d(?:\.\d+)?)", re.MULTILINE)
LEAST_PAUSE_S = 0.25  # a busy host stamps rows late by less
ARDUINO_CLOCKS = {"micros": "us", "millis": "ms"}
PLAUSIBLE_HZ = (1_000, 50_000)  # a time column with no unit gives such a rate in one unit only


def read(path: Path, options: ReadOptions) -> Contents:
    return _one_line(path) or vendors.read_text(path, options) or read_plain(path, options)


def read_plain(path: Path, options: ReadOptions) -> Contents:
    """Read a table that is in no vendor's layout."""
    table = open_table(path)
    if not table.head:
        raise RefusalError("holds no rows of numbers. Save it with one sample a row.")
    check_channel_count(table.columns)
    if table.columns > max(64, len(table.head)):
        raise RefusalError(f"has {table.columns} columns. Save it with one sample a row.")
    headings = _headings(table)
    columns = [at for at in range(table.columns) if _holds_numbers(table, at, headings[at][0])]
    if not columns:
        raise RefusalError("has no column of numbers. Save it with one sample a row.")
    table = replace(table, grouped=tuple(at for at in columns if _is_grouped(table, at, *headings[at])))
    spool, warnings = spool_rows(table, columns)
    others = [name for at, (name, _) in enumerate(headings) if name and at not in columns]
    if others:
        warnings.append(f"Left out as holding no plain numbers: the column {', '.join(others)[:200]}.")
    headings = [headings[at] for at in columns]
    first = spool.fetch(0, min(spool.length, 1000), range(len(columns))).T
    if _is_wrapped(first):
        raise RefusalError("has one signal that runs on from row to row. Save it with one sample a row.")
    counters = [at for at, (name, _) in enumerate(headings) if _is_counter(name, first[at])]
    others_at = [at for at in range(len(columns)) if at not in counters]
    clocks = [at for at in others_at if _is_named_clock(*headings[at])]
    clocks = clocks or [at for at in others_at if _rises_steadily(*headings[at], first[at])]
    signals = [at for at in range(len(columns)) if at not in counters + clocks]

    rate_hz, length = _stated_rate([*table.above.values(), *_titled_values(table)]), spool.length
    gaps = counter_gaps(column(spool.fetch, counters[0]), length) if counters else None
    if clocks and (timing := timing_of(column(spool.fetch, clocks[0]), length, gaps)):
        unit = headings[clocks[0]][1]
        rate_hz, gaps = _rate(timing.rate, unit, rate_hz or options.rate_hz, warnings), timing.gaps
    elif gaps is None and (known_hz := options.rate_hz or rate_hz):
        gaps = _pauses_by_time_of_day(table, length, known_hz)
    # Beside counts, a factor may multiply or divide.
    guessed = any(map(STATED_FACTOR.search, table.above.values())) and not (first[signals] % 1 > 0).any()
    named = (headings[at] for at in signals)
    channels = tuple(
        Channel(name, length, rate_hz, microvolts_per(u), u, guessed=guessed) for name, u in named
    )
    contents = Contents("delimited text", channels, view(spool.fetch, signals), tuple(warnings))
    return with_gaps(contents, gaps, options.rate_hz, by_clock=True)


def _one_line(path: Path) -> Contents | None:
    """Some EMG machines write all the samples of one channel on a single line, in fields that may touch."""
    with open_text(path) as file:
        head = file.read(MAX_LINE).strip()
    if "\n" in head or len(re.findall(r"\d[\s,;|+-]+\d", head[:8192])) < 64:
        return None
    if "\n" in (text := read_text(path).replace("\N{MINUS SIGN}", "-").strip(" \t\n,;")):
        return None
    has_decimal_comma = "." not in text and re.search(r"\d[\s;|]", text)
    text = text.replace(",", ".") if has_decimal_comma else text
    cells = re.split(r"\s*[,;|]\s*|\s+|(?<=\d)(?=[-+])", text)
    values = np.empty((len(cells), 1))
    for at, cell in enumerate(cells):
        try:
            values[at] = np.nan if cell.lower() in MISSING else float(cell)
        except ValueError:
            raise RefusalError(f"has {cell[:40]!r} as value {at + 1}, which is no number. Mend it.") from None
    channels = (Channel("", len(values)),)
    return Contents("one line of text", channels, lambda start, stop, wanted: values[start:stop, wanted])


def _pauses_by_time_of_day(table: Table, length: int, rate_hz: float) -> Gaps:
    """Such stamps are a host's, and too uneven to give the rate or a short loss. But they show a pause."""
    stamps = []
    for _, text in pieces(table):
        if not (found := TIME_OF_DAY.findall(text.replace(",", "." if table.decimal_comma else ","))):
            break
        stamps.append(np.array(found, float) @ [3600, 60, 1])
    times_s = np.maximum.accumulate(np.unwrap(np.concatenate([[], *stamps]), period=86_400))
    timing = timing_of(lambda start, stop: times_s[start:stop], length) if len(times_s) >= length else None
    gaps = timing.gaps if timing and abs(timing.rate / rate_hz - 1) < 0.05 else []
    return [(at, size) for at, size in gaps if size > LEAST_PAUSE_S * rate_hz]


def _is_wrapped(columns: Counts) -> bool:
    """Whether each value is far nearer to the next in its row, and a row's last to the next row's first."""
    if len(columns) < 4 or columns.shape[1] < 100 or not np.isfinite(columns).all():
        return False
    along, around = np.abs(np.diff(columns, axis=0)).mean(), np.abs(columns[0, 1:] - columns[-1, :-1]).mean()
    return bool(max(along, around) < 0.6 * np.abs(np.diff(columns)).mean(axis=1).min())


def _titled_values(table: Table) -> list[str]:
    """Join a row of keys with the row of values under it, as Noraxon writes them."""
    rows = [table.cells(line) for line in table.above.values()]
    pairs = (zip(keys, values, strict=True) for keys, values in pairwise(rows) if len(keys) == len(values))
    return [f"{key}: {value}" for row in pairs for key, value in row if is_number(value)]


def _is_unit(text: str) -> bool:
    return bool(microvolts_per(text) or seconds_per(text))


def _headings(table: Table) -> list[tuple[str, str]]:
    """Return each column's name and unit, from the header and from a row of units under it."""
    rows = [[""] * table.columns]
    for line in list(table.above.values())[-2:]:
        line = line.lstrip(" #%")
        if table.delimiter == " ":
            line = re.sub(r" +(?=[(\[])", "", line)
        cells = table.cells(line)
        if len(cells) != table.columns and table.delimiter == " ":
            cells = re.split(r" {2,}", line)
        while len(cells) > table.columns and not cells[-1]:
            cells.pop()
        # A header may lack the delimiter that ends the rows.
        if len(cells) == table.columns - 1 and not table.head[0][-1]:
            cells.append("")
        rows.append(cells if len(cells) == table.columns else [""] * table.columns)
    units = [cell.strip("()[] ") for cell in rows[-1]]
    has_names = any(TIME_NAME.fullmatch(split_unit(cell)[0].lower()) for cell in rows[-1])
    under_names = len(rows) > 2 and all(rows[-2]) and any(map(microvolts_per, units)) and not has_names
    if under_names or all(_is_unit(unit) or unit.lower() in MISSING for unit in units):
        rows.pop()
    else:
        units = [""] * table.columns
    stated = (match[1] for match in map(STATED_UNIT.search, table.above.values()) if match)
    common = next((unit for unit in stated if microvolts_per(unit)), "")
    headings = []
    for heading, under in zip(rows[-1] if rows else [""] * table.columns, units, strict=True):
        heading = heading.removesuffix("()")
        name, unit = ("", heading) if microvolts_per(heading) else split_unit(heading)
        if not _is_unit(unit) and not heading.endswith((")", "]")):
            name, unit = heading, "" if TIME_NAME.fullmatch(heading.lower()) else common
        unit = ARDUINO_CLOCKS.get(name.lower(), unit)
        headings.append((name, unit if under.lower() in MISSING else under))
    return headings


def _holds_numbers(table: Table, at: int, name: str) -> bool:
    cells = table.first_cells(at)
    if not cells:
        # A channel may be lost at first, but a column of marks or remarks is empty too.
        if name and any(row[at:][:1] != [""] for row in table.head):
            return True
        mark = re.escape(table.delimiter)
        run = re.compile(rf"^(?:(?:[^{mark}\n]*{mark}){{{at}}}[-+.\" ]*\d.*\n){{8}}", re.MULTILINE)
        return bool(name or at < table.columns - 1) and any(run.search(text) for _, text in pieces(table))
    # An accountant's negative, (5) or 5-, is refused with its line, and does not make the column text.
    return 2 * sum(is_number(cell.strip("()-")) for cell in cells) > len(cells)


def _is_grouped(table: Table, at: int, name: str, unit: str) -> bool:
    """Whether times or a counter may have points between their thousands. 1.001 ms after 1.000 ms has."""
    cells = table.first_cells(at)
    is_count = _is_named_clock(name, unit) or (name and INDEX_NAME.fullmatch(name.lower()))
    if table.delimiter == "," or not (is_count and cells and all(map(GROUPED.fullmatch, cells))):
        return False
    if any("." in cell and is_number(cell) for row in table.head for cell in row[:at] + row[at + 1 :]):
        return table.decimal_comma
    if any(cell.count(".") != 1 for cell in cells):
        return True
    duration_s = (float(cells[-1]) - float(cells[0])) * (seconds_per(unit) or 1)
    return table.decimal_comma or duration_s * MAX_RATE_HZ < len(cells) - 1


def _is_counter(name: str, values: Counts) -> bool:
    steps = np.diff(values)
    # One with a name may wrap around.
    counts_up = len(values) > 2 and bool(np.median(steps) == 1 and (name or (steps > 0).all()))
    return counts_up and bool(INDEX_NAME.fullmatch(name.lower().replace("_", " ")))


def _is_named_clock(name: str, unit: str) -> bool:
    is_named = seconds_per(unit) or TIME_NAME.fullmatch(name.lower().replace("_", " "))
    return bool(is_named) and not microvolts_per(unit)


def _rises_steadily(name: str, unit: str, values: Counts) -> bool:
    """No muscle's signal does, but a force may."""
    if microvolts_per(unit) or stated_kind(Channel(name, 0, unit=unit)) in ("force", "angle", "auxiliary"):
        return False
    step = np.diff(values)
    return len(step) >= 8 and bool((step > 0).all() and np.median(step) < 2 * step.min())


def _stated_rate(titles: Iterable[str]) -> float | None:
    for match in filter(None, map(STATED_RATE.search, titles)):
        in_khz = (match[1] or match[3] or "").lower() == "khz"
        if (rate_hz := loose_number(match[2]) * (1000 if in_khz else 1)) >= 100:
            return rate_hz
    return None


def _rate(per_unit: float, unit: str, stated_hz: float | None, warnings: list[str]) -> float | None:
    """Return the rate in Hz, given the samples for each 1 of the time column."""
    if seconds := seconds_per(unit):
        rate_hz = float(f"{per_unit / seconds:.12g}")
        if stated_hz and abs(rate_hz / stated_hz - 1) > 0.01:
            warnings.append(f"The time column gives {rate_hz:g} Hz, but {stated_hz:g} Hz is stated and used.")
        return stated_hz or rate_hz
    if stated_hz:
        return stated_hz
    for name, seconds in (("seconds", 1.0), ("milliseconds", 1e-3), ("microseconds", 1e-6)):
        if PLAUSIBLE_HZ[0] < (rate_hz := float(f"{per_unit / seconds:.12g}")) <= PLAUSIBLE_HZ[1]:
            warnings.append(
                f"The time column states no unit. It is taken for {name}, since only that gives a rate "
                f"that suits needle EMG ({rate_hz:g} Hz). If that is wrong, give --rate HZ."
            )
            return rate_hz
    return None
