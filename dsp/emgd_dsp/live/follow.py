"""Following the signal between two rounds of learning."""

from emgd_dsp.arrays import F32
from emgd_dsp.jit import hot
from emgd_dsp.live.certainty import NEAR
from emgd_dsp.live.state import (
    CORE,
    CORE_LEAD,
    LEAD,
    MARGIN,
    MODES,
    SPAN,
    SPAN_LEAD,
    TICKS,
    WHITENING_TAPS,
    Record,
)
from emgd_dsp.live.waveforms import resample, whiten

SHAPE_STEP = 0.03  # the paper gives one MUP up to half the weight, which makes a noisy template
TAPER = 6  # samples over which a change fades in and out
LATELY, AS_A_RULE = 0.12, 0.005  # the weights of one MUP in the two running shares of strange ones
SUDDEN = 0.4  # by how much the first must exceed the second


@hot
def follow_shape(
    channel: Record, shape: Record, tick: int, loadings: F32, certainty: float, search: Record
) -> None:
    """Move a template toward the MUP just subtracted (Parsaei 2011, equation 8.7)."""
    left, length = search.shifted, CORE_LEAD + NEAR
    resample(channel.residual, tick - CORE_LEAD * TICKS, left, length)
    core = shape.template[MARGIN + LEAD - CORE_LEAD :]
    for j in range(CORE):
        change = left[j] * min(1.0, (j + 1) / TAPER, (length - j) / TAPER) if j < length else 0.0
        for mode in range(MODES):
            change += loadings[mode] * shape.modes[mode, MARGIN + j]
        core[j] += SHAPE_STEP * certainty * change
    whiten(
        shape.template[MARGIN + LEAD - SPAN_LEAD - (WHITENING_TAPS - 1) :],
        channel.whitening,
        shape.white[0],
        SPAN,
    )


@hot
def note_large_mup(group: Record, strange: bool) -> None:
    group.strange[0] += LATELY * (strange - group.strange[0])
    group.strange[1] += AS_A_RULE * (strange - group.strange[1])


@hot
def has_moved(group: Record) -> bool:
    """When most large MUPs suddenly fit nothing, the needle has moved, and the few that fit do so
    by chance.
    """
    return bool(group.strange[0] > group.strange[1] + SUDDEN)
