"""The signal of a scene, as a stream or in one piece."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from emgd_dsp.arrays import F32, F64, Array
from emgd_dsp.errors import DataError
from emgd_dsp.simulate import anatomy
from emgd_dsp.simulate.conductor import AFTER_MS, BEFORE_MS, FIBRE, render
from emgd_dsp.simulate.neurons import FIRING, Neurons, relax
from emgd_dsp.simulate.pool import draw_pool
from emgd_dsp.simulate.scene import Scene
from emgd_dsp.simulate.spontaneous import Spontaneous

STEP_MS = 20.0  # the signal is made in steps of one length, so it does not depend on how it is read
WANDER = 4.0  # the baseline's slow movement, relative to the amplifier's noise
WANDER_S = 0.15
SCORED_RATIO = 2.0  # a scored unit's LPD peak, over the RMS of the LPD-filtered signal


class Simulator:
    """An endless signal. One thread reads it; any may set the effort or move the needle."""

    def __init__(self, scene: Scene) -> None:
        self.scene = scene
        self.position = 0  # samples read so far
        self._pool = draw_pool(scene)
        self._fibres = np.concatenate([np.zeros(0, FIBRE), *self._pool.fibres])
        self._counts = np.array([len(fibres) for fibres in self._pool.fibres], np.int64)
        self._starts = np.cumsum(self._counts) - self._counts
        self._rng = np.random.default_rng([scene.seed, 1])
        self._neurons = Neurons(scene, self._pool, self._rng)
        self._noise_rng = np.random.default_rng([scene.seed, 2])
        usual_us = anatomy.HISTOLOGY[scene.muscle].jitter_us
        self._jitter_us = usual_us if scene.jitter_us is None else scene.jitter_us

        per_ms = scene.rate_hz / 1e3
        self.step = round(STEP_MS * per_ms)  # samples that are made at a time
        # A MUP begins before its firing time, so firings are drawn this far ahead of the signal.
        self._ahead = round((BEFORE_MS - anatomy.EARLIEST_MS) * per_ms * _stretch(scene.fatigue))
        tail = round((AFTER_MS + anatomy.LATEST_MS) * per_ms * _stretch(scene.fatigue))
        self._sum = np.zeros((scene.channels, self._ahead + self.step + tail), np.float32)
        self._made = 0
        self._spontaneous = Spontaneous(scene)
        self._samples = np.zeros((0, scene.channels), np.float32)  # made, but not yet read
        self._firings = np.zeros(0, FIRING)

        self._efforts: F64 | None = None
        self._fired = np.zeros(len(self._counts), np.bool_)
        self._wander = np.zeros(scene.channels)
        self._hum_phase = self._noise_rng.uniform(0, 2 * np.pi)
        self._lpd_power = np.zeros((scene.sites, scene.channels))  # summed over the steps at each site
        self._steps = np.zeros(scene.sites)
        # None yet, but the tables and the kernel are ready before a stream waits.
        self._add_mups(self._firings, np.zeros(0))

    def set_effort(self, effort: float | Sequence[float] | F64 | None) -> None:
        """Hold an effort from 0 to 1, or one a group. None returns to the scene's profile."""
        if effort is None:
            self._efforts = None
            return
        efforts, groups = np.array(effort, np.float64), len(self.scene.groups)
        if efforts.shape not in ((), (groups,)) or not np.isfinite(efforts).all():
            raise DataError(f"{effort} is no effort. Give one number from 0 to 1, or {groups} of them.")
        self._efforts = np.clip(efforts, 0, 1) * np.ones(groups)

    def read(self, count: int) -> tuple[F32, Array]:
        """Return the next samples, as (count, channels) in microvolts, and the FIRING rows among them."""
        if (lacking := count - len(self._samples)) > 0:
            samples, firings = zip(*(self._advance() for _ in range(-(-lacking // self.step))), strict=True)
            self._samples = np.concatenate([self._samples, *samples])
            self._firings = np.concatenate([self._firings, *firings])
        self.position += count
        fired = self._firings["sample"].searchsorted(self.position)
        result = self._samples[:count], self._firings[:fired]
        self._samples, self._firings = self._samples[count:], self._firings[fired:]
        return result

    def waveform(self, unit: int) -> F32:
        """Return a unit's MUP on its group's channels before the needle moved, cut as `Unit.waveform` is."""
        return anatomy.waveform(self._pool.fibres[unit - 1], self.scene.rate_hz, self.scene.contacts)

    def scored(self) -> tuple[int, ...]:
        """Return the units that stood out of their site's signal, both before the needle moved and now."""
        scene = self.scene
        rms = np.sqrt(self._lpd_power / np.maximum(self._steps, 1)[:, None]).reshape(
            scene.sites, -1, scene.contacts
        )

        def stands_out(index: int, needle_mm: float) -> bool:
            shape = anatomy.waveform(self._pool.fibres[index], scene.rate_hz, scene.contacts, needle_mm)
            peaks = np.abs(anatomy.lpd(shape, scene.rate_hz)).max(axis=1)
            return bool(np.any(peaks >= SCORED_RATIO * rms[self._pool.site[index], self._pool.group[index]]))

        places = {0.0, self._needle_mm()}
        fired = np.flatnonzero(self._fired).tolist()
        return tuple(index + 1 for index in fired if all(stands_out(index, mm) for mm in places))

    def _needle_mm(self) -> float:
        return self.scene.needle_at(self._now_s())

    def _now_s(self) -> float:
        """The time up to which firings have been drawn."""
        return (self._made + self._ahead) / self.scene.rate_hz

    def _advance(self) -> tuple[F32, Array]:
        firings, sizes = self._neurons.fire(self._now_s(), self.step / self.scene.rate_hz, self._efforts)
        self._fired[firings["unit"] - 1] = True
        self._add_mups(firings, sizes)
        signal = self._sum[:, : self.step] + self._interference()
        self._spontaneous.add(signal, self._made)
        self._sum[:, : -self.step] = self._sum[:, self.step :]
        self._sum[:, -self.step :] = 0
        site = self.scene.site_at(self._made / self.scene.rate_hz)
        self._steps[site] += 1
        self._lpd_power[site] += np.mean(anatomy.lpd(signal, self.scene.rate_hz) ** 2, axis=1)
        self._made += self.step
        return np.ascontiguousarray(signal.T), firings

    def _add_mups(self, firings: Array, sizes: F64) -> None:
        scene, units = self.scene, firings["unit"] - 1
        counts = self._counts[units]
        rows = np.arange(counts.sum()) + np.repeat(self._starts[units] - (np.cumsum(counts) - counts), counts)
        fibres = anatomy.jittered(self._rng, self._fibres[rows], self._jitter_us)
        samples = np.repeat(firings["time_s"] * scene.rate_hz - self._made, counts)
        channels = np.repeat(firings["group"].astype(np.int64) * scene.contacts, counts)
        # Slower conduction draws a MUP out in time, as if it were sampled faster, and it loses height.
        stretch = _stretch(scene.slowing_at(self._now_s()))
        fibres["gain"] *= np.repeat(sizes, counts) / stretch
        y_mm = self._needle_mm() + np.repeat(self._neurons.pull_mm[firings["group"]], counts)
        for contact, x_mm in enumerate(anatomy.contact_places(scene.contacts)):
            render(self._sum, scene.rate_hz * stretch, fibres, samples, channels + contact, x_mm, y_mm)

    def _interference(self) -> F32:
        """Return one step of amplifier noise, baseline wander and mains hum."""
        scene, rng = self.scene, self._noise_rng
        noise = rng.standard_normal((scene.channels, self.step), np.float32)
        before, self._wander = self._wander, relax(rng, self._wander, STEP_MS / 1e3 / WANDER_S)
        ticks = np.arange(self.step)
        noise += WANDER * (before[:, None] + np.outer(self._wander - before, ticks / self.step))
        noise *= scene.noise_uv
        phase = 2 * np.pi * scene.mains_hz * (self._made + ticks) / scene.rate_hz + self._hum_phase
        noise += scene.hum_uv * (np.sin(phase) + 0.2 * np.sin(3 * phase))
        return noise


def _stretch(slowing: float) -> float:
    """How much longer a MUP lasts. It goes in steps of 1 %, since each needs a table of potentials."""
    return round(1 / (1 - slowing), 2)


@dataclass(frozen=True)
class Simulation:
    """A signal and its truth."""

    samples: F32  # (samples, channels), in microvolts
    rate_hz: float
    groups: tuple[tuple[int, ...], ...]
    firings: Array  # FIRING rows of every unit, distant ones too, by time
    scored: tuple[int, ...]  # the units that are large enough for a decomposition to owe them
    waveforms: dict[int, F32]  # of every unit that fired

    def times(self, unit: int) -> F64:
        """Return a unit's firing times in seconds."""
        times: F64 = self.firings["time_s"][self.firings["unit"] == unit]
        return times

    def read(self, start: int, stop: int, channels: Sequence[int]) -> F32:
        """Return samples as a recording does: NaN outside it."""
        out = np.full((stop - start, len(channels)), np.nan, np.float32)
        low, high = max(start, 0), min(stop, len(self.samples))
        if low < high:
            out[low - start : high - start] = self.samples[low:high, list(channels)]
        return out


def simulate(scene: Scene, duration_s: float) -> Simulation:
    simulator = Simulator(scene)
    samples, firings = simulator.read(round(duration_s * scene.rate_hz))
    waveforms = {unit: simulator.waveform(unit) for unit in np.unique(firings["unit"]).tolist()}
    scored = tuple(unit for unit in simulator.scored() if unit in waveforms)
    return Simulation(samples, scene.rate_hz, scene.groups, firings, scored, waveforms)
