"""The hot path's geometry and state.

Every source is brought to one working rate, so that the kernels' loops have fixed lengths and vectorise.
Lengths here are in working samples, of 0.1 ms; a tick is an eighth of one.
State is held in records, which reach a kernel as one pointer each.
"""

from typing import Any

import numpy as np

from emgd_dsp.bank import LEAD_MS, MOST_UNITS, TAIL_MS

Record = Any  # one element of an array of the types below

RATE_HZ = 10_000.0  # LPD-filtered MUPs hold little above 4 kHz
TICKS = 8
TICK_RATE_HZ = RATE_HZ * TICKS

LEAD = round(LEAD_MS * RATE_HZ / 1000)  # where a template has its steepest point
LENGTH = LEAD + round(TAIL_MS * RATE_HZ / 1000)
CORE_LEAD, CORE = 22, 48  # the part of a template whose variation is modelled
SPIKE_LEAD, SPIKE = 14, 32  # the part that proposes candidates
MODES = 4
WHITENING_TAPS = 9  # an AR(8) model of the noise

WINDOW = 64  # what one decision looks at; it ends at the newest sample
OVERHANG = 4  # a candidate's steepest point may lie this far past the window's end
SPAN_LEAD, SPAN = 76, 144  # a whitened template, long enough to cover the window from anywhere in it
MARGIN = 4  # zeros around a waveform, for interpolation

PAST = 112  # residual kept behind the newest sample: the window, and a whitening filter's memory
BUFFER = 1024  # the newest sample moves from PAST to here, and then the buffers slide back

# A candidate's vectors: its template, then the directions in which it may differ (a shift in time, the
# modes).
FREEDOMS = 1 + MODES
VECTORS = 1 + FREEDOMS
SHIFT_SD = 0.5  # samples that a candidate may move without being placed anew
MOST_OVERLAPPING = 5
MOST_CANDIDATES = 96  # these two bound the cost of a decision
MOST_HYPOTHESES = 128
NEVER = -(2**60)  # the tick of a firing that is not known

# One unit on one channel.
SHAPE = np.dtype(
    [
        ("template", np.float32, (LENGTH + 2 * MARGIN,)),
        ("modes", np.float32, (MODES, CORE + 2 * MARGIN)),
        ("white", np.float32, (VECTORS, SPAN)),
    ],
    align=True,
)

# One unit. Its place in its group's row is its slot.
UNIT = np.dtype(
    [
        ("key", np.int64),
        ("id", np.int64),  # 0 unless it is published
        ("last", np.int64),  # tick of its latest firing
        ("upcoming", np.int64),  # with hindsight, the index of its next known firing
        ("idi_mean", np.float64),  # in ticks; 0 where its firing pattern is not known
        ("idi_sd", np.float64),
        ("rate_hz", np.float64),
        ("threshold", np.float64),
        ("patience", np.int64),  # samples to wait after a MUP like it, which may be the start of another's
        ("crowding", np.float64),  # the share of its recent intervals that were too short for one unit
    ],
    align=True,
)

CHANNEL = np.dtype(
    [
        ("residual", np.float32, (BUFFER + LENGTH + 2 * MARGIN,)),  # runs ahead by the tails of MUPs
        ("white", np.float32, (BUFFER,)),  # the whitened residual; 0 where the signal was lost
        ("whitening", np.float32, (WHITENING_TAPS,)),
        ("level", np.float32),  # the deviation of the whitened noise
    ],
    align=True,
)

GROUP = np.dtype(
    [
        ("first_channel", np.int64),
        ("channels", np.int64),
        ("units", np.int64),
        ("now", np.int64),  # working samples so far
        ("head", np.int64),  # where the next one goes in the buffers
        ("due", np.int64),  # the value of `now` at which a put-off decision is taken; 0 if there is none
        ("peak", np.int64),  # the sample that called for that decision
        ("quiet_until", np.int64),  # no earlier sample calls for a decision
        ("look_ahead", np.int64),
        ("depth", np.int64),  # the most MUPs in one hypothesis
        ("beam", np.int64),
        ("adaptive", np.bool_),  # templates and firing statistics follow the signal
        ("strange", np.float64, (2,)),  # the share of large MUPs that fit no template: of late, and as a rule
        ("seen", np.float32, (BUFFER,)),  # 1, or 0 where the signal was lost
        ("power", np.float32, (BUFFER,)),  # of the whitened residual, in noise variances
    ],
    align=True,
)

# One channel's share of a decision. All groups use the same ones in turn.
WINDOW_CHANNEL = np.dtype(
    [
        ("weight", np.float32, (WINDOW,)),
        ("signal", np.float32, (WINDOW,)),
        ("residual", np.float32, (WINDOW,)),
        ("padded", np.float32, (WINDOW + SPIKE + 8,)),
        ("vectors", np.float32, (MOST_CANDIDATES, VECTORS, WINDOW)),
    ],
    align=True,
)

SEARCH = np.dtype(
    [
        ("energy", np.float64),  # of the weighted window
        ("samples", np.float64),  # how many of its values were seen
        ("earliest", np.int64),  # candidates lie between these samples of the window
        ("latest", np.int64),
        ("charge", np.float64, (MOST_UNITS,)),
        ("energies", np.float32, (MOST_UNITS, WINDOW)),
        ("gains", np.float32, (MOST_UNITS, WINDOW)),
        ("offer_gain", np.float64, (2 * MOST_UNITS,)),
        ("offer_tick", np.int64, (2 * MOST_UNITS,)),
        # A candidate is one unit at one tick of the window.
        ("candidates", np.int64),
        ("slot", np.int64, (MOST_CANDIDATES,)),
        ("tick", np.int64, (MOST_CANDIDATES,)),
        ("projection", np.float32, (MOST_CANDIDATES, VECTORS)),
        ("paired", np.uint8, (MOST_CANDIDATES, MOST_CANDIDATES)),
        ("gram", np.float32, (MOST_CANDIDATES, MOST_CANDIDATES, VECTORS, VECTORS)),
        # A hypothesis is a set of candidates.
        ("hypotheses", np.int64),
        ("size", np.int64, (MOST_HYPOTHESES + 1,)),
        ("members", np.int64, (MOST_HYPOTHESES + 1, MOST_OVERLAPPING)),
        ("loadings", np.float32, (MOST_HYPOTHESES + 1, MOST_OVERLAPPING * FREEDOMS)),
        ("misfit", np.float64, (MOST_HYPOTHESES + 1,)),
        ("cost", np.float64, (MOST_HYPOTHESES + 1,)),
        ("expanded", np.uint8, (MOST_HYPOTHESES + 1,)),
        ("factor", np.float64, (MOST_OVERLAPPING * FREEDOMS, MOST_OVERLAPPING * FREEDOMS)),
        ("solution", np.float64, (MOST_OVERLAPPING * FREEDOMS,)),
        ("shifted", np.float32, (LENGTH + 2 * MARGIN,)),
        ("fitted", np.float32, (LENGTH + 2 * MARGIN,)),
    ],
    align=True,
)

# One decided MUP.
MATCH = np.dtype(
    [
        ("tick", np.int64),
        ("group", np.int32),
        ("slot", np.int32),  # the template that was subtracted; -1 if there was none
        ("unit", np.int32),  # the id that it is published under; 0 if it is unassigned
        ("certainty", np.float32),
        ("posterior", np.float32),
        ("misfit", np.float32),  # what is left around it, in noise variances
        ("loadings", np.float32, (MODES,)),
        ("superimposed", np.bool_),
    ],
    align=True,
)
