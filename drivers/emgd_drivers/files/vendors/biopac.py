"""BIOPAC AcqKnowledge: its own .acq files, and its exports as text."""

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from emgd_drivers.files.contents import Contents, ReadOptions, counted_channel, rate_of
from emgd_drivers.files.refusals import RefusalError, library
from emgd_drivers.files.table import TITLE_LINES, Head, is_number
from emgd_drivers.files.timeline import join_blocks, side_by_side
from emgd_drivers.files.units import loose_number, seconds_per
from emgd_drivers.files.vendors.columns import Column, read_columns

HEADING = re.compile(r"CH ?\d+", re.IGNORECASE)
PERIOD = r"([\d.,]+(?:e[-+]?\d+)?)\W*(\w+) ?/ ?sample"


def read(path: Path, options: ReadOptions) -> Contents:
    with path.open("rb") as file:
        stored = library("bioread").read(file)
    if stored is None or any(channel.raw_data is None for channel in stored.channels):
        raise ValueError("bioread cannot read its samples")
    # Each press of Start appends a segment, with a marker that may have the time.
    starts: dict[int, float | None] = {0: None}
    for marker in stored.event_markers or ():
        if marker.type_code == "apnd":
            starts[marker.sample_index] = marker.date_created_utc and marker.date_created_utc.timestamp()

    def part(channel: Any, start: int, stop: int | None) -> Contents:
        divider, rate_hz = channel.frequency_divider, float(f"{channel.samples_per_second:.12g}")
        counts = channel.raw_data[start // divider : stop and stop // divider, None]
        gain, offset = (
            (1.0, 0.0) if counts.dtype.kind == "f" else (channel.raw_scale_factor, channel.raw_offset)
        )
        own = counted_channel(channel.name, len(counts), rate_hz, channel.units, gain, offset, counts.dtype)
        return Contents("", (own,), lambda first, last, wanted: counts[first:last, wanted].astype(float))

    edges = sorted(starts)
    blocks = [
        (starts[start], side_by_side("", [part(channel, start, stop) for channel in stored.channels]))
        for start, stop in zip(edges, [*edges[1:], None], strict=True)
    ]
    return join_blocks("AcqKnowledge", blocks, options.stream)


def read_text(head: Head, options: ReadOptions) -> Contents | None:
    """The period, the number of channels, a name and a unit for each, a header, and a row of counts."""
    period_at, count_at = head.find(PERIOD), head.find(r"\d+ channels?$")
    if period_at is None or count_at is None:
        return None
    period = re.match(PERIOD, head.text(period_at), re.IGNORECASE)
    seconds = period and seconds_per(period[2])
    rate_hz = rate_of(loose_number(period[1]) * seconds) if period and seconds else None
    count = int(head.text(count_at).split()[0])

    def is_header(index: int) -> bool:
        return sum(bool(HEADING.fullmatch(cell)) for cell in head.cells(index)) == count

    # A channel may itself be called CH1, so the header is the last such line.
    below = range(count_at + 1, min(count_at + 2 * count + TITLE_LINES, len(head.lines)))
    header_at = next(filter(is_header, reversed(below)), None)
    first = head.first_row(header_at or count_at + count)
    named = _names(head, range(count_at + 1, header_at or first), count)
    cells = head.cells(header_at or first)
    places = [at for at, cell in enumerate(cells) if (HEADING.fullmatch if header_at else is_number)(cell)]
    places = places[1:] if len(places) == count + 1 else places  # the column of times is optional
    if len(places) != count:
        raise RefusalError(f"has other columns than the {count} channels that it names. Export it again.")
    clock = next((at for at, cell in enumerate(cells) if seconds_per(cell)), 0 if places[0] else None)
    width, notes = max(places[-1], clock or 0) + 1, []
    if clock:
        places.sort(key=lambda at: int(cells[at][2:]))
        notes.append(
            "The columns were moved after the export, so the channels' names and units were matched to them "
            "by number. Check them, or export it again."
        )
    promised: list[int | None] = [None] * count
    for index in range(header_at + 1, first + 1) if header_at else ():
        if counts := _counts(head, index, places, clock):
            promised, first = list(counts), max(first, index + 1)
    is_ragged = len(set(promised)) > 1
    columns = [
        Column(at, label, unit, rate_hz, promised=length, clock=None if is_ragged else clock)
        for at, (label, unit), length in zip(places, named, promised, strict=True)
    ]
    contents = read_columns("AcqKnowledge text", head.table(first, width, is_ragged), columns)
    # A slower channel either has its values repeated, or ends early by its divider, a power of two.
    longest, channels = max(channel.length for channel in contents.channels), []
    for channel in contents.channels:
        divider = 2 ** round(math.log2(longest / channel.length)) if channel.length else 1
        is_slower = rate_hz and abs(channel.length * divider - longest) <= divider
        channels.append(replace(channel, rate_hz=rate_hz / divider) if rate_hz and is_slower else channel)
    return replace(contents, channels=tuple(channels)).noting(*notes)


def _names(head: Head, lines: range, count: int) -> list[tuple[str, str]]:
    """A channel without a unit has an empty line, which shows only in the lines' numbers."""
    texts = [head.text(index) for index in lines]
    if len(texts) != 2 * count:
        by_number = {head.numbers[index]: head.text(index) for index in lines}
        texts = [by_number.get(head.numbers[lines.start - 1] + 1 + at, "") for at in range(2 * count)]
    return list(zip(texts[::2], texts[1::2], strict=True))


def _counts(head: Head, index: int, places: list[int], clock: int | None) -> list[int]:
    """Return the channels' numbers of samples, if that is what a line under the header holds."""
    cells = head.cells(index) + [""] * (max(places) + 2)
    texts = [cells[at].removesuffix("samples").strip() for at in places]
    counts = [
        round(loose_number(re.sub(r"[., ](?=\d{3}(\D|$))(?!\d+e)", "", text)))
        if is_number(text) and text[-1].isdecimal()
        else 0
        for text in texts
    ]
    if not any(counts):
        return []
    if "samples" in head.lines[index] or (clock is not None and not cells[clock]):
        return [count or max(counts) for count in counts]
    # With no column of times, only its size tells it from a first row of whole numbers.
    later = [cell for at in range(index + 1, len(head.lines)) for cell in head.cells(at) if is_number(cell)]
    is_whole = all(text.isdecimal() for text in texts) and clock is None
    is_large = max(counts) >= len(head.lines) - index - 1
    return counts if is_whole and is_large and not all(cell.lstrip("-").isdecimal() for cell in later) else []
