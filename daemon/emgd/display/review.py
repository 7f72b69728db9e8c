"""The review's routes: finished decompositions, and edits to them."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Self

import msgspec
from aiohttp import web

from emgd.batch.export import EDITED
from emgd.display.exporting import Export, report_age
from emgd.display.record import Record
from emgd.display.server import answer, new_app, printed_page
from emgd.display.splitting import Lasso
from emgd.errors import EmgdError
from emgd.storage.edits import Edit, Sample
from emgd.storage.exports import parse_exports
from emgd.storage.manifest import find_results
from emgd.storage.results import REPORT
from emgd.text import unicode

FLUSH_S = 3.0  # without an edit, before a long firings.edited.csv is written


class _Query(msgspec.Struct):
    record: str  # its name, or its place in the list
    channel: int = 1
    start: int = 0
    stop: int = 0
    high_pass_hz: Annotated[int, msgspec.Meta(ge=0, le=1000)] = 0
    unit: int = 0
    # What the page showed, as in `Record.state`. A request that names another state is refused.
    result: str | None = None
    revision: str | None = None


class _Seed(msgspec.Struct):
    sample: Sample


class _Exports(msgspec.Struct):
    exports: list[str] = []


class ReviewDisplay:
    def __init__(
        self, folders: Callable[[], Mapping[str, Path]], changed: Callable[[], None] = lambda: None
    ) -> None:
        """`folders` gives the decompositions by name. `changed` is called after each edit."""
        self._folders, self._changed = folders, changed
        self._open: dict[Path, Record] = {}  # one is held at a time
        self._unflushed: dict[Path, Record] = {}
        self._exports: dict[Path, Export] = {}
        self._turn = asyncio.Lock()
        self._writing = asyncio.Lock()  # an edit waits for a flush, however long, but the view does not

    @classmethod
    def of(cls, folder: Path) -> Self:
        if not (found := find_results(folder)):
            cause = "holds no finished decomposition" if folder.is_dir() else "is not a folder"
            raise EmgdError(
                f"{folder} {cause}. Run `emgd decompose RECORDING --out DIR`, then `emgd display DIR`."
            )
        names = [unicode(each.name or each.resolve().name) for each in found]
        review = cls(lambda: dict(zip(names, found, strict=True)))
        if len(found) == 1:
            review._record(found[0])  # now, so that its faults are told in the terminal
        return review

    def app(self) -> web.Application:
        app = new_app("review.html")
        app.router.add_get("/records", self._list)
        app.router.add_get("/record", self._describe)
        app.router.add_get("/verdicts", self._verdicts)
        app.router.add_get("/stretch", self._stretch)
        app.router.add_get("/features", self._features)
        app.router.add_get("/report", self._report)
        app.router.add_post("/{change:edit|split|create|undo|redo}", self._change)
        app.router.add_get("/export", self._export_state)
        app.router.add_post("/export", self._export)
        app.router.add_post("/stop-export", self._stop_export)
        app.on_shutdown.append(self._stop_exports)
        app.cleanup_ctx.append(self._flushing)
        return app

    async def _list(self, request: web.Request) -> web.Response:
        return answer(list(self._folders()))

    async def _describe(self, request: web.Request) -> web.Response:
        return await self._work(request, lambda record, query: record.describe(query.channel))

    async def _verdicts(self, request: web.Request) -> web.Response:
        return await self._work(request, lambda record, _: record.shortfalls())

    async def _stretch(self, request: web.Request) -> web.Response:
        return await self._work(
            request,
            lambda record, query: record.stretch(query.channel, query.start, query.stop, query.high_pass_hz),
        )

    async def _features(self, request: web.Request) -> web.Response:
        return await self._work(request, lambda record, query: record.features(query.unit).view())

    async def _change(self, request: web.Request) -> web.Response:
        body = await request.read()

        def change(record: Record, query: _Query) -> dict[str, str]:
            with record.writing():
                _check_state(record, query)  # again, now that nobody else can write
                match request.match_info["change"]:
                    case "edit":
                        record.edit(msgspec.json.decode(body, type=Edit))
                    case "split":
                        record.split(msgspec.json.decode(body, type=Lasso))
                    case "create":
                        record.create(query.channel, msgspec.json.decode(body, type=_Seed).sample)
                    case "undo":
                        record.log.undo()
                    case "redo":
                        record.log.redo()
            return record.state

        async with self._writing:
            response = await self._work(request, change)
        self._changed()
        return response

    async def _export(self, request: web.Request) -> web.Response:
        exports = parse_exports(msgspec.json.decode(await request.read(), type=_Exports).exports)
        await self._work(request, lambda record, _: None)
        folder = self._query(request)[0]
        if folder in self._exports and self._exports[folder].running:
            raise EmgdError("The results are being written already. Wait for that, or stop it.")
        self._exports[folder] = Export(folder, exports)
        return answer(None)

    async def _export_state(self, request: web.Request) -> web.Response:
        folder = self._query(request)[0]
        latest = self._exports.get(folder)
        return answer({"report": report_age(folder, latest), **(latest.view if latest else {})})

    async def _stop_export(self, request: web.Request) -> web.Response:
        if latest := self._exports.get(self._query(request)[0]):
            await latest.stop()
        return answer(None)

    async def _stop_exports(self, app: web.Application) -> None:
        await asyncio.gather(*(export.stop() for export in self._exports.values()))

    async def _report(self, request: web.Request) -> web.Response:
        return printed_page(self._query(request)[0] / EDITED / REPORT)

    async def _work(self, request: web.Request, job: Callable[[Record, _Query], Any]) -> web.Response:
        folder, query = self._query(request)

        def work() -> web.Response:
            record = self._record(folder)
            _check_state(record, query)
            return answer(job(record, query))

        async with self._turn:
            response = await asyncio.to_thread(work)
            if self._open[folder].log.unflushed:
                self._unflushed[folder] = self._open[folder]
            return response

    def _query(self, request: web.Request) -> tuple[Path, _Query]:
        query, folders = msgspec.convert(dict(request.query), _Query, strict=False), self._folders()
        by_place = {str(place): folder for place, folder in enumerate(folders.values())}
        if (folder := folders.get(query.record) or by_place.get(query.record)) is None:
            raise EmgdError("There is no such record. Reload the page.")
        return folder, query

    def _record(self, folder: Path) -> Record:
        if folder not in self._open or self._open[folder].replaced:
            self._open = {folder: Record(folder)}
        return self._open[folder]

    async def _flushing(self, app: web.Application) -> AsyncIterator[None]:
        def flush(record: Record) -> None:
            # edits.json is what counts, and the next edit tries again.
            with contextlib.suppress(OSError, EmgdError), record.writing():
                record.log.flush()

        async def when_idle() -> None:
            while True:
                before = {folder: record.log.edited for folder, record in self._unflushed.items()}
                await asyncio.sleep(FLUSH_S)
                for folder, edited in before.items():
                    if self._unflushed[folder].log.edited is edited:
                        async with self._writing:
                            await asyncio.to_thread(flush, self._unflushed.pop(folder))

        task = asyncio.create_task(when_idle())
        yield
        task.cancel()
        for record in self._unflushed.values():
            flush(record)


def _check_state(record: Record, query: _Query) -> None:
    record.log.refresh()
    if query.result not in (None, record.state["result"]):
        raise web.HTTPConflict(
            text="This recording has been decomposed again, so nothing was done. Look at its new units first."
        )
    if query.revision not in (None, record.state["revision"]):
        raise web.HTTPConflict(
            text="This record was edited in another tab or program, so nothing was done. "
            "The page now shows those edits."
        )
