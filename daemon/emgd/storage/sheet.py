"""A small table that a user wrote, as a spreadsheet saves it."""

import csv
import io
import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, TypeVar

from emgd.errors import EmgdError
from emgd.text import printable
from emgd_drivers.files.text import read_text

MAX_BYTES = 1 << 22

Row = TypeVar("Row")


class Sheet(NamedTuple):
    path: Path
    delimiter: str
    headings: list[str]
    lines: list[tuple[int, list[str]]]  # each with its number; the first has the headings

    @contextmanager
    def blaming(self, line: int | None = None) -> Iterator[None]:
        """Say in which line a ValueError has its cause; by default in the headings."""
        try:
            yield
        except ValueError as error:
            place = f"{self.path}, line {line or self.lines[0][0]}"
            raise EmgdError(f"{place}: {printable(error)}. Mend that line.") from None

    def rows(self, parse: Callable[[dict[str, str]], Row]) -> list[Row]:
        """Parse each row's cells, by heading. Empty rows, and the headings again, are passed over."""
        rows = []
        for line, cells in self.lines:
            if any(cells) and cells != self.lines[0][1]:
                with self.blaming(line):
                    if any(cells[len(self.headings) :]):
                        raise ValueError(
                            "it has more cells than there are headings; quote a cell with a comma"
                        )
                    named = zip(self.headings, cells + [""] * len(self.headings), strict=False)
                    rows.append(parse({name: cell for name, cell in named if name}))
        return rows


def read_sheet(path: Path, needed: Sequence[str], heading_of: Callable[[str], str]) -> Sheet:
    """Find the line that names the `needed` columns, which may stand under a title."""
    if path.is_file() and path.stat().st_size > MAX_BYTES:
        raise EmgdError(f"{path} is too large for such a table: over {MAX_BYTES >> 20} MiB. Check the path.")
    text = re.sub(r'(?m)^[ \t"]*#.*|[\ufeff\u200b\x1a\0]', "", read_text(path))
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != "\t")
        with suppress(csv.Error):
            lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
            for at, (_, cells) in enumerate(lines):
                if set(needed) <= set(headings := list(map(heading_of, cells))) and len(headings) > 1:
                    return Sheet(path, delimiter, headings, lines[at:])
    columns = f"column{'s' * (len(needed) > 1)} {' and '.join(needed)}"
    raise EmgdError(f"{path} has no line that names the {columns}. Add one, and save it as CSV.")


def number_in(cell: str, name: str, thousands: str = "") -> float | None:
    """`thousands` are the marks that may stand for thousands here as well as for decimals."""
    text = re.sub(r"(?<=\d)[\s'\u2019](?=\d{3}\b)", "", cell).replace("\N{MINUS SIGN}", "-")
    if thousands and re.fullmatch(rf"[1-9]\d{{0,2}}[{thousands}]\d{{3}}", text):
        raise ValueError(f"{name} is {cell}, which may be thousands or decimals; avoid three decimals")
    if not text:
        return None
    with suppress(ValueError):
        if math.isfinite(value := float(re.sub(r"[,.](?=\d{3}[,.])", "", text).replace(",", "."))):
            return value
    raise ValueError(f"{name} is {cell[:40]!r}, which is not a number")


def words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", text.casefold().replace("\N{GREEK SMALL LETTER MU}v", "uv"))
