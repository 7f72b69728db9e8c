"""An examination from its recordings to its report."""

from contextlib import suppress
from pathlib import Path

from emgd.batch.plan import Job, Request
from emgd.batch.pool import cores
from emgd.batch.runner import run_jobs, say
from emgd.errors import EmgdError
from emgd.exam.findings import Findings, examine
from emgd.exam.holding import missing
from emgd.exam.outputs import write_outputs
from emgd.exam.pool import ENOUGH_MUPS
from emgd.storage.exam_file import Entry, load_exam
from emgd.storage.identity import file_stats
from emgd.storage.manifest import MANIFEST, load_manifest
from emgd.storage.results import REPORT
from emgd.text import printable
from emgd_drivers.errors import SourceError


def update_exam(folder: Path, workers: int | None = None) -> bool:
    """Decompose what is new, and write the report and tables. Return whether every recording was used."""
    exam = load_exam(folder)
    if lost := missing(folder, exam):
        names = ", ".join(entry.provenance.file or entry.path for entry in lost)
        raise EmgdError(
            f"The report in {folder} is kept as it is, since these recordings have gone or changed: {names}. "
            "Name all its recordings again, from where they are now."
        )
    jobs, errors = [], {}
    for entry in exam.recordings:
        try:
            if not _is_decomposed(folder, entry):
                path, stats = file_stats(folder.resolve() / entry.path, entry.options)
                jobs.append(
                    Job(path, folder.absolute() / entry.folder, Request(entry.options, entry.groups), stats)
                )
        except SourceError as error:
            errors[entry.folder] = str(error)
            say(str(error))
    errors |= {job.folder.name: error for job, error in run_jobs(jobs, folder, workers)}
    found = examine(folder, workers or cores(), errors)
    for name, why in found.failed.items():
        if name not in errors and (folder / name / MANIFEST).exists():
            raise EmgdError(f"The report in {folder} is kept as it is. {why}")
    write_outputs(found)
    for remark in found.near_misses:
        say(remark)
    print(printable(f"{folder / REPORT}: {_summary(found)}"))
    return not found.failed


def _summary(found: Findings) -> str:
    mups, sites = len(found.counted), len(found.sites)
    summary = f"{mups} MUP{'s' * (mups != 1)} from {sites} site{'s' * (sites != 1)}"
    summary += f", mean duration {found.judged['mean_duration_ms'].figure.value:.1f} ms" if mups else ""
    summary += f"; {ENOUGH_MUPS} are usual" if mups < ENOUGH_MUPS else ""
    outside = ", ".join(f"{each.measure.title.lower()} {each.outside}" for each in found.unusual)
    return summary + (f"; outside the reference values: {outside}" if outside else "")


def _is_decomposed(folder: Path, entry: Entry) -> bool:
    """What an earlier emgd made stays, since a new decomposition would set its review aside."""
    with suppress(EmgdError, SourceError):
        return Request(entry.options, entry.groups).has_groups_of(load_manifest(folder / entry.folder))
    return False
