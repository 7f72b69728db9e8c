"""verdicts.csv: a row for each group."""

import csv
from collections.abc import Sequence
from pathlib import Path

from emgd.storage.manifest import FORMAT
from emgd.storage.results import VERDICTS
from emgd.storage.tables import write_table
from emgd_drivers.files.text import open_text
from emgd_dsp.trust.causes import Verdict

COLUMNS = ("group", "verdict", "explained", "cause", "message", "remedy")


def verdict_rows(verdicts: Sequence[Verdict]) -> list[tuple[object, ...]]:
    return [(group, *verdict) for group, verdict in enumerate(verdicts, 1)]


def save_verdicts(folder: Path, verdicts: Sequence[Verdict]) -> None:
    write_table(folder / VERDICTS, [COLUMNS, *verdict_rows(verdicts)])


def load_verdicts(folder: Path) -> list[Verdict] | None:
    """Return None for the results of a release that gave none."""
    if not (path := folder / VERDICTS).exists():
        return None
    with FORMAT.reading(path), open_text(path) as file:
        return [
            Verdict(
                row["verdict"],
                float(row["explained"]) if row["explained"] else None,
                row["cause"] or None,
                row["message"],
                row["remedy"],
            )
            for row in csv.DictReader(file)
        ]
