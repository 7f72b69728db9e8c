"""Needle or surface grid: the one place where a decomposer is chosen.

Offline each group is judged alone. A live stream is of one kind. Where its shape leaves that open it starts
as needles, and starts again as grids once its signal shows the skin.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from emgd_dsp.arrays import Read
from emgd_dsp.bank import Bank
from emgd_dsp.errors import DataError
from emgd_dsp.grid.layout import named_layout
from emgd_dsp.settings import (
    GRID_CONTACTS,
    HIGHEST_RATE_HZ,
    LOWEST_GRID_RATE_HZ,
    LOWEST_RATE_HZ,
    MAX_CHANNELS,
    MAX_GRID_CHANNELS,
    MAX_LIVE_GRID_CHANNELS,
    DecompositionSettings,
)

if TYPE_CHECKING:
    from emgd_dsp.clean.cleaner import Cleaner
    from emgd_dsp.grid.decomposer import GridDecomposer
    from emgd_dsp.grid.learner import GridLearner
    from emgd_dsp.learn.learner import Learner
    from emgd_dsp.live.decomposer import NeedleDecomposer

Groups = Sequence[Sequence[int]]

LOOK_S = 0.5  # of signal, for one judgement
LOOKS = 12  # spread over a recording
AGREEING = 2  # judgements in a row settle a live stream


def may_be_grid(channels: Sequence[int]) -> bool:
    return len(channels) >= GRID_CONTACTS


def settled(
    settings: DecompositionSettings, rate_hz: float, groups: Groups, banks: Sequence[Bank] = ()
) -> DecompositionSettings:
    """Name the electrode where the stream's shape or a bank tells it. Refuse what cannot be decomposed."""
    channels, large = sum(map(len, groups)), list(filter(may_be_grid, groups))
    for group in large if settings.layout else ():
        named_layout(settings.layout, len(group))
    electrode = settings.electrode
    if learnt := {"grid" if bank.grid else "needle" for bank in banks if bank.units} - {electrode}:
        if electrode != "auto":
            raise DataError(f"The bank's units are not a {electrode}'s. Give --bank a new file.")
        electrode = "grid" if "grid" in learnt else "needle"
    if electrode == "auto" and not large:
        electrode = "needle"
    elif electrode == "auto" and (rate_hz < LOWEST_RATE_HZ or channels > MAX_CHANNELS):
        electrode = "grid"
    if electrode != "grid":
        if not LOWEST_RATE_HZ <= rate_hz <= HIGHEST_RATE_HZ or not 1 <= channels <= MAX_CHANNELS:
            raise DataError(
                f"{channels} channels at {rate_hz:g} Hz cannot be decomposed as needles, which may be up to "
                f"{MAX_CHANNELS}, at {LOWEST_RATE_HZ:g} to {HIGHEST_RATE_HZ:g} Hz. Choose some with "
                f"--channels, or name each surface grid of {GRID_CONTACTS} or more contacts with --group."
            )
    elif not large or max(map(len, large)) > MAX_CHANNELS:
        raise DataError(
            f"A surface grid has {GRID_CONTACTS} to {MAX_CHANNELS} contacts, and the largest group has "
            f"{max(map(len, groups))}. Name each grid with --group, as in --group 1-64 --group 65-128."
        )
    elif not LOWEST_GRID_RATE_HZ <= rate_hz <= HIGHEST_RATE_HZ or channels > MAX_GRID_CHANNELS:
        raise DataError(
            f"Surface grids may have {MAX_GRID_CHANNELS} channels in all, at {LOWEST_GRID_RATE_HZ:g} to "
            f"{HIGHEST_RATE_HZ:g} Hz, and these have {channels} at {rate_hz:g} Hz. Choose some with "
            "--channels, or correct the rate with --rate."
        )
    return replace(settings, electrode=electrode)


def skin_under(read: Read, start: int, stop: int, rate_hz: float, channels: Sequence[int]) -> bool | None:
    """Whether a moment of a group's signal is a grid's. None where it does not tell, as at rest."""
    if not may_be_grid(channels):
        return False
    from emgd_dsp.grid.skin import on_skin

    return on_skin(read(start, stop, channels), rate_hz)


def is_grid(read: Read, length: int, rate_hz: float, channels: Sequence[int]) -> bool:
    """Whether one group of a recording lies on the skin."""
    look = round(LOOK_S * rate_hz)
    starts = range(0, length, max(look, length // LOOKS))
    votes = [skin_under(read, start, start + look, rate_hz, channels) for start in starts]
    return votes.count(True) > votes.count(False)


class SkinWatch:
    """Follows a live stream whose electrode is not known, until it is."""

    def __init__(self, settings: DecompositionSettings, rate_hz: float, groups: Groups) -> None:
        self._groups = list(filter(may_be_grid, groups)) if settings.electrode == "auto" else []
        self._rate_hz, self._look = rate_hz, round(LOOK_S * rate_hz)
        self._due, self._votes = self._look, list[bool]()

    def sees_skin(self, read: Read, now: int) -> bool:
        """True once, when the stream has turned out to be of grids."""
        if not self._groups or now < self._due:
            return False
        self._due = now + self._look
        votes = {skin_under(read, now - self._look, now, self._rate_hz, group) for group in self._groups}
        if votes := votes - {None}:
            self._votes = [*self._votes[1 - AGREEING :], all(votes)]
        if len(self._votes) < AGREEING or len(set(self._votes)) > 1:
            return False
        self._groups = []
        return self._votes[0]


def new_decomposer(
    rate_hz: float, channels: int, groups: Groups, settings: DecompositionSettings
) -> "NeedleDecomposer | GridDecomposer":
    if settings.electrode != "grid":
        from emgd_dsp.live.decomposer import NeedleDecomposer

        return NeedleDecomposer(rate_hz, channels, groups, settings)
    from emgd_dsp.grid.decomposer import GridDecomposer

    if channels > MAX_LIVE_GRID_CHANNELS:
        raise DataError(
            f"Live, surface grids may have {MAX_LIVE_GRID_CHANNELS} channels in all, and these have "
            f"{channels}. Choose some with --channels."
        )
    return GridDecomposer(rate_hz, channels, groups)


def new_cleaner(rate_hz: float, groups: Groups, settings: DecompositionSettings) -> "Cleaner | None":
    """A grid needs none: its whitening takes out whatever all its contacts share."""
    if not settings.clean or settings.electrode == "grid":
        return None
    from emgd_dsp.clean.cleaner import Cleaner

    return Cleaner(rate_hz, groups)


def new_learner(
    rate_hz: float,
    groups: Groups,
    settings: DecompositionSettings,
    banks: Sequence[Bank] = (),
    next_id: int = 1,
    in_use: bool = False,
    raw: Read | None = None,
) -> "Learner | GridLearner":
    banks = [bank for bank in banks if bank.grid == (settings.electrode == "grid")]
    if settings.electrode != "grid":
        from emgd_dsp.learn.learner import Learner

        return Learner(rate_hz, groups, settings, banks, next_id, in_use, raw if settings.clean else None)
    from emgd_dsp.grid.learner import GridLearner

    return GridLearner(rate_hz, groups, banks, next_id, in_use)
