"""A unit's smoothed discharge rate, and delta-F, the estimate of persistent inward currents made from it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from emgd_dsp.arrays import F64

# Support vector regression, with the settings of Beauchamp et al. 2022.
GAMMA_PER_S2, PENALTY, TUBE_PER_IQR = 1 / 1.6, 1 / 0.37, 1 / 11
END_INTERVALS, END_WEIGHT = 4, 5.0  # the first and last five firings count more, or the fit would sag there
PIECE, MARGIN = 1_000, 200  # intervals: the cost of a fit is quadratic, and its kernel reaches seconds only

# The usual criteria for a pair.
LEAST_LEAD_S = 1.0  # the control's currents are fully on when the test unit starts
LEAST_CORRELATION = 0.7  # the two share their drive
LEAST_MODULATION_HZ = 0.5  # by which the control speeds up after that: it has not saturated
STEP_S = 0.02


class Smoothed(NamedTuple):
    """One bout's rate, at each firing but the first. Between them it is linear."""

    times_s: F64
    rates_hz: F64

    def at(self, times_s: F64) -> F64:
        return np.interp(times_s, self.times_s, self.rates_hz)


def smoothed(bout_s: F64) -> Smoothed:
    from sklearn.svm import SVR

    times_s, rates_hz = bout_s[1:], 1 / np.maximum(np.diff(bout_s), 1e-3)
    weights = np.ones(len(times_s))
    weights[:END_INTERVALS] = weights[-END_INTERVALS:] = END_WEIGHT
    tube_hz = TUBE_PER_IQR * float(np.ptp(np.quantile(rates_hz, [0.25, 0.75])))
    model, parts = SVR(gamma=GAMMA_PER_S2, C=PENALTY, epsilon=tube_hz), []
    for start in range(0, len(times_s), PIECE):
        seen = slice(max(0, start - MARGIN), start + PIECE + MARGIN)
        model.fit(times_s[seen, None], rates_hz[seen], weights[seen])
        parts.append(model.predict(times_s[start : start + PIECE, None]))
    return Smoothed(times_s, np.concatenate(parts))


def delta_f(test: Smoothed, controls: Sequence[Smoothed]) -> list[float]:
    """For each control that meets the criteria: its rate when the test unit starts, less that when it stops.

    Gorassini et al. 2002. A control that stops first is read at its own last firing.
    """
    values = []
    for control in controls:
        first_s, last_s = test.times_s[0], min(test.times_s[-1], control.times_s[-1])
        if first_s - control.times_s[0] <= LEAST_LEAD_S or last_s - first_s < 2 * STEP_S:
            continue
        shared_s = np.linspace(first_s, last_s, 1 + round((last_s - first_s) / STEP_S))
        own, other = test.at(shared_s), control.at(shared_s)
        is_modulated = other.max() - other[0] > LEAST_MODULATION_HZ and np.ptp(own) > 0
        if is_modulated and np.corrcoef(own, other)[0, 1] > LEAST_CORRELATION:
            values.append(float(other[0] - other[-1]))
    return values
