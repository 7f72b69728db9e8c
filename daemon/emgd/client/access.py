"""Who may reach the daemon: private endpoints by default, and CURVE keys for any other address."""

import contextlib
import errno
import ipaddress
import os
import socket as sockets
import stat
import threading
import time
from pathlib import Path
from typing import Literal

import zmq
from zmq.utils import z85
from zmq.utils.monitor import recv_monitor_message

from emgd import system
from emgd.client import rendezvous
from emgd.client.keys import ALLOWED, SERVER, allowed_keys, read_keys
from emgd.errors import EmgdError
from emgd.system import MAX_IPC_BYTES

MAX_CLIENTS = 128  # connections an endpoint; each holds a queue and a file descriptor
HANDSHAKE_MS = 5_000  # a peer that connects and says nothing gives up its place after this
ZAP_ENDPOINT = "inproc://zeromq.zap.01"  # where libzmq asks whether to admit a peer (ZeroMQ RFC 27)

Socket = zmq.Socket[bytes]


def default_endpoint(name: Literal["events", "control"]) -> str:
    """Return an endpoint in $EMGD_RUNTIME_DIR, or else in a folder that only this user can enter."""
    if chosen := os.environ.get("EMGD_RUNTIME_DIR"):
        return f"ipc://{Path(chosen).absolute()}/{name}"
    return f"ipc://{private_folder()}/{name}"


def private_folder() -> Path:
    """Return this user's runtime folder, which nobody else can enter."""
    folder = system.runtime_folder()
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        found = folder.lstat()
    except OSError as error:
        raise EmgdError(
            f"cannot make {folder}: {error.strerror}. Name a folder in EMGD_RUNTIME_DIR."
        ) from error
    # Anyone can make a folder of this name under /tmp, and would then stand in for the daemon.
    if not stat.S_ISDIR(found.st_mode) or not system.is_private(found):
        raise EmgdError(f"{folder} is not private to you. Remove it, or name a folder in EMGD_RUNTIME_DIR.")
    return folder


def connected(kind: int, endpoint: str, key: Path | str | None = None, max_queued: int = 1000) -> Socket:
    """Return a client's socket, which connects in the background."""
    socket: Socket = zmq.Context.instance().socket(kind)
    socket.linger, socket.rcvhwm = 0, max_queued
    # Without these, a daemon that returns after a long absence is found only minutes later.
    socket.connect_timeout = socket.handshake_ivl = HANDSHAKE_MS
    try:
        connect(socket, endpoint, key)
    except BaseException:
        socket.close()
        raise
    return socket


def connect(socket: Socket, endpoint: str, key: Path | str | None = None) -> None:
    """Connect a client's socket. The key is for TCP; file permissions guard an ipc endpoint."""
    scheme, address = _split(endpoint)
    if scheme == "tcp":
        socket.ipv6 = address.startswith("[")
        endpoint = f"tcp://{_numeric(address)}"
        if key is not None:
            keys = read_keys(Path(key), "public-key", "secret-key", "server-key")
            socket.curve_publickey, socket.curve_secretkey, socket.curve_serverkey = keys
    elif rendezvous.NEEDED:
        if not (found := rendezvous.read(Path(address))):
            return  # the caller connects anew when `incarnation` changes
        endpoint = f"tcp://127.0.0.1:{found[0]}"
        socket.curve_publickey, socket.curve_secretkey, socket.curve_serverkey = found[1]
    try:
        socket.connect(endpoint)
    except zmq.ZMQError as error:
        raise EmgdError(
            f"cannot connect to {endpoint}: {zmq.strerror(error.errno or 0)}. Check the address."
        ) from error


def is_by_file(endpoint: str) -> bool:
    """Whether the endpoint's true address changes with each daemon, so that ZeroMQ cannot reconnect to it."""
    return rendezvous.NEEDED and endpoint.startswith("ipc://")


def incarnation(endpoint: str) -> object:
    """For such an endpoint, a value that changes with its daemon."""
    return rendezvous.read(Path(_split(endpoint)[1])) if is_by_file(endpoint) else None


def wait_for(endpoint: str, timeout_s: float) -> bool:
    """Wait until such an endpoint has a daemon. For any other, ZeroMQ does the waiting."""
    deadline = time.monotonic() + timeout_s
    while is_by_file(endpoint) and not rendezvous.is_served(Path(_split(endpoint)[1])):
        if time.monotonic() >= deadline:
            return False
        time.sleep(0.05)
    return True


class Gate:
    """Binds the daemon's sockets, and decides on each peer from a thread that otherwise sleeps.

    A context has one gate. Close it before the sockets that it bound.
    """

    def __init__(
        self, context: zmq.Context[Socket], keys: Path | None = None, insecure: bool = False
    ) -> None:
        self._keys, self._insecure = keys, insecure
        if keys is not None:
            (self._secret,) = read_keys(keys / SERVER, "secret-key")
            if not allowed_keys(keys):
                raise EmgdError(f"{keys / ALLOWED} admits no client. Add one: emgd keys {keys} --client NAME")
        self._context = context
        self._bound: list[Socket] = []
        self._monitors: dict[bytes, Socket] = {}  # by ZAP domain, which names the endpoint
        self._only_keys: dict[bytes, bytes] = {}  # by ZAP domain, where a file stands for an ipc socket
        self._files: list[Path] = []
        self._locks: list[int] = []
        self._requests = context.socket(zmq.REP)
        self._requests.bind(ZAP_ENDPOINT)
        self._woken, self._wake = sockets.socketpair()  # Windows can poll no pipe
        self._closing = False
        self._thread = threading.Thread(target=self._serve, name="gate", daemon=True)
        self._thread.start()

    def bind(self, socket: Socket, endpoint: str) -> str:
        """Bind if the rules allow it. Return the endpoint, with the port that a `*` stood for."""
        scheme, address = _split(endpoint)
        if scheme == "tcp":
            address = _numeric(address)
            self._protect(socket, address)
            return self._listen(socket, f"tcp://{address}")
        if rendezvous.NEEDED:
            self._bind_by_file(socket, Path(address))
            return endpoint
        self._claim(address)
        bound = self._listen(socket, endpoint)
        if not address.startswith("@"):
            Path(address).chmod(0o660 if self._shared(Path(address).parent) else 0o600)
        return bound

    def _bind_by_file(self, socket: Socket, path: Path) -> None:
        if rendezvous.is_served(path):
            raise _taken(f"ipc://{path}")
        server_key, socket.curve_secretkey = zmq.curve_keypair()
        socket.curve_server, client_pair = True, zmq.curve_keypair()
        try:
            if path.exists() and path.stat().st_size and not rendezvous.read(path):
                raise EmgdError(f"{path} exists and is not a socket. Choose another path for the endpoint.")
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            path.unlink(missing_ok=True)
            bound = self._listen(socket, "tcp://127.0.0.1:*", client_pair[0])
            rendezvous.announce(path, bound, server_key, client_pair)
        except OSError as error:
            raise EmgdError(
                f"cannot listen on ipc://{path}: {error.strerror}. Choose another path."
            ) from error
        self._files.append(path)

    def _listen(self, socket: Socket, endpoint: str, only_key: bytes | None = None) -> str:
        domain = b"%d" % len(self._bound)
        if only_key:
            self._only_keys[domain] = only_key
        socket.zap_domain = domain
        socket.handshake_ivl = HANDSHAKE_MS
        self._monitors[domain] = socket.get_monitor_socket(zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED)
        self._bound.append(socket)
        self._wake.send(b".")
        try:
            socket.bind(endpoint)
        except zmq.ZMQError as error:
            if error.errno == errno.EADDRINUSE:
                raise _taken(endpoint) from error
            raise EmgdError(
                f"cannot listen on {endpoint}: {zmq.strerror(error.errno or 0)}. Choose another endpoint."
            ) from error
        return socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def close(self) -> None:
        if self._closing:
            return
        for socket in self._bound:
            if not socket.closed:
                # libzmq admits everyone while nobody answers its questions, so stop listening first.
                with contextlib.suppress(zmq.ZMQError):
                    socket.unbind(socket.getsockopt_string(zmq.LAST_ENDPOINT))
                socket.disable_monitor()
        self._closing = True
        self._wake.send(b".")
        self._thread.join()
        for socket in (self._requests, *self._monitors.values()):
            socket.close(linger=0)
        self._wake.close()
        self._woken.close()
        for path in self._files:
            with contextlib.suppress(OSError):
                path.unlink()
        for lock in self._locks:
            os.close(lock)

    def _protect(self, socket: Socket, address: str) -> None:
        socket.ipv6 = address.startswith("[")
        if self._keys is not None:
            socket.curve_secretkey = self._secret
            socket.curve_server = True
        elif not self._insecure and not _is_loopback(address):
            raise EmgdError(
                f"tcp://{address} is open to other machines. Make keys with `emgd keys DIR` and give "
                "--keys DIR, or give --insecure to let anyone on the network read and control the daemon."
            )

    def _claim(self, address: str) -> None:
        """Lock an ipc path. libzmq itself deletes whatever is there, a running daemon's socket included."""
        if address.startswith("@"):
            if not self._insecure:
                raise EmgdError(f"ipc://{address} is open to every user here. Give a path, or --insecure.")
            return
        path = Path(address)
        try:
            if path.exists() and not path.is_socket():
                raise EmgdError(f"{path} exists and is not a socket. Choose another path for the endpoint.")
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            # The file stays: deleting it would let two daemons each lock a file of this name.
            if (lock := system.lock_file(Path(f"{path}.lock"))) is not None:
                self._locks.append(lock)
        except BlockingIOError as error:
            raise _taken(f"ipc://{address}") from error
        except OSError as error:
            raise EmgdError(
                f"cannot listen on ipc://{path}: {error.strerror}. Choose another path."
            ) from error
        if system.is_listening(address):  # a program that takes no lock
            raise _taken(f"ipc://{address}")

    @staticmethod
    def _shared(folder: Path) -> bool:
        """A folder that its group can enter and others cannot is how a daemon is shared with a group."""
        return folder.stat().st_mode & 0o011 == 0o010

    def _serve(self) -> None:
        peers: dict[bytes, set[int]] = {}
        while not self._closing:
            monitors = dict(self._monitors)
            poller = zmq.Poller()
            for source in (self._woken.fileno(), self._requests, *monitors.values()):
                poller.register(source, zmq.POLLIN)
            ready = dict(poller.poll())
            if self._woken.fileno() in ready:
                self._woken.recv(64)
                continue
            for domain, monitor in monitors.items():
                while monitor.poll(0):
                    event = recv_monitor_message(monitor)
                    connected = peers.setdefault(domain, set())
                    change = connected.add if event["event"] == zmq.EVENT_ACCEPTED else connected.discard
                    change(int(event["value"]))
            if self._requests in ready:
                version, request, domain, _, _, mechanism, *proof = self._requests.recv_multipart()
                verdict = self._judge(domain, mechanism, proof, len(peers.get(domain, ())))
                self._requests.send_multipart([version, request, *verdict, b"", b""])

    def _judge(
        self, domain: bytes, mechanism: bytes, proof: list[bytes], connected: int
    ) -> tuple[bytes, bytes]:
        if connected > MAX_CLIENTS:
            return b"400", b"too many clients"  # after a 300, libzmq would keep the connection open
        if domain in self._only_keys:
            allowed = {self._only_keys[domain]}
        else:
            allowed = allowed_keys(self._keys) if self._keys and mechanism == b"CURVE" else set()
        if mechanism == b"CURVE" and z85.encode(proof[0]) not in allowed:
            return b"400", b"key not allowed"
        return b"200", b"OK"


def _split(endpoint: str) -> tuple[str, str]:
    scheme, _, address = endpoint.partition("://")
    host, _, port = address.rpartition(":")
    if scheme == "ipc" and address not in ("", "*") and "\0" not in address:
        if not rendezvous.NEEDED and len(os.fsencode(address)) > MAX_IPC_BYTES:
            raise EmgdError(
                f"the path of {endpoint} is over {MAX_IPC_BYTES} bytes long. Choose a shorter one."
            )
        return scheme, address
    if (
        scheme == "tcp"
        and host
        and (port == "*" or (port.isdecimal() and len(port) < 6 and int(port) < 65536))
    ):
        return scheme, address
    raise EmgdError(f"{endpoint!r} is not an endpoint. Write tcp://127.0.0.1:PORT or ipc:///PATH.")


def _numeric(address: str) -> str:
    """libzmq binds to addresses and interfaces, not to host names."""
    host, _, port = address.rpartition(":")
    return f"127.0.0.1:{port}" if host.lower() in ("localhost", "lo") else address


def _is_loopback(address: str) -> bool:
    try:
        return ipaddress.ip_address(address.rpartition(":")[0].strip("[]")).is_loopback
    except ValueError:
        return False


def _taken(endpoint: str) -> EmgdError:
    return EmgdError(
        f"{endpoint} is already in use, probably by another emgd. Stop that one, or give this one "
        "its own --publish and --control endpoints."
    )
