"""One recording, from its file to its folder of results."""

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.metadata import version

import numpy as np

from emgd.batch.earlier import check_groups, renumbering
from emgd.batch.grouping import Grouping, choose_groups
from emgd.batch.plan import Job, Outcome
from emgd.batch.spill import Spill, Spilled, open_spill
from emgd.batch.survey import decomposable
from emgd.batch.unit_table import unit_table
from emgd.batch.writing import claimed_for_results, commit_results, holds_another, write_draft
from emgd.errors import EmgdError
from emgd.interference import Tally, told
from emgd.report.verdicts import judge_groups, verdict_lines
from emgd.storage.folder import drafting
from emgd.storage.identity import digests_of
from emgd.storage.manifest import Manifest, Origin, relative_path
from emgd.storage.reference import reduced
from emgd.storage.results import Decomposed
from emgd_drivers.errors import SourceError
from emgd_drivers.files import Recording, inspect
from emgd_drivers.files.recording import plain
from emgd_dsp.arrays import Spread
from emgd_dsp.electrodes import may_be_grid
from emgd_dsp.errors import DataError
from emgd_dsp.settings import GRID_CONTACTS, LIVE_FUSION

Progress = Callable[[float], None]

DEBUG_VARIABLE = "EMGD_DEBUG"


def run_job(
    job: Job,
    progress: Progress | None = None,
    prepare: Callable[[int], None] | None = None,
    spread: Spread = map,
) -> Outcome:
    """Never raises, so that one bad file does not stop a batch.

    `prepare` is called once the file is open, with the number of its groups.
    """
    try:
        reading = job.request.reading
        recording = decomposable(job.path, inspect(job.path, reading), reading)
        with claimed_for_results(job.folder):
            request = job.request
            electrode = request.decomposition.electrode
            grouping = choose_groups(
                recording, request.groups, recording.skipped, request.live, electrode, spread
            )
            if prepare:
                prepare(len(grouping.groups))
            with decompose_recording(job, recording, grouping, progress, spread) as results:
                return _write(job, results, recording, spread)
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


@contextmanager
def decompose_recording(
    job: Job, recording: Recording, grouping: Grouping, progress: Progress | None, spread: Spread = map
) -> Iterator[Spilled]:
    """Decompose, for the command and for the library. The rows can be read while the context lasts."""
    # Beside the results, because the system's temporary folder is often in memory.
    with open_spill(job.folder.parent, len(grouping.groups)) as spill:
        yield _decompose(job, recording, grouping, spill, progress, spread)


def _decompose(
    job: Job,
    recording: Recording,
    grouping: Grouping,
    spill: Spill,
    progress: Progress | None,
    spread: Spread,
) -> Spilled:
    from emgd_dsp.decompose import stream

    request, info, earlier = job.request, recording.info, job.request.earlier
    groups = grouping.groups
    warnings = [*grouping.warnings, *(check_groups(earlier, groups) if earlier else ())]
    if request.live and request.decomposition.method == "fusion":
        warnings.append(LIVE_FUSION)
    tally, digests = Tally(info.rate_hz), digests_of(recording)
    banks = stream(
        grouping.read,
        recording.length,
        info.rate_hz,
        groups,
        request.decomposition,
        spill.take_mups,
        spill.revisions.append,
        live=request.live,
        progress=progress,
        note=tally.add,
        spread=spread,
    )
    if interference := [source for source in tally.sources() if not source.spontaneous]:
        warnings.append(" ".join(told(interference)))
    if idle := [str(b.group + 1) for b in banks if b.grid and not may_be_grid(groups[b.group])]:
        warnings.append(
            f"Group {', '.join(idle)} was not decomposed: beside a surface grid, a group needs "
            f"{GRID_CONTACTS} contacts. Decompose needles apart, with --channels."
        )
    ids, matching = (
        renumbering(earlier, info.rate_hz, groups, banks, job.new_ids) if earlier else (None, None)
    )
    reference = reduced(recording.reference) if recording.reference else None
    place = str(job.path), relative_path(job.path, job.folder)
    manifest = Manifest(
        name=plain(info.name),
        emgd_version=version("emgd"),
        recording=Origin(*place, request.reading, job.files, recording.skipped, *digests),
        rate_hz=info.rate_hz,
        length=recording.length,
        labels=info.labels,
        groups=groups,
        settings=request.settings,
        warnings=(*recording.warnings, *warnings),
        reference=(reference.label, reference.unit) if reference else None,
        matching=matching,
        others=tally.sources(),
    )
    return Spilled(job.folder, manifest, banks, spill, reference, ids)


def _write(job: Job, results: Decomposed, recording: Recording, spread: Spread) -> Outcome:
    folder, warnings = job.folder, list(results.warnings)
    units, verdicts = unit_table(results, recording, spread), judge_groups(results, recording, spread)
    with drafting(folder) as draft:
        write_draft(
            draft, results, units, verdicts, recording, job.request.exports, job.request.report, spread=spread
        )
        if warning := commit_results(draft, holds_another(folder, job.path)):
            warnings.append(warning)

    counts = [(len(part), int(np.count_nonzero(part["unit"]))) for part in results.mup_parts()]
    mups, firings = map(sum, zip(*counts, strict=True))
    summary = (
        f"{len(results.units)} unit{'s' * (len(results.units) != 1)}, {firings} firings and "
        f"{mups - firings} unassigned MUPs in {results.length / results.rate_hz:.1f} s"
    )
    if matching := results.manifest.matching:
        summary += f"; {sum(unit in results.units for unit, _ in matching.certainties)} found again"
    return Outcome(summary, tuple(warnings), verdicts=tuple(verdict_lines(verdicts)))
