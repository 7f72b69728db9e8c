"""`emgd.Decomposer`: the live engine, inside a caller's own loop."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from emgd.api.arguments import Groups, explained, group_texts, is_whole, positive, reworded, settings_for
from emgd.api.arrays import NO_SCALE, as_counts, numbers_of, zero_of
from emgd.batch.survey import check_limits
from emgd.channels import doubling_warning, groups_for, is_auto
from emgd.errors import EmgdError
from emgd_dsp.arrays import F32, Array
from emgd_dsp.electrodes import settled
from emgd_dsp.records import MUP


class Firing(NamedTuple):
    """A motor unit fired. Units and groups count from 1."""

    unit: int
    group: int
    sample: int  # the MUP's steepest point, from 0 at the first block's start
    time_s: float
    certainty: float
    superimposed: bool


class Decomposer:
    """Decomposes a signal block by block. The firings do not depend on how it is cut.

    Args:
        rate_hz: Samples a second.
        channels: How many columns each block has. All are taken for EMG.
        groups: Channels that see the same units, as in [[1, 2], [3, 4]]. With "auto" they are found from
            the first seconds of activity, whose firings are held back until then.
        method: "full", "certainty", "validity" or "fusion".
        scale_uv: Microvolts for each 1 of the numbers. Integers need it; floats are otherwise microvolts.
        clean: False leaves interference in the signal.
        electrode: What groups of 16 or more channels are: "needle", or "grid" for the skin. "auto" tells by
            the signal.
    """

    def __init__(
        self,
        rate_hz: float,
        channels: int = 1,
        *,
        groups: Groups | None = None,
        method: str = "full",
        scale_uv: float | None = None,
        clean: bool = True,
        electrode: str = "auto",
    ) -> None:
        from emgd_dsp.engine import History, LiveEngine
        from emgd_dsp.grouping import HELD_PIECES, Watch

        with explained():
            if (checked_hz := positive("rate_hz", rate_hz)) is None:
                raise EmgdError("The sampling rate is missing. Give rate_hz=.")
            if not is_whole(channels) or channels < 1:
                raise EmgdError(f"channels is {channels!r:.60}. Give the number of columns of a block.")
            self._rate_hz, self._channels = checked_hz, int(channels)
            self._scale_uv = positive("scale_uv", scale_uv)
            check_limits("The signal", self._rate_hz, self._channels)
            texts, settings = group_texts(groups), settings_for(method, clean, electrode)
            named = groups_for(texts, [""] * self._channels, self._rate_hz)
            self._grids = settled(settings, self._rate_hz, named).electrode == "grid"
            finding = is_auto(texts) and self._channels > 1 and not self._grids
            self._watch = watch = Watch(self._rate_hz, named, finding)
            self._history = History(watch.sharing.piece * (HELD_PIECES if finding else 1), self._channels)
            self._engine_for = partial(LiveEngine, self._rate_hz, self._channels, settings=settings)
            self._engine = self._engine_for(watch.groups)

    @property
    def groups(self) -> list[list[int]]:
        """Each group's channels, from 1. With "auto", none until they are found."""
        return [] if self._watch.finding else [[at + 1 for at in group] for group in self._watch.groups]

    @property
    def warnings(self) -> list[str]:
        """What is amiss now: groups that share their units."""
        watch = self._watch
        return [reworded(doubling_warning(watch.groups, watch.better))] if watch.better else []

    def process(self, block: ArrayLike) -> list[Firing]:
        """Take the next (samples, channels), NaN where lost, and return the firings that they decide.

        The units are learnt within these calls, so some take far longer than the rest.
        """
        array = numbers_of(block, "The block")
        if not array.size:
            return []
        if array.ndim == 1 and self._channels in (1, len(array)):
            array = array.reshape(-1, self._channels)
        # A short block's axes cannot be told apart by their lengths.
        if array.shape[1:] != (self._channels,):
            raise EmgdError(f"The block has the shape {array.shape}. Give (samples, {self._channels}).")
        if array.dtype.kind != "f" and self._scale_uv is None:
            raise EmgdError(f"The block holds integers, which state no scale. {NO_SCALE}")
        with np.errstate(over="ignore", invalid="ignore"):
            samples = ((as_counts(array) - zero_of(array.dtype)) * (self._scale_uv or 1)).astype(np.float32)
        samples[np.isinf(samples)] = np.nan
        with explained():
            mups = np.concatenate([np.zeros(0, MUP), *self._decompose(samples)], dtype=MUP)
        columns = ["unit", "group", "sample", "certainty", "superimposed"]
        return [
            Firing(unit, group + 1, sample, sample / self._rate_hz, certainty, superimposed)
            for unit, group, sample, certainty, superimposed in mups[mups["unit"] > 0][columns].tolist()
        ]

    def _decompose(self, samples: F32) -> Iterator[Array]:
        watch, history, piece = self._watch, self._history, self._watch.sharing.piece
        if self._grids:  # the watch is one of needles' spikes
            yield self._engine.process(samples)
            return
        for part in np.split(samples, range(piece - history.end % piece, len(samples), piece)):
            finding = watch.finding
            history.append(part)
            watch.follow(history.read, history.end)
            if not finding:
                yield self._engine.process(part)
            elif not watch.finding:
                self._engine, first = self._engine_for(watch.groups), watch.first_sample
                for start in range(0, history.end, piece):
                    held = history.read(start, start + piece, range(self._channels))
                    yield self._engine.process(held if start >= first else np.full_like(held, np.nan))
