"""`emgd exam`"""

import datetime
import math
import signal
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from emgd.channels import check_group_texts, parse_channels
from emgd.cli import options
from emgd.errors import EmgdError


def exam(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The examination's folder.")],
    recordings: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="RECORDING...",
            help="The sites of one muscle. Without any, DIR's report is made again, with its reviews' edits.",
            readable=False,
        ),
    ] = None,
    muscle: Annotated[str | None, typer.Option(metavar="NAME", help="Such as 'left biceps brachii'.")] = None,
    subject: Annotated[str | None, typer.Option(metavar="TEXT", help="Heads the report.")] = None,
    age: Annotated[
        float | None,
        typer.Option(min=0, max=130, metavar="YEARS", help="Chooses among the reference values."),
    ] = None,
    norms: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The laboratory's reference values, as CSV.")
    ] = None,
    examiner: Annotated[str | None, typer.Option(metavar="NAME", help="Who examined the muscle.")] = None,
    recorded: Annotated[
        datetime.datetime | None,
        typer.Option(formats=["%Y-%m-%d"], metavar="YYYY-MM-DD", help="Where the files do not state it."),
    ] = None,
    filters: Annotated[
        str | None, typer.Option(metavar="TEXT", help="The amplifier's band, such as '2 Hz to 10 kHz'.")
    ] = None,
    grade: Annotated[
        list[str] | None,
        typer.Option(metavar="WHAT=GRADE", help="Your own, such as fibrillations=2+. May be repeated."),
    ] = None,
    conclusion: Annotated[str | None, typer.Option(metavar="TEXT", help="Your own, for the report.")] = None,
    group: options.Group = None,
    jobs: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Cores to work on.", show_default="all")
    ] = None,
    channels: options.Channels = None,
    rate: options.Rate = None,
    scale: options.Scale = None,
    stream: options.Stream = None,
    raw: options.Raw = None,
) -> None:
    """Pool the needle sites of one muscle: its MUPs, spontaneous activity and interference pattern."""
    from emgd.batch.runner import say
    from emgd.exam.gathering import check_unused, gather, recordings_named
    from emgd.exam.holding import adopt_recordings
    from emgd.exam.run import update_exam
    from emgd.storage.exam_file import EXAM, Exam, graded, load_exam, save_exam
    from emgd.storage.folder import claimed
    from emgd.storage.norms import read_norms
    from emgd_drivers.files import ReadOptions

    if age is not None and math.isnan(age):
        raise EmgdError("--age is not a number. Give it in years.")
    if not recordings and any(value is not None for value in (group, channels, rate, scale, stream, raw)):
        raise EmgdError(
            "--group, --channels, --rate, --scale, --stream and --raw describe recordings. Name those too."
        )
    check_group_texts(group)
    reading = ReadOptions(rate, scale, None if channels is None else parse_channels(channels), stream, raw)
    said: dict[str, Any] = {"muscle": muscle, "subject": subject, "age": age, "examiner": examiner}
    said |= {"filters": filters, "conclusion": conclusion, "recorded": recorded and f"{recorded:%Y-%m-%d}"}
    said |= {"norms": read_norms(norms), "norms_name": norms.name} if norms else {}
    grades = {
        what.strip().lower(): how.strip().lower() for what, _, how in (g.partition("=") for g in grade or ())
    }
    graded({}, grades)
    paths = recordings_named(recordings or (), reading)
    if not paths:
        load_exam(out)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with claimed(out):
            if is_new := not (out / EXAM).exists():
                check_unused(out)
            old = Exam(date=datetime.date.today().isoformat()) if is_new else load_exam(out)
            if not paths:
                adopt_recordings(out, old)
            given = {name: value for name, value in said.items() if value is not None}
            described = replace(
                old, **given, grades=graded(old.grades, grades), recordings=list(old.recordings)
            )
            if paths:
                gather(out, old, described, paths, reading, tuple(group or ()))
            elif described != old:
                save_exam(out, described)
            succeeded = update_exam(out, jobs)
    except KeyboardInterrupt:
        say("Interrupted. Run it again: what is finished is kept.")
        raise typer.Exit(130) from None
    raise typer.Exit(0 if succeeded else 1)
