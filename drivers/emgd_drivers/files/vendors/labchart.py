"""ADInstruments LabChart's exports, as text and to MATLAB. Each start of the recording begins a block."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain, groupby

import numpy as np

from emgd_drivers.files.contents import Contents, Counts, ReadOptions, counted_channel, rate_of, view
from emgd_drivers.files.frames import Spool
from emgd_drivers.files.matlab_variables import Array, Variable
from emgd_drivers.files.refusals import RefusalError
from emgd_drivers.files.rows import spool_rows
from emgd_drivers.files.table import MISSING, Head, Table, is_number
from emgd_drivers.files.timeline import join_blocks, side_by_side, with_gaps
from emgd_drivers.files.timing import column, timing_of
from emgd_drivers.files.units import loose_number, seconds_per

DAY_S = 86_400
KEY = re.compile(
    r"(?:\W*|[^#]*?[\t,;|]\W*)"  # a spreadsheet may have moved the column of keys and times
    r"(Interval|ExcelDateTime|TimeFormat|DateFormat|ChannelTitle|Range|UnitName|TopValue|BottomValue)\s*=",
    re.I,
)
COMMENT = re.compile(r"""[\s,;|]+"?#(?!N/A|[A-Z/0]+[!?]).*""")
QUANTITY = re.compile(r"\W*?([-+]?[\d.,]+(?:e[-+]?\d+)?)\s*(.*)", re.IGNORECASE)


@dataclass
class Block:
    header: dict[str, list[str]] = field(default_factory=dict)
    stored: int = 0  # its first row in the spool
    length: int = 0
    first_time_s: float | None = None

    @property
    def rate_hz(self) -> float | None:
        stated = QUANTITY.match(" ".join(self.header.get("interval", [])))
        seconds = stated and seconds_per(stated[2].partition(" ")[0] or "s")
        return rate_of(loose_number(stated[1]) * seconds) if stated and seconds else None

    def units(self, channels: list[int]) -> list[str]:
        """UnitName, where there is one, is that of the values. Else they are in the unit of the range."""
        named, ranges = (dict(enumerate(self.header.get(key, []))) for key in ("unitname", "range"))
        by_range = [match[2] if (match := QUANTITY.match(ranges.get(at, ""))) else "" for at in channels]
        return [named.get(at, "").strip("*") or unit for at, unit in zip(channels, by_range, strict=True)]


def read_text(head: Head, options: ReadOptions) -> Contents | None:
    if (titles_at := head.find(r".*ChannelTitle\s*=")) is None:
        return None
    if not KEY.match(head.lines[titles_at]) or head.find(r".*Interval\s*=") is None:
        raise RefusalError("has a LabChart header that was changed. Export it again.")
    titles, first = _values(head.cells(titles_at)), head.first_row(titles_at)
    while KEY.match(head.lines[first]):
        first = head.first_row(first)
    cells = head.cells(first)
    numbers = _cells_before_comment(cells)
    # A date and a time may precede the channels, or neither.
    leading, keys_at = numbers - len(titles), _key_at(head.cells(titles_at))
    if not titles or leading not in ((1,) if keys_at else (0, 1, 2)):
        raise RefusalError(
            f"names {len(titles)} channels, and its rows have {numbers} cells. Export it again."
        )
    clock = keys_at or leading - 1
    places = [at for at in range(numbers) if at != clock][-len(titles) :]
    table = head.table(first, numbers, start=places[0])
    kept = [at for at, place in enumerate(places) if not table.holds_text(place)]  # not a user's remarks
    header = [(head.numbers[at], head.lines[at]) for at in range(first) if KEY.match(head.lines[at])]
    has_times = clock >= 0 and not table.holds_text(clock)
    columns = [*(places[at] for at in kept), *[clock] * has_times]
    blocks, spool, warnings = _blocks(table, header, clock, columns, len(titles))
    parts = []
    for block in blocks:
        if block.rate_hz is None:
            raise RefusalError("has an Interval that is no time. Export it again.")
        named = zip(
            [block.header.get("channeltitle", titles)[at] for at in kept], block.units(kept), strict=True
        )
        channels = tuple(counted_channel(title, block.length, block.rate_hz, unit) for title, unit in named)
        part, timing = Contents("", channels, view(spool.fetch, range(len(columns)), block.stored)), None
        with suppress(RefusalError):  # the time of day goes back at midnight
            timing = timing_of(column(part.fetch, len(kept)), block.length) if has_times else None
        parts.append(with_gaps(part, timing and timing.gaps, by_clock=True))
    contents = join_blocks("LabChart text", list(zip(_starts_s(blocks), parts, strict=True)), options.stream)
    return contents.noting(*warnings)


def _key_at(cells: list[str]) -> int:
    return next((at for at, cell in enumerate(cells) if KEY.match(cell)), 0)


def _values(cells: list[str]) -> list[str]:
    """Return the cells beside a header line's key."""
    at = _key_at(cells)
    values = [cells[at].partition("=")[2].strip(), *cells[:at], *cells[at + 1 :]]
    values = values[not values[0] :]
    while values and not values[-1]:
        values.pop()
    return values


def _cells_before_comment(cells: list[str]) -> int:
    comments = (at for at, cell in enumerate(cells) if cell.startswith("#") and cell.lower() not in MISSING)
    return next(comments, max((at + 1 for at, cell in enumerate(cells) if cell), default=0))


def _blocks(
    table: Table, header: list[tuple[int, str]], clock: int, columns: list[int], count: int
) -> tuple[list[Block], Spool, list[str]]:
    """`clock` is the column of times, or -1. `columns` are those to read, of `count` channels."""
    blocks: list[Block] = []
    spool, warnings = Spool(len(columns)), []

    def rows(block: Block, lines: Iterator[tuple[int, str]]) -> Iterator[tuple[int, str]]:
        for index, (number, line) in enumerate(lines):
            if not index and clock >= 0 and is_number(time := table.cells(line)[clock]):
                block.first_time_s = loose_number(time)
            yield number, COMMENT.sub("", line) if "#" in line else line

    for is_header, lines in groupby(
        chain(header, table.lines(table.first_line)), lambda line: "=" in line[1] and bool(KEY.match(line[1]))
    ):
        if is_header:
            pairs = ((KEY.match(line), _values(table.cells(line))) for _, line in lines)
            blocks.append(Block({key[1].lower(): values for key, values in pairs if key}, spool.length))
        else:
            if len(blocks[-1].header.get("channeltitle", range(count))) != count:
                raise RefusalError("has blocks that differ in their channels. Export each by itself.")
            warnings += spool_rows(table, columns, rows(blocks[-1], lines), spool)[1]
            blocks[-1].length = spool.length - blocks[-1].stored
    return [block for block in blocks if block.length], spool, warnings


def _starts_s(blocks: Sequence[Block]) -> list[float | None]:
    """Return when each block's first row was sampled, from whichever of three clocks runs on."""

    def by_day(block: Block) -> float | None:
        serial = next(filter(is_number, block.header.get("exceldatetime", [])), None)
        return loose_number(serial) * DAY_S if serial else None

    def by_time_of_day(block: Block) -> float | None:
        time = re.search(r"(\d+):(\d\d):(\d\d(?:[.,]\d+)?)", " ".join(block.header.get("exceldatetime", [])))
        return int(time[1]) * 3600 + int(time[2]) * 60 + loose_number(time[3]) if time else None

    clocks = [[block.first_time_s for block in blocks]]
    if "".join(blocks[0].header.get("timeformat", ["StartOfBlock"])).lower() == "startofblock":
        dated = [
            [None if (start_s := clock(b)) is None else start_s + (b.first_time_s or 0) for b in blocks]
            for clock in (by_day, by_time_of_day)
        ]
        clocks = dated + clocks
    else:
        clocks += [[clock(block) for block in blocks] for clock in (by_day, by_time_of_day)]
    rising = (times for times in clocks if None not in times and (np.diff(np.array(times)) > 0).all())
    return next(rising, [None] * len(blocks))


def read_matlab(variables: dict[str, Variable], options: ReadOptions) -> Contents | None:
    """`data` holds every channel and block end to end. The small arrays are (channels, blocks)."""
    arrays = {name: value for name, value in variables.items() if isinstance(value, Array)}
    if not {"data", "datastart", "dataend", "samplerate"} <= arrays.keys():
        return None
    firsts = arrays["datastart"].matrix()

    def table(name: str, otherwise: float) -> Counts:
        return np.broadcast_to(arrays[name].matrix() if name in arrays else otherwise, firsts.shape)

    def texts(name: str) -> list[str]:
        return value if isinstance(value := variables.get(name), list) else []

    rates, unit_numbers = table("samplerate", 0), table("unittextmap", 0).astype(int)
    lengths = np.where(firsts > 0, table("dataend", 0) - firsts + 1, 0).astype(int)  # -1 marks an empty one
    # An export of 16-bit integers states their scaling.
    gains, offsets = table("scaleunits", 1), table("scaleoffset", 0)
    days = arrays["blocktimes"].matrix().ravel().tolist() if "blocktimes" in arrays else []
    titles, units = texts("titles") + [""] * len(firsts), dict(enumerate(texts("unittext"), 1))

    def part(row: int, block: int) -> Contents:
        at = row, block
        unit, scaling = units.get(unit_numbers[at], ""), (float(gains[at]), float(gains[at] * offsets[at]))
        channel = counted_channel(titles[row], int(lengths[at]), float(rates[at]), unit, *scaling)
        return Contents("", (channel,), view(arrays["data"].fetch, [0], int(firsts[at]) - 1))

    # `--stream data` names the variable that holds every block.
    stream, every = None if options.stream == "data" else options.stream, range(firsts.shape[1])
    chosen = [block for block in every if stream in (None, str(block + 1))] or list(every)
    rows = np.flatnonzero(lengths[:, chosen].any(axis=1)).tolist()
    blocks = [
        (days[b] * DAY_S if b < len(days) else None, side_by_side("", [part(row, b) for row in rows]))
        for b in every
    ]
    return join_blocks("LabChart MAT", blocks, stream)


def read_simple_matlab(variables: dict[str, Variable], options: ReadOptions) -> Contents | None:
    """The "simple format" has variables for each block, and does not say when the blocks began."""
    numbers = sorted(int(match[1]) for name in variables if (match := re.fullmatch(r"data_block(\d+)", name)))
    if not numbers or f"ticktimes_block{numbers[0]}" not in variables:
        return None
    blocks = []
    for number in numbers:
        data, ticks, titles, units = (
            variables.get(f"{n}_block{number}") for n in ("data", "ticktimes", "titles", "units")
        )
        if not (isinstance(data, Array) and isinstance(ticks, Array) and isinstance(titles, list)):
            return None
        length = max(data.shape)
        ends = [float(ticks.fetch(at, at + 1, [0])[0, 0]) for at in (0, length - 1)]
        rate_hz = float(f"{(length - 1) / (ends[1] - ends[0]):.7g}")
        named = zip(titles, units if isinstance(units, list) else [""] * len(titles), strict=True)
        channels = tuple(counted_channel(title, length, rate_hz, unit) for title, unit in named)
        blocks.append((None, Contents("", channels, data.fetch)))
    return join_blocks("LabChart MAT", blocks, options.stream and options.stream.removeprefix("data_block"))
