"""Second thoughts: live firings against what is found once the next firings are known."""

import numpy as np

from emgd_dsp.arrays import Array
from emgd_dsp.learn.assigning import assigned
from emgd_dsp.learn.site import Site
from emgd_dsp.learn.source import Source
from emgd_dsp.live.state import LENGTH, MATCH, TICK_RATE_HZ, TICKS
from emgd_dsp.methods.table import Method
from emgd_dsp.records import REVISION

SAME_MS = 0.6  # one unit's firings this near each other are the same firing
INSTEAD_MS = 2.0  # a new firing this near a withdrawn one, or an unassigned MUP, replaces it
STANDING = 0.3  # the share of its unit's threshold that a firing needs in hindsight, not to be withdrawn


def hints(site: Site, source: Source, standing: Array) -> Array:
    """The hot path's firings as MATCH rows, with ticks from the source's start: the learner's hindsight."""
    ids = (site.by_slot("id") * site.by_slot("published"))[:-1] * (
        site.fit.heads[:-1] == np.arange(len(site.fit.slots))
    )
    firings = standing[
        (standing["sample"] > source.sample(site.fit.window.end - LENGTH)) & (standing["unit"] > 0)
    ]
    index, slots = np.nonzero(firings["unit"][:, None] == ids)
    rows = np.zeros(len(index), MATCH)
    rows["tick"], rows["slot"] = source.ticks(firings["sample"][index]), slots
    rows["posterior"], rows["interval"] = firings["certainty"][index], site.fit.slots["interval"][slots]
    rows["rate_hz"] = TICK_RATE_HZ / rows["interval"]
    return rows


def review(site: Site, source: Source, method: Method, standing: Array, start: int, stop: int) -> Array:
    """The revisions that turn the standing MUPs between two samples into those of the site's fit."""
    fit, origin = assigned(site, method), site.fit.window.origin
    reach = source.ticks(np.array([start, stop])) - origin * TICKS + [-LENGTH * TICKS, LENGTH * TICKS]
    rows = fit.rows.compress((fit.fired >= 0) & (fit.ticks > reach[0]) & (fit.ticks < reach[1]))
    thresholds = site.by_slot("threshold")[rows["slot"]]
    likely = rows["unit"] * (rows["certainty"] > STANDING * thresholds)
    rows["unit"] *= rows["certainty"] >= thresholds
    return compare(standing, source.mups(rows, origin), likely, start, stop, source.rate_hz)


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
