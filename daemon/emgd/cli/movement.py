"""`emgd movement`: from a calibration to a tested decoder."""

import typer

from emgd.cli import movement_live as live_commands
from emgd.cli import movement_offline as offline_commands

movement = typer.Typer(
    help="Drive a prosthesis: calibrate, analyse, train and test a decoder.",
    no_args_is_help=True,
)
for command in (
    live_commands.calibrate,
    offline_commands.analyse,
    offline_commands.select,
    offline_commands.train,
    offline_commands.adapt,
    offline_commands.evaluate,
    offline_commands.decode,
    live_commands.test,
    live_commands.subject,
):
    movement.command()(command)
