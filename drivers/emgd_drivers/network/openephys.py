"""`openephys:HOST[:PORT]`: the Open Ephys GUI, through its ZMQ Interface or Falcon Output plugin."""

import math
import time

import zmq
from zmq.utils.monitor import recv_monitor_message

from emgd_drivers.address import parse_endpoint, split_address
from emgd_drivers.errors import SourceError
from emgd_drivers.network.openephys_stream import Assembler, parse
from emgd_drivers.source import Block, StreamInfo
from emgd_drivers.stream.driver import Driver
from emgd_drivers.stream.overrides import Chosen

PORT = 5556
ANSWER_S = 3.0
QUEUED_MESSAGES = 16_384  # one a channel and block: 5 s of 64 channels. ZeroMQ's default would hold 0.3 s
MAX_MESSAGE_BYTES = 16 << 20


class OpenEphysSource(Driver):
    takes = ("channels", "aux")

    def __init__(
        self, address: str, scale_uv: float | None = None, channels: Chosen = None, aux: Chosen = None
    ) -> None:
        where, _ = split_address("openephys", address, ())
        self._endpoint = parse_endpoint("openephys", where, PORT, "127.0.0.1")
        self._name, self._options = f"openephys:{self._endpoint}", (scale_uv, channels, aux)
        super().__init__()
        self._socket: zmq.Socket[bytes] | None = None

    def open(self, timeout_s: float) -> StreamInfo | None:
        if self._socket is None:
            self._connect()
        self._blocks.extend(self._assemble(timeout_s))
        if info := self._assembler.info:
            self.notices.end("not_acquiring")
            return info
        if time.monotonic() > self._connected_at + ANSWER_S:
            if not self._is_answering():
                raise SourceError(
                    f"nothing answers at {self._endpoint}. In the Open Ephys GUI, put a ZMQ Interface in the "
                    "signal chain, give emgd the data port that it shows, and press Play."
                )
            self.notices.start(
                "not_acquiring",
                f"{self._name} answers, but sends no samples. Press Play in the Open Ephys GUI, and check "
                "that its ZMQ Interface has channels selected.",
            )
        return None

    def _receive(self, timeout_s: float) -> list[Block]:
        if not (blocks := self._assemble(timeout_s)) and not self._is_answering():
            raise SourceError(f"the Open Ephys GUI at {self._endpoint} has gone. Start it, and press Play.")
        return blocks

    def close(self) -> None:
        socket, self._socket = self._socket, None
        self._blocks.clear()
        self.notices.end("not_acquiring")
        if socket is not None:
            socket.disable_monitor()
            self._monitor.close(0)
            socket.close(0)

    def _connect(self) -> None:
        socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.SUB)
        self._socket = socket
        socket.rcvhwm, socket.maxmsgsize = QUEUED_MESSAGES, MAX_MESSAGE_BYTES
        socket.ipv6 = ":" in self._endpoint.host
        socket.subscribe(b"")  # Falcon Output has no topic
        self._monitor = socket.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED)
        self._answering = False
        self._assembler, self._connected_at = Assembler(self._name, *self._options), time.monotonic()
        try:
            socket.connect(f"tcp://{self._endpoint}")
        except zmq.ZMQError as error:
            raise SourceError(
                f"there is no host called {self._endpoint.host}. Give its IP address."
            ) from error

    def _is_answering(self) -> bool:
        while self._monitor.poll(0):
            self._answering = recv_monitor_message(self._monitor)["event"] == zmq.EVENT_HANDSHAKE_SUCCEEDED
        return self._answering

    def _assemble(self, timeout_s: float) -> list[Block]:
        """Take messages until one completes a block. Those that are waiting are taken even with no time."""
        assert self._socket is not None
        deadline = time.monotonic() + timeout_s
        for _ in range(QUEUED_MESSAGES):
            if not self._socket.poll(math.ceil(1000 * max(0, deadline - time.monotonic()))):
                break
            parts = parse(self._socket.recv_multipart())
            if blocks := [block for part in parts for block in self._assembler.add(part)]:
                return blocks
        return []
