import contextlib
from pathlib import Path
from typing import Annotated

import typer

from emgd.cli import options
from emgd.cli.run import Insecure, Keys, LslMarkers, LslRates, Osc, stop_signalled
from emgd.errors import EmgdError


def replay(
    session: Annotated[
        Path, typer.Argument(help="A folder that `emgd run --record` wrote, or one .hea in it.")
    ],
    speed: Annotated[float, typer.Option(metavar="X", help="A multiple of the recorded pace, or inf.")] = 1.0,
    from_s: Annotated[
        float, typer.Option("--from", metavar="SECONDS", help="Start this long after the first sample.")
    ] = 0.0,
    loop: Annotated[bool, typer.Option("--loop", help="Start again at the end, as a new run.")] = False,
    publish: options.Publish = None,
    control: options.Control = None,
    osc: Osc = None,
    lsl_markers: LslMarkers = False,
    lsl_rates: LslRates = False,
    keys: Keys = None,
    insecure: Insecure = False,
) -> None:
    """Publish a recorded session's events again, for the display and for controllers."""
    stopped = stop_signalled()

    from emgd.config import Config
    from emgd.service.journal import journal
    from emgd.service.replay import Replay

    if not speed > 0:
        raise EmgdError(f"--speed is {speed:g}. Give a number above 0, such as 0.5 or 10.")
    if not from_s >= 0:
        raise EmgdError(f"--from is {from_s:g}. Give the seconds since the session's first sample.")
    config = Config(
        publish=publish,
        control=control,
        keys=keys,
        insecure=insecure,
        osc=osc,
        lsl_markers=lsl_markers,
        lsl_rates=lsl_rates,
    )
    with journal(), contextlib.ExitStack() as stack:
        Replay(session, config, speed, stopped, stack).run(from_s, loop)
