"""The rows of a table in text, parsed into a temporary file of numbers."""

import io
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import Any

import msgspec
import numpy as np

from emgd_drivers.errors import SourceError
from emgd_drivers.files.contents import Counts
from emgd_drivers.files.frames import Spool
from emgd_drivers.files.table import GROUPED, MAX_LINE, MISSING, Table, clean_lines, is_comment, is_number
from emgd_drivers.files.text import open_text

BATCH_CELLS = 1 << 16
PIECE_CHARACTERS = 1 << 17
FOOTER_LINES = 10
DECODE = msgspec.json.Decoder(list[float]).decode


def spool_rows(
    table: Table,
    columns: list[int],
    lines: Iterable[tuple[int, str]] | None = None,
    spool: Spool | None = None,
) -> tuple[Spool, list[str]]:
    """Parse the lines, by default all of the table's, onto the spool's end. Return it, and the warnings."""
    spool, warnings = spool or Spool(len(columns)), []
    for batch, is_last in _batches(table, lines):
        if isinstance(batch, tuple):
            number, text = batch
            if not is_last and (rows := _plain_rows(table, columns, text)) is not None:
                spool.append(rows)
                continue
            batch = [
                line for line in clean_lines(table.path, io.StringIO(text), number) if not is_comment(line[1])
            ]
        if is_last and batch and len(batch) + spool.length > 1:
            warnings += _trim_end(table, columns, batch)
        if batch:
            spool.append(_parse(table, columns, batch))
    return spool, warnings


def pieces(table: Table) -> Iterator[tuple[int, str]]:
    """Yield the table's text in pieces of whole lines, each with the number of its first."""
    with open_text(table.path) as file:
        for _ in range((number := table.first_line) - 1):
            file.readline(MAX_LINE)
        while text := file.read(PIECE_CHARACTERS) + file.readline(MAX_LINE):
            yield number, text
            number += text.count("\n")


def _batches(table: Table, lines: Iterable[tuple[int, str]] | None) -> Iterator[tuple[Any, bool]]:
    """Yield pieces of text, or lists of the given lines, and whether each is the last, with any footer."""
    given = iter(lines or ())
    size = max(2, BATCH_CELLS // table.columns)
    batches: Iterator[Any] = pieces(table) if lines is None else iter(lambda: list(islice(given, size)), [])
    held = list(islice(batches, 2))
    for batch in batches:
        yield held.pop(0), False
        held.append(batch)
    if held:
        yield (held[0][0], "".join(text for _, text in held)) if lines is None else list(chain(*held)), True


def _plain_rows(table: Table, columns: list[int], text: str) -> Counts | None:
    """numpy reads rows of plain numbers some twenty times as fast as Python can look at each line."""
    delimiter = None if table.delimiter == " " else table.delimiter
    if (table.decimal_comma and delimiter == ",") or ((table.decimal_comma or table.grouped) and "." in text):
        return None
    if table.decimal_comma:
        text = text.replace(",", ".")
    if not text.strip() or '"' in text or "#" in text or "%" in text or "//" in text:
        return None
    with suppress(msgspec.DecodeError):
        # Most files spell their numbers as JSON does, and its parser is four times as fast again.
        data, mark = text.rstrip("\n").encode() + b"\n", table.delimiter.encode()
        gaps, row = data.translate(None, b"0123456789+-.eE"), mark * (table.columns - 1) + b"\n"
        if gaps == row * (count := len(gaps) // len(row)):
            values = DECODE(b"[%b]" % data[:-1].translate(bytes.maketrans(mark + b"\n", b",,")))
            return np.fromiter(values, float).reshape(count, -1)[:, columns]
    with suppress(ValueError):
        used = None if columns == list(range(table.columns)) else columns
        rows = np.loadtxt(io.StringIO(text), delimiter=delimiter, usecols=used, ndmin=2, comments=None)
        if rows.shape[1] == len(columns) and not (
            used and delimiter and text.count(delimiter) != len(rows) * (table.columns - 1)
        ):
            return rows
    return None


def _trim_end(table: Table, columns: list[int], batch: list[tuple[int, str]]) -> list[str]:
    """Remove the last lines where they are a footer, or a row that was cut short."""
    dropped, warnings = [], []
    is_unfinished = table.ends_within_a_line() and next(table.lines(batch[-1][0] + 1), None) is None
    if is_unfinished and table.ragged:
        # Nothing tells a row that was cut from one whose later channels have ended.
        if len(batch) > 1 and len(table.cells(batch[-1][1])) < len(table.cells(batch[-2][1])):
            dropped.append(batch.pop()[0])
        else:
            warnings.append(f"{table.path.name} ends with no line break, so it may be cut short.")
    elif is_unfinished:
        # Where every row has as many decimals, a last number with fewer has lost them.
        ends = [row[-1] for row in table.head[:-1]] + table.cells(batch[-1][1])[-1:]
        *usual, last = (len(re.sub(r"^[^.,]*", "", end)) for end in ends)
        if len(set(usual)) != 1 or not usual[0]:
            warnings.append(f"{table.path.name} ends with no line break, so it may be cut short.")
        elif last < usual[0]:
            dropped.append(batch.pop()[0])
    while batch and len(dropped) < FOOTER_LINES:
        cells = table.cells(batch[-1][1])
        cells += [""] * (table.columns - len(cells)) * table.ragged
        whole = len(cells) > max(columns) and (cells[max(columns)] or table.ragged or not is_unfinished)
        if whole and all(is_number(cells[at]) or cells[at].lower() in MISSING - {"-"} for at in columns):
            break
        dropped.append(batch.pop()[0])
    if dropped:
        return [
            f"From line {dropped[-1]}, {table.path.name} is cut short or holds no samples. The rest is used."
        ]
    return warnings


def _parse(table: Table, columns: list[int], batch: list[tuple[int, str]]) -> Counts:
    texts = [line for _, line in batch]
    if (plain := _plain_rows(table, columns, "\n".join(texts))) is not None:
        return plain
    if table.ragged and table.delimiter != " ":
        with suppress(ValueError):
            if not table.decimal_comma or (table.delimiter != "," and not any("." in text for text in texts)):
                texts = [text.replace(",", ".") for text in texts] if table.decimal_comma else texts
                return np.array([_ragged_row(text.split(table.delimiter), table, columns) for text in texts])
    rows = []
    for number, line in batch:
        cells = table.cells(line)
        cells += [""] * (table.columns - len(cells)) * table.ragged
        if line in table.above.values():
            continue  # the header again, as on each page of a printout
        if len(cells) <= max(columns) or any(map(is_number, cells[table.columns :][: table.spare])):
            raise SourceError(
                f"{table.path}, line {number} has {len(cells)} cell(s) where the others have "
                f"{table.columns}. Mend or remove that line."
            )
        for at in table.grouped:
            cells[at] = cells[at].replace(".", "") if GROUPED.fullmatch(cells[at]) else cells[at]
        rows.append([table.number(cells[column], number) for column in columns])
    return np.array(rows).reshape(-1, len(columns))


def _ragged_row(cells: list[str], table: Table, columns: list[int]) -> list[float]:
    if any(map(is_number, cells[table.columns :][: table.spare])):
        raise ValueError("a cell too many")
    return [float(cells[at]) if at < len(cells) and cells[at].strip() else np.nan for at in columns]


def held_length(spool: Spool, column: int) -> int:
    """Return how many rows there are up to a column's last number."""
    for stop in range(spool.length, 0, -BATCH_CELLS // 16):
        start = max(0, stop - BATCH_CELLS // 16)
        if len(held := np.flatnonzero(np.isfinite(spool.fetch(start, stop, [column])))):
            return start + int(held[-1]) + 1
    return 0
