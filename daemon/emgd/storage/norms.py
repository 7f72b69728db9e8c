"""A laboratory's own reference values, from a table as a spreadsheet saves it. emgd ships none."""

import csv
import difflib
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from emgd.errors import EmgdError
from emgd.storage.atomic import save_file
from emgd.storage.sheet import number_in, read_sheet, words
from emgd.text import csv_cell
from emgd_drivers.errors import SourceError

MUP_MEASURES = (
    "duration_ms",
    "amplitude_uv",
    "area_uv_ms",
    "thickness_ms",
    "size_index",
    "phases",
    "turns",
    "jiggle",
)
MUSCLE_MEASURES = ("mean_simple_duration_ms", "polyphasic_percent", "recruitment_ratio", "peak_ratio")
MEASURES = (*MUP_MEASURES, *(f"mean_{name}" for name in MUP_MEASURES), *MUSCLE_MEASURES)
COLUMNS = ("measure", "low", "high", "muscle", "min_age", "max_age", "source")
STATISTICS = ("people", "min_mups", "mean", "sd", "scale", "emgd_method")  # of a table that emgd made
# Raise it with any change that moves a healthy muscle's figures: to how a MUP is measured, or which count.
METHOD = 2
MIN_PEOPLE = 5


@dataclass(frozen=True)
class Limit:
    """One row. What it leaves empty is no limit, or holds for every muscle or age."""

    measure: str
    low: float | None = None
    high: float | None = None
    muscle: str = ""
    min_age: float | None = None
    max_age: float | None = None
    source: str = ""
    people: int | None = None
    min_mups: int = 0  # a mean of fewer varies more than the controls' did
    mean: float | None = None  # this and the deviation are of the natural logarithm if `scale` is "log"
    sd: float | None = None
    scale: str = ""
    emgd_method: int | None = None

    @property
    def is_for_any_age(self) -> bool:
        return self.min_age is None and self.max_age is None

    def fits_muscle(self, muscle: str) -> bool:
        """ "Left biceps brachii" is a "biceps brachii"."""
        return set(words(self.muscle)) <= set(words(muscle))

    def fits_age(self, age: float | None) -> bool:
        """An age counts in whole years."""
        return self.is_for_any_age or (
            age is not None and not _outside(math.floor(age), self.min_age, self.max_age)
        )

    def judge(self, value: float | None) -> str:
        """Return "below", "above", or nothing."""
        return "" if value is None else _outside(value, self.low, self.high)

    def z(self, value: float) -> float | None:
        """Return by how many of the controls' deviations a value lies from their mean."""
        if self.mean is None or not self.sd or (self.scale == "log" and value <= 0):
            return None
        return ((math.log(value) if self.scale == "log" else value) - self.mean) / self.sd


def write_norms(path: Path, limits: Sequence[Limit]) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(names := (*COLUMNS, *STATISTICS))
    writer.writerows([csv_cell(getattr(limit, name)) for name in names] for limit in limits)
    save_file(path, text.getvalue().encode())


def check_norms_replaceable(path: Path) -> None:
    """Only a table that emgd made, and to which nobody has added a row, is made again."""
    if path.exists():
        try:
            is_ours = all(limit.emgd_method for limit in _read_rows(path))
        except (EmgdError, SourceError):
            is_ours = False
        if not is_ours:
            raise EmgdError(
                f"{path} holds what emgd did not write, so it is not replaced. Choose another name."
            )


def read_norms(path: Path) -> list[Limit]:
    limits = _read_rows(path)
    if other := {limit.emgd_method for limit in limits} - {None, METHOD}:
        raise EmgdError(
            f"{path} was measured by method {other.pop()}, and this emgd measures by method {METHOD}. "
            "Make the reference values again from the same examinations."
        )
    return limits


def _read_rows(path: Path) -> list[Limit]:
    sheet = read_sheet(path, ["measure"], lambda cell: "_".join(words(cell)))
    with sheet.blaming():
        for name in set(sheet.headings) - {*COLUMNS, *STATISTICS}:
            # Other columns are the laboratory's own, but a misspelt one would widen its rows in silence.
            if difflib.get_close_matches(name, COLUMNS, 1, 0.7) or "age" in name.split("_"):
                raise ValueError(f"the column {name!r} is unknown; there are {', '.join(COLUMNS)}")
    if not (limits := sheet.rows(_limit)):
        raise EmgdError(f"{path} has a heading, but no reference values. Name a table with rows.")
    return limits


def _limit(row: dict[str, str]) -> Limit:
    def number(name: str) -> float | None:
        is_large = "_uv" in measure and name in ("low", "high")
        return number_in(row.get(name, ""), name, ",." if is_large else "")

    measure = "_".join(words(row.get("measure", "")))
    if measure not in MEASURES:
        raise ValueError(f"there is no measure {row.get('measure', '')!r}; there are {', '.join(MEASURES)}")
    low, high, youngest, oldest = map(number, ("low", "high", "min_age", "max_age"))
    if low is None and high is None:
        raise ValueError("it gives neither low nor high")
    for least, most in (low, high), (youngest, oldest):
        if least is not None and most is not None and least > most:
            raise ValueError(f"{least:g} is more than {most:g}")
    people = int(row["people"]) if row.get("people", "").isdecimal() else None
    limit = Limit(measure, low, high, row.get("muscle", ""), youngest, oldest, row.get("source", ""), people)
    if not row.get("emgd_method"):  # in a laboratory's own table, "mean" and "sd" may hold anything
        return limit
    return replace(
        limit,
        min_mups=round(number("min_mups") or 0),
        mean=number("mean"),
        sd=number("sd"),
        scale=row.get("scale", ""),
        emgd_method=round(number("emgd_method") or 0),
    )


def _outside(value: float, low: float | None, high: float | None) -> str:
    if low is not None and value < low:
        return "below"
    return "above" if high is not None and value > high else ""
