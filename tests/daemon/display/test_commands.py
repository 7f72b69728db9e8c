import contextlib
import http.client
import json
import os
import signal
import socket
from pathlib import Path

import pytest
from support.daemon import FIRST_START_S, eventually
from support.display import Display

from emgd import Client
from emgd.display.review import ReviewDisplay
from emgd.display.server import DEFAULT_PORT, listen
from emgd.errors import EmgdError

TOKEN = "a-token-of-some-length"
UPGRADE = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "AAAAAAAAAAAAAAAAAAAAAA==",
}


def ask(display, path, body=None, **headers):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", display.port, timeout=90)) as connection:
        connection.request("GET" if body is None else "POST", path, body, headers)
        response = connection.getresponse()
        response.text = response.read().decode(errors="replace")
        return response


def admitted(display):
    """The cookie that the printed address earns."""
    return ask(display, "/?" + display.address.partition("?")[2]).headers["Set-Cookie"].partition(";")[0]


def test_the_demo_runs_beside_a_taken_port_refuses_strangers_and_ends_whole():
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # then it is taken already
            stack.enter_context(socket.create_server(("127.0.0.1", DEFAULT_PORT)))
        demo = stack.enter_context(Display("demo", "--channels", 1, installed=True))
        assert demo.port != DEFAULT_PORT
        pid = demo.process.pid
        (daemon,) = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        *_, publish, _, control, _ = Path(f"/proc/{daemon}/cmdline").read_text().split("\0")
        with Client(publish, control, timeout_s=FIRST_START_S) as client:
            assert eventually(lambda: client.status().state == "running", FIRST_START_S)
        niceness = os.getpriority(os.PRIO_PROCESS, 0)
        assert os.getpriority(os.PRIO_PROCESS, pid) == min(19, niceness + 10)
        assert os.getpriority(os.PRIO_PROCESS, int(daemon)) <= niceness

        own = f"localhost:{demo.port}"
        assert ask(demo, "/", Host=own).status == ask(demo, "/events", **UPGRADE).status == 403
        assert ask(demo, "/control", '{"op": "relearn", "group": 1}').status == 403
        holder = {"Host": own, "Cookie": admitted(demo)}
        assert "default-src 'self'" in ask(demo, "/", **holder).headers["Content-Security-Policy"]
        assert ask(demo, "/events", Origin=f"http://{own}", **holder, **UPGRADE).status == 101
        for origin in "http://site.example", "http://localhost:1", "null":
            assert ask(demo, "/events", Origin=origin, **holder, **UPGRADE).status == 403
            assert ask(demo, "/control", '{"op": "relearn"}', Origin=origin, **holder).status == 403
        assert ask(demo, "/static/..%2Fserver.py", **holder).status == 404
        for body in (
            "{",
            '{"op": "close"}',
            '{"op": "drop", "unit": 1e40}',
            f'{{"op": "drop", "unit": {10**40}}}',
        ):
            assert ask(demo, "/control", body, **holder).status == 400

        assert demo.stop(signal.SIGINT) == 0
        assert not Path(f"/proc/{daemon}").exists()
        assert not Path(publish.removeprefix("ipc://")).parent.exists()


def test_a_token_guards_every_route(decomposed):
    folder = decomposed()
    drop = json.dumps({"op": "drop", "unit": 1})
    with Display("display", folder, "--port", 0, "--token", TOKEN) as display:
        assert display.address.endswith(f"/?token={TOKEN}")
        for path in "/", "/?token=wr%C3%B6ng", "/static/review.js", "/record?record=0":
            assert ask(display, path).status == 403
        assert ask(display, "/edit?record=0", drop, Cookie=f"emgd-{display.port}=wrong").status == 403
        assert not (folder / "edits.json").exists()

        welcome = ask(display, f"/?token={TOKEN}", Host="ward-3")
        assert (welcome.status, welcome.headers["Location"]) == (303, "/")
        cookie = welcome.headers["Set-Cookie"].partition(";")[0]
        assert ask(display, "/edit?record=0", drop, Cookie=cookie, Origin="http://site.example").status == 403
        assert ask(display, "/edit?record=0", drop, Cookie=cookie, Host="ward-3").status == 200
        for query in "record=1", "record=x", "record=0&channel=3", "record=0&start=9&stop=2":
            assert ask(display, f"/stretch?{query}", Cookie=cookie).status == 400


def test_each_start_has_a_new_token_and_an_open_page_outlasts_it(decomposed):
    folder = decomposed()
    with Display("display", folder, "--port", 0) as first:
        assert ask(first, "/records").status == 403
        cookie = admitted(first)
    with Display("display", folder, "--port", first.port) as second:
        old = "/?" + first.address.partition("?")[2]
        assert ask(second, old).status == 403
        assert ask(second, "/records", Cookie=cookie).status == 200
    with Display("display", folder, "--port", first.port, "--token", TOKEN) as third:
        assert ask(third, "/records", Cookie=cookie).status == 403


def test_mistakes_name_their_remedy(tmp_path, decomposed):
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(EmgdError, match=r"in use.*--port"):
        listen("127.0.0.1", taken.getsockname()[1], None)
    with pytest.raises(EmgdError, match="16 to 256"):
        listen("127.0.0.1", 0, "short")
    with pytest.raises(EmgdError, match=r"no finished decomposition.*emgd decompose"):
        ReviewDisplay.of(tmp_path)
    folder = decomposed()
    (tmp_path / "record.hea").unlink()
    with pytest.raises(EmgdError, match=r"has gone.*Put it back"):
        ReviewDisplay.of(folder)
