"""Who may reach the daemon: private endpoints by default, and CURVE keys for any other address."""

import contextlib
import errno
import fcntl
import ipaddress
import os
import socket as sockets
import stat
import threading
from pathlib import Path
from typing import IO, Literal

import zmq
from zmq.utils import z85
from zmq.utils.monitor import recv_monitor_message

from emgd.errors import EmgdError
from emgd.keys import ALLOWED, SERVER, allowed_keys, read_keys

MOST_CLIENTS = 128  # connections an endpoint; each holds a queue and a file descriptor
MOST_IPC_BYTES = 107  # sockaddr_un
HANDSHAKE_MS = 5_000  # a peer that connects and says nothing gives up its place after this
ZAP_ENDPOINT = "inproc://zeromq.zap.01"  # where libzmq asks whether to admit a peer (ZeroMQ RFC 27)

Socket = zmq.Socket[bytes]


def default_endpoint(name: Literal["events", "control"]) -> str:
    """Return an endpoint in $EMGD_RUNTIME_DIR, or else in a folder that only this user can enter."""
    if chosen := os.environ.get("EMGD_RUNTIME_DIR"):
        return f"ipc://{Path(chosen).absolute()}/{name}"
    runtime = os.environ.get("XDG_RUNTIME_DIR", "")
    folder = Path(runtime, "emgd") if os.access(runtime, os.W_OK) else Path(f"/tmp/emgd-{os.getuid()}")
    try:
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
    except OSError as error:
        raise EmgdError(
            f"cannot make {folder}: {error.strerror}. Name a folder in EMGD_RUNTIME_DIR."
        ) from error
    # Anyone can make a folder of this name under /tmp, and would then stand in for the daemon.
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.getuid() or found.st_mode & 0o077:
        raise EmgdError(f"{folder} is not private to you. Remove it, or name a folder in EMGD_RUNTIME_DIR.")
    return f"ipc://{folder}/{name}"


def connect(socket: Socket, endpoint: str, key: Path | str | None = None) -> None:
    """Connect a client's socket. The key is for TCP; file permissions guard an ipc endpoint."""
    scheme, address = _split(endpoint)
    if scheme == "tcp":
        socket.ipv6 = address.startswith("[")
        endpoint = f"tcp://{_numeric(address)}"
        if key is not None:
            keys = read_keys(Path(key), "public-key", "secret-key", "server-key")
            socket.curve_publickey, socket.curve_secretkey, socket.curve_serverkey = keys
    try:
        socket.connect(endpoint)
    except zmq.ZMQError as error:
        raise EmgdError(
            f"cannot connect to {endpoint}: {zmq.strerror(error.errno or 0)}. Check the address."
        ) from error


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
        self._locks: list[IO[bytes]] = []
        self._requests = context.socket(zmq.REP)
        self._requests.bind(ZAP_ENDPOINT)
        self._woken, self._wake = os.pipe()
        self._closing = False
        self._thread = threading.Thread(target=self._serve, name="gate", daemon=True)
        self._thread.start()

    def bind(self, socket: Socket, endpoint: str) -> str:
        """Bind if the rules allow it. Return the endpoint, with the port that a `*` stood for."""
        scheme, address = _split(endpoint)
        if scheme == "ipc":
            self._claim(address)
        else:
            address = _numeric(address)
            self._protect(socket, address)
        domain = b"%d" % len(self._bound)
        socket.zap_domain = domain
        socket.handshake_ivl = HANDSHAKE_MS
        self._monitors[domain] = socket.get_monitor_socket(zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED)
        self._bound.append(socket)
        os.write(self._wake, b".")
        try:
            socket.bind(f"{scheme}://{address}")
        except zmq.ZMQError as error:
            if error.errno == errno.EADDRINUSE:
                raise _taken(endpoint) from error
            raise EmgdError(
                f"cannot listen on {endpoint}: {zmq.strerror(error.errno or 0)}. Choose another endpoint."
            ) from error
        if scheme == "ipc" and not address.startswith("@"):
            Path(address).chmod(0o660 if self._shared(Path(address).parent) else 0o600)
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
        os.write(self._wake, b".")
        self._thread.join()
        for socket in (self._requests, *self._monitors.values()):
            socket.close(linger=0)
        os.close(self._wake)
        os.close(self._woken)
        for lock in self._locks:
            lock.close()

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
            flags = os.O_RDONLY | os.O_CREAT | os.O_NOFOLLOW
            self._locks.append(os.fdopen(os.open(f"{path}.lock", flags, 0o600), "rb"))
            fcntl.flock(self._locks[-1], fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError as error:
            raise _taken(f"ipc://{address}") from error
        except OSError as error:
            raise EmgdError(
                f"cannot listen on ipc://{path}: {error.strerror}. Choose another path."
            ) from error
        with sockets.socket(sockets.AF_UNIX) as probe:
            probe.setblocking(False)
            if probe.connect_ex(address) in (0, errno.EAGAIN):  # a program that takes no lock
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
            for source in (self._woken, self._requests, *monitors.values()):
                poller.register(source, zmq.POLLIN)
            ready = dict(poller.poll())
            if self._woken in ready:
                os.read(self._woken, 64)
                continue
            for domain, monitor in monitors.items():
                while monitor.poll(0):
                    event = recv_monitor_message(monitor)
                    connected = peers.setdefault(domain, set())
                    change = connected.add if event["event"] == zmq.EVENT_ACCEPTED else connected.discard
                    change(int(event["value"]))
            if self._requests in ready:
                version, request, domain, _, _, mechanism, *proof = self._requests.recv_multipart()
                verdict = self._judge(mechanism, proof, len(peers.get(domain, ())))
                self._requests.send_multipart([version, request, *verdict, b"", b""])

    def _judge(self, mechanism: bytes, proof: list[bytes], connected: int) -> tuple[bytes, bytes]:
        if connected > MOST_CLIENTS:
            return b"400", b"too many clients"  # after a 300, libzmq would keep the connection open
        if mechanism == b"CURVE" and not (self._keys and z85.encode(proof[0]) in allowed_keys(self._keys)):
            return b"400", b"key not allowed"
        return b"200", b"OK"


def _split(endpoint: str) -> tuple[str, str]:
    scheme, _, address = endpoint.partition("://")
    host, _, port = address.rpartition(":")
    if scheme == "ipc" and address not in ("", "*") and "\0" not in address:
        if len(os.fsencode(address)) > MOST_IPC_BYTES:
            raise EmgdError(
                f"the path of {endpoint} is over {MOST_IPC_BYTES} bytes long. Choose a shorter one."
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
