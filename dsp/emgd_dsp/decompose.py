"""Decomposing a recording: with all of it in view, or just as the daemon would have."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from emgd_dsp.arrays import Array, Read, Spread
from emgd_dsp.bank import Bank
from emgd_dsp.clean.recording import CleanedRecording
from emgd_dsp.electrodes import Groups, is_grid, may_be_grid, settled
from emgd_dsp.engine import LiveEngine
from emgd_dsp.learn.learner import Update
from emgd_dsp.learn.offline import OfflineGroup
from emgd_dsp.learn.source import Source
from emgd_dsp.records import MUP, REVISION, Sighting
from emgd_dsp.settings import DecompositionSettings

Take = Callable[[Array], None]
Note = Callable[[Sequence[Sighting]], None]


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
    banks = stream(
        read, length, rate_hz, groups, settings, mups.append, revisions.append, live=live, progress=progress
    )
    every, revised = np.concatenate(mups, dtype=MUP), np.concatenate(revisions, dtype=REVISION)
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
    note: Note = lambda _: None,
    spread: Spread = map,
) -> list[Bank]:
    """Decompose as `decompose` does, but hand the rows over: offline by groups, live as they are found.

    Return the banks. `note` is told of interference and spontaneous discharges.
    """
    settings = settled(settings, rate_hz, groups)
    progress = progress or (lambda _: None)
    if live:
        return replay(read, length, rate_hz, groups, settings, take_mups, take_revisions, progress, note)
    banks, ids = [], 0

    def decompose_group(g: int) -> _Found:
        return _offline(
            read, length, rate_hz, g, groups[g], settings, lambda s: progress((g + s) / len(groups))
        )

    for found in spread(decompose_group, range(len(groups))):
        # Each group has counted its ids from 1.
        found.mups["unit"][found.mups["unit"] > 0] += ids
        take_mups(found.mups)
        note(found.sightings)
        banks.append(found.bank.with_units(replace(unit, id=unit.id + ids) for unit in found.bank.units))
        ids += len(found.bank.units)
        progress(len(banks) / len(groups))
    return banks


class _Found(NamedTuple):
    mups: Array
    bank: Bank
    sightings: list[Sighting]


def _offline(
    read: Read,
    length: int,
    rate_hz: float,
    group: int,
    channels: Sequence[int],
    settings: DecompositionSettings,
    progress: Callable[[float], None],
) -> _Found:
    if settings.electrode == "grid" or (
        settings.electrode == "auto" and is_grid(read, length, rate_hz, channels)
    ):
        from emgd_dsp.grid.offline import OfflineGrid  # its SciPy is slow to load

        grid = OfflineGrid(read, length if may_be_grid(channels) else 0, rate_hz, group, channels)
        return _Found(*grid.run(progress), grid.sightings)
    cleaned = CleanedRecording(read, length, rate_hz, [channels] if settings.clean else [])
    source = Source(cleaned.read, group, list(channels), rate_hz, read if settings.clean else None)
    learner = OfflineGroup(source, length, settings)
    return _Found(*learner.run(progress), learner.sightings + cleaned.removed())


def replay(
    read: Read,
    length: int,
    rate_hz: float,
    groups: Groups,
    settings: DecompositionSettings,
    take_mups: Take,
    take_revisions: Take,
    progress: Callable[[float], None],
    note: Note,
) -> list[Bank]:
    channels = range(1 + max(map(max, groups)))

    def hear(update: Update) -> None:
        take_revisions(update.revisions)
        note(update.sightings)

    engine = LiveEngine(rate_hz, len(channels), groups, settings, on_update=hear)
    for first in range(0, length, engine.turn):
        take_mups(engine.process(read(first, min(length, first + engine.turn), channels)))
        if engine.cleaner:
            note([Sighting(first, engine.position, what) for what in engine.cleaner.removed()])
        progress(engine.position / length)
    engine.finish()
    return engine.banks()
