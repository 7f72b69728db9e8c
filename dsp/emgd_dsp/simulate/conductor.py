"""The potential that muscle fibres cause at a contact."""

import functools
import math
from typing import NamedTuple

import numpy as np

from emgd_dsp.arrays import F32, F64, Array, Ints
from emgd_dsp.jit import kernel

VELOCITIES_M_S = (2.8, 3.6, 4.4)  # thin, ordinary and thick fibres
ANISOTROPY = 5.0  # conductivity along the fibres over that across them
RISE_MM = 0.33  # space constants of the intracellular action potential
FALL_MM = 1.6
NEAREST_MM = 0.07  # a contact averages over its surface, so no fibre seems nearer than this
FARTHEST_MM = 12.0
DISTANCES = 48  # rows of the table, evenly spaced in the logarithm
BEFORE_MS = 11.0  # a fibre's potential is kept from this long before it passes the contact
AFTER_MS = 13.0
TIME_STEP_US = 4.0  # how finely a potential can be placed; far below any jitter
AMPLIFIER_HZ = 10_000.0
STRENGTH = 0.5  # scales the potentials to microvolts: a fibre at the contact gives about half a mV

# One row a fibre, or a bundle of distant fibres. The needle's contacts lie along x, and it moves along y.
FIBRE = np.dtype(
    [
        ("x_mm", np.float64),
        ("y_mm", np.float64),
        ("delay_ms", np.float64),  # from the unit's firing time
        ("gain", np.float64),
        ("jitter", np.float64),  # its share of the muscle's jitter: 0 for a bundle, in which it averages out
        ("velocity", np.int64),  # index into VELOCITIES_M_S
    ]
)


class Potentials(NamedTuple):
    """One fibre's potential at every velocity, distance and offset between samples."""

    table: F32  # (velocities, distances, offsets, samples)
    before: int  # samples


@functools.lru_cache(maxsize=4)
def potentials(rate_hz: float) -> Potentials:
    """Tabulate the line-source model (Andreassen and Rosenfalck), negative up as on an EMG machine.

    The membrane current is the action potential's second derivative along the fibre, and the
    tissue's response to it is a Bessel function of the spatial frequency.
    """
    from scipy.special import k0

    offsets = math.ceil(1e6 / TIME_STEP_US / rate_hz)
    before, after = round(BEFORE_MS * rate_hz / 1e3), round(AFTER_MS * rate_hz / 1e3)
    kept = (before + after) * offsets
    size = 1 << (2 * kept).bit_length() - 1
    hz = np.fft.rfftfreq(size, 1 / (rate_hz * offsets))[1:]
    hz = hz[hz < rate_hz / 2]
    anti_alias = 1 / np.sqrt(1 + (hz / min(AMPLIFIER_HZ, 0.35 * rate_hz)) ** 16)
    # Real fibres end, and their potentials with them.
    time = np.arange(kept) - before * offsets
    taper = np.cos(np.pi / 2 * (time / np.where(time < 0, before, after) / offsets) ** 2) ** 2

    distances_mm = np.geomspace(NEAREST_MM, FARTHEST_MM, DISTANCES)[:, None]
    table = np.empty((len(VELOCITIES_M_S), DISTANCES, offsets, before + after), np.float32)
    for row, velocity in zip(table, VELOCITIES_M_S, strict=True):
        k = 2 * np.pi * hz / (velocity * 1e3)  # radians a mm
        current = k**2 / ((1 + 1j * k * RISE_MM) ** 3 * (1 + 1j * k * FALL_MM))
        spectrum = current * k0(k * distances_mm * math.sqrt(ANISOTROPY)) * anti_alias / velocity
        wave = np.fft.irfft(np.pad(spectrum, ((0, 0), (1, 0))), size)[:, time] * taper
        row[:] = wave.reshape(DISTANCES, -1, offsets).transpose(0, 2, 1)
        row *= rate_hz * offsets * STRENGTH
    return Potentials(table, before)


@kernel
def add_fibres(
    out: F32,
    table: F32,
    starts: F64,
    channels: Ints,
    distances_mm: F64,
    gains: F64,
    velocities: Ints,
) -> None:
    """Add potentials to `out` (channels, samples), each beginning at a fractional sample."""
    offsets, length = table.shape[2:]
    rows_per_log = (DISTANCES - 1) / math.log(FARTHEST_MM / NEAREST_MM)
    for i in range(len(starts)):
        row = min(0.5 * math.log1p((distances_mm[i] / NEAREST_MM) ** 2) * rows_per_log, DISTANCES - 1.001)
        share = row - int(row)
        step = round(starts[i] * offsets)
        first = -(-step // offsets)
        low, high = max(0, -first), min(length, out.shape[1] - first)
        if low >= high:
            continue
        near = table[velocities[i], int(row), first * offsets - step, low:high]
        far = table[velocities[i], int(row) + 1, first * offsets - step, low:high]
        near_gain, far_gain = np.float32(gains[i] * (1 - share)), np.float32(gains[i] * share)
        target = out[channels[i], first + low : first + high]
        for n in range(high - low):
            target[n] += near_gain * near[n] + far_gain * far[n]


def render(
    out: F32,
    rate_hz: float,
    fibres: Array,
    samples: F64 | float,
    channels: Ints | int,
    x_mm: F64 | float,
    y_mm: F64 | float,
) -> None:
    """Add to rows `channels` of `out` what a contact at (x, y) sees of fibres that fire at `samples`."""
    table, before = potentials(rate_hz)
    add_fibres(
        out,
        table,
        samples + fibres["delay_ms"] * rate_hz / 1e3 - before,
        np.zeros(len(fibres), np.int64) + channels,
        np.hypot(fibres["x_mm"] - x_mm, fibres["y_mm"] - y_mm),
        fibres["gain"].copy(),
        fibres["velocity"].copy(),
    )
