"""Second thoughts: live firings against what is found once the next firings are known."""

import numpy as np

from emgd_dsp.arrays import Array
from emgd_dsp.learn.refine import Refiner
from emgd_dsp.learn.stretch import Stretch
from emgd_dsp.learn.tune import T
from emgd_dsp.live.decomposer import match
from emgd_dsp.live.packing import pack_units
from emgd_dsp.records import MUP, REVISION

SAME_MS = 0.6  # one unit's firings this near each other are the same firing
INSTEAD_MS = 2.0  # a new firing this near a withdrawn one, or an unassigned MUP, replaces it


def hindsight(refiner: Refiner, stretch: Stretch, standing: Array, group: int) -> tuple[Array, Array]:
    """Match a stretch with the standing firings as a guide. Return its MUPs, and the id that each seems to have."""
    drafts = refiner.proven()
    packed = pack_units(0, refiner.whitening, drafts)
    known = [stretch.ticks(standing["sample"][(standing["unit"] == d.id) & (d.id > 0)]) for d in drafts]
    matches = match(stretch.signal, packed, refiner.method == 'full', known, T.rbeam)
    ids = np.array([draft.id * draft.published for draft in drafts] + [0])
    return as_mups(matches, stretch, group), ids[matches["slot"]]


def as_mups(matches: Array, stretch: Stretch, group: int) -> Array:
    mups = np.zeros(len(matches), MUP)
    mups["sample"], mups["group"] = stretch.samples(matches["tick"]), group
    for name in ("unit", "certainty", "superimposed"):
        mups[name] = matches[name]
    return mups


def compare(standing: Array, found: Array, likely: Array, start: int, stop: int, rate_hz: float) -> Array:
    """Return the revisions that turn the standing MUPs from `start` to `stop` into those found."""
    same, instead = SAME_MS * rate_hz / 1000, INSTEAD_MS * rate_hz / 1000
    standing = standing[(standing["sample"] >= start - instead) & (standing["sample"] < stop + instead)]
    apart = np.abs(standing["sample"][:, None] - found["sample"])
    agree = (apart <= same) & (standing["unit"][:, None] == likely) & (likely > 0)
    agree &= found["certainty"] > T.withdraw  # a firing that hindsight only doubts a little stands
    due = (standing["sample"] >= start) & (standing["sample"] < stop)
    open_ = (due | (standing["unit"] == 0)) & ~agree.any(1)
    new = (found["sample"] >= start) & (found["sample"] < stop) & (found["unit"] > 0) & ~agree.any(0)
    revisions = []
    for j in np.flatnonzero(new):
        sample, group, unit, certainty, _ = found[j].item()
        old_sample, old_unit = sample, 0
        if len(near := np.flatnonzero(open_ & (apart[:, j] <= instead))):
            i = near[np.argmin(apart[near, j])]
            open_[i], old_sample, old_unit = False, standing["sample"][i], standing["unit"][i]
        revisions.append((old_sample, sample, group, old_unit, unit, certainty))
    for sample, group, unit, _, _ in standing[open_ & (standing["unit"] > 0)].tolist():
        revisions.append((sample, sample, group, unit, 0, 0.0))
    return np.array(sorted(revisions), REVISION)
