"""A study's tables, figures and report."""

import base64
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from statistics import mean

from emgd.api.studies.measures import TABLES, Row
from emgd.api.studies.pooling import Analysed, Pooled
from emgd.report.render import write_page
from emgd.storage.folder import check_own, claimed, commit_draft, drafting, read_ledger
from emgd.storage.results import REPORT, UNITS
from emgd.storage.tables import write_table

FIGURES = "study-figures"
FILES = (UNITS, "recordings.csv", *(f"{name}.csv" for name in TABLES), REPORT)
NAMES = (*FILES, FIGURES)
KIND = "study "  # begins the source in the folder's ledger, and the table's name follows


def check_folder(out: Path) -> None:
    check_own(out, FILES, KIND)


def write_study(out: Path, table: str, pooled: Pooled) -> None:
    figures, seen = {}, Counter[str]()
    for each in pooled.outcomes:
        if isinstance(each, Analysed):
            seen[name := each.folder.name] += 1  # a recording may have several windows
            figures[name + f".{seen[name]}" * (seen[name] > 1) + ".svg"] = each.figure
    ledger, source = read_ledger(out), KIND + table.encode("ascii", "backslashreplace").decode()
    is_another = ledger is not None and ledger.source != source
    with drafting(out) as draft, claimed(out / FIGURES), drafting(out / FIGURES) as drawings:
        for name, rows in pooled.tables.items():
            if len(rows) > 1 or name not in TABLES:
                write_table(draft / f"{name}.csv", rows)
        write_page("study.html", draft / REPORT, name=table, pooled=pooled, subjects=list(_subjects(pooled)))
        for name, figure in figures.items():
            (drawings / name).write_bytes(figure)
        commit_draft(draft, FILES, is_another, source)
        drawn = read_ledger(out / FIGURES)
        if names := [*figures, *(drawn.files if drawn else ())]:
            commit_draft(drawings, names, is_another, source)


def _subjects(pooled: Pooled) -> Iterator[dict[str, object]]:
    by_subject: dict[str, list[int]] = {}
    for at, trial in enumerate(pooled.trials):
        by_subject.setdefault(trial.subject, []).append(at)
    for subject, rows in by_subject.items():
        trials, tracks = [], dict[object, list[Row]]()
        for at in rows:
            if isinstance(each := pooled.outcomes[at], Analysed):
                figure = base64.b64encode(each.figure).decode()
                trials.append(
                    {"trial": pooled.trials[at], "each": each, "figure": figure, "units": pooled.units[at]}
                )
                for row in pooled.units[at]:
                    tracks.setdefault(row["track"], []).append(row)
        if trials:
            yield {"name": subject, "trials": trials, "tracks": [_means(rows) for rows in tracks.values()]}


def _means(rows: list[Row]) -> Row:
    """A track's measures, each over the trials that give it."""
    numbers: dict[str, list[float]] = {}
    for name, value in (item for row in rows for item in row.items()):
        if isinstance(value, float):
            numbers.setdefault(name, []).append(value)
    return {name: mean(values) for name, values in numbers.items()} | {
        "track": rows[0]["track"],
        "trials": len(rows),
    }
