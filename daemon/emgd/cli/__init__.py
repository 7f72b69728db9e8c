"""The `emgd` command. Each module here imports what is heavy only when its command runs."""

import importlib
import os
import sys

import typer

from emgd.errors import EmgdError
from emgd_drivers.errors import SourceError
from emgd_dsp.errors import DataError

# Each is a module here with a function, or a Typer group, of its own name.
COMMANDS = (
    "demo",
    "run",
    "watch",
    "display",
    "decompose",
    "score",
    "simulate",
    "info",
    "devices",
    "keys",
    "movement",
)


def build() -> typer.Typer:
    app = typer.Typer(
        help="Intramuscular EMG in, motor-unit firings out. Research software, not a medical device.",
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
    try:
        build()()
    except (EmgdError, SourceError, DataError) as error:
        sys.exit(f"emgd: {error}")
