"""A study's table, as a spreadsheet saves it: a row for each recording."""

import difflib
import re
from dataclasses import dataclass
from pathlib import Path

from emgd.errors import EmgdError
from emgd.storage.sheet import number_in, read_sheet, words
from emgd_drivers.files.table import MISSING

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
    sheet = read_sheet(path, ["recording", "subject"], _heading)
    delimiter, absent = sheet.delimiter, {*NUMBERS, "trigger_channel"} - set(sheet.headings)
    with sheet.blaming():
        for name in filter(None, sheet.headings):
            if sheet.headings.count(name) > 1:
                raise ValueError(f"two columns are called {name!r}")
            # Other columns are the user's own, but a misspelt one would be passed over in silence.
            for meant in difflib.get_close_matches("_".join(words(name)), absent, 1, 0.8):
                raise ValueError(f"the column {name!r} is too like {meant}; call it that, or something else")
    if not (trials := sheet.rows(lambda row: _trial(path, row, delimiter))):
        raise EmgdError(f"{path} lists no recording. Add a row for each.")
    for name in trials[0].cells.keys() - KNOWN.keys():
        texts = [str(trial.cells[name]) for trial in trials]
        # Between commas, 1,250 in quotes is more likely to be thousands.
        if all(PLAIN_NUMBER.fullmatch(text) and delimiter not in text for text in texts if text):
            for trial, text in zip(trials, texts, strict=True):
                kind = int if text.lstrip("-").isdecimal() else float
                trial.cells[name] = text and kind(text.replace(",", "."))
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
    thousands = ",." if delimiter == ";" else ","
    return None if cell.lower() in MISSING else number_in(cell, name, thousands if name == "mvc" else "")


def _heading(cell: str) -> str:
    return next((name for name, form in KNOWN.items() if re.fullmatch(form, "_".join(words(cell)))), cell)
