"""The review's routes: finished decompositions, and edits to them."""

import asyncio
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import msgspec
from aiohttp import web

from emgd.display.record import Record
from emgd.display.server import answer, new_app
from emgd.edits import Edit
from emgd.errors import EmgdError
from emgd.results import find_results


class _Query(msgspec.Struct):
    record: int
    channel: int = 1
    start: int = 0
    stop: int = 0
    high_pass_hz: Annotated[int, msgspec.Meta(ge=0, le=1000)] = 0


class ReviewDisplay:
    def __init__(self, folder: Path) -> None:
        self._folders = find_results(folder)
        if not self._folders:
            cause = "holds no finished decomposition" if folder.is_dir() else "is not a folder"
            raise EmgdError(
                f"{folder} {cause}. Run `emgd decompose RECORDING --out DIR`, then `emgd display DIR`."
            )
        # One is held at a time. A lone one is opened now, so that its faults are told in the terminal.
        self._open = {0: Record(self._folders[0])} if len(self._folders) == 1 else {}
        self._turn = asyncio.Lock()

    def app(self) -> web.Application:
        app = new_app("review.html")
        app.router.add_get("/records", self._list)
        app.router.add_get("/record", self._describe)
        app.router.add_get("/stretch", self._stretch)
        app.router.add_post("/edit", self._edit)
        app.router.add_post("/{step:undo|redo}", self._step)
        return app

    async def _list(self, request: web.Request) -> web.Response:
        return answer([folder.resolve().name.encode(errors="replace").decode() for folder in self._folders])

    async def _describe(self, request: web.Request) -> web.Response:
        return await self._work(request, lambda record, query: record.describe(query.channel))

    async def _stretch(self, request: web.Request) -> web.Response:
        return await self._work(
            request,
            lambda record, query: record.stretch(query.channel, query.start, query.stop, query.high_pass_hz),
        )

    async def _edit(self, request: web.Request) -> web.Response:
        edit = msgspec.json.decode(await request.read(), type=Edit)
        return await self._work(request, lambda record, _: record.edit(edit))

    async def _step(self, request: web.Request) -> web.Response:
        undo = request.match_info["step"] == "undo"
        return await self._work(request, lambda record, _: record.log.undo() if undo else record.log.redo())

    async def _work(self, request: web.Request, job: Callable[[Record, _Query], Any]) -> web.Response:
        query = msgspec.convert(dict(request.query), _Query, strict=False)
        if not 0 <= query.record < len(self._folders):
            raise EmgdError("There is no such record. Reload the page.")

        def work() -> web.Response:
            if query.record not in self._open:
                self._open = {query.record: Record(self._folders[query.record])}
            return answer(job(self._open[query.record], query))

        async with self._turn:
            return await asyncio.to_thread(work)
