"""The report on a whole person: the muscles of one visit, left against right, and against earlier visits."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

from emgd.errors import EmgdError
from emgd.exam.findings import Findings, days_of, examine
from emgd.exam.muscles import side_of, without_side
from emgd.exam.page import SHARED
from emgd.exam.pool import ENOUGH_MUPS
from emgd.report.render import render_page
from emgd.storage.exam_file import load_exam
from emgd.storage.sheet import words

COLUMNS = (
    *("mean_duration_ms", "mean_amplitude_uv", "mean_thickness_ms", "mean_size_index"),
    *("mean_phases", "mean_turns", "polyphasic_percent", "mean_jiggle"),
)
CLEAR = 3.0  # standard errors; a report holds dozens of differences
RUNNING_HEAD = re.compile(rb'<div class="running">.*?Needle EMG.*?</div>')  # it names the person and the day


def patient_page(folders: Sequence[Path], visit_key: str | None = None, workers: int = 1) -> bytes:
    """`folders` are one person's examinations. The report is on the given visit, or else on the latest."""
    exams = {folder: load_exam(folder) for folder in folders}
    people = {tuple(words(exam.subject)): exam.subject for exam in exams.values() if exam.subject}
    if len(people) > 1:
        names = ", ".join(people.values())
        raise EmgdError(f"The examinations are of {len(people)} people ({names}). Name those of one.")
    visits: dict[str, list[Path]] = {}
    for folder, exam in sorted(
        exams.items(), key=lambda pair: (pair[1].day or pair[1].date[:10], pair[1].visit_key)
    ):
        if exam.recordings or exam.grades:
            visits.setdefault(exam.visit_key, []).append(folder)
    keys = list(visits)
    if not keys or (visit_key and visit_key not in keys):
        raise EmgdError("No muscle has been examined at this visit yet.")
    *earlier, visit = (
        sorted((examine(folder, workers) for folder in visits[key]), key=_muscle_and_side)
        for key in keys[: keys.index(visit_key or keys[-1]) + 1]
    )
    before = [found for each in earlier for found in each]
    warnings: dict[str, list[str]] = {}
    for found in visit:
        for warning in found.warnings:
            warnings.setdefault(warning, []).append(found.exam.muscle or "Unnamed muscle")
    for found in before:
        for warning in found.warnings if found.failed or found.is_not_of_the_person else ():
            warnings.setdefault(warning, []).append(f"{found.exam.muscle} at an earlier visit")
    return render_page(
        "patient.html",
        **SHARED,
        COLUMNS=COLUMNS,
        visit=visit,
        dated=days_of([found.exam for found in visit]),
        warnings=warnings,
        few=any(len(found.counted) < ENOUGH_MUPS for found in (*before, *visit)),
        pairs=_pairs(visit),
        courses=_courses(before, visit),
        difference=_difference,
        side_of=side_of,
        muscle_of=lambda found: without_side(found.exam.muscle).capitalize() or "Unnamed",
    )


def same_report(old: bytes, new: bytes) -> bool:
    """Whether a file is an earlier making of this report, and so may be replaced."""
    return RUNNING_HEAD.findall(old) == RUNNING_HEAD.findall(new)


def _muscle_and_side(found: Findings) -> tuple[str, str]:
    return without_side(found.exam.muscle), side_of(found.exam.muscle)


def _pairs(visit: Sequence[Findings]) -> list[tuple[Findings, Findings]]:
    named = {_muscle_and_side(found): found for found in visit}
    return [
        (found, named[muscle, "right"])
        for (muscle, side), found in named.items()
        if side == "left" and (muscle, "right") in named
    ]


def _courses(
    before: Sequence[Findings], visit: Sequence[Findings]
) -> list[tuple[list[Findings], Findings | None]]:
    """Return each muscle's earlier examinations, and this visit's if it has one."""
    now, courses = (
        {_muscle_and_side(found): found for found in visit},
        dict[tuple[str, str], list[Findings]](),
    )
    for found in before:
        courses.setdefault(_muscle_and_side(found), []).append(found)
    return [(own, now.get(key) if key[0] else None) for key, own in sorted(courses.items())]


def _difference(before: Findings, after: Findings, name: str) -> tuple[float | None, bool]:
    """Return it, and whether it is beyond what the choice of MUPs explains."""
    one, other = before.judged[name].figure, after.judged[name].figure
    if one.value is None or other.value is None:
        return None, False
    if one.sd is None or other.sd is None or not one.mups or not other.mups:
        return other.value - one.value, False
    error = math.sqrt(one.sd**2 / one.mups + other.sd**2 / other.mups)
    return other.value - one.value, abs(other.value - one.value) > CLEAR * error
