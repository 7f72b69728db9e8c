import contextlib
import os
import signal
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Annotated, get_args

import typer

from emgd import system
from emgd.cli import options
from emgd.errors import EmgdError
from emgd_dsp.settings import Method

ACCESS, LOOP, MOVEMENT = "Access", "A closed loop", "Movement decoding"

Keys = Annotated[
    Path | None,
    typer.Option(
        metavar="DIR",
        help="Encrypt TCP, and admit only the clients made by `emgd keys DIR`.",
        rich_help_panel=ACCESS,
    ),
]
Insecure = Annotated[
    bool,
    typer.Option(
        "--insecure", help="Allow an address open to the network, with no keys.", rich_help_panel=ACCESS
    ),
]
Osc = Annotated[
    str | None,
    typer.Option(
        metavar="HOST:PORT", help="Also send firings, rates and movements as OSC.", rich_help_panel=LOOP
    ),
]
LslMarkers = Annotated[
    bool,
    typer.Option(
        "--lsl-markers", help="Also publish firings, marks and triggers as LSL markers.", rich_help_panel=LOOP
    ),
]
LslRates = Annotated[
    bool,
    typer.Option(
        "--lsl-rates", help="Also publish the rates and the drive as LSL streams.", rich_help_panel=LOOP
    ),
]


def stop_signalled() -> Callable[[], bool]:
    """Catch the signals that ask to stop. Return a function that says whether one has come."""
    signalled: set[int] = set()
    for number in system.stop_signals():
        if number.name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
            signal.signal(number, lambda received, _: signalled.add(received))
    return lambda: bool(signalled)


def run(
    source: Annotated[
        str | None,
        typer.Argument(
            metavar="SOURCE",
            help="serial:PORT, spikerbox:PORT, lsl:NAME, intan:HOST, openephys:HOST, quattrocento:HOST, "
            "sound:DEVICE, sim, or a recording to play in real time.",
        ),
    ] = None,
    publish: options.Publish = None,
    control: options.Control = None,
    group: options.Group = None,
    channels: options.Channels = None,
    rate: options.Rate = None,
    scale: options.Scale = None,
    stream: options.Stream = None,
    raw: options.Raw = None,
    method: Annotated[
        str | None, typer.Option(metavar="NAME", help="full (the default), certainty, validity or fusion.")
    ] = None,
    record: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Record the samples and the events here.")
    ] = None,
    bank: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Load the units from this file, if it exists, and keep it current."
        ),
    ] = None,
    no_clean: options.NoClean = False,
    electrode: options.Electrode = None,
    layout: options.Layout = None,
    aux: Annotated[
        str | None,
        typer.Option(metavar="3,4", help="Channels that are not EMG, such as a force.", rich_help_panel=LOOP),
    ] = None,
    hold: Annotated[
        list[int] | None,
        typer.Option(
            metavar="UNIT", help="Never merge, split or drop it. May be repeated.", rich_help_panel=LOOP
        ),
    ] = None,
    osc: Osc = None,
    pulse: Annotated[
        list[str] | None,
        typer.Option(
            metavar="PORT:UNIT",
            help="A byte on a serial port for each of its firings. May be repeated.",
            rich_help_panel=LOOP,
        ),
    ] = None,
    lsl_markers: LslMarkers = False,
    lsl_rates: LslRates = False,
    config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Settings in TOML. Options given here win.")
    ] = None,
    keys: Keys = None,
    insecure: Insecure = False,
    decoder: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Publish movements, with a file from `emgd movement train`.",
            rich_help_panel=MOVEMENT,
        ),
    ] = None,
    reject_below: Annotated[
        float | None,
        typer.Option(
            metavar="0..1", help="A decision less confident than this is rest.", rich_help_panel=MOVEMENT
        ),
    ] = None,
    vote: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="Take the majority of the last N decisions.", rich_help_panel=MOVEMENT
        ),
    ] = None,
    ramp: Annotated[
        int | None,
        typer.Option(metavar="N", help="Reach full speed after N like decisions.", rich_help_panel=MOVEMENT),
    ] = None,
    spare: Annotated[
        int | None,
        typer.Option(metavar="N", help="Go on without up to N faulty channels.", rich_help_panel=MOVEMENT),
    ] = None,
) -> None:
    """Decompose a live source, and publish its motor-unit firings."""
    given = locals() | {"hold": tuple(hold or ()) or None, "pulse": tuple(pulse or ()) or None}
    stopped = stop_signalled()

    from emgd.config import Config, load_config, override
    from emgd.service.daemon import Daemon
    from emgd.service.journal import journal

    if method not in (None, *get_args(Method)):
        raise EmgdError(f"There is no --method {method!r}. Choose from: {', '.join(get_args(Method))}.")
    settings = override(
        load_config(config),
        # Most options have the name of their key. A flag that is not given leaves the file's value.
        **{key.name: given[key.name] for key in fields(Config) if given.get(key.name, False) is not False},
        groups=tuple(group) if group else None,
        decomposition={
            "method": method,
            "clean": False if no_clean else None,
            "electrode": electrode,
            "layout": layout,
        },
        movement={"reject_below": reject_below, "vote": vote, "ramp": ramp, "spare": spare},
    )
    if not settings.source:
        raise EmgdError(
            "No source is given. Name one, as in `emgd run serial:/dev/ttyACM0` or `emgd run sim`, "
            "or set `source` in the config file."
        )
    with journal(), contextlib.ExitStack() as stack:
        daemon = Daemon(settings, stack)
        daemon.run(stopped)
    if daemon.warm_up.is_alive():
        os._exit(0)  # all is closed, and Python cannot safely shut down around a running compiler
