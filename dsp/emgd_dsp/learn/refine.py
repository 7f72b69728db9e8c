"""One pass of learning: merge, drop and split by the criterion, renew the estimates, and seed.

It is the loop of Parsaei 2011, chapter 8, with the criterion of evidence.py in the place of its tests.
"""

import itertools
from collections.abc import Collection

import numpy as np

from emgd_dsp.arrays import F32, Array, Ints
from emgd_dsp.learn.candidate import MIN_TO_RENEW, CandidateUnit
from emgd_dsp.learn.evidence import shape_gain, two_unit_gain
from emgd_dsp.learn.likeness import are_independent, correlograms, likeness
from emgd_dsp.learn.look import POOR_MISFIT, Look
from emgd_dsp.learn.merging import drop_parts, gaps_filled, merge
from emgd_dsp.learn.model import GroupModel
from emgd_dsp.learn.noise import blocks_of, fit_error, fit_whitening
from emgd_dsp.learn.seeds import find_clumps, is_known
from emgd_dsp.learn.splitting import MIN_PART, best_cut
from emgd_dsp.learn.tuning import TUNING
from emgd_dsp.live.segment import add, cut_out

FULL_TRIAL_S = 2.0  # of activity, in which a template must earn its whole cost
RARE_HZ = 1.6  # a newcomer with fewer firings is mostly superpositions, and is worth no pass of its own
FIRST_SOWING = 3  # times the usual seeds
MIN_SPLIT_ENERGY = 40.0  # the halves of a fainter template could not be told apart


def refine(
    model: GroupModel,
    look: Look,
    grow: bool = True,
    frozen: Collection[CandidateUnit] = (),
    tried: list[Ints] | None = None,
) -> bool:
    """Return whether a template that is large enough to be a unit is still new or crowded.

    A long run of passes over one segment shares `tried`, the clumps that have been seeds, so that it ends.
    """
    doubtful, fired = look.hand_out(), look.fired
    lags_seen = correlograms(fired["tick"], fired["slot"], len(look.units))
    drop_parts(model, look, lags_seen, grow)
    units, slopes = list(model.units), model.slopes(model.units)
    (alike, lags), slots = likeness(slopes, slopes), [look.units.index(unit) for unit in units]
    # Most pairs are so plainly two that the criterion need not be worked out.
    joined = merge(model, look, alike * ~are_independent(lags_seen)[slots][:, slots], lags)
    drop(model, look, units, alike, joined)
    for unit in sorted(model.units, key=lambda unit: -unit.energy):
        if unit in joined or unit in frozen or (grow and try_split(model, unit, look)):
            continue
        if len(unit.ticks) >= (MIN_TO_RENEW if unit.id else 3):
            unit.estimate(*unit.mups(look.residual), unit.memory)
    slopes = model.whitening.slopes(look.residual)
    if grow:
        seed(model, look, doubtful, slopes, [] if tried is None else tried)
    model.trim(look)
    model.recentre()
    blocks = blocks_of(slopes, look.effort)
    plain = model.whitening.unmix(blocks.reshape(len(blocks), -1)).reshape(blocks.shape)
    error = fit_error(model.whitening.error, [unit.matches for unit in model.units])
    model.rewhiten(fit_whitening(plain, error))

    least = MIN_TO_RENEW
    if tried is not None:  # there would else always be some seed on its way back into its unit
        joined = {unit for unit in joined if unit.passes < 3}
        least = max(least, round(RARE_HZ * look.active_s))

    def is_unsettled(unit: CandidateUnit) -> bool:
        mixed = not unit.id and unit.timing.crowded >= MIN_PART
        return unit in joined or (len(unit.ticks) >= least and (unit.passes < 2 or mixed))

    return any(map(is_unsettled, itertools.compress(model.units, model.sizes(model.units) > TUNING.min_size)))


def drop(
    model: GroupModel, look: Look, units: list[CandidateUnit], alike: F32, spared: set[CandidateUnit]
) -> None:
    """Drop the templates that do not earn their cost. Of two that stand in for each other, only one."""
    cost, spared = TUNING.unit_cost * min(1.0, look.active_s / FULL_TRIAL_S), set(spared)
    evidence = np.array([unit.evidence for unit in units]) * model.stand_out(units)
    for i, unit in enumerate(units):
        if filled := gaps_filled(model, unit):
            unit.distinct = False
            # A piece of a train fills its gaps too, so the merging has two passes to take it back first.
            # What takes from two trains cannot wait: it would soon break their rhythms.
            evidence[i] *= unit.passes < 2 and filled == 1
        elif unit.passes >= 2 and unit.regularity < TUNING.regular and fits_badly(unit):
            unit.distinct, evidence[i] = False, 0  # it only takes what the search has failed on
    for i in np.argsort(evidence)[: np.count_nonzero(evidence < cost)]:
        unit = units[i]
        known = unit.published or unit.banned or (unit.id and unit.distinct)
        if not (known or unit in spared or (unit.pinned and len(unit.ticks))):
            model.units.remove(unit)
            if len(unit.ticks) >= MIN_TO_RENEW:
                spared.add(units[np.argsort(alike[i])[-2:][0]])


def fits_badly(unit: CandidateUnit) -> bool:
    return bool(2 * np.count_nonzero(unit.matches["misfit"] > POOR_MISFIT) > len(unit.matches))


def try_split(model: GroupModel, unit: CandidateUnit, look: Look) -> bool:
    ruled = unit.pinned or unit.held or unit.banned
    if ruled or unit.regularity > 3 * TUNING.regular or unit.energy < MIN_SPLIT_ENERGY:
        return False
    # A faint unit is worth the search only if its times are crowded.
    doubtful = unit.timing.crowded > 1 or unit.regularity < 1.3 * TUNING.regular
    suspect = unit.timing.crowded >= MIN_PART or (doubtful and unit.energy > TUNING.clear_energy)
    if not (suspect and len(unit.ticks) >= 2 * MIN_PART and model.has_room(look, unit)):
        return False
    cores = unit.cores(look.residual, unit.channels)
    side, timing = best_cut(unit.ticks, cores)
    if timing == -np.inf:
        return False
    gain = two_unit_gain(
        unit.ticks, side, timing, unit.timing, 0.9, lambda: shape_gain(cores, side, unit.clean)
    )
    return gain > TUNING.decided and bool(model.split(unit, side))


def seed(model: GroupModel, look: Look, doubtful: Array, slopes: F32, tried: list[Ints]) -> None:
    """Look for clumps in the residual, and again with the MUPs put back that may be wrongly explained."""
    sources = [(look.residual, slopes)]
    if len(doubtful):
        unexplained, kept = look.residual.copy(), np.array([unit in model.units for unit in look.units])
        add(unexplained, doubtful[kept[doubtful["slot"]]], look.packed, 1.0)
        sources.append((unexplained, model.whitening.slopes(unexplained)))
    most, sown = TUNING.seeds * (1 if model.units else FIRST_SOWING), model.slopes([])
    known = [unit.ticks for unit in model.units if unit.regularity > TUNING.regular] + tried
    for zone, (white, own_slopes) in itertools.product(look.packed.zones, sources):
        clumps, count = find_clumps(white, own_slopes, zone, model.whitening.error, model.rms), 0
        for ticks in itertools.filterfalse(lambda ticks: is_known(ticks, known), clumps):
            new = CandidateUnit.of(ticks, cut_out(white, ticks), np.ones(len(ticks), np.float32))
            known.append(ticks)
            shape = model.slopes([new])
            if likeness(sown, shape)[0].max(initial=0) > TUNING.alike:
                continue
            sown = np.concatenate([sown, shape])
            if model.stand_out([new])[0] and model.has_room(look, new):
                model.add(new)
                tried.append(ticks)
            if (count := count + 1) == most:
                break
