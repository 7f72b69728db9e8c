"""The hot path's kernels, run over a stretch of signal that is already whole."""

from collections.abc import Sequence

import numpy as np

from emgd_dsp.arrays import F32, Array, Ints
from emgd_dsp.jit import hot
from emgd_dsp.live.decomposer import BEAM, new_groups
from emgd_dsp.live.matcher import advance
from emgd_dsp.live.packing import Packed
from emgd_dsp.live.state import MATCH, MOST_OVERLAPPING, NEVER, SEARCH, WINDOW, WINDOW_CHANNEL

LOOK_AHEAD = 30  # samples: there is no hurry, so each peak is decided in the middle of its window
SAMPLES_A_MUP = 5  # no signal that can be decomposed is denser


@hot
def advance_alone(
    groups: Array,
    channels: Array,
    units: Array,
    shapes: Array,
    known: Ints,
    search: Array,
    window: Array,
    signal: F32,
    out: Array,
) -> int:
    return advance(groups[0], channels, units, shapes, known, search[0], window, signal, signal.shape[1], out)


def match(
    signal: F32, packed: Packed, superpositions: bool, known: Sequence[Ints] = (), beam: int = BEAM
) -> Array:
    """Return the MATCH rows of (channels, working samples), in time order. Ticks count from its start.

    `known` gives each unit's firings from an earlier look, so that the next firing counts as well as the
    last.
    """
    groups, channels = new_groups([len(signal)], superpositions)
    groups["units"], groups["look_ahead"], groups["beam"] = len(packed.units), LOOK_AHEAD, beam
    channels["whitening"] = packed.whitening
    units, trains = packed.units.copy(), [np.append(np.sort(train), -NEVER) for train in known]
    if trains:
        units["upcoming"] = np.cumsum([0, *map(len, trains[:-1])])
    upcoming = np.concatenate([np.zeros(0, np.int64), *trains])
    padded = np.concatenate([signal, np.full((len(signal), WINDOW), np.nan, np.float32)], 1)
    out = np.zeros(padded.shape[1] // SAMPLES_A_MUP + MOST_OVERLAPPING, MATCH)
    search, window = np.empty(1, SEARCH), np.zeros(len(signal), WINDOW_CHANNEL)
    count = advance_alone(groups, channels, units, packed.shapes, upcoming, search, window, padded, out)
    return out[np.argsort(out["tick"][:count], kind="stable")]
