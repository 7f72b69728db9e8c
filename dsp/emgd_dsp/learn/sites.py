"""Noticing that the needle has moved to a new site.

One MUP often passes for another unit's. The mean of a few seldom does, and the means of several units never.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from emgd_dsp.arrays import F64, Array, Bools, Ints
from emgd_dsp.learn.candidate import CORE_SAMPLES, CandidateUnit
from emgd_dsp.learn.evidence import fit_rhythm
from emgd_dsp.learn.look import EPOCH, Look
from emgd_dsp.learn.tuning import TUNING
from emgd_dsp.live.segment import cut_out
from emgd_dsp.live.state import CORE, CORE_LEAD, RATE_HZ, TICKS

MIN_EPOCHS = 6  # with a MUP that might have been a unit's, for each unit to have had its chance
MIN_ABSENT = 1.5  # firings
MAX_CROWDED = 0.1  # the share of short intervals at which a template is taking two units
SMALLER = 0.3  # the power, over the faintest unit's, down to which a MUP might have been a unit's
MIN_MUPS, MAX_AVERAGED = 3, 20
SEVERAL = 4  # so many units may pass for others by chance
RETURN_S = 20.0  # after what looks like a move of the needle, the old units have this long to come back
RETURN_TOLERANCE = 0.5  # they are tried again and again, so each try must be stricter
REST_S, STEADY_S = 1.0, 3.0  # the least that count as a rest, and as a steady effort rather than a grip


def fitting(matches: Array) -> Bools:
    """Which rows are firings that no other unit's MUP is likely to have passed for."""
    exact = matches["misfit"] < TUNING.fitting + 0.02 * matches["energy"]
    mask: Bools = matches["subtracted"] & exact & (matches["margin"] > 10)
    return mask


def note_presence(units: Sequence[CandidateUnit], look: Look) -> None:
    if (active_s := look.active_s) * RATE_HZ >= MIN_EPOCHS * EPOCH:
        for unit in units:
            heights = unit.matches["height"][fitting(unit.matches)]
            unit.presence_hz, unit.height = (
                len(heights) / active_s,
                float(heights.sum()) / max(1, len(heights)),
            )


def is_recognised(unit: CandidateUnit, matches: Array, look: Look, tolerance: float = 1.0) -> bool:
    """Whether the mean of some of a unit's MUPs is its template, as far as their scatter can tell."""
    if len(matches) < MIN_MUPS or fit_rhythm(matches["tick"]).crowded > MAX_CROWDED * len(matches):
        return False
    matches = matches[:: 1 + len(matches) // MAX_AVERAGED]
    white = cut_out(look.residual, matches["tick"], None, CORE_LEAD, CORE) + np.tensordot(
        matches["loadings"], unit.modes, 1
    )
    white = np.concatenate([unit.template[None, :, CORE_SAMPLES], white])
    # Whitened, the fine spikes count most, which change soonest.
    for rows, limit in (white, 1.5 * tolerance), (look.packed.whitening.slopes(white), tolerance):
        core, deviations = rows[0, unit.channels], rows[1:, unit.channels]
        change = deviations.mean(0)
        beyond_noise = np.sum(change**2) - deviations.var(0, ddof=1).sum() / len(matches)
        if beyond_noise > limit * TUNING.recognised * np.sum(core**2 + (core + change) ** 2):
            return False
    return True


def large_mups(look: Look) -> Array:
    """The MUPs that are large enough to have been a present unit's."""
    heights = [unit.height for unit in look.units if unit.published and unit.presence_hz]
    decided = look.decided
    large: Array = decided[decided["height"] > max(1.0, SMALLER * min(heights, default=np.inf))]
    return large


def is_same_site(look: Look, since: int = 0, tolerance: float = 1.0) -> bool | None:
    """Whether the published units are there from a working sample on; None if it is too soon to say.

    When the effort rises they still fire, and when it falls they still explain what is left.
    """
    large = large_mups(look)
    large, matches = (
        rows[rows["tick"] >= since * TICKS] for rows in (large, look.matches[look.matches["subtracted"]])
    )
    epochs = len(np.unique(large["tick"] // (EPOCH * TICKS)))
    if epochs < MIN_EPOCHS:
        return None
    due = found = explained = tried = recognised = 0.0
    for slot, unit in enumerate(look.units):
        own = matches[matches["slot"] == slot]
        expected = unit.presence_hz * unit.published * epochs * EPOCH / RATE_HZ
        due += expected
        if not (unit.id or unit.regularity > TUNING.regular) or len(own) < MIN_MUPS:
            continue
        tried += 1
        if is_recognised(unit, own, look, tolerance):
            recognised += 1
            found += min(len(own), expected)
            explained += np.count_nonzero(large["slot"] == slot)
    if recognised > max(SEVERAL, tried / 2):  # whichever units were firing last
        return True
    return not due or bool(found / due + explained / len(large) > TUNING.same_site)


def end_of_rest(active_s: F64, after_s: float) -> float | None:
    """When the muscle first starts again after a steady effort and a rest: the time to move a needle."""
    for i in np.flatnonzero((np.diff(active_s) >= REST_S) & (active_s[1:] > after_s)):
        effort = active_s[(active_s > active_s[i] - STEADY_S) & (active_s <= active_s[i])]
        if np.diff(effort, prepend=active_s[i] - STEADY_S).max() < REST_S / 2:
            return float(active_s[i + 1])
    return None


class Absence(NamedTuple):
    since: int  # a working sample
    moved: bool  # other units have taken their place; if not, it is too soon to say
    tolerance: float  # of a change in shape, over the usual


def find_absence(look: Look) -> Absence | None:
    """Since when the published units have been gone, if they have."""
    presence = np.array([unit.presence_hz * unit.published for unit in look.units] + [0.0])
    good = look.matches[fitting(look.matches) & (presence[look.matches["slot"]] > 0)]
    present, due = (
        np.bincount(
            np.maximum(rows["tick"], 0) // (EPOCH * TICKS), minlength=look.white.shape[1] // EPOCH + 2
        )
        for rows in (good, large_mups(look))
    )
    # The change point of a cumulative sum: since then, the fewest of the firings that were due have come.
    absent = np.cumsum((TUNING.absent * presence.sum() * EPOCH / RATE_HZ * (due > 0) - present)[::-1])
    since = (len(absent) - 1 - int(absent.argmax())) * EPOCH
    # While the units go on firing, the needle has more likely slipped than been moved.
    around = due[max(0, since // EPOCH - MIN_EPOCHS) : since // EPOCH + MIN_EPOCHS]
    tolerance = TUNING.slipped if np.count_nonzero(around) > 1.3 * MIN_EPOCHS else 1.0
    if absent.max() < MIN_ABSENT or (same := is_same_site(look, since, tolerance)):
        return None
    before, after = np.split(due, [since // EPOCH])
    return Absence(since, same is False and int(np.count_nonzero(after)) >= _grip(before), tolerance)


def _grip(mups: Ints) -> int:
    """How many epochs of the last effort have MUPs, if it was a grip or a breath; 0 if it was steady.

    Its units are silent, or look different, in some of its phases. So it takes as long to miss them.
    """
    active_s = np.flatnonzero(mups) * EPOCH / RATE_HZ
    effort = np.split(active_s, 1 + np.flatnonzero(np.diff(active_s) >= REST_S / 2))[-1]
    return len(effort) if len(effort) and np.ptp(effort) < STEADY_S else 0
