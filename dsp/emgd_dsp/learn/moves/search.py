"""The best fit so far, the one gate through which it is replaced, and what has been tried on it."""

from collections.abc import Callable, Hashable

import numpy as np

from emgd_dsp.arrays import Ints
from emgd_dsp.bank import MAX_LOCAL_UNITS, MAX_UNITS
from emgd_dsp.learn.fit import Fit
from emgd_dsp.learn.tuning import TUNING
from emgd_dsp.live.zones import zone_count


class Search:
    """Units are named by their keys, and times are working samples of the source."""

    def __init__(self, fit: Fit, new_key: Callable[[], int]) -> None:
        self.fit, self.new_key = fit, new_key
        self.merges: list[tuple[int, int]] = []  # the unit that is gone, and the one that took it over
        self.parents: dict[int, tuple[int, int]] = {}  # the unit that each was split from, and when
        self.apart: dict[frozenset[int], float] = {}  # the most nats by which two units have proved to be two
        self.kindred: set[int] = set()  # the new units that are more likely a known one's shapes than not
        self.forget_trials()

    def forget_trials(self) -> None:
        self.seeded: list[tuple[Ints, int]] = []  # clumps that have been seeds, and until when that counts
        self.barren = 0, 0  # since when births have brought nothing, and until when that counts
        self._tried: dict[Hashable, tuple[int, int]] = {}  # on how many firings, and until when that counts

    def attempt(self, trial: Fit, by: float = 0.0) -> bool:
        """Take a fit if it lowers the objective by more than so many nats."""
        if better := trial.cost < self.fit.cost - by:
            self.fit = trial
        return better

    def note_split(self, unit: int, part: int) -> None:
        self.parents[part] = unit, self.fit.window.end

    @property
    def expiry(self) -> int:
        """When enough new signal will have come for what fails now to be tried again."""
        return self.fit.window.end + round((TUNING.retry - 1) * self.fit.window.length)

    def may_try(self, move: Hashable, firings: int) -> bool:
        """Note a try of a move, unless it has been tried on about as many firings of the same signal."""
        then = self._tried.get(move, (0, 0))[0]
        if allowed := not then or not then / TUNING.retry <= firings <= then * TUNING.retry:
            self._tried[move] = firings, self.expiry
        return allowed

    def allow(self, move: Hashable) -> None:
        del self._tried[move]

    def tidy(self) -> None:
        """Forget the trials that have expired, and the units that are gone."""
        end, units = self.fit.window.end, self.fit.trains
        self._tried = {move: own for move, own in self._tried.items() if own[1] > end}
        self.seeded = [own for own in self.seeded if own[1] > end]
        self.parents = {part: own for part, own in self.parents.items() if part in units}
        self.apart = {pair: nats for pair, nats in self.apart.items() if units.keys() >= pair}

    @property
    def capacity(self) -> int:
        """The most templates that the matcher takes."""
        return min(MAX_UNITS, MAX_LOCAL_UNITS * self._share)

    @property
    def _share(self) -> int:
        return (zone_count(self.fit.window.channels) + 1) // 2

    def has_room(self, energy: float, waiting: int = 0) -> bool:
        """Whether a template may be added. Matching takes time, so only the largest are kept active."""
        fit = self.fit
        active = fit.energies[~fit.slots["known"] | (fit.counts >= TUNING.few)]
        rivals = int(np.count_nonzero(TUNING.retry * active > energy)) + waiting
        return len(fit.templates) + waiting < self.capacity and rivals < TUNING.max_active * self._share
