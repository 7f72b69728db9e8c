"""What a unit's firing pattern says about a MUP at a given time.

A train is a renewal process whose intervals are judged against its own present mean, so that nothing here
depends on how fast it fires. Firings are uncertain, so every possible last (and next) firing counts by its
weight, as in the forward-backward algorithm.
"""

import math

import numpy as np

from emgd_dsp.arrays import F32, F64, Array
from emgd_dsp.bank import RHYTHMS
from emgd_dsp.jit import hot
from emgd_dsp.live.state import LAST_FIRINGS, NEVER, TICK_RATE_HZ, TICKS_A_MS, Record

REFRACTORY_TICKS = 3 * TICKS_A_MS
FOLLOWING = 0.15  # how far one interval moves the mean
CROWDING_STEP = 0.04  # the weight of one interval in a unit's share of short ones
SHORT = 0.4  # in mean intervals: one unit seldom fires again so soon
PLAUSIBLE_TICKS = 19 * TICKS_A_MS  # however slow a unit is as a rule, it can fire at this interval
MIN_RATE = 0.02  # of the mean rate: neither a rest nor a doublet is ever ruled out
PAIR = 0.3, 0.3  # the interval within a pair, in mean intervals, and its CV
NEXT_FIRINGS = 6  # possible firings ahead that count in hindsight

BINS, BINS_AN_INTERVAL = 512, 20


def _tabulate() -> tuple[F32, F32]:
    """An observed interval is one IDI, or several where firings were missed (Parsaei 2011, equation 3.1).

    IDIs have a gamma distribution. Strays have a heavy tail, so that the hazard fades during a rest.
    """
    x = (np.arange(BINS) + 0.5) / BINS_AN_INTERVAL
    density, survival = np.zeros((2, len(RHYTHMS), BINS), np.float32)

    def gamma(mean: float, cv: float) -> F64:
        k, rate = cv**-2, cv**-2 / mean
        return np.asarray(np.exp(k * math.log(rate) + (k - 1) * np.log(x) - rate * x - math.lgamma(k)))

    for row, (cv, missed, stray, paired) in enumerate(RHYTHMS):
        whole = sum((1 - missed) * missed ** (n - 1) * gamma(n, cv / math.sqrt(n)) for n in range(1, 8))
        regular = (1 - stray) * ((1 - paired) * whole + paired * gamma(*PAIR))
        density[row] = regular + stray / (1 + x) ** 2
        survival[row] = (np.cumsum(regular[::-1])[::-1] - regular / 2) / BINS_AN_INTERVAL + stray / (1 + x)
    return density, survival


DENSITY, SURVIVAL = _tabulate()


@hot
def bin_of(ticks: float, interval: float) -> int:
    return int(min(abs(ticks) * (BINS_AN_INTERVAL / interval), BINS - 1))


@hot
def followed(interval: float, ticks: float) -> float:
    """Move a mean interval toward the latest one, unless that looks like an error or a rest."""
    ratio = ticks / interval
    return interval * (1 + FOLLOWING * (ratio - 1)) if SHORT < ratio < 2 - SHORT else interval


@hot
def is_short(unit: Record, tick: int) -> bool:
    """Whether a firing comes sooner after the last than the unit fires, doublets aside."""
    return bool(tick - unit.fired < min(SHORT * unit.interval, PLAUSIBLE_TICKS))


@hot
def firing_rate(unit: Record, tick: int, hindsight: Array) -> float:
    """How readily a unit fires at a tick, in Hz. One noted at this very time is the one in question."""
    density, arriving, total = DENSITY[unit.rhythm], 0.0, 1e-30
    for i in range(LAST_FIRINGS):
        if tick - unit.last[i] > REFRACTORY_TICKS:
            at = bin_of(tick - unit.last[i], unit.interval)
            arriving += unit.alpha[i] * density[at]
            total += unit.alpha[i] * SURVIVAL[unit.rhythm, at]
    while len(hindsight) and hindsight[unit.upcoming].tick < tick + REFRACTORY_TICKS:
        unit.upcoming += 1
    if len(hindsight) and hindsight[unit.upcoming].tick < -NEVER:
        ahead, leaving, total = hindsight[unit.upcoming :], 0.0, 1e-30
        for k in range(NEXT_FIRINGS):
            beta = math.exp(ahead[k].log_beta - ahead[0].log_beta)
            leaving += beta * density[bin_of(ahead[k].tick - tick, unit.interval)]
            for i in range(LAST_FIRINGS):
                if tick - unit.last[i] > REFRACTORY_TICKS:
                    total += (
                        unit.alpha[i] * beta * density[bin_of(ahead[k].tick - unit.last[i], unit.interval)]
                    )
        arriving *= leaving
    return float(max(arriving / total, MIN_RATE) * TICK_RATE_HZ / unit.interval)


@hot
def likelihood_ratio(posterior: float, rate_hz: float, interval: float) -> float:
    """What the signal alone says of a firing: its odds with the prior taken out, for time in mean IDIs."""
    return min(posterior, 0.999) / max(1 - posterior, 0.001) * TICK_RATE_HZ / (rate_hz * interval)


@hot
def note_firing(unit: Record, tick: int, posterior: float, rate_hz: float) -> None:
    """Keep a possible firing in mind, in place of the one that has become least likely to be the last."""
    arriving, total, weakest, least = 0.0, 1e-30, 0, np.inf
    for i in range(LAST_FIRINGS):
        at, weight = bin_of(tick - unit.last[i], unit.interval), -1.0
        if abs(tick - unit.last[i]) > REFRACTORY_TICKS:
            weight = unit.alpha[i] * SURVIVAL[unit.rhythm, at]
            arriving += unit.alpha[i] * DENSITY[unit.rhythm, at]
            total += weight
        if weight < least:
            weakest, least = i, weight
    unit.last[weakest] = tick
    unit.alpha[weakest] = max(arriving, MIN_RATE * total) * likelihood_ratio(
        posterior, rate_hz, unit.interval
    )
    total += unit.alpha[weakest]
    for i in range(LAST_FIRINGS):
        unit.alpha[i] = max(unit.alpha[i] / total, 1e-12)


@hot
def note_match(unit: Record, match: Record) -> None:
    """Carry a unit's rhythm past one of its MUPs, or past a firing that nearly won."""
    note_firing(unit, match.tick, match.posterior, match.rate_hz)
    if match.subtracted:
        unit.crowding += CROWDING_STEP * (is_short(unit, match.tick) - unit.crowding)
        step = followed(unit.interval, float(match.tick - unit.fired)) - unit.interval
        unit.interval, unit.fired = unit.interval + match.posterior * step, match.tick


@hot
def look_back(matches: Array, units: Array, out: Array) -> None:
    """Give each unit its possible firings in `out`, with their backward weights, and point it to them.

    Each unit's end in NEXT_FIRINGS far-off ones.
    """
    for unit in units:
        unit.upcoming = 0
    for match in matches:
        if match.slot >= 0:
            units[units[match.slot].head].upcoming += 1
    stop = 0
    for unit in units:
        unit.upcoming += stop
        stop = unit.upcoming + NEXT_FIRINGS
        for j in range(unit.upcoming, stop):
            out[j].tick, out[j].log_beta = -NEVER, 0
    for j in range(len(matches) - 1, -1, -1):
        match = matches[j]
        if match.slot >= 0:
            unit, total = units[units[match.slot].head], 1e-30
            ahead = out[unit.upcoming :]
            for k in range(NEXT_FIRINGS):
                beta = math.exp(ahead[k].log_beta - ahead[0].log_beta)
                total += beta * DENSITY[unit.rhythm, bin_of(ahead[k].tick - match.tick, match.interval)]
            total *= likelihood_ratio(match.posterior, match.rate_hz, match.interval)
            unit.upcoming -= 1
            out[unit.upcoming].tick = match.tick
            out[unit.upcoming].log_beta = ahead[0].log_beta + math.log(total + 1e-30)
