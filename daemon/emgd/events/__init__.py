"""The events that the daemon publishes: two ZeroMQ frames, the topic and then a msgpack map.

Channels, groups and units count from 1. Later releases may add fields and topics, so readers
ignore what they do not know.
"""

from collections.abc import Mapping

import msgspec

from emgd.events.base import VERSION, Event, Figures, Trace
from emgd.events.health import Alarm, AuxChannel, Baseline, Decoder, Status, Verdict
from emgd.events.movement import Cue, Movement
from emgd.events.signal import Aux, Cleaned, Interference, Mark, Raw, Signal, Spontaneous, Trigger
from emgd.events.units import Firing, Mup, Rate, Revision, Site, Train, Unit, UnitRate
from emgd.text import unicode_within

TOPICS: Mapping[str, type[Event]] = {kind.topic: kind for kind in Event.__subclasses__()}

_encode = msgspec.msgpack.Encoder().encode
_DECODERS = {topic: msgspec.msgpack.Decoder(kind) for topic, kind in TOPICS.items()}


def encode(message: object) -> bytes:
    try:
        return _encode(message)
    except UnicodeEncodeError:  # it names a path that is not UTF-8
        return _encode(unicode_within(msgspec.to_builtins(message, builtin_types=[bytes])))


def decode(topic: str, body: bytes) -> Event:
    """Raises KeyError for an unknown topic, and msgspec.DecodeError for a bad body."""
    return _DECODERS[topic].decode(body)
