"""Accuracy on seeded records of the simulator. To guard a new kind of record, add a row to KINDS.

`pytest -s` on this file prints the figures.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
import pytest
from support.needle import Signal, run

from emgd.batch.scoring import score
from emgd_dsp.settings import DecompositionSettings
from emgd_dsp.simulate.scene import Scene
from emgd_dsp.simulate.simulator import simulate

LEARNING_S = 4.0  # live, firings count from here on


class Kind(NamedTuple):
    scene: Scene
    offline: tuple[float, float]  # the floors of found and accuracy, in percent
    live: tuple[float, float]
    method: str = "full"
    seconds: float = 12.0


GRIPS = {"profile": "grips", "grip_s": 0.6, "rest_s": 1.0, "doublets": 0.01}
KINDS = {
    "steady": Kind(Scene(seed=1), (99, 99), (99, 99)),
    "steady at 10 kHz": Kind(Scene(10_000, seed=2), (98, 99), (98, 99)),
    "myopathic": Kind(Scene(muscle="myopathic", seed=3), (97.5, 98.5), (95, 98)),
    "neurogenic": Kind(Scene(muscle="neurogenic", seed=4), (99, 99), (98.5, 99)),
    "four contacts": Kind(Scene(channels=4, contacts=4, seed=5), (99, 99), (98.5, 99)),
    "ramp": Kind(Scene(profile="ramp", period_s=12, seed=6), (99, 99), (89, 98)),
    "fast": Kind(Scene(peak_hz=60, units=4, seed=7), (98.5, 99), (98, 99)),
    "grips": Kind(Scene(**GRIPS, seed=8), (99, 99), (98, 95), seconds=20),
    "grips that pull": Kind(
        Scene(channels=4, contacts=4, pull_mm=0.05, **GRIPS, seed=9),
        (97.5, 97.5),
        (94, 98),
        seconds=20,
    ),
    "grips with a few giants": Kind(
        Scene(channels=4, contacts=4, pull_mm=0.05, **GRIPS, seed=15),
        (97.5, 98.5),
        (94, 97),
        seconds=20,
    ),
    "tremor": Kind(Scene(tremor=0.8, seed=10), (94, 98), (91, 97)),
    "units learnt on the way back": Kind(
        Scene(10_000, tremor=0.8, effort=0.5, late_units=6, seed=39),
        (69.5, 98),
        (66, 97),
        seconds=20,
    ),
    "strong": Kind(Scene(effort=0.7, late_units=8, distant=100, seed=11), (97, 98), (96, 98)),
    "fatigue": Kind(Scene(fatigue=0.3, fatigue_s=20, seed=12), (98.5, 99), (96.5, 98.5), seconds=30),
    "array": Kind(Scene(10_000, channels=24, contacts=24, units=20, seed=13), (85, 93), (88, 93), seconds=8),
    "certainty": Kind(Scene(seed=1), (83, 99), (83, 99), "certainty"),
    "validity": Kind(Scene(seed=1), (83, 99), (83, 99), "validity"),
    "fusion": Kind(Scene(seed=1), (90, 97), (83, 99), "fusion"),
}

simulated = functools.lru_cache(maxsize=1)(simulate)


def trains(rows, rate_hz, after_s):
    rows = rows[(rows["unit"] > 0) & (rows["sample"] >= after_s * rate_hz)]
    return {str(unit): rows["sample"][rows["unit"] == unit] / rate_hz for unit in np.unique(rows["unit"])}


def measure(scene, seconds, method="full", live=False, rounding=0):
    record = simulated(scene, seconds)
    if rounding:
        noise = np.random.default_rng(rounding).normal(0, 1e-3, record.samples.shape).astype(np.float32)
        record = dataclasses.replace(record, samples=record.samples + noise)
    mups = run(record, record.groups, DecompositionSettings(method), live=live).mups
    truth, reported = (trains(rows, record.rate_hz, LEARNING_S * live) for rows in (record.firings, mups))
    return score(truth, reported, set(truth) - set(map(str, record.scored)))


@pytest.mark.parametrize("way", ["offline", "live"])
@pytest.mark.parametrize("name", KINDS)
def test_accuracy_stays_above_its_floor(name, way):
    kind = KINDS[name]
    result = measure(kind.scene, kind.seconds, kind.method, way == "live")
    found, accuracy = result.found, result.accuracy
    print(f"\n{name}, {way}: found {found:.1f}, accuracy {accuracy:.1f}")
    least_found, least_accuracy = getattr(kind, way)
    assert found >= least_found
    assert accuracy >= least_accuracy


def test_the_far_ends_of_large_units_do_not_crowd_the_others_out_of_a_long_array():
    result = measure(Scene(20_000, channels=64, contacts=64, span=4, seed=64), 10)
    assert result.found >= 75 and result.accuracy >= 95


@pytest.mark.parametrize(("live", "least_found", "least_accuracy"), [(False, 95, 99), (True, 68, 97)])
def test_a_needle_that_moves_every_four_seconds(live, least_found, least_accuracy):
    rng, parts, truth, unscored = np.random.default_rng(0), [], {}, set()
    for seed in range(20, 25):
        site = simulate(Scene(10_000, seed=seed), 4)
        for unit, times in trains(site.firings, site.rate_hz, 0).items():
            truth[f"{seed}.{unit}"] = times + sum(map(len, parts)) / site.rate_hz
            unscored |= set() if int(unit) in site.scored else {f"{seed}.{unit}"}
        # On its way the needle pricks fibres, and the baseline swings.
        pricks = rng.normal(0, 300, 5000) * (rng.random(5000) < 0.01)
        way = np.convolve(pricks, np.diff(np.hanning(10)), "same") + 1000 * np.hanning(5000)
        parts += [site.samples, (way + rng.normal(0, 5, 5000))[:, None]]
    mups = run(Signal(np.concatenate(parts, dtype=np.float32), site.rate_hz), live=live).mups
    result = score(truth, trains(mups, site.rate_hz, 0), unscored)
    print(f"\nmoving, live {live}: found {result.found:.1f}, accuracy {result.accuracy:.1f}")
    assert result.found >= least_found
    assert result.accuracy >= least_accuracy


def test_a_nanovolt_of_noise_changes_no_firing():
    assert measure(KINDS["steady"].scene, 12, rounding=1) == measure(KINDS["steady"].scene, 12)
