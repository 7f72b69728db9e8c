"""Bounds in bytes what waits for each subscriber.

ZeroMQ bounds a queue only by its number of messages, alike for all subscribers, and does not say how full
one is. But a queue grows only while its connection takes no more, and that the system does say.
"""

import contextlib
import logging
import socket
from collections import Counter
from collections.abc import Set

import zmq

MAX_BYTES = 16 << 20
LARGE_BYTES = 2_048  # smaller events are bounded well enough by their number

log = logging.getLogger(__name__)


class Backlog:
    def __init__(self, publisher: zmq.Socket[bytes]) -> None:
        self._publisher = publisher
        self._topics: dict[int, set[str]] = {}  # by the descriptor of a subscriber's connection
        self._waiting: Counter[int] = Counter()  # bytes since it last had room

    @property
    def most_bytes(self) -> int:
        return max(self._waiting.values(), default=0)

    def subscribed(self, subscription: zmq.Frame, topics: Set[str]) -> None:
        with contextlib.suppress(zmq.ZMQError):  # a subscriber within this process has no connection
            self._topics.setdefault(int(subscription.get(zmq.SRCFD)), set()).update(topics)

    def add(self, topic: str, size: int) -> None:
        for descriptor, topics in self._topics.items():
            if topic in topics:
                self._waiting[descriptor] += size

    def check(self) -> None:
        """Disconnect those that are too far behind, which frees their queues. They connect again unaided."""
        if not self._waiting:
            return
        for descriptor, state in zmq.zmq_poll([(each, zmq.POLLOUT) for each in self._waiting], 0):
            del self._waiting[descriptor]
            if state & zmq.POLLERR:
                del self._topics[descriptor]
        for descriptor in [each for each, size in self._waiting.items() if size > MAX_BYTES]:
            del self._waiting[descriptor], self._topics[descriptor]
            self._disconnect(descriptor)

    def _disconnect(self, descriptor: int) -> None:
        with contextlib.suppress(OSError), socket.socket(fileno=socket.dup(descriptor)) as connection:
            # If the subscriber has left, its descriptor may be another connection's by now.
            address = connection.getsockname()
            end = f":{address[1]}" if isinstance(address, tuple) else address
            if end and isinstance(end, str) and self._publisher.get_string(zmq.LAST_ENDPOINT).endswith(end):
                connection.shutdown(socket.SHUT_RDWR)
                log.warning("A subscriber is %d MiB behind, so its queue is emptied.", MAX_BYTES >> 20)
