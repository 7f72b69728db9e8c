"""The route of the Trends view, and the display of a recorded session."""

import asyncio
import threading
from collections import defaultdict
from collections.abc import AsyncIterator, Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any

import msgspec
from aiohttp import web

from emgd.display.bins import DAY_S
from emgd.display.history import TOPICS, History, follow
from emgd.display.server import answer, new_app
from emgd.errors import EmgdError
from emgd.events import Event, Firing, Rate, Status, UnitRate
from emgd.storage import event_log
from emgd.storage.manifest import find_results
from emgd.storage.recorded_session import events_of, records_in
from emgd.text import unicode

RATE_STRIDE = 10  # a log has 20 `rate` events a second, and a history takes two


class _Query(msgspec.Struct):
    channel: Annotated[int, msgspec.Meta(ge=1)] = 1
    span_s: Annotated[float, msgspec.Meta(ge=1, le=DAY_S)] = 300
    to_s: Annotated[float, msgspec.Meta(gt=DAY_S)] | None = None  # without it, the latest moment
    part: Annotated[int, msgspec.Meta(ge=0)] = 0  # of a recorded session


def query_of(request: web.Request) -> _Query:
    return msgspec.convert(dict(request.query), _Query, strict=False)


def view_of(history: History | None, query: _Query) -> dict[str, Any]:
    return history.view(query.channel, query.span_s, query.to_s) if history else {}


def is_session(folder: Path) -> bool:
    """Whether `emgd run --record` wrote into the folder, and no decomposition waits there for review."""
    return any(folder.glob(f"*{event_log.SUFFIX}")) and not find_results(folder)


class _Reading:
    """Some records' events, read into a history by a thread, so that the page shows them as they come."""

    def __init__(self, headers: Sequence[Path]) -> None:
        self.history: History | None = None
        self.problems: list[str] = []
        self.turn, self.stopped = threading.Lock(), False
        self.thread = threading.Thread(target=self._read, args=[headers], daemon=True)
        self.thread.start()

    def _read(self, headers: Sequence[Path]) -> None:
        for header in headers:
            try:
                for event in _events(header):
                    if self.stopped:
                        return
                    with self.turn:
                        self.history = follow(self.history, event)
            except EmgdError as error:
                self.problems.append(str(error))


def _events(header: Path) -> Iterator[Event]:
    """Yield what a history takes. Rates were logged only while someone subscribed: else firings give them."""
    rates, has_rates = 0, False  # how many were logged since the last status, and whether any before it
    trains: dict[tuple[int, int], list[float]] = defaultdict(list)

    def is_wanted(topic: str) -> bool:
        nonlocal rates
        if topic == "rate":
            rates += 1
            return rates % RATE_STRIDE == 1
        return not has_rates if topic == "firing" else topic in TOPICS or topic == "unit"

    for event in events_of(header, is_wanted):
        if isinstance(event, Firing):
            trains[event.group, event.unit].append(event.time_s)
            continue
        if isinstance(event, Status):
            if not (has_rates or rates) and event.rate_hz:
                units = [
                    UnitRate(group, unit, (len(times) - 1) / (max(times) - min(times)))
                    for (group, unit), times in trains.items()
                    if max(times) > min(times)
                ]
                yield Rate(event.sample, event.sample / event.rate_hz, units, [], run=event.run)
            rates, has_rates = 0, rates > 0
            trains.clear()
        yield event


class SessionDisplay:
    """Each run of the daemon is a part of its own, since the next may be another patient's."""

    def __init__(self, folder: Path) -> None:
        runs: dict[object, list[Path]] = {}
        for header in records_in(folder):
            runs.setdefault(event_log.read_head(header.with_suffix(event_log.SUFFIX)).get("run"), []).append(
                header
            )
        self._parts = list(runs.values())[::-1]
        self._open = 0, _Reading(self._parts[0])

    def app(self) -> web.Application:
        app = new_app("session.html")
        app.router.add_get("/trends", self._trends)
        app.cleanup_ctx.append(self._reading)
        return app

    async def _trends(self, request: web.Request) -> web.Response:
        query = query_of(request)
        if query.part >= len(self._parts):
            raise EmgdError("The session has no such part. Reload the page.")
        if query.part != self._open[0]:
            self._open[1].stopped = True
            self._open = query.part, _Reading(self._parts[query.part])
        reading = self._open[1]

        def view() -> dict[str, Any]:
            with reading.turn:
                return view_of(reading.history, query)

        about = {"reading": reading.thread.is_alive(), "problems": reading.problems}
        names = [unicode(headers[0].stem) for headers in self._parts]
        return answer(await asyncio.to_thread(view) | about | {"parts": names})

    async def _reading(self, app: web.Application) -> AsyncIterator[None]:
        yield
        self._open[1].stopped = True
