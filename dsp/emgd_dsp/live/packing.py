"""A bank in the form that the kernels read."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from emgd_dsp.arrays import F32, Array, Bools
from emgd_dsp.bank import Bank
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
    WATCH,
    ZONE_CHANNELS,
)
from emgd_dsp.live.tuning import TUNING
from emgd_dsp.live.whitening import Whitening
from emgd_dsp.live.zones import find_zones

# A unit's own channels are those on which its template has this much energy: in noise variances, and as a
# share of its best channel's.
MIN_ENERGY, MIN_SHARE = 5.0, 0.002
EARLY_LAGS = np.arange(14, 34)  # samples by which an early spike may lead a MUP's main one
SEEN = 10  # samples of a main spike that tell whose it is


class Packed(NamedTuple):
    group: int
    whitening: Whitening
    units: Array  # of UNIT
    shapes: Array  # of SHAPE
    zones: Array  # of ZONE
    watch: Array  # one WATCH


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


def find_patience(templates: F32, shown: Bools) -> Array:
    """Where a unit looks like an early spike of another, wait until that one's main spike would have come."""
    count, compared = len(templates), LEAD - NEAR + np.arange(20)
    products = np.zeros((count, count, len(EARLY_LAGS)), np.float32)
    for first in range(0, shown.shape[1], ZONE_CHANNELS):  # on an array, few units show on each stretch
        channels = slice(first, first + ZONE_CHANNELS)
        if len(units := np.flatnonzero(shown[:, channels].any(1))):
            near = templates[units, channels]
            own = near.take(compared, 2).reshape(len(units), -1)
            early = near.take(compared - EARLY_LAGS[:, None], 2).swapaxes(1, 2).reshape(-1, own.shape[1])
            products[units[:, None], units] += (own @ early.T).reshape(len(units), len(units), -1)
    own = templates[..., compared[0] : compared[-1] + 1]
    alike = products.max(1) > TUNING.offer_energy * np.einsum("ucj,ucj->u", own, own)[:, None]
    patience: Array = (alike * (EARLY_LAGS + SEEN)).max(1)
    return patience


class Template:
    """A whitened (channels, LENGTH) waveform, with the (MODES, channels, CORE) ways in which it varies.

    It is never changed. `weight` is how many MUPs it stands on.
    """

    def __init__(self, waveform: F32, modes: F32, weight: float) -> None:
        self.waveform, self.modes, self.weight = waveform, modes, weight
        self.energies: F32 = np.einsum("cj,cj->c", waveform, waveform)
        self.energy, best = float(self.energies.sum()), self.energies.max()
        self.channels = np.flatnonzero(self.energies >= min(max(MIN_ENERGY, MIN_SHARE * best), best))
        self.shapes = np.zeros(len(self.channels), SHAPE)  # on those channels
        padded, directions = self.shapes["template"], self.shapes["directions"]
        padded[:, MARGIN:-MARGIN] = waveform[self.channels]
        directions[:, 0] = -SHIFT_SD * slope(padded[:, :SPAN])  # a later MUP is less by its derivative
        directions[:, 1:, SPAN_LEAD - CORE_LEAD :][..., :CORE] = modes.swapaxes(0, 1)[self.channels]


def stack(templates: Sequence[Template], channels: int) -> tuple[F32, F32]:
    """The waveforms and the modes, each in one array."""
    waveforms = np.array([own.waveform for own in templates], np.float32).reshape(-1, channels, LENGTH)
    modes = np.array([own.modes for own in templates], np.float32).reshape(-1, MODES, channels, CORE)
    return waveforms, modes


def pack_templates(group: int, whitening: Whitening, units: Array, templates: Sequence[Template]) -> Packed:
    """Complete the UNIT rows of some templates, which name their units and rhythms."""
    channels, units = len(whitening.taps), units.copy()
    shown = np.zeros((len(units), channels), np.bool_)
    for row, template in zip(shown, templates, strict=True):
        row[template.channels] = True
    shapes = np.frombuffer(bytearray().join(template.shapes.data for template in templates), SHAPE)
    units["fired"], units["last"], units["alpha"] = NEVER, NEVER, 1
    units["shapes"][:, :channels] = np.where(shown, np.cumsum(shown).reshape(shown.shape) - 1, -1)
    waveforms = np.array([own.waveform for own in templates], np.float32).reshape(-1, channels, LENGTH)
    if len(units):
        units["patience"] = find_patience(waveforms, shown)
    cores = waveforms[..., CORE_START : CORE_START + CORE]
    zones = find_zones(shown * (np.einsum("ucj,ucj->uc", cores, cores) + np.float32(1e-6)), units["shapes"])
    return Packed(group, whitening, units, shapes, zones, np.zeros(1, WATCH))


def unpack(bank: Bank) -> tuple[Whitening, Array, list[Template]]:
    """Return a bank's noise model, its UNIT rows, and its templates."""
    whitening, units = Whitening(bank.mixing, bank.whitening, bank.error), np.zeros(len(bank.units), UNIT)
    slots = {unit.key: slot for slot, unit in enumerate(bank.units)}
    for row, own in zip(units, bank.units, strict=True):
        row["key"], row["head"] = own.key, slots.get(own.head or own.key, slots[own.key])
        unit = bank.units[row["head"]]
        row["id"], row["threshold"], row["trust"] = unit.id * unit.published, unit.threshold, unit.trust
        row["rhythm"], row["interval"] = unit.rhythm, unit.interval_ms * TICKS_A_MS
    templates = [
        Template(whitening.apply(unit.template), whitening.apply(unit.modes), unit.weight)
        for unit in bank.units
    ]
    return whitening, units, templates


def pack(bank: Bank) -> Packed:
    return pack_templates(bank.group, *unpack(bank))


def new_search() -> Array:
    search = np.empty(1, SEARCH)
    for name, value in vars(TUNING).items():
        search[name] = value
    search["weights"] = calibration().firing
    return search
