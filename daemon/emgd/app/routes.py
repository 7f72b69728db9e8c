"""The app's page, with the live display and the review inside it."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import Any, TypeVar

import msgspec
from aiohttp import web

from emgd.app.acquisition import Choice
from emgd.app.description import Description
from emgd.app.register import Step
from emgd.app.session import Session
from emgd.display.live import LiveDisplay
from emgd.display.review import ReviewDisplay
from emgd.display.server import answer, new_app, printed_page
from emgd.errors import EmgdError
from emgd.exam.controls import make_norms
from emgd.exam.patient import patient_page
from emgd.exam.wording import without_flags
from emgd.storage.results import REPORT
from emgd.text import unicode_within
from emgd_drivers import survey
from emgd_drivers.errors import SourceError

POLL_S = 0.3
Result = TypeVar("Result")


class _Named(msgspec.Struct):
    name: str


class _MadeOn(msgspec.Struct):
    exam: str | None = None  # which was open on the page


class _New(msgspec.Struct):
    same_person: bool = False
    step: Step | None = None
    after: str | None = None


class _Exams(msgspec.Struct):
    names: list[str]


class _Found(msgspec.Struct):
    name: str
    file: str


class _Take(msgspec.Struct):
    take: str | None = None


class AppDisplay:
    def __init__(self, session: Session) -> None:
        self._session, self._turn = session, asyncio.Lock()
        self._actions: dict[str, tuple[Any, Callable[[Any], object]]] = {
            "new": (
                _New,
                lambda said: session.new(
                    said.step or ("muscle" if said.same_person else "person"), said.after
                ),
            ),
            "delete": (_Exams, lambda said: session.delete(said.names)),
            "open": (_Named, lambda said: session.open(said.name)),
            "describe": (Description, session.describe),
            "norms": (_Named, lambda said: session.use_norms(said.name)),
            "apply-norms": (dict, lambda _: session.apply_norms()),
            "remake": (dict, lambda _: session.reviewed()),
            "dismiss": (dict, lambda _: session.dismiss()),
            "point": (_Found, lambda said: session.point_to(said.name, said.file)),
            "connect": (Choice, session.connect),
            "disconnect": (dict, lambda _: session.disconnect()),
            "start": (dict, lambda _: session.acquisition.start()),
            "stop": (_Take, lambda said: session.acquisition.stop(said.take)),
            "add": (Choice, session.add_file),
            "remove": (_Named, lambda said: session.remove(said.name)),
        }

    def app(self) -> web.Application:
        session, app = self._session, new_app("app.html")
        app.router.add_get("/state", self._state)
        app.router.add_get("/files", self._files)
        app.router.add_post("/devices", self._devices)
        app.router.add_get("/people", self._people)
        app.router.add_get("/report", self._report)
        app.router.add_get("/patient", self._patient)
        app.router.add_post("/make-norms", self._make_norms)
        app.router.add_post(f"/do/{{action:{'|'.join(self._actions)}}}", self._act)
        app.add_subapp(
            "/live/", LiveDisplay(session.acquisition.publish, session.acquisition.control, None).app()
        )
        app.add_subapp("/review/", ReviewDisplay(session.decompositions, session.reviewed).app())
        app.cleanup_ctx.append(self._polling)
        return app

    async def _state(self, request: web.Request) -> web.Response:
        return answer(self._session.view)

    async def _files(self, request: web.Request) -> web.Response:
        return answer(await asyncio.to_thread(self._session.folder.listing, request.query.get("in", "")))

    async def _devices(self, request: web.Request) -> web.Response:
        """LSL is looked for only when asked, since that calls out to the network."""
        find = survey.lsl_devices if "lsl" in request.query else survey.serial_devices
        return answer([device._asdict() for device in await asyncio.to_thread(find)])

    async def _people(self, request: web.Request) -> web.Response:
        sought = request.query.get("find", "")
        return answer(unicode_within(await self._in_turn(lambda: self._session.people(sought))))

    async def _report(self, request: web.Request) -> web.Response:
        return printed_page(self._session.folder.inside(self._asked_for(request) / REPORT))

    async def _patient(self, request: web.Request) -> web.Response:
        register, name = self._session.register, self._asked_for(request).name

        def gather() -> tuple[list[Path], str]:
            visit = register.load(name).visit_key
            names = register.of_person(register.person_of(name))
            return [self._session.folder.exam(each, to_measure=True) for each in names], visit

        return printed_page(await asyncio.to_thread(patient_page, *await self._in_turn(gather)))

    async def _make_norms(self, request: web.Request) -> web.Response:
        """A name stands for all examinations of its person. Measuring is slow, so it takes no turn."""
        session, body = self._session, await request.read()
        register, names = session.register, msgspec.json.decode(body, type=_Exams).names

        def gather() -> list[Path]:
            people = {register.person_of(name) for name in names if name in register.exams}
            own = (name for person in people for name in register.of_person(person))
            return [
                session.folder.exam(name, to_measure=True)
                for name in sorted(own)
                if register.exams[name].recordings
            ]

        rows, remarks = await asyncio.to_thread(make_norms, await self._in_turn(gather))
        await self._in_turn(lambda: session.use_own_norms(rows, names), body)
        return answer(unicode_within(remarks))

    async def _act(self, request: web.Request) -> web.Response:
        (kind, act), body = self._actions[request.match_info["action"]], await request.read()
        said = msgspec.json.decode(body, type=kind)
        await self._in_turn(lambda: act(said), body)
        return answer(self._session.view)

    def _asked_for(self, request: web.Request) -> Path:
        return self._session.folder.inside(
            self._session.folder.exams / request.query.get("exam", self._session.name)
        )

    async def _in_turn(self, work: Callable[[], Result], body: bytes = b"{}") -> Result:
        """Do it, unless the request was made on another examination than the open one."""

        def attempt() -> Result:
            try:
                self._session.check_open(msgspec.json.decode(body, type=_MadeOn).exam)
                return work()
            except OSError as error:
                raise EmgdError(
                    f"{error.filename}: {error.strerror}. Make room, or allow writing there."
                ) from None
            except (EmgdError, SourceError) as error:
                raise EmgdError(without_flags(str(error))) from None
            finally:
                self._session.refresh()

        async with self._turn:
            return await asyncio.to_thread(attempt)

    async def _polling(self, app: web.Application) -> AsyncIterator[None]:
        stop = asyncio.Event()

        async def poll() -> None:
            while not stop.is_set():
                async with self._turn:
                    await asyncio.to_thread(self._session.poll)
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(stop.wait(), POLL_S)

        task = asyncio.create_task(poll())
        yield
        stop.set()
        await task
