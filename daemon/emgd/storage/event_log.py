"""The event log: JSON Lines. The first line names the format, and each later one is an event."""

import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import msgspec

from emgd.errors import EmgdError
from emgd.storage.formats import Format

SUFFIX = ".events.jsonl"
FORMAT = Format("emgd-events", "an event log", f"Name a {SUFFIX} file that --record wrote.")
MAX_LINE_BYTES = 4 << 20  # a unit of 64 channels at 50 kHz takes half a megabyte
_TOPIC = re.compile(rb'\{"topic":"(\w+)"')  # as `event_line` begins
_UNWANTED: dict[str, Any] = {}


def first_line(about: Mapping[str, Any]) -> bytes:
    return msgspec.json.encode(FORMAT.stamp(about)) + b"\n"


def event_line(topic: str, body: bytes) -> bytes:
    """Turn a published msgpack map into a line. Bytes become base64, and NaN becomes null."""
    event = {"topic": topic, **msgspec.msgpack.decode(body)}
    for name in ("shimmer", "best_shimmer"):  # copies of samples that the record holds, and larger than it
        event.pop(name, None)
    return msgspec.json.encode(event) + b"\n"


def read_head(path: Path) -> dict[str, Any]:
    """Return a log's first line: the `run`, `rate_hz` and `first_sample`."""
    with FORMAT.reading(path), path.open("rb") as file:
        head = next(_lines(file), None)
        FORMAT.migration_from(head, path)
    return head or {}


def read_events(path: Path | str, wanted: Callable[[str], bool] | None = None) -> Iterator[dict[str, Any]]:
    """Yield each event of a log as a dict, with its `topic`. Those of topics not `wanted` are not decoded.

    A crash may leave an unfinished end, which is passed over. Damage that has whole events after it
    is an error, raised once all that is sound has been yielded.
    """
    damaged = first_damaged = 0
    with FORMAT.reading(path), Path(path).open("rb") as file:
        lines = _lines(file, wanted)
        migrate = FORMAT.migration_from(next(lines, None), path)
        for number, event in enumerate(lines, 2):
            if event is _UNWANTED:
                first_damaged = damaged
            elif event is None or not isinstance(event.get("topic"), str):
                damaged = damaged or number
            else:
                first_damaged = damaged
                yield migrate(event)
    if first_damaged:
        raise EmgdError(
            f"{path} is damaged at line {first_damaged}. Every sound line was read; restore a copy."
        )


def _lines(file: BinaryIO, wanted: Callable[[str], bool] | None = None) -> Iterator[dict[str, Any] | None]:
    """Yield each line's object, or None where it has none."""
    while line := file.readline(MAX_LINE_BYTES):
        if line.isspace():
            continue
        if wanted and (topic := _TOPIC.match(line)) and not wanted(topic[1].decode()):
            yield _UNWANTED
            continue
        try:
            yield msgspec.json.decode(line.removeprefix(b"\xef\xbb\xbf"), type=dict)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            yield None
