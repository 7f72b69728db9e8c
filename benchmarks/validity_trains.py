"""Simulated trains, single and merged, for training and testing the validity classifiers."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, signal
from single_trains import firing_times, mups, random_unit

from emgd_dsp.arrays import F32, F64, Bools
from emgd_dsp.simulate.anatomy import Fibres, lpd, waveform, window
from emgd_dsp.simulate.neurons import DOUBLET_PAUSE, DOUBLET_S, REFRACTORY_S, TREMOR_CONCENTRATION
from emgd_dsp.validity.shape import pseudo_correlation

CORE_MS = 2.0
UNITS = 6  # a needle; the last two are look-alikes of the first two
MUPS = 280  # drawn for each unit
TRAINS = 100  # drawn from each needle


@dataclass(frozen=True)
class Conditions:
    """Each train draws its own values from these ranges."""

    duration_s: tuple[float, float]
    idi_ms: tuple[float, float]
    cv: tuple[float, float]
    missed: tuple[float, float]
    false: tuple[float, float]  # of a single train
    fewest: int  # firings
    alike: float  # the least pseudo-correlation of two units that are merged
    uses: tuple[
        str, ...
    ] = ()  # patterns of use, of which each train has one; none for the thesis's steady trains


THESIS = Conditions((7.5, 20.0), (80, 120), (0.1, 0.3), (0.0, 0.7), (0.0, 0.05), 50, 0.5)
USES = ("steady", "fast", "ramps", "bursts", "doublets", "tremor")
LIVE = Conditions((1.0, 20.0), (40, 250), (0.05, 0.33), (0.0, 0.75), (0.0, 0.16), 5, 0.0, ("steady", *USES))
TWINS = 0.3  # of the merged trains have one shape, so that the timing must decide
FAST_IDI_MS = (5, 40)


class Example(NamedTuple):
    times_s: F64
    shapes: F32
    valid: bool
    false: Bools  # for each firing
    missed: float
    alike: float  # the pseudo-correlation of two merged units
    use: str = "steady"


def needle(rng: np.random.Generator) -> F32:
    """Return the whitened cores of a few units' MUPs, as the learner sees them: (units, MUPs, features)."""
    rate_hz = float(rng.choice([4_000, 10_000, 11_719, 15_625, 15_625]))
    muscle = rng.choice(["normal", "normal", "myopathic", "neurogenic"])
    contacts = int(rng.choice([1, 1, 1, 1, 2, 4]))
    jitter_us = np.exp(rng.uniform(np.log(20), np.log(150)))
    fibres = [random_unit(rng, muscle) for _ in range(UNITS - 2)]

    def noise(count: int) -> F32:
        hiss = rng.normal(0, 2.0, (count, window(rate_hz)[1])).astype(np.float32)
        return mups(rng, fibres[0][:0], count, rate_hz, noise_uv=20.0) + hiss

    quiet = lpd(noise(60), rate_hz)
    lags = [np.mean(quiet[:, lag:] * quiet[:, : quiet.shape[1] - lag]) for lag in range(9)]
    taps = np.r_[1.0, -linalg.solve_toeplitz(np.r_[1.01 * lags[0], lags[1:8]], lags[1:])]
    taps /= signal.lfilter(taps, 1.0, quiet)[:, 8:].std()
    middle, reach = window(rate_hz)[0], round(CORE_MS * rate_hz / 1e3)

    # The middle unit's whitened peak is from 4 to 60 times the noise.
    peaks = [
        np.abs(signal.lfilter(taps, 1.0, lpd(waveform(unit, rate_hz), rate_hz))).max() for unit in fibres
    ]
    gain = np.exp(rng.uniform(np.log(4), np.log(60))) / np.median(peaks)

    def cores(unit: Fibres, offset_mm: float) -> F32:
        # The MUPs are in the order of a slow drift. Every contact sees the same jitter.
        drift_mm = offset_mm + np.linspace(0, rng.choice([0.0, 0.0, 0.01, 0.03]), MUPS)
        seed, jiggle = rng.integers(2**32), rng.normal(1, rng.uniform(0, 0.08), (MUPS, 1))
        parts = []
        for contact in range(contacts):
            clean = mups(
                np.random.default_rng(seed), unit, MUPS, rate_hz, jitter_us, 0, drift_mm + 0.1 * contact
            )
            white = signal.lfilter(
                taps, 1.0, lpd((gain * jiggle * clean + noise(MUPS)).astype(np.float32), rate_hz)
            )
            parts.append(white[:, middle - reach : middle + reach + 1])
        return np.hstack(parts).astype(np.float32)

    units = [cores(unit, 0.0) for unit in fibres]
    shapes = np.stack(units + [cores(unit, rng.uniform(0.04, 0.15)) for unit in fibres[:2]])
    # What an imperfect subtraction leaves of a neighbour.
    templates = shapes.mean(axis=1)
    for unit, row in np.argwhere(rng.random((UNITS, MUPS)) < rng.uniform(0, 0.2)):
        left = np.roll(templates[rng.integers(UNITS)], rng.integers(-reach, reach + 1))
        shapes[unit, row] += rng.normal(0, 0.15) * left
    return shapes


def aligned(shapes: F32) -> F32:
    """Shift each MUP between samples until it fits the train's mean, as matching does."""
    count, length = shapes.shape
    rows, shifts, moved = np.arange(count)[:, None], np.zeros((count, 1), np.float32), shapes
    padded = np.pad(shapes, ((0, 0), (5, 5)), mode="edge")
    for _ in range(2):
        template = moved.mean(axis=0)
        slope = np.gradient(template)
        shifts = np.clip(shifts - (moved - template) @ slope[:, None] / (slope @ slope), -3, 3)
        whole = np.floor(shifts)
        a, b, c, d = (padded[rows, whole.astype(int) + np.arange(length) + 4 + tap] for tap in range(4))
        t = shifts - whole
        moved = b + t / 2 * (
            c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a))
        )  # Catmull-Rom
    return moved


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


class Drive(NamedTuple):
    """What the units of one train have in common."""

    time_s: F64
    effort: F64  # 1 at the top. It recruits units, and their rate follows it
    gain: F64  # of every rate: tremor
    idi_ms: float  # of a typical unit
    doublets: float


def draw_drive(rng: np.random.Generator, use: str, conditions: Conditions) -> Drive:
    fast = use == "fast" or (use in ("ramps", "bursts") and rng.random() < 0.5)
    idi_ms = log_uniform(rng, *((60, 160) if use == "tremor" else FAST_IDI_MS if fast else conditions.idi_ms))
    duration_s = log_uniform(rng, *conditions.duration_s) * min(1.0, idi_ms / 60)
    rest_s, burst_s = idi_ms / 1e3 * log_uniform(rng, 4, 40), idi_ms / 1e3 * log_uniform(rng, 3.5, 25)
    time_s = np.linspace(0, duration_s * (1 + (use == "bursts") * rest_s / burst_s), 4_000)
    effort, gain = np.ones(len(time_s)), np.ones(len(time_s))

    def sway(period_s: float) -> F64:
        return np.asarray(np.sin(2 * np.pi * (time_s / period_s + rng.random())))

    if use == "ramps":
        effort = 0.55 + 0.45 * sway(idi_ms / 1e3 * log_uniform(rng, 25, 250))
    elif use == "bursts":
        edge, effort[:], start_s = rng.uniform(0.05, 0.5), 0, 0.0
        while start_s < time_s[-1]:
            phase = (time_s - start_s) / (length_s := burst_s * rng.uniform(0.7, 1.3))
            effort += rng.uniform(0.7, 1) * np.clip(np.minimum(phase, 1 - phase) / edge, 0, 1)
            start_s += length_s + rest_s * rng.uniform(0.6, 1.4)
    elif conditions.uses and rng.random() < 0.4:
        effort -= rng.uniform(0, 0.3) * (1 + sway(rng.uniform(6, 40)))
    if use == "tremor":
        cycles = log_uniform(rng, 3.5, 10) * time_s + rng.uniform(0, 0.4) * sway(rng.uniform(2, 6))
        gain = np.exp(TREMOR_CONCENTRATION * rng.uniform(0.15, 1) * np.cos(2 * np.pi * cycles))
    doubling = use == "doublets" or (use in ("bursts", "tremor") and rng.random() < 0.2)
    return Drive(time_s, effort, gain / gain.mean(), idi_ms, doubling * log_uniform(rng, 0.02, 0.2))


def times(rng: np.random.Generator, drive: Drive, conditions: Conditions) -> tuple[F64, float]:
    """Draw the firings of one unit that a decomposition found, and return them with the share it missed."""
    idi_ms = (
        np.clip(drive.idi_ms * rng.lognormal(0, 0.2), 5, 250)
        if conditions.uses
        else log_uniform(rng, *conditions.idi_ms)
    )
    onset, threshold = rng.uniform(0.3, 0.8), rng.uniform(0, 0.35)
    rate_hz = 1e3 / idi_ms * (onset + (1 - onset) * drive.effort) * (drive.effort > threshold) * drive.gain
    elapsed = np.cumsum(rate_hz + 1e-6) * drive.time_s[1]  # in periods
    beats = firing_times(rng, min(elapsed[-1], MUPS), 1.0, rng.uniform(*conditions.cv))
    doubled = rng.random(len(beats)) < drive.doublets
    beats += DOUBLET_PAUSE * (np.cumsum(doubled) - doubled)
    fired = np.interp(beats, elapsed, drive.time_s, right=np.inf)
    fired = np.sort(np.r_[fired, fired[doubled] + rng.uniform(*DOUBLET_S, doubled.sum())])
    fired = fired[np.isfinite(fired)][:MUPS]
    fired = fired[np.diff(fired, prepend=-1) > REFRACTORY_S]
    missed = rng.uniform(*conditions.missed) * (rng.choice([0.2, 1.0]) if conditions.uses else 1.0)
    found = fired[rng.random(len(fired)) >= missed]
    return found, 1 - len(found) / max(len(fired), 1)


def example(
    rng: np.random.Generator, shapes: F32, pair: tuple[int, int], valid: bool, conditions: Conditions
) -> Example | None:
    """Draw a train of `pair[0]`, contaminated or merged with `pair[1]`. None if it came out unfit."""
    use = str(rng.choice(conditions.uses or ["steady"]))
    drive = draw_drive(rng, use, conditions)
    own, missed = times(rng, drive, conditions)
    if not len(own):
        return None
    if valid:
        share = rng.uniform(*conditions.false) * (rng.choice([0.0, 0.3, 1.0]) if conditions.uses else 1.0)
        # False firings are other units', so they come when the muscle is active.
        activity = np.cumsum(drive.effort * drive.gain * (drive.time_s <= own[-1]) + 1e-9)
        count = rng.binomial(len(own), share / (1 - share))
        other = np.interp(rng.uniform(0, activity[-1], count), activity, drive.time_s)
        units = rng.choice([pair[1], *np.delete(np.arange(UNITS), pair[0])], len(other))
    else:
        other = times(rng, drive, conditions)[0]
        if conditions.uses and rng.random() < TWINS:
            pair = pair[0], pair[0]
        units = np.full(len(other), pair[1])
    rows = np.r_[
        np.sort(rng.choice(MUPS, len(own), replace=False)), rng.choice(MUPS, len(other), replace=False)
    ]
    fired, units = np.r_[own, other], np.r_[np.full(len(own), pair[0]), units]
    order = np.argsort(fired)
    if conditions.uses:
        # The matcher keeps the refractory gap. And a train's length must not give its class away.
        order = order[np.diff(fired[order], prepend=-1) > REFRACTORY_S][: None if valid else len(own)]
    false = order >= len(own)
    if len(order) < conditions.fewest or not (valid or 0.25 <= false.mean() <= 0.75):
        return None
    fired, alike = fired[order], pseudo_correlation(*shapes[list(pair)].mean(axis=1))
    if conditions.uses and rng.random() < 0.2:
        fired[rng.integers(1, len(fired)) :] += log_uniform(rng, 0.6, 10)
    return Example(fired, aligned(shapes[units, rows][order]), valid, false, missed, alike, use)


def examples(seed: int, needles: int, conditions: Conditions, merged: float = 0.5) -> Iterator[Example]:
    """Yield `TRAINS` trains a needle, of which the share `merged` are of two units."""
    rng = np.random.default_rng(seed)
    while needles:
        shapes = needle(rng)
        templates = shapes.mean(axis=1)
        pairs = [(a, b) for a in range(UNITS) for b in range(UNITS) if a != b]
        pairs = [
            (a, b) for a, b in pairs if pseudo_correlation(templates[a], templates[b]) >= conditions.alike
        ]
        if not pairs:
            continue
        needles -= 1
        for valid in rng.random(TRAINS) >= merged:
            while not (
                drawn := example(rng, shapes, pairs[rng.integers(len(pairs))], bool(valid), conditions)
            ):
                pass
            yield drawn
