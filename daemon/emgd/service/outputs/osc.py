"""Open Sound Control over UDP, for Unity, Bonsai, Max and their kin. One message an event."""

import functools
import re
import socket
import struct
from collections.abc import Iterator, Set

from pythonosc.osc_message_builder import build_msg

from emgd.errors import EmgdError
from emgd.events import Alarm, Event, Firing, Movement, Rate, Trigger


@functools.lru_cache(64)
def _head(path: str, types: str) -> bytes:
    """What comes before the numbers. Building each message whole would hold up the samples for 0.3 ms."""
    message = build_msg(path, [0 if kind == "i" else 0.0 for kind in types]).dgram
    return message[: len(message) - 4 * len(types)]


def _numbers(path: str, types: str, *values: float) -> bytes:
    return _head(path, types) + struct.pack(f">{types}", *values)


class Osc:
    topics: Set[str] = frozenset(("firing", "rate", "movement", "trigger"))

    def __init__(self, address: str) -> None:
        """`address` is HOST:PORT, or a port of this computer."""
        parts = re.fullmatch(r"(?:\[?(.*?)\]?:)?([0-9]{1,5})", address.strip())
        if not parts or not 0 < int(parts[2]) < 2**16:
            raise EmgdError(f"--osc {address!r} is no address. Write HOST:PORT, as in 127.0.0.1:9000.")
        try:
            found = socket.getaddrinfo(parts[1] or "127.0.0.1", int(parts[2]), type=socket.SOCK_DGRAM)
        except (OSError, UnicodeError):
            raise EmgdError(f"--osc: the host {parts[1]!r} is not known. Check its name.") from None
        # For a name such as localhost, most OSC programs listen on IPv4 alone.
        found.sort(key=lambda each: each[0] != socket.AF_INET)
        self._socket, self._address = socket.socket(found[0][0], socket.SOCK_DGRAM), found[0][4]
        self._socket.setblocking(False)
        self._name, self._failure = address, ""

    def take(self, event: Event) -> None:
        match event:
            case Firing():
                self._send(_numbers("/emgd/firing", "if", event.unit, event.certainty))
            case Rate():
                pairs = (part for each in event.units for part in (each.unit, each.rate_hz))
                self._send(_numbers("/emgd/rate", "if" * len(event.units), *pairs))
                self._send(_numbers("/emgd/drive", "f" * len(event.drive), *event.drive))
            case Movement():
                values = event.movement, float(event.speed), float(event.confidence)
                self._send(build_msg("/emgd/movement", values).dgram)
            case Trigger():
                self._send(_numbers("/emgd/trigger", "ii", event.channel, event.rising))

    def alarms(self) -> Iterator[Alarm]:
        failure, self._failure = self._failure, ""
        if failure:
            message = f"OSC messages to {self._name} are being lost: {failure}."
            yield Alarm("osc", True, message, "Check the network, and the address after --osc.")

    def close(self) -> None:
        self._socket.close()

    def _send(self, message: bytes) -> None:
        try:
            self._socket.sendto(message, self._address)
        except OSError as error:
            self._failure = error.strerror or str(error)
