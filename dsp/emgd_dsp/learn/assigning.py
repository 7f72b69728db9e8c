"""The last word on a window's MUPs, by the user's method. The learner itself knows nothing of methods."""

import functools
from collections.abc import Mapping

import numpy as np

from emgd_dsp.arrays import Array
from emgd_dsp.learn.changes import is_decided
from emgd_dsp.learn.fit import Fit, joined
from emgd_dsp.learn.frame import NO_ROWS
from emgd_dsp.learn.site import Site
from emgd_dsp.learn.solver import cores
from emgd_dsp.learn.tuning import TUNING
from emgd_dsp.live.decomposer import BEAM
from emgd_dsp.live.segment import BLOCK, match
from emgd_dsp.methods.table import METHODS, Method
from emgd_dsp.settings import DecompositionSettings


def assigned(site: Site, method: Method, trust_power: float = 1.0) -> Fit:
    """The site's MUPs as a method decides them, with the ids and certainties of the published units."""
    fit, packed = site.fit, site.packed(0)
    if not method.superpositions:
        window, residual = fit.window, fit.window.whitened.white.copy()
        everywhere = np.ones((len(packed.zones), window.length // BLOCK + 1), np.bool_)
        rows = match(window.whitened, residual, packed, everywhere, NO_ROWS, fit.rows, BEAM, False)
        fit = Fit(window, fit.templates, fit.slots, joined([rows]), residual)
    rows = fit.rows.compress(is_decided(fit))
    if method.superpositions:
        rows["certainty"] *= (site.by_slot("trust") ** trust_power)[rows["slot"]]
    rows["unit"] = np.append(packed.units["id"], 0)[rows["slot"]]
    return Fit(fit.window, fit.templates, fit.slots, rows, fit.residual)


def final_rows(site: Site, verdicts: Mapping[int, bool], settings: DecompositionSettings) -> Array:
    """The MATCH rows of a recording's window, with the ids of the firings that stand."""
    # Only trains that pass judgement in this very window give firings, which settles half the doubt in them.
    method = METHODS[settings.method]
    fit = assigned(site, method, trust_power=0.5)
    rows, ids, thresholds = fit.rows, np.append(site.packed(0).units["id"], 0), site.by_slot("threshold")
    for unit, train in fit.trains.items():
        if verdicts.get(unit) is False:
            ids[train.slots] = 0
        elif unit not in verdicts and len(train.rows) < TUNING.few:  # too few to vouch for each other
            rows["certainty"][train.rows] *= rows["misfit"][train.rows] < max(
                site.identities[unit].usual_misfit, 1
            )
    rows["slot"] = fit.heads[rows["slot"]]
    rows["unit"] = ids[rows["slot"]] * (rows["certainty"] >= thresholds[rows["slot"]])
    rows = method.reassign(rows, functools.partial(cores, fit, np.arange(len(rows))), settings)
    least = np.maximum(thresholds, method.final_threshold)
    rows["unit"] = ids[rows["slot"]] * (rows["certainty"] >= least[rows["slot"]])
    return rows
