"""Test the validity classifiers on fresh trains, and print the tables of docs/how-it-works/validity.md."""

import argparse
import dataclasses
import functools
import timeit
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from cluster_tests import one_shape
from numpy.typing import ArrayLike
from validity_records import recorded
from validity_trains import LIVE, THESIS, USES, Example, examples

from emgd_dsp.validity import efe, verdict

THESIS_MERGED = 2386 / 20386  # the share of merged trains behind the thesis's totals


def row(*cells: object) -> None:
    print("| " + " | ".join(f"{cell:.1f}" if isinstance(cell, float) else str(cell) for cell in cells) + " |")


def heading(title: str, *columns: str) -> None:
    print(f"\n{title}\n")
    row(*columns)
    print("|---" * len(columns) + "|")


def rates(truth: ArrayLike, said: ArrayLike) -> tuple[float, float]:
    """Return the percentages right among the true and among the others."""
    truth, said = np.asarray(truth), np.asarray(said)
    return 100 * float(said[truth].mean()), 100 * float(1 - said[~truth].mean())


def thesis_table(title: str, trains: Sequence[Example]) -> None:
    found = [verdict.examine(train.times_s, train.shapes) for train in trains]
    methods = [
        ("Duda-Hart, gap", [one_shape(t.shapes, "gap", "duda-hart") for t in trains], "93.8 / 73.9 / 91.5"),
        ("Beale, gap", [one_shape(t.shapes, "gap", "beale") for t in trains], "92.2 / 66.5 / 89.2"),
        ("Duda-Hart, PCA", [one_shape(t.shapes, "pca", "duda-hart") for t in trains], "93.5 / 72.9 / 91.1"),
        ("Beale, PCA", [one_shape(t.shapes, "pca", "beale") for t in trains], "92.8 / 64.9 / 89.6"),
        ("shape SVM", [f.shape_validity > 0.5 for f in found], "98.6 / 74.0 / 95.7"),
        ("firing-pattern SVM", [f.pattern_validity > 0.5 for f in found], "99.8 / 95.9 / 99.4"),
        ("AND", [min(f.shape_validity, f.pattern_validity) > 0.5 for f in found], "98.1 / 99.8 / 98.3"),
        ("the verdict", [f.train.valid for f in found], "99.4 / 99.5 / 99.4"),
    ]
    valid = [train.valid for train in trains]
    title = f"{title}: {sum(valid)} single and {len(valid) - sum(valid)} merged, % right"
    heading(title, "method", "single", "merged", "total", "thesis")
    for name, said, thesis in methods:
        single, merged = rates(valid, said)
        row(name, single, merged, single + THESIS_MERGED * (merged - single), thesis)


def live_table(trains: Sequence[Example]) -> None:
    columns = "trains", "single, % right", "merged, % right", "error of `missed`", "error of `false`"
    heading(f"{len(trains)} unsteady trains; mean absolute errors in points", *columns)
    judged = [(train, verdict.assess(train.times_s, train.shapes)) for train in trains]
    kinds = {
        f"{low}-{high} firings": [(t, s) for t, s in judged if low <= len(t.times_s) <= high]
        for low, high in ((5, 9), (10, 19), (20, 49), (50, 300))
    }
    kinds |= {use: [(t, s) for t, s in judged if t.use == use and len(t.times_s) >= 20] for use in USES}
    for name, pairs in kinds.items():
        errors = np.abs([(s.missed - t.missed, s.false - t.false.mean()) for t, s in pairs if t.valid])
        row(
            name, *rates([t.valid for t, _ in pairs], [s.valid for _, s in pairs]), *100 * errors.mean(axis=0)
        )


def contamination_table(seed: int, needles: int) -> None:
    heading("Contaminated trains, %", "task", "sensitivity", "specificity", "thesis")
    trains = list(
        examples(seed, needles, dataclasses.replace(THESIS, false=(0.0, 0.15), alike=0.0), merged=0)
    )
    truth = [train.false.mean() > verdict.ACCEPTABLE_FALSE for train in trains]
    said = [verdict.examine(train.times_s, train.shapes).contaminated for train in trains]
    row("is the train contaminated?", *rates(truth, said), "85.5 / 78.1")
    conditions = dataclasses.replace(THESIS, false=(0.05, 0.2), alike=0.0)
    trains = list(examples(seed + 1, needles, conditions, merged=0))
    false = np.concatenate([train.false for train in trains])
    for above in (0.5, 0.1):
        marked = np.concatenate(
            [verdict.false_firings(train.times_s, train.shapes, above) for train in trains]
        )
        row(f"is the firing false? (probability over {above})", *rates(false, marked), "84.4 / 93.4")


def cost_table() -> None:
    heading("Time a call, in microseconds", "firings", "features", "statistics", "verdict")
    rng = np.random.default_rng(0)
    for count, features in ((50, 63), (50, 250), (5000, 63), (5000, 250)):
        times, shapes = rng.normal(0.1, 0.015, count).cumsum(), rng.normal(5, 1, (count, features))
        calls = (
            functools.partial(efe.firing_statistics, times),
            functools.partial(verdict.assess, times, shapes.astype(np.float32)),
        )
        row(count, features, *(round(1e6 * min(timeit.repeat(call, number=1, repeat=200))) for call in calls))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--needles", type=int, default=40, help="each gives 100 trains")
    parser.add_argument("--seed", type=int, default=100, help="the models were trained on seed 1")
    parser.add_argument("--records", type=Path, help="cut the trains from these records and their references")
    arguments = parser.parse_args()
    if arguments.records:
        thesis_table("As in the thesis", list(recorded(arguments.records, resolved=False)))
        thesis_table("As the learner has them", list(recorded(arguments.records, resolved=True)))
        return
    thesis_table("Steady trains", list(examples(arguments.seed, arguments.needles, THESIS)))
    live_table(list(examples(arguments.seed + 1, arguments.needles, LIVE)))
    contamination_table(arguments.seed + 2, arguments.needles // 2)
    cost_table()


if __name__ == "__main__":
    main()
