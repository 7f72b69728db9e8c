"""The formulas, against values worked by hand. Kernels that cannot allocate are called through `py_func`."""

import numpy as np
import pytest

from emgd_dsp.live import certainty, firing
from emgd_dsp.live.state import UNIT


@pytest.mark.parametrize(("distance", "energy", "expected"), [(0, 8, 1), (2, 8, 0.75), (9, 8, 0), (1, 0, 0)])
def test_absolute_shape(distance, energy, expected):
    assert certainty.absolute_shape.py_func(distance, energy) == expected


@pytest.mark.parametrize(
    ("distance", "rival", "expected"), [(0, 4, 1), (1, 4, 0.875), (4, 4, 0.5), (4, 1, 0.125)]
)
def test_relative_shape(distance, rival, expected):
    assert certainty.relative_shape.py_func(distance, rival) == expected


@pytest.mark.parametrize(
    ("interval", "expected"),
    [(100, 1), (110, 0.60653), (80, 0.13534), (20, 0), (131, certainty.UNKNOWN_PATTERN)],
)
def test_firing_pattern(interval, expected):
    assert certainty.firing_pattern.py_func(interval, 100, 10) == pytest.approx(expected, abs=1e-4)


def test_a_unit_without_statistics_has_an_unknown_pattern():
    assert certainty.firing_pattern.py_func(100, 0, 0) == certainty.UNKNOWN_PATTERN


def test_the_survival_of_an_interval_is_the_integral_of_its_density():
    density, survival = np.array([firing.interval_density.py_func(x, 100, 15) for x in range(1500)]).T
    assert density.argmax() == 100
    assert survival[0] == pytest.approx(1, abs=0.01)
    assert 1 - np.cumsum(density) / 100 == pytest.approx(survival, abs=0.02)


@pytest.mark.parametrize(("interval", "moved"), [(9000, 1000), (7000, -1000), (16_000, 0), (800, 0)])
def test_the_mean_follows_an_interval_but_not_a_missed_firing_or_a_doublet(interval, moved):
    unit = np.zeros(1, UNIT).view(np.recarray)[0]
    unit.last, unit.idi_mean, unit.idi_sd = 500, 8000, 1000
    firing.follow_interval.py_func(unit, 500 + interval)
    assert unit.idi_mean == pytest.approx(8000 + firing.FOLLOWING * moved)
