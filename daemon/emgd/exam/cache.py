"""What was measured is kept beside the report, so that only what has changed is measured again."""

from contextlib import suppress
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from emgd.exam.pool import Alike
from emgd.exam.sites import Site
from emgd.storage.formats import DAMAGE
from emgd.storage.norms import METHOD

CACHE = ".measured"


@dataclass
class Measured:
    sites: list[Site]
    warnings: list[str]


@dataclass
class Cache:
    measurer: str = field(default_factory=lambda: f"{version('emgd')} {METHOD}")
    recordings: dict[str, Measured] = field(default_factory=dict)  # by a key of all that each rests on
    compared: dict[str, Alike] = field(default_factory=dict)


def load_cache(folder: Path) -> Cache:
    """One that is missing, damaged or another version's is as good as empty."""
    fresh = Cache()
    with suppress(OSError, *DAMAGE):
        kept = msgspec.msgpack.decode((folder / CACHE).read_bytes(), type=Cache, dec_hook=_unpacked)
        return kept if kept.measurer == fresh.measurer else fresh
    return fresh


def encode_cache(cache: Cache) -> bytes:
    return msgspec.msgpack.encode(cache, enc_hook=_packed)


def _packed(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    return value.dtype.str, value.shape, value.tobytes()


def _unpacked(_: type, packed: Any) -> Any:
    dtype, shape, data = packed
    return np.frombuffer(data, dtype).reshape(shape)
