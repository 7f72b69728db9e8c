"""All that an examination shows, from its decompositions. Nothing here writes to its folder."""

import hashlib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import get_args

from emgd.batch.pool import map_in_pool
from emgd.errors import EmgdError
from emgd.exam.cache import Cache, Measured, load_cache
from emgd.exam.figures import muscle_figures
from emgd.exam.muscles import side_of, without_side
from emgd.exam.pool import REPEATED, Mup, pool
from emgd.exam.reference import NO_ROW, Judgement, choose_row, judge
from emgd.exam.sites import Site, examine_recording
from emgd.exam.wording import without_flags
from emgd.storage.exam_file import Entry, Exam, inputs_of, load_exam, review_state
from emgd.storage.manifest import MANIFEST
from emgd.storage.norms import MUP_MEASURES, Limit
from emgd_drivers.errors import SourceError
from emgd_drivers.files import files_of
from emgd_dsp.records import SpontaneousKind

NOT_OF_THE_PERSON = {
    "played": "played from a file, and not recorded from this person at this visit",
    "simulated": "simulated, and not recorded from a person",
}


@dataclass
class Findings:
    folder: Path
    exam: Exam
    inputs: str  # as `inputs_of`
    sites: list[Site]
    mups: list[Mup]  # all, whether or not they count
    judged: dict[str, Judgement]
    single_limits: dict[str, Limit]  # for single MUPs
    warnings: list[str]
    near_misses: list[str]  # why reference rows that nearly fit were not used
    failed: dict[str, str]  # why a recording is left out, by its entry's folder
    cache: Cache

    @property
    def counted(self) -> list[Mup]:
        return [mup for mup in self.mups if not mup.left_out]

    @property
    def exclusions(self) -> list[tuple[str, int]]:
        reasons = (mup.left_out for mup in self.mups if mup.left_out)
        return Counter("seen twice" if why.startswith(REPEATED) else why for why in reasons).most_common()

    @property
    def unusual(self) -> list[Judgement]:
        return [each for each in self.judged.values() if each.outside]

    @property
    def compared(self) -> list[Judgement]:
        return [each for each in self.judged.values() if each.place is not None]

    @property
    def why_not_compared(self) -> str:
        notes = (each.note for each in self.judged.values() if each.note not in ("", NO_ROW))
        return next(notes, "there are no reference values for them") if self.counted else "no MUP counts"

    @property
    def is_usual(self) -> bool:
        return not (self.unusual or self.discharges)

    @property
    def is_not_of_the_person(self) -> bool:
        return any(entry.provenance.signal for entry in self.exam.recordings)

    @property
    def limits(self) -> list[Limit]:
        """All the reference rows that were used."""
        return [*(each.limit for each in self.compared if each.limit), *self.single_limits.values()]

    @property
    def rest_s(self) -> float:
        return sum(stop - start for site in self.sites for start, stop in site.rest_s)

    @property
    def discharges(self) -> dict[str, list[int]]:
        """The sites at which each kind of spontaneous activity was found."""
        found = {
            kind: [site.number for site in self.sites if any(each.kind == kind for each in site.findings)]
            for kind in get_args(SpontaneousKind)
        }
        return {kind: numbers for kind, numbers in found.items() if numbers}

    @property
    def filters(self) -> str:
        stated = dict.fromkeys(entry.provenance.filters for entry in self.exam.recordings)
        return self.exam.filters or "; ".join(filter(None, stated))

    @property
    def dated(self) -> str:
        return days_of([self.exam])


def examine(folder: Path, workers: int = 1, errors: Mapping[str, str] = {}) -> Findings:
    """`errors` say why recordings could not be decomposed."""
    exam, cache = load_exam(folder), load_cache(folder)
    states = [review_state(folder / entry.folder) for entry in exam.recordings]
    keys = [_key(folder, entry, state) for entry, state in zip(exam.recordings, states, strict=True)]

    def measure(at: int) -> Measured | str:
        name = exam.recordings[at].folder
        if name in errors or not (folder / name / MANIFEST).exists():
            return errors.get(name, "It has not been decomposed yet.")
        try:
            return Measured(*examine_recording(folder / name))
        except (EmgdError, SourceError) as error:
            return str(error)

    stale = [at for at, key in enumerate(keys) if key not in cache.recordings]
    fresh = dict(zip(stale, map_in_pool(measure, stale, workers), strict=True))
    kept, cache.recordings = cache.recordings, {}
    sites, site_keys, warnings, failed = list[Site](), list[str](), list[str](), {}
    for at, (entry, key) in enumerate(zip(exam.recordings, keys, strict=True)):
        if isinstance(measured := fresh.get(at) or kept[key], str):
            failed[entry.folder] = measured
            warnings.append(f"{entry.title} is left out. {measured}")
            continue
        cache.recordings[key] = measured
        for place, site in enumerate(measured.sites):
            sites.append(replace(site, recording=entry.folder, number=len(sites) + 1))
            site_keys.append(f"{key}/{place}")
        warnings += [f"{entry.title}: {warning}" for warning in measured.warnings]

    mups = pool(sites, site_keys, cache.compared)
    figures = muscle_figures(mups, sites)
    choices = {
        name: choose_row(exam.norms, name, exam.muscle, exam.age) for name in (*figures, *MUP_MEASURES)
    }
    single_limits = {name: limit for name in MUP_MEASURES if (limit := choices[name].limit)}
    for mup in mups:
        sides = {name: limit.judge(mup.value(name)) for name, limit in single_limits.items()}
        mup.outliers = {name: side for name, side in sides.items() if side and not mup.left_out}
    near_misses = [
        f"Some reference values were not used: {note}."
        for note in dict.fromkeys(choice.note for choice in choices.values() if choice.near_miss)
    ]
    if exam.norms and not near_misses and not any(choice.limit for choice in choices.values()):
        near_misses.append(
            "None of the reference values is for this muscle and age. Check how both are given."
        )
    return Findings(
        folder=folder,
        exam=exam,
        inputs=inputs_of(folder, exam, states),
        sites=sites,
        mups=mups,
        judged={name: judge(name, figure, choices[name]) for name, figure in figures.items()},
        single_limits=single_limits,
        warnings=[*_doubts(exam, sites), *map(without_flags, warnings), *near_misses],
        near_misses=near_misses,
        failed=failed,
        cache=cache,
    )


def days_of(exams: Sequence[Exam]) -> str:
    """Return when they were recorded, in words."""
    stated = [entry.provenance for exam in exams if not exam.recorded for entry in exam.recordings]
    days = sorted({*(exam.recorded for exam in exams), *(each.recorded[:10] for each in stated)} - {""})
    guessed = any(each.guessed for each in stated)
    return " to ".join(dict.fromkeys(days[:1] + days[-1:])) + " (the files' date)" * guessed


def listed(noun: str, numbers: list[int]) -> str:
    return f"{noun}{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers))}"


def _key(folder: Path, entry: Entry, state: str) -> str:
    """A recording that has been touched is measured again, which checks its content."""
    try:
        stats = [
            (file.stat().st_size, file.stat().st_mtime_ns)
            for file in files_of(folder / entry.path, entry.options)
        ]
    except (SourceError, OSError):
        stats = []
    return hashlib.sha256(repr((entry.folder, state, stats)).encode()).hexdigest()[:16]


def _doubts(exam: Exam, sites: list[Site]) -> list[str]:
    """Return what a reader must know before trusting the figures."""
    doubts = []
    for signal, meaning in NOT_OF_THE_PERSON.items():
        names = {entry.folder for entry in exam.recordings if entry.provenance.signal == signal}
        if numbers := [site.number for site in sites if site.recording in names]:
            doubts.append(f"The signal at {listed('site', numbers)} was {meaning}.")
    stated = {without_side(entry.provenance.muscle) for entry in exam.recordings} - {""}
    sides = {side_of(f"{entry.provenance.muscle} {entry.folder}") for entry in exam.recordings} - {""}
    if len(stated) > 1 or len(sides) > 1:
        named = ", ".join(sorted(stated) if len(stated) > 1 else sorted(sides))
        doubts.append(
            f"The recordings seem to be of different muscles ({named}), but are pooled as one. "
            "Examine each muscle apart."
        )
    if faulty := [site for site in sites if site.faults]:
        faults = ", ".join(dict.fromkeys(fault for site in faulty for fault in site.faults))
        numbers = [site.number for site in faulty]
        doubts.append(
            f"The signal has faults at {listed('site', numbers)}: {faults}. Measures there may be wrong."
        )
    return doubts
