"""Intramuscular EMG in, motor-unit firings out.

The public Python API is what `__all__` names: `read`, `decompose`, `load`, `study` and `Decomposer` for
signals at hand, and `Client` and `events` for a running daemon.
"""

import importlib
from typing import TYPE_CHECKING, Any

from emgd.errors import EmgdError

if TYPE_CHECKING:
    from emgd import events
    from emgd.api import Decomposer, Firing, Recording, Reference, Result, Study, decompose, load, read, study
    from emgd.client import Client

__all__ = [
    "Client",
    "Decomposer",
    "EmgdError",
    "Firing",
    "Recording",
    "Reference",
    "Result",
    "Study",
    "decompose",
    "events",
    "load",
    "read",
    "study",
]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `emgd --help` loads neither numpy nor ZeroMQ.
    if name == "Client":
        return importlib.import_module("emgd.client").Client
    if name == "events":
        return importlib.import_module("emgd.events")
    if name in __all__:
        return getattr(importlib.import_module("emgd.api"), name)
    raise AttributeError(f"module 'emgd' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
