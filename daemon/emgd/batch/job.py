"""One recording, from its file to its folder of results."""

import logging
import os
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version

import numpy as np

from emgd.atomic import replacing
from emgd.batch.plan import Job, Outcome
from emgd.batch.spill import Spill, Spilled, open_spill
from emgd.batch.survey import decomposable
from emgd.batch.unit_table import unit_table
from emgd.cli.options import parse_groups
from emgd.errors import EmgdError
from emgd.exports import EXPORTS
from emgd.results import (
    MANIFEST,
    REPORT,
    REVISIONS,
    Decomposed,
    Manifest,
    Origin,
    load_manifest,
    save_results,
)
from emgd_drivers.errors import SourceError
from emgd_drivers.files import Recording, inspect
from emgd_drivers.files.recording import plain
from emgd_dsp.errors import DataError

Progress = Callable[[float], None]

DEBUG_VARIABLE = "EMGD_DEBUG"


def run_job(job: Job, progress: Progress | None = None, prepare: Callable[[], None] | None = None) -> Outcome:
    """Never raises, so that one bad file does not stop a batch. `prepare` is called once the file is open."""
    try:
        reading = job.request.reading
        recording = decomposable(job.path, inspect(job.path, reading), reading)
        groups = parse_groups(job.request.groups, recording.info.channels)
        if prepare:
            prepare()
        # Beside the results, because the system's temporary folder is often in memory.
        with open_spill(job.folder.parent, len(groups)) as spill:
            return _write(job, _decompose(job, recording, groups, spill, progress), recording)
    except (EmgdError, SourceError, DataError) as error:
        return Outcome(error=str(error) if str(job.path.parent) in str(error) else f"{job.path}: {error}")
    except OSError as error:
        cause = error.strerror or error
        return Outcome(error=f"Cannot write {job.folder}: {cause}. Free space, or give --out another folder.")
    except MemoryError:
        return Outcome(error=f"{job.path}: out of memory. Give fewer --jobs, or fewer --channels.")
    except Exception as error:
        if os.environ.get(DEBUG_VARIABLE):
            logging.getLogger(__name__).exception("%s", job.path)
        return Outcome(
            error=f"{job.path}: a fault in emgd ({type(error).__name__}: {error}). "
            f"Please report it, with what the same command prints with {DEBUG_VARIABLE}=1."
        )


def _decompose(
    job: Job,
    recording: Recording,
    groups: tuple[tuple[int, ...], ...],
    spill: Spill,
    progress: Progress | None,
) -> Spilled:
    from emgd_dsp.decompose import stream

    request, info = job.request, recording.info
    banks, merges = stream(
        recording.read,
        recording.length,
        info.rate_hz,
        groups,
        request.decomposition,
        spill.take_mups,
        spill.revisions.append,
        live=request.live,
        progress=progress,
    )
    relative_path = os.path.relpath(job.path, job.folder.resolve())
    manifest = Manifest(
        name=plain(info.name),
        emgd_version=version("emgd"),
        recording=Origin(str(job.path), relative_path, request.reading, job.files),
        rate_hz=info.rate_hz,
        length=recording.length,
        labels=info.labels,
        groups=groups,
        settings=request.settings,
        warnings=recording.warnings,
    )
    return Spilled(job.folder, manifest, banks, spill, merges)


def _write(job: Job, results: Decomposed, recording: Recording) -> Outcome:
    folder, warnings = job.folder, list(results.warnings)
    units = unit_table(results, recording)
    with suppress(EmgdError, SourceError):
        if (earlier := load_manifest(folder).recording.path) != str(job.path):
            warnings.append(f"{folder} held the results of {earlier}. They are replaced.")
    folder.mkdir(exist_ok=True)
    # What an earlier run made would not match the new firings. A reviewer's edits stay.
    for name in (MANIFEST, REPORT, REVISIONS, *(export.file for export in EXPORTS.values())):
        (folder / name).unlink(missing_ok=True)
    save_results(results, units)
    for export in (EXPORTS[name] for name in job.request.exports):
        with replacing(folder / export.file) as draft:
            export.write(results, recording, draft)
    if job.request.report:
        from emgd.report import write_report

        write_report(results, recording, folder / REPORT)

    counts = [(len(part), int(np.count_nonzero(part["unit"]))) for part in results.mup_parts()]
    mups, firings = map(sum, zip(*counts, strict=True))
    summary = (
        f"{len(results.units)} unit{'s' * (len(results.units) != 1)}, {firings} firings and "
        f"{mups - firings} unassigned MUPs in {results.length / results.rate_hz:.1f} s"
    )
    return Outcome(summary, tuple(warnings))
