"""`emgd decompose`"""

from pathlib import Path
from typing import Annotated

import typer

from emgd.cli.batch import Batch, batch_command


@batch_command
def decompose(
    recordings: Annotated[
        list[Path],
        typer.Argument(metavar="RECORDING...", help="Files, or folders that --record wrote.", readable=False),
    ],
    batch: Batch,
) -> bool:
    """Find the motor units in recordings, and write their firings, their measures and a report."""
    from emgd.batch.runner import run_batch

    return run_batch(recordings, batch.out, batch.request, batch.jobs, batch.scheduler, batch.resume)
