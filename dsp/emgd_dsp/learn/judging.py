"""Whether a train is one motor unit's, and how far its firings can be trusted."""

import math

import numpy as np

from emgd_dsp.arrays import F64
from emgd_dsp.bank import TAIL_MS
from emgd_dsp.learn.estimate import CORE_SAMPLES
from emgd_dsp.learn.fibres import fibre_odds
from emgd_dsp.learn.fit import Fit, Train
from emgd_dsp.learn.likeness import likeness
from emgd_dsp.learn.paced import CERTAIN, SUSPECT, is_on_a_beat, is_on_a_clock, pacing
from emgd_dsp.learn.tuning import TUNING
from emgd_dsp.live.calibration import calibration, logistic
from emgd_dsp.live.certainty import MAX_MARGIN
from emgd_dsp.live.state import TICK_RATE_HZ, TICKS_A_MS

# Before a unit is published, it must have fired for about TRIAL_MS. What is left of interference often comes
# as a short, fast run, and it takes a dozen firings or more to see that they keep to a clock.
TRIAL_MS, MIN_FIRINGS, ENOUGH_FIRINGS = 400.0, 5, 20


def features(fit: Fit, train: Train) -> F64:
    """What a whole train says of how far its firings can be trusted."""
    count, rows = len(train.ticks), fit.rows.take(train.rows)
    doubt = 1.01 - float(rows["posterior"].sum()) / count
    margin = float(np.minimum(rows["margin"], MAX_MARGIN).sum()) / count
    energy = min(fit.energies[train.slots].max(), TUNING.clear_energy)
    crowding = math.sqrt((train.timing.crowded + 0.1) / count)
    logs = map(math.log, [doubt, margin + 1, min(count, 40), energy + 1])
    return np.array([1.0, min(train.timing.regularity, 1.0), crowding, *logs])


def trust(fit: Fit, train: Train) -> float:
    """The probability that a train is one unit's."""
    # A Poisson process has a quarter of its intervals short, and a unit only its doublets.
    single = 1 - 4 * ((train.timing.crowded - 1) / len(train.ticks) - TUNING.doublets)
    return float(logistic(features(fit, train) @ calibration().train)) * min(max(single, 0), 1)


def purity(fit: Fit, train: Train, trust: float) -> float:
    """The share of right ones among the firings that a train would give out, which are at least half."""
    certainties = np.sort(trust * logistic(fit.rows["features"][train.rows] @ calibration().firing))
    return float(certainties[min(np.searchsorted(certainties, 0.5), len(certainties) // 2) :].mean())


def is_long_enough(train: Train, known: bool) -> bool:
    """Whether there is enough of a train to judge it, given whether it is published."""
    if known:
        return len(train.ticks) >= 2 * TUNING.few
    if len(train.ticks) < min(
        max(TRIAL_MS * TICKS_A_MS / train.timing.interval, MIN_FIRINGS), ENOUGH_FIRINGS
    ):
        return False
    # The fibres that a moving needle pricks fire with no rhythm, for under a second.
    return train.timing.is_regular or bool(np.ptp(train.ticks) > TICK_RATE_HZ)


def is_unit(fit: Fit, train: Train, trust: float, known: bool) -> bool:
    slot = fit.usual_slot(train)
    template, interval_ms = fit.templates[slot], train.timing.interval / TICKS_A_MS
    energy, core = template.energy, template.waveform[:, CORE_SAMPLES]
    # A fast train that is faint, or has no spike, is noise or a slow wave laid end to end.
    if interval_ms < TAIL_MS / 2 and energy < TUNING.kept_energy:
        return False
    if interval_ms < TAIL_MS and 2 * float(np.vdot(core, core)) < energy:
        return False
    # A small template is often a mixture of distant units, which only a steady rhythm rules out.
    steady = train.timing.is_regular and energy > (TUNING.kept_energy if known else TUNING.clear_energy)
    proven = known or (train.timing.regularity > TUNING.steady and len(train.ticks) >= ENOUGH_FIRINGS)
    if not (steady or fit.sizes[slot] > (TUNING.kept_size if proven else TUNING.min_size)):
        return False
    # Faint look-alikes that come more seldom than a unit fires are chance, or the dregs of interference.
    if not known and interval_ms >= TUNING.slowest_ms and energy <= TUNING.clear_energy:
        return False
    if not known and train.timing.regularity < TUNING.freed and energy <= TUNING.kept_energy:
        return False
    if purity(fit, train, trust) <= (TUNING.withdrawn if known else TUNING.published):
        return False
    return not _is_paced(fit, train, known)


def _is_paced(fit: Fit, train: Train, known: bool) -> bool:
    """Whether a train keeps the time of a machine, or of denervated fibres."""
    ticks, regularity = train.ticks, train.timing.regularity
    if pacing(ticks) > (CERTAIN if known else SUSPECT) or is_on_a_beat(ticks):
        return True
    if known:
        return regularity < TUNING.steady and fibre_odds(ticks, regularity) > 2 * CERTAIN
    # Fibres are seldom alone, and nor are units, so the other trains say which to expect.
    denervated = any(own.timing.pacing > SUSPECT for own in fit.trains.values())
    prior = SUSPECT * (2 if denervated else -1 if fit.slots["known"].any() else 0.5)
    if is_on_a_clock(ticks) or fibre_odds(ticks, regularity) + prior > 0:
        return True
    # From several that look the same, the search picks a train with a neuron's rhythm.
    alike = likeness(fit.slopes[train.slots], fit.slopes)[0].max(0) > TUNING.returning
    twins = [own for own in fit.trains.values() if alike[own.slots].any() and len(own.ticks) > 1]
    ticks = np.sort(np.concatenate([own.ticks for own in twins]))
    return len(twins) > 1 and fibre_odds(ticks, 0.0, len(twins)) > CERTAIN
