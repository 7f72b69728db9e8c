"""A muscle's figures against reference values: which row applies to each, or why none does."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from emgd.exam.figures import MEASURES, Figure, Measure
from emgd.exam.muscles import without_side
from emgd.storage.norms import METHOD, MIN_PEOPLE, Limit
from emgd.storage.sheet import words

BAND = (0.3, 0.7)  # where the limits lie in a picture, whose width is 1
MIN_MUPS = 3  # fewer give no mean, and no deviation
NO_ROW = "the table has no row for these"


class Choice(NamedTuple):
    limit: Limit | None
    note: str = ""  # why there is none, or why a more exact row was passed over
    near_miss: bool = False  # a row would apply, if the muscle were named in full or the age were given


class Judgement(NamedTuple):
    name: str
    figure: Figure
    limit: Limit | None
    note: str
    outside: str  # "below", "above" or nothing
    z: float | None

    @property
    def measure(self) -> Measure:
        return MEASURES[self.name]

    @property
    def subject(self) -> str:
        """The measure, as a sentence begins with it."""
        title = self.measure.title.lower().replace("mups", "MUPs")
        counts = "number of " * (self.name in ("mean_phases", "mean_turns"))
        if self.name.startswith("mean_"):
            return f"The mean {counts}{title}"
        return f"The share of {title}" if self.measure.unit == "%" else f"The {title}"

    @property
    def decimals(self) -> int:
        """One more than usual, where a value outside would else be printed as its limit."""
        value, usual = self.figure.value, self.measure.decimals
        hidden = (
            self.outside and self.limit and value is not None and not self.limit.judge(round(value, usual))
        )
        return usual + bool(hidden)

    @property
    def place(self) -> float | None:
        """Where the value lies in a picture in which the limits are at BAND."""
        limit, value = self.limit, self.figure.value
        if limit is None or value is None:
            return None
        # An open end is drawn as if it lay at zero, or as far again.
        low = limit.low if limit.low is not None else min(0.0, (limit.high or 0) - 1e-9)
        high = limit.high if limit.high is not None else low + abs(low)
        if limit.scale == "log" and low > 0 and value > 0:
            low, high, value = map(math.log, (low, high, value))
        start = 0.0 if limit.low is None else BAND[0]
        return min(max(start + (BAND[1] - start) * (value - low) / (high - low or 1), 0.02), 0.98)


def judge(name: str, figure: Figure, choice: Choice) -> Judgement:
    limit, note, _ = choice
    if limit and figure.mups and figure.mups < limit.min_mups:
        if figure.mups < MIN_MUPS:
            return Judgement(name, figure, None, f"a mean needs {MIN_MUPS} MUPs", "", None)
        limit = _widened(limit, math.sqrt(limit.min_mups / figure.mups), MEASURES[name].decimals)
        note = "; ".join(filter(None, ("widened for so few MUPs", note)))
    if limit is None or figure.value is None:
        return Judgement(name, figure, limit, note, "", None)
    return Judgement(name, figure, limit, note, limit.judge(figure.value), limit.z(figure.value))


def choose_row(norms: Sequence[Limit], measure: str, muscle: str, age: float | None) -> Choice:
    """Take the row that names the muscle most exactly; of those, one for the age; then the first."""
    rows = sorted((row for row in norms if row.measure == measure), key=_exactness, reverse=True)
    refusals = [_refusal(row, muscle, age) for row in rows]
    chosen = next((row for row, refusal in zip(rows, refusals, strict=True) if not refusal.note), None)
    if not rows:
        return Choice(None, NO_ROW if norms else "")
    for row, refusal in zip(rows, refusals, strict=True):
        if refusal.near_miss and (chosen is None or _exactness(row) > _exactness(chosen)):
            return refusal._replace(limit=chosen)
    if chosen:
        return Choice(chosen)
    return next((no for row, no in zip(rows, refusals, strict=True) if row.fits_muscle(muscle)), refusals[0])


def by_reference(judgements: Iterable[Judgement]) -> dict[str, list[str]]:
    """Return the measures' titles, under the row that applied to them, or why none did."""
    groups: dict[str, list[str]] = {}
    for each in (each for each in judgements if each.figure.value is not None):
        row = f"the row for {scope_of(each.limit)}" if each.limit else "not compared"
        row += f", from {each.limit.people} controls" if each.limit and each.limit.people else ""
        groups.setdefault("; ".join(filter(None, (row, each.note))), []).append(each.measure.title)
    return groups


def scope_of(limit: Limit) -> str:
    """Return for whom a row is, in words."""
    youngest, oldest = limit.min_age, limit.max_age
    if oldest is None:
        ages = "any age" if youngest is None else f"{youngest:g} years and over"
    else:
        ages = f"up to {oldest:g} years" if youngest is None else f"{youngest:g} to {oldest:g} years"
    return f"{limit.muscle or 'any muscle'}, {ages}"


def _widened(limit: Limit, factor: float, decimals: int) -> Limit:
    """A mean of fewer MUPs than the controls' strays further."""

    def moved(end: float | None) -> float | None:
        if end is None or limit.mean is None or limit.sd is None or (z := limit.z(end)) is None:
            return end
        further = limit.mean + factor * z * limit.sd
        return round(math.exp(further) if limit.scale == "log" else further, decimals)

    return replace(limit, low=moved(limit.low), high=moved(limit.high))


def _exactness(row: Limit) -> tuple[int, bool]:
    return len(words(row.muscle)), not row.is_for_any_age


def _refusal(row: Limit, muscle: str, age: float | None) -> Choice:
    if not row.fits_muscle(muscle):
        if not words(muscle):
            return Choice(None, f"the row for “{row.muscle}” needs the muscle's name", True)
        if set(words(without_side(muscle))) < set(words(row.muscle)):
            return Choice(
                None, f"the row for “{row.muscle}” needs all those words in the muscle's name", True
            )
        return Choice(None, "there are no reference values for this muscle")
    if not row.fits_age(age):
        if age is None:
            return Choice(None, "the rows by age need the person's age", True)
        return Choice(None, "there are no reference values for this age")
    if row.emgd_method not in (None, METHOD):
        return Choice(
            None, "its row was measured by another version of the method, and must be made again", True
        )
    if row.people is not None and row.people < MIN_PEOPLE:
        return Choice(None, f"its row rests on fewer than {MIN_PEOPLE} people", True)
    return Choice(None)
