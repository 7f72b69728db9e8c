"""Options that several commands share, and how their text is read."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from emgd.errors import EmgdError
from emgd_dsp.settings import MOST_CHANNELS

Group = Annotated[
    list[str] | None,
    typer.Option("--group", metavar="1-4", help="Channels that see the same units. May be repeated."),
]
Channels = Annotated[
    str | None, typer.Option("--channels", metavar="1,3-5", help="Use only these channels of the source.")
]
Rate = Annotated[
    float | None, typer.Option("--rate", metavar="HZ", help="The rate, where the source does not state it.")
]
Scale = Annotated[
    float | None,
    typer.Option("--scale", metavar="UV_PER_COUNT", help="The scale, where the source does not state it."),
]
Publish = Annotated[
    str | None,
    typer.Option("--publish", metavar="ENDPOINT", help="The daemon's events: tcp://... or ipc://..."),
]
Control = Annotated[
    str | None,
    typer.Option("--control", metavar="ENDPOINT", help="The daemon's requests: tcp://... or ipc://..."),
]
ClientKey = Annotated[
    Path | None, typer.Option("--key", metavar="FILE", help="This client's secret key, from `emgd keys`.")
]

# A file may hold more channels than can be decomposed; this only bounds what a typing slip allocates.
HIGHEST_CHANNEL = 64 * MOST_CHANNELS


def parse_channels(text: str, option: str = "--channels") -> tuple[int, ...]:
    """Turn "1,3-5" into indices from 0, in the order given."""
    channels: list[int] = []
    for part in re.split(r"[,;\s]+", re.sub(r"\s*[-\u2013]\s*", "-", text.strip())):
        match = re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", part)
        first, last = (int(match[1]), int(match[2] or match[1])) if match else (0, 0)
        if not 1 <= first <= last <= HIGHEST_CHANNEL:
            raise EmgdError(
                f"{option} {text!r} is not a list of channels. Count from 1, as in 1-4 or 1,3,5-8."
            )
        if twice := set(channels).intersection(range(first - 1, last)):
            raise EmgdError(f"{option} {text!r} names channel {min(twice) + 1} twice. Name it once.")
        channels += range(first - 1, last)
    return tuple(channels)


def parse_groups(texts: Sequence[str] | None, channels: int) -> tuple[tuple[int, ...], ...]:
    """Return every group's channel indices, from 0. A channel that no text names is its own group."""
    groups = [tuple(sorted(parse_channels(text, "--group"))) for text in texts or ()]
    joined: set[int] = set()
    for group in groups:
        if group[-1] >= channels:
            raise EmgdError(
                f"--group names channel {group[-1] + 1}, but there are only {channels}. "
                f"Name channels from 1 to {channels}; after --channels, they count from 1 again."
            )
        if twice := joined.intersection(group):
            raise EmgdError(f"Channel {min(twice) + 1} is in two groups. Name it in one --group only.")
        joined.update(group)
    return tuple(sorted(groups + [(channel,) for channel in range(channels) if channel not in joined]))
