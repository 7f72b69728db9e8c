"""Proposing new templates, from dense clumps of MUPs that the bank does not explain."""

from collections.abc import Iterator, Sequence

import numpy as np

from emgd_dsp.arrays import F32, Array, Bools, Ints
from emgd_dsp.jit import hot
from emgd_dsp.learn.tuning import TUNING
from emgd_dsp.live.detect import threshold
from emgd_dsp.live.lanes import first, greatest, load
from emgd_dsp.live.segment import BLOCK
from emgd_dsp.live.state import LEAD, LENGTH, NEAR, SPIKE, SPIKE_LEAD, TICKS, TICKS_A_MS, WINDOW
from emgd_dsp.live.waveforms import cut_out, slide

MAX_PEAKS = 500  # the largest; as they are learnt and subtracted, smaller ones get their turn
AROUND = 5  # samples on each side of a peak that give its size
MAX_CLUMP = 40
MAX_COMPARED = 12  # of a clump's MUPs, with the known trains
SAME_TICKS = 5 * TICKS_A_MS  # two templates of one unit may be centred this far apart


@hot
def find_peaks(slopes: F32, white: F32, height: float, scratch: F32, ticks: Ints, sizes: F32) -> int:
    """Find the steepest points of (channels, samples) near which the whitened signal stands out."""
    slope, power, count, done = scratch[0], scratch[1], 0, LEAD
    for channel in range(len(slopes)):
        for j in range(len(slope)):
            slope[j] += slopes[channel, j] ** 2
            power[j] += white[channel, j] ** 2
    for high in range(len(power)):
        if power[high] < height:
            continue
        for j in range(max(done, high - AROUND), min(high + AROUND + 1, len(slope) - LENGTH + LEAD)):
            for k in range(1, NEAR + 1):
                if slope[j + k] > slope[j] or slope[j - k] >= slope[j]:
                    break
            else:
                before, at, after = np.sqrt(slope[j - 1]), np.sqrt(slope[j]), np.sqrt(slope[j + 1])
                ticks[count] = round((j + 0.5 * (after - before) / (2 * at - before - after + 1e-9)) * TICKS)
                sizes[count] = 0
                for k in range(j - AROUND, j + AROUND + 1):
                    sizes[count] += power[k]
                count += 1
        done = max(done, high + AROUND + 1)
    return count


def find_clumps(white: F32, slopes: F32, zone: Array, error: float, rms: F32) -> Iterator[Ints]:
    """Yield the ticks of a zone's densest clumps, given what is unexplained both whitened and as slopes."""
    home = zone["channels"][: zone["home"]]
    scratch, room = np.zeros((2, white.shape[1]), np.float32), white.shape[1] // NEAR + 1
    ticks, sizes = np.empty(room, np.int64), np.empty(room, np.float32)
    height = threshold(TUNING.seed_height, len(home))
    count = find_peaks(slopes[home], white[home], height, scratch, ticks, sizes)
    ticks, sizes = ticks[:count], sizes[:count]
    heights = (np.abs(slopes[home[:, None], (ticks + TICKS // 2) // TICKS]) / rms[home, None]).max(0)
    large = (heights > TUNING.smallest) | (sizes > TUNING.faint)
    ticks = np.sort(ticks[large][np.argsort(-sizes[large])[:MAX_PEAKS]])
    fewest = max(TUNING.fewest, min(8, len(ticks) // 60))
    if len(ticks) < fewest:
        return
    # Smoothed a little, since the peaks are aligned only roughly.
    spikes = cut_out(white, ticks, zone["channels"][: zone["width"]], NEAR + 1, 2 * NEAR + 4)
    spikes = (spikes[..., :-2] + 3 * spikes[..., 1:-1] + spikes[..., 2:]).reshape(
        len(ticks), -1
    ) * np.float32(0.3)
    energy, noise = np.sum(spikes**2, 1), spikes.shape[1]
    both = energy[:, None] + energy
    distance = (both - 2 * spikes @ spikes.T) / (
        2 * noise + np.float32(TUNING.jitter**2 * max(1.0, error / 2)) * both
    )
    # A few MUPs far above the noise are alike by chance no more often than many faint ones.
    nearest = np.partition(distance, (TUNING.fewest - 1, fewest - 1), 1)
    needed = np.where(energy > TUNING.clear_energy, TUNING.fewest, fewest)
    radius = nearest[np.arange(len(ticks)), needed - 1]
    centres = np.flatnonzero(
        radius <= np.maximum(TUNING.max_radius, TUNING.jiggle * energy / (noise + TUNING.jitter**2 * energy))
    )
    free = np.ones(len(ticks), np.bool_)
    for centre in centres[np.argsort((np.maximum(radius, 0.7) / energy**0.25)[centres])]:
        if not free[centre]:
            continue
        reach = max(TUNING.radius, 1.3 * radius[centre])
        near = distance[centre] <= reach
        members = np.flatnonzero(near & free)
        if len(members) >= max(needed[centre], 0.6 * np.count_nonzero(near)):
            yield ticks[np.sort(members[np.argsort(distance[centre, members])[:MAX_CLUMP]])]
            free &= distance[centre] > 1.3 * reach


def is_known(ticks: Ints, trains: Sequence[Ints]) -> bool:
    """Whether most of some MUPs are firings of one of these trains, at one lag."""
    compared, lags = ticks[:MAX_COMPARED], np.empty(MAX_COMPARED, np.int64)
    return any(_at_one_lag(compared, train, lags) for train in trains)


@hot
def _at_one_lag(ticks: Ints, train: Ints, lags: Ints) -> bool:
    count = at = 0
    for tick in ticks:
        while at < len(train) and train[at] <= tick - SAME_TICKS:
            at += 1
        if at < len(train) and train[at] < tick + SAME_TICKS:
            lags[count], count = train[at] - tick, count + 1
    for least in lags[:count]:
        alike = 0
        for lag in lags[:count]:
            alike += 0 <= lag - least < TICKS_A_MS
        if alike > 0.6 * len(ticks):
            return True
    return False


@hot
def find_likes(source: F32, channels: Ints, spikes: F32, marks: Bools) -> None:
    """Mark the BLOCKs of a whitened signal in which it holds most of a template's spike."""
    energy = np.float32(0)
    for k in range(len(channels)):
        for j in range(SPIKE):
            energy += spikes[k, j] ** 2
    for start in range(0, source.shape[1] - WINDOW - SPIKE, WINDOW):
        scores = 0.0 * load(source[0], 0)
        for k in range(len(channels)):
            scores = slide(spikes[k], source[channels[k]][start:], scores)
        most = greatest(scores)
        if 0.55 * energy < most < 2 * energy:
            marks[(start + first(scores >= most) + SPIKE_LEAD) // BLOCK] = True
