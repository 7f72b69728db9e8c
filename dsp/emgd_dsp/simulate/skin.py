"""The signal of grids on the skin, as a stream.

A fibre's action potential is a tripole of current that is born at the end-plate, travels to both tendons and
dies there (Merletti et al. 1999). The muscle conducts better along its fibres than across them.
"""

import numpy as np

from emgd_dsp.arrays import F32, F64, Array
from emgd_dsp.grid.layout import layout_of, usual_shape
from emgd_dsp.simulate.neurons import FIRING, Neurons
from emgd_dsp.simulate.pool import Pool
from emgd_dsp.simulate.scene import Scene

SPACING_MM = 8.0
POOL = 100  # units under a grid, unless the scene says otherwise
LENGTH_MS, FINER = 28.0, 8  # of a MUP, which is tabulated so many times finer than it is sampled
STEP_MS = 20.0
POLES_MM, CURRENTS = np.array([0.0, 2.1, 6.9]), np.array([24.6, -35.4, 10.8])  # behind the wave's front
ANISOTROPY = 6.0
BUNDLES = 8  # of fibres, that stand for a unit
SMOOTH_MS = 0.35  # the scatter of arrival within a bundle
SLIDE_MM = 4.0  # of the muscle under the skin, at the greatest effort
GAIN_UV = 300.0
SCORED_RATIO = 2.0  # a scored unit's peak, over the signal's RMS on that contact


def _mup(rng: np.random.Generator, size: float, contacts: int, rate_hz: float) -> F32:
    """Return (2, fine samples, contacts): at rest, and at the greatest effort. `size` is from 0 to 1."""
    rows, columns = usual_shape(contacts)
    row, column = np.transpose(layout_of([""] * contacts).places)
    along, across = SPACING_MM * (row - (rows - 1) / 2), SPACING_MM * (column - (columns - 1) / 2)
    times_ms = np.arange(0, LENGTH_MS, 0.125)
    centre = rng.uniform((-across.max() - 6, 3.5, -14), (across.max() + 6, 16, -6))
    total = np.zeros((2, len(times_ms), contacts))
    for x, depth, plate in centre + rng.normal(0, (1.5, 0.7, 2), (BUNDLES, 3)):
        speed = (3.6 + size) * rng.normal(1, 0.03)  # mm a ms
        travelled = np.maximum(speed * (times_ms[:, None] - 2) - POLES_MM, 0)
        radial = ANISOTROPY * ((x - across) ** 2 + max(depth, 3) ** 2)
        for direction, tendon in ((-1, rng.normal(50, 3)), (1, rng.normal(62, 3))):
            places = plate + direction * np.minimum(travelled, tendon)
            for slid, slide_mm in enumerate((0, SLIDE_MM)):
                total[slid] += CURRENTS @ (1 / np.sqrt(radial + (places[..., None] + slide_mm - along) ** 2))
    fine_ms = np.arange(round(LENGTH_MS * rate_hz / 1e3) * FINER) * 1e3 / rate_hz / FINER
    smoothing = np.exp(-0.5 * np.minimum(((fine_ms[:, None] - times_ms) / SMOOTH_MS) ** 2, 60))
    return np.asarray(smoothing / smoothing.sum(1, keepdims=True) @ total * GAIN_UV * 10**size, np.float32)


class SkinSimulator:
    """An endless signal, read as that of `Simulator` is. A firing's time is its MUP's highest peak."""

    def __init__(self, scene: Scene) -> None:
        self.scene, self.position, self.step = scene, 0, round(STEP_MS * scene.rate_hz / 1e3)
        count, grids = POOL if scene.units is None else scene.units, len(scene.groups)
        self._rng = rng = np.random.default_rng([scene.seed, 5])
        sizes = np.tile(np.linspace(0, 1, count), grids)
        self._mups = [_mup(rng, size, scene.contacts, scene.rate_hz) for size in sizes]
        self._peaks_s = np.array([np.abs(m[0]).max(1).argmax() / FINER / scene.rate_hz for m in self._mups])
        self._group = np.arange(grids).repeat(count)
        # Many small units are recruited early, and a few large ones late (Fuglevand et al. 1993).
        thresholds, onsets_hz = 0.02 * 35**sizes, rng.uniform(7, 9, len(sizes))
        self._neurons = Neurons(
            scene, Pool([], self._group, 0 * self._group, thresholds, onsets_hz, 1.0), rng
        )
        self._sum = np.zeros(
            (2 * self.step + round(LENGTH_MS * scene.rate_hz / 1e3), scene.channels), np.float32
        )
        self._hum = scene.hum_uv * rng.uniform(0.5, 1.5, scene.channels)
        self._made, self._power, self._fired = 0, np.zeros(scene.channels), set[int]()
        self._samples, self._firings = self._sum[:0].copy(), np.zeros(0, FIRING)
        self._efforts: F64 | None = None

    def set_effort(self, effort: float | None) -> None:
        """Hold an effort from 0 to 1. None returns to the scene's profile."""
        self._efforts = None if effort is None else np.full(len(self.scene.groups), effort)

    def read(self, count: int) -> tuple[F32, Array]:
        """Return the next samples, as (count, channels) in microvolts, and the FIRING rows among them."""
        steps = [self._advance() for _ in range(-(-(count - len(self._samples)) // self.step))]
        samples = np.concatenate([self._samples, *(samples for samples, _ in steps)])
        firings = np.concatenate([self._firings, *(firings for _, firings in steps)], dtype=FIRING)
        firings, self.position = firings[np.argsort(firings["time_s"])], self.position + count
        fired = firings["sample"].searchsorted(self.position)
        self._samples, self._firings = samples[count:], firings[fired:]
        return samples[:count], firings[:fired]

    def scored(self) -> tuple[int, ...]:
        """Return the units that stood out of the signal."""
        rms = np.sqrt(self._power / max(self._made, 1)).reshape(-1, self.scene.contacts)
        ratios = {unit: np.abs(self._mups[unit - 1][0]) / rms[self._group[unit - 1]] for unit in self._fired}
        return tuple(sorted(unit for unit, ratio in ratios.items() if ratio.max() >= SCORED_RATIO))

    def _advance(self) -> tuple[F32, Array]:
        scene, now_s = self.scene, self._made / self.scene.rate_hz
        firings, sizes = self._neurons.fire(now_s, self.step / scene.rate_hz, self._efforts)
        slid = scene.effort_at(now_s) if self._efforts is None else self._efforts[0]
        for (_, time_s, unit, group), size in zip(
            firings.tolist(), sizes * self._rng.normal(1, 0.04, len(sizes)), strict=True
        ):
            first, phase = divmod(
                round(time_s * scene.rate_hz * FINER) - self._made * FINER + FINER - 1, FINER
            )
            rest, work = self._mups[unit - 1][:, FINER - 1 - phase :: FINER]
            own = self._sum[first : first + len(rest), group * scene.contacts :][:, : scene.contacts]
            own += size * (rest + slid * (work - rest))
            self._fired.add(unit)
        firings["time_s"] += self._peaks_s[firings["unit"] - 1]
        firings["sample"] = np.rint(firings["time_s"] * scene.rate_hz)
        mains = np.sin(2 * np.pi * scene.mains_hz * (now_s + np.arange(self.step) / scene.rate_hz))
        noise = self._rng.normal(0, scene.noise_uv, (self.step, scene.channels))
        samples = (self._sum[: self.step] + noise + np.outer(mains, self._hum)).astype(np.float32)
        self._sum = np.concatenate([self._sum[self.step :], np.zeros_like(samples)])
        self._made, self._power = self._made + self.step, self._power + (samples**2).sum(0)
        return samples, firings
