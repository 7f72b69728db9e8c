"""What the drivers of devices share."""

import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable

from emgd_drivers.source import Block
from emgd_drivers.stream.notices import Notices


class Driver(ABC):
    """One read of a device may give no block, or several. They are handed out one at a time."""

    def __init__(self) -> None:
        self.notices = Notices()
        self._blocks: deque[Block] = deque()

    @abstractmethod
    def _receive(self, timeout_s: float) -> Iterable[Block]:
        """Read the device once."""

    def read(self, timeout_s: float) -> Block | None:
        deadline = time.monotonic() + timeout_s
        while not self._blocks:
            self._blocks.extend(self._receive(timeout_s))
            if (timeout_s := deadline - time.monotonic()) <= 0:
                break
        return self._blocks.popleft() if self._blocks else None
