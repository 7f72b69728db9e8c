"""The step that the method "fusion" adds: an ensemble classifies the MUPs anew (Rasheed 2006, 5.2.6)."""

from typing import NamedTuple

import numpy as np

from emgd_dsp.arrays import F32, F64, Array, Ints
from emgd_dsp.live.state import CORE_LEAD, RATE_HZ, TICK_RATE_HZ
from emgd_dsp.methods.ensemble.fusion import fuse
from emgd_dsp.settings import FusionSettings

SEED_SHARE = 0.8  # of each template's MUPs, the most certain. Fewer leave out the shapes that jitter makes
# The classifiers see 2.2 ms of this, and align within the rest.
CLASSIFIED_SAMPLES = slice(CORE_LEAD - 17, CORE_LEAD + 19)


class Candidates(NamedTuple):
    """The MUPs, as `fuse` takes them."""

    waveforms: F32
    times_s: F64
    seeds: Ints
    rate_hz: float


def candidates(matches: Array, cores: F32) -> Candidates:
    """Choose the seeds among MATCH rows, given their whitened cores with the neighbours subtracted."""
    seeds = np.full(len(matches), -1)
    for slot in np.unique(matches["slot"][matches["slot"] >= 0]):
        own = np.flatnonzero(matches["slot"] == slot)
        seeds[own[np.argsort(-matches["certainty"][own])][: round(SEED_SHARE * len(own))]] = slot
    return Candidates(cores[..., CLASSIFIED_SAMPLES], matches["tick"] / TICK_RATE_HZ, seeds, RATE_HZ)


def fuse_matches(matches: Array, cores: F32, settings: FusionSettings) -> Array:
    """Return the rows with the slots and certainties that the ensemble gives them.

    Unpublished templates compete too: they take the MUPs of small units, which then stay unassigned.
    """
    fused = matches.copy()
    if np.any(matches["slot"] >= 0):
        fused["slot"], fused["certainty"] = fuse(*candidates(matches, cores), settings)
    return fused
