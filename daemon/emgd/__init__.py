"""Intramuscular EMG in, motor-unit firings out.

The public Python API is `Client`, `EmgdError` and the event types in `emgd.events`.
"""

import importlib
from typing import TYPE_CHECKING, Any

from emgd.errors import EmgdError

if TYPE_CHECKING:
    from emgd import events
    from emgd.client import Client

__all__ = ["Client", "EmgdError", "events"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `emgd --help` loads neither numpy nor ZeroMQ.
    if name == "Client":
        return importlib.import_module("emgd.client").Client
    if name == "events":
        return importlib.import_module("emgd.events")
    raise AttributeError(f"module 'emgd' has no attribute {name!r}")
