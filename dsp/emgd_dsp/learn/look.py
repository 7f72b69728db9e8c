"""A segment as the templates of one moment explain it."""

from typing import NamedTuple

import numpy as np

from emgd_dsp.arrays import F32, Array, Ints
from emgd_dsp.learn.candidate import CORE_SAMPLES, CandidateUnit
from emgd_dsp.live.packing import Packed
from emgd_dsp.live.segment import cut_out
from emgd_dsp.live.state import CORE, CORE_LEAD, LEAD, LENGTH, MARGIN, RATE_HZ, TICKS, TICKS_A_MS

OVERLAP_TICKS = 3 * TICKS_A_MS // 2  # a larger MUP this near spoils one for learning
POOR_MISFIT = 2.5  # noise variances, from which a MUP may belong to a unit that is not yet known
EPOCH = round(0.1 * RATE_HZ)  # the muscle counts as active in each such span that holds a MUP


class Hindsight(NamedTuple):
    """The rows of an earlier look at the same segment, and its units by slot."""

    units: list[CandidateUnit]
    matches: Array


class Look(NamedTuple):
    units: list[CandidateUnit]  # by slot
    packed: Packed
    white: F32
    residual: F32
    matches: Array
    effort: Ints  # the blocks from which the noise is modelled

    @property
    def hindsight(self) -> Hindsight:
        return Hindsight(self.units, self.matches)

    def cores(self, matches: Array) -> F32:
        """The whitened (rows, channels, CORE) of some of its MUPs, with their neighbours subtracted."""
        cores = cut_out(self.residual, matches["tick"], None, CORE_LEAD, CORE)
        for slot, unit in enumerate(self.units):
            own = matches["slot"] == slot
            cores[own] += unit.template[:, CORE_SAMPLES] + np.tensordot(
                matches["loadings"][own], unit.modes, 1
            )
        return cores

    @property
    def active_s(self) -> float:
        return len(np.unique(self.matches["tick"] // (EPOCH * TICKS))) * EPOCH / RATE_HZ

    @property
    def fired(self) -> Array:
        """The rows of the MUPs that were subtracted."""
        rows: Array = self.matches.compress(self.matches["subtracted"])
        return rows

    @property
    def decided(self) -> Array:
        """Those, and the rows of the MUPs that no template explains."""
        rows: Array = self.matches.compress(self.matches["subtracted"] | (self.matches["slot"] < 0))
        return rows

    def hand_out(self) -> Array:
        """Give each unit its firings. Return those that a template not yet known might explain better."""
        matches = self.fired
        ticks, slots = matches["tick"].copy(), matches["slot"].astype(np.intp)
        energy = (
            np.array([np.square(unit.template).sum(1) for unit in self.units]).reshape(-1, len(self.white))
            + 1e-6
        )
        shared = energy @ energy.T
        larger, rival = shared / np.diag(shared)[:, None], np.zeros(len(matches))
        for k in range(1, 1 + 3 * len(self.packed.zones)):
            near = ticks[k:] - ticks[:-k] < OVERLAP_TICKS
            rival[k:] = np.maximum(rival[k:], near * larger[slots[k:], slots[:-k]])
            rival[:-k] = np.maximum(rival[:-k], near * larger[slots[:-k], slots[k:]])
        # Learnt from MUPs beside a larger one, a small template would soak up that one's jitter.
        clean = (0.01 + matches["posterior"] / (1 + (2 * rival) ** 2)).astype(np.float32)
        clean[
            (ticks < (LEAD + MARGIN) * TICKS)
            | (ticks > (self.white.shape[1] - LENGTH + LEAD - MARGIN) * TICKS)
        ] = 1e-3
        for slot, unit in enumerate(self.units):
            own = (slots == slot).nonzero()[0]
            unit.matches, unit.ticks, unit.clean = matches.take(own), ticks[own], clean[own]
            unit.passes += 1
            unit.fit_rhythm()
        doubtful: Array = matches.compress((rival > 0.1) | (matches["misfit"] > POOR_MISFIT))
        return doubtful
