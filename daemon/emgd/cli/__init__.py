"""The `emgd` command. Each module here imports what is heavy only when its command runs."""

import atexit
import gc
import importlib
import io
import os
import sys
from typing import Annotated

import typer

from emgd import system
from emgd.errors import EmgdError
from emgd.text import unicode
from emgd_drivers.errors import SourceError
from emgd_dsp.errors import DataError

# Each is a module here with a function, or a Typer group, of its own name.
COMMANDS = (
    "app",
    "demo",
    "run",
    "replay",
    "watch",
    "display",
    "decompose",
    "study",
    "exam",
    "norms",
    "patient",
    "export",
    "score",
    "simulate",
    "info",
    "devices",
    "keys",
    "compile",
    "movement",
)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        typer.echo(f"emgd {version('emgd')}")
        raise typer.Exit


def _global_options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit."),
    ] = False,
) -> None:
    pass


def build() -> typer.Typer:
    app = typer.Typer(
        help="Intramuscular EMG in, motor-unit firings out. Research software, not a medical device.",
        callback=_global_options,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
    )
    for name in COMMANDS:
        command = getattr(importlib.import_module(f"{__name__}.{name}"), name)
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    return app


def main() -> None:
    # The matrices are small: BLAS threads would only spin, on cores that the hot path needs.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    system.use_fine_clock()
    atexit.register(gc.freeze)  # with numba loaded, Python's last search for garbage takes 0.2 s
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for a name that the terminal's encoding lacks
    try:
        build()()
    except (EmgdError, SourceError, DataError) as error:
        sys.exit(unicode(f"emgd: {error}"))
