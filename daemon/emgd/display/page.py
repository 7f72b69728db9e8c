"""One open page: what it asks for, and the events that wait for it."""

import asyncio
from collections.abc import Iterable
from typing import Annotated, Any, Literal

import msgspec

from emgd.events import Aux, Cleaned, Event, Firing, Mup, Raw, Signal, Trace, Trigger, Unit
from emgd_dsp.trust.errors import Errors

# A biofeedback trial goes on while its page is hidden, so all that it needs is among these.
ALWAYS = frozenset(
    {"aux", "trigger", "status", "alarm", "unit", "site", "firing", "revision", "rate", "cue", "interference"}
)
MAX_IN_FLIGHT = 8  # batches that the page has not acknowledged, so that old ones cannot pile up in TCP
MAX_WAITING = 8_000  # events
MAX_WAIT_S = 1.0


class Interest(msgspec.Struct, frozen=True):
    """What the page's view needs, beyond ALWAYS."""

    topics: frozenset[Literal["raw", "cleaned", "mup", "signal", "movement"]] = frozenset()
    channel: Annotated[int, msgspec.Meta(ge=1)] = 1  # whose samples to send
    group: int = 0  # whose MUPs, and whose units' waveforms


class Page:
    def __init__(self) -> None:
        self.wish = Interest()
        self.due = asyncio.Event()  # set when there may be something to send
        self.in_flight = 0
        self.needs_snapshot = True
        self.sent_at = 0.0
        self.waiting: list[tuple[str, Any]] = []

    @property
    def topics(self) -> frozenset[str]:
        return ALWAYS | self.wish.topics

    def offer(self, offered: Iterable[Event]) -> None:
        topics = self.topics
        for event in offered:
            if event.topic in topics and (fields := self._view(event)) is not None:
                self.waiting.append((event.topic, fields))

    def shed(self, now: float) -> None:
        """Drop everything that waits for a page that has fallen behind. It starts afresh when it can."""
        if len(self.waiting) > MAX_WAITING or now - self.sent_at > MAX_WAIT_S:
            self.waiting.clear()
            self.needs_snapshot = True

    def _view(self, event: Event) -> Any:
        """As much of an event as this page draws; None for nothing."""
        match event:
            case Firing():
                return event.group, event.unit, event.time_s, round(event.certainty, 2)
            case Aux():
                return event.channel, event.time_s, event.value
            case Trigger():
                return event.channel, event.time_s, event.rising
            case Mup():
                unassigned = event.unit is None and event.group == self.wish.group
                return (event.group, event.time_s) if unassigned else None
            case Raw() | Cleaned():
                channel, samples = self.wish.channel, event.samples.array
                if channel > samples.shape[1]:
                    return None
                return msgspec.structs.asdict(event) | {
                    "channel": channel,
                    "samples": samples[:, channel - 1],
                }
            case Unit():
                if event.group != self.wish.group:
                    event = msgspec.structs.replace(event, template=None, shimmer=None, best_shimmer=None)
                train = event.train
                trusted = train is not None and train.valid and Errors(train.missed, train.false).trusted
                return _with_arrays(event) | {"trusted": trusted}
            case Signal():
                return _with_arrays(event)
        return event


def _with_arrays(event: Event) -> dict[str, Any]:
    fields = msgspec.structs.asdict(event)
    return {name: value.array if isinstance(value, Trace) else value for name, value in fields.items()}
