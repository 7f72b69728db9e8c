"""Tables of numbers in text, as people and spreadsheets save them."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TextIO

from emgd_drivers.errors import SourceError
from emgd_drivers.files.text import open_text

HEAD_LINES = 1000  # the layout is judged on so many lines that are not blank
LONGEST_LINE = 1 << 18
DELIMITERS = ("\t", ";", "|", ",", " ")  # in order of preference: the last two also occur within cells
MISSING = frozenset(("", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--"))
NUMBER = re.compile(r"[-+]?(\d+([.,]\d+)*[.,]?|[.,]\d+)(e[-+]?\d+)?|[-+]?inf", re.IGNORECASE)
ASCII = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\xa0": " ", "\u202f": " ", "\ufeff": "", "\u200b": "", "\x1a": ""}
)
HEADING = re.compile(r"(.*?)\s*(?:[(\[{]\s*(?:in )?([^()\[\]{}]*?)\s*[)\]}]|(?:\bin |[_ /,-])\s*(\w+))\s*")


@dataclass(frozen=True)
class Table:
    path: Path
    delimiter: str
    decimal_comma: bool
    columns: int
    above: tuple[str, ...]  # the lines before the first row of numbers: titles, header, units
    first_line: int  # the number, from 1, of that row's line
    head: tuple[list[str], ...]  # the first rows of numbers

    def cells(self, line: str) -> list[str]:
        return _cells(line, self.delimiter)

    def lines(self) -> Iterator[tuple[int, str]]:
        """Yield each line from the first row on with its number, but for blank lines and comments."""
        return (line for line in _lines(self.path) if line[0] >= self.first_line and not _is_comment(line[1]))

    def number(self, cell: str, line: int) -> float:
        """Return a cell's value, or NaN where it marks a missing one."""
        if cell.lower() in MISSING:
            return float("nan")
        text = _ungrouped(cell)
        if self.decimal_comma:
            text = text.replace(".", "") if re.fullmatch(r"[-+]?\d{1,3}(\.\d{3})+,\d*", text) else text
            text = "" if "." in text else text.replace(",", ".")
        elif re.fullmatch(r"[-+]?\d{1,3}(,\d{3})+(\.\d*)?", text):
            text = text.replace(",", "")
        try:
            return float(text.replace("_", " "))
        except ValueError:
            mark = "comma" if self.decimal_comma else "point"
            raise SourceError(
                f"{self.path}, line {line}: {cell[:40]!r} is not a number with a decimal {mark}, "
                "as the others are. Mend or remove that line."
            ) from None


def open_table(path: Path) -> Table:
    """Find the delimiter, the decimal mark, and where the numbers begin."""
    lines = list(islice(_lines(path), HEAD_LINES))
    body = [line for _, line in lines if not _is_comment(line)]
    delimiter = _delimiter(body)
    rows = [(number, _cells(line, delimiter)) for number, line in lines if not _is_comment(line)]
    numeric = [(number, cells) for number, cells in rows if any(map(is_number, cells))]
    if not numeric:
        above = tuple(line for _, line in lines)
        return Table(path, delimiter, False, len(rows[-1][1]) if rows else 0, above, 1 << 62, ())
    # The rows proper are those like most of the later ones. A title such as "Rate;31250" is not.
    late = [cells for _, cells in numeric[len(numeric) // 2 :]]
    columns = Counter(map(len, late)).most_common(1)[0][0]
    numeric_columns = [
        column
        for column in range(columns)
        if all(
            is_number(cell) or cell.lower() in MISSING
            for row in late[:-1] or late
            for cell in row[column:][:1]
        )
    ]

    def is_row(cells: list[str]) -> bool:
        judged = [cells[column] for column in numeric_columns if column < len(cells)]
        return any(map(is_number, judged)) and all(is_number(c) or c.lower() in MISSING for c in judged)

    first = next((number for number, cells in numeric if is_row(cells)), numeric[0][0])
    # A lone number above the header, such as a date or a subject's, is a title too.
    for number, cells in rows[: min(len(rows) // 2, 50)]:
        preceding = sum(first <= at < number for at, _ in numeric)
        if 0 < preceding <= 3 and len(cells) >= columns > 1 and not any(map(is_number, cells)):
            first = next((at for at, row in numeric if at > number and is_row(row)), first)
    head = tuple(cells for number, cells in rows if number >= first)
    above = tuple(line for number, line in lines if number < first)
    return Table(path, delimiter, _has_decimal_comma(head, path), columns, above, first, head)


def is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(_ungrouped(cell)))


def split_unit(heading: str) -> tuple[str, str]:
    """Split "EMG (mV)", "EMG [mV]", "emg_mV" or "EMG/mV" into a name and what may be a unit."""
    match = HEADING.fullmatch(heading[:200])
    if match and not match[2] and "_" in (match[3] or ""):
        name, _, unit = heading.rpartition("_")
        return name, unit
    return (match[1], match[2] or match[3] or "") if match else (heading, "")


def _ungrouped(cell: str) -> str:
    return re.sub(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))", "", cell).lstrip("'")


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    with open_text(path) as file:
        for number, line in enumerate(iter(lambda: file.readline(LONGEST_LINE), ""), 1):
            if len(line) == LONGEST_LINE:
                raise SourceError(f"Line {number} of {path} is too long. Save it with one sample a row.")
            if line.count('"') % 2:
                line = _whole_row(line, file)
            if not line.isascii() or "\x1a" in line:
                line = line.translate(ASCII)
            if line.strip(' \t\n\0,;|"'):
                yield number, line.rstrip("\n\0")


def _whole_row(line: str, file: TextIO) -> str:
    """Join the lines of a row in which a quoted cell, often a heading, was broken."""
    if not re.search(r'(^|[,;\t|])\s*"[^"]*$', line):
        return line
    for _ in range(10):
        line = f"{line.rstrip()} {file.readline(LONGEST_LINE)}"
        if not line.count('"') % 2:
            break
    return line


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%", "//")) and not line.lstrip().upper().startswith("#N/A")


def _cells(line: str, delimiter: str) -> list[str]:
    if '"' in line:
        quoted = csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True)
        return [cell.strip() for cell in next(quoted, [])]
    return line.split() if delimiter == " " else [cell.strip() for cell in line.split(delimiter)]


def _delimiter(lines: list[str]) -> str:
    late = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in lines[len(lines) // 2 :]]
    for delimiter in DELIMITERS:
        if 2 * sum(delimiter in line for line in late) > len(late):
            if delimiter == "," and all(
                re.fullmatch(r"[-+]?\d+(,\d\S*)?( +[-+]?\d+(,\d\S*)?)+", x) for x in late
            ):
                continue
            if delimiter == "," and _is_one_column(lines):
                break
            return delimiter
    return ";"


def _is_one_column(lines: list[str]) -> bool:
    """Tell "12,5" in one column from 12 and 5 in two."""
    pairs = [line.strip() for line in lines if re.fullmatch(r"\s*[-+]?\d+(,\d+([eE][-+]?\d+)?)?\s*", line)]
    words = [line for line in lines[: len(lines) - len(pairs)] if line.strip() not in pairs]
    if not pairs or any(line.strip() not in pairs for line in lines[len(lines) // 2 : -1]):
        return False
    if words:
        return len(_cells(words[-1], ",")) == 1
    # With no header: a fraction has no sign, and only a fraction begins with a zero or is left off.
    return any(re.search(r",0\d|^-0,|^[^,]*$", line) for line in pairs[:-1])


def _has_decimal_comma(rows: tuple[list[str], ...], path: Path) -> bool:
    """Judge by the numbers that can be read only one way: 1,234 could be either."""
    numbers = [_ungrouped(cell).lstrip("+-") for row in rows for cell in row if is_number(cell)]
    with_comma = [number for number in numbers if "," in number]
    if any(not re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+(\.\d*)?", number) for number in with_comma):
        return sum("." in number and "," not in number for number in numbers) < len(with_comma)
    if with_comma and not any("." in number or re.fullmatch(r"\d{1,3}", number) for number in numbers):
        return True  # no signal stays above a thousand throughout
    if with_comma and not any("." in number or number.count(",") > 1 for number in numbers):
        raise SourceError(
            f"In {path}, the comma of {with_comma[0]} may mark decimals or thousands. "
            "Save the file again with decimal points and no separator of thousands."
        )
    return False
