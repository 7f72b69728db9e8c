"""The step that the method "fusion" adds: an ensemble classifies the MUPs anew (Rasheed 2006, 5.2.6)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from emgd_dsp.arrays import F32, F64, Array, Ints
from emgd_dsp.ensemble.fusion import fuse
from emgd_dsp.ensemble.settings import FusionSettings
from emgd_dsp.learn import peel
from emgd_dsp.learn.draft import Draft
from emgd_dsp.learn.noise import fit_whitening
from emgd_dsp.learn.seeds import cut_mups
from emgd_dsp.live.packing import pack_units
from emgd_dsp.live.state import CORE, CORE_LEAD, LEAD, RATE_HZ, TICK_RATE_HZ, WHITENING_TAPS

SEED_SHARE = 0.8  # of each template's MUPs, the most certain. Fewer leave out the shapes that jitter makes
SEEN = slice(CORE_LEAD - 17, CORE_LEAD + 19)  # the classifiers see 2.2 ms of this, and align within the rest


class Candidates(NamedTuple):
    """The MUPs, as `fuse` takes them."""

    waveforms: F32
    times_s: F64
    seeds: Ints
    rate_hz: float


def candidates(signal: F32, matches: Array, drafts: Sequence[Draft]) -> Candidates:
    """Cut out each MUP, less its matched neighbours and whitened, and choose the seeds."""
    residual = np.nan_to_num(signal)
    packed = pack_units(0, np.zeros((len(signal), WHITENING_TAPS), np.float32), drafts)
    peel.add(residual, matches, packed.shapes, -1.0)
    cores = cut_mups(residual, matches["tick"], CORE_LEAD, CORE)
    seeds = np.full(len(matches), -1)
    for slot, draft in enumerate(drafts):
        own = np.flatnonzero(matches["slot"] == slot)
        cores[own] += draft.template[:, LEAD - CORE_LEAD :][:, :CORE]
        cores[own] += np.tensordot(matches["loadings"][own], draft.modes, 1)
        seeds[own[np.argsort(-matches["certainty"][own])][: round(SEED_SHARE * len(own))]] = slot

    white = np.zeros_like(cores)
    for lag, taps in enumerate(fit_whitening(np.where(np.isfinite(signal), residual, np.nan)).T):
        white[..., lag:] += taps[:, None] * cores[..., : CORE - lag]
    return Candidates(white[..., SEEN], matches["tick"] / TICK_RATE_HZ, seeds, RATE_HZ)


def fuse_matches(signal: F32, matches: Array, drafts: Sequence[Draft], settings: FusionSettings) -> Array:
    """Return the MATCH rows of a filtered (channels, working samples) stretch, as the ensemble assigns them.

    Unpublished templates compete too: they take the MUPs of small units, which then stay unassigned.
    """
    fused = matches.copy()
    if len(matches) and drafts:
        fused["slot"], fused["certainty"] = fuse(*candidates(signal, matches, drafts), settings)
        fused["unit"] = np.array([draft.id * draft.published for draft in drafts] + [0])[fused["slot"]]
    return fused
