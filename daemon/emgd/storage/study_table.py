"""A study's table, as a spreadsheet saves it: a row for each recording."""

import csv
import difflib
import io
import math
import re
from dataclasses import dataclass
from pathlib import Path

from emgd.errors import EmgdError
from emgd.text import printable
from emgd_drivers.files.table import MISSING
from emgd_drivers.files.text import read_text

MAX_BYTES = 1 << 22
TITLE_LINES = 50
NUMBERS = ("mvc", "from_s", "to_s")
# Headings, in lower case and with "_" between their words. A unit may follow, as in "MVC (N)".
KNOWN = {
    "recording": "recording",
    "subject": "subject",
    "mvc": "mvc(_(n|nm|kn|kg|kgf|lb|lbf|v|mv))?",
    "from_s": "from(_s|_secs?|_seconds)?",
    "to_s": "to(_s|_secs?|_seconds)?",
    "muscle": "muscle",
    "trigger_channel": "trigger_channel",
}
PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d{0,14})([.,]\d+)?")  # not 007, which is a name


@dataclass(frozen=True)
class Trial:
    """One row."""

    cells: dict[str, object]  # all of it, by heading
    path: Path
    name: str  # the recording, as the table has it
    subject: str
    muscle: str
    mvc: float | None
    from_s: float | None
    to_s: float | None
    trigger_channel: str


def read_study(path: Path) -> list[Trial]:
    if path.is_file() and path.stat().st_size > MAX_BYTES:
        raise EmgdError(f"{path} is too large for a study's table. Name the table that lists the recordings.")
    text = read_text(path)
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != "\t")
        try:
            rows = [(reader.line_num, [_clean(cell) for cell in cells]) for cells in reader]
        except csv.Error:
            continue
        for at, (_, cells) in enumerate(rows[:TITLE_LINES]):  # a title may stand above the headings
            if {"recording", "subject"} <= set(map(_heading, cells)):
                return _trials(path, rows[at:], delimiter)
    raise EmgdError(
        f"{path} has no line that names the columns recording and subject. Add one, and save it as CSV."
    )


def _trials(path: Path, rows: list[tuple[int, list[str]]], delimiter: str) -> list[Trial]:
    (line, cells), *body = rows
    headings, trials = list(map(_heading, cells)), []
    try:
        for name in filter(None, headings):
            if headings.count(name) > 1:
                raise ValueError(f"two columns are called {name!r}")
            # Other columns are the user's own, but a misspelt one would be passed over in silence.
            meant = difflib.get_close_matches(
                _words(name), {*NUMBERS, "trigger_channel"} - {*headings}, 1, 0.8
            )
            if meant:
                raise ValueError(
                    f"the column {name!r} is too like {meant[0]}; call it that, or something else"
                )
        for line, cells in body:  # noqa: B007 - the message names it
            if any(cells) and not cells[0].startswith("#") and list(map(_heading, cells)) != headings:
                if any(cell for at, cell in enumerate(cells) if at >= len(headings)):
                    raise ValueError("it has more cells than there are headings; quote a text with a comma")
                named = zip(headings, cells + [""] * len(headings), strict=False)
                trials.append(_trial(path, {name: cell for name, cell in named if name}, delimiter))
    except ValueError as error:
        raise EmgdError(f"{path}, line {line}: {printable(error)}. Mend that line.") from None
    if not trials:
        raise EmgdError(f"{path} lists no recording. Add a row for each.")
    for name in trials[0].cells.keys() - KNOWN.keys():
        texts = [str(trial.cells[name]) for trial in trials]
        # Between commas, 1,250 in quotes is more likely to be thousands.
        if all(PLAIN_NUMBER.fullmatch(text) and delimiter not in text for text in texts if text):
            for trial, text in zip(trials, texts, strict=True):
                trial.cells[name] = text and (int if text.lstrip("-").isdecimal() else float)(
                    text.replace(",", ".")
                )
    return trials


def _trial(table: Path, row: dict[str, str], delimiter: str) -> Trial:
    for name in ("recording", "subject"):
        if not row[name]:
            raise ValueError(f"it names no {name}")
    numbers = {name: _number(name, row.get(name, ""), delimiter) for name in NUMBERS}
    mvc, from_s, to_s = numbers.values()
    if mvc is not None and mvc <= 0:
        raise ValueError(f"mvc is {mvc:g}, and must be above 0")
    if (from_s or 0) < 0 or (to_s is not None and to_s <= (from_s or 0)):
        raise ValueError("from_s must be 0 or more, and to_s must be later")
    path = table.parent / row["recording"]
    if not path.exists():
        path = table.parent / row["recording"].replace("\\", "/")  # as Windows writes it
    cells: dict[str, object] = {name: numbers.get(name, cell) for name, cell in row.items()}
    muscle, trigger = row.get("muscle", ""), row.get("trigger_channel", "")
    return Trial(cells, path, row["recording"], row["subject"], muscle, mvc, from_s, to_s, trigger)


def _number(name: str, cell: str, delimiter: str) -> float | None:
    if cell.lower() in MISSING:
        return None
    text = re.sub(r"(?<=\d)[\s'\u2019](?=\d{3}\b)", "", cell).replace("\N{MINUS SIGN}", "-")
    grouping = r"[,.]" if delimiter == ";" else ","
    if name == "mvc" and re.fullmatch(rf"[1-9]\d{{0,2}}{grouping}\d{{3}}", text):
        raise ValueError(
            f"mvc is {cell}, which may be thousands or decimals; give it other than three decimals"
        )
    try:
        value = float(re.sub(r"[,.](?=\d{3}[,.])", "", text).replace(",", "."))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"{name} is {cell[:40]!r}, which is not a number")
    return value


def _clean(cell: str) -> str:
    if "\0" in cell:
        raise csv.Error
    return re.sub("[\ufeff\u200b\x1a]", "", cell).strip()


def _words(text: str) -> str:
    return "_".join(re.findall(r"[^\W_]+", text.casefold()))


def _heading(cell: str) -> str:
    return next((name for name, form in KNOWN.items() if re.fullmatch(form, _words(cell))), cell)
