"""Tables of numbers in text, as people and spreadsheets save them."""

import csv
import os
import re
import sys
import unicodedata
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TextIO

from emgd_drivers.errors import SourceError
from emgd_drivers.files.text import open_text

HEAD_LINES = 1000  # the layout is judged on so many lines that are not blank
MAX_LINE = 1 << 18
DELIMITERS = ("\t", ";", "|", ",", " ")  # in order of preference: the last two also occur within cells
MISSING = frozenset(("", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--"))
NUMBER = re.compile(r"[-+]?(\d+([.,]\d+)*[.,]?|[.,]\d+)(e[-+]?\d+)?|[-+]?inf", re.IGNORECASE)
GROUPED = re.compile(r"\d{1,3}|[1-9]\d{0,2}(\.\d{3})+")
OVERFLOW = re.compile(r"[-+]?(ovf|ovl|over(flow|load|range)?|err)", re.I)  # a meter's, and no heading
ASCII = str.maketrans({"\N{MINUS SIGN}": "-", "\ufeff": "", "\u200b": "", "\x1a": ""})
MONITOR_STAMP = re.compile(r'^\s*("?)\d\d?:\d\d:\d\d[.:,]\d+ ?-> ?')  # Arduino's serial monitor adds it
SPACED_DECIMAL_COMMAS = re.compile(r"[-+]?\d+(,\d\S*)?( +[-+]?\d+(,\d\S*)?)+")
TITLE_LINES = 100  # a header is looked for within so many
HEADING = re.compile(r"(.*?)\s*(?:[(\[{]\s*(?:in )?([^()\[\]{}]*?)\s*[)\]}]|(?:\bin |[_ /,-])\s*(\w+))\s*")


@dataclass(frozen=True)
class Table:
    path: Path
    delimiter: str
    decimal_comma: bool
    columns: int
    above: dict[int, str]  # by number, the lines before the first row of numbers: titles, header, units
    first_line: int  # the number, from 1, of that row's line
    head: tuple[list[str], ...]  # the first rows of numbers
    ragged: bool = False  # slower or shorter channels end early, and their rows with them
    spare: int | None = None  # how many cells after the last column must hold no number; all unless given
    grouped: tuple[int, ...] = ()  # the columns of whole numbers that may have points between their thousands

    def cells(self, line: str) -> list[str]:
        return _cells(line, self.delimiter)

    def lines(self, first: int) -> Iterator[tuple[int, str]]:
        """Yield each line from `first` on with its number, but for blank lines and comments."""
        return (line for line in numbered_lines(self.path, first) if not is_comment(line[1]))

    def first_cells(self, column: int) -> list[str]:
        """Return those of a column's first cells that hold something."""
        return [row[column] for row in self.head if column < len(row) and row[column].lower() not in MISSING]

    def holds_text(self, column: int) -> bool:
        return 2 * sum(map(is_number, cells := self.first_cells(column))) < len(cells)

    def ends_within_a_line(self) -> bool:
        with self.path.open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - 4))
            return not re.search(rb"[\r\n]", file.read())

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


@dataclass(frozen=True)
class Head:
    """A file's first lines that are not blank, for the readers that know a layout by its header."""

    path: Path
    delimiter: str
    numbers: tuple[int, ...]  # from 1
    lines: tuple[str, ...]

    def cells(self, index: int) -> list[str]:
        return _cells(self.lines[index], self.delimiter) if index < len(self.lines) else []

    def text(self, index: int) -> str:
        """Return a line without the quotes and delimiters that a spreadsheet adds."""
        return re.sub(r'^[\s",;|]+|[\s",;|]+$', "", self.lines[index]) if index < len(self.lines) else ""

    def find(self, pattern: str, within: int = TITLE_LINES) -> int | None:
        matches = (re.match(pattern, self.text(index), re.IGNORECASE) for index in range(within))
        return next((index for index, match in enumerate(matches) if match), None)

    def first_row(self, after: int) -> int:
        """Return the index of the first later line that is mostly numbers. It may have a bad cell."""
        for index in range(after + 1, len(self.lines)):
            cells = [cell for cell in self.cells(index) if cell.lower() not in MISSING]
            # Markers and remarks may follow the numbers.
            if cells and (is_number(cells[0]) or 2 * sum(map(is_number, cells)) >= len(cells)):
                return index
        raise SourceError(f"{self.path} has a header, but no rows of numbers. Export it again.")

    def table(
        self, first: int, columns: int, ragged: bool = False, spare: int | None = None, start: int = 0
    ) -> Table:
        """Return the table whose rows begin at the line with this index, and its numbers at `start`."""
        rows = (self.cells(index)[:columns] for index in range(first, len(self.lines)))
        head = tuple(cells for cells in rows if any(map(is_number, cells[start:])))
        if not head:
            raise SourceError(f"{self.path} has a header, but no rows of numbers. Export it again.")
        comma = _has_decimal_comma(head, self.path)
        return Table(self.path, self.delimiter, comma, columns, {}, self.numbers[first], head, ragged, spare)


def open_head(path: Path, first_line: int = 1) -> Head:
    numbered = dict(islice(numbered_lines(path, first_line), HEAD_LINES))
    lines = list(numbered.values())
    rows = [line for line in lines if re.match(r'[\s",;|]*[-+]?[.,]?\d', line)]
    return Head(path, _delimiter(rows or lines), tuple(numbered), tuple(lines))


def open_table(path: Path) -> Table:
    """Find the delimiter, the decimal mark, and where the numbers begin."""
    lines = list(islice(numbered_lines(path), HEAD_LINES))
    body = [(number, line) for number, line in lines if not is_comment(line)]
    delimiter = _delimiter([line for _, line in body])
    rows = [_cells(line, delimiter) for _, line in body]
    numeric = [cells for cells in rows if any(map(is_number, cells))]
    if not numeric:
        return Table(path, delimiter, False, 0, dict(lines), sys.maxsize, ())
    typical = numeric[len(numeric) // 2 :]
    columns = Counter(map(len, typical)).most_common(1)[0][0]
    first = _first_row(rows, [cells for cells in typical if len(cells) == columns])
    head, first_line = tuple(rows[first:]), body[first][0]
    above = {number: line for number, line in lines if number < first_line}
    return Table(path, delimiter, _has_decimal_comma(head, path), columns, above, first_line, head)


def _first_row(rows: list[list[str]], typical: list[list[str]]) -> int:
    """Return the index of the first row of data. A title may hold numbers too: "Rate;31250", or a date."""
    columns = len(typical[0])
    numeric = [at for at in range(columns) if 2 * sum(is_number(row[at]) for row in typical) > len(typical)]

    def is_data(cells: list[str]) -> bool:
        judged = [cells[at] for at in numeric if at < len(cells)]
        values = [is_number(cell) or bool(OVERFLOW.fullmatch(cell)) for cell in judged]
        whole = len(judged) == len(numeric) and (any(values) or any(map(is_number, cells)))
        return whole and sum(values) + sum(cell.lower() in MISSING for cell in judged) == len(judged)

    def is_header(cells: list[str]) -> bool:
        named = sum(cell.lower() not in MISSING for cell in cells)
        is_wide = 2 * named > len(numeric) and len(cells) >= columns - 1
        return is_wide and not any(map(is_number, cells)) and not is_data(cells)

    first = next((index for index, cells in enumerate(rows) if is_data(cells)), rows.index(typical[0]))
    for index in reversed(range(min(first + 4, len(rows) - 1, TITLE_LINES))):
        # Under a header, even a damaged row is data: it must be refused, and not passed over as a title.
        below = rows[index + 1]
        is_row = is_data(below) or (index + 2 == first and len(below) == columns > 1 and _is_damaged(below))
        if is_row and is_header(rows[index]) and (columns > 1 or index < first):
            return index + 1
    # pandas heads nameless columns 0, 1, 2, after an empty heading for its index.
    names = rows[first][rows[first][0] == "" :]
    unlike_data = len(rows[first]) > 1 or not all(row[0].lstrip("-").isdecimal() for row in typical)
    is_numbered = names == [str(at) for at in range(len(names))] and unlike_data
    following = rows[first + 1 : first + 2]
    # A row of counter and sample could read 0, 1 too. Then the next one begins with 1.
    counts_on = rows[first][0] == "0" and any(re.fullmatch(r"1|0[.,]0\d*|\S+e-0\d", r[0]) for r in following)
    return first + (is_numbered and bool(following) and not counts_on)


def _is_damaged(cells: list[str]) -> bool:
    """Tell a row with one bad cell from "Rate;31250", and from headings such as "time,1,2"."""
    text = [cell for cell in cells if not is_number(cell) and cell.lower() not in MISSING]
    return len(text) == 1 and (is_number(cells[0]) or bool(re.search(r"^#|\d", text[0])))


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


def numbered_lines(path: Path, first: int = 1) -> Iterator[tuple[int, str]]:
    with open_text(path) as file:
        yield from (line for line in clean_lines(path, file, 1) if line[0] >= first)


def clean_lines(path: Path, file: TextIO, first: int) -> Iterator[tuple[int, str]]:
    """Yield the lines that are not blank, with their numbers, which begin at `first`."""
    number = first - 1
    while line := file.readline(MAX_LINE):
        if len(line) == MAX_LINE:
            raise SourceError(f"{path}, line {number + 1} is over {MAX_LINE >> 10} KiB. Save a sample a row.")
        start = number + 1
        line = _whole_row(line, file) if line.count('"') % 2 else line
        number += max(1, line.count("\n"))
        if number > start:
            line = " ".join(part.rstrip() for part in line.splitlines())
        if not line.isascii() or "\x1a" in line:
            line = unicodedata.normalize("NFKC", line).translate(ASCII)
        if "->" in line:
            line = MONITOR_STAMP.sub(r"\1", line)
        # Excel's hint of the delimiter, and a Markdown fence, are no headings.
        if line.strip(' \t\n\0,;|"') and not line.startswith(("sep=", "```")):
            yield start, line.rstrip("\n\0")


def _whole_row(line: str, file: TextIO) -> str:
    """Join the lines of a row in which a quoted cell, often a heading, was broken."""
    if not re.search(r'(^|[,;\t|])\s*"[^"]*$', line):
        return line
    for _ in range(10):
        line += file.readline(MAX_LINE)
        if not line.count('"') % 2:
            break
    return line


def is_comment(line: str) -> bool:
    """A spreadsheet's errors begin with # too."""
    return bool(re.match(r"\s*(%|//|#(?!N/A|[A-Z/0]+[!?]|#+[,;\t]))", line))


def _cells(line: str, delimiter: str) -> list[str]:
    if '"' in line:
        quoted = csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True)
        return [cell.strip() for cell in next(quoted, [])]
    return line.split() if delimiter == " " else [cell.strip() for cell in line.split(delimiter)]


def _delimiter(lines: list[str]) -> str:
    late = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in lines[len(lines) // 2 :]]
    for delimiter in DELIMITERS:
        if 2 * sum(delimiter in line for line in late) > len(late):
            if delimiter == "," and all(map(SPACED_DECIMAL_COMMAS.fullmatch, late)):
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
    only_first_signed = sum(line.startswith("-") for line in pairs) >= 8
    return only_first_signed or any(re.search(r",0\d|^-0,|^[^,]*$", line) for line in pairs[:-1])


def _has_decimal_comma(rows: tuple[list[str], ...], path: Path) -> bool:
    """Judge by the numbers that can be read only one way: 1,234 could be either."""
    numbers = [_ungrouped(cell).lstrip("+-") for row in rows for cell in row if is_number(cell)]
    with_comma = [number for number in numbers if "," in number]
    if any(not re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+(\.\d*)?", number) for number in with_comma):
        return sum("." in one and "," not in one and not GROUPED.fullmatch(one) for one in numbers) < len(
            with_comma
        )
    if with_comma and not any("." in number or re.fullmatch(r"\d{1,3}", number) for number in numbers):
        return True  # no signal stays above a thousand throughout
    if with_comma and not any("." in number or number.count(",") > 1 for number in numbers):
        raise SourceError(
            f"In {path}, the comma of {with_comma[0]} may mark decimals or thousands. "
            "Save the file again with decimal points and no separator of thousands."
        )
    return False
