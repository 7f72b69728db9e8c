"""On simulated subjects: how separability predicts the Motion Test, and what motor-unit features give.

    python benchmarks/movement_simulated.py [--only motion-test units] [--subjects N]

A simulated subject follows the cue and never corrects itself by what the hand does, as a person would.
"""

import argparse
from dataclasses import replace

import numpy as np
from movement import measures_of, row
from scipy.stats import spearmanr
from threadpoolctl import threadpool_limits

from emgd_dsp.decompose import decompose
from emgd_dsp.movement.control import Controller
from emgd_dsp.movement.decoder import Recipe
from emgd_dsp.movement.features import resolve
from emgd_dsp.movement.motion_test import Attempt
from emgd_dsp.movement.session import Session, no_firings
from emgd_dsp.movement.settings import ControlSettings
from emgd_dsp.movement.subject import PATTERNS, Subject
from emgd_dsp.movement.training import evaluate, tabulate, train
from emgd_dsp.movement.windows import STEP_S, WINDOW_S, Window, step_length, window_length
from emgd_dsp.settings import DecompositionSettings

TIMEOUT_S = 5.0  # which Nilsson also takes as a failed trial's completion time
TRIALS = 2
VARIABILITY = (0.1, 0.6)  # from the steadiest subject to the least steady
SINGLE_FEATURES = ("log-mav", "wl", "zc", "ssc", "mnf", "higuchi")
UNIT_SETS = ("hudgins", "default", "drive", "unit-rate", "units", "default,units")
WARM_UP_S = 3.0  # of each movement before the calibration, for the units to be learnt


def test_windows(subject: Subject, movement: str) -> list[Window]:
    length, step = window_length(subject.rate_hz), step_length(subject.rate_hz)
    subject.intend("rest")
    before = subject.read(3 * length)[0][-length:]
    subject.intend(movement, (0.5, 0.5))
    samples = np.vstack([before, subject.read(round(TIMEOUT_S * subject.rate_hz))[0]])
    return [
        Window(samples[end - length : end], end, no_firings()) for end in range(length, len(samples), step)
    ]


def completion_time(controller: Controller, movement: str, windows: list[Window]) -> float:
    attempt = Attempt(movement)
    for k, window in enumerate(windows):
        attempt.observe(controller.step(window).movement, k * STEP_S, WINDOW_S)
        if attempt.completion_s:
            return attempt.completion_s
    return TIMEOUT_S


def motion_test(subjects: int) -> None:
    predictors, times = [], []
    for seed, variability in enumerate(np.linspace(*VARIABILITY, subjects)):
        subject = Subject(variability=variability, seed=seed)
        table = tabulate(subject.calibrate(list(PATTERNS), rest_s=1.5), SINGLE_FEATURES)
        tests = {name: [test_windows(subject, name) for _ in range(TRIALS)] for name in PATTERNS}
        for feature in SINGLE_FEATURES:
            decoder, evaluation = train(table, Recipe((feature,), classifier="lda"))
            accuracy = np.array(list(evaluation.by_class.values()))
            predictors.append(measures_of(table, (feature,)) | {"offline accuracy": accuracy})
            controller = Controller(decoder, ControlSettings())
            times.append([np.mean([completion_time(controller, m, w) for w in tests[m]]) for m in PATTERNS])
    row("Spearman's rho with completion time", "by decoder", "by movement", header=True)
    for name in predictors[0]:
        values = np.array([predictor[name][1:] for predictor in predictors])
        mean, each = (
            spearmanr(values.mean(axis=1), np.mean(times, axis=1)),
            spearmanr(values, times, axis=None),
        )
        row(name, f"{mean.statistic:.2f}", f"{each.statistic:.2f}")


def decomposed(warm_up: Session, session: Session) -> Session:
    """The session with the firings that the daemon would have published in place of the true ones."""
    trials = (*warm_up.trials, *session.trials)
    samples = np.vstack([trial.samples for trial in trials])

    def read(start: int, stop: int, channels: list[int]) -> np.ndarray:
        block = np.full((stop - start, len(channels)), np.nan, np.float32)
        low, high = max(start, 0), min(stop, len(samples))
        if low < high:
            block[low - start : high - start] = samples[low:high, list(channels)]
        return block

    settings = DecompositionSettings(review=False)
    mups = decompose(read, len(samples), session.rate_hz, session.groups, settings, live=True).mups
    rows = np.column_stack([mups["sample"], mups["unit"], mups["group"]])[mups["unit"] > 0]
    starts = np.cumsum([0, *(len(trial.samples) for trial in trials)])[len(warm_up.trials) :]
    for trial, start, stop in zip(session.trials, starts, starts[1:], strict=False):
        inside = rows[(rows[:, 0] >= start) & (rows[:, 0] < stop)]
        session = session.with_trial(replace(trial, firings=inside - (start, 0, 0)))
    return session


def units(subjects: int) -> None:
    results = []
    for seed in range(subjects):
        subject = Subject(31_250, variability=0.2, seed=seed)
        warm_up = subject.calibrate(list(PATTERNS), 1, WARM_UP_S, 0.5, (0.6, 0.6))
        session = subject.calibrate(list(PATTERNS), rest_s=1.5)
        tables = [tabulate(s, resolve(UNIT_SETS)) for s in (decomposed(warm_up, session), session)]
        results.append(
            [[evaluate(t, Recipe(resolve([name]))).accuracy for t in tables] for name in UNIT_SETS]
        )
    row("accuracy with RDA, %", "decomposed live", "true firings of all units", header=True)
    for name, means in zip(UNIT_SETS, np.mean(results, axis=0), strict=True):
        row(name, *(f"{mean:.1f}" for mean in means))


def main() -> None:
    comparisons = {"motion-test": (motion_test, 8), "units": (units, 3)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=comparisons, default=list(comparisons))
    parser.add_argument("--subjects", type=int, help="8 for the Motion Test and 3 for units, if not given")
    arguments = parser.parse_args()
    threadpool_limits(1)
    for name in arguments.only:
        compare, subjects = comparisons[name]
        compare(arguments.subjects or subjects)


if __name__ == "__main__":
    main()
