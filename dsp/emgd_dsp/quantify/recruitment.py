"""Where a unit starts and stops firing, against a reference signal such as force."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from emgd_dsp.arrays import F64

PAUSE_S = 0.5  # a longer interval is a rest: no unit fires steadily under 2 Hz
INTERVALS = 3  # so many without a rest make a train, and give the rate; a stray firing does neither
BREAK_S = 1.0  # a shorter rest between two trains leaves them one bout
LOST_SHARE = 0.15  # of the greatest force: no unit stops so far above the force at which it started
NEARBY_S = 3.0  # the force within this time belongs to the same contraction
FORCE_LAG_S = 0.3  # by which force outlasts the firings that made it
ONSET_INTERVALS, FAST_ONSET = 5, 1.35  # a unit that starts so much faster than the others was firing already
LEAST_CORRELATION = 0.5  # with the firings a second, of a reference that shows the effort
REST_SHARE = 0.02  # of its range: a reference wanders so far at rest
LOST_BEFORE, LOST_AFTER = "found only after it had started", "lost while it was still firing"

Signal = tuple[F64, F64]  # times in seconds, and values


@dataclass(frozen=True)
class Recruitment:
    """At the unit's first recruitment, and at its last derecruitment. Thresholds are in the signal's unit."""

    recruitment_threshold: float | None = None
    derecruitment_threshold: float | None = None
    recruitment_rate_hz: float | None = None
    derecruitment_rate_hz: float | None = None
    recruitment_note: str = ""  # why any of them is missing


def bouts(times_s: F64) -> list[F64]:
    """Cut a unit's firings at its rests, and leave out the stray ones."""
    trains = np.split(times_s, np.flatnonzero(np.diff(times_s) >= PAUSE_S) + 1)
    spans: list[list[float]] = []
    for train in (train for train in trains if len(train) > INTERVALS):
        if spans and train[0] - spans[-1][1] < BREAK_S:
            spans[-1][1] = train[-1]
        else:
            spans.append([train[0], train[-1]])
    return [
        times_s[times_s.searchsorted(first) : times_s.searchsorted(last, "right")] for first, last in spans
    ]


def edges_seen(times_s: F64, window: tuple[float, float]) -> tuple[bool, bool]:
    """Whether a train is seen to start, and to stop. With no room for one more firing, nothing shows that."""
    first, last = (
        min(2 * np.diff(own).max(), PAUSE_S) for own in (times_s[: INTERVALS + 1], times_s[-INTERVALS - 1 :])
    )
    return bool(times_s[0] - window[0] >= first), bool(window[1] - times_s[-1] >= last)


def recruitment(
    times_s: F64, reference: Signal | None, duration_s: float, live: bool, sign: int = 1
) -> Recruitment:
    """`times_s` are the unit's firings, in order. Without a reference, only the rates are given.

    `sign` is from `effort_sign`.
    """
    if not (own := bouts(times_s)):
        return Recruitment(recruitment_note="too few firings")
    window, notes = (0.0, duration_s), []
    cut_before = "" if edges_seen(own[0], window)[0] else "firing from the start"
    cut_after = "" if edges_seen(own[-1], window)[1] else "firing to the end"
    if live:
        cut_before = "live, a unit's first firings are missed"
    if reference and sign:
        effort = reference[0], sign * reference[1]
        cut_before = cut_before or LOST_BEFORE * _lost_edges(own[0], effort, window)[0]
        cut_after = cut_after or LOST_AFTER * _lost_edges(own[-1], effort, window)[1]

    def measure(firings_s: F64, time_s: float, cut_off: str) -> tuple[float | None, float | None]:
        if cut_off:
            notes.append(cut_off)
            return None, None
        rate_hz = float(1 / np.diff(firings_s).mean())
        value = float(np.interp(time_s, *reference)) if reference else np.nan
        if not reference or time_s > reference[0][-1] + PAUSE_S or not np.isfinite(value):
            notes.append("the reference is lost there" if reference else "no reference signal")
            return None, rate_hz
        return value, rate_hz

    first = measure(own[0][: INTERVALS + 1], own[0][0], cut_before)
    last = measure(own[-1][-INTERVALS - 1 :], own[-1][-1], cut_after)
    return Recruitment(first[0], last[0], first[1], last[1], "; ".join(dict.fromkeys(notes)))


def lost_units(
    units: Mapping[int, Sequence[F64]], effort_of: Callable[[int], Signal], window: tuple[float, float]
) -> list[int]:
    """Return those with a bout that the decomposition began or ended, and not the muscle."""

    def onset_hz(bout: F64) -> float:
        return float(1 / np.median(np.diff(bout[: ONSET_INTERVALS + 1])))

    onsets = [onset_hz(bout) for own in units.values() for bout in own if edges_seen(bout, window)[0]]
    fast_hz = FAST_ONSET * float(np.median(onsets or [np.inf]))
    lost = []
    for unit, own in units.items():
        effort = effort_of(unit)
        if any(any(_lost_edges(bout, effort, window, onset_hz(bout) > fast_hz)) for bout in own):
            lost.append(unit)
    return lost


def _lost_edges(
    bout: F64, effort: Signal, window: tuple[float, float], fast: bool = False
) -> tuple[bool, bool]:
    """A motor neuron neither starts as the effort falls, nor stops as it rises or far above its threshold.

    It may well stop far below its threshold. That betrays a late start only if it also started `fast`.
    """
    times_s, values = effort

    def around(start_s: float, stop_s: float) -> F64:
        near = values[max(0, times_s.searchsorted(start_s) - 1) : times_s.searchsorted(stop_s) + 1]
        return near[np.isfinite(near)]

    first, last = around(bout[0], bout[0] + FORCE_LAG_S), around(bout[-1], bout[-1] + FORCE_LAG_S)
    if not len(first) or not len(last):
        return False, False
    known = values[np.isfinite(values)]
    margin = LOST_SHARE * max(np.ptp(known), np.abs(known).max())
    started, stopped = edges_seen(bout, window)
    # Only within the contraction: in the one before or after, the unit may have a bout of its own.
    before, after = around(bout[0] - NEARBY_S, bout[0])[::-1], around(bout[-1], bout[-1] + NEARBY_S)
    higher_before, higher_after = (_rise(side, margin) for side in (before, after))
    late = higher_before > margin or (fast and stopped and first[0] - last[0] > margin)
    early = higher_after > margin or (started and last.min() - first.max() > margin)
    return bool(started and late), bool(stopped and early)


def _rise(values: F64, margin: float) -> float:
    """How far values rise above the first, before they have fallen below it by a third of the margin."""
    fallen = np.flatnonzero(values < values[0] - margin / 3)
    return float(values[: fallen[0] if len(fallen) else None].max() - values[0])


def effort_sign(firings_s: F64, times_s: F64, values: F64) -> int:
    """From all units' firings: 1 if a reference rises with effort, and -1 if it falls.

    It is 0 for one that says nothing of the effort, such as a joint's angle or a steady force.
    """
    known, firings_s = np.isfinite(values), np.sort(firings_s)
    times_s, values = times_s[known], values[known]
    activity = firings_s.searchsorted(times_s + PAUSE_S) - firings_s.searchsorted(times_s - PAUSE_S)
    if not len(values) or not np.ptp(values) or not np.ptp(activity):
        return 0
    correlation = np.corrcoef(activity, values)[0, 1]
    return int(np.sign(correlation)) if abs(correlation) > LEAST_CORRELATION else 0


def rest_level(firings_s: F64, times_s: F64, values: F64) -> tuple[float | None, int]:
    """From all units' firings: the reference's value at rest, and the sign of its change with effort.

    The level is None if the muscle never rests.
    """
    known = np.isfinite(values)
    quiet = firings_s.searchsorted(times_s + PAUSE_S / 2) == firings_s.searchsorted(times_s - PAUSE_S / 2)
    if not (quiet & known).any():
        return None, -1 if (values[known] < 0).all() else 1
    sign = effort_sign(firings_s, times_s, values) or 1
    # Units too small to be found may still make force, so only the lowest of the quiet moments count.
    resting = np.sort(sign * values[quiet & known])
    floor = resting[len(resting) // 20]
    return float(sign * np.median(resting[resting <= floor + REST_SHARE * np.ptp(values[known])])), sign
