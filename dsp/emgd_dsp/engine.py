"""The live engine in one thread: the hot path and the learner, taking turns by the signal's own clock.

The daemon runs the same two in separate processes, and adopts a bank as soon as it arrives.
"""

import dataclasses
from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from emgd_dsp.arrays import F32, Array
from emgd_dsp.bank import Bank, Unit
from emgd_dsp.electrodes import Groups, SkinWatch, new_cleaner, new_decomposer, new_learner, settled
from emgd_dsp.errors import DataError
from emgd_dsp.learn.learner import HISTORY_S, Update
from emgd_dsp.records import MUP
from emgd_dsp.settings import DecompositionSettings

TURN_S = 0.1  # the learner has its turn at these steps of the signal's time
ADOPTION_TURNS = 3  # and a bank takes effect this many steps later, which is later than in the daemon


class History:
    """A ring of the latest samples, for the learner to read."""

    def __init__(self, capacity: int, channels: int) -> None:
        self._ring = np.full((capacity, channels), np.nan, np.float32)
        self.end = 0  # one past the latest sample

    def append(self, samples: F32) -> None:
        room = self._ring[self.end % len(self._ring) :][: len(samples)]
        room[:], self._ring[: len(samples) - len(room)] = samples[: len(room)], samples[len(room) :]
        self.end += len(samples)

    def erase(self, start: int, stop: int, channel: int) -> None:
        self._ring[np.arange(max(0, start), stop) % len(self._ring), channel] = np.nan

    def read(self, start: int, stop: int, channels: Sequence[int]) -> F32:
        """Return (samples, channels), NaN where they are gone or yet to come."""
        samples, size = np.full((stop - start, len(channels)), np.nan, np.float32), len(self._ring)
        at, stop = max(start, 0, self.end - size), min(stop, self.end)
        while at < stop:  # up to the ring's end, and on from its start
            piece = self._ring[at % size :][: stop - at, list(channels)]
            samples[at - start :][: len(piece)] = piece
            at += len(piece)
        return samples


class LiveEngine:
    """Decomposes a stream from its sample 0 on. The result does not depend on how it is cut into blocks.

    `on_update` hears each of the learner's updates, with its revisions, as it takes effect.
    """

    def __init__(
        self,
        rate_hz: float,
        channels: int,
        groups: Groups,
        settings: DecompositionSettings,
        *,
        banks: Sequence[Bank] = (),
        next_id: int = 1,
        adoption_turns: int = ADOPTION_TURNS,
        on_update: Callable[[Update], None] = lambda _: None,
    ) -> None:
        self._rate_hz, self._groups, self._settings = (
            rate_hz,
            groups,
            settled(settings, rate_hz, groups, banks),
        )
        self._skin = SkinWatch(self._settings, rate_hz, groups)
        self.turn = round(TURN_S * rate_hz)  # samples
        self._channels, self._on_update = channels, on_update
        self._history, self._raw = (History(round(HISTORY_S * rate_hz), channels) for _ in range(2))
        self._unobserved: list[Array] = []  # this turn's MUPs
        self._ever_published: list[dict[int, Unit]] = [{} for _ in groups]
        for bank in banks:
            self._ever_published[bank.group] |= bank.published()
        self._start(banks, next_id, adoption_turns)

    def _start(self, banks: Sequence[Bank], next_id: int, adoption_turns: int) -> None:
        self.decomposer = new_decomposer(self._rate_hz, self._channels, self._groups, self._settings)
        self.cleaner = new_cleaner(self._rate_hz, self._groups, self._settings)
        self.learner = new_learner(
            self._rate_hz, self._groups, self._settings, banks, next_id, raw=self._raw.read
        )
        self._pending: deque[list[Update]] = deque([] for _ in range(adoption_turns))
        self._banks = self.learner.banks()

    @property
    def position(self) -> int:
        """How many samples it has taken."""
        return self._history.end

    def process(self, block: Array) -> Array:
        """Take the next (samples, channels) in microvolts, NaN where lost. Return the MUPs they decide."""
        if block.ndim != 2 or block.shape[1] != self._channels:
            raise DataError(
                f"A block of shape {block.shape} cannot be decomposed: give (samples, {self._channels})."
            )
        block, found = np.asarray(block, np.float32), []
        while len(block):
            room = self.turn - self.position % self.turn
            piece, block = block[:room], block[room:]
            runs = finite_runs(piece)  # what the cleaning loses is lost to its own group alone
            self._raw.append(piece)
            if self.cleaner:
                piece = self.cleaner.process(self.position, piece)
            for start, stop in runs:
                if len(mups := self.decomposer.process(self.position + start, piece[start:stop])):
                    found.append(mups)
                    self._unobserved.append(mups)
            self._history.append(piece)
            if len(piece) == room:
                self._end_turn()
        return np.concatenate(found, dtype=MUP) if found else np.zeros(0, MUP)

    def finish(self) -> None:
        """End the stream. A last, partial turn counts as a whole one."""
        if self.position % self.turn:
            self._end_turn()

    def banks(self) -> list[Bank]:
        """For each group, every unit that was ever published. One since merged or dropped no longer is."""
        banks = []
        for bank, units in zip(self._banks, self._ever_published, strict=True):
            current = bank.published()
            banks.append(
                bank.with_units(dataclasses.replace(u, published=u.id in current) for u in units.values())
            )
        return banks

    def _end_turn(self) -> None:
        if self._skin.sees_skin(self._history.read, self.position):
            self._settings = dataclasses.replace(self._settings, electrode="grid")
            self._start((), self.learner.next_id, len(self._pending))
        for span in self.cleaner.take_late() if self.cleaner else ():
            self._history.erase(*span)
        if self._unobserved:
            self.learner.observe(np.concatenate(self._unobserved, dtype=MUP))
            self._unobserved.clear()
        self._pending.append(list(iter(lambda: self.learner.step(self._history.read, self.position), None)))
        for update in self._pending.popleft():
            if update.packed:
                self.decomposer.adopt(update.packed)  # type: ignore[arg-type]  # each has its own kind
            if update.bank:
                self._banks[update.group] = update.bank
                self._ever_published[update.group] |= update.bank.published()
            self._on_update(update)


def finite_runs(samples: F32) -> list[tuple[int, int]]:
    """The spans of a block in which no sample is lost."""
    edges = np.flatnonzero(np.diff(np.isfinite(samples).all(1), prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
