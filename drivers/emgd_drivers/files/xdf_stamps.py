"""What the time stamps of an XDF stream say: lost samples, a clock that was set, another rate."""

import numpy as np

from emgd_drivers.files.timing import Gaps, Times, least_lateness, steps

MIN_STEP_S = 0.02  # stamps taken at a push jitter by less
MAX_LOST_SHARE = 0.25  # exact stamps that would mean more loss throughout are those of a slower sender
JITTER_MARGIN = 4.0  # where the stamps are steadier, a step counts from so many times their jitter
RATE_TOLERANCE = 0.02  # past any crystal or resonator
RATE_WINDOW_S = 0.25  # long enough to hold a prompt chunk, short enough that few hold a gap
SETTLING_S = 1.0  # within this time, stamps that were merely late are on time again


def read_stamps(times: Times, length: int, nominal_hz: float, offsets: list[float]) -> tuple[Gaps, list[str]]:
    """Return the gaps, and warnings. `offsets` are those of the sender's clock, in order."""
    warnings = []
    least_s = _least_step_s(times, length, nominal_hz)
    rate_hz = _stamped_rate(times, length, nominal_hz)
    if not least_s and rate_hz > (1 - MAX_LOST_SHARE) * nominal_hz:
        rate_hz = nominal_hz
    if rate_hz != nominal_hz:
        warnings.append(
            f"The stream states {nominal_hz:g} Hz, but its time stamps show about {rate_hz:.0f} samples a "
            "second. If that is its real rate, give it with --rate; if not, samples were lost throughout."
        )
    # A measured rate is rough, and its error over SETTLING_S must not pass for a step.
    jumps = _lasting_steps(times, length, rate_hz, least_s if rate_hz == nominal_hz else 0.2 * SETTLING_S)
    # Where the sender's clock was set, its offset changes the other way, and only the rest was lost.
    for change in (float(change) for change in np.diff(offsets) if abs(change) > MIN_STEP_S):
        nearest = min(range(len(jumps)), key=lambda at: abs(jumps[at][1] + change), default=None)
        if nearest is not None and abs(rest_s := jumps[nearest][1] + change) < abs(change) / 2:
            jumps[nearest] = jumps[nearest][0], rest_s * (abs(rest_s) > MIN_STEP_S)
    gaps = [(at, round(step_s * rate_hz)) for at, step_s in jumps if step_s > 0]
    if back := [(at, step_s) for at, step_s in jumps if step_s < 0]:
        warnings.append(
            f"The time stamps step back in {len(back)} place(s), first by {-back[0][1]:.4g} s at sample "
            f"{back[0][0]}. Times here count samples, so they will not match the file's other streams."
        )
    return gaps, warnings


def _stamped_rate(times: Times, length: int, nominal_hz: float) -> float:
    """The rate that the stamps show, or the nominal one if they agree with it."""
    window = min(round(RATE_WINDOW_S * nominal_hz), length // 8)
    if window < 1:
        return nominal_hz
    starts = range(0, length - window + 1, window)
    levels = [least_lateness(times, start, start + window, 1 / nominal_hz) for start in starts]
    drift_s = float(np.median(np.diff(levels))) / window  # a sample
    period_s = 1 / nominal_hz + drift_s
    is_off = abs(drift_s) * nominal_hz > RATE_TOLERANCE and abs(drift_s) * length > MIN_STEP_S
    return 1 / period_s if is_off and period_s * nominal_hz > RATE_TOLERANCE else nominal_hz


def _least_step_s(times: Times, length: int, rate_hz: float) -> float:
    """The least step that the stamps tell from their jitter. A loss, unlike jitter, never takes them back."""
    falls, whole, count = [0.0], 0, 0
    for _, step in steps(times, length):
        periods = (excess := step * rate_hz - 1)[np.abs(excess) > 0.5]
        lateness = np.r_[0, np.cumsum(periods)] / rate_hz
        falls.append(float((np.maximum.accumulate(lateness) - lateness).max()))
        whole, count = whole + int((np.abs(periods - np.rint(periods)) < 0.05).sum()), count + len(periods)
    jitter_s = float(np.quantile(falls[1:] or falls, 0.5, method="lower"))
    # Computed from the sample clock, they step by whole samples, and seldom.
    drift = abs(np.median(np.diff(times(0, min(length, 4096)))) * rate_hz - 1) if length > 1 else 0
    if not jitter_s and 0.8 * count <= whole < length / 8 and drift < RATE_TOLERANCE:
        return 0.0
    return min(MIN_STEP_S, max(MIN_STEP_S / 4, JITTER_MARGIN * jitter_s))


def _lasting_steps(times: Times, length: int, rate_hz: float, min_step_s: float) -> list[tuple[int, float]]:
    """Find where the stamps jump and stay there. Samples that came late or in a burst are no step."""
    jumps: list[tuple[int, float]] = []
    reach = max(2, round(SETTLING_S * rate_hz))
    is_exact, min_step_s = not min_step_s, max(min_step_s, 0.5 / rate_hz)
    for first, step in steps(times, length):
        for index in np.flatnonzero(np.abs(step - 1 / rate_hz) > min_step_s):
            at = first + int(index)
            before = least_lateness(times, max(at - reach, jumps[-1][0] if jumps else 0), at, 1 / rate_hz)
            step_s = least_lateness(times, at, min(at + reach, length), 1 / rate_hz) - before
            # Near the end, a small step has too little after it to show that it lasts.
            least_s = min_step_s if is_exact or at + reach <= length else MIN_STEP_S
            if step_s * np.sign(step[index]) > least_s:
                jumps.append((at, float(step[index]) - 1 / rate_hz if is_exact else step_s))
    return jumps
