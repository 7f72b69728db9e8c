"""The share of a signal's spikes that its units explain.

Spikes are counted, not energy: one giant unit may hold nine tenths of that, with every other unit unfound.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from emgd_dsp.arrays import F32, Array
from emgd_dsp.bank import TAIL_MS
from emgd_dsp.live.lpd import filtered
from emgd_dsp.live.state import RATE_HZ
from emgd_dsp.quantify.averaging import average_waveforms
from emgd_dsp.quantify.quality import BASELINE_QUANTILE, WINDOW_MS
from emgd_dsp.quantify.residual import residual
from emgd_dsp.trust.errors import MIN_FIRINGS

OVER_RMS = 2.0  # a spike's slope is so many times the signal's RMS, as that of a unit that is scored
OVER_BASELINE = 5.0  # and so many times the quietest windows', which noise seldom is
MAX_OVER_USUAL = 4.0  # the median stretch's power, so that one loud artefact does not hide every spike
APART_MS = 3.0
REMAINS = 0.5  # of a spike, at the most, once it is explained
OFTEN = 0.75  # the quantile over a unit's firings: other units' MUPs come at any one lag far less often
OVER_OTHER_LAGS = 2.0  # that quantile is the unit's own where it is so many times that at the median lag
WIDEST = 3.0  # times the excess, which the unit's most deviant firings reach


class Spikes(NamedTuple):
    total: int = 0
    explained: int = 0
    baseline: float = 1.0  # the RMS between MUPs over the signal's, on the channel where that is least


def count_spikes(
    stretches: Sequence[tuple[int, F32]],
    mups: Array,
    waveforms: Mapping[int, F32],
    trusted: Collection[int],
    rate_hz: float,
) -> Spikes:
    """`stretches` are a group's (samples, channels), each with its first sample.

    Only `trusted` units may vary in shape: the changes in another's train may be other units' MUPs.
    """
    parts = [filtered(samples, 0, rate_hz) for _, samples in stretches]
    slopes = np.hstack([part for part, _ in parts])
    left = np.hstack(
        [
            filtered(_left(samples, first, mups, waveforms, rate_hz), 0, rate_hz)[0]
            for first, samples in stretches
        ]
    )
    places, units, offset = [], [], 0
    for (first, _), (part, start) in zip(stretches, parts, strict=True):
        at = np.round((mups["sample"] - first) * RATE_HZ / rate_hz).astype(np.int64) - start
        inside = (at >= 0) & (at < part.shape[1])
        places.append(at[inside] + offset)
        units.append(mups["unit"][inside])
        offset += part.shape[1]
    trains = [np.concatenate(places)[np.concatenate(units) == unit] for unit in trusted]
    width, apart = (round(ms * RATE_HZ / 1e3) for ms in (WINDOW_MS, APART_MS))
    height, remains = np.zeros((2, slopes.shape[1]), np.float32)
    baselines = [1.0]
    for slope, rest in zip(slopes, left, strict=True):
        powers = np.square(slope[: len(slope) // width * width]).reshape(-1, width).mean(axis=1)
        if len(powers := powers[powers > 0]):  # neither lost nor flat
            means = [part.mean() for part in np.array_split(powers, min(len(stretches), len(powers)))]
            power = min(np.mean(means), MAX_OVER_USUAL * np.median(means))
            rms, baseline = np.sqrt([power, np.quantile(powers, BASELINE_QUANTILE)]).tolist()
            least = max(OVER_RMS * rms, OVER_BASELINE * baseline)
            height = np.fmax(height, np.abs(slope) / least)
            remains = np.fmax(remains, _beyond_jitter(np.abs(rest), trains) / least)
            baselines.append(baseline / rms)
    if not len(height):
        return Spikes()
    peaks = (height > 1) & (height == maximum_filter1d(height, 2 * apart + 1))
    gone = maximum_filter1d(remains, apart // 3)[peaks] < np.maximum(REMAINS * height[peaks], 1)
    return Spikes(len(gone), int(gone.sum()), min(baselines))


def _beyond_jitter(left: F32, trains: Sequence[Array]) -> F32:
    """Take from a rectified residual what each unit's own jitter and blocking leave in it.

    A mean waveform cannot remove a fibre that jitters or blocks. What that leaves keeps coming at one lag
    from the unit's firings, while the MUPs of an unfound unit come at any.
    """
    reach = round(TAIL_MS * RATE_HZ / 1e3)  # to both sides, since the steepest point may be a satellite's
    padded = np.pad(left, reach)
    own = np.zeros_like(padded)
    for train in trains:
        if len(train) >= MIN_FIRINGS:
            around = train[:, None] + np.arange(2 * reach + 1)
            often = np.quantile(padded[around], OFTEN, axis=0)
            excess = WIDEST * (often - OVER_OTHER_LAGS * np.median(often))
            for lag in np.flatnonzero(excess > 0):
                own[train + lag] = np.maximum(own[train + lag], excess[lag])
    return left - own[reach:-reach]


def _left(samples: F32, first: int, mups: Array, waveforms: Mapping[int, F32], rate_hz: float) -> F32:
    """The residual, with each waveform as it is in this stretch: the needle may have drifted since."""
    reach = TAIL_MS * rate_hz / 1e3
    mups = mups[(mups["sample"] > first - reach) & (mups["sample"] < first + len(samples) + reach)]
    units = sorted(waveforms.keys() & set(mups["unit"].tolist()), key=lambda u: -float(np.ptp(waveforms[u])))
    firings = [mups["sample"][mups["unit"] == unit] - first for unit in units]
    averages = average_waveforms(samples, firings, rate_hz, [waveforms[unit] for unit in units])
    present = {u: own.waveform if own else waveforms[u] for u, own in zip(units, averages, strict=True)}
    return residual(samples, first, mups, present, rate_hz)
