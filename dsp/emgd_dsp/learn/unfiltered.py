"""Each unit's waveform as an electromyographer sees it: unfiltered, with the other units taken out."""

from collections.abc import Sequence

import numpy as np

from emgd_dsp.arrays import F32, Ints
from emgd_dsp.bank import LEAD_MS, TAIL_MS
from emgd_dsp.jit import kernel
from emgd_dsp.learn.draft import Draft
from emgd_dsp.learn.estimate import clipped_mean
from emgd_dsp.learn.stretch import Stretch

SHIMMER = 20  # MUPs kept for display
FEWEST_TO_RENEW = 10


@kernel
def take_out(signal: F32, starts: Ints, waveform: F32) -> None:
    for start in starts:
        for channel in range(len(signal)):
            target, source = signal[channel, max(start, 0) :], waveform[channel, max(-start, 0) :]
            for j in range(min(len(target), len(source))):
                target[j] -= source[j]


@kernel
def put_back(residual: F32, starts: Ints, waveform: F32) -> F32:
    """Return a unit's MUPs where the signal is whole: the residual less its baseline, plus the
    unit's waveform.
    """
    channels, length = waveform.shape
    mups, count = np.empty((len(starts), channels, length), np.float32), 0
    for start in starts:
        whole = 0 <= start <= residual.shape[1] - length
        for channel in range(channels if whole else 0):
            source, baseline = residual[channel, start:], np.float32(0)
            for j in range(length):
                baseline += source[j]
            baseline /= length
            whole = whole and np.isfinite(baseline)
            for j in range(length):
                mups[count, channel, j] = source[j] - baseline + waveform[channel, j]
        count += whole
    return mups[:count]


def average(drafts: Sequence[Draft], stretch: Stretch, most: int) -> None:
    """Renew each draft's `waveform` and `shimmer` from its `most` cleanest MUPs."""
    lead, length = (round(ms * stretch.rate_hz / 1000) for ms in (LEAD_MS, LEAD_MS + TAIL_MS))
    residual = np.array(stretch.raw.T, np.float32, order="C")
    starts = {draft: stretch.samples(draft.ticks) - stretch.first - lead for draft in drafts}
    for draft in drafts:
        if draft.waveform.size:
            take_out(residual, starts[draft], draft.waveform)
    for draft in sorted(drafts, key=lambda draft: -draft.peak):
        known = bool(draft.waveform.size)
        old = draft.waveform if known else np.zeros((len(residual), length), np.float32)
        mups = put_back(residual, starts[draft][np.sort(np.argsort(-draft.clean)[:most])], old)
        if len(mups) >= (FEWEST_TO_RENEW if known else 1):
            mean, edge = clipped_mean(mups, np.ones(len(mups), np.float32))[0], length // 20
            baseline = (mean[:, :edge] + mean[:, -edge:]).sum(1, keepdims=True) / np.float32(2 * edge)
            draft.waveform, draft.shimmer = mean - baseline, mups[-SHIMMER:] - baseline
            take_out(residual, starts[draft], draft.waveform - old)
