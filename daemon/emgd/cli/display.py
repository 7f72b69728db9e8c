"""`emgd display`: the web display, for a running daemon or a finished decomposition."""

from pathlib import Path
from typing import Annotated

import typer

from emgd.cli.options import ClientKey, Control, Publish
from emgd.errors import EmgdError

Port = Annotated[
    int | None,
    typer.Option(
        "--port",
        min=0,
        max=65535,
        metavar="N",
        help="The page's port. Default: 8750, or a free one if that is taken.",
    ),
]
Host = Annotated[
    str,
    typer.Option(metavar="ADDRESS", help="Where to serve the page; 0.0.0.0 serves other machines too."),
]
Token = Annotated[
    str | None,
    typer.Option(
        envvar="EMGD_DISPLAY_TOKEN", help="What a browser must present. Default: a new one at each start."
    ),
]


def display(
    folder: Annotated[
        Path | None,
        typer.Argument(
            metavar="[DIR]",
            help="What `emgd decompose` wrote, to review; or `emgd run --record`, for its trends.",
        ),
    ] = None,
    publish: Publish = None,
    control: Control = None,
    key: ClientKey = None,
    host: Host = "127.0.0.1",
    port: Port = None,
    token: Token = None,
) -> None:
    """Show a running daemon in the browser, a recorded session's trends, or a decomposition to review."""
    from emgd.display.server import give_way, listen, serve
    from emgd.display.trends import SessionDisplay, is_session

    if folder is not None and (publish or control or key):
        raise EmgdError(
            "a review talks to no daemon. Leave out either DIR, or --publish, --control and --key."
        )
    give_way()
    if folder is None:
        from emgd.display.live import LiveDisplay

        app = LiveDisplay(publish, control, key).app()
    elif is_session(folder):
        app = SessionDisplay(folder).app()
    else:
        from emgd.display.review import ReviewDisplay

        app = ReviewDisplay.of(folder).app()
    listener = listen(host, port, token)
    serve(app, listener, lambda: typer.echo(f"The display is at {listener.address}  (Ctrl-C ends it)"))
