"""A bank in the form that the kernels read."""

import functools
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from emgd_dsp.arrays import F32, Array
from emgd_dsp.bank import MAX_LOCAL_UNITS, Bank
from emgd_dsp.live.calibration import calibration
from emgd_dsp.live.state import (
    CORE,
    CORE_LEAD,
    CORE_START,
    LEAD,
    LENGTH,
    MARGIN,
    MODES,
    NEAR,
    NEVER,
    SEARCH,
    SHAPE,
    SHIFT_SD,
    SPAN,
    SPAN_LEAD,
    TICKS_A_MS,
    UNIT,
)
from emgd_dsp.live.tuning import TUNING
from emgd_dsp.live.whitening import Whitening
from emgd_dsp.live.zones import find_zones

# A unit's own channels are those on which its template has this much energy: in noise variances, and as a
# share of its best channel's.
MIN_ENERGY, MIN_SHARE = 5.0, 0.002
EARLY_LAGS = np.arange(14, 34)  # samples by which an early spike may lead a MUP's main one
SEEN = 10  # samples of a main spike that tell whose it is


class Template(Protocol):
    """What the kernels need of a unit beside its shape: a bank's Unit has it, and so has the learner's."""

    @property
    def key(self) -> int: ...
    @property
    def id(self) -> int: ...
    @property
    def published(self) -> bool: ...
    @property
    def threshold(self) -> float: ...
    @property
    def trust(self) -> float: ...
    @property
    def rhythm(self) -> int: ...
    @property
    def interval_ms(self) -> float: ...


class Packed(NamedTuple):
    group: int
    whitening: Whitening
    units: Array  # of UNIT
    shapes: Array  # of SHAPE
    zones: Array  # of ZONE


@functools.cache
def _derivative(length: int) -> F32:
    matrix = np.zeros((length, length), np.float32)
    for k, weight in enumerate((0.84, -0.25, 0.055), 1):
        matrix += weight * (np.eye(length, k=-k) - np.eye(length, k=k))
    matrix[:, :3] = matrix[:, -3:] = 0
    return matrix


def slope(waveforms: F32) -> F32:
    """The derivative along the last axis, by samples."""
    return waveforms @ _derivative(waveforms.shape[-1])


def find_patience(templates: F32) -> Array:
    """Where a unit looks like an early spike of another, wait until that one's main spike would have come."""
    count, compared = len(templates), LEAD - NEAR + np.arange(20)
    own = templates.take(compared, 2).reshape(count, -1)
    early = templates.take(compared - EARLY_LAGS[:, None], 2).swapaxes(1, 2).reshape(-1, own.shape[1])
    products = (early @ own.T).reshape(count, -1, count).max(0)
    alike = products > TUNING.offer_energy * np.einsum("uj,uj->u", own, own)
    patience: Array = (alike * (EARLY_LAGS[:, None] + SEEN)).max(0)
    return patience


def pack_white(
    group: int, whitening: Whitening, units: Sequence[Template], templates: F32, modes: F32
) -> Packed:
    """Pack whitened (units, channels, LENGTH) templates and (units, MODES, channels, CORE) modes."""
    count, channels, _ = templates.shape
    energy = np.einsum("ucj,ucj->uc", templates, templates)
    best = energy.max(1, keepdims=True)
    least = np.minimum(np.maximum(MIN_ENERGY, MIN_SHARE * best), best)
    if np.count_nonzero(energy >= least) > (room := channels * MAX_LOCAL_UNITS):
        least = np.maximum(least, np.nextafter(np.sort(energy, None)[-room - 1], np.float32(np.inf)))
    shown = energy >= least
    shapes = np.zeros(np.count_nonzero(shown), SHAPE)
    shapes["template"][:, MARGIN:-MARGIN] = templates[shown]
    # A later MUP is the template less its derivative.
    shapes["directions"][:, 0] = -SHIFT_SD * slope(shapes["template"][:, :SPAN])
    shapes["directions"][:, 1:, SPAN_LEAD - CORE_LEAD :][..., :CORE] = modes.swapaxes(1, 2)[shown]

    rows = np.zeros(count, UNIT)
    for name in ("key", "threshold", "trust", "rhythm"):
        rows[name] = [getattr(unit, name) for unit in units]
    rows["id"] = [unit.id * unit.published for unit in units]
    rows["interval"] = [unit.interval_ms * TICKS_A_MS for unit in units]
    rows["fired"], rows["last"], rows["alpha"] = NEVER, NEVER, 1
    rows["shapes"][:, :channels] = np.where(shown, np.cumsum(shown).reshape(shown.shape) - 1, -1)
    if count:
        rows["patience"] = find_patience(templates)
    cores = templates[..., CORE_START : CORE_START + CORE]
    zones = find_zones(shown * (np.einsum("ucj,ucj->uc", cores, cores) + np.float32(1e-6)), rows["shapes"])
    return Packed(group, whitening, rows, shapes, zones)


def pack(bank: Bank) -> Packed:
    whitening, channels = Whitening(bank.mixing, bank.whitening, bank.error), len(bank.whitening)
    templates = np.array([unit.template for unit in bank.units], np.float32).reshape(-1, channels, LENGTH)
    modes = np.array([unit.modes for unit in bank.units], np.float32).reshape(-1, MODES, channels, CORE)
    return pack_white(bank.group, whitening, bank.units, whitening.apply(templates), whitening.apply(modes))


def new_search() -> Array:
    search = np.empty(1, SEARCH)
    for name, value in vars(TUNING).items():
        search[name] = value
    search["weights"] = calibration().firing
    return search
