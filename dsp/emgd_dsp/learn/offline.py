"""Learning from a segment of a recording with all of it in view."""

import numpy as np

from emgd_dsp.arrays import F32, Array
from emgd_dsp.bank import Change
from emgd_dsp.learn.estimate import START, white_cores
from emgd_dsp.learn.keeper import Keeper
from emgd_dsp.learn.refine import CLEAR_SIZE, SPARSE_HZ, Refiner
from emgd_dsp.learn.seeds import cut_mups
from emgd_dsp.learn.stretch import Stretch
from emgd_dsp.learn.unfiltered import average
from emgd_dsp.live.state import RATE_HZ, TICK_RATE_HZ
from emgd_dsp.settings import DecompositionSettings
from emgd_dsp.validity.verdict import examine, false_firings

FIRST_PASSES_S = (3, 3, 5, 5)  # the first passes change much, so they take only the busiest seconds
WHOLE_PASSES = 5  # at the most
CLUSTERING_PASSES_S = (5,) * 6  # the papers' methods need more (Parsaei 2011, section 8.2.3)
CLASSIFYING_PASSES = 3
AVERAGED = 100  # MUPs in an unfiltered waveform
SURELY_FALSE = 0.7  # the probability from which a firing is removed


def busiest(signal: F32, seconds: float) -> F32:
    """Return the part of (channels, working samples) in which most samples stand above the noise."""
    length, sizes = round(seconds * RATE_HZ), np.nan_to_num(np.abs(signal).max(0))
    if length >= len(sizes):
        return signal
    counts = np.cumsum(sizes > 6 * np.median(sizes))
    start = int(np.argmax(counts[length:] - counts[:-length]))
    return signal[:, start : start + length].copy()


def is_settled(refiner: Refiner) -> bool:
    """Whether every large template that fires much has a whole, regular train."""
    background = refiner.background
    busy = (draft for draft in refiner.drafts if len(draft.ticks) > SPARSE_HZ * background.seconds)
    return all(d.train.regular and d.train.missed < 0.25 for d in busy if background.size(d) > CLEAR_SIZE)


def learn_segment(keeper: Keeper, stretch: Stretch) -> None:
    refiner, signal = keeper.refiner, stretch.signal
    if not refiner.drafts or not refiner.by_validity:
        passes_s = FIRST_PASSES_S if refiner.superpositions else CLUSTERING_PASSES_S
        part = busiest(signal, max(passes_s))
        for seconds in passes_s:
            refiner.refine(part[:, : round(seconds * RATE_HZ)].copy())
    if not refiner.by_validity:  # once clustered, the trains are only classified
        for i in range(CLASSIFYING_PASSES):
            refiner.refine(signal, grow=False, merge=False, hindsight=i > 0)
        return
    for i in range(WHOLE_PASSES):
        refiner.refine(signal)
        if i and is_settled(refiner):
            break
    if refiner.refine(signal, grow=False, hindsight=True) and not is_settled(refiner):
        refiner.refine(signal, grow=False, hindsight=True)


def remove_false_firings(signal: F32, matches: Array, refiner: Refiner) -> None:
    """Edit the contaminated trains (Parsaei 2011, chapter 7)."""
    signal = np.nan_to_num(signal)
    for unit in np.unique(matches["unit"][matches["unit"] > 0]):
        own = np.flatnonzero(matches["unit"] == unit)
        ticks = matches["tick"][own]
        shapes = white_cores(cut_mups(signal, ticks), START, refiner.background.whitening)
        if examine(ticks / TICK_RATE_HZ, shapes).contaminated:
            matches["unit"][own[false_firings(ticks / TICK_RATE_HZ, shapes, SURELY_FALSE)]] = 0


def decompose_segment(
    keeper: Keeper, stretch: Stretch, settings: DecompositionSettings
) -> tuple[Array, list[Change]]:
    """Return the MUP rows of a stretch, and what happened in it to the units of earlier ones."""
    refiner = keeper.refiner
    learn_segment(keeper, stretch)
    changes = keeper.publish(stretch, patience=1, averaged=AVERAGED)
    average(
        [draft for draft in refiner.drafts if draft.published], stretch, AVERAGED
    )  # now without neighbours
    for draft in refiner.drafts:  # silence at the segment's end says nothing of the rest
        draft.active = len(draft.ticks) > 0
    matches = refiner.match(stretch.signal)
    if refiner.by_validity and not refiner.superpositions:
        remove_false_firings(stretch.signal, matches, refiner)
    if settings.method == "fusion":
        from emgd_dsp.learn.fusion import fuse_matches  # it loads PyWavelets

        matches = fuse_matches(stretch.signal, matches, refiner.drafts, settings.fusion)
    for draft in refiner.drafts:  # many groups wait their turn at once
        draft.keep(np.zeros(0, np.int64))
    return stretch.mups(matches, keeper.group), changes
