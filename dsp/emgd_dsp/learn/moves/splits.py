"""Making two units of one, by cutting a template's MUPs in two."""

import numpy as np

from emgd_dsp.arrays import Bools
from emgd_dsp.learn.cuts import best_cut
from emgd_dsp.learn.estimate import best_channels
from emgd_dsp.learn.fit import Fit, new_slots
from emgd_dsp.learn.moves.refits import settled
from emgd_dsp.learn.moves.search import Search
from emgd_dsp.learn.solver import cores, solved
from emgd_dsp.learn.tuning import TUNING


def cut_of(fit: Fit, slot: int) -> tuple[Bools, float]:
    """The best cut of a template's MUPs, and the nats that it promises to save; -inf if there is none."""
    index = np.flatnonzero(fit.fired == slot)
    if len(index) < 2 * TUNING.fewest:
        return np.zeros(len(index), np.bool_), -np.inf
    ticks, shapes = fit.ticks[index], cores(fit, index, best_channels(fit.templates[slot].waveform))
    return best_cut(fit.window, ticks, shapes)


def divided(fit: Fit, slot: int, side: Bools, key: int) -> Fit:
    """With the MUPs on one side of a cut given to a new unit.

    The side that has a rhythm stays the old unit. If both have or neither has, the one that fired first does.
    """
    index, new, early = (
        np.flatnonzero(fit.fired == slot),
        len(fit.templates),
        max(TUNING.fewest, len(side) // 3),
    )
    claims = [
        (fit.window.timing(fit.ticks[index[own]]).is_regular, own[:early].sum()) for own in (side, ~side)
    ]
    rows = fit.rows.copy()
    rows["slot"][index[~side if claims[0] >= claims[1] else side]] = new
    return solved(fit.plus([fit.templates[slot]], new_slots([key])), [slot, new], rows)


def split(search: Search) -> None:
    """Cut each crowded or irregular train, the largest first, and then the parts in their turn."""
    keys = search.fit.slots["key"][np.argsort(search.fit.energies)].tolist()
    while keys:
        fit, key = search.fit, keys.pop()
        slot = fit.slot_of(key)
        unit, energy = int(fit.slots["unit"][slot]), fit.templates[slot].energy
        timing = fit.trains[unit].timing
        # A faint template is worth the search only if its times are crowded.
        doubtful = timing.crowded > 1 or (
            timing.regularity < TUNING.irregular and len(fit.trains[unit].slots) == 1
        )
        suspect = timing.crowded >= TUNING.fewest or (doubtful and energy > TUNING.clear_energy)
        if (
            not suspect
            or fit.slots["fixed"][slot]
            or timing.regularity > TUNING.steady
            or energy < TUNING.dim
            or fit.sizes[slot] < TUNING.smallest
        ):
            continue
        if not (search.has_room(energy) and search.may_try(("split", key), fit.counts[slot])):
            continue
        side, saving = cut_of(fit, slot)
        # The halves of a mixture of many are mixtures still, whose times promise nothing.
        mixed = timing.crowded > 1 and not timing.is_regular and energy > TUNING.kept_energy
        if saving > (-np.inf if mixed else 0):
            trial = divided(fit, slot, side, part := search.new_key())
            for _ in range(2):
                if trial.cost >= fit.cost:
                    trial = settled(
                        trial, trial.focus(np.isin(trial.rows["slot"], [slot, len(fit.templates)]))
                    )
            if search.attempt(trial):
                search.note_split(unit, part)
                search.allow(("split", key))
                keys += [key, part]
