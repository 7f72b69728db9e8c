"""Learning from a whole recording of one group, a segment at a time."""

from collections.abc import Callable, Sequence

import numpy as np

from emgd_dsp.arrays import Array, Read
from emgd_dsp.bank import Bank
from emgd_dsp.learn.fusion import fuse_matches
from emgd_dsp.learn.keeper import Keeper
from emgd_dsp.learn.refine import log
from emgd_dsp.learn.review import as_mups
from emgd_dsp.learn.stretch import Stretch
from emgd_dsp.learn.unfiltered import average
from emgd_dsp.learn.tune import T
from emgd_dsp.live.state import RATE_HZ
from emgd_dsp.records import MUP
from emgd_dsp.settings import DecompositionSettings

OVERLAP_S = 0.3  # segments see this much of their neighbours


def learn_segment(keeper: Keeper, stretch: Stretch) -> None:
    refiner = keeper.refiner
    if refiner.method == "certainty":
        for _ in range(6):
            refiner.refine(stretch.signal[:, :50000].copy())
        for i in range(3):
            refiner.refine(stretch.signal, grow=False, hindsight=i > 0, merge=False)
        return
    if not refiner.drafts:  # the first passes change much, so they take only the start
        for seconds in (3, 3, 5, 5):
            log("--", seconds)
            refiner.refine(stretch.signal[:, : round(seconds * RATE_HZ)].copy())
    for i in range(T.passes):
        log("-- whole")
        if not refiner.refine(stretch.signal, hindsight=i > 0 and T.lhind) and i:
            break
    log("-- last")
    refiner.refine(stretch.signal, grow=False, hindsight=True)


def remove_false_firings(signal, matches, refiner) -> None:
    from emgd_dsp.learn.seeds import cut_mups
    from emgd_dsp.learn.estimate import START, white_cores
    from emgd_dsp.validity.verdict import examine, false_firings
    for draft in refiner.drafts:
        own = np.flatnonzero((matches["unit"] == draft.id) & draft.published)
        ticks = matches["tick"][own]
        if len(own):
            times, shapes = ticks / 80000, white_cores(cut_mups(np.nan_to_num(signal), ticks), START, refiner.whitening)
            if T.final < 0 or examine(times, shapes).contaminated:
                matches["unit"][own[false_firings(times, shapes, abs(T.final))]] = 0


def decompose_group(
    read: Read,
    length: int,
    channels: Sequence[int],
    keeper: Keeper,
    settings: DecompositionSettings,
    progress: Callable[[float], None],
) -> tuple[Array, Bank]:
    """Return a group's MUPs, and a bank that holds every unit that they name."""
    rate_hz, refiner = keeper.rate_hz, keeper.refiner
    edges = np.linspace(0, length, max(1, round(length / rate_hz / T.seg)) + 1).astype(int)
    overlap, pieces, merged, units = round(OVERLAP_S * rate_hz), [np.zeros(0, MUP)], {}, {}
    for start, stop in zip(edges[:-1], edges[1:], strict=True):
        stretch = Stretch(read, max(0, start - overlap), min(length, stop + overlap), channels, rate_hz)
        if stretch.seconds > 0.1:
            learn_segment(keeper, stretch)
            changes = keeper.publish(stretch, patience=1, averaged=100)
            average([draft for draft in refiner.drafts if draft.published], stretch, 100)
            merged |= {change.unit: change.other for change in changes if change.kind == "merged"}
            units |= {unit.id: unit for unit in keeper.bank().units if unit.published}
            for draft in refiner.drafts:
                draft.active = True
            matches = refiner.match(stretch.signal, [draft.ticks for draft in refiner.drafts])
            if settings.method in ("validity", "fusion"):
                remove_false_firings(stretch.signal, matches, refiner)
            if settings.method == "fusion":
                matches = fuse_matches(stretch.signal, matches, refiner.drafts, settings.fusion)
            mups = as_mups(matches, stretch, keeper.group)
            pieces.append(mups[(mups["sample"] >= start) & (mups["sample"] < stop)])
        progress(stop / max(1, length))
    mups = np.concatenate(pieces, dtype=MUP)
    for gone, kept in merged.items():
        if kept in units:
            mups["unit"][mups["unit"] == gone] = kept
            units.pop(gone, None)
    return mups, Bank(keeper.group, rate_hz, keeper.bank().whitening, tuple(units[id_] for id_ in sorted(units)))
