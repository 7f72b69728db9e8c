"""Following the signal between two rounds of learning."""

from emgd_dsp.jit import inner
from emgd_dsp.live.state import CORE, CORE_LEAD, MODES, NEAR, SPAN_LEAD, TICKS, Record
from emgd_dsp.live.waveforms import resample

TAPER = 6  # samples over which a change fades in and out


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
