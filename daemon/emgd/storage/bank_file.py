"""The unit bank on disk: JSON, with each array as its shape and its little-endian float32 bytes in base64."""

import codecs
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields, is_dataclass, replace
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from emgd.channels import groups_text
from emgd.errors import EmgdError
from emgd.storage.atomic import save_file
from emgd.storage.formats import Content, Format
from emgd_dsp.bank import ARRHYTHMIC, LEAD_MS, MAX_UNITS, TAIL_MS, USUAL_RHYTHM, Bank, Unit
from emgd_dsp.grid import tuning as grid
from emgd_dsp.live.state import CORE, LENGTH, MODES, WHITENING_TAPS
from emgd_dsp.settings import HIGHEST_RATE_HZ, LOWEST_GRID_RATE_HZ, MAX_GRID_CHANNELS

MAX_BYTES = 256 << 20  # twice the largest bank that the other limits allow
MAX_ERROR = 100
MAX_ID = 2**31 - 1
RATE_TOLERANCE = 1e-6  # a board states its rate as a float32
MEASURED_RATE_HZ = 30.0  # one with no clock differs from run to run; this is under a sample of a waveform


def _add_mixing_and_rhythms(content: Content) -> Content:
    """Version 1 whitened each channel alone, and took a unit's firing prior from its train."""
    for bank in content["banks"]:
        channels = len(content["groups"][bank["group"]])
        bank["mixing"] = msgspec.to_builtins(_plain(np.eye(channels, dtype=np.float32)))
        for unit in bank["units"]:
            if unit["train"].get("valid") and unit["train"].get("idi_mean_ms", 0) > 0:
                unit |= {"rhythm": USUAL_RHYTHM, "interval_ms": unit["train"]["idi_mean_ms"]}
    return content


FORMAT = Format(
    "emgd-bank",
    "a unit bank",
    "Restore a copy, or give --bank a new file.",
    (_add_mixing_and_rhythms, lambda content: content | {"held": []}),
)


@dataclass(frozen=True)
class SavedBank:
    """What a later run needs to carry on with the same units and ids. Channels and groups count from 0."""

    rate_hz: float
    groups: tuple[tuple[int, ...], ...]
    next_id: int
    banks: tuple[Bank, ...]  # at most one a group
    names: dict[int, str] = field(default_factory=dict)  # what the user calls each unit, by id
    held: tuple[int, ...] = ()  # the ids that the user chose to keep as they are

    def banks_for(self, rate_hz: float, groups: Sequence[Sequence[int]]) -> tuple[Bank, ...]:
        """Return the banks for a source, or refuse one that they cannot fit."""
        if not math.isclose(rate_hz, self.rate_hz, abs_tol=MEASURED_RATE_HZ):
            raise EmgdError(
                f"the unit bank was learnt at {self.rate_hz:g} Hz, and this source runs at {rate_hz:g} Hz. "
                "Give --bank a new file to learn afresh."
            )
        if [list(group) for group in groups] != [list(group) for group in self.groups]:
            raise EmgdError(
                f"the unit bank was learnt on the channel groups {groups_text(self.groups)}, and this run "
                f"has {groups_text(groups)}. Use the same channels and --group options, or give --bank a "
                "new file."
            )
        # The saved firing times are on the earlier run's counter.
        return tuple(
            replace(bank, rate_hz=rate_hz, units=tuple(replace(u, last_sample=0) for u in bank.units))
            for bank in self.banks
        )


@dataclass(frozen=True)
class _Array:
    shape: tuple[int, ...]
    float32: bytes


def save(path: Path, saved: SavedBank) -> None:
    """Replace the file in one step: a crash leaves the old bank or the new one."""
    save_file(path, msgspec.json.encode(FORMAT.stamp(_plain(saved))))


def load(path: Path, for_kernels: bool = True) -> SavedBank:
    """Read a bank, and check all that the kernels take on trust.

    One that only describes a result may list every unit that ever was, and is not `for_kernels`.
    """
    with FORMAT.reading(path):
        if path.stat().st_size > MAX_BYTES:
            raise ValueError(f"it is larger than {MAX_BYTES >> 20} MiB")
        with path.open("rb") as file:
            content = msgspec.json.decode(file.read(MAX_BYTES).removeprefix(codecs.BOM_UTF8))
        saved = msgspec.convert(FORMAT.upgrade(content, path), SavedBank, dec_hook=_array, str_keys=True)
        for problem in _problems(saved, for_kernels):
            raise ValueError(problem)
    return saved


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return _Array(value.shape, value.astype("<f4").tobytes())
    if isinstance(value, np.generic):
        return _plain(value.item())
    if isinstance(value, float) and not math.isfinite(value):
        return 0.0  # an estimate that could not be made; JSON has no NaN
    if is_dataclass(value):
        return {part.name: _plain(getattr(value, part.name)) for part in fields(value)}
    if isinstance(value, tuple | list | range):
        return [_plain(item) for item in value]
    return value


def _array(_kind: type, value: Any) -> Any:
    stored = msgspec.convert(value, _Array)
    if min(stored.shape, default=0) < 0 or 4 * math.prod(stored.shape) != len(stored.float32):
        raise ValueError("an array's shape and size disagree")
    array = np.frombuffer(stored.float32, "<f4").astype(np.float32).reshape(stored.shape)
    if not np.isfinite(array).all():
        raise ValueError("an array holds NaN or infinity")
    return array


def _problems(saved: SavedBank, for_kernels: bool) -> Iterator[str]:
    """Yield what is wrong. Each check may rely on those before it."""
    if not LOWEST_GRID_RATE_HZ <= saved.rate_hz <= HIGHEST_RATE_HZ:
        yield f"its rate is {saved.rate_hz:g} Hz"
    channels = [channel for group in saved.groups for channel in group]
    if not all(saved.groups) or _repeats(channels) or not all(0 <= c < MAX_GRID_CHANNELS for c in channels):
        yield "its groups are empty, overlap or name impossible channels"
    ids = [unit.id for bank in saved.banks for unit in bank.units if unit.id]
    if _repeats(ids) or not 1 <= saved.next_id <= MAX_ID or not all(0 < id_ < saved.next_id for id_ in ids):
        yield "its unit ids repeat or are out of range"
    if not all(0 < id_ <= MAX_ID for id_ in saved.held):
        yield "its held units are out of range"
    if _repeats([bank.group for bank in saved.banks]):
        yield "it holds a group twice"
    for bank in saved.banks:
        if not 0 <= bank.group < len(saved.groups):
            yield "it holds units of a group that it does not list"
        if not math.isclose(bank.rate_hz, saved.rate_hz, rel_tol=RATE_TOLERANCE):
            yield "its rates disagree"
        if for_kernels and len(bank.units) > MAX_UNITS:
            yield f"group {bank.group + 1} has more than {MAX_UNITS} templates"
        if for_kernels and _repeats([unit.key for unit in bank.units]):
            yield f"group {bank.group + 1} holds a template twice"
        width = len(saved.groups[bank.group])
        shapes = (
            ((grid.TUNING.order + 1, width, width), (0, 0))
            if bank.grid
            else ((width, WHITENING_TAPS), (width, width))
        )
        if (bank.whitening.shape, bank.mixing.shape) != shapes:
            yield f"the noise model of group {bank.group + 1} has the wrong shape"
        if not bank.grid and np.linalg.matrix_rank(bank.mixing) < width:
            yield f"the noise model of group {bank.group + 1} cannot be undone"
        if not 0 < bank.error < MAX_ERROR:
            yield f"the noise model of group {bank.group + 1} has impossible values"
        for unit in bank.units:
            if not _is_valid(unit, width, bank.rate_hz, bank.grid, for_kernels):
                yield f"a template of group {bank.group + 1} has the wrong shape or impossible values"


def _is_valid(unit: Unit, channels: int, rate_hz: float, of_grid: bool, for_kernels: bool) -> bool:
    length = (LEAD_MS + TAIL_MS) * rate_hz / 1000  # give or take its rounding
    measured = unit.waveform.shape[:-1] == (channels,) and abs(unit.waveform.shape[1] - length) <= 2
    needles, grids = (
        ((channels, LENGTH), (MODES, channels, CORE)),
        ((channels, grid.LENGTH), (1, channels, grid.LENGTH)),
    )
    # A live result may list a unit that was published before the signal showed the skin.
    allowed = [grids, *[needles] * (not for_kernels)] if of_grid else [needles]
    return (
        (unit.template.shape, unit.modes.shape) in allowed
        and (measured or not (unit.published or unit.waveform.size))  # it is measured for publishing
        and 0 <= unit.key <= MAX_ID
        and unit.weight >= 0
        and 0 <= unit.rhythm <= ARRHYTHMIC
        and unit.interval_ms >= 1
        and 0 <= unit.trust <= 1
        and 1 <= unit.site <= MAX_ID
        and (unit.id > 0 or not unit.published)
    )


def _repeats(values: Sequence[int]) -> bool:
    return len(set(values)) < len(values)
