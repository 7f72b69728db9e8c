"""Repeats the comparisons of Abbas (2023) and Nilsson and others (2017) on a folder of sessions.

    python benchmarks/movement.py FOLDER [--only features reduction separability cleaning] [--libemg PYTHON]

Every accuracy leaves out whole repetitions. docs/how-it-works/movement.md quotes its tables.
"""

import argparse
import subprocess
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.stats import spearmanr
from threadpoolctl import threadpool_limits

from emgd.storage.session_file import load_session
from emgd_dsp.clean.cleaner import Cleaner
from emgd_dsp.movement import separability
from emgd_dsp.movement.analysis import feature_space
from emgd_dsp.movement.decoder import Recipe
from emgd_dsp.movement.features import SETS, resolve
from emgd_dsp.movement.session import Session
from emgd_dsp.movement.training import Table, evaluate, tabulate

CLASSIFIERS = ("rda", "lda", "qda", "svm", "knn", "tree", "mlp")
ABBAS = "abbas-time,abbas-frequency"
FEATURE_SETS = ("default", "tdar,tangent", "tdar", "hudgins", "wavelet", ABBAS, "nilsson", "ortiz2", "ortiz3")
PREDICTED = {
    "LDA": {"classifier": "lda"},
    "LDA, one against one": {"classifier": "lda", "topology": "one-against-one"},
    "RDA": {"classifier": "rda"},
}


def row(*cells: object, header: bool = False) -> None:
    text = "| " + " | ".join(map(str, cells)) + " |"
    print(f"\n{text}\n{'|---' * len(cells)}|" if header else text, flush=True)


def accuracies(tables: list[Table], recipe: Recipe) -> list[float]:
    return [evaluate(table, recipe).accuracy for table in tables]


def features(tables: list[Table]) -> None:
    row("mean (worst session), %", *CLASSIFIERS, header=True)
    for name in FEATURE_SETS:
        results = (accuracies(tables, Recipe(resolve([name]), classifier=c)) for c in CLASSIFIERS)
        row(name, *(f"{np.mean(values):.1f} ({min(values):.0f})" for values in results))


def reduction(tables: list[Table]) -> None:
    row("Abbas's features", "all values, %", "PCA, %", "ULDA, %", "time, PCA", "time, ULDA", header=True)
    for classifier in CLASSIFIERS:
        means, seconds = [], []
        for projection in ("none", "pca", "ulda"):
            began = time.process_time()
            means.append(np.mean(accuracies(tables, Recipe(resolve([ABBAS]), projection, None, classifier))))
            seconds.append(time.process_time() - began)
        row(classifier, *(f"{mean:.1f}" for mean in means), *(f"{s / seconds[0]:.2f}" for s in seconds[1:]))


def measures_of(table: Table, names: tuple[str, ...]) -> dict[str, np.ndarray]:
    x, cut = feature_space(table, names), table.cut
    values = {name: measure(x, cut.label) for name, measure in separability.MEASURES.items()}
    return values | {"repeatability": separability.repeatability(x, cut.label, cut.repetition)}


def predictions(tables: list[Table]) -> None:
    """As Nilsson did, each feature alone gives a wide range of accuracies to predict."""
    cases = [(t, (name,)) for t in tables for name in SETS["nilsson"] if np.ptp(t.measured[name]) > 0]
    measured = [measures_of(*case) for case in cases]
    achieved = [
        [list(evaluate(table, Recipe(names, **options)).by_class.values()) for table, names in cases]
        for options in PREDICTED.values()
    ]
    row("Spearman's rho: by session / by movement", *PREDICTED, header=True)
    for measure in measured[0]:
        values = [case[measure] for case in measured]
        cells = []
        for accuracy in achieved:
            mean = spearmanr(list(map(np.mean, values)), list(map(np.mean, accuracy)), nan_policy="omit")
            each = spearmanr(np.concatenate(values), np.concatenate(accuracy), nan_policy="omit")
            cells.append(f"{mean.statistic:.2f} / {each.statistic:.2f}")
        row(measure, *cells)


def spoilt(session: Session, hum: float, clean: bool) -> Session:
    """Add mains hum, as a share of the signal's RMS, to the last repetition. Then perhaps clean as live."""
    rms = np.concatenate([trial.samples for trial in session.trials]).std(0)
    cleaner, trials, at = Cleaner(session.rate_hz, [[k] for k in range(len(rms))]), [], 0
    for trial in sorted(session.trials, key=lambda trial: trial.repetition):
        phase = 2 * np.pi * 50.02 * (at + np.arange(len(trial.samples))) / session.rate_hz
        wave = sum(np.sin(k * phase + k) / k**1.5 for k in (1, 3, 5, 7))
        size = hum * (trial.repetition == session.repetitions[-1])
        samples = (trial.samples + size * np.outer(wave / np.std(wave), rms)).astype(np.float32)
        trials.append(replace(trial, samples=cleaner.process(at, samples) if clean else samples))
        at += len(samples)
    return replace(session, trials=tuple(trials))


def cleaning(tables: list[Table]) -> None:
    names = resolve(["default"])
    row("hum in the last repetition, over the signal's RMS", "raw, %", "cleaned, %", header=True)
    for hum in (0, 0.1, 0.3, 1):
        cases = ([tabulate(spoilt(t.session, hum, clean), names) for t in tables] for clean in (False, True))
        row(hum, *(f"{np.mean(accuracies(case, Recipe(names))):.1f}" for case in cases))


def libemg(tables: list[Table], python: str) -> None:
    """LibEMG needs numpy 1, so it runs in an environment of its own, on the very same windows."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{k}.npz") for k in range(len(tables))]
        for path, table in zip(paths, tables, strict=True):
            windows = np.stack([window.samples.T[list(table.cut.channels)] for window in table.cut.windows])
            np.savez(path, windows=windows, label=table.cut.label, repetition=table.cut.repetition)
        script = Path(__file__).with_name("movement_libemg.py")
        output = subprocess.run(
            [python, script, *paths], stdout=subprocess.PIPE, text=True, check=True
        ).stdout
    theirs = np.array([line.split() for line in output.splitlines()[-len(paths) :]], float)
    row("Hudgins with LDA", "mean, %", "worst session, %", header=True)
    for name, values in (
        ("LibEMG", theirs[:, 0]),
        ("LibEMG, each window's mean removed", theirs[:, 1]),
        ("emgd", accuracies(tables, Recipe(SETS["hudgins"], classifier="lda"))),
    ):
        row(name, f"{np.mean(values):.1f}", f"{min(values):.1f}")


def main() -> None:
    comparisons = {
        "features": features,
        "reduction": reduction,
        "separability": predictions,
        "cleaning": cleaning,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds .mat or .session files")
    parser.add_argument("--only", nargs="*", choices=comparisons, default=list(comparisons))
    parser.add_argument("--libemg", metavar="PYTHON", help="an interpreter that has LibEMG installed")
    arguments = parser.parse_args()
    paths = sorted(path for path in arguments.folder.glob("*") if path.suffix in (".mat", ".session"))
    if not paths:
        parser.error(f"{arguments.folder} holds no .mat or .session file")
    threadpool_limits(1)
    tables = [tabulate(load_session(path), resolve(FEATURE_SETS)) for path in paths]
    print(f"{len(tables)} sessions, {sum(len(table.cut.label) for table in tables)} windows")
    for name in arguments.only:
        comparisons[name](tables)
    if arguments.libemg:
        libemg(tables, arguments.libemg)


if __name__ == "__main__":
    main()
