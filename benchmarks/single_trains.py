"""Single trains, without a signal around them: cheap examples for training classifiers."""

import functools

import numpy as np

from emgd_dsp.arrays import F32, F64
from emgd_dsp.simulate.anatomy import Fibres, jittered, near_unit, window
from emgd_dsp.simulate.conductor import render
from emgd_dsp.simulate.pool import MIN_RELATIVE_IDI, relative_idis
from emgd_dsp.simulate.scene import Muscle, Scene
from emgd_dsp.simulate.simulator import Simulator

BACKGROUND_S = 20.0


def firing_times(rng: np.random.Generator, duration_s: float, rate_hz: float, cv: float) -> F64:
    """Draw the seconds at which a unit fires at a steady mean rate."""
    idis = relative_idis(rng, int(duration_s * rate_hz / MIN_RELATIVE_IDI) + 2, cv) / rate_hz
    times: F64 = np.cumsum(idis) - idis[0] * rng.random()
    return times[times < duration_s]


def random_unit(rng: np.random.Generator, muscle: Muscle = "normal") -> Fibres:
    """Draw a unit that lies close to a needle of one contact."""
    return near_unit(rng, muscle)


def mups(
    rng: np.random.Generator,
    fibres: Fibres,
    count: int,
    rate_hz: float,
    jitter_us: float = 50.0,
    noise_uv: float = 5.0,
    needle_mm: F64 | float = 0.0,
) -> F32:
    """Draw a unit's MUPs as (count, samples), unfiltered and cut as `Unit.waveform` is.

    `noise_uv` is the RMS of a background of distant units. `needle_mm` displaces the needle, for all
    MUPs or for each: a slow change is drift, and a few hundredths of a mm make a look-alike unit.
    """
    lead, length = window(rate_hz)
    background = _background(rate_hz)
    starts = rng.integers(len(background) - length, size=count)
    out: F32 = background[starts[:, None] + np.arange(length)] * np.float32(noise_uv)
    rows = np.repeat(np.arange(count), len(fibres))
    fired = jittered(rng, np.tile(fibres, count), jitter_us)
    render(out, rate_hz, fired, float(lead), rows, 0.0, (np.zeros(count) + needle_mm)[rows])
    return out


@functools.lru_cache(maxsize=4)
def _background(rate_hz: float) -> F32:
    samples, _ = Simulator(Scene(rate_hz, units=0)).read(round(BACKGROUND_S * rate_hz))
    scaled: F32 = samples[:, 0] / samples.std()
    return scaled
