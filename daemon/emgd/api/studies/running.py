"""A study from its table to its folder: what is not decomposed yet is, and every trial is measured."""

import io
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from emgd.api.result import load
from emgd.api.studies.measures import measure, triggers_in
from emgd.api.studies.pooling import Analysed, Pooled, pool
from emgd.api.studies.writing import NAMES, check_folder, write_study
from emgd.api.views import RATES_INCHES, draw_rates
from emgd.batch.plan import Job, Request, folder_names, is_finished, share_ids
from emgd.batch.pool import cores, map_in_pool
from emgd.errors import EmgdError
from emgd.storage.edits import EDITS
from emgd.storage.folder import claimed
from emgd.storage.identity import file_stats
from emgd.storage.manifest import find_results, load_manifest
from emgd.storage.study_table import Trial, read_study
from emgd_drivers.errors import SourceError
from emgd_dsp.arrays import F32

Decompose = Callable[[Sequence[Job]], list[tuple[Job, str]]]  # it returns those that failed, and why


@dataclass(frozen=True)
class Ran:
    pooled: Pooled
    decomposed: int


def run_study(table: Path, out: Path, request: Request, workers: int | None, decompose: Decompose) -> Ran:
    trials, out = read_study(table), out.absolute()
    with claimed(out):
        check_folder(out)
        planned = _plan(trials, out, request)
        jobs = {job.folder: job for job in planned if isinstance(job, Job)}.values()
        # A new decomposition would set a review aside, and a new version of emgd is no reason for that.
        due = [job for job in jobs if not is_finished(job, any_version=(job.folder / EDITS).exists())]
        errors = {job.folder: error for job, error in decompose(share_ids(due, out))} if due else {}

        def analyse(row: int) -> Analysed | str:
            if isinstance(job := planned[row], str):
                return job
            try:
                return errors.get(job.folder) or _analyse(trials[row], job.folder)
            except (EmgdError, SourceError) as error:
                return str(error)

        import matplotlib.figure  # noqa: F401 - once, and not in each worker
        import sklearn.svm  # noqa: F401

        pooled = pool(trials, list(map_in_pool(analyse, range(len(trials)), workers or cores())))
        write_study(out, table.name, pooled)
    return Ran(pooled, len(due) - len(errors))


def _plan(trials: Sequence[Trial], out: Path, request: Request) -> list[Job | str]:
    """Return each trial's job, or why it has none."""
    found: list[Job | str] = []
    for trial in trials:
        try:
            path, stats = file_stats(trial.path, request.reading)
            found.append(Job(path, out, request, stats))
        except SourceError as error:
            found.append(str(error))
    paths = dict.fromkeys(job.path for job in found if isinstance(job, Job))
    names = folder_names(list(paths))
    # A new row may change the others' folder names. Their results, and reviews, stay where they are.
    held: dict[Path, list[str]] = {}
    for folder in find_results(out):
        with suppress(EmgdError, SourceError):
            place = folder.resolve() / load_manifest(folder).recording.relative_path
            held.setdefault(place.parent.resolve() / place.name, []).append(folder.name)
    kept = {
        path: names[path] if names[path] in own else own[0] for path, own in held.items() if path in names
    }
    taken = {name.casefold() for name in (*kept.values(), *NAMES)}
    for path in (path for path in paths if path not in kept):
        while names[path].casefold() in taken:
            names[path] += "_"
        taken.add(names[path].casefold())
    names |= kept
    return [replace(job, folder=out / names[job.path]) if isinstance(job, Job) else job for job in found]


def _analyse(trial: Trial, folder: Path) -> Analysed:
    import matplotlib
    from matplotlib.figure import Figure

    result = load(folder)
    results, trains = result._results, result._within((trial.from_s, trial.to_s))
    triggers_s = (
        triggers_in(results.open_recording(), trial.trigger_channel) if trial.trigger_channel else None
    )
    measured = measure(trains, trial, bool(results.settings.get("live")), triggers_s)
    figure, drawing = Figure(RATES_INCHES, layout="constrained"), io.BytesIO()
    draw_rates(figure.subplots(), trains, list(trains.rates), results.names, trial.mvc)
    # Text stays text, for a drawing program; and the same figure is the same bytes.
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "emgd"}):
        figure.savefig(drawing, format="svg", metadata={"Date": None})
    waveforms: dict[tuple[int, ...], dict[int, F32]] = {}
    for number, (group, unit) in results.units.items():
        waveforms.setdefault(results.groups[group], {})[number] = unit.waveform
    notes = [*result._shortfalls(str), *results.warnings, *result._notes]
    return Analysed(folder, result._rows, measured, waveforms, results.rate_hz, drawing.getvalue(), notes)
