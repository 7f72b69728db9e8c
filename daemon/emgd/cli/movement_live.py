"""The movement commands that talk to a running daemon. Each imports what is heavy only when it runs."""

import contextlib
import random
import signal
import statistics
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from emgd.cli import options
from emgd.cli.movement_view import say, show, show_json, show_table, warn
from emgd.errors import EmgdError

if TYPE_CHECKING:
    from emgd_dsp.movement.session import Session

DEFAULT_MOVEMENTS = ("open hand", "close hand", "flex wrist", "extend wrist", "pronate", "supinate")
DEFAULT_REPETITIONS = 3
DEFAULT_S = 3.0  # of a contraction, and of a pause

Movements = Annotated[
    list[str] | None,
    Option("--movement", "--movements", metavar="NAME", help="May be repeated, or list several with commas."),
]


def _names(texts: Sequence[str] | None) -> list[str]:
    return [name.strip() for text in texts or () for name in text.split(",") if name.strip()]


def _earlier(path: Path, overwrite: bool) -> "Session | None":
    from emgd.storage.session_file import is_biopatrec, load_session

    if overwrite or not path.exists():
        return None
    if is_biopatrec(path):
        raise EmgdError(f"{path} is a MAT file, which cannot be added to. Give a new file's name.")
    return load_session(path)


def _all_movements(known: Sequence[str], asked: Sequence[str]) -> tuple[str, ...]:
    """Those of the session, and then the new ones."""
    from emgd_dsp.movement.session import key_of, tidy

    keys = set(map(key_of, known))
    return tidy([*known, *(name for name in asked if key_of(name) not in keys)] or DEFAULT_MOVEMENTS)


def calibrate(
    session: Annotated[Path, Argument(help="The file to write. An unfinished one is continued.")],
    movement: Movements = None,
    repetitions: Annotated[
        int | None, Option(min=1, max=100, help="Of each movement.", show_default="3")
    ] = None,
    contract: Annotated[
        float | None, Option(min=0.5, max=60, metavar="SECONDS", help="Of a contraction.", show_default="3")
    ] = None,
    rest: Annotated[
        float | None, Option(min=0.5, max=60, metavar="SECONDS", help="Of a pause.", show_default="3")
    ] = None,
    steady: Annotated[bool, Option("--steady", help="Cue one level of effort, and not a ramp.")] = False,
    redo: Annotated[str | None, Option(metavar="MOVEMENT", help="Record this movement again.")] = None,
    repetition: Annotated[int | None, Option(help="With --redo: only this repetition.")] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Start anew, even if the file exists.")] = False,
    publish: options.Publish = None,
    control: options.Control = None,
    key: options.ClientKey = None,
) -> None:
    """Cue movements and rests, and record them from the running daemon.

    Name simultaneous movements with a plus: --movement "open hand + pronate".
    """
    from emgd.client import Client
    from emgd.movement import calibration
    from emgd.movement.cues import running
    from emgd.storage.lock import one_writer
    from emgd.storage.ownership import check_replaceable
    from emgd.storage.session_file import FORMAT
    from emgd_dsp.movement.session import RAMP, STEADY, find
    from emgd_dsp.movement.windows import cut

    earlier = _earlier(session, overwrite)
    movements = _all_movements(earlier.movements if earlier else (), _names(movement))
    if redo is not None:
        if earlier is None:
            raise EmgdError(
                f"--redo needs a session in {session}. Check the name, and leave out --overwrite."
            )
        if repetition is not None and repetition not in earlier.repetitions:
            raise EmgdError(f"{session} has no repetition {repetition}. Choose from {earlier.repetitions}.")
        takes = [
            (find(redo, movements), number)
            for number in ([repetition] if repetition else earlier.repetitions)
        ]
    elif repetition is not None:
        raise EmgdError("--repetition goes with --redo MOVEMENT. For how many to record, give --repetitions.")
    else:
        repetitions = repetitions or (earlier and earlier.planned) or DEFAULT_REPETITIONS
        takes = calibration.missing_takes(earlier, movements, repetitions)
    if not takes:
        raise EmgdError(f"{session} is complete. Give --redo MOVEMENT, --overwrite, or another file's name.")
    usual = calibration.Timing(DEFAULT_S, DEFAULT_S)
    if earlier and earlier.trials:
        first, rate_hz = earlier.trials[0], earlier.rate_hz
        contract_s = statistics.median(trial.contraction for trial in earlier.trials) / rate_hz
        usual = calibration.Timing(
            max(round(contract_s, 1), 0.5), (len(first.samples) - first.contraction) / rate_hz
        )
    timing = calibration.Timing(contract or usual.contract_s, rest or usual.rest_s)
    check_replaceable(session, FORMAT)

    with one_writer(session), Client(publish, control, topics=calibration.TOPICS, key=key) as client:
        begun = calibration.session_for(running(client), earlier, STEADY if steady else RAMP)
        begun = replace(begun, movements=movements, planned=max(begun.planned, repetitions or 0))
        try:
            recorded = calibration.record(client, session, begun, takes, timing, say)
        except KeyboardInterrupt:
            say("Stopped. The finished contractions are saved; the same command goes on from there.")
            raise typer.Exit(130) from None
    show(f"The session is in {session}")
    warn(session, cut(recorded).warnings)


def test(
    movement: Movements = None,
    trials: Annotated[int, Option(min=1, max=100, help="Of each movement.")] = 3,
    timeout: Annotated[float, Option(min=1, max=600, metavar="SECONDS", help="For one trial.")] = 5.0,
    rest: Annotated[float, Option(min=0.5, max=60, metavar="SECONDS", help="Before each trial.")] = 3.0,
    as_json: Annotated[bool, Option("--json", help="Print the result as JSON.")] = False,
    publish: options.Publish = None,
    control: options.Control = None,
    key: options.ClientKey = None,
) -> None:
    """The Motion Test: cue the running decoder's movements in random order, and time them."""
    from emgd.client import Client
    from emgd.movement import motion_test
    from emgd.movement.cues import running
    from emgd_dsp.movement.motion_test import Attempt, by_movement, overall
    from emgd_dsp.movement.session import find

    attempts: list[Attempt] = []
    stopped: BaseException | None = None
    with Client(publish, control, topics=motion_test.TOPICS, key=key) as client:
        decoder = running(client).decoder
        if decoder is None:
            raise EmgdError("The daemon has no decoder. Start it with `emgd run SOURCE --decoder FILE`.")
        names = [find(name, decoder.movements) for name in _names(movement)] or decoder.movements
        order = [name for _ in range(trials) for name in random.sample(names, len(names))]
        try:
            for attempt in motion_test.attempts(client, order, motion_test.Timing(timeout, rest), say):
                attempts.append(attempt)
        except (KeyboardInterrupt, EmgdError) as error:
            stopped = error  # the trials so far cost the subject effort, so they are still reported
    if attempts:
        total, each = overall(attempts), by_movement(attempts)
        if as_json:
            movements = {name: outcome._asdict() for name, outcome in each.items()}
            show_json({**total._asdict(), "trials": len(attempts), "movements": movements})
        else:
            header = ["movement", "completed, %", "selection, s", "completion, s", "real-time accuracy, %"]
            show_table(header, [*((name, *outcome) for name, outcome in each.items()), ("mean", *total)])
    if stopped:
        raise stopped


def subject(
    port: Annotated[Path, Argument(help="The name to give its serial port, for `emgd run serial:PORT`.")],
    rate: Annotated[float, Option(metavar="HZ", help="From 4000, the daemon decomposes it too.")] = 2000.0,
    channels: Annotated[int, Option(help="One a muscle.")] = 4,
    seed: Annotated[int, Option(help="Another seed gives another subject.")] = 0,
    publish: options.Publish = None,
    key: options.ClientKey = None,
) -> None:
    """Be a simulated subject who follows the cues, to try all this without electrodes."""
    from emgd.client import Client
    from emgd.movement.subject_board import play, serial_port
    from emgd_dsp.movement.subject import Subject

    simulated = Subject(rate, channels, seed=seed)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with (
        contextlib.suppress(KeyboardInterrupt),
        Client(publish, topics=["cue"], key=key) as client,
        serial_port(port) as board,
    ):
        say(f"The subject is ready: emgd run serial:{port}")
        play(simulated, board, client)
