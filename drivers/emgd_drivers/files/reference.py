"""The reference signal: a channel, such as force, that is carried along beside the EMG."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from emgd_drivers.errors import SourceError
from emgd_drivers.files.contents import Contents
from emgd_drivers.files.units import microvolts_per

PIECE = 1 << 16
NONE = "none"  # what a user gives to have no reference


@dataclass(frozen=True)
class ReferenceChannel:
    label: str
    unit: str  # as the file spells it; the values are in it
    rate_hz: float
    length: int
    read: Callable[[int, int], NDArray[np.float64]]  # (start, stop), within the length

    def at(self, times_s: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the values at rising times that lie close together. The ends are held beyond them."""
        return self.at_places(times_s * self.rate_hz)

    def at_places(self, places: NDArray[np.float64]) -> NDArray[np.float64]:
        start = int(np.clip(places[0], 0, self.length - 1))
        stop = int(np.clip(places[-1] + 2, start + 1, self.length))
        return np.interp(places, np.arange(start, stop), self.read(start, stop))

    def means(self, size: int) -> NDArray[np.float64]:
        """Return the mean of each `size` samples; NaN where all are lost."""
        parts, step = [], size * max(1, PIECE // size)
        for start in range(0, self.length, step):
            values = self.read(start, min(start + step, self.length))
            held, edges = np.isfinite(values), np.arange(0, len(values), size)
            with np.errstate(invalid="ignore"):
                parts.append(
                    np.add.reduceat(np.where(held, values, 0), edges) / np.add.reduceat(held * 1, edges)
                )
        return np.concatenate(parts)


def find_reference(contents: Contents, wanted: str | None, name: str) -> int | None:
    """Return the channel that a number from 1 or a label names; with neither, the only force channel."""
    channels = contents.channels
    if wanted is None:
        forces = [
            index for index, channel in enumerate(channels) if channel.kind == "force" and channel.length
        ]
        return forces[0] if len(forces) == 1 else None
    text, labels = wanted.strip().casefold(), [channel.label.strip().casefold() for channel in channels]
    if text == NONE:
        return None
    if text.isdecimal():
        found = [int(text) - 1] if 0 < int(text[:9]) <= len(channels) else []
    else:
        found = [index for index, label in enumerate(labels) if label == text]
        found = found or [index for index, label in enumerate(labels) if text in label]
    if len(found) != 1 or not channels[found[0]].length:
        listing = ", ".join(f"{index + 1} ({c.label[:40]!r})" for index, c in enumerate(channels[:20]))
        raise SourceError(
            f"{name} has {'several channels' if len(found) > 1 else 'no channel'} {wanted!r}. "
            f"Give --reference one of its channels, by number or label: {listing}."
        )
    return found[0]


def reference_channel(contents: Contents, index: int, label: str, rate_hz: float) -> ReferenceChannel:
    channel = contents.channels[index]
    per_unit = microvolts_per(channel.unit)
    gain = channel.scale_uv / (per_unit or 1) if channel.scale_uv else channel.gain
    unit = "uV" if channel.scale_uv and not per_unit else channel.unit

    def read(start: int, stop: int) -> NDArray[np.float64]:
        return (contents.fetch(start, stop, [index])[:, 0] - channel.zero) * gain

    return ReferenceChannel(label, unit, rate_hz, channel.length, read)
