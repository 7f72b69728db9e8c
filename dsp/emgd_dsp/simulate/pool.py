"""The motor neurons around each needle: when they are recruited, and how they fire."""

from typing import NamedTuple

import numpy as np

from emgd_dsp.arrays import F32, F64, Ints
from emgd_dsp.simulate.anatomy import (
    DESIGN_RATE_HZ,
    HISTOLOGY,
    Fibres,
    distant_unit,
    lpd,
    near_unit,
    waveform,
    window,
)
from emgd_dsp.simulate.scene import MODERATE_EFFORT, Scene

HZ_PER_EFFORT = 18.0  # how fast the rate climbs above a unit's threshold
SHORTEST_IDI = 0.3  # of the mean
ALIKE = 0.15  # clear units differ by at least this share of their energy, where a few draws allow
DRAWS = 8


class Pool(NamedTuple):
    """Every unit of a scene. A unit's id is its index plus one."""

    fibres: list[Fibres]
    group: Ints
    threshold: F64  # the effort that recruits it
    onset_hz: F64

    def rates_hz(self, efforts: F64) -> F64:
        """Return each unit's mean rate for one effort a group. Earlier units fire faster."""
        excess = efforts[self.group] - self.threshold
        return np.where(excess > 0, self.onset_hz + HZ_PER_EFFORT * excess, 0.0)


def relative_idis(rng: np.random.Generator, count: int, cv: float) -> F64:
    """Draw Gaussian intervals with a mean of 1."""
    return np.clip(rng.normal(1, cv, count), SHORTEST_IDI, 2 - SHORTEST_IDI)


def draw_pool(scene: Scene) -> Pool:
    histology = HISTOLOGY[scene.muscle]
    fibres: list[Fibres] = []
    groups, thresholds, onsets = [], [], []
    for group in range(len(scene.groups)):
        # A stream a needle: adding channels leaves the others' units as they were.
        rng = np.random.default_rng([scene.seed, 0, group])
        least, most = histology.units
        clear = int(rng.integers(least, most + 1)) if scene.units is None else scene.units
        late = (clear + 1) // 2
        # A muscle with few units near the needle has few further off.
        distant = round(scene.distant * (0.4 if scene.muscle == "neurogenic" else 1))

        fibres += _clear_units(rng, scene, clear)
        fibres += [near_unit(rng, scene.muscle, scene.contacts, rng.uniform(0.7, 1.3)) for _ in range(late)]
        fibres += [distant_unit(rng, scene.muscle, scene.contacts) for _ in range(2 * distant)]
        threshold = np.concatenate(
            [
                _spread(rng, clear, 0.02, 0.85 * MODERATE_EFFORT),
                _spread(rng, late, 1.2 * MODERATE_EFFORT, 0.9),
                _spread(rng, distant, 0.01, MODERATE_EFFORT),
                _spread(rng, distant, MODERATE_EFFORT, 0.9),
            ]
        )
        thresholds.append(threshold)
        groups.append(np.full(len(threshold), group))
        onsets.append(histology.onset_hz * rng.uniform(0.9, 1.15, len(threshold)))
    return Pool(fibres, np.concatenate(groups), np.concatenate(thresholds), np.concatenate(onsets))


def _spread(rng: np.random.Generator, count: int, low: float, high: float) -> F64:
    """Draw rising values, one from each equal part of a range."""
    return low + (high - low) * (np.arange(count) + rng.random(count)) / max(count, 1)


def _clear_units(rng: np.random.Generator, scene: Scene, count: int) -> list[Fibres]:
    """Draw units of distinct shapes, the small ones first, as they are recruited."""
    lead, reach = window(DESIGN_RATE_HZ)[0], round(2e-3 * DESIGN_RATE_HZ)
    units: list[Fibres] = []
    cores: list[F32] = []
    for size in _spread(rng, count, 0, 1):
        for _ in range(DRAWS):
            unit = near_unit(rng, scene.muscle, scene.contacts, size)
            shape = waveform(unit, DESIGN_RATE_HZ, scene.contacts)
            core = lpd(shape[:, lead - reach : lead + reach], DESIGN_RATE_HZ)
            if all(np.sum((core - other) ** 2) > ALIKE * np.sum(core**2) for other in cores):
                break
        units.append(unit)
        cores.append(core)
    return units
