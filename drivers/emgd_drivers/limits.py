"""What any source may deliver, before channels are chosen. Checked before memory is set aside for it."""

import math
from collections.abc import Iterable

from emgd_drivers.errors import SourceError

MAX_CHANNELS = 512
MIN_RATE_HZ = 1.0
MAX_RATE_HZ = 200_000.0


def check_stream(name: str, channels: int, rate_hz: float) -> None:
    if not 1 <= channels <= MAX_CHANNELS:
        raise SourceError(
            f"{name} has {channels} channels, and emgd reads 1 to {MAX_CHANNELS}. Set it to send that many."
        )
    if not MIN_RATE_HZ <= rate_hz <= MAX_RATE_HZ:
        raise SourceError(
            f"{name} has a rate of {rate_hz:g} Hz, and emgd reads {MIN_RATE_HZ:g} to {MAX_RATE_HZ:g} Hz. "
            "Correct the rate that it declares."
        )


def check_options(rate_hz: float | None, scale_uv: float | None) -> None:
    for option, value in (("--rate", rate_hz), ("--scale", scale_uv)):
        if value is not None and not 0 < value < math.inf:
            raise SourceError(f"{option} is {value:g}. Give a number above 0.")


def check_channels(name: str, chosen: Iterable[int], available: int, option: str = "--channels") -> None:
    """`chosen` count from 0."""
    for channel in chosen:
        if not 0 <= channel < available:
            raise SourceError(
                f"{name} has no channel {channel + 1}. Give {option} numbers from 1 to {available}."
            )
