"""`emgd study`"""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from emgd.cli.batch import Batch, batch_command
from emgd.text import printable


@batch_command
def study(
    recordings: Annotated[
        Path,
        typer.Argument(
            metavar="STUDY.csv", help="A row for each recording, with its subject.", readable=False
        ),
    ],
    batch: Batch,
) -> bool:
    """Decompose a study's recordings, follow each subject's units, and write one table and one report."""
    from emgd.api.studies.running import run_study
    from emgd.batch.plan import Job
    from emgd.batch.runner import run_jobs, say

    def decompose(due: Sequence[Job]) -> list[tuple[Job, str]]:
        return run_jobs(due, batch.out, batch.jobs, batch.scheduler)

    ran = run_study(recordings, batch.out, batch.request, batch.jobs, decompose)
    for warning in ran.pooled.warnings:
        say(f"warning: {warning}")
    for name, error in ran.pooled.failed.items():
        say(f"{name} is left out. {error}")
    typer.echo(
        printable(f"{batch.out / 'units.csv'}: {ran.pooled.summary}. Decomposed now: {ran.decomposed}.")
    )
    return not ran.pooled.failed
