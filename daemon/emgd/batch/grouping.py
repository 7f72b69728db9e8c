"""The groups in which a recording is decomposed: those that were given, or those that its signal shows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from emgd.channels import doubling_warning, grids_in, groups_for, is_auto
from emgd_drivers.files import Recording
from emgd_dsp.arrays import F32, Read, Spread
from emgd_dsp.electrodes import is_grid
from emgd_dsp.settings import LOWEST_RATE_HZ, MAX_CHANNELS, Electrode


class Grouping(NamedTuple):
    groups: tuple[tuple[int, ...], ...]
    read: Read  # the signal to decompose
    warnings: tuple[str, ...] = ()


def choose_groups(
    recording: Recording,
    texts: Sequence[str],
    skipped: Sequence[int],
    live: bool,
    electrode: Electrode,
    spread: Spread = map,
) -> Grouping:
    """`skipped` is as for `parse_groups`."""
    info = recording.info
    groups = groups_for(texts, info.labels, info.rate_hz, skipped)
    if info.rate_hz < LOWEST_RATE_HZ or info.channels > MAX_CHANNELS or grids_in(info.labels):
        return Grouping(groups, recording.read)  # the survey is one of needles' spikes
    if info.channels == 1 or (len(groups) == 1 and not is_auto(texts)):
        return Grouping(groups, recording.read)

    every = tuple(range(info.channels))
    if is_auto(texts) and (
        electrode == "grid" or is_grid(recording.read, recording.length, info.rate_hz, every)
    ):
        return Grouping((every,), recording.read)

    from emgd_dsp.grouping import survey

    sharing = survey(
        recording.read, recording.length, info.rate_hz, info.channels, live and is_auto(texts), spread
    )
    if not is_auto(texts):
        better = sharing.doubling(groups)
        warnings = (doubling_warning(groups, better, skipped),) if better else ()
        return Grouping(groups, recording.read, warnings)
    if not live:
        return Grouping(sharing.groups(), recording.read)
    if not sharing.settled:
        return Grouping(groups, recording.read)
    first = sharing.first_sample

    def read(start: int, stop: int, channels: Sequence[int]) -> F32:
        early = np.arange(start, stop)[:, None] < first
        return np.where(early, np.float32(np.nan), recording.read(start, stop, channels))

    return Grouping(sharing.groups(), read)
