"""What all events share."""

from typing import ClassVar, Self

import msgspec
import numpy as np
from numpy.typing import ArrayLike, NDArray

VERSION = 1

Figures = dict[str, int | float | bool | None]  # named in docs/reference/events.md


class Trace(msgspec.Struct, frozen=True):
    """An array of microvolts: little-endian float32, the last index running fastest."""

    shape: tuple[int, ...]
    data: bytes

    @classmethod
    def of(cls, values: ArrayLike) -> Self:
        array = np.asarray(values, "<f4")
        return cls(array.shape, array.tobytes())

    @property
    def array(self) -> NDArray[np.float32]:
        return np.frombuffer(self.data, "<f4").reshape(self.shape)

    def __repr__(self) -> str:
        return f"Trace(shape={self.shape})"


class Event(msgspec.Struct, kw_only=True):
    """What every event holds. The daemon fills these in as it sends."""

    topic: ClassVar[str]

    v: int = VERSION
    run: str = ""  # names this start of the daemon
    seq: int = 0  # counts up within the topic
    sent_unix_s: float = 0.0
