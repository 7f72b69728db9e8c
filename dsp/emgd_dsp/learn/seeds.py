"""New templates, from dense clumps of MUPs that the bank does not explain."""

from collections.abc import Sequence

import numpy as np

from emgd_dsp.arrays import F32, Ints
from emgd_dsp.jit import kernel
from emgd_dsp.learn.draft import SMALLEST, Background, Draft
from emgd_dsp.learn.estimate import white_cores
from emgd_dsp.learn.likeness import likeness
from emgd_dsp.learn.noise import whitened
from emgd_dsp.learn.timing import MS, pairs_within
from emgd_dsp.live.detect import threshold
from emgd_dsp.live.state import CORE, CORE_LEAD, LEAD, LENGTH, TICKS, WHITENING_TAPS
from emgd_dsp.live.waveforms import cut

MOST_PEAKS = 500
REACH = 12  # a peak is the steepest point within this many samples
HEIGHT = 5.0  # deviations of the whitened noise
SPIKE = slice(CORE_LEAD - 12, CORE_LEAD + 14)
# Distances are in units of what noise and jitter put between two MUPs of one unit.
JITTER = 0.15  # as a share of the MUP
RADIUS, WIDEST = 1.6, 2.4  # of a clump: the least, and the most at its fewest members
JIGGLE = 0.2  # a clump also counts if it is this small beside its MUP, as a jiggling unit's is
# A seed is a unit that is already known if it is this alike, or nearly so and made of that unit's firings.
SAME, TWIN = 0.96, 0.8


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


def find_clumps(signal: F32, background: Background, most: int) -> list[Draft]:
    """Return drafts for the densest clumps in a signal."""
    whitening, fewest = background.whitening, max(4, min(8, round(background.seconds)))
    ticks = find_peaks(signal, whitened(signal, whitening), threshold(HEIGHT, len(signal)))[-2 * MOST_PEAKS :]
    if len(ticks) <= fewest:
        return []
    memory = WHITENING_TAPS - 1
    cores = white_cores(cut_mups(signal, ticks, CORE_LEAD + memory, CORE + memory), memory, whitening)
    spikes = cores.reshape(len(ticks), len(signal), CORE)[:, :, SPIKE].reshape(len(ticks), -1)
    energy = np.sum(spikes**2, 1)
    largest = np.sort(np.argsort(-energy)[:MOST_PEAKS])
    ticks, spikes, energy = ticks[largest], spikes[largest], energy[largest]

    both = energy[:, None] + energy
    distance = (both - 2 * spikes @ spikes.T) / (2 * spikes.shape[1] + np.float32(JITTER**2) * both)
    radius = np.partition(distance, fewest - 1, 1)[:, fewest - 1]
    free = radius <= np.maximum(WIDEST, JIGGLE * energy / (spikes.shape[1] + JITTER**2 * energy))
    centres, clumps = np.flatnonzero(free), []
    free[:] = True
    for centre in centres[np.argsort((radius / energy**0.25)[centres])]:
        if not free[centre]:
            continue
        reach = max(RADIUS, 1.3 * radius[centre])
        near = distance[centre] <= reach
        members = np.flatnonzero(near & free)
        if len(members) >= max(fewest, 0.6 * np.count_nonzero(near)):
            members = np.sort(members[np.argsort(distance[centre, members])[: 6 * fewest]])
            clean = np.ones(len(members), np.float32)
            clumps.append(Draft.of(ticks[members], cut_mups(signal, ticks[members]), clean, background))
            free &= distance[centre] > 1.5 * reach
            if len(clumps) == most:
                break
    return clumps


def find_seeds(signal: F32, drafts: Sequence[Draft], background: Background, most: int) -> list[Draft]:
    """Return the clumps that are neither too small nor known already."""
    every = [*drafts, *find_clumps(signal, background, most + 4)]
    if len(every) == len(drafts):
        return []
    alike, kept = likeness(every)[0], list(range(len(drafts)))
    for i, seed in enumerate(every[len(drafts) :], len(drafts)):
        if kept:
            nearest = kept[int(alike[i, kept].argmax())]
            twin = every[nearest]
            shared = pairs_within(seed.ticks, twin.ticks, 2 * MS) / len(seed.ticks)
            if alike[i, nearest] > (TWIN if twin.train.regular and shared > 0.6 else SAME):
                continue
        if background.size(seed) > SMALLEST:
            kept.append(i)
    return [every[i] for i in kept[len(drafts) :][:most]]
