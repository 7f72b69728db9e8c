"""What a unit's firing pattern says about a MUP at a given time."""

import math

from emgd_dsp.arrays import Ints
from emgd_dsp.jit import hot
from emgd_dsp.live.state import NEVER, TICK_RATE_HZ, Record

REFRACTORY_TICKS = 0.003 * TICK_RATE_HZ
SHORT_TICKS = 0.022 * TICK_RATE_HZ
MISSED = 0.12  # the share of firings that the model expects to go unseen
STRAY = 0.03  # the share of intervals that follow no pattern: doublets, false firings, a change of effort
RESTING_TICKS = 0.6 * TICK_RATE_HZ  # no active unit pauses for longer
RESTING_RATE_HZ = 0.5
FOLLOWING = 0.1  # how far one interval moves the firing statistics


@hot
def interval_density(interval: float, mean: float, sd: float) -> tuple[float, float]:
    """Return the density and the survival of an observed interval, in units of the mean IDI.

    It is one IDI, or several where firings were missed (Parsaei 2011, equation 3.1).
    Logistic curves stand in for the Gaussians: their tails forgive more.
    """
    x, share = interval / mean, (1 - STRAY) * (1 - MISSED)
    survival = STRAY * math.exp(-0.5 * x)
    density = 0.5 * survival
    for n in range(1, 5):
        width = 0.6 * math.sqrt(n) * sd / mean
        later = 1 / (1 + math.exp(min((x - n) / width, 30.0)))
        density += share * later * (1 - later) / width
        survival += share * later
        share *= MISSED
    return density, survival


@hot
def firing_rate(unit: Record, tick: int, known: Ints) -> float:
    """How readily a unit fires at a tick, in Hz, given its last firing and with hindsight its next."""
    since = tick - unit.last
    if abs(since) < REFRACTORY_TICKS:
        return 0.0
    until = -NEVER
    if len(known):
        # A known firing at this very time is the one in question.
        while known[unit.upcoming] < tick + 2 * REFRACTORY_TICKS:
            unit.upcoming += 1
        until = known[unit.upcoming] - tick
    if unit.idi_mean == 0:
        return float(unit.rate_hz)
    mean_rate = TICK_RATE_HZ / unit.idi_mean
    if min(since, until) > RESTING_TICKS:
        return RESTING_RATE_HZ
    density, survival = interval_density(min(since, until), unit.idi_mean, unit.idi_sd)
    if max(since, until) > RESTING_TICKS:
        return float(mean_rate * density / survival)
    other = interval_density(max(since, until), unit.idi_mean, unit.idi_sd)[0]
    return float(mean_rate * density * other / interval_density(since + until, unit.idi_mean, unit.idi_sd)[0])


@hot
def is_crowded(unit: Record, tick: int) -> bool:
    """Whether a firing comes sooner after the last than the unit fires, doublets aside."""
    return bool(
        abs(tick - unit.last) < (min(0.6 * unit.idi_mean, SHORT_TICKS) if unit.idi_mean else SHORT_TICKS)
    )


@hot
def follow_interval(unit: Record, tick: int) -> None:
    """Move the firing statistics toward the latest interval, unless it looks like an error."""
    deviation = tick - unit.last - unit.idi_mean
    if abs(deviation) < 0.5 * unit.idi_mean:
        unit.idi_mean += FOLLOWING * deviation
        # The deviation only widens here: the cut above would bias it downward. The learner narrows it.
        unit.idi_sd = math.sqrt(
            unit.idi_sd**2 + 0.2 * FOLLOWING * max(deviation**2 - 2 * unit.idi_sd**2, 0.0)
        )
