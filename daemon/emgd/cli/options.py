"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

Group = Annotated[
    list[str] | None,
    typer.Option("--group", metavar="1-4|auto", help="Channels that see the same units. May be repeated."),
]
Channels = Annotated[
    str | None, typer.Option("--channels", metavar="1,3-5", help="Use only these channels of the source.")
]
Rate = Annotated[
    float | None, typer.Option("--rate", metavar="HZ", help="The rate, where the source does not state it.")
]
Scale = Annotated[
    float | None,
    typer.Option("--scale", metavar="UV_PER_COUNT", help="The scale, where the source does not state it."),
]
NoClean = Annotated[
    bool, typer.Option("--no-clean", help="Leave hum, pulses and other interference in the signal.")
]
Publish = Annotated[
    str | None,
    typer.Option("--publish", metavar="ENDPOINT", help="The daemon's events: tcp://... or ipc://..."),
]
Control = Annotated[
    str | None,
    typer.Option("--control", metavar="ENDPOINT", help="The daemon's requests: tcp://... or ipc://..."),
]
ClientKey = Annotated[
    Path | None, typer.Option("--key", metavar="FILE", help="This client's secret key, from `emgd keys`.")
]
Electrode = Annotated[
    str | None,
    typer.Option(
        "--electrode",
        metavar="KIND",
        help="What groups of 16 or more channels are: needle, or grid for the skin.",
        show_default="told by the signal",
    ),
]
Layout = Annotated[
    str | None,
    typer.Option(
        "--layout",
        metavar="CODE",
        help="A grid's code, such as GR08MM1305, or ROWSxCOLUMNS:MM. For pictures and exports.",
        show_default="told by the labels",
    ),
]
Stream = Annotated[
    str | None, typer.Option("--stream", metavar="NAME", help="The XDF stream or MAT variable to read.")
]
Raw = Annotated[
    str | None,
    typer.Option(
        "--raw", metavar="TYPE[,CHANNELS[,OFFSET]]", help="The layout of a raw binary file, such as int16,4."
    ),
]
Reference = Annotated[
    str | None,
    typer.Option(
        "--reference",
        metavar="CHANNEL",
        help="A channel to carry along, by its label or number; or none.",
        show_default="the only force channel",
    ),
]
