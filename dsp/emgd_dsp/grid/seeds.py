"""New trains, from what no template explains yet.

A filter starts as a moment of high activity, and becomes the mean of the signal at its own highest peaks
(Holobar and Zazula 2007). With a thousand weights it could fit any train, so each peak is judged without
its own share of the filter.
"""

import numpy as np

from emgd_dsp.arrays import F32, F64, Bools, Ints
from emgd_dsp.grid.pursuit import MARGIN, weighted_sum
from emgd_dsp.grid.tuning import LENGTH, TUNING, WORKING_HZ
from emgd_dsp.grid.whitening import Correlator
from emgd_dsp.jit import kernel

APART = 40  # rows between two peaks
USUAL_HZ = 6.0  # a unit fires at least so often


@kernel
def peaks_of(values: F32, least: float) -> Ints:
    """The rows that are higher than `least` and than their neighbourhood, away from the ends."""
    peaks, count = np.empty(len(values) // APART + 1, np.int64), 0
    for row in range(2 * MARGIN, len(values) - 2 * MARGIN):
        if values[row] > least:
            if not count or row - peaks[count - 1] >= APART:
                peaks[count], count = row, count + 1
            elif values[row] > values[peaks[count - 1]]:
                peaks[count - 1] = row
    return peaks[:count]


def find_trains(white: F32, seeds: int, random: np.random.Generator) -> list[F64]:
    """Return trains of rows in a whitened residual, the clearest first. Several may be of one unit."""
    length = TUNING.seed_rows
    energy = np.convolve(np.einsum("ij,ij->i", white, white), np.ones(length, np.float32))[length - 1 :]
    around = np.convolve(energy[::16], np.ones(32) / 32, "same").repeat(16)[: len(energy)]
    excess = (energy - around).astype(np.float32)
    moments = peaks_of(excess, 0.0)
    moments = moments[np.argsort(-excess[moments])][: max(seeds, len(moments) // 3)]
    if not len(moments):
        return []
    trains = list(random.permutation(moments)[:seeds, None])
    weights = [np.ones(1) for _ in trains]
    correlator, most = Correlator(white, length), round(USUAL_HZ * len(white) / WORKING_HZ)
    found = []
    for count in TUNING.seed_steps:
        filters = [
            weighted_sum(white, train.astype(float), weight, length)
            for train, weight in zip(trains, weights, strict=True)
        ]
        for i, scores in enumerate(correlator.scores(np.stack(filters))):
            for shift, share in ((-1, 0.6), (0, 1), (1, 0.6)):
                scores[trains[i] + shift] -= share * weights[i] * energy[trains[i]]
            scores /= scores[::7].std() + 1e-9
            peaks = peaks_of(scores, 2.0)
            peaks = peaks[np.argsort(-scores[peaks])]
            heights = scores[peaks].astype(float)
            trains[i], weights[i] = peaks[: min(count, most)], (heights[: min(count, most)] - 2) ** 2
            if count == TUNING.seed_steps[-1] and len(peaks) >= TUNING.least_firings:
                own = heights > max(0.65 * heights[TUNING.least_firings // 2], 3.3)
                if own.sum() >= TUNING.least_firings:
                    found.append((np.median(heights[own]), np.sort(peaks[own]).astype(float)))
    return [train for height, train in sorted(found, key=lambda each: -each[0]) if height > TUNING.birth_z]


def split_train(white: F32, times: F64) -> Bools:
    """Which firings lie on the rarer side of the direction in which the MUPs of a train differ most."""
    snippets = white[np.round(times).astype(int)[:, None] + np.arange(8, LENGTH - 8)].reshape(len(times), -1)
    products = snippets @ snippets.T
    np.fill_diagonal(products, 0)  # held out, as above
    sides = np.resize(np.array([1, -1], np.float32), len(times))
    for _ in range(12):
        sides = np.tanh(2 * (leaning := products @ (sides - sides.mean())) / (leaning.std() + 1e-9))
    return np.asarray((sides > 0) == (np.mean(sides > 0) < 0.5))
