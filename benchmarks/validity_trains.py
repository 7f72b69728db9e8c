"""Simulated trains, single and merged, for training and testing the validity classifiers."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, signal

from emgd_dsp.arrays import F32, F64, Bools
from emgd_dsp.simulate.anatomy import Fibres, lpd, waveform, window
from emgd_dsp.simulate.trains import firing_times, mups, random_unit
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
    unsteady: bool  # some trains change rate, rest, drift or have doublets


THESIS = Conditions((7.5, 20.0), (80, 120), (0.1, 0.3), (0.0, 0.7), (0.0, 0.05), 50, 0.5, unsteady=False)
LIVE = Conditions((1.0, 20.0), (40, 170), (0.05, 0.33), (0.0, 0.75), (0.0, 0.16), 5, 0.0, unsteady=True)


class Example(NamedTuple):
    times_s: F64
    shapes: F32
    valid: bool
    false: Bools  # for each firing
    missed: float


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


def times(rng: np.random.Generator, duration_s: float, conditions: Conditions) -> tuple[F64, float]:
    """Draw the firings of one unit that a decomposition found, and return them with the share it missed."""
    idi_ms = np.exp(rng.uniform(*np.log(conditions.idi_ms)))
    fired = firing_times(rng, duration_s, 1e3 / idi_ms, rng.uniform(*conditions.cv))[:MUPS]
    missed = rng.uniform(*conditions.missed)
    if conditions.unsteady:
        missed *= rng.choice([0.2, 1.0])
        if rng.random() < 0.4:
            swing, period_s = rng.uniform(0, 0.3), rng.uniform(6, 40)
            phase = 2 * np.pi * fired / period_s + rng.uniform(0, 2 * np.pi)
            fired = np.cumsum(np.diff(fired, prepend=0) * np.exp(swing * np.sin(phase)))
            fired = fired[fired < duration_s]
        if rng.random() < 0.05:
            doublets = fired[rng.random(len(fired)) < 0.03]
            fired = np.sort(np.r_[fired, doublets + rng.uniform(0.004, 0.015, len(doublets))])[:MUPS]
    found = fired[rng.random(len(fired)) >= missed]
    return found, 1 - len(found) / max(len(fired), 1)


def example(
    rng: np.random.Generator, shapes: F32, pair: tuple[int, int], valid: bool, conditions: Conditions
) -> Example | None:
    """Draw a train of `pair[0]`, contaminated or merged with `pair[1]`. None if it came out unfit."""
    duration_s = np.exp(rng.uniform(*np.log(conditions.duration_s)))
    if conditions.unsteady and not valid:
        duration_s /= 2  # or a train's length would give its class away
    own, missed = times(rng, duration_s, conditions)
    if valid:
        share = rng.uniform(*conditions.false) * (rng.choice([0.0, 0.3, 1.0]) if conditions.unsteady else 1.0)
        other = rng.uniform(0, own.max(initial=0), rng.binomial(len(own), share / (1 - share)))
        units = rng.choice([pair[1], *np.delete(np.arange(UNITS), pair[0])], len(other))
    else:
        other = times(rng, duration_s, conditions)[0]
        units = np.full(len(other), pair[1])
    fired = np.r_[own, other]
    if len(fired) < conditions.fewest or (not valid and min(len(own), len(other)) < len(fired) / 4):
        return None
    order = np.argsort(fired)
    rows = np.r_[
        np.sort(rng.choice(MUPS, len(own), replace=False)), rng.choice(MUPS, len(other), replace=False)
    ]
    waves = shapes[np.r_[np.full(len(own), pair[0]), units], rows][order]
    fired = fired[order]
    if conditions.unsteady and rng.random() < 0.2:
        fired[rng.integers(1, len(fired)) :] += np.exp(rng.uniform(np.log(0.6), np.log(10)))
    return Example(fired, aligned(waves), valid, order >= len(own), missed)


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
