"""What a format's reader makes of a file, before the user's options are applied."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emgd_drivers.files.units import microvolts_per
from emgd_drivers.limits import check_options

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

    def __post_init__(self) -> None:
        check_options(self.rate_hz, self.scale_uv)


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
    has_gaps: bool = False  # pauses or losses were put in between the stored samples

    def noting(self, *warnings: str) -> "Contents":
        return replace(self, warnings=(*self.warnings, *warnings))


def view(fetch: Fetch, columns: Sequence[int], first: int = 0) -> Fetch:
    """Return a fetch of these columns of another, from its sample `first` on."""
    return lambda start, stop, wanted: fetch(first + start, first + stop, [columns[at] for at in wanted])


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


def rate_of(period_s: float) -> float:
    """Rounded, so that a period of 0.00005 s gives 20000 Hz and not 19999.999999999996."""
    return float(f"{1 / period_s:.12g}")
