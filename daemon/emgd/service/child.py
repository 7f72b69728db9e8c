"""A side process, and the link to it. The daemon's end never waits; the child's end may."""

import contextlib
import logging
import os
import pickle
import select
import signal
import socket
import struct
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

LENGTH = struct.Struct("<I")
READ_BYTES = 1 << 17  # at a time, so that a large message costs the hot loop several short slices
MOST_UNSENT_BYTES = 4 << 20  # half a minute of the MUPs of 64 busy channels
NICENESS = 10
SILENT_S = 60.0  # a child that has started and then says nothing for this long has hung
RESTART_S = (0.2, 5.0)  # the wait before a restart doubles from the first to the second
STEADY_S = 60.0  # and begins anew after a child has lived this long

log = logging.getLogger(__name__)


class _Frames:
    """Pickles, each after its length. Both ends are ours, and the socket pair has no name."""

    def __init__(self) -> None:
        self._bytes = bytearray()

    def __bool__(self) -> bool:
        return bool(self._bytes)

    @staticmethod
    def pack(message: object) -> bytes:
        body = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
        return LENGTH.pack(len(body)) + body

    def add(self, data: bytes) -> None:
        self._bytes += data

    def whole(self) -> bool:
        held = len(self._bytes) - LENGTH.size
        return held >= 0 and held >= LENGTH.unpack_from(self._bytes)[0]

    def take(self) -> Any:
        if not self.whole():
            return None
        end = LENGTH.size + LENGTH.unpack_from(self._bytes)[0]
        with memoryview(self._bytes)[LENGTH.size : end] as body:
            message = pickle.loads(body)
        del self._bytes[:end]
        return message


class Child:
    """Runs a module at low priority, and again if it dies or hangs."""

    def __init__(self, module: str) -> None:
        self.restarts = 0  # counted at the death, so that the alarm need not wait
        self._module = module
        self._wait_s = RESTART_S[0]
        self._restart_at: float | None = None
        self._heard_at: float | None = None
        self._spawn()

    @property
    def alive(self) -> bool:
        return self._restart_at is None

    @property
    def has_more(self) -> bool:
        """Whether a message, or part of one, is waiting to be received."""
        return self._frames.whole() or (self.alive and bool(self._frames) and bool(self._readable.poll(0)))

    def begin(self, message: object, descriptor: int) -> None:
        """Send a child its first message, and with it an open file."""
        if self.alive:
            self._unsent += _Frames.pack(message)
            with contextlib.suppress(OSError):  # it has died, which the next read will show
                del self._unsent[: socket.send_fds(self._socket, [self._unsent], [descriptor])]

    def send(self, message: object) -> bool:
        """Queue a message. Return False if the child is dead, or too far behind to be given more."""
        if not self.alive or len(self._unsent) > MOST_UNSENT_BYTES:
            return False
        self._unsent += _Frames.pack(message)
        self._flush()
        return True

    def receive(self, now: float) -> Any:
        """Return the next message, or None."""
        message = self._frames.take()
        if message is None and self.alive and self._readable.poll(0):
            try:
                data = self._socket.recv(READ_BYTES)
            except OSError:
                data = b""
            if not data:
                self._bury(now, "ended")
                return None
            self._heard_at = now
            self._frames.add(data)
            message = self._frames.take()
        return message

    def tend(self, now: float) -> bool:
        """Call this often. Return True if the child has just been restarted."""
        if self._restart_at is None:
            self._flush()
            if self._heard_at is not None and now - self._heard_at > SILENT_S and not self._readable.poll(0):
                self._bury(now, "hung")
            return False
        if now < self._restart_at or self._process.poll() is None:
            return False
        try:
            self._spawn()
        except OSError as error:
            log.warning("The %s cannot be restarted: %s.", self._name, error.strerror)
            self._restart_at = now + RESTART_S[1]
            return False
        self._restart_at = None
        return True

    def close(self) -> None:
        self._stop()
        self._process.wait()

    @property
    def _name(self) -> str:
        return self._module.rpartition(".")[2]

    def _spawn(self) -> None:
        ours, theirs = socket.socketpair()
        with theirs:
            # In a group of its own, so that Ctrl-C reaches the daemon alone, which ends things in order.
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", self._module, str(theirs.fileno())],
                stdin=subprocess.PIPE,
                pass_fds=[theirs.fileno()],
                process_group=0,
            )
        niceness = os.getpriority(os.PRIO_PROCESS, 0) + NICENESS
        os.setpriority(os.PRIO_PROCESS, self._process.pid, niceness)
        ours.setblocking(False)
        self._socket, self._frames, self._unsent = ours, _Frames(), bytearray()
        self._readable = select.poll()
        self._readable.register(ours, select.POLLIN)
        self._born_at = time.monotonic()
        self._heard_at = None

    def _flush(self) -> None:
        if self._unsent:
            with contextlib.suppress(OSError):  # it is busy, or dead
                del self._unsent[: self._socket.send(self._unsent)]

    def _stop(self) -> None:
        self._process.kill()
        self._socket.close()
        if self._process.stdin:
            self._process.stdin.close()

    def _bury(self, now: float, fate: str) -> None:
        self._stop()
        self.restarts += 1
        if now - self._born_at > STEADY_S:
            self._wait_s = RESTART_S[0]
        log.warning("The %s %s, and is restarted in %g s.", self._name, fate, self._wait_s)
        self._restart_at = now + self._wait_s
        self._wait_s = min(2 * self._wait_s, RESTART_S[1])


class Parent:
    """The child's end of the link."""

    def __init__(self, descriptor: int) -> None:
        self.descriptors: list[int] = []  # the open files that have come
        self._socket = socket.socket(fileno=descriptor)
        self._frames = _Frames()

    def send(self, *messages: object) -> None:
        if messages:
            self._socket.sendall(b"".join(map(_Frames.pack, messages)))

    def receive(self, timeout_s: float) -> list[Any]:
        """Return all that has come, after waiting at most `timeout_s` for the first of it."""
        while select.select([self._socket], [], [], timeout_s)[0]:
            data, descriptors, _, _ = socket.recv_fds(self._socket, READ_BYTES, 1)
            if not data:
                raise ConnectionResetError
            self.descriptors += descriptors
            self._frames.add(data)
            timeout_s = 0
        return list(iter(self._frames.take, None))


def serve(work: Callable[[Parent], None]) -> None:
    """The main function of a side process."""
    # A service manager signals every process at once; the daemon would take this one's end for a fault.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_daemon, daemon=True).start()
    parent = Parent(int(sys.argv[1]))
    try:
        work(parent)
    except (ConnectionResetError, BrokenPipeError):
        os._exit(0)


def _end_with_daemon() -> None:
    """Standard input is a pipe that only the daemon holds, so even its SIGKILL ends this read."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)
