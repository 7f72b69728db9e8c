"""Following the signal between two rounds of learning."""

from emgd_dsp.jit import inner
from emgd_dsp.live.state import CORE, CORE_LEAD, MODES, NEAR, SPAN_LEAD, TICKS, Record
from emgd_dsp.live.waveforms import resample

TAPER = 6  # samples over which a change fades in and out
FAST_EMA_WEIGHT, SLOW_EMA_WEIGHT = 0.12, 0.003  # of one MUP, in the two running shares of strange ones


@inner
def follow_shape(channel: Record, shape: Record, tick: int, match: Record, search: Record) -> None:
    """Move a template toward the MUP just subtracted (Parsaei 2011, equation 8.7)."""
    left, length, start = search.shifted, CORE_LEAD + NEAR, SPAN_LEAD - CORE_LEAD
    resample(channel.residual[:], tick - CORE_LEAD * TICKS, left[:], length)
    for j in range(CORE):
        change = left[j] * min(1.0, (j + 1) / TAPER, (length - j) / TAPER) if j < length else 0.0
        for mode in range(MODES):
            change += match.loadings[mode] * shape.directions[1 + mode, start + j]
        shape.template[start + j] += search.shape_step * match.certainty * change


@inner
def note_large_mup(group: Record, strange: bool) -> None:
    group.strange[0] += FAST_EMA_WEIGHT * (strange - group.strange[0])
    group.strange[1] += SLOW_EMA_WEIGHT * (strange - group.strange[1])


@inner
def has_moved(group: Record, search: Record) -> bool:
    """When most large MUPs suddenly fit nothing, the needle has moved, and the few that fit do by chance."""
    return bool(group.strange[0] > group.strange[1] + search.sudden)
