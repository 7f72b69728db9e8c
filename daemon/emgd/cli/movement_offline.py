"""The movement commands that work on files. Each imports what is heavy only when it runs."""

import contextlib
import csv
import math
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from emgd.channels import parse_channels
from emgd.cli import options
from emgd.cli.movement_view import say, show, show_json, show_table, warn
from emgd.errors import EmgdError
from emgd.text import csv_cell
from emgd_dsp.errors import DataError
from emgd_dsp.movement.settings import ControlSettings

if TYPE_CHECKING:
    from emgd_dsp.movement.decoder import Recipe
    from emgd_dsp.movement.training import Table

DECODE_COLUMNS = (
    *("sample", "time_s", "movement", "confidence", "speed", "raw", "fault"),
    *("spared", "turn", "unfamiliar"),
)

SessionFile = Annotated[Path, Argument(metavar="SESSION", help="From `calibrate`, or BioPatRec's .mat.")]
Features = Annotated[str, Option(metavar="NAMES", help="Features or sets, such as hudgins,ar4.")]
Classifier = Annotated[str, Option(help="rda, lda, qda, svm, svm-quadratic, knn, tree or mlp.")]
Projection = Annotated[str, Option(help="none, pca or ulda.")]
Components = Annotated[int | None, Option(help="How many the projection keeps.")]
Topology = Annotated[str, Option(help="single, one-against-one or per-movement (one output a movement).")]
Drop = Annotated[list[str] | None, Option(metavar="MOVEMENT", help="Leave a movement out. May be repeated.")]
Ring = Annotated[bool, Option("--ring", help="The channels lie in a ring, in order. Follow its turns.")]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]


def _recipe(
    features: str, classifier: str, projection: str, components: int | None, topology: str, ring: bool = False
) -> "Recipe":
    from emgd_dsp.movement.decoder import RING, Recipe
    from emgd_dsp.movement.features import resolve

    names = RING.features if ring and features == "default" else resolve([features])
    return Recipe(names, projection.lower(), components, classifier.lower(), topology.lower(), ring)


@contextlib.contextmanager
def _table(
    path: Path,
    features: tuple[str, ...],
    drop: Sequence[str] | None,
    scale: float | None = None,
    leave_out: Sequence[int] | None = None,
) -> Iterator["Table"]:
    """A session's features. What goes wrong with them is told with the file's name."""
    from emgd.storage.session_file import load_session
    from emgd_dsp.movement.training import tabulate

    try:
        yield tabulate(load_session(path, scale).without(drop or (), leave_out or ()), features)
    except DataError as error:
        raise EmgdError(f"{path}: {error}") from None


def _output(out: Path | None, session: Path, suffix: str) -> Path:
    out = out or Path(session.stem.removesuffix(".session") + suffix)
    if out.exists() and session.exists() and out.samefile(session):
        raise EmgdError(f"{out} is the session itself. Give another name with --out.")
    return out


def _decoder_output(out: Path | None, session: Path) -> Path:
    from emgd.storage.decoder_file import FORMAT
    from emgd.storage.ownership import check_replaceable

    out = _output(out, session, ".decoder")
    check_replaceable(out, FORMAT)
    return out


def _warn_of_gain(session: Path, scale: float | None) -> None:
    from emgd.storage.session_file import is_biopatrec

    if scale is None and is_biopatrec(session):
        warn(
            session,
            ["it states no gain, so its numbers are taken as microvolts; give --scale if they are not"],
        )


def analyse(
    session: SessionFile,
    out: Annotated[Path | None, Option(help="The page. By default NAME.html, here.")] = None,
    features: Features = "default",
    classifier: Classifier = "rda",
    projection: Projection = "none",
    components: Components = None,
    topology: Topology = "single",
    drop: Drop = None,
    as_json: Json = False,
) -> None:
    """See which movements will be confused, what to record again and what to drop."""
    from emgd.movement.advice import advise
    from emgd.movement.page import check_page, write_page
    from emgd.storage.session_file import is_biopatrec
    from emgd_dsp.movement import analysis

    recipe = _recipe(features, classifier, projection, components, topology)
    out = _output(out, session, ".html")
    check_page(out)
    with _table(session, recipe.features, drop) as table:
        warn(session, warnings := table.warnings)
        found = analysis.analyse(table, recipe)
    chosen = {"features": features, "classifier": classifier, "projection": projection, "topology": topology}
    given = [
        (name, value) for name, value in chosen.items() if value not in ("default", "rda", "none", "single")
    ]
    given += [("components", str(components))] if components else []
    given += [("drop", name) for name in drop or ()]
    flags = [word for name, value in given for word in (f"--{name}", value)]
    advice = advise(found, session, not is_biopatrec(session), flags)
    write_page(out, session.name, found, recipe, advice, warnings)
    classes = table.cut.classes
    if as_json:
        measures = {
            measure: {
                name: None if math.isnan(v) else v for name, v in zip(classes, values.tolist(), strict=True)
            }
            for measure, values in found.measures.items()
        }
        result = {
            "file": str(session),
            "page": str(out),
            "accuracy": found.evaluation and found.evaluation.accuracy,
            "separability": measures,
            "redo": [redo._asdict() for redo in found.redo],
            "drop": found.drop and found.drop._asdict(),
            "warnings": warnings,
        }
        return show_json(result)
    accuracy = found.evaluation.by_class if found.evaluation else {}
    shown = ("modified-mahalanobis", "nearest-neighbour", "purity", "repeatability")
    rows = (
        [name, accuracy.get(name), *(found.measures[m][c] for m in shown)] for c, name in enumerate(classes)
    )
    show_table(["movement", "accuracy, %", "separability index", *shown[1:]], rows)
    for item in advice:
        show("")
        show(item.text)
        if item.command:
            show(f"    {item.command}")
    show("")
    show(f"The plots are in {out}")


def select(
    session: SessionFile,
    count: Annotated[int, Option(help="The most features in a set.")] = 4,
    features: Annotated[
        str, Option(metavar="NAMES", help="The features or sets to choose from.")
    ] = "nilsson",
    measure: Annotated[str, Option(help="A distance, nearest-neighbour or purity.")] = "nearest-neighbour",
    drop: Drop = None,
    as_json: Json = False,
) -> None:
    """Find the features that separate the movements best."""
    from emgd_dsp.movement import selection
    from emgd_dsp.movement.features import resolve

    candidates = resolve([features])
    with _table(session, candidates, drop) as table:
        warn(session, table.cut.warnings)
        choices = selection.select(table, candidates, count, measure.lower())
    if as_json:
        return show_json([choice._asdict() for choice in choices])
    show_table(["--features", measure], ([",".join(c.features), f"{c.separability:.3f}"] for c in choices))


def train(
    session: SessionFile,
    out: Annotated[Path | None, Option(help="The decoder. By default NAME.decoder, here.")] = None,
    features: Features = "default",
    classifier: Classifier = "rda",
    projection: Projection = "none",
    components: Components = None,
    topology: Topology = "single",
    drop: Drop = None,
    leave_out: Annotated[list[int] | None, Option(metavar="REPETITION", help="Do not train on it.")] = None,
    scale: options.Scale = None,
    ring: Ring = False,
) -> None:
    """Train a decoder for `emgd run --decoder`."""
    from emgd.storage.decoder_file import save_decoder
    from emgd_dsp.movement import proof, training

    recipe = _recipe(features, classifier, projection, components, topology, ring)
    out = _decoder_output(out, session)
    with _table(session, recipe.features, drop, scale, leave_out) as table:
        warn(session, table.warnings)
        decoder, evaluation = training.train(table, recipe)
        proof.prove(table, decoder, evaluation)
    _warn_of_gain(session, scale)
    save_decoder(out, decoder)
    if evaluation:
        show_table(
            ["movement", "accuracy, %"], [*evaluation.by_class.items(), ("all windows", evaluation.accuracy)]
        )
    else:
        warn(
            session, ["with one repetition, neither accuracy nor confidence can be checked; record two more"]
        )
    show(f"The decoder is in {out}")


def adapt(
    decoder: Annotated[Path, Argument(help="From `train`, or from an earlier `adapt`. It is kept.")],
    session: SessionFile,
    out: Annotated[
        Path | None, Option(help="The new decoder. By default SESSION's NAME.decoder, here.")
    ] = None,
    scale: options.Scale = None,
) -> None:
    """Renew a decoder from one repetition of each movement, after the electrodes have moved."""
    from emgd.storage.decoder_file import check_fit, load_decoder, save_decoder
    from emgd.storage.session_file import load_session
    from emgd_drivers.source import StreamInfo
    from emgd_dsp.movement import adaptation

    old, recorded, out = load_decoder(decoder), load_session(session, scale), _decoder_output(out, session)
    if out.exists() and out.samefile(decoder):
        raise EmgdError(f"{out} is the old decoder, which is kept. Give another name with --out.")
    check_fit(old, decoder, StreamInfo(str(session), recorded.rate_hz, recorded.labels), recorded.groups)
    try:
        renewed, warnings = adaptation.adapt(old, recorded)
    except DataError as error:
        raise EmgdError(f"{session}: {error}") from None
    warn(session, warnings)
    _warn_of_gain(session, scale)
    save_decoder(out, renewed)
    show(f"The decoder is in {out}")


def evaluate(
    sessions: Annotated[
        list[Path], Argument(metavar="SESSION...", help="From `calibrate`, or BioPatRec's .mat.")
    ],
    features: Features = "default",
    classifier: Classifier = "rda",
    projection: Projection = "none",
    components: Components = None,
    topology: Topology = "single",
    drop: Drop = None,
    as_json: Json = False,
    ring: Ring = False,
) -> None:
    """Measure the accuracy on each session, leaving out one repetition at a time."""
    from emgd_dsp.movement import training

    recipe = _recipe(features, classifier, projection, components, topology, ring)
    results: list[dict[str, Any]] = []
    for path in sessions:
        try:
            with _table(path, recipe.features, drop) as table:
                warn(path, warnings := table.warnings)
                if ring:
                    training.check_ring(table)
                evaluation = training.evaluate(table, recipe)
        except EmgdError as error:
            if len(sessions) == 1:
                raise
            say(f"emgd: {error}")
            results.append({"file": str(path), "accuracy": None, "error": str(error)})
            continue
        results.append(
            {
                "file": str(path),
                "accuracy": evaluation.accuracy,
                "windows": len(evaluation.decided),
                "movements": evaluation.by_class,
                "warnings": warnings,
            }
        )
    known = [result["accuracy"] for result in results if result["accuracy"] is not None]
    if as_json:
        show_json(results)
    else:
        mean = [("mean", sum(known) / len(known))] if len(known) > 1 else []
        show_table(["session", "accuracy, %"], [*((r["file"], r["accuracy"]) for r in results), *mean])
    if len(known) < len(results):
        raise typer.Exit(1)


def decode(
    recording: Annotated[Path, Argument(help="A recording of any supported format.")],
    decoder: Annotated[Path, Option(metavar="FILE", help="From `train`.")],
    reject_below: Annotated[float, Option(help="Rest where the confidence is lower.")] = 0.0,
    vote: Annotated[int, Option(help="Windows in the majority vote.")] = 1,
    ramp: Annotated[int, Option(help="Windows over which a movement comes up to speed.")] = 0,
    spare: Annotated[int, Option(help="Go on without up to so many faulty channels.")] = 0,
    channels: options.Channels = None,
    rate: options.Rate = None,
    scale: options.Scale = None,
) -> None:
    """Print, as CSV, the decisions that the daemon would publish for a recording."""
    from emgd.movement import offline
    from emgd.service.decoding_alarms import alarms_of, spared_channels
    from emgd.storage.decoder_file import check_fit, load_decoder
    from emgd_drivers.files import open_recording

    settings, loaded = ControlSettings(reject_below, vote, ramp, spare), load_decoder(decoder)
    opened = open_recording(recording, rate, scale, parse_channels(channels) if channels else None)
    warn(recording, opened.warnings)
    check_fit(loaded, decoder, opened.info, ())
    loaded.check_spare(spare)
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(DECODE_COLUMNS)
    told: set[str] = set()
    for end, c in offline.decode(loaded, opened, settings):
        time_s, numbers = end / opened.info.rate_hz, (f"{value:.4f}" for value in (c.confidence, c.speed))
        movement, raw, fault = csv_cell(c.movement), csv_cell(c.raw), c.fault and c.fault.kind
        state = " ".join(map(str, spared_channels(c))), c.turn, int(c.unfamiliar)
        writer.writerow([end, f"{time_s:.4f}", movement, *numbers, raw, fault, *state])
        for alarm in alarms_of(c):
            if alarm.message not in told:
                told.add(alarm.message)
                warn(recording, [f"from {time_s:.1f} s: {alarm.message} {alarm.remedy}"])
