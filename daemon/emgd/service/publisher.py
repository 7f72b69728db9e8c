"""The one place where events are numbered and sent."""

import time
from collections.abc import Callable, Iterable

import zmq

from emgd.events import TOPICS, Event, encode
from emgd.service.backlog import LARGE_BYTES, Backlog
from emgd.service.outputs import Output

QUEUED_EVENTS = 4_000  # a subscriber; past that it loses the newest, and sees so from `seq`
SEND_BUFFER_BYTES = 1 << 17  # the kernel's own megabytes would add to a slow subscriber's lag
MAX_SUBSCRIPTION_BYTES = 4_096  # room for the CURVE handshake, which the same limit covers
KEEPALIVE_S = 60  # so that a subscriber whose machine vanished gives up its place

# Plain ints and the compiled method: pyzmq's flag enums and its wrapper cost more than the send itself.
MORE, LAST = int(zmq.SNDMORE | zmq.NOBLOCK), int(zmq.NOBLOCK)
EVENTS, READABLE = int(zmq.EVENTS), int(zmq.POLLIN)
_send = zmq.backend.Socket.send


def readable(socket: zmq.Socket[bytes]) -> bool:
    return bool(int(socket.get(EVENTS)) & READABLE)


class Publisher:
    def __init__(self, socket: zmq.Socket[bytes], run: str, log: Callable[[bytes, bytes], None]) -> None:
        """`socket` is an XPUB that is yet to be bound; `log` is given each event as it was sent."""
        self.subscribed: frozenset[str] = frozenset()  # the topics that have a subscriber
        self.wanted: frozenset[str] = frozenset()  # or an output
        self.outputs: list[Output] = []
        self._socket, self.run, self._log = socket, run, log
        self._names = {topic: topic.encode() for topic in TOPICS}
        self._seq = dict.fromkeys(TOPICS, 0)
        self._prefixes: set[bytes] = set()
        self._backlog = Backlog(socket)
        socket.sndhwm = QUEUED_EVENTS
        socket.sndbuf = SEND_BUFFER_BYTES
        socket.maxmsgsize = MAX_SUBSCRIPTION_BYTES
        socket.tcp_keepalive, socket.tcp_keepalive_idle = 1, KEEPALIVE_S
        socket.xpub_verbose = True  # or a second subscriber to `unit` would go unnoticed
        socket.linger = 200

    def stamp(self, event: Event) -> None:
        event.run, event.seq, event.sent_unix_s = self.run, self._seq[event.topic], time.time()

    def connect(self, outputs: Iterable[Output]) -> None:
        self.outputs += outputs
        self._note_wanted()

    def send(self, *events: Event) -> None:
        """Every subscriber has all of them before any output gets the first."""
        for event in events:
            topic = event.topic
            self._seq[topic] += 1
            self.stamp(event)
            name, body = self._names[topic], encode(event)
            if topic in self.subscribed:
                self._transmit(name, body)
                if len(body) > LARGE_BYTES:
                    self._backlog.add(topic, len(body))
            self._log(name, body)
        for output in self.outputs:
            for event in events:
                if event.topic in output.topics:
                    output.take(event)

    def listen(self) -> set[str]:
        """Take note of some subscriptions. Return the topics that have gained a subscriber."""
        self._backlog.check()
        joined: set[str] = set()
        for _ in range(len(TOPICS)):
            if not readable(self._socket):
                break
            frame = self._socket.recv(copy=False)
            message = frame.bytes
            prefix = message[1:]
            topics = self._topics(prefix)
            if message[:1] == b"\1" and topics:
                self._prefixes.add(prefix)
                self._backlog.subscribed(frame, topics)
                joined |= topics
            elif message[:1] == b"\0":  # libzmq passes on only the last subscriber's leaving
                self._prefixes.discard(prefix)
            self._note_wanted()
        return joined

    def _transmit(self, name: bytes, body: bytes) -> None:
        _send(self._socket, name, MORE)
        _send(self._socket, body, LAST)

    def _note_wanted(self) -> None:
        self.subscribed = frozenset().union(*map(self._topics, self._prefixes))
        self.wanted = self.subscribed.union(*(output.topics for output in self.outputs))

    def _topics(self, prefix: bytes) -> set[str]:
        return {topic for topic, name in self._names.items() if name.startswith(prefix)}
