"""Scoring the Motion Test (after Kuiken and others, 2009, as BioPatRec defines it)."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

from emgd_dsp.movement.session import REST, parts

NEEDED = 20  # correct decisions, not necessarily in a row


@dataclass
class Attempt:
    """One cued movement. Its clock starts at the first decision that is not rest."""

    movement: str
    needed: int = NEEDED
    correct: int = 0
    decisions: int = 0
    onset_s: float | None = None
    selection_s: float | None = None
    completion_s: float | None = None

    def observe(self, decided: str, time_s: float, lag_s: float) -> None:
        """`lag_s` is the window's length plus its processing: how long any decision takes."""
        if self.completion_s is not None or (self.onset_s is None and decided == REST):
            return
        if self.onset_s is None:
            self.onset_s, self._lag_s = time_s, lag_s
        self.decisions += 1
        if set(parts(decided)) != set(parts(self.movement)):
            return
        self.correct += 1
        elapsed_s = time_s - self.onset_s + self._lag_s
        if self.correct == 1:
            self.selection_s = elapsed_s
        if self.correct == self.needed:
            self.completion_s = elapsed_s


class Outcome(NamedTuple):
    """Failed attempts are left out of the last two, so read them with the completion rate."""

    completion_rate: float  # percent
    selection_time_s: float | None
    completion_time_s: float | None
    real_time_accuracy: float | None  # percent


def _mean(values: Sequence[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return fmean(known) if known else None


def by_movement(attempts: Sequence[Attempt]) -> dict[str, Outcome]:
    outcomes = {}
    for movement in sorted({attempt.movement for attempt in attempts}):
        tried = [attempt for attempt in attempts if attempt.movement == movement]
        done = [attempt for attempt in tried if attempt.completion_s is not None]
        outcomes[movement] = Outcome(
            100 * len(done) / len(tried),
            _mean([attempt.selection_s for attempt in tried]),
            _mean([attempt.completion_s for attempt in done]),
            _mean([100 * attempt.needed / attempt.decisions for attempt in done]),
        )
    return outcomes


def overall(attempts: Sequence[Attempt]) -> Outcome:
    """The mean over movements."""
    rates, selection, completion, accuracy = zip(*by_movement(attempts).values(), strict=True)
    return Outcome(fmean(rates), _mean(selection), _mean(completion), _mean(accuracy))
