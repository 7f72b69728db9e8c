"""Decomposing a recording: with all of it in view, or just as the daemon would have."""

import dataclasses
import itertools
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from emgd_dsp.arrays import F32, Array, Read
from emgd_dsp.bank import Bank, Unit
from emgd_dsp.learn.keeper import Keeper
from emgd_dsp.learn.learner import Learner, Update
from emgd_dsp.learn.offline import decompose_segment
from emgd_dsp.learn.stretch import Stretch
from emgd_dsp.live.decomposer import Decomposer, check_stream
from emgd_dsp.records import MUP, REVISION, Merge, apply_merges
from emgd_dsp.settings import DecompositionSettings

Groups = Sequence[Sequence[int]]
Take = Callable[[Array], None]

SEGMENT_S = 14.0  # offline, a record is learnt in parts of about this length, each from the bank of the last
OVERLAP_S = 0.3  # what a segment sees of its neighbours
SHORTEST_S = 0.1
TURN_S = 0.1  # live, the learner has its turn at these steps of the signal's time
ADOPTION_TURNS = 3  # and a bank takes effect this many steps later, which is later than in the daemon


@dataclass(frozen=True)
class Decomposition:
    mups: Array  # of MUP, in time order; live, as first published
    revisions: Array  # of REVISION, in the order of publication
    banks: tuple[Bank, ...]  # for each group, every unit that was published


def decompose(
    read: Read,
    length: int,
    rate_hz: float,
    groups: Groups,
    settings: DecompositionSettings,
    *,
    live: bool = False,
    progress: Callable[[float], None] | None = None,
) -> Decomposition:
    """Decompose `length` samples. Only a few seconds of them are in memory at a time, but every row is."""
    mups, revisions = [np.zeros(0, MUP)], [np.zeros(0, REVISION)]
    banks, merges = stream(
        read, length, rate_hz, groups, settings, mups.append, revisions.append, live=live, progress=progress
    )
    every, revised = np.concatenate(mups, dtype=MUP), np.concatenate(revisions, dtype=REVISION)
    apply_merges(every, merges)
    return Decomposition(every[np.lexsort((every["group"], every["sample"]))], revised, tuple(banks))


def stream(
    read: Read,
    length: int,
    rate_hz: float,
    groups: Groups,
    settings: DecompositionSettings,
    take_mups: Take,
    take_revisions: Take,
    *,
    live: bool = False,
    progress: Callable[[float], None] | None = None,
) -> tuple[list[Bank], list[Merge]]:
    """Decompose as `decompose` does, but hand the rows over as they are found, and keep none.

    Return the banks, and the merges that are still to be applied to the MUPs.
    """
    check_stream(rate_hz, sum(map(len, groups)))
    progress = progress or (lambda _: None)
    if live:
        return replay(read, length, rate_hz, groups, settings, take_mups, take_revisions, progress), []
    return offline(read, length, rate_hz, groups, settings, take_mups, progress)


def offline(
    read: Read,
    length: int,
    rate_hz: float,
    groups: Groups,
    settings: DecompositionSettings,
    take_mups: Take,
    progress: Callable[[float], None],
) -> tuple[list[Bank], list[Merge]]:
    ids = itertools.count(1)
    keepers = [
        Keeper(g, len(group), rate_hz, settings.method, ids.__next__) for g, group in enumerate(groups)
    ]
    units: list[dict[int, Unit]] = [{} for _ in groups]
    edges = np.linspace(0, length, max(1, round(length / rate_hz / SEGMENT_S)) + 1).astype(int).tolist()
    merges: list[Merge] = []
    overlap = round(OVERLAP_S * rate_hz)
    for start, stop in itertools.pairwise(edges):
        for keeper, channels, own in zip(keepers, groups, units, strict=True):
            stretch = Stretch(read, max(0, start - overlap), min(length, stop + overlap), channels, rate_hz)
            if stretch.seconds > SHORTEST_S:
                found, changes = decompose_segment(keeper, stretch, settings)
                own |= published(keeper.bank())
                for kind, gone, kept in changes:
                    if kind == "merged" and kept in own:
                        own.pop(gone, None)
                        merges.append(Merge(gone, kept, start))
                take_mups(found[(found["sample"] >= start) & (found["sample"] < stop)])
            progress((start + (stop - start) * (keeper.group + 1) / len(groups)) / max(1, length))
    return [with_units(keeper.bank(), own) for keeper, own in zip(keepers, units, strict=True)], merges


def published(bank: Bank) -> dict[int, Unit]:
    return {unit.id: unit for unit in bank.units if unit.published}


def with_units(bank: Bank, units: dict[int, Unit]) -> Bank:
    return dataclasses.replace(bank, units=tuple(units[id_] for id_ in sorted(units)))


def whole_runs(samples: F32) -> list[tuple[int, int]]:
    """The spans of a block in which no sample is lost."""
    edges = np.flatnonzero(np.diff(np.isfinite(samples).all(1), prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def replay(
    read: Read,
    length: int,
    rate_hz: float,
    groups: Groups,
    settings: DecompositionSettings,
    take_mups: Take,
    take_revisions: Take,
    progress: Callable[[float], None],
) -> list[Bank]:
    channels = range(1 + max(map(max, groups)))
    decomposer, learner = (
        Decomposer(rate_hz, len(channels), groups, settings),
        Learner(rate_hz, groups, settings),
    )
    banks = [Keeper(g, len(group), rate_hz, settings.method, int).bank() for g, group in enumerate(groups)]
    units: list[dict[int, Unit]] = [{} for _ in groups]
    waiting: deque[list[Update]] = deque([[]] * ADOPTION_TURNS)
    turn = round(TURN_S * rate_hz)
    for first in range(0, length, turn):
        samples = read(first, min(length, first + turn), channels)
        for start, stop in whole_runs(samples):
            mups = decomposer.process(first + start, samples[start:stop])
            take_mups(mups)
            learner.observe(mups)
        waiting.append([])
        while update := learner.step(read, first + len(samples)):
            waiting[-1].append(update)
        for update in waiting.popleft():
            take_revisions(update.revisions)
            if update.bank and update.packed:
                decomposer.adopt(update.packed)
                banks[update.group] = update.bank
                units[update.group] |= published(update.bank)
        progress((first + len(samples)) / length)
    return [with_units(bank, own) for bank, own in zip(banks, units, strict=True)]
