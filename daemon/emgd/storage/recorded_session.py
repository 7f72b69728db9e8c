"""A folder that `--record` wrote: what each record started from, and its events as they were published."""

import dataclasses
import json
import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import msgspec
from msgspec import inspect

from emgd.config import Config
from emgd.errors import EmgdError
from emgd.events import TOPICS, Event
from emgd.storage import bank_file, event_log
from emgd.storage.atomic import write_atomically

BANK, SETTINGS = ".bank.json", ".toml"
TABLES = ("decomposition", "rates", "drive", "alarms")  # those that decide the events; no output or address


def save_start(header: Path, config: Config, bank: bank_file.SavedBank | None) -> None:
    """Write a config with which `emgd run --config` decomposes the record again, from the same units."""
    table: dict[str, Any] = {"version": config.version, "source": header.name, "groups": config.groups}
    if bank:
        bank_file.save(path := header.with_suffix(BANK), bank)
        table["bank"] = path.name
    table |= {"hold": config.hold} | {name: dataclasses.asdict(getattr(config, name)) for name in TABLES}
    write_atomically(header.with_suffix(SETTINGS), "".join(_toml(table)).encode())


def _toml(table: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in table.items():
        if value is not None and not isinstance(value, dict):
            yield f"{key} = {json.dumps(value)}\n"
    for key, value in table.items():
        if isinstance(value, dict):
            yield f"\n[{prefix}{key}]\n"
            yield from _toml(value, f"{prefix}{key}.")


def is_starting_bank(path: Path) -> bool:
    real = path.resolve()
    return (
        real.name.endswith(BANK) and real.with_name(real.name.removesuffix(BANK) + event_log.SUFFIX).exists()
    )


def records_in(session: Path) -> list[Path]:
    """The headers of a folder's records in the order of their making, or that of one record."""
    if session.is_dir():
        logs = list(session.glob(f"*{event_log.SUFFIX}"))
    else:
        stem = session.name.removesuffix(event_log.SUFFIX).removesuffix(".hea")
        logs = [log for log in [session.parent / f"{stem}{event_log.SUFFIX}"] if log.is_file()]
    if not logs:
        raise EmgdError(
            f"{session} holds no recorded session. Name a folder that --record wrote, or a .hea in it."
        )
    headers = (log.with_name(log.name.removesuffix(event_log.SUFFIX) + ".hea") for log in logs)
    return sorted(headers, key=_when)


def _when(header: Path) -> tuple[str, int]:
    """Records of one second are NAME, NAME_2, ... NAME_10."""
    name, _, number = header.stem.rpartition("_")
    return (name, int(number)) if name and number.isdecimal() else (header.stem, 1)


def events_of(header: Path, wanted: Callable[[str], bool] | None = None) -> Iterator[Event]:
    """All of them, or those whose topic is `wanted`. Unknown topics are passed over."""
    log = header.with_suffix(event_log.SUFFIX)
    for fields in event_log.read_events(log, wanted):
        if kind := TOPICS.get(fields["topic"]):
            try:
                yield _event(fields, kind)
            except msgspec.ValidationError as error:
                raise EmgdError(
                    f"{log} has a damaged {kind.topic} event ({error}). Restore a copy."
                ) from None


def _event(fields: dict[str, Any], kind: type[Event]) -> Event:
    try:
        return msgspec.convert(fields, kind)
    except msgspec.ValidationError:
        return msgspec.convert(_with_nan(fields, inspect.type_info(kind)), kind)


def _with_nan(value: Any, kind: inspect.Type) -> Any:
    """JSON has no NaN, so the log has null for it."""
    match kind:
        case inspect.FloatType() if value is None:
            return math.nan
        case inspect.StructType() if isinstance(value, dict):
            return {f.name: _with_nan(value[f.name], f.type) for f in kind.fields if f.name in value}
        case inspect.ListType() if isinstance(value, list):
            return [_with_nan(item, kind.item_type) for item in value]
        case inspect.UnionType() if value is not None:
            return _with_nan(value, kind.types[0])
    return value
