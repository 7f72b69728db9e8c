"""`emgd export`"""

from pathlib import Path
from typing import Annotated

import typer

from emgd.errors import EmgdError
from emgd.text import printable


def export(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="What `emgd decompose` wrote, after a review.")
    ],
    formats: Annotated[
        list[str] | None,
        typer.Option("--export", metavar="FORMAT", help="Also write eaf, openhdemg, spikeinterface or all."),
    ] = None,
) -> None:
    """Write the tables, the report and exports with a review's edits, into DIR/edited."""
    from emgd.batch.export import export_reviewed
    from emgd.storage.exports import parse_exports
    from emgd.storage.manifest import find_results

    chosen = parse_exports(formats or ())
    if not (found := find_results(folder)):
        raise EmgdError(
            f"{folder} holds no finished decomposition. Name a folder that `emgd decompose` wrote."
        )
    for each in found:
        typer.echo(printable(export_reviewed(each, chosen)))
