"""A bank in the form that the kernels read."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from emgd_dsp.arrays import F32, Array
from emgd_dsp.bank import Bank, Train
from emgd_dsp.jit import kernel
from emgd_dsp.live.firing import RESTING_RATE_HZ
from emgd_dsp.live.state import (
    CORE,
    CORE_LEAD,
    LEAD,
    LENGTH,
    MARGIN,
    MODES,
    NEVER,
    SHAPE,
    SHIFT_SD,
    SPAN,
    SPAN_LEAD,
    TICK_RATE_HZ,
    UNIT,
    WHITENING_TAPS,
)
from emgd_dsp.live.waveforms import whiten

UNPATTERNED_RATE_HZ = 5.0  # the prior for a template whose train has no regular pattern
LEAST_CV = 0.13  # a few intervals may look more regular than any unit is


class Template(Protocol):
    """What the kernels need of a bank's Unit, or of the learner's draft of one."""

    @property
    def key(self) -> int: ...
    @property
    def id(self) -> int: ...
    @property
    def published(self) -> bool: ...
    @property
    def active(self) -> bool: ...
    @property
    def threshold(self) -> float: ...
    @property
    def train(self) -> Train: ...
    @property
    def template(self) -> F32: ...
    @property
    def modes(self) -> F32: ...


class Packed(NamedTuple):
    group: int
    whitening: F32
    units: Array  # of UNIT
    shapes: Array  # (channels, units) of SHAPE


@kernel
def fill_shapes(templates: F32, modes: F32, whitening: F32, shapes: Array) -> None:
    memory = WHITENING_TAPS - 1
    line = np.zeros(SPAN + memory, np.float32)
    for channel in range(shapes.shape[0]):
        for slot in range(shapes.shape[1]):
            shape = shapes[channel, slot]
            for j in range(LENGTH):
                shape.template[MARGIN + j] = templates[slot, channel, j]
            for j in range(SPAN + memory):
                at = j - memory - SPAN_LEAD + LEAD
                line[j] = templates[slot, channel, at] if at >= 0 else 0
            white = shape.white[0]
            whiten(line, whitening[channel], white, SPAN)
            for j in range(3, SPAN - 3):  # a later MUP is the template less its derivative
                near, far, farthest = (
                    white[j + 1] - white[j - 1],
                    white[j + 2] - white[j - 2],
                    white[j + 3] - white[j - 3],
                )
                shape.white[1, j] = -SHIFT_SD * (0.84 * near - 0.25 * far + 0.055 * farthest)
            for mode in range(MODES):
                line[:] = 0
                for j in range(CORE):
                    shape.modes[mode, MARGIN + j] = modes[slot, channel, mode, j]
                    line[memory + SPAN_LEAD - CORE_LEAD + j] = modes[slot, channel, mode, j]
                whiten(line, whitening[channel], shape.white[2 + mode], SPAN)


@kernel
def find_patience(shapes: Array, units: Array) -> None:
    """Where a unit looks like an early spike of another, wait until that one's main spike would have come."""
    for slot in range(len(units)):
        for other in range(len(units)):
            for lag in range(14, 34 if other != slot else 0):
                gain = np.float32(0)
                for channel in range(len(shapes)):
                    own = shapes[channel, slot].white[0, SPAN_LEAD - 12 :]
                    early = shapes[channel, other].white[0, SPAN_LEAD - 12 - lag :]
                    for j in range(20):
                        gain += own[j] * (early[j] - np.float32(0.65) * own[j])
                if gain > 0:
                    units[slot].patience = max(units[slot].patience, lag + 4)


def pack_units(group: int, whitening: F32, units: Sequence[Template]) -> Packed:
    rows = np.zeros(len(units), UNIT)
    ticks_a_ms = TICK_RATE_HZ / 1000
    for slot, unit in enumerate(units):
        mean = unit.train.idi_mean_ms * ticks_a_ms if unit.train.regular else 0.0
        sd = max(unit.train.idi_sd_ms * ticks_a_ms, LEAST_CV * mean)
        rate_hz = UNPATTERNED_RATE_HZ if unit.active else RESTING_RATE_HZ
        rows[slot] = unit.key, unit.id * unit.published, NEVER, 0, mean, sd, rate_hz, unit.threshold, 0, 0.0
    shapes = np.zeros((len(whitening), len(units)), SHAPE)
    if units:
        templates = np.array([unit.template for unit in units], np.float32)
        modes = np.array([unit.modes.swapaxes(0, 1) for unit in units], np.float32)
        fill_shapes(templates, modes, np.array(whitening, np.float32), shapes)
        find_patience(shapes, rows)
    return Packed(group, whitening, rows, shapes)


def pack(bank: Bank) -> Packed:
    return pack_units(bank.group, bank.whitening, bank.units)
