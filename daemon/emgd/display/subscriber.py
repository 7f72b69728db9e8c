"""The display's subscription to the daemon: only the topics that a page needs now, and never a backlog."""

import math
import time
from collections.abc import Set
from pathlib import Path

import msgspec

from emgd import events
from emgd.client.subscription import Subscription
from emgd.events import Event, Unit

MAX_QUEUED = 4_000  # events; over a second of 32 channels
MAX_LAG_S = 1.0  # events that waited longer would be shown as live when they are not
SILENT_S = 1.5  # a daemon sends its status every second, so one that is silent for longer is gone


class Subscriber:
    """Follows one daemon at a time. `epoch` counts up whenever what was heard before no longer holds."""

    def __init__(self, endpoint: str, key: Path | None, keeps_late: bool = False) -> None:
        self.epoch, self._keeps_late = 0, keeps_late
        self._topics: set[str] = set()
        self._run: str | None = None
        self._heard_at = -math.inf
        self._least_delay_s = math.inf
        self._unit_seq: int | None = None
        self._subscription = Subscription(endpoint, key, MAX_QUEUED)

    def want(self, topics: Set[str]) -> None:
        self._subscription.want(topics)
        if "unit" not in topics:
            self._unit_seq = None
        self._topics = set(topics)

    def take(self) -> list[Event]:
        """Return what has arrived, without waiting."""
        taken: list[Event] = []
        for _ in range(MAX_QUEUED):
            if (frames := self._subscription.receive(deadline=0)) is None:
                break
            try:
                event = events.decode(frames[0].decode(errors="replace"), frames[-1])
            except (KeyError, msgspec.DecodeError):
                continue
            now = time.monotonic()
            if self._run not in (None, event.run) and now - self._heard_at < SILENT_S:
                continue  # another daemon behind the same proxy
            self._heard_at = now
            if self._has_lost_track(event, now):
                self._subscription.reconnect()
                self._run, self._least_delay_s, self._unit_seq = event.run, math.inf, None
                self.epoch += 1
                return taken if self._keeps_late else []
            self._run = event.run
            if event.topic in self._topics:
                taken.append(event)
        return taken

    def close(self) -> None:
        self._subscription.close()

    def _has_lost_track(self, event: Event, now: float) -> bool:
        # The daemon's clock may be another host's, so lag is taken against the promptest event so far.
        delay_s = now - event.sent_unix_s
        self._least_delay_s = min(self._least_delay_s, delay_s)
        missed_unit = False
        if isinstance(event, Unit) and "unit" in self._topics:
            missed_unit = self._unit_seq not in (None, event.seq - 1)
            self._unit_seq = event.seq
        is_late = not self._keeps_late and delay_s - self._least_delay_s > MAX_LAG_S
        return self._run not in (None, event.run) or missed_unit or is_late
