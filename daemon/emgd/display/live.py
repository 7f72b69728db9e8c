"""The live display: passes the daemon's events on to the open pages, and their edits back."""

import asyncio
import contextlib
import math
import signal
import time
from collections.abc import AsyncIterator, Callable
from functools import partial
from pathlib import Path
from typing import Annotated

import msgspec
from aiohttp import WSMsgType, web

from emgd.client import Client, access
from emgd.display import history, wire
from emgd.display.page import MAX_IN_FLIGHT, Interest, Page
from emgd.display.server import answer, new_app
from emgd.display.subscriber import MAX_QUEUED, Subscriber
from emgd.display.trends import query_of, view_of
from emgd.errors import EmgdError
from emgd.events import Event, Status, Unit
from emgd.protocol import Id
from emgd_dsp.settings import MAX_CHANNELS

TICK_S = 0.025  # events are passed on in batches, so that a firing never wakes this process
IDLE_TICK_S = 0.1
HEARTBEAT_S = 0.25  # an empty batch tells the page that it is the daemon that is silent, not this server
STATUS_PERIOD_S = 1.0
MAX_PAGES = 16


class _Op(msgspec.Struct, tag_field="op", kw_only=True):
    """A page's request. Most name a method of Client by their tag, and give its arguments as their fields."""

    run: str | None = None  # of the daemon whose units the page showed


class _Rename(_Op, tag="rename"):
    unit: Id
    name: str


class _Merge(_Op, tag="merge"):
    unit: Id
    other: Id


class _Split(_Op, tag="split"):
    unit: Id


class _Drop(_Op, tag="drop"):
    unit: Id


class _Relearn(_Op, tag="relearn"):
    group: Id


class _Adapt(_Op, tag="adapt"):
    pass


class _Revert(_Op, tag="revert"):
    pass


class _Mark(_Op, tag="mark"):
    text: str


class _Hold(_Op, tag="hold"):
    """It names only the units that change, so that two pages do not undo each other's choice."""

    units: list[Id]
    held: bool


class _Baseline(_Op, tag="baseline"):
    """It is taken from the last seconds of these channels. Without a `factor`, theirs are cleared."""

    channels: Annotated[list[Id], msgspec.Meta(max_length=MAX_CHANNELS)]
    resting: bool = False
    factor: float | None = None


_Request = _Adapt | _Revert | _Rename | _Merge | _Split | _Drop | _Relearn | _Mark | _Hold | _Baseline


class LiveDisplay:
    def __init__(
        self, publish: str | None, control: str | None, key: Path | None, own_daemon: bool = False
    ) -> None:
        """An `own_daemon` is started by this program, so the page must not ask the user to start one."""
        publish = publish or access.default_endpoint("events")
        self._subscriber = Subscriber(publish, key)
        self._chronicler = Subscriber(publish, key, keeps_late=True)  # for Trends, late is as good
        self._chronicler.want(history.TOPICS)
        self._client = Client(publish, control, topics=(), key=key)
        self._snapshot = {"endpoint": publish, "own_daemon": own_daemon}
        self._pages: dict[Page, web.WebSocketResponse] = {}
        self._units: dict[int, Unit] = {}
        self._status: list[Status] = []
        self._status_at = -math.inf
        self._history: history.History | None = None
        self._requests = asyncio.Lock()  # a Client is for one thread at a time

    def app(self) -> web.Application:
        app = new_app("live.html")
        app.router.add_get("/events", self._attend)
        app.router.add_get("/trends", self._trends)
        app.router.add_post("/control", self._control)
        app.cleanup_ctx.append(self._running)
        app.on_shutdown.append(self._close_pages)
        return app

    async def _running(self, app: web.Application) -> AsyncIterator[None]:
        task = asyncio.create_task(self._relay())
        # Pages must not be served without it: end as if told to, and let the `await` below say why.
        task.add_done_callback(lambda _: None if task.cancelled() else signal.raise_signal(signal.SIGTERM))
        yield
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task
        self._subscriber.close()
        self._chronicler.close()
        self._client.close()

    async def _close_pages(self, app: web.Application) -> None:
        await asyncio.gather(*(socket.close() for socket in self._pages.values()))

    async def _relay(self) -> None:
        while True:
            self._subscriber.want({"status"}.union(*(page.topics for page in self._pages)))
            epoch = self._subscriber.epoch
            arrived = self._subscriber.take()
            if self._subscriber.epoch != epoch:
                self._status = []
            if self._subscriber.epoch != epoch or not self._pages:
                self._units.clear()
            self._remember(arrived)
            for page in self._pages:
                page.needs_snapshot |= self._subscriber.epoch != epoch
                page.offer(arrived)
                page.shed(time.monotonic())
                page.due.set()
            past = self._chronicler.take()
            for event in (*past, *(event for event in arrived if isinstance(event, Unit))):
                self._history = history.follow(self._history, event)
            more_waits = len(past) > MAX_QUEUED // 16  # as when a session is replayed fast
            await asyncio.sleep(0 if more_waits else TICK_S if self._pages else IDLE_TICK_S)

    def _remember(self, arrived: list[Event]) -> None:
        for event in arrived:
            if isinstance(event, Status):
                self._status, self._status_at = [event], time.monotonic()
            elif isinstance(event, Unit) and event.gone:
                self._units.pop(event.unit, None)
            elif isinstance(event, Unit):
                self._units[event.unit] = event

    async def _attend(self, request: web.Request) -> web.WebSocketResponse:
        if len(self._pages) >= MAX_PAGES:
            raise web.HTTPServiceUnavailable(text=f"{MAX_PAGES} pages are open already. Close one.")
        socket = web.WebSocketResponse(max_msg_size=1024, compress=False, heartbeat=20.0, timeout=0.5)
        await socket.prepare(request)
        page = Page()
        self._pages[page] = socket
        sender = asyncio.create_task(self._send(page, socket))
        try:
            async for message in socket:
                if message.type != WSMsgType.TEXT:
                    break
                if message.data == "ack":
                    page.in_flight = max(0, page.in_flight - 1)
                else:
                    page.wish = msgspec.json.decode(message.data, type=Interest)
                    page.offer([unit for unit in self._units.values() if unit.group == page.wish.group])
        except msgspec.DecodeError:
            pass
        finally:
            del self._pages[page]
            sender.cancel()
        return socket

    async def _send(self, page: Page, socket: web.WebSocketResponse) -> None:
        """A task for each page, so that a slow one holds up no other."""
        with contextlib.suppress(ConnectionError):
            while await page.due.wait():
                page.due.clear()
                now = time.monotonic()
                if page.in_flight >= MAX_IN_FLIGHT:
                    continue
                if page.needs_snapshot:
                    page.needs_snapshot = False
                    page.waiting = [("snapshot", self._snapshot)]
                    fresh = now - self._status_at < STATUS_PERIOD_S
                    page.offer([status for status in self._status if fresh or status.detail == "stopped"])
                    page.offer([self._units[unit] for unit in sorted(self._units)])
                if page.waiting or now - page.sent_at > HEARTBEAT_S:
                    batch, page.waiting, page.sent_at = page.waiting, [], now
                    page.in_flight += 1
                    await socket.send_bytes(wire.encode(batch))

    async def _trends(self, request: web.Request) -> web.Response:
        return answer(view_of(self._history, query_of(request)))

    async def _control(self, request: web.Request) -> web.Response:
        op = msgspec.json.decode(await request.read(), type=_Request)
        if isinstance(op, _Baseline):
            calls = self._baseline_calls(op)
        elif isinstance(op, _Hold):
            calls = [partial(self._hold, op)]
        else:
            calls = [
                partial(getattr(self._client, str(op.__struct_config__.tag)), **msgspec.structs.asdict(op))
            ]
        async with self._requests:
            for call in calls:
                await asyncio.to_thread(call)
        return answer(None)

    def _hold(self, op: _Hold) -> None:
        held = set(self._client.status().held)
        self._client.hold(sorted(held.union(op.units) if op.held else held.difference(op.units)), run=op.run)

    def _baseline_calls(self, op: _Baseline) -> list[Callable[[], object]]:
        client, past = self._client, self._history
        if op.factor is None:
            return [partial(client.clear_baseline, channel, run=op.run) for channel in op.channels]
        if past is None:
            raise EmgdError("A baseline needs some seconds of signal. Wait, and try again.")
        return [
            partial(client.set_baseline, channel, past.level(channel), op.resting, op.factor, run=op.run)
            for channel in op.channels
        ]
