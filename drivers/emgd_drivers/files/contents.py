"""What a format's reader makes of a file, before the user's options are applied."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emgd_drivers.errors import SourceError
from emgd_drivers.files.refusals import MAX_FILE_CHANNELS as MAX_FILE_CHANNELS
from emgd_drivers.files.units import microvolts_per

Counts = NDArray[np.float64]  # a file's own numbers, (samples, channels); NaN where lost

# fetch(start, stop, channels): the channels share one rate, and the span lies within their length.
Fetch = Callable[[int, int, Sequence[int]], Counts]


@dataclass(frozen=True)
class ReadOptions:
    """What a user may say about a file."""

    rate_hz: float | None = None
    scale_uv: float | None = None  # microvolts for each 1 of the file's numbers
    channels: tuple[int, ...] | None = None  # indices from 0
    stream: str | None = None  # which stream, MAT variable or block
    raw: str | None = None  # "TYPE[,CHANNELS[,OFFSET]]"
    reference: str | None = None  # the channel to carry along: its label, its number from 1, or "none"
    generic: bool = False  # know no vendor's layout and no kind of channel, as older results were read

    def __post_init__(self) -> None:
        for option, value in (("--rate", self.rate_hz), ("--scale", self.scale_uv)):
            if value is not None and not 0 < value < math.inf:
                raise SourceError(f"{option} is {value:g}. Give a number above 0.")


@dataclass(frozen=True)
class Channel:
    label: str
    length: int
    rate_hz: float | None = None
    scale_uv: float | None = None  # None where the file does not give a voltage
    unit: str = ""  # as the file spells it
    zero: float = 0.0  # the count that stands for no voltage
    rail: float | None = None  # full scale, in counts from `zero`
    guessed: bool = False  # the scale is only the format's usual one, so the user must confirm it
    gain: float = 1.0  # where it is no voltage: its `unit` for each count
    kind: str = ""  # what it is, such as "force" or "trigger", if it is known not to be EMG


@dataclass(frozen=True)
class Contents:
    format: str
    channels: tuple[Channel, ...]
    fetch: Fetch
    warnings: tuple[str, ...] = ()
    doubt: str = ""  # why the layout is only a guess, and the option that settles it
    has_gaps: bool = False  # pauses or losses were put in between the stored samples


def counted_channel(
    label: str,
    length: int,
    rate_hz: float | None,
    unit: str,
    gain: float = 1.0,
    offset: float = 0.0,
    dtype: Any = float,
) -> Channel:
    """Return a channel whose value, in its unit, is count * gain + offset."""
    per_unit, zero, rail = microvolts_per(unit), -offset / gain if gain else 0.0, rail_of(np.dtype(dtype))
    rail = rail - abs(zero) if rail and rail > abs(zero) else None
    return Channel(label, length, rate_hz, per_unit and per_unit * gain, unit, zero, rail, gain=gain)


def rail_of(dtype: np.dtype[Any]) -> float | None:
    return 2.0 ** (8 * dtype.itemsize - 1) - 1 if dtype.kind in "iV" else None


def size_warnings(name: str, held: int, promised: int) -> tuple[str, ...]:
    """What to say of a file that holds so many samples, all of which are used, and promises so many."""
    if held < promised:
        return (f"{name} is cut short: it holds {held} of its {promised} samples. Those are used.",)
    unfinished = f"The header of {name} was not finished: it states {promised} samples. All {held} are used."
    return (unfinished,) * (held > promised)
