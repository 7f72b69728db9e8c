"""Who may use the display. It shows a patient's signal, and can change the daemon's units."""

import hmac
import ipaddress
import secrets

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from emgd.client.access import private_folder
from emgd.errors import EmgdError
from emgd.storage.atomic import write_atomically

HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'self'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def lasting_cookie(port: int) -> str | None:
    """Return a cookie that this user's next server on the port also admits, so that open pages reconnect."""
    try:
        path = private_folder() / "display-secret"
        if not path.exists():
            write_atomically(path, secrets.token_bytes(32))
        return hmac.new(path.read_bytes(), str(port).encode(), "sha256").hexdigest()
    except (EmgdError, OSError):
        return None


def guard(token: str, cookie: str, port: int) -> Middleware:
    """Admit the holder of `token`, or of the `cookie` that a browser is given for it."""
    name = f"emgd-{port}"  # browsers share cookies between a host's ports

    def same(text: str, secret: str) -> bool:
        return hmac.compare_digest(text.encode(errors="replace"), secret.encode())

    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        # Any web site that is open in the browser may send requests to loopback, but not with our Origin.
        origin = request.headers.get("Origin")
        if origin is not None and origin not in (f"http://{request.host}", f"https://{request.host}"):
            raise web.HTTPForbidden(text="The display answers only its own pages. Open its address directly.")
        has_token = same(request.query.get("token", ""), token)
        if not has_token and not same(request.cookies.get(name, ""), cookie):
            raise web.HTTPForbidden(
                text="This page needs its token. Open the whole address that emgd printed when it started."
            )
        if request.path == "/" and "token" in request.query:
            # Into a cookie, so that the token does not stay on screen in the address bar.
            onward = web.HTTPSeeOther("/")
            onward.set_cookie(name, cookie, httponly=True, samesite="Lax")
            raise onward
        return await handler(request)

    return check


async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
    for name, value in HEADERS.items():
        response.headers.setdefault(name, value)
