"""The interface between a driver and the daemon."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray


class AuxChannel(NamedTuple):
    """A channel that is not EMG, such as a force or a trigger. Its values are in its own unit."""

    label: str
    unit: str
    digital: bool = False  # one line of a device's digital input: 0 or 1, with no unit


@dataclass(frozen=True)
class StreamInfo:
    """What a source delivers."""

    name: str
    rate_hz: float
    labels: tuple[str, ...]
    rail_uv: float | None = None  # the converter's full scale, where it is known
    live: bool = True  # False where the host sets the pace, so that its timing says nothing of a device
    large_blocks: bool = False  # True where waits of over 10 ms between blocks are normal, and no fault
    aux: tuple[AuxChannel, ...] = ()  # `labels` and `channels` are the EMG's alone
    skipped: tuple[int, ...] = ()  # where --group counts a channel that turned out not to be EMG, from 0

    @property
    def channels(self) -> int:
        return len(self.labels)


class Block(NamedTuple):
    """Consecutive samples. Where `first` lies past the end of the block before, the rest were lost.

    A driver gives its device's counter as it is, wrapping at 32 bits or restarting; with no counter,
    it counts from 0 at each `open`. The array belongs to the caller.
    """

    first: int
    samples: NDArray[np.float32]  # (samples, channels): the EMG in microvolts, and then any `aux` channels


class Source(Protocol):
    """A board, a stream or a recording. One thread uses it.

    It may also have `notices()`, which returns what is wrong just now as {kind: message with the remedy},
    and `time_of(counter)`: when the device says that it took a recent sample, on time.monotonic(), or None.
    """

    def open(self, timeout_s: float) -> StreamInfo | None:
        """Connect. Return None if the device has not yet described itself, to be called again.

        Raises SourceError where it cannot be used.
        """

    def read(self, timeout_s: float) -> Block | None:
        """Return what has arrived as soon as there is any, or None after the timeout.

        Raises SourceError when the device is gone, and EOFError at the end of a recording.
        """

    def close(self) -> None:
        """Release the device. It may be opened again."""
