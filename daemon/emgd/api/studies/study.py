"""`emgd.study`"""

from collections.abc import Iterable, Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

from emgd.api.arguments import (
    Groups,
    PathLike,
    as_path,
    channel_indices,
    explained,
    group_texts,
    is_whole,
    positive,
    reworded,
    settings_for,
)
from emgd.api.recording import reference_text
from emgd.api.result import Result, load, structured
from emgd.api.studies.pooling import Analysed, Pooled
from emgd.api.studies.running import run_study
from emgd.api.trains import Window
from emgd.batch.job import run_job
from emgd.batch.plan import Job, Outcome, Request
from emgd.batch.pool import cores, run_in_pool
from emgd.errors import EmgdError
from emgd.storage.exports import parse_exports
from emgd.storage.study_table import Trial
from emgd_drivers.files import ReadOptions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Study:
    """What `emgd.study` found. Its tables are structured arrays with the columns of the CSV files."""

    def __init__(self, pooled: Pooled) -> None:
        self._pooled = pooled
        tables = {name: structured(rows) for name, rows in pooled.tables.items()}
        self.units, self.recordings = tables["units"], tables["recordings"]
        self.coherence, self.synchrony = tables["coherence"], tables["synchrony"]
        self.histograms = tables["histograms"]
        self.failed = {name: reworded(error) for name, error in pooled.failed.items()}
        self.warnings = pooled.warnings

    def result(self, recording: str | int) -> Result:
        """Load one trial's decomposition. Name it as the table does, or give its row's number from 1."""
        return load(self._find(recording)[1].folder)

    def plot(
        self,
        recording: str | int,
        ax: "Axes | None" = None,
        *,
        window: Window | None = None,
        units: Iterable[int] | None = None,
    ) -> "Figure":
        """Draw one trial's smoothed rates over its force, as `Result.plot` does, by default in its window."""
        trial = self._find(recording)[0]
        window = window or (trial.from_s, trial.to_s)
        return self.result(recording).plot(ax, kind="rates", window=window, units=units, mvc=trial.mvc)

    def __repr__(self) -> str:
        failures = (f"{name} is left out. {error}" for name, error in self.failed.items())
        return "\n".join([f"Study: {self._pooled.summary}", *failures, *self.warnings])

    def _find(self, recording: str | int) -> tuple[Trial, Analysed]:
        for number, (trial, each) in enumerate(
            zip(self._pooled.trials, self._pooled.outcomes, strict=True), 1
        ):
            if recording in (number, trial.name):
                if isinstance(each, str):
                    raise EmgdError(f"{trial.name} was left out. {reworded(each)}")
                return trial, each
        raise EmgdError(
            f"The study has no recording {recording!r:.80}. Give a cell of its column `recording`."
        )


def study(
    table: PathLike,
    out: PathLike,
    *,
    channels: int | str | Iterable[int] | None = None,
    rate_hz: float | None = None,
    scale_uv: float | None = None,
    stream: str | int | None = None,
    raw: str | None = None,
    reference: int | str | None = None,
    groups: Groups | None = None,
    method: str = "full",
    clean: bool = True,
    electrode: str = "auto",
    layout: str | None = None,
    export: str | Iterable[str] = (),
    report: bool = True,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Study:
    """Do what `emgd study` does: decompose what is not done yet, and write the pooled tables and the report.

    A recording that fails is named in `Study.failed`, and the others go on.

    Args:
        table: The study's CSV file, with the columns `recording` and `subject`.
        out: The folder for the results.
        report: Whether each recording gets a report of its own.
        jobs: How many processes to work in; by default one for each core. With 1, none is started.
        scheduler: The address of a Dask cluster to decompose on.

    The others are those of `emgd.read`, `emgd.decompose` and `Result.save`.
    """

    def decompose(due: Sequence[Job]) -> list[tuple[Job, str]]:
        from emgd.batch.cluster import run_on_cluster
        from emgd_dsp.warm import warm_up

        if not scheduler and min(workers, len(due)) == 1:
            return [(job, error) for job in due if (error := run_job(job).error)]
        if not scheduler:
            warm_up(False)  # once, and not in each worker
        reports = run_on_cluster(due, scheduler, lambda _: None) if scheduler else run_in_pool(due, workers)
        with closing(reports):
            return [(job, end.error) for job, end in reports if isinstance(end, Outcome) and end.error]

    with explained():
        if jobs is not None and not (is_whole(jobs) and jobs > 0):
            raise EmgdError(f"jobs is {jobs!r:.60}. Give a whole number above 0.")
        workers = jobs or cores()
        reading = ReadOptions(
            positive("rate_hz", rate_hz),
            positive("scale_uv", scale_uv),
            channel_indices(channels, ()),
            None if stream is None else str(stream),
            None if raw is None else str(raw),
            reference_text(reference),
        )
        exports = parse_exports([export] if isinstance(export, str) else map(str, export))
        settings = settings_for(method, clean, electrode, layout)
        request = Request(reading, group_texts(groups), settings, report=report, exports=exports)
        paths: tuple[Path, Path] = as_path("table", table), as_path("out", out)
        return Study(run_study(*paths, request, workers, decompose).pooled)
