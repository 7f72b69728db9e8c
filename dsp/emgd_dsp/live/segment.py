"""The hot path's kernels, run over a segment of signal that is already whole."""

import numpy as np

from emgd_dsp.arrays import F32, Array, Ints
from emgd_dsp.live.decomposer import BEAM, new_groups
from emgd_dsp.live.matcher import MAX_ROWS, advance
from emgd_dsp.live.packing import Packed, new_search
from emgd_dsp.live.rhythm import NEXT_FIRINGS, look_back
from emgd_dsp.live.state import HINDSIGHT, LEAD, LENGTH, MATCH, NEVER, SEARCH, WINDOW, WINDOW_CHANNEL
from emgd_dsp.live.waveforms import add_mups, cut

LOOK_AHEAD = 30  # samples: there is no hurry, so each peak is decided in the middle of its window
SAMPLES_A_ROW = 3  # no zone that can be decomposed is denser


def match(
    white: F32, packed: Packed, superpositions: bool = True, earlier: Array | None = None, beam: int = BEAM
) -> Array:
    """Return the MATCH rows of a whitened (channels, working samples), in time order.

    Ticks count from its start. With the rows of an `earlier` look, later firings count as well as past ones.
    """
    groups, channels = new_groups([len(white)], superpositions)
    groups["units"], groups["zones"] = len(packed.units), len(packed.zones)
    groups["error"], groups["beam"] = packed.whitening.error, beam
    if superpositions:  # one MUP at a time is judged as it is live, with the same wait for a main spike
        groups["look_ahead"] = LOOK_AHEAD
    units, hindsight = packed.units.copy(), np.zeros(0, HINDSIGHT)
    if earlier is not None:
        hindsight = np.zeros(len(earlier) + NEXT_FIRINGS * len(units), HINDSIGHT)
        hindsight["tick"], start = -NEVER, 0
        for slot, unit in enumerate(units):
            own = earlier.compress(earlier["slot"] == slot)
            unit["upcoming"], start = start, start + len(own) + NEXT_FIRINGS
            look_back(own, unit["rhythm"], hindsight[unit["upcoming"] : start])
    padded = np.concatenate([white, np.full((len(white), WINDOW), np.nan, np.float32)], 1)
    out = np.zeros(len(packed.zones) * padded.shape[1] // SAMPLES_A_ROW + MAX_ROWS, MATCH)
    window = np.zeros(packed.zones["width"][0], WINDOW_CHANNEL)
    state = groups, packed.zones.copy(), channels, units, packed.shapes, hindsight, new_search(), window
    count = advance(*state, padded, padded.shape[1], out)
    return out.take(np.argsort(out["tick"][:count], kind="stable"))


def add(white: F32, matches: Array, packed: Packed, sign: float) -> None:
    """Add the MUPs of some rows to the whitened signal, or with a sign of -1 take them out."""
    add_mups(white, matches, packed.units, packed.shapes, sign, np.empty(1, SEARCH))


def cut_out(
    signal: F32, ticks: Ints, channels: Ints | None = None, lead: int = LEAD, length: int = LENGTH
) -> F32:
    """Return (ticks, channels, length) of a (channels, working samples)."""
    channels = np.arange(len(signal)) if channels is None else np.array(channels, np.int64)
    out = np.empty((len(ticks), len(channels), length), np.float32)
    cut(signal, np.array(ticks, np.int64), channels, lead, out)
    return out
