"""New templates, from dense clumps of MUPs that the bank does not explain."""

import numpy as np

from emgd_dsp.arrays import F32, Ints
from emgd_dsp.jit import kernel
from emgd_dsp.learn.draft import Draft
from emgd_dsp.learn.estimate import white_cores
from emgd_dsp.learn.noise import whitened
from emgd_dsp.learn.tune import T
from emgd_dsp.live.state import CORE, CORE_LEAD, LEAD, LENGTH, TICKS, WHITENING_TAPS
from emgd_dsp.live.waveforms import cut

MOST_PEAKS = 500
REACH = 12  # a peak is the steepest point within this many samples
FEWEST = 4


@kernel
def find_peaks(signal: F32, white: F32, height: float) -> Ints:
    """Ticks of the steepest points of (channels, samples) near which the whitened signal stands out."""
    channels, length = signal.shape
    slope, power = np.zeros(length, np.float32), np.zeros(length, np.float32)
    for channel in range(channels):
        for j in range(length):
            slope[j] += signal[channel, j] ** 2
            power[j] += white[channel, j] ** 2
    ticks, count = np.empty(length // REACH + 1, np.int64), 0
    for j in range(LEAD, length - LENGTH + LEAD):
        if slope[j] > slope[j - 1] and max(power[j - 2], power[j - 1], power[j], power[j + 1]) > height:
            for k in range(1, REACH + 1):
                if slope[j + k] > slope[j] or slope[j - k] >= slope[j]:
                    break
            else:
                before, at, after = np.sqrt(slope[j - 1]), np.sqrt(slope[j]), np.sqrt(slope[j + 1])
                ticks[count] = round((j + 0.5 * (after - before) / (2 * at - before - after + 1e-9)) * TICKS)
                count += 1
    return ticks[:count]


def cut_mups(signal: F32, ticks: Ints, lead: int = LEAD, length: int = LENGTH) -> F32:
    out = np.empty((len(ticks), len(signal), length), np.float32)
    cut(signal, np.ascontiguousarray(ticks), lead, out)
    return out


def find_seeds(signal: F32, whitening: F32, most: int, fewest: int) -> list[Draft]:
    """Return drafts for the densest clumps in a signal, largest MUPs first."""
    ticks = find_peaks(signal, whitened(signal, whitening), (T.seedh + np.sqrt(len(signal)) - 1) ** 2)
    ticks = ticks[-2 * MOST_PEAKS :]
    memory = WHITENING_TAPS - 1
    cores = white_cores(cut_mups(signal, ticks, CORE_LEAD + memory, CORE + memory), memory, whitening)
    spikes = cores.reshape(len(ticks), len(signal), CORE)[:, :, CORE_LEAD - 12 : CORE_LEAD + 14]
    spikes = spikes.reshape(len(ticks), 26 * len(signal))
    energy = np.sum(spikes**2, 1)
    chosen = np.sort(np.argsort(-energy)[:MOST_PEAKS])
    ticks, spikes, energy = ticks[chosen], spikes[chosen], energy[chosen]
    if len(ticks) <= fewest:
        return []

    # Two MUPs of one unit differ by noise, and by jitter in proportion to their size.
    both = energy[:, None] + energy
    distance = (both - 2 * spikes @ spikes.T) / (2 * spikes.shape[1] + np.float32(T.seederr**2) * both)
    radius = np.partition(distance, fewest - 1, 1)[:, fewest - 1]
    free, seeds = np.ones(len(ticks), bool), []
    # A radius that is small beside the MUP itself counts as well, for units whose shape jiggles.
    limit = np.maximum(T.radius * 1.5, 0.2 * 2 * energy / (2 * spikes.shape[1] + T.seederr**2 * 2 * energy))
    for centre in np.argsort(radius / np.sqrt(np.sqrt(energy))):
        if not free[centre] or radius[centre] > limit[centre]:
            continue
        reach = max(T.radius, 1.3 * radius[centre])
        near = distance[centre] <= reach
        members = np.flatnonzero(near & free)
        if len(members) >= max(fewest, 0.6 * near.sum()):
            members = np.sort(members[np.argsort(distance[centre, members])[: 6 * fewest]])
            clean = np.ones(len(members), np.float32)
            seeds.append(Draft.of(ticks[members], cut_mups(signal, ticks[members]), clean, whitening))
            free &= distance[centre] > 1.5 * reach
            if len(seeds) == most:
                break
    return seeds
