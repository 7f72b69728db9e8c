"""The config file: TOML whose top-level keys are the options of `emgd run`, and whose tables are settings."""

import contextlib
import dataclasses
import difflib
import math
import re
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Literal, get_args, get_origin, get_type_hints

import msgspec

from emgd.channels import AUTO
from emgd.errors import EmgdError
from emgd_drivers.files.text import read_text
from emgd_dsp.movement.settings import ControlSettings
from emgd_dsp.settings import DecompositionSettings

VERSION = 1
MAX_BYTES = 1 << 20


@dataclass(frozen=True)
class RateSettings:
    smoothing_s: float = 0.6  # the Hann window's length; a train of 3.3 Hz or more then ripples little

    def __post_init__(self) -> None:
        if not 0.1 <= self.smoothing_s <= 5:
            raise EmgdError(f"smoothing_s is {self.smoothing_s:g}. Give from 0.1 to 5 seconds.")


@dataclass(frozen=True)
class DriveSettings:
    held: bool = False  # take the held units alone
    range_hz: tuple[float, float] | None = None  # the sums of rates that give 0 and 1; else it finds its own

    def __post_init__(self) -> None:
        if self.range_hz and not 0 <= self.range_hz[0] < self.range_hz[1] < math.inf:
            raise EmgdError(
                "range_hz is not a range. Give the lower rate and then the higher, as in [5, 40]."
            )


@dataclass(frozen=True)
class PulseSettings:
    lockout_s: float = 0.02  # after a unit's pulse, it gives no other for this long
    min_certainty: float = 0.0
    late_s: float = 0.1  # a firing that is older gives none
    byte: int = 1
    bytes: dict[str, int] = field(default_factory=dict)  # by unit, in place of `byte`
    baud: int = 115_200

    def __post_init__(self) -> None:
        for name, low, high in (
            ("lockout_s", 0, 60),
            ("min_certainty", 0, 1),
            ("late_s", 0.001, 60),
            ("baud", 50, 1e8),
        ):
            if not low <= (value := getattr(self, name)) <= high:
                raise EmgdError(f"{name} is {value:g}. Give from {low:g} to {high:g}.")
        if not all(0 <= byte <= 255 for byte in (self.byte, *self.bytes.values())):
            raise EmgdError("a pulse's byte is out of range. Give from 0 to 255.")
        if not all(re.fullmatch("[1-9][0-9]*", unit) for unit in self.bytes):
            raise EmgdError("bytes has a key that is no unit's id. Write it as bytes = { 3 = 65, 7 = 66 }.")


@dataclass(frozen=True)
class AlarmSettings:
    """The limits. The last three are off unless given."""

    noise_uv: float = 80.0
    hum_uv: float = 30.0
    lag_s: float = 0.1
    min_rate_hz: float | None = None
    max_rate_hz: float | None = None
    silence_s: float | None = None
    units: tuple[int, ...] = ()  # the ids that those three watch; without any, all

    def __post_init__(self) -> None:
        for name in (part.name for part in fields(self) if part.name != "units"):
            if (value := getattr(self, name)) is not None and not 0 < value < math.inf:
                raise EmgdError(f"{name} is {value:g}. Give a number above 0, or leave it out.")
        if (self.min_rate_hz or 0) >= (self.max_rate_hz or math.inf):
            raise EmgdError("min_rate_hz is not below max_rate_hz. Lower the one or raise the other.")
        if min(self.units, default=1) < 1:
            raise EmgdError(f"units holds {min(self.units)}. Unit ids count from 1.")


@dataclass(frozen=True)
class Config:
    version: int = VERSION
    source: str | None = None
    channels: str | None = None
    aux: str | None = None
    groups: tuple[str, ...] = ()
    rate: float | None = None
    scale: float | None = None
    stream: str | None = None
    raw: str | None = None
    publish: str | None = None
    control: str | None = None
    keys: Path | None = None
    insecure: bool = False
    record: Path | None = None
    record_at_start: bool = True
    bank: Path | None = None
    decoder: Path | None = None
    hold: tuple[int, ...] | None = None  # without it, those that the bank holds
    osc: str | None = None
    pulse: tuple[str, ...] = ()
    lsl_markers: bool = False
    lsl_rates: bool = False
    decomposition: DecompositionSettings = field(default_factory=DecompositionSettings)
    rates: RateSettings = field(default_factory=RateSettings)
    drive: DriveSettings = field(default_factory=DriveSettings)
    pulses: PulseSettings = field(default_factory=PulseSettings)
    alarms: AlarmSettings = field(default_factory=AlarmSettings)
    movement: ControlSettings = field(default_factory=ControlSettings)

    def __post_init__(self) -> None:
        if not all(1 <= unit < 2**31 for unit in self.hold or ()):
            raise EmgdError("hold names a unit that cannot be. Unit ids count from 1.")


def load_config(path: Path | None) -> Config:
    """Read a config file, or give the defaults for None. Its relative paths start at its own folder."""
    if path is None:
        return Config()
    if path.is_file() and path.stat().st_size > MAX_BYTES:
        raise EmgdError(f"{path} is too large for a config file. Check the path after --config.")
    table = _parse(path)
    if table.get("groups") == AUTO:
        table["groups"] = [AUTO]
    source = table.get("source")
    # A recording's config lies beside it, wherever the two have been moved.
    with contextlib.suppress(OSError):  # a source that is no file's name
        if isinstance(source, str) and not Path(source).exists() and (path.parent / source).is_file():
            table["source"] = str(path.parent / source)
    version = table.get("version")
    if isinstance(version, int) and not 1 <= version <= VERSION:
        raise EmgdError(
            f"{path} has version {version}, and this emgd reads versions up to {VERSION}. "
            f"Upgrade emgd, or write version = {VERSION}."
        )

    def to_path(_: type, value: Any) -> Path:
        if not isinstance(value, str) or not value or "\0" in value:
            raise TypeError("Expected a path in quotes")
        return path.parent / Path(value).expanduser()

    try:
        _check(table, Config, "")
        return msgspec.convert(table, Config, dec_hook=to_path)
    except (msgspec.ValidationError, EmgdError, RuntimeError) as error:
        cause = str(error).replace(" - at `$.", " at `").replace("$.", "").replace(" | null", "").rstrip(".")
        remedy = " Correct that value." if cause.startswith(("Expected", "Invalid")) else ""
        raise EmgdError(f"{path}: {cause}{'' if cause.endswith('?') else '.'}{remedy}") from None


def override(config: Config, **options: Any) -> Config:
    """Apply the options that were given. A dict goes into the table of its name."""
    changes = {}
    for name, value in options.items():
        if isinstance(value, dict):
            given = {key: item for key, item in value.items() if item is not None}
            changes[name] = dataclasses.replace(getattr(config, name), **given)
        elif value is not None:
            changes[name] = value
    return dataclasses.replace(config, **changes)


def _parse(path: Path) -> dict[str, Any]:
    # Text copied from a web page has no-break spaces around its keys, which nobody can see.
    text = re.sub(r"(?m)^[\w \xa0.\[\]]*=?[ \xa0]*", lambda key: key[0].replace("\xa0", " "), read_text(path))
    try:
        table = tomllib.loads(text)
    except RecursionError:
        raise EmgdError(f"{path} is nested too deeply for a config file. Check the path.") from None
    except ValueError as error:
        where = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(where[1]) - 1] if where else text.rstrip().rpartition("\n")[2]
        raise EmgdError(
            f"{path} is not TOML: {error}: {line.strip()[:80]!r}. Write key = value once a key, with text in "
            "straight quotes, a point in decimals, true or false in lower case, and / in paths."
        ) from None
    return table


def _check(table: dict[str, Any], kind: Any, prefix: str) -> None:
    """Refuse what msgspec would pass over in silence, or would refuse without naming the choices."""
    hints = get_type_hints(kind)
    for key, value in table.items():
        if key not in hints:
            raise EmgdError(f"there is no key {prefix + key!r}. {_advice(key, prefix)}")
        if isinstance(value, float) and not math.isfinite(value):
            raise EmgdError(f"{prefix + key} is {value}. Give a number")
        if get_origin(hints[key]) is Literal and value not in (choices := get_args(hints[key])):
            raise EmgdError(
                f"{prefix + key} cannot be {value!r}. Choose from: {', '.join(map(str, choices))}"
            )
        for inner in _tables(hints[key]):
            for item in value if isinstance(value, list) else [value]:
                if isinstance(item, dict):
                    _check(item, inner, f"{prefix}{key}.")


def _tables(hint: Any) -> list[Any]:
    return [kind for kind in (hint, *get_args(hint)) if dataclasses.is_dataclass(kind)]


def _keys(kind: Any, prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, hint in get_type_hints(kind).items():
        yield prefix, key
        for inner in _tables(hint):
            yield from _keys(inner, f"{prefix}{key}.")


def _advice(key: str, prefix: str) -> str:
    """Name the nearest right key. A right key in the wrong table is the commonest slip."""
    typed = key.lower().replace("-", "_")

    def nearness(known: tuple[str, str]) -> tuple[float, bool]:
        return difflib.SequenceMatcher(None, typed, known[1]).ratio(), known[0] == prefix

    table, nearest = best = max(_keys(Config), key=nearness)
    if nearness(best)[0] < 0.6:
        return "The keys there are: " + ", ".join(name for where, name in _keys(Config) if where == prefix)
    if table == prefix:
        return f"Did you mean {nearest!r}?"
    return f"Did you mean {nearest!r}, {f'under [{table[:-1]}]' if table else 'above the first table'}?"
