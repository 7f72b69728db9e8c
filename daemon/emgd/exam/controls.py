"""Reference values from a laboratory's healthy examinations: where the next healthy person is expected."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from emgd.errors import EmgdError
from emgd.exam.figures import MEASURES, Figure
from emgd.exam.findings import examine
from emgd.exam.muscles import without_side
from emgd.exam.pool import ENOUGH_MUPS
from emgd.exam.reference import MIN_MUPS
from emgd.storage.norms import METHOD, MIN_PEOPLE, Limit


class Model(NamedTuple):
    log: bool  # the measure is skewed
    tails: int  # 1 where only too much is a finding


# Area, the duration of simple MUPs and the polyphasic share repeat these, and each more measure widens all.
MODELS = {
    "mean_duration_ms": Model(log=False, tails=2),
    "mean_amplitude_uv": Model(log=True, tails=2),
    "mean_thickness_ms": Model(log=True, tails=2),
    "mean_size_index": Model(log=False, tails=2),
    "mean_phases": Model(log=False, tails=1),
    "mean_turns": Model(log=False, tails=1),
    "mean_jiggle": Model(log=False, tails=1),
}
FALSE_ALARMS = 0.1  # the share of healthy people with any measure outside, at the most; the tails share it
AGE_BANDS = ((None, 19), (20, 39), (40, 59), (60, None))
MIN_PEOPLE_IN_BAND = 8  # with fewer, a band's limits are wider than those of all ages together


class Control(NamedTuple):
    age: float | None
    figures: dict[str, Figure]
    simulated: bool

    @property
    def mups(self) -> int:
        return self.figures["mean_duration_ms"].mups or 0


def make_norms(folders: Sequence[Path], workers: int = 1) -> tuple[list[Limit], list[str]]:
    """Return the rows, and remarks on what was not used."""
    muscles, remarks = dict[str, dict[str, Control]](), []
    for folder in dict.fromkeys(folders):
        found = examine(folder, workers)
        exam = found.exam
        remarks += [f"{folder}: {name} is left out. {why}" for name, why in found.failed.items()]
        simulated = any(entry.provenance.signal == "simulated" for entry in exam.recordings)
        control = Control(exam.age, {name: each.figure for name, each in found.judged.items()}, simulated)
        if control.mups < MIN_MUPS:
            remarks.append(f"{folder} is not used: it has fewer than {MIN_MUPS} MUPs.")
            continue
        # A person counts once, or two sides and two visits would pass for four people.
        people = muscles.setdefault(without_side(exam.muscle), {})
        samples = sorted(entry.digest for entry in exam.recordings)
        person = exam.person_key(folder) if exam.subject or exam.person or not all(samples) else repr(samples)
        people[person] = max(people.get(person, control), control, key=lambda each: each.mups)
    rows, short = [], []
    for muscle, people in sorted(muscles.items()):
        if len(people) < MIN_PEOPLE:
            short.append(f"{muscle or 'the unnamed muscle'} has {len(people)}")
            continue
        rows += limits_of(list(people.values()), muscle)
    lack = f"Limits need {MIN_PEOPLE} people for a muscle, and {'; '.join(short) or 'there are none'}."
    if not rows:
        raise EmgdError(
            " ".join([*remarks, lack, "Examine more healthy people, each under a name of their own."])
        )
    return rows, remarks + [lack] * bool(short)


def limits_of(controls: Sequence[Control], muscle: str) -> list[Limit]:
    """Return the rows for all ages, and for each band of ages that has enough people."""
    rows = list(_rows(controls, Limit("", muscle=muscle)))
    for youngest, oldest in AGE_BANDS:
        band = Limit("", muscle=muscle, min_age=youngest, max_age=oldest)
        within = [control for control in controls if band.fits_age(control.age)]
        if MIN_PEOPLE_IN_BAND <= len(within) < len(controls):
            rows += _rows(within, band)
    return rows


def _rows(controls: Sequence[Control], scope: Limit) -> Iterator[Limit]:
    ages = [control.age for control in controls if control.age is not None]
    source = "Simulated controls" if any(control.simulated for control in controls) else "Own controls"
    source += f" aged {min(ages):g} to {max(ages):g}" if ages else ""
    for name, model in MODELS.items():
        figures = [control.figures[name] for control in controls]
        known = np.array([(f.value, f.sd, f.mups) for f in figures if f.sd is not None], float).reshape(-1, 3)
        means, sds, counts = known[known[:, 0] > 0 if model.log else ...].T
        if (people := len(means)) < MIN_PEOPLE:
            continue
        errors = sds / np.sqrt(counts) / (means if model.log else 1)
        means = np.log(means) if model.log else means
        # A few people may agree by chance, but cannot truly differ less than their means are uncertain.
        mean, sd = float(means.mean()), max(float(means.std(ddof=1)), math.sqrt(np.mean(errors**2)))
        tail = FALSE_ALARMS / sum(each.tails for each in MODELS.values())
        reach = float(stdtrit(people - 1, 1 - tail)) * sd * math.sqrt(1 + 1 / people)
        low, high = (math.exp(end) if model.log else end for end in (mean - reach, mean + reach))
        yield Limit(
            measure=name,
            low=_rounded(low, name) if model.tails == 2 else None,
            high=_rounded(high, name),
            muscle=scope.muscle,
            min_age=scope.min_age,
            max_age=scope.max_age,
            source=source,
            people=people,
            min_mups=min(ENOUGH_MUPS, int(np.median(counts))),
            mean=round(mean, 5),
            sd=round(sd, 5),
            scale="log" if model.log else "linear",
            emgd_method=METHOD,
        )


def _rounded(value: float, name: str) -> float:
    """To the decimals that the report prints, so that a printed limit is the limit."""
    return round(value, MEASURES[name].decimals) if MEASURES[name].decimals else round(value)
