"""Clock-like trains. No motor unit fires as evenly as a denervated fibre, which paces itself."""

from bisect import bisect_left

import numpy as np

from emgd_dsp.arrays import Array, Ints

MIN_DISCHARGES = 5  # in which a rhythm shows
MAX_UNEVENNESS = 0.025  # median change from one interval to the next; the steadiest motor units have 0.035
TOLERANCE = 0.04  # of the period, within which a discharge must come when it is due
MIN_CHAIN = 8  # among other discharges, a shorter even run may be chance
MIN_EXPLAINED = 0.75  # of a mixed train by its even runs, or they are chance too
SURE_CHAIN = 25  # but an even run of this length is no chance, whatever lies around it
MAX_MIXED = 8  # look-alike trains that can be told apart
MAX_SKIPPED = 2  # discharges in a row that may lie hidden under others
CLOCK_S = 6e-5  # a machine stays this near to its beat, or half a sample; a fibre strays further and further
MAX_PAUSE = 4  # periods, after which a machine may have started anew


def is_even(times: Array) -> bool:
    """A slow drift of the rate leaves a train even."""
    if len(times) < MIN_DISCHARGES:
        return False
    return bool(np.median(np.abs(np.diff(np.log(np.maximum(np.diff(times), 1e-9))))) < MAX_UNEVENNESS)


def even_part(samples: Ints) -> Ints | None:
    """Return the longest even train among discharges, if they are all in such trains.

    Two fibres' spikes often look the same, and only their rhythms tell them apart.
    """
    left, chains = samples.tolist(), list[list[int]]()
    while left and len(chains) < 4 * MAX_MIXED:
        starts = range(0, len(left), 1 + len(left) // 30)
        pairs = ((i, j) for i in starts for j in range(i + 1, min(i + 1 + MAX_MIXED, len(left))))
        chain = max((_chain(left, i, j) for i, j in pairs), key=len, default=[])
        if len(chain) < MIN_CHAIN:
            break
        chains.append(chain)
        left = sorted(set(left) - set(chain))
    certain = bool(chains) and len(chains[0]) >= SURE_CHAIN and is_even(np.array(chains[0]))
    if not certain and (not chains or len(left) > (1 - MIN_EXPLAINED) * len(samples)):
        return samples if is_even(samples) else None
    joined = [chains[0]]  # with those that carry it on after a pause
    for chain in chains[1:]:
        same_rate = abs(np.median(np.diff(chain)) / np.median(np.diff(chains[0])) - 1) < TOLERANCE
        if same_rate and all(chain[0] > other[-1] or chain[-1] < other[0] for other in joined):
            joined.append(chain)
    train: Ints = np.sort(np.concatenate(joined))
    return train if is_even(train) else None


def _chain(samples: list[int], first: int, second: int) -> list[int]:
    """Follow the rhythm that two discharges set, in both directions."""
    chain = [samples[first], samples[second]]
    for _ in range(2):
        period, ahead = float(chain[-1] - chain[-2]), 1
        while ahead <= 1 + MAX_SKIPPED:
            due = chain[-1] + ahead * period
            at = bisect_left(samples, due)
            nearest = min(samples[max(at - 1, 0) : at + 1], key=lambda sample: abs(sample - due))
            if abs(nearest - due) <= TOLERANCE * abs(period):
                period += (nearest - due) / ahead / 3
                chain.append(nearest)
                ahead = 0
            ahead += 1
        chain.reverse()
    return chain


def off_beat(times_s: Array, period_s: float) -> Array:
    """How far each time lies from the even beat that fits best, of about this period."""
    beats = np.append(0, np.cumsum(np.rint(np.diff(times_s) / period_s)))
    beats, times_s = beats - beats.mean(), times_s - times_s.mean()
    return np.asarray(times_s - beats * (beats @ times_s) / max(beats @ beats, 1))


def is_machine(times_s: Array, period_s: float, rate_hz: float) -> bool:
    run = max(np.split(times_s, np.flatnonzero(np.diff(times_s) > MAX_PAUSE * period_s) + 1), key=len)
    if round(np.ptp(run) / period_s) < MIN_DISCHARGES - 1:
        return False
    errors = off_beat(run, period_s)
    return bool(np.median(np.abs(errors - np.median(errors))) < max(CLOCK_S, 0.5 / rate_hz))
