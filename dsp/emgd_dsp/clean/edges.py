"""Edges: jumps between two samples that no muscle made, and what follows them.

A jump is no MUP if it is far more abrupt than any, or if jumps of its size keep time to the sample. It is
taken out, and so is the tail that its like have had. Until that tail is known, the span is lost.
"""

import math
from typing import Any

import numpy as np

from emgd_dsp.arrays import F32, Array
from emgd_dsp.jit import inner

# A jump's abruptness is its size over the bends of the millisecond before it, or over three times the usual.
CANDIDATE = 4.0
# Needle MUPs reach 14 at 23 kHz, and about 50 at 5 kHz, where one is itself hardly more than a jump.
CERTAIN, CERTAIN_AT_HZ, LOWEST_CERTAIN_HZ = 30.0, 23_000.0, 8_000.0
MIN_JUMP_UV = 30.0
KINDS = 12  # sizes of jump that a channel keeps in mind
SAME_SIZE = 0.25
RINGING = 0.4  # of a jump: anything less within PULSE_S is part of its tail
ON_TIME = 1.3  # samples
CLOCKED, MAX_STREAK, OFF_BEAT = 6, 15, 3  # jumps on time make a streak, and one out of time takes from it
MAX_SKIPPED = 4
KEPT = 5  # a tail is the average of the medians of so many, which keeps MUPs out of it
KNOWN, AVERAGED = 3, 24
UNSTEADY = 8.0  # usual bends: a tail that varies more cannot be subtracted
LOUD = 12.0  # usual bends: a ruined span goes on while there is more
# A slope that is this many usual bends, and reverses so often within about RATTLE_S, is cautery or a spark.
RATTLE, REVERSALS, RATTLE_S = 20.0, 7.0, 0.002
TAIL_S, PULSE_S, RISE_S, HOLD_S = 0.016, 0.002, 0.0001, 0.005
BRIDGE = 0.7  # across an edge, the signal keeps this much of its slope from sample to sample
LULL_S = 0.0001  # an edge has ended when it has not been steep for so long
RECENT_S, LEVEL_S, RUINED_LEVEL_S = 0.001, 0.05, 3.0  # time constants
# What was taken out of the baseline is given back this slowly, but between pulses in some periods.
SETTLE_S, SOONEST_SETTLE_S, SETTLE_PERIODS = 2.0, 0.1, 5
LEAST_LEVEL, LEAST_S = 0.125, 30.0  # this share of a level stays as its floor, and fades so slowly
STRIDE = 8  # in a calm signal, the usual bend is taken from one sample in so many
FLAT_S = 0.01  # a clipped MUP's tip is shorter

# `rank` is a kind's place among the edges of one pulse, two of which may be of one size. `spread` is not 0 if
# lately one took more than a sample.
KIND = np.dtype(
    [
        ("size", "f8"),
        ("period", "f8"),
        *((name, "i8") for name in ("rank", "last", "streak", "removed", "spread")),
    ],
    align=True,
)
LAG = np.dtype([("kept", "f4", KEPT), ("slope", "f4"), ("spread", "f4"), ("count", "i4")], align=True)
EDGES = np.dtype(
    [
        *(
            (name, "f8")
            for name in ("previous", "slope", "before", "level", "recent", "earlier", "quantum", "reversals")
        ),
        *((name, "f8") for name in ("offset", "settling", "size", "scale")),  # what is being taken out
        *((name, "i8") for name in ("seen", "flat", "hold", "due", "kind", "since", "reversed")),
        # A certain edge while it lasts: its steepest slope, signed as its first, and how far it has gone.
        *((name, "f8") for name in ("peak", "moved", "low", "high")),
        *((name, "i8") for name in ("onset", "steep")),
        *((name, "i8") for name in ("pulses", "jumps", "ruined")),  # running totals
        ("least", "f8"),  # that the usual bend is taken to be
        ("period", "f8"),  # of the latest pulses, in samples
        ("kinds", KIND, KINDS),
    ],
    align=True,
)
NEVER = 2**62


def new_edges(channels: int, rate_hz: float) -> tuple[Array, Array]:
    """Return the channels' states, and their tails."""
    states = np.zeros(channels, EDGES)
    states["previous"], states["quantum"], states["due"], states["since"] = np.nan, np.inf, NEVER, -NEVER
    states["settling"] = 1 - 1 / (SETTLE_S * rate_hz)
    return states, np.zeros((channels, KINDS, round(TAIL_S * rate_hz)), LAG)


def note_levels(states: Array, passed_s: float) -> None:
    """A saturated amplifier has no noise. When that comes back, it must not pass for cautery."""
    states["least"] = np.maximum(states["least"] * (1 - passed_s / LEAST_S), LEAST_LEVEL * states["level"])


def rewind_edges(states: Array) -> None:
    """Go back to sample 0, keeping the kinds."""
    states["kinds"]["last"] = -(2**40)
    states["previous"], states["due"], states["since"] = np.nan, NEVER, -NEVER
    for name in (
        "offset",
        "peak",
        "hold",
        "flat",
        "recent",
        "earlier",
        "reversals",
        "reversed",
        "onset",
        "steep",
    ):
        states[name] = 0


@inner
def _median(values: F32, count: int) -> float:
    for value in values[:count]:
        below = above = 0
        for other in values[:count]:
            below += other < value
            above += other > value
        if max(below, above) <= count // 2:
            return float(value)
    return 0.0


@inner
def _learn(lag: Any, slope: float) -> None:
    lag.kept[lag.count % KEPT] = slope
    lag.count = lag.count + 1 if lag.count < 2 * KEPT * AVERAGED else KEPT * AVERAGED + 1
    weight = 1 / min(max(1, lag.count - KEPT + 1), AVERAGED)
    lag.slope += weight * (_median(lag.kept, min(lag.count, KEPT)) - lag.slope)
    # The first tails set the spread, and the rest steer it to the median distance.
    distance = abs(slope - lag.slope)
    if lag.count <= KEPT:
        lag.spread += (distance - lag.spread) / lag.count
    else:
        lag.spread = lag.spread * (1.15 if distance > lag.spread else 1 / 1.15) + 1e-3


@inner
def _awaited(state: Any, now: int, jump: float) -> tuple[int, bool]:
    """Return the sharp kind that is due and fits, even within a MUP, or -1; and whether any other is due."""
    found, due, state.due = -1, False, NEVER
    for k in range(KINDS):
        kind = state.kinds[k]
        if kind.streak >= CLOCKED:
            beats = max(1, math.ceil((now - kind.last - ON_TIME) / kind.period))
            if beats <= MAX_SKIPPED:
                start = math.ceil(kind.last + beats * kind.period - ON_TIME)
                state.due = min(state.due, max(start, now + 1))
                due |= now >= start and kind.spread > 0
                if now >= start and not kind.spread and abs(jump / kind.size - 1) < 2 * SAME_SIZE:
                    found = k
    return found, due


@inner
def _kind_of(state: Any, tails: Array, now: int, jump: float, rank: int) -> int:
    """Return the kind of this size. A new one takes the place of the least used."""
    nearest, least, spare, worth = -1, SAME_SIZE, 0, math.inf
    for k in range(KINDS):
        kind = state.kinds[k]
        if kind.size and kind.rank == rank and abs(jump / kind.size - 1) < least:
            nearest, least = k, abs(jump / kind.size - 1)
        own = (1 + kind.streak**2 + min(kind.removed, AVERAGED)) / (now - kind.last + 1) if kind.size else 0.0
        if own < worth:
            spare, worth = k, own
    if nearest >= 0:
        return nearest
    kind = state.kinds[spare]
    if kind.removed:
        for lag in tails[spare]:
            lag.count, lag.slope, lag.spread = 0, 0, 0
    kind.size, kind.last, kind.period, kind.streak, kind.removed = jump, now, 0, 0, 0
    kind.rank, kind.spread = rank, 0
    return spare


@inner
def _keep_time(kind: Any, now: int, rate_hz: float) -> None:
    interval = now - kind.last
    beats = round(interval / kind.period) if kind.period > PULSE_S * rate_hz else 0
    if 1 <= beats <= (MAX_SKIPPED if kind.streak else 1) and abs(interval - beats * kind.period) <= ON_TIME:
        kind.streak = min(kind.streak + 1, MAX_STREAK)
        kind.period += (interval / beats - kind.period) / (1 + kind.streak)
    else:
        kind.streak = max(0, kind.streak - OFF_BEAT)
        if kind.streak < CLOCKED:
            kind.period, kind.streak = interval, 0
    kind.last = now


@inner
def _begin_tail(state: Any, k: int, now: int, size: float, rate_hz: float) -> None:
    """An edge of this kind has been taken out."""
    kind = state.kinds[k]
    kind.removed += 1
    state.kind, state.since, state.size, state.scale, settle = k, now, size, size / kind.size, SETTLE_S
    if kind.streak >= CLOCKED:
        state.pulses, state.due, state.period = state.pulses + 1, now + 1, kind.period
        settle = min(max(SETTLE_PERIODS * kind.period / rate_hz, SOONEST_SETTLE_S), SETTLE_S)
    else:
        state.jumps += 1
    state.settling = 1 - 1 / (settle * rate_hz)


@inner
def _note_edge(state: Any, tails: Array, k: int, now: int, size: float, rate_hz: float) -> int:
    """Count an edge to its kind, which is looked up if `k` is -1, and return that."""
    if k < 0:
        rank = state.kinds[state.kind].rank + 1 if now - state.since < PULSE_S * rate_hz else 0
        k = _kind_of(state, tails, now, size, rank)
    kind = state.kinds[k]
    _keep_time(kind, now, rate_hz)
    kind.size += (size - kind.size) / (AVERAGED if kind.removed > KNOWN else KNOWN)
    return k


@inner
def _take_candidate(state: Any, tails: Array, awaited: int, now: int, jump: float, rate_hz: float) -> float:
    """Return how much is to be taken out of a jump that a MUP might make. It is none unless it keeps time."""
    k = _note_edge(state, tails, awaited, now, jump, rate_hz)
    kind = state.kinds[k]
    if kind.streak < CLOCKED:
        state.since = -NEVER
        return 0.0
    # Its usual size is the better guess, since a MUP's own bend is in the jump.
    usual = awaited >= 0 and abs(jump - kind.size) < CANDIDATE * max(state.level, state.recent)
    _begin_tail(state, k, now, kind.size if usual else jump, rate_hz)
    return float(state.size)


@inner
def _carried(state: Any) -> float:
    """The signal's slope where an edge hides it. One that was only noise would add up to a step."""
    return float(BRIDGE * state.slope if abs(state.slope) > 2 * state.level else 0.0)


@inner
def _bridge(state: Any, tails: Array, now: int, jump: float, rate_hz: float) -> None:
    """Follow a certain edge. An amplifier spreads one over samples, never twice alike, but as high."""
    if abs(jump) > RINGING * abs(state.peak) or state.steep > state.onset:
        state.moved += jump
        state.low, state.high = min(state.low, state.moved), max(state.high, state.moved)
    if abs(jump) > RINGING * abs(state.peak):
        state.peak, state.steep = math.copysign(max(abs(jump), abs(state.peak)), state.peak), now
    if now - state.steep >= LULL_S * rate_hz or now - state.onset > PULSE_S * rate_hz:
        height = math.copysign(state.high - state.low, state.peak)
        _begin_tail(
            state, _note_edge(state, tails, -1, state.onset, height, rate_hz), state.steep, height, rate_hz
        )
        kind = state.kinds[state.kind]
        kind.spread = AVERAGED if state.steep > state.onset else max(0, kind.spread - 1)
        if now - state.onset > PULSE_S * rate_hz:
            state.hold = int(HOLD_S * rate_hz)  # no pulse is so long
        state.peak, state.scale = 0, 1 if kind.spread else state.scale


@inner
def _take_tail(state: Any, lag: Any, age: int, slope: float, rate_hz: float) -> float:
    """Return how much of a slope is the tail of the latest edge."""
    known, tail, spread = lag.count >= KNOWN, lag.slope, lag.spread
    _learn(lag, slope / state.scale)
    if not known:
        state.hold = max(state.hold, int(HOLD_S * rate_hz) - age)
        return 0.0
    if age < RISE_S * rate_hz and state.kinds[state.kind].spread:  # the amplifier is still settling
        return float(slope - _carried(state))
    if spread > UNSTEADY * state.level and age < PULSE_S * rate_hz:
        state.hold = max(state.hold, 1)
    # The later it is, the more a tail must stand out from its own error.
    doubt = 16 * spread**2 / min(lag.count, AVERAGED) * (age / (TAIL_S * rate_hz)) ** 2 + 1e-12
    return float(state.scale * tail * max(0.0, 1 - doubt / (tail**2 + 1e-12)))


@inner
def _pass_calm(state: Any, x: F32, first: int, i: int, fading: float, following: float) -> int:
    """Go on from sample `i` for as long as there is nothing to do, which is nearly always. Return how far."""
    previous, before, level, quantum = state.previous, state.slope, state.level, state.quantum
    recent, earlier, flat, older = state.recent, state.earlier, state.flat, state.before
    stop = min(len(x), state.due - first)
    while i < stop:
        value = float(x[np.uint64(i)])
        slope = value - previous
        bend = abs(slope - before)
        flat_now = (flat + 1) * (slope == 0)
        if not bend <= max(MIN_JUMP_UV, CANDIDATE * earlier * fading) or flat_now > 2:
            break
        if bend > 2 * RATTLE * level:
            break
        previous, older, before, flat, i = value, before, slope, flat_now, i + 1
        earlier, recent = recent, max(recent * fading, bend + 1e-9)
        if (first + i) & (STRIDE - 1) == 0:
            quantum = min(quantum, abs(slope) if slope else quantum)
            level += (min(bend, max(3 * level, 1.5 * quantum)) - level) * following * STRIDE
    state.previous, state.slope, state.level, state.quantum = previous, before, level, quantum
    state.recent, state.earlier, state.flat, state.before = recent, earlier, flat, older
    return i


@inner
def remove_edges(state: Any, tails: Array, first: int, x: F32, flat: Array, rate_hz: float) -> None:
    """Clean one channel in place. `flat` counts up where it has stood still for too long."""
    certain = CERTAIN * CERTAIN_AT_HZ / rate_hz if rate_hz >= LOWEST_CERTAIN_HZ else math.inf
    fading = 1 - 1 / (RECENT_S * rate_hz)
    warm, following = int(LEVEL_S * rate_hz), 1 / (LEVEL_S * rate_hz)
    i = -1
    while True:
        i += 1
        if (
            not (state.hold or state.offset or state.peak)
            and state.seen >= warm
            and first + i - state.since > len(tails[0])
        ):
            i = _pass_calm(state, x, first, i, fading, following)
        if i >= len(x):
            return
        now, value = first + i, float(x[i])
        slope, state.previous = value - state.previous, value
        if not abs(slope) < math.inf:  # `isfinite` of a difference is optimised away
            state.slope, state.since = 0, -NEVER
            x[i] = value - state.offset
            continue
        state.flat = state.flat + 1 if slope == 0 else 0
        if state.flat > 2 and state.level >= state.quantum:  # or the converter is merely coarse
            flat[i] += state.flat > FLAT_S * rate_hz
            state.slope, state.since, x[i] = 0, -NEVER, value - state.offset
            continue
        if state.flat:
            flat[i] += state.flat > FLAT_S * rate_hz and state.quantum == math.inf
        else:
            state.quantum = min(state.quantum, abs(slope))

        age, taken = now - state.since, 0.0
        jump, level = slope - state.slope, max(state.level, state.quantum / 2, state.least)
        size = min(abs(jump), abs(slope))
        foot = 0.0
        if not state.peak and (size > MIN_JUMP_UV or now >= state.due):
            awaited, due = _awaited(state, now, jump) if now >= state.due else (-1, False)
            new = size > MIN_JUMP_UV and state.seen >= warm
            spread = (
                state.kinds[state.kind].spread > 0
            )  # then the next edge, too, begins with a part of itself
            new &= not (age < PULSE_S * rate_hz and size < RINGING * abs(state.size) / (1 + 3 * spread))
            # An amplifier may give an edge a foot, so the sample before a certain one is not held against it.
            abruptness = size / max(3 * level, state.earlier)
            if awaited < 0 and new and abruptness > (CANDIDATE if due else certain):
                if state.recent > max(3 * level, state.earlier):
                    foot, state.slope = state.slope - state.before, state.before
                jump = state.peak = slope - state.slope
                state.onset = state.steep = now
                state.moved, state.low, state.high = foot, 0, 0
            elif awaited >= 0 or (new and size > CANDIDATE * max(3 * level, state.recent)):
                taken, age = _take_candidate(state, tails, awaited, now, jump, rate_hz), NEVER
        if state.peak:
            _bridge(state, tails, now, jump, rate_hz)
            taken = slope - _carried(state)
        elif age <= tails.shape[1]:
            taken = _take_tail(state, tails[state.kind, age - 1], age, slope, rate_hz)

        if (slope - taken) * state.slope < 0 and min(abs(slope - taken), abs(state.slope)) > RATTLE * level:
            kept = math.exp((state.reversed - now) / (RATTLE_S * rate_hz))
            state.reversals, state.reversed = 1 + kept * state.reversals, now
            if state.reversals > REVERSALS and state.seen >= warm and not state.hold:
                state.hold, state.jumps, state.size = 1, state.jumps + 1, abs(jump)
        bend, state.before, state.slope = abs(jump - taken), state.slope, slope - taken
        if state.hold:
            loud = bend > LOUD * level or (now - state.onset > RISE_S * rate_hz and state.steep == now)
            state.hold = int(HOLD_S * rate_hz) if loud else state.hold - 1
            state.level += (min(bend, 3 * level) - state.level) / (RUINED_LEVEL_S * rate_hz)
            state.ruined, x[i], taken = state.ruined + 1, np.nan, slope  # so it resumes where it left off
        else:
            state.earlier, state.recent = state.recent, max(state.recent * fading, bend) + 1e-9
            if state.seen < warm:
                state.seen += state.quantum < math.inf
                state.level += (bend - state.level) / max(1, state.seen)
            else:
                state.level += (min(bend, 3 * level) - state.level) * following + 1e-12
        if taken or state.offset:
            offset = state.offset * state.settling + taken + foot
            state.offset = offset if abs(offset) > 0.01 else 0.0
            x[i] -= state.offset
