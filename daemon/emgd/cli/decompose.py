"""`emgd decompose`"""

import signal
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from emgd.cli import options
from emgd.cli.info import Raw, Stream
from emgd.errors import EmgdError


class Method(StrEnum):
    full = "full"
    certainty = "certainty"
    validity = "validity"
    fusion = "fusion"


def decompose(
    recordings: Annotated[
        list[Path],
        typer.Argument(metavar="RECORDING...", help="Files, or folders that --record wrote.", readable=False),
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Each recording gets a folder in here.")],
    live: Annotated[
        bool, typer.Option("--live", help="Write the firings that the daemon would have published.")
    ] = False,
    revised: Annotated[bool, typer.Option("--revised", help="With --live: apply its revisions.")] = False,
    group: options.Group = None,
    method: Annotated[
        Method | None, typer.Option(case_sensitive=False, help="How MUPs are assigned.", show_default="full")
    ] = None,
    no_report: Annotated[bool, typer.Option("--no-report", help="Write no report.html.")] = False,
    export: Annotated[
        list[str] | None,
        typer.Option(metavar="FORMAT", help="Also write eaf, openhdemg, spikeinterface or all."),
    ] = None,
    jobs: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Recordings at once.", show_default="one a core")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask cluster at this address.")
    ] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Skip what is finished with the same settings.")
    ] = False,
    config: Annotated[Path | None, typer.Option(metavar="FILE", help="Settings in TOML.")] = None,
    channels: options.Channels = None,
    rate: options.Rate = None,
    scale: options.Scale = None,
    stream: Stream = None,
    raw: Raw = None,
) -> None:
    """Find the motor units in recordings, and write their firings, their measures and a report."""
    if revised and not live:
        raise EmgdError("--revised applies the revisions of a live run. Give --live too, or leave it out.")

    from emgd.batch.plan import Request
    from emgd.batch.runner import run_batch, say
    from emgd.config import load_config, override
    from emgd.exports import parse_exports
    from emgd_drivers.files import ReadOptions

    chosen = override(
        load_config(config),
        groups=tuple(group) if group else None,
        channels=channels,
        rate=rate,
        scale=scale,
        stream=stream,
        raw=raw,
        decomposition={"method": method and method.value},
    )
    for text in chosen.groups:
        options.parse_channels(text, "--group")  # a slip is reported once, and not for each recording
    picked = None if chosen.channels is None else options.parse_channels(chosen.channels)
    request = Request(
        reading=ReadOptions(chosen.rate, chosen.scale, picked, chosen.stream, chosen.raw),
        groups=chosen.groups,
        decomposition=chosen.decomposition,
        live=live,
        revised=revised,
        report=not no_report,
        exports=parse_exports(export or ()),
    )
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        succeeded = run_batch(recordings, out, request, jobs, scheduler, resume)
    except KeyboardInterrupt:
        say("Interrupted. Run again with --resume to keep what is finished.")
        raise typer.Exit(130) from None
    raise typer.Exit(0 if succeeded else 1)
