"""The options that `emgd decompose` and `emgd study` share."""

import gc
import signal
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from emgd.channels import check_group_texts, parse_channels
from emgd.cli import options
from emgd.errors import EmgdError

if TYPE_CHECKING:
    from emgd.batch.plan import Request

GC_ALLOCATIONS = 50_000  # between two collections


class Method(StrEnum):
    full = "full"
    certainty = "certainty"
    validity = "validity"
    fusion = "fusion"


class Batch(NamedTuple):
    out: Path
    request: "Request"
    jobs: int | None
    scheduler: str | None
    resume: bool


def batch_command(run: Callable[[Any, Batch], bool]) -> Callable[..., None]:
    """Make a command of a function that takes `recordings`, and returns whether all went well."""

    def command(
        recordings: Any,
        out: Annotated[Path, typer.Option(metavar="DIR", help="Each recording gets a folder in here.")],
        live: Annotated[
            bool, typer.Option("--live", help="Write the firings that the daemon would have published.")
        ] = False,
        revised: Annotated[bool, typer.Option("--revised", help="With --live: apply its revisions.")] = False,
        group: options.Group = None,
        method: Annotated[
            Method | None,
            typer.Option(
                case_sensitive=False,
                metavar="NAME",
                help=f"How MUPs are assigned: {', '.join(Method)}.",
                show_default="full",
            ),
        ] = None,
        no_clean: options.NoClean = False,
        electrode: options.Electrode = None,
        layout: options.Layout = None,
        no_report: Annotated[bool, typer.Option("--no-report", help="Write no report.html.")] = False,
        export: Annotated[
            list[str] | None,
            typer.Option(metavar="FORMAT", help="Also write eaf, openhdemg, spikeinterface or all."),
        ] = None,
        jobs: Annotated[
            int | None, typer.Option(min=1, metavar="N", help="Cores to work on.", show_default="all")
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
        stream: options.Stream = None,
        raw: options.Raw = None,
        reference: options.Reference = None,
        earlier: Annotated[
            Path | None,
            typer.Option(
                metavar="PATH", help="Results or a unit bank. Units that are found again keep their ids."
            ),
        ] = None,
    ) -> None:
        if revised and not live:
            raise EmgdError(
                "--revised applies the revisions of a live run. Give --live too, or leave it out."
            )

        # numba's objects live to the end. Looking for garbage among them only slows a short run.
        gc.set_threshold(GC_ALLOCATIONS)

        from emgd.batch.earlier import load_earlier
        from emgd.batch.plan import Request
        from emgd.batch.runner import say
        from emgd.config import load_config, override
        from emgd.storage.exports import parse_exports
        from emgd_drivers.files import ReadOptions

        chosen = override(
            load_config(config),
            groups=tuple(group) if group else None,
            channels=channels,
            rate=rate,
            scale=scale,
            stream=stream,
            raw=raw,
            decomposition={
                "method": method and method.value,
                "clean": False if no_clean else None,
                "electrode": electrode,
                "layout": layout,
            },
        )
        check_group_texts(chosen.groups)  # a slip is reported once, and not for each recording
        picked = None if chosen.channels is None else parse_channels(chosen.channels)
        request = Request(
            reading=ReadOptions(chosen.rate, chosen.scale, picked, chosen.stream, chosen.raw, reference),
            groups=chosen.groups,
            decomposition=chosen.decomposition,
            live=live,
            revised=revised,
            report=not no_report,
            exports=parse_exports(export or ()),
            earlier=load_earlier(earlier) if earlier else None,
        )
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        try:
            succeeded = run(recordings, Batch(out, request, jobs, scheduler, resume))
        except KeyboardInterrupt:
            say("Interrupted. Run again with --resume to keep what is finished.")
            raise typer.Exit(130) from None
        raise typer.Exit(0 if succeeded else 1)

    command.__doc__ = run.__doc__
    command.__annotations__["recordings"] = run.__annotations__["recordings"]
    return command
