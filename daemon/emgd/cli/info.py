"""`emgd info`"""

import json
from pathlib import Path
from typing import Annotated

import typer

from emgd.cli import options

Stream = Annotated[
    str | None, typer.Option("--stream", metavar="NAME", help="The XDF stream or MAT variable to read.")
]
Raw = Annotated[
    str | None,
    typer.Option("--raw", metavar="TYPE,CHANNELS", help="The layout of a raw binary file, such as int16,4."),
]


def info(
    recording: Annotated[Path, typer.Argument(help="A file, or a folder that --record wrote.")],
    channels: options.Channels = None,
    rate: options.Rate = None,
    scale: options.Scale = None,
    stream: Stream = None,
    raw: Raw = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print a line of JSON for each record.")] = False,
) -> None:
    """Show what emgd makes of a recording, and what it still needs to decompose it."""
    from emgd.batch.survey import show, survey
    from emgd_drivers.files import ReadOptions, recordings_in

    picked = None if channels is None else options.parse_channels(channels)
    reading = ReadOptions(rate, scale, picked, stream, raw)
    for index, path in enumerate(recordings_in(recording)):
        found = survey(path, reading)
        if as_json:
            print(json.dumps(found))
        else:
            print(end="\n" * (index > 0))
            show(found)
