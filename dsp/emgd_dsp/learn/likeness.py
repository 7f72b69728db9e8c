"""How alike templates are in shape, and which keep a fixed lag to each other in time."""

import numpy as np

from emgd_dsp.arrays import F32, Ints
from emgd_dsp.jit import hot
from emgd_dsp.live.lanes import load, store, total
from emgd_dsp.live.state import LEAD, SPIKE, TICKS_A_MS, WINDOW
from emgd_dsp.live.waveforms import slide

HALF = WINDOW // 2  # samples each side of the steepest point that are compared
REACH = 24  # and the most by which two templates of one unit differ in that point
UNSEEN = 1e-6  # of the other's energy on a channel: most pairs of an array have few channels in common
LOCK_REACH, LOCK_STEP = 30 * TICKS_A_MS, TICKS_A_MS // 2


def likeness(ones: F32, others: F32) -> tuple[F32, Ints]:
    """For each pair of LPD-filtered templates: 1 - |a - b|^2 / (|a|^2 + |b|^2), and b's lag behind a."""
    alike, lags = np.empty((len(ones), len(others)), np.float32), np.empty((len(ones), len(others)), np.int64)
    energies = np.empty((len(ones) + len(others), ones.shape[1]), np.float32)
    _compare(ones, others, energies, np.empty(WINDOW, np.float32), alike, lags)
    return alike, lags


def far_likeness(one: F32, other: F32) -> tuple[float, int]:
    """The same for two whole waveforms at any lag, on the first one's best channel."""
    at = np.einsum("cj,cj->c", one, one).argmax()
    products = np.correlate(other[at], one[at], "full")[one.shape[1] - LEAD :][: 2 * LEAD - 1]
    alike = 2 * products.max() / (one[at] @ one[at] + other[at] @ other[at] + 1e-12)
    return float(alike), int(products.argmax()) + 1 - LEAD


@hot
def _compare(ones: F32, others: F32, energies: F32, products: F32, alike: F32, lags: Ints) -> None:
    for at in range(len(energies)):
        for channel in range(ones.shape[1]):
            template = ones[at, channel] if at < len(ones) else others[at - len(ones), channel]
            energies[at, channel] = total(load(template, LEAD - HALF) * load(template, LEAD - HALF))
    for a in range(len(ones)):
        for b in range(len(others)):
            store(products, 0, 0)
            energy = np.float32(1e-12)
            for channel in range(ones.shape[1]):
                own, theirs = energies[a, channel], energies[len(ones) + b, channel]
                energy += own + theirs
                if min(own, theirs) > UNSEEN * max(own, theirs):
                    one, other = ones[a, channel, LEAD - HALF :], others[b, channel, LEAD - HALF - REACH :]
                    for start in range(0, 2 * HALF, SPIKE):
                        store(products, 0, slide(one[start:], other[start:], load(products, 0)))
            best = 1
            for lag in range(2, 2 * REACH):
                best = lag if products[lag] > products[best] else best
            before, top, after = products[best - 1], products[best], products[best + 1]
            bend = 2 * top - before - after
            between = (after - before) ** 2 / 8 / bend if bend > abs(after - before) / 2 else 0.0
            alike[a, b], lags[a, b] = 2 * (top + between) / energy, best - REACH


@hot
def count_lags(ticks: Ints, trains: Ints, histogram: Ints) -> None:
    middle = histogram.shape[2] // 2
    for i in range(len(ticks)):
        for j in range(i + 1, len(ticks)):
            lag = (ticks[j] - ticks[i]) // LOCK_STEP
            if lag >= middle:
                break
            histogram[trains[i], trains[j], middle + lag] += 1
            histogram[trains[j], trains[i], middle - 1 - lag] += 1


def correlograms(ticks: Ints, trains: Ints, count: int) -> Ints:
    """For each ordered pair of trains, count the lags of the second behind the first, by LOCK_STEP."""
    histogram = np.zeros((count, count, 2 * LOCK_REACH // LOCK_STEP), np.int64)
    count_lags(np.array(ticks, np.int64), np.array(trains, np.int64), histogram)
    histogram[np.arange(count), np.arange(count)] = 0
    return histogram


def locks(histogram: Ints) -> tuple[F32, Ints]:
    """For each pair: how many more firings have the commonest lag than chance would give it, and that lag."""
    near = histogram[..., :-2] + histogram[..., 1:-1] + histogram[..., 2:]
    chance, lags = near.mean(2), (near.argmax(2) + 1) * LOCK_STEP + LOCK_STEP // 2 - LOCK_REACH
    return near.max(2) - chance - 3 * np.sqrt(chance), lags


def coincidences(histogram: Ints, reach: Ints) -> Ints:
    """For each pair: how many of their firings lie within so many ticks of each other."""
    lags = np.abs(np.arange(histogram.shape[2]) * LOCK_STEP + LOCK_STEP // 2 - LOCK_REACH)
    counts: Ints = (histogram * (lags < reach[..., None])).sum(2)
    return counts
