"""`emgd demo`: a simulated board, the daemon and the display."""

from typing import Annotated

import typer

from emgd.cli.display import Port
from emgd.errors import EmgdError
from emgd_dsp.settings import MAX_CHANNELS


def demo(
    channels: Annotated[int, typer.Option(min=1, max=MAX_CHANNELS, help="How many needles to simulate.")] = 2,
    grid: Annotated[bool, typer.Option("--grid", help="Simulate a surface grid instead.")] = False,
    port: Port = None,
) -> None:
    """Start a simulated board, the daemon and the display, and print the address to open."""
    from emgd.display.demo import demo_daemon
    from emgd.display.live import LiveDisplay
    from emgd.display.server import give_way, listen, serve

    listener = listen("127.0.0.1", port, None)
    with listener.socket, demo_daemon("sim:electrode=grid" if grid else f"sim:channels={channels}") as daemon:
        give_way()  # only now, or the daemon would inherit it
        serve(
            LiveDisplay(daemon.publish, daemon.control, None, own_daemon=True).app(),
            listener,
            ready=lambda: typer.echo(f"The demo is at {listener.address}  (Ctrl-C ends it)"),
            go_on=lambda: daemon.process.poll() is None,
        )
        if status := daemon.process.poll():
            raise EmgdError(f"the demo's daemon ended with status {status}. Run `emgd run sim` to see why.")
