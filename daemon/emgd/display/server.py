"""The web server that the live display and the review share."""

import asyncio
import contextlib
import errno
import os
import re
import secrets
import signal
import socket
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from emgd import system
from emgd.display import wire
from emgd.display.guard import add_headers, guard, is_loopback, lasting_cookie
from emgd.errors import EmgdError
from emgd.service.systemd import Notifier
from emgd_drivers.errors import SourceError
from emgd_dsp.errors import DataError

STATIC = Path(__file__).parent / "static"
DEFAULT_PORT = 8750
MAX_REQUEST_BYTES = 8192  # a lasso is the longest
NICENESS = 10  # added to the process's own, so that the daemon gets a contested core first
TOKEN = re.compile(r"[A-Za-z0-9_.~-]{16,256}")  # safe as it is in an address and in a cookie
# Named here because Python's table comes from the system, and browsers refuse a module of the wrong type.
TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}


@dataclass(frozen=True)
class Listener:
    socket: socket.socket
    token: str
    cookie: str  # what a browser keeps in the token's place

    @property
    def port(self) -> int:
        return int(self.socket.getsockname()[1])

    @property
    def address(self) -> str:
        """What to open in a browser."""
        host = self.socket.getsockname()[0]
        if host in ("0.0.0.0", "::"):
            host = socket.gethostname()
        elif ":" in host:
            host = f"[{host}]"
        return f"http://{host}:{self.port}/?token={self.token}"


def give_way() -> None:
    """Lower this process's priority. Call it before any thread starts: on Linux each thread has its own."""
    with contextlib.suppress(AttributeError, OSError):
        os.nice(NICENESS)


def listen(host: str, port: int | None, token: str | None) -> Listener:
    """Open the port: the given one, or else the default or, where that is taken, any free one."""
    if token is not None and not TOKEN.fullmatch(token):
        raise EmgdError(
            "the token must be 16 to 256 letters, digits, '-', '_', '.' or '~'. "
            "Give such a one, or none to have one made."
        )
    opened = _open_port(host, port)
    # A token that the user chose is revoked by changing it, and one for other machines by a restart.
    cookie = lasting_cookie(opened.getsockname()[1]) if token is None and is_loopback(host) else None
    token = token or secrets.token_urlsafe(18)
    return Listener(opened, token, cookie or token)


def _open_port(host: str, port: int | None) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, DEFAULT_PORT if port is None else port), family=family)
    except OSError as error:
        if error.errno != errno.EADDRINUSE:
            raise EmgdError(
                f"cannot serve the display on {host}: {error.strerror}. "
                "Give --host an address of this machine, and --port a number above 1023."
            ) from None
    if port is None:
        return _open_port(host, 0)
    raise EmgdError(f"port {port} is in use. Give another with --port, or --port 0 for any free one.")


def new_app(front: str) -> web.Application:
    """An application that serves `front` at the root, and every file of static/ by its name."""
    app = web.Application(middlewares=[_explain], client_max_size=MAX_REQUEST_BYTES)
    files = {path.name: path for path in STATIC.iterdir() if path.suffix in TYPES}

    async def send(request: web.Request) -> web.Response:
        path = files.get(request.match_info.get("name", front))
        if path is None:
            raise web.HTTPNotFound
        return web.Response(body=path.read_bytes(), content_type=TYPES[path.suffix], charset="utf-8")

    app.router.add_get("/", send)
    app.router.add_get("/static/{name}", send)
    return app


def printed_page(page: Path | bytes) -> web.Response:
    """Send a report. It has its style within it, and may load and run nothing."""
    try:
        body = page if isinstance(page, bytes) else page.read_bytes()
    except OSError:
        raise web.HTTPNotFound(text="There is no report yet.") from None
    policy = "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'self'"
    return web.Response(
        body=body, content_type="text/html", charset="utf-8", headers={"Content-Security-Policy": policy}
    )


def answer(message: Any) -> web.Response:
    return web.Response(body=wire.encode(message), content_type="application/octet-stream")


@web.middleware
async def _explain(request: web.Request, handler: Handler) -> web.StreamResponse:
    """A refusal goes to the page as one line of text, which it shows."""
    try:
        return await handler(request)
    except (EmgdError, SourceError, DataError) as error:
        raise web.HTTPBadRequest(text=str(error)) from None
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise web.HTTPBadRequest(text=f"The request is not understood ({error}). Reload the page.") from None


def serve(
    app: web.Application,
    listener: Listener,
    ready: Callable[[], object],
    go_on: Callable[[], bool] = lambda: True,
) -> None:
    """Serve until SIGINT or SIGTERM, or until `go_on` says no."""
    app.middlewares.insert(0, guard(listener.token, listener.cookie, listener.port))
    app.on_response_prepare.append(add_headers)

    async def run() -> None:
        stop = asyncio.Event()
        loop = asyncio.get_running_loop()
        for number in system.stop_signals():
            try:
                loop.add_signal_handler(number, stop.set)
            except NotImplementedError:  # on Windows
                signal.signal(number, lambda *_: loop.is_closed() or loop.call_soon_threadsafe(stop.set))
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=1.0)
        await runner.setup()
        try:
            await web.SockSite(runner, listener.socket).start()
            ready()
            notifier = Notifier()
            notifier.ready()
            while go_on() and not stop.is_set():
                notifier.alive()
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(stop.wait(), 0.25)
        finally:
            await runner.cleanup()

    with contextlib.suppress(KeyboardInterrupt):
        asyncio.run(run())
