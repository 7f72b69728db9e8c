"""The hot path's geometry and state.

Every source is brought to one working rate, so that the kernels' loops have fixed lengths and vectorise.
Lengths here are in working samples, of 0.1 ms; a tick is an eighth of one.
State is held in records, which reach a kernel as one pointer each.
"""

import dataclasses
from typing import Any

import numpy as np

from emgd_dsp.bank import LEAD_MS, MAX_LOCAL_UNITS, TAIL_MS
from emgd_dsp.live.tuning import MatcherTuning
from emgd_dsp.settings import MAX_CHANNELS

Record = Any  # one element of an array of the types below

RATE_HZ = 10_000.0  # LPD-filtered MUPs hold little above 4 kHz
TICKS = 8
TICK_RATE_HZ = RATE_HZ * TICKS
TICKS_A_MS = round(TICK_RATE_HZ / 1000)

LEAD = round(LEAD_MS * RATE_HZ / 1000)  # where a template has its steepest point
LENGTH = LEAD + round(TAIL_MS * RATE_HZ / 1000)
CORE_LEAD, CORE = 22, 48  # the part of a template whose variation is modelled
CORE_START = LEAD - CORE_LEAD
SPIKE_LEAD, SPIKE = 14, 32  # the part that proposes candidates
NEAR = 12  # each side of the steepest point, over which a fit is judged: Parsaei's 2.56 ms
MODES = 4
WHITENING_TAPS = 9  # an AR(8) model of the noise

WINDOW = 64  # what one decision looks at; it ends at the newest sample
OVERHANG = 4  # a candidate's steepest point may lie this far past the window's end
MARGIN = 4  # zeros around a waveform, for interpolation
SPAN_LEAD, SPAN = LEAD + MARGIN, 152  # enough of a waveform to cover the window from anywhere in it

PAST = 112  # residual kept behind the newest sample: the window, and the lead of a MUP within it
BUFFER = 1024  # the newest sample moves from PAST to here, and then the buffers slide back

# A candidate's vectors: its template, then the directions in which it may differ (a shift in time, the
# modes).
N_LOADINGS = 1 + MODES
VECTORS = 1 + N_LOADINGS
SHIFT_SD = 0.5  # samples that a candidate may move without being placed anew
MAX_OVERLAPPING = 5
MAX_CANDIDATES = 128  # these two bound the cost of a decision
MAX_HYPOTHESES = 160
ZONE_CHANNELS = 8  # the most that one decision looks at
MAX_ZONES = 2 * MAX_CHANNELS // ZONE_CHANNELS
LAST_FIRINGS = 4  # that are kept in mind as a unit's possible latest
FIRING_FEATURES = 6
NEVER = -(2**60)  # the tick of a firing that is not known

# One unit on one of its channels, whitened.
SHAPE = np.dtype(
    [
        ("template", np.float32, (LENGTH + 2 * MARGIN,)),
        ("directions", np.float32, (N_LOADINGS, SPAN)),
    ],
    align=True,
)

# One template. Its place in its group's row is its slot. A unit whose shape varies much has several.
UNIT = np.dtype(
    [
        ("key", np.int64),
        ("id", np.int64),  # 0 unless it is published
        ("head", np.int64),  # the slot of its unit's first template, which keeps the unit's rhythm
        ("usual_misfit", np.float64),  # most of its own MUPs fit better; 0 unless it vouches for the site
        ("threshold", np.float64),
        ("trust", np.float64),  # how far its whole train can be trusted: a factor of each certainty
        ("patience", np.int64),  # samples to wait after a MUP like it, which may be the start of another's
        ("rhythm", np.int64),  # a row of bank.RHYTHMS
        ("interval", np.float64),  # its present mean IDI, in ticks
        ("fired", np.int64),  # tick of its latest subtracted MUP
        ("last", np.int64, (LAST_FIRINGS,)),  # ticks at which it may have fired last
        ("alpha", np.float64, (LAST_FIRINGS,)),  # and their forward weights
        ("upcoming", np.int64),  # with hindsight, the index of its next possible firing
        ("crowding", np.float64),  # the share of its recent intervals that were too short for one unit
        ("shapes", np.int16, (MAX_CHANNELS,)),  # on each of the group's channels; -1 where it does not show
    ],
    align=True,
)

# A possible firing from an earlier look, with the log of its backward weight.
HINDSIGHT = np.dtype([("tick", np.int64), ("log_beta", np.float64)])

CHANNEL = np.dtype(
    [
        # Both run ahead of the newest sample by the tails of MUPs.
        ("residual", np.float32, (BUFFER + LENGTH + 2 * MARGIN,)),  # whitened
        ("spent", np.float32, (BUFFER + LENGTH + 2 * MARGIN,)),  # the power of what was subtracted from it
        ("level", np.float32),  # the deviation of the whitened noise
    ],
    align=True,
)

# The channels that are searched together, and the units that show on them.
ZONE = np.dtype(
    [
        ("width", np.int64),
        ("home", np.int64),  # so many of its channels, the first, detect for it
        ("channels", np.int64, (ZONE_CHANNELS,)),
        ("units", np.int64),
        ("slots", np.int16, (MAX_LOCAL_UNITS,)),
        ("owns", np.uint8, (MAX_LOCAL_UNITS,)),  # enough of the unit shows here to decide its firings
        ("shapes", np.int16, (MAX_LOCAL_UNITS, ZONE_CHANNELS)),
        ("due", np.int64),  # the value of `now` at which a put-off decision is taken; 0 if there is none
        ("peak", np.int64),  # the sample that called for that decision
        ("quiet_until", np.int64),  # no earlier sample calls for a decision
    ],
    align=True,
)

# The running test of whether the needle is still where the bank was learnt.
WATCH = np.dtype(
    [
        ("least_height", np.float64),  # of the MUPs that count
        ("share", np.float64),  # of those that fit a published unit well, as a rule
        ("rate_hz", np.float64),  # and how many do so in a second
        ("owed", np.float64),  # well-fitting firings that are due by now
        ("tick", np.int64),  # of the latest MUP that counted
        ("heard", np.int64),  # and of the latest that stood clear of the noise
        ("effort_s", np.float64),  # for how long they have come with no rest
        ("doubt", np.float64),  # nats in favour of a move
    ],
    align=True,
)

GROUP = np.dtype(
    [
        ("first_channel", np.int64),
        ("channels", np.int64),
        ("units", np.int64),
        ("zones", np.int64),
        ("now", np.int64),  # working samples so far
        ("head", np.int64),  # where the next one goes in the buffers
        ("reported", np.int64),  # the sample of the latest unassigned MUP
        ("look_ahead", np.int64),
        ("depth", np.int64),  # the most MUPs in one hypothesis
        ("beam", np.int64),
        ("live", np.bool_),  # templates follow the signal, and runners-up are not written out
        ("error", np.float32),  # a factor of the templates' expected errors
        ("watch", WATCH),
        ("seen", np.float32, (BUFFER,)),  # 1, or 0 where the signal was lost
    ],
    align=True,
)

# One channel's share of a decision. All zones use the same ones in turn.
WINDOW_CHANNEL = np.dtype(
    [
        ("weight", np.float32, (WINDOW,)),
        ("signal", np.float32, (WINDOW,)),
        ("residual", np.float32, (WINDOW,)),
        ("padded", np.float32, (WINDOW + SPIKE + 8,)),
        ("shown", np.uint8, (MAX_CANDIDATES,)),
        ("vectors", np.float32, (MAX_CANDIDATES, VECTORS, WINDOW)),
    ],
    align=True,
)

# The scratch space of a decision. A unit is named here by its place in the zone.
SEARCH = np.dtype(
    [
        ("energy", np.float64),  # of the weighted window
        ("samples", np.float64),  # how many of its values were seen
        ("noise", np.float64),  # the energy that noise alone would give it
        ("dof", np.float64),
        ("sharpness", np.float64),  # 1 over its temperature
        ("earliest", np.int64, (MAX_LOCAL_UNITS,)),  # candidates lie between these samples of the window
        ("head", np.int64, (MAX_LOCAL_UNITS,)),  # the same for the templates of one unit
        ("suspects", np.int64),  # a bit for each unit that may be only a sum of others
        ("latest", np.int64),
        ("rate_hz", np.float64, (MAX_LOCAL_UNITS,)),
        ("penalty", np.float64, (MAX_LOCAL_UNITS,)),
        ("energies", np.float32, (MAX_LOCAL_UNITS, WINDOW)),
        ("least_energy", np.float32, (MAX_LOCAL_UNITS,)),
        ("gains", np.float32, (MAX_LOCAL_UNITS, WINDOW)),
        ("offers", np.float32, (MAX_LOCAL_UNITS, WINDOW)),
        ("best_offer", np.float32, (MAX_LOCAL_UNITS,)),
        ("taken", np.int64, (MAX_LOCAL_UNITS,)),  # of its offers; -1 while the best is only a bound
        # A candidate is one unit at one tick of the window.
        ("candidates", np.int64),
        ("unit", np.int64, (MAX_CANDIDATES,)),
        ("tick", np.int64, (MAX_CANDIDATES,)),
        ("projection", np.float32, (MAX_CANDIDATES, VECTORS)),
        ("paired", np.uint8, (MAX_CANDIDATES, MAX_CANDIDATES)),
        ("gram", np.float32, (MAX_CANDIDATES, MAX_CANDIDATES, VECTORS, VECTORS)),
        # A hypothesis is a set of candidates.
        ("hypotheses", np.int64),
        ("size", np.int64, (MAX_HYPOTHESES + 1,)),
        ("members", np.int64, (MAX_HYPOTHESES + 1, MAX_OVERLAPPING)),
        ("signature", np.int64, (MAX_HYPOTHESES + 1,)),  # a bit for each member's unit
        ("loadings", np.float32, (MAX_HYPOTHESES + 1, MAX_OVERLAPPING * N_LOADINGS)),
        ("misfit", np.float64, (MAX_HYPOTHESES + 1,)),
        ("cost", np.float64, (MAX_HYPOTHESES + 1,)),
        ("probability", np.float64, (MAX_HYPOTHESES + 1,)),
        ("expanded", np.uint8, (MAX_HYPOTHESES + 1,)),
        ("factor", np.float64, (MAX_OVERLAPPING * N_LOADINGS, MAX_OVERLAPPING * N_LOADINGS)),
        ("solution", np.float64, (MAX_OVERLAPPING * N_LOADINGS,)),
        ("shifted", np.float32, (LENGTH + 2 * MARGIN,)),
        ("fitted", np.float32, (LENGTH + 2 * MARGIN,)),
        ("weights", np.float32, (FIRING_FEATURES,)),
        *((field.name, np.float32) for field in dataclasses.fields(MatcherTuning)),
    ],
    align=True,
)

# One decided MUP, or a runner-up to one.
MATCH = np.dtype(
    [
        ("tick", np.int64),
        ("slot", np.int32),  # its template; -1 if it has none
        ("unit", np.int32),  # the id that it is published under; 0 if it is unassigned
        ("certainty", np.float32),
        ("posterior", np.float32),
        ("margin", np.float32),  # log of how much likelier the window is with this firing allowed
        ("gain", np.float32),  # the same for its template alone, where its unit has others
        ("rate_hz", np.float32),  # the unit's prior at that moment
        ("interval", np.float32),  # and its mean IDI, in ticks
        ("misfit", np.float32),  # what is left around it, in noise variances
        ("energy", np.float32),  # and the same of its template
        ("height", np.float32),  # the power of the peak that called for it, over that of a large one
        ("features", np.float32, (FIRING_FEATURES,)),  # from which its certainty is worked out
        ("loadings", np.float32, (MODES,)),
        ("subtracted", np.bool_),
        ("superimposed", np.bool_),
    ],
    align=True,
)
