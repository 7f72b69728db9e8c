"""TCP for drivers. A handshake is a generator that yields while it waits, so it never holds up the daemon."""

import contextlib
import errno
import select
import socket
import time
import weakref
from collections.abc import Callable, Generator
from typing import Generic, TypeVar

from emgd_drivers.address import Endpoint
from emgd_drivers.errors import SourceError

Result = TypeVar("Result")
Steps = Generator[None, None, Result]

POLL_S = 0.001
CONNECT_S = 3.0
READ_BYTES = 1 << 20  # 0.1 s of the fastest source; the kernel is asked to hold four times as much


class Handshake(Generic[Result]):
    """Runs `steps` a slice at a time, and from the start again once they have ended or failed."""

    def __init__(self, steps: Callable[[], Steps[Result]]) -> None:
        self._make_steps = steps
        self._steps: Steps[Result] | None = None

    def advance(self, timeout_s: float, wait: Callable[[float], object] = time.sleep) -> Result | None:
        steps, self._steps = self._steps or self._make_steps(), None
        deadline = time.monotonic() + timeout_s
        while True:
            try:
                next(steps)
            except StopIteration as done:
                result: Result = done.value
                return result
            if time.monotonic() >= deadline:
                self._steps = steps
                return None
            wait(POLL_S)

    def abandon(self) -> None:
        self._steps = None  # Python closes a generator with its last reference


def pause(duration_s: float) -> Steps[None]:
    deadline = time.monotonic() + duration_s
    while time.monotonic() < deadline:
        yield


class Connection:
    """Raises SourceError with the message `gone` once the other end has closed."""

    def __init__(self, connected: socket.socket, gone: str) -> None:
        self._socket, self._gone = connected, gone
        self._buffer = memoryview(bytearray(READ_BYTES))
        weakref.finalize(self, connected.close)

    def send(self, data: bytes) -> None:
        """For a short command, which goes in one piece."""
        try:
            self._socket.sendall(data)
        except OSError as error:
            raise SourceError(self._gone) from error

    def has_data(self, timeout_s: float = 0.0) -> bool:
        return bool(select.select((self._socket,), (), (), timeout_s)[0])

    def receive(self, timeout_s: float = 0.0) -> bytes:
        """What has arrived, as soon as there is any; empty after the timeout."""
        if not self.has_data(timeout_s):
            return b""
        try:
            count = self._socket.recv_into(self._buffer)
        except BlockingIOError:
            return b""
        except OSError as error:
            raise SourceError(self._gone) from error
        if not count:
            raise SourceError(self._gone)
        return bytes(self._buffer[:count])

    def close(self) -> None:
        self._socket.close()


def connect(endpoint: Endpoint, gone: str, remedy: str) -> Steps[Connection]:
    """`remedy` is for when none of the host's addresses takes the connection."""
    try:
        addresses = socket.getaddrinfo(*endpoint, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        raise SourceError(f"there is no host called {endpoint.host}. Give its IP address.") from error
    failure = OSError("no address")
    for family, kind, _, _, address in sorted(addresses, key=lambda entry: entry[0]):  # IPv4 first
        with contextlib.ExitStack() as stack:
            end = stack.enter_context(socket.socket(family, kind))
            end.setblocking(False)
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            with contextlib.suppress(OSError):
                end.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 * READ_BYTES)
            try:
                with contextlib.suppress(BlockingIOError):
                    end.connect(address)
                deadline = time.monotonic() + CONNECT_S
                while not any(select.select((), (end,), (end,), 0)):  # Windows reports failure in the third
                    if time.monotonic() > deadline:
                        raise TimeoutError(0, "no answer")
                    yield
                if number := end.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                    raise OSError(number, "refused" if number == errno.ECONNREFUSED else "unreachable")
            except OSError as error:
                failure = error
                continue
            stack.pop_all()
            return Connection(end, gone)
    raise SourceError(f"nothing answers at {endpoint} ({failure.strerror}). {remedy}") from failure
