"""The stretch of one group's signal that is being learnt, and what a residual in it costs."""

import functools
import math

import numpy as np

from emgd_dsp.arrays import F32, F64, Ints
from emgd_dsp.jit import hot
from emgd_dsp.learn.noise import Effort, blocks_of, find_effort
from emgd_dsp.learn.timing import Timing, fit_rhythm, rescale
from emgd_dsp.learn.tuning import TUNING
from emgd_dsp.live.detect import MEDIAN_OF_NOISE, MIN_LEVEL
from emgd_dsp.live.segment import LEVEL_BLOCK, Whitened
from emgd_dsp.live.state import RATE_HZ, TICKS, WINDOW
from emgd_dsp.live.tuning import TUNING as MATCHER
from emgd_dsp.live.whitening import Whitening

DRIVE_BLOCK = 128  # samples: a tenth of a tremor's beat
HOP = WINDOW // 2  # the residual is costed in windows of the matcher's length, which overlap by half


def whiten(signal: F32, whitening: Whitening) -> tuple[F32, F32]:
    """Return an LPD-filtered (channels, working samples) whitened, and which of its samples were seen."""
    white = whitening.apply(signal)
    seen = np.isfinite(white[0])
    if not seen.all():
        white[:, ~seen] = 0
    return white, seen.astype(np.float32)


def noise_levels(residual: F32, seen: F32) -> F32:
    """The deviation of the noise in each (channel, LEVEL_BLOCK), from its median and its neighbours'."""
    stride, blocks = 4, residual.shape[1] // LEVEL_BLOCK + 1
    sizes = np.full((len(residual), blocks * LEVEL_BLOCK // stride), MEDIAN_OF_NOISE, np.float32)
    np.abs(residual[:, ::stride], out=sizes[:, : -(-len(seen) // stride)], where=seen[::stride] > 0)
    middle = LEVEL_BLOCK // stride // 2
    medians = np.partition(sizes.reshape(len(residual), blocks, -1), middle)[..., middle]
    medians = np.concatenate([medians[:, :1], medians, medians[:, -1:]], 1)
    levels: F32 = (medians[:, :-2] + medians[:, 1:-1] + medians[:, 2:]) / (3 * MEDIAN_OF_NOISE)
    return np.maximum(levels, MIN_LEVEL)


@hot
def _weigh(signal: Whitened, near_error: float, window_error: float, weights: F32, quiet: F32) -> None:
    """A loud sample counts as a noisier one, as it does in the matcher's `open_window`."""
    length, ninth = len(signal.seen), np.float32(near_error / 9)
    for c in range(len(weights)):
        for hop in range(quiet.shape[1]):
            start, stop = max(hop * HOP, 2), min(hop * HOP + HOP, length - 2)
            around, power = signal.white[c, max(start - HOP // 2, 0) : stop + HOP // 2], np.float32(0)
            for j in range(len(around)):
                power += around[j] * around[j]
            level = signal.levels[c, start // LEVEL_BLOCK] ** 2
            noise, total = level + np.float32(window_error / WINDOW) * power, np.float32(0)
            x, seen, own = signal.white[c, start - 2 :], signal.seen[start:], weights[c, start:]
            for j in range(stop - start):
                near = x[j] ** 2 + x[j + 4] ** 2 + np.float32(2) * (x[j + 1] ** 2 + x[j + 3] ** 2)
                own[j] = seen[j] / (noise + ninth * (near + np.float32(3) * x[j + 2] ** 2))
                total += own[j]
            quiet[c, hop] = total * level / HOP


@hot
def _misfits(residual: F32, weights: F32, out: F32) -> None:
    for c in range(len(residual)):
        for hop in range(out.shape[1]):
            left, weight, total = residual[c, hop * HOP :], weights[c, hop * HOP :], np.float32(0)
            for j in range(min(HOP, len(left))):
                total += weight[j] * left[j] * left[j]
            out[c, hop] = total


def slope_rms(signal: F32, effort: Effort, whitening: Whitening) -> F32:
    """Of each channel of an LPD-filtered signal, without what they share: the scale of a template's size."""
    flat = whitening.mixing @ blocks_of(signal, effort.blocks).reshape(len(signal), -1)
    # Rests count: a unit of every grip must not be small beside the giants that fire at a grip's peak.
    rms: F32 = np.sqrt(np.einsum("cj,cj->c", flat, flat) * effort.duty / max(1, flat.shape[1])) + 1e-6
    return rms


class Window:
    """An LPD-filtered (channels, working samples) from working sample `origin` on, with its noise model.

    Nothing in it depends on how the signal is explained, so the costs of two explanations can be compared.
    """

    def __init__(self, signal: F32, origin: int, whitening: Whitening, whitened: Whitened) -> None:
        self.signal, self.origin, self.whitening, self.whitened = signal, origin, whitening, whitened
        self.channels, self.length = len(signal), int(signal.shape[1])
        self._timings: dict[bytes, Timing] = {}

    def with_noise(self, whitening: Whitening, whitened: Whitened) -> "Window":
        """The same signal under another noise model. What it says of the effort and of times is kept."""
        window = Window(self.signal, self.origin, whitening, whitened)
        window.effort, window.drive, window._timings = self.effort, self.drive, self._timings
        return window

    @functools.cached_property
    def _weighed(self) -> tuple[F32, F32]:
        weights = np.zeros_like(self.signal)
        quiet = np.empty((self.channels, math.ceil(self.length / HOP)), np.float32)
        error = self.whitening.error
        _weigh(self.whitened, error * MATCHER.near_error, error * MATCHER.window_error, weights, quiet)
        quiet = (quiet[:, 1:] + quiet[:, :-1]) / 2
        temperature = quiet * MATCHER.temperature + (1 - quiet) * MATCHER.loud_temperature
        # A cost is in nats, and each sample lies in two windows.
        return weights, ((MATCHER.tail_dof + WINDOW) / 4 / temperature).astype(np.float32)

    @property
    def weights(self) -> F32:
        """Each sample's inverse variance."""
        return self._weighed[0]

    @functools.cached_property
    def effort(self) -> Effort:
        return find_effort(self.signal)

    @functools.cached_property
    def drive(self) -> F64 | None:
        """How hard the muscle works in each DRIVE_BLOCK, about 1 at work; None where that is steady."""
        count = self.length // DRIVE_BLOCK
        if count < 8:
            return None
        sizes = np.abs(self.signal[:, : count * DRIVE_BLOCK : 4]).sum(0).reshape(count, -1)
        levels = np.convolve(np.nan_to_num(np.sort(sizes)[:, sizes.shape[1] // 2]), [0.25, 0.5, 0.25], "same")
        low, usual, high = np.sort(levels)[[count // 20, count // 5, 4 * count // 5]]
        if high <= TUNING.modulated * usual:
            return None
        levels = np.maximum(levels - low, 0)
        drive: F64 = levels * levels.sum() / (levels @ levels) + 0.03
        return drive

    def rescaled(self, ticks: Ints) -> tuple[Ints, float]:
        """Ticks on a clock that runs with the drive, and the log of the density that this adds.

        All units rest and shake together. On that clock, two of them no longer foretell each other.
        """
        if self.drive is None:
            return ticks, 0.0
        rescaled = np.empty_like(ticks)
        return rescaled, rescale(ticks, self.drive, self._clock, DRIVE_BLOCK * TICKS, rescaled)

    @functools.cached_property
    def _clock(self) -> F64:
        assert self.drive is not None
        return np.cumsum(self.drive) * DRIVE_BLOCK * TICKS

    def timing(self, ticks: Ints) -> Timing:
        """What some firing times say of their train, on the clock that suits it better."""
        if (key := ticks.tobytes()) not in self._timings:  # a move leaves most trains as they were
            self._timings[key] = self._timing(ticks)
        return self._timings[key]

    def _timing(self, ticks: Ints) -> Timing:
        timing = fit_rhythm(ticks)
        if self.drive is None or timing.pacing or len(ticks) < 2:
            return timing
        rescaled, density = self.rescaled(ticks)
        driven = fit_rhythm(rescaled)
        density += TUNING.rest_cost * (timing.starts - driven.starts)
        return timing._replace(
            likelihood=max(timing.likelihood, driven.likelihood + density),
            poisson=max(timing.poisson, driven.poisson + density),
        )

    @functools.cached_property
    def rms(self) -> F32:
        return slope_rms(self.signal, self.effort, self.whitening)

    @property
    def end(self) -> int:
        return self.origin + self.length

    @property
    def seconds(self) -> float:
        return self.length / RATE_HZ

    def cost(self, residual: F32) -> float:
        """The negative log-likelihood of what is left unexplained, under Student's t."""
        misfits = np.empty((self.channels, math.ceil(self.length / HOP)), np.float32)
        _misfits(residual, self.weights, misfits)
        costs = self._weighed[1] * np.log1p((misfits[:, 1:] + misfits[:, :-1]) / np.float32(MATCHER.tail_dof))
        return float(costs.sum(dtype=np.float64))
