"""Handing each template its matched MUPs, with their neighbours subtracted."""

from collections.abc import Sequence

import numpy as np

from emgd_dsp.arrays import F32, F64, Array
from emgd_dsp.learn.draft import Draft
from emgd_dsp.learn.estimate import START
from emgd_dsp.learn.seeds import cut_mups
from emgd_dsp.learn.timing import MS, locks
from emgd_dsp.live.state import CORE, LEAD, LENGTH, MARGIN, SEARCH, TICKS
from emgd_dsp.live.waveforms import add_mups

OVERLAP = 3 * MS // 2  # a larger MUP this near spoils one for learning
POOR_MISFIT = 3.0


def add(signal: F32, matches: Array, shapes: Array, sign: float) -> None:
    add_mups(signal, matches, shapes, sign, np.empty(1, SEARCH))


def find_parts(drafts: Sequence[Draft], matches: Array, energy: F64) -> list[int]:
    """Mark the drafts that keep a fixed lag to another. Return the slots of those that lie within its core.

    One further off is a satellite: it stays, to explain the signal, but is never published.
    """
    slots = matches["slot"].astype(np.int64)
    counts = np.bincount(slots, minlength=len(drafts))
    most, lags = locks(matches["tick"].copy(), slots, len(drafts))
    parts: list[int] = []
    for draft in drafts:
        draft.locked = False
    for a, b in np.argwhere(most >= np.maximum(5, 0.3 * np.minimum.outer(counts, counts))):
        # The part is the one that seldom fires alone, or else the smaller.
        if (most[a, b] > 0.6 * counts[a], -energy[a]) < (most[a, b] > 0.6 * counts[b], -energy[b]):
            drafts[b].locked = True
            if (
                -2 * MS < lags[a, b] < 3 * MS
                and most[a, b] > counts[b] / 2
                and a not in parts
                and not (drafts[b].id or drafts[b].pinned)
            ):
                parts.append(int(b))
    return parts


def hand_out(drafts: Sequence[Draft], matches: Array, energy: F64, residual: F32) -> Array:
    """Give each draft its MUPs. Return the matches that a template not yet known might explain better."""
    ticks, slots = matches["tick"].copy(), matches["slot"]
    own_energy, rival = energy[slots], np.zeros(len(matches))
    for k in (1, 2, 3):
        near = ticks[k:] - ticks[:-k] < OVERLAP
        rival[k:] = np.maximum(rival[k:], near * own_energy[:-k])
        rival[:-k] = np.maximum(rival[:-k], near * own_energy[k:])
    # Learnt from MUPs beside a larger one, a small template would soak up that one's jitter.
    clean = (0.01 + matches["posterior"] / (1 + (2 * rival / own_energy) ** 2)).astype(np.float32)
    clean[
        (ticks < (LEAD + MARGIN) * TICKS) | (ticks > (residual.shape[1] - LENGTH + LEAD - MARGIN) * TICKS)
    ] = 0.001
    for slot, draft in enumerate(drafts):
        own = np.flatnonzero(slots == slot)
        draft.ticks, draft.clean, draft.matches = ticks[own], clean[own], matches[own]
        draft.mups = cut_mups(residual, draft.ticks)
        draft.mups += draft.template
        varied = draft.matches["loadings"] @ draft.modes.reshape(len(draft.modes), -1)
        draft.mups[:, :, START : START + CORE] += varied.reshape(len(own), len(residual), CORE)
        draft.passes += 1
    doubtful: Array = matches[(rival > 0.1 * own_energy) | (matches["misfit"] > POOR_MISFIT)]
    return doubtful
