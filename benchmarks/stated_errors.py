"""Is what emgd says of itself true, and what does asking for safety cost?

    python benchmarks/stated_errors.py [FOLDER...] [--scenes 28] [--plot docs/images/stated-errors.png]

Each folder holds one-group records NAME.hea with their true firings NAME.ref.csv. Without any, it simulates
scenes like those of fit_errors.py, from other seeds.
"""

import argparse
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from fit_errors import SECONDS, draw_scene, true_errors
from matplotlib.figure import Figure
from referenced import LEARNING_S, headers_in, print_table, reference_of, trains_of

from emgd.batch.scoring import Trains, read_trains, score
from emgd.service.judging import EVERY_S, TRAIN_S
from emgd_drivers.files import open_recording
from emgd_dsp.arrays import F32, F64, Array
from emgd_dsp.decompose import decompose
from emgd_dsp.settings import DecompositionSettings
from emgd_dsp.simulate.simulator import simulate
from emgd_dsp.trust.errors import MIN_FIRINGS, Errors, train_errors
from emgd_dsp.trust.verdict import judge_group

FIRST_SEED = 700
LIMITS = ((0.5, None), (0.8, None), (0.9, None), (0.99, None), (0.5, 0.1), (0.9, 0.1), (0.99, 0.05))
FOUND_EDGES, FOUND_BANDS = (60, 80, 95), ("under 60", "60 to 80", "80 to 95", "over 95")
WORDS = ("complete", "partial", "failed", "empty")
MODES = {"offline": "#0072b2", "live": "#d55e00"}


class Record(NamedTuple):
    samples: F32
    rate_hz: float
    truth: Trains
    unscored: set[str]


class Judged(NamedTuple):
    shares: list[tuple[float, ...]]  # for each unit: stated missed and false, and the true ones
    word: str
    trades: list[tuple[float, int, int]]  # for each of LIMITS: percent found, firings right, firings taken


def records(folders: list[Path], scenes: int) -> Iterator[Record]:
    for header in (header for folder in folders for header in headers_in(folder)):
        recording = open_recording(header)
        truth, unscored = read_trains(reference_of(header), 0)
        yield Record(recording.read(0, recording.length), recording.info.rate_hz, truth, set(unscored))
    for seed in () if folders else range(FIRST_SEED, FIRST_SEED + scenes):
        run = simulate(draw_scene(seed), SECONDS)
        truth = {str(unit): run.times(unit) for unit in run.waveforms}
        yield Record(run.samples, run.rate_hz, truth, truth.keys() - set(map(str, run.scored)))


def total(errors: Errors) -> float:
    return np.inf if errors.missed is None or errors.false is None else errors.missed + errors.false


def known_errors(mups: Array, rate_hz: float, live: bool) -> F64:
    """For each row, its unit's missed and false together: live, as last estimated before it."""
    known, times_s = np.full(len(mups), np.inf), mups["sample"] / rate_hz
    for now_s in np.arange(0, times_s.max(initial=0), EVERY_S) if live else [0]:
        seen = mups[(times_s < now_s) & (times_s > now_s - TRAIN_S)] if live else mups
        for unit in np.unique(seen["unit"][seen["unit"] > 0]):
            if (errors := train_errors(seen, unit, rate_hz)).false is not None:
                known[(mups["unit"] == unit) & (times_s >= now_s)] = total(errors)
    return known


def judge(record: Record, live: bool) -> Judged:
    samples, rate_hz, truth, unscored = record
    signal = len(samples), rate_hz, [range(samples.shape[1])]
    found = decompose(lambda start, stop, _: samples[start:stop], *signal, DecompositionSettings(), live=live)
    mups, times_s, after_s = found.mups, found.mups["sample"] / rate_hz, LEARNING_S * live
    waveforms = {unit.id: unit.waveform for unit in found.banks[0].units}
    errors = {unit: train_errors(mups, unit, rate_hz) for unit in waveforms}
    shares, right = [], np.zeros(len(mups), np.bool_)
    for unit, stated in errors.items():
        if (own := mups["unit"] == unit).any():
            missed, false, right[own] = true_errors(times_s[own], truth.values())
            if own.sum() >= MIN_FIRINGS:
                shares.append((stated.missed or 0.0, stated.false or 0.0, missed, false))  # unknown as 0
    span = round(after_s * rate_hz), len(samples)
    verdict = judge_group(lambda start, stop: samples[start:stop], span, rate_hz, mups, waveforms, errors)
    due = {unit: train[train >= after_s] for unit, train in truth.items()}
    known, trades = known_errors(mups, rate_hz, live), []
    for certainty, most in LIMITS:
        taken = (mups["unit"] > 0) & (times_s >= after_s)
        taken &= (mups["certainty"] >= certainty) & (known <= (most or np.inf))
        share = score(due, trains_of(mups["unit"] * taken, times_s), unscored).found
        trades.append((share, right[taken].sum(), taken.sum()))
    return Judged(shares, verdict.word, trades)


def trade(judged: list[Judged], limit: int) -> str:
    """Found is the records' mean. Accuracy is over all firings, since of some records none is taken."""
    found, right, taken = np.mean([one.trades[limit] for one in judged], axis=0)
    return f"{found:.1f} / {100 * right / max(taken, 1e-9):.1f}"


def plot(shares: dict[str, F64], path: Path) -> None:
    figure = Figure(figsize=(8, 4.1), layout="constrained")
    ticks = [0, 1, 5, 10, 20, 40, 70, 100]
    for column, (axes, name) in enumerate(zip(figure.subplots(1, 2), ("missed", "false"), strict=True)):
        axes.plot([0, 10], [0, 10], color="grey", linewidth=0.8)
        for mode, colour in MODES.items():
            true, stated = np.sqrt(shares[mode][:, [column + 2, column]].T)  # most trains are near 0
            axes.scatter(true, stated, s=9, color=colour, alpha=0.55, linewidths=0, label=mode)
        axes.set_xticks(np.sqrt(ticks), map(str, ticks))
        axes.set_yticks(np.sqrt(ticks), map(str, ticks))
        axes.set(title=name, xlabel="true, %", ylabel="stated, %", xlim=(-0.3, 10), ylim=(-0.3, 10))
    figure.axes[0].legend(title="a dot is a train", loc="upper left")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folders", type=Path, nargs="*")
    parser.add_argument("--scenes", type=int, default=28)
    parser.add_argument("--plot", type=Path)
    arguments = parser.parse_args()
    judged: dict[str, list[Judged]] = {mode: [] for mode in MODES}
    for record in records(arguments.folders, arguments.scenes):
        for mode, own in judged.items():
            own.append(judge(record, mode == "live"))

    shares = {
        mode: 100 * np.array([row for one in own for row in one.shares]) for mode, own in judged.items()
    }
    rows = []
    for mode, (stated, true) in ((mode, np.split(own, 2, axis=1)) for mode, own in shares.items()):
        misleading = 100 * np.mean((stated.sum(1) <= 10) & (true.sum(1) > 20))
        rows.append((mode, len(true), *np.abs(stated - true).mean(0).round(1), f"{misleading:.1f}"))
    headings = "", "trains", "`missed`, points off", "`false`, points off", "misleading, %"
    print_table("Stated against true errors", headings, rows)

    words = Counter(
        (int(np.digitize(one.trades[0][0], FOUND_EDGES)), one.word) for own in judged.values() for one in own
    )
    counts = ((band, *(words[i, word] for word in WORDS)) for i, band in enumerate(FOUND_BANDS))
    print_table("Verdicts, offline and live together", ("found, %", *WORDS), counts)

    trades = (
        (certainty, most or "any", *(trade(own, i) for own in judged.values()))
        for i, (certainty, most) in enumerate(LIMITS)
    )
    print_table("Found / accuracy, %", ("certainty from", "errors up to", *MODES), trades)
    if arguments.plot:
        plot(shares, arguments.plot)


if __name__ == "__main__":
    main()
