"""Second thoughts: live firings against what is found once the next firings are known."""

import numpy as np

from emgd_dsp.arrays import Array
from emgd_dsp.learn.segment import Segment
from emgd_dsp.live.packing import Packed
from emgd_dsp.live.segment import match
from emgd_dsp.live.state import MATCH, TICK_RATE_HZ
from emgd_dsp.records import REVISION

BEAM = 2
SAME_MS = 0.6  # one unit's firings this near each other are the same firing
INSTEAD_MS = 2.0  # a new firing this near a withdrawn one, or an unassigned MUP, replaces it
STANDING = 0.3  # the share of its unit's threshold that a firing needs in hindsight, not to be withdrawn


def review(
    packed: Packed, superpositions: bool, segment: Segment, standing: Array, start: int, stop: int
) -> Array:
    """Match a segment with the standing firings as hindsight. Return the revisions from `start` to `stop`."""
    ids, ahead = packed.units["id"], standing[(standing["sample"] > segment.first) & (standing["unit"] > 0)]
    rows, slots = np.nonzero(ahead["unit"][:, None] == ids)
    earlier = np.zeros(len(rows), MATCH)
    earlier["tick"], earlier["slot"] = segment.ticks(ahead["sample"][rows]), slots
    earlier["posterior"], earlier["interval"] = 0.95, packed.units["interval"][slots]
    earlier["rate_hz"] = TICK_RATE_HZ / earlier["interval"]
    matches = match(packed.whitening.apply(segment.signal), packed, superpositions, earlier, BEAM)
    matches = matches[matches["subtracted"]]
    plausible = matches["certainty"] > STANDING * packed.units["threshold"][matches["slot"]]
    likely = plausible * ids[matches["slot"]]
    return compare(standing, segment.mups(matches, packed.group), likely, start, stop, segment.rate_hz)


def compare(standing: Array, found: Array, likely: Array, start: int, stop: int, rate_hz: float) -> Array:
    """Return the revisions that turn standing MUPs into those found.

    `likely` is the id that each of these may have.
    """
    same, instead = SAME_MS * rate_hz / 1000, INSTEAD_MS * rate_hz / 1000
    standing = standing[(standing["sample"] >= start - instead) & (standing["sample"] < stop + instead)]
    apart = np.abs(standing["sample"][:, None] - found["sample"])
    agree = (apart <= same) & (standing["unit"][:, None] == likely) & (likely > 0)
    due = (standing["sample"] >= start) & (standing["sample"] < stop)
    replaceable = (due | (standing["unit"] == 0)) & ~agree.any(1)
    new = (found["sample"] >= start) & (found["sample"] < stop) & (found["unit"] > 0) & ~agree.any(0)
    revisions = []
    for j in np.flatnonzero(new):
        sample, group, unit, certainty, _ = found[j].item()
        old_sample, old_unit = sample, 0
        if len(near := np.flatnonzero(replaceable & (apart[:, j] <= instead))):
            i = near[np.argmin(apart[near, j])]
            replaceable[i], old_sample, old_unit = False, standing["sample"][i], standing["unit"][i]
        revisions.append((old_sample, sample, group, old_unit, unit, certainty))
    for sample, group, unit, _, _ in standing[replaceable & (standing["unit"] > 0)].tolist():
        revisions.append((sample, sample, group, unit, 0, 0.0))
    return np.array(sorted(revisions), REVISION)
