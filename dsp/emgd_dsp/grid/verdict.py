"""The verdict on a grid's decomposition."""

from collections.abc import Callable, Mapping

import numpy as np
from scipy.ndimage import maximum_filter1d

from emgd_dsp.arrays import F32, Array
from emgd_dsp.grid.rows import BLOCK, Resampler, complete, judge_block
from emgd_dsp.grid.tuning import LENGTH
from emgd_dsp.quantify.residual import residual
from emgd_dsp.trust.causes import Verdict
from emgd_dsp.trust.errors import Errors

BLOCKS = 12  # of the signal that are looked at
OVER_RMS = 3.0  # a spike is so many times its contact's RMS
REMAINS = 0.5  # of a spike, at the most, once it is explained
COMPLETE, COMPLETE_TRUSTED = (
    0.9,
    0.8,
)  # shares of the spikes that are explained, and of the trains that are trusted
SHORT_S = 3.0
CAUSES = {
    "flat": ("The grid's contacts are flat or lost.", "Check the grid, its adapter and the amplifier."),
    "rest": ("The muscle under the grid is at rest.", "Ask for a contraction."),
    "short": ("The activity is too short to learn its units from.", "Record at least 10 s of a contraction."),
    "distant": (
        "The other MUPs are too deep or too alike to be told apart, as most are on the skin.",
        "For more units, ask for a steady, moderate effort, and lay the grid where the fat is thin.",
    ),
}


def judge_grid(
    read: Callable[[int, int], F32],
    span: tuple[int, int],
    rate_hz: float,
    mups: Array,
    waveforms: Mapping[int, F32],
    errors: Mapping[int, Errors],
) -> Verdict:
    """Judge a span of samples. No grid sees every unit, so it has failed only if it has no trusted one."""
    resampler, spikes, explained, active, flat = Resampler(rate_hz), 0, 0, [], []
    first, last = resampler.ready(span[0]), resampler.ready(span[1])
    for start in range(first, max(last - BLOCK, first) + 1, max(BLOCK, (last - first) // BLOCKS)):
        low, high = resampler.span(start, start + BLOCK)
        samples = read(low, high)
        rows = resampler.rows(samples, start, start + BLOCK)
        bad, working = judge_block(rows)
        active.append(working)
        flat.append(bad.mean() > 0.5 or np.isnan(rows).all())
        if working:
            left = resampler.rows(residual(samples, low, mups, waveforms, rate_hz), start, start + BLOCK)
            rows, left = complete(rows, ~bad), complete(left, ~bad)
            height, remains = (np.abs(each / (rows.std(0) + 1e-6)).max(1) for each in (rows, left))
            peaks = (height > OVER_RMS) & (height == maximum_filter1d(height, LENGTH // 2))
            spikes += int(peaks.sum())
            explained += int(np.sum(remains[peaks] < np.maximum(REMAINS * height[peaks], OVER_RMS - 1)))
    units = [
        errors[unit] for unit in np.unique(mups["unit"][mups["sample"] >= span[0]]).tolist() if unit in errors
    ]
    trusted, share = sum(each.trusted for each in units), round(explained / spikes, 4) if spikes else None
    state = (
        f"The units explain {int(100 * (share or 0))} % of the signal's spikes."
        if units
        else "No unit was found."
    )
    if trusted < len(units):
        state += f" Doubtful trains: {len(units) - trusted} of {len(units)}."
    if trusted and (share or 0) >= COMPLETE and trusted >= COMPLETE_TRUSTED * len(units):
        return Verdict("complete", share, None, state, "")
    if not units and not any(active):
        word, cause = "empty", "flat" if all(flat) else "rest"
    else:
        short = np.mean(active) * (span[1] - span[0]) < SHORT_S * rate_hz
        word, cause = "partial" if trusted else "failed", "short" if short and not trusted else "distant"
    return Verdict(word, share, cause, f"{state} {CAUSES[cause][0]}", CAUSES[cause][1])
