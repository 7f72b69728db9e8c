"""What a recording says of itself: when it was made, through which filters, and whether of a person."""

import datetime
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from emgd_drivers.files.recording import plain
from emgd_drivers.files.text import decode, read_text
from emgd_drivers.files.wfdb_header import read_header

EDF_START = slice(168, 184)
EDF_BEFORE_FILTERS, EDF_FILTERS = 136, 80  # bytes of the header, for each signal


@dataclass(frozen=True)
class Provenance:
    """Where a recording came from, and what it says of itself."""

    file: str = ""  # that was copied in; empty if the app recorded it
    recorded: str = ""  # local date and time
    guessed: bool = False  # the recording states no date, so that is when its file was last changed
    filters: str = ""
    muscle: str = ""
    signal: Literal["", "played", "simulated"] = ""  # where it was not recorded from this person


def provenance_of(path: Path) -> Provenance:
    """`path` is the recording's main file. Only WFDB and EDF have a place for these."""
    began, filters, notes = None, "", {}
    if path.suffix.lower() == ".hea":
        notes = {key.casefold(): plain(value) for key, value in read_header(path).notes.items()}
        filters = ", ".join(f"{key.removesuffix(' filter')} {notes[key]}" for key in notes if "filter" in key)
        began = _wfdb_start(path, notes)
    elif path.suffix.lower() in (".edf", ".bdf"):
        began, filters = _edf_facts(path)
    when = began or datetime.datetime.fromtimestamp(path.stat().st_mtime)
    return Provenance(
        file=str(path),
        recorded=f"{when:%Y-%m-%d %H:%M:%S}",
        guessed=began is None,
        filters=filters,
        muscle=notes.get("muscle", ""),
        signal="simulated" if "simulated" in notes or notes.get("source") == "sim" else "",
    )


def _wfdb_start(path: Path, notes: dict[str, str]) -> datetime.datetime | None:
    with suppress(KeyError, ValueError):
        return datetime.datetime.fromisoformat(notes["began"]).astimezone()
    first = next(line for line in map(str.strip, read_text(path).splitlines()) if line[:1] not in "#")
    with suppress(ValueError):
        start = re.sub(r"\.\d+", "", " ".join(first.split()[4:6]))
        return datetime.datetime.strptime(start, "%H:%M:%S %d/%m/%Y")
    return None


def _edf_facts(path: Path) -> tuple[datetime.datetime | None, str]:
    began = None
    with path.open("rb") as file:
        head = file.read(256)
        signals = int(head[252:].strip(b"\0 "))
        file.seek(256 + signals * EDF_BEFORE_FILTERS)
        filters = (plain(decode(file.read(EDF_FILTERS))) for _ in range(signals))
        stated = "; ".join(text for text in dict.fromkeys(filters) if re.search(r"\d", text))
    with suppress(ValueError):
        if not head[EDF_START].startswith(b"01.01.85"):  # the format's way to withhold the date
            began = datetime.datetime.strptime(decode(head[EDF_START]), "%d.%m.%y%H.%M.%S")
    return began, stated
