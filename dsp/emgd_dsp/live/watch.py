"""Whether the needle is still where the bank was learnt: Page's cumulative sum over the large MUPs.

At the same site a steady share of them fits a published unit well, or else such firings keep their rate:
the first holds when the effort falls, and the second when it rises. After a move, few fit.
"""

import math

from emgd_dsp.jit import hot
from emgd_dsp.live.state import TICK_RATE_HZ, Record

PLAIN = 8.0  # nats of margin
SUMMED = 4.0  # times as much, for a MUP that overlaps another
TIMELY = 0.3  # how readily a unit fires at that moment, over its mean rate
ONSET_S = 0.25  # of an effort, in which its units fire for the first time
BY_CHANCE = 0.2  # the well-fitting firings at another site, over those at the same
MOST_OWED = 3.0  # firings: units take turns, but a rest builds up no debt
FASTEST_HZ = 80.0  # more firings than this say no more, since they err together
WITHHOLDING = 3.0  # nats of doubt, from which no firing is published
MOST_DOUBT = 6.0  # nats, so that a few good firings end it
# A rest after a steady effort, rather than after a grip, is the time to move a needle.
REST_S, STEADY_S, AFTER_REST = 1.0, 3.0, 12.0  # the last in nats


@hot
def evidence_of_move(watch: Record, match: Record, usual_misfit: float) -> float:
    """The log-likelihood ratio that one MUP adds, in favour of another site.

    A stranger can pass for a sum of templates, or for one of several. Many can pass for one, but not in time.
    """
    silence_s = (match.tick - watch.heard) / TICK_RATE_HZ
    watch.heard = match.tick if match.height >= 1 else watch.heard
    # Small MUPs say nothing of the site, unless they end a rest: at the next site there may be no others.
    if match.height < (1 if silence_s > REST_S else watch.least_height):
        return 0.0
    waited_s, effort_s = max(match.tick - watch.tick, 0) / TICK_RATE_HZ, watch.effort_s
    watch.effort_s = effort_s + waited_s if waited_s < REST_S / 2 else 0.0
    if waited_s > REST_S and effort_s > STEADY_S and watch.share:
        watch.tick = match.tick
        return AFTER_REST
    plain = match.misfit < usual_misfit and match.margin > PLAIN * (SUMMED if match.superimposed else 1)
    timely = match.rate_hz * match.interval > TIMELY * TICK_RATE_HZ
    watch.owed = min(watch.owed + watch.rate_hz * waited_s, MOST_OWED)
    expected = min(watch.share, watch.owed)
    watch.owed, watch.tick = watch.owed - expected, match.tick
    if watch.effort_s < ONSET_S and match.misfit < usual_misfit and not timely:
        return 0.0  # no rhythm foretells a unit's first firing after a rest
    evidence = (1 - BY_CHANCE) * expected + (plain and timely) * math.log(BY_CHANCE)
    return float(evidence * FASTEST_HZ / max(watch.rate_hz, FASTEST_HZ))


@hot
def note_mup(watch: Record, match: Record, usual_misfit: float) -> None:
    watch.doubt = min(max(watch.doubt + evidence_of_move(watch, match, usual_misfit), 0.0), MOST_DOUBT)


@hot
def has_moved(watch: Record) -> bool:
    return bool(watch.doubt > WITHHOLDING)
