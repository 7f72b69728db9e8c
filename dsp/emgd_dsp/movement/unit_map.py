"""Which of the present motor units are those that a decoder was trained on."""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from emgd_dsp.arrays import Array, Ints
from emgd_dsp.movement.session import KnownUnit
from emgd_dsp.movement.unit_features import UNIT

MAX_MISSING = 0.2  # of the decoder's units, which then count as silent
# Of the energy of two MUPs' slopes, what their difference may hold if they are to be one unit's.
MAX_DIFFERENCE, MAX_DIFFERENCE_UNDER_ITS_ID = 0.15, 0.5
MAX_LAG_S = 0.002  # a unit that is learnt anew may be timed by another of its peaks
SLOPE_S = 0.0002  # slopes are taken over this time, which leaves out both noise and the baseline


def difference(one: Array, other: Array, rate_hz: float) -> float:
    """From 0 for the same (channels, samples) waveform to about 1 for unrelated ones."""
    if one.shape != other.shape:
        return 1.0
    step, lag = max(1, round(SLOPE_S * rate_hz)), round(MAX_LAG_S * rate_hz)
    one, other = (wave[:, step:] - wave[:, :-step] for wave in (one, other))
    shared = np.sum([np.correlate(np.pad(a, lag), b) for a, b in zip(one, other, strict=True)], axis=0)
    return float(1 - 2 * shared.max() / (np.sum(one**2) + np.sum(other**2) + 1e-12))


class UnitMap:
    """Follows a decoder's units through merges and splits by their ids, and through relearning by shape."""

    def __init__(self, units: Sequence[int], known: Iterable[KnownUnit], rate_hz: float) -> None:
        self.present: dict[int, KnownUnit] = {}
        self._units, self._rate_hz = units, rate_hz
        self._last_seen = {unit.id: unit for unit in known}  # by the decoder's id
        self._stands_for: dict[int, list[int]] = {}  # by present id, the decoder's ids
        self._turns: Counter[int] = Counter()

    @property
    def missing(self) -> list[int]:
        found = {unit for units in self._stands_for.values() for unit in units}
        return [unit for unit in self._units if unit not in found]

    @property
    def too_few(self) -> bool:
        return len(self.missing) > MAX_MISSING * len(self._units)

    def update(self, *units: KnownUnit) -> None:
        """These units have appeared, or changed."""
        for unit in units:
            self.present[unit.id] = unit
            self._last_seen |= dict.fromkeys(self._stands_for.get(unit.id, ()), unit)
        self._match(units)

    def remove(self, gone: int, heir: int | None = None) -> None:
        """A unit was dropped, or merged into its heir."""
        self.present.pop(gone, None)
        self._turns.pop(gone, None)
        if (units := self._stands_for.pop(gone, None)) and heir:
            self._stands_for[heir] = sorted({*self._stands_for.get(heir, ()), *units})
        elif units:
            self._match(self.present.values())

    def split(self, parent: int, part: int) -> None:
        """The decoder knew the two parts as one."""
        if parent in self._stands_for:
            self._stands_for.setdefault(part, self._stands_for[parent])

    def translate(self, firings: Ints) -> Ints:
        """Give firings the decoder's ids, or 0. Two of its units that have become one take turns."""
        firings = firings.copy()
        for row in firings:
            if units := self._stands_for.get(present := int(row[UNIT])):
                self._turns[present] += 1
            row[UNIT] = units[self._turns[present] % len(units)] if units else 0
        return firings

    def _match(self, candidates: Iterable[KnownUnit]) -> None:
        pairs, missing = [], self.missing
        for unit in (unit for unit in candidates if unit.id not in self._stands_for):
            for wanted in missing:
                known, same_id = self._last_seen.get(wanted), wanted == unit.id
                if known is None:  # its calibration kept no waveform, so only the id can tell
                    pairs += [(0.0, unit.id, wanted)] * same_id
                elif known.group == unit.group:
                    limit = MAX_DIFFERENCE_UNDER_ITS_ID if same_id else MAX_DIFFERENCE
                    pairs.append(
                        (difference(known.waveform, unit.waveform, self._rate_hz) / limit, unit.id, wanted)
                    )
        for unlike, present, wanted in sorted(pairs):
            if unlike < 1 and present not in self._stands_for and wanted in self.missing:
                self._stands_for[present], self._last_seen[wanted] = [wanted], self.present[present]
