"""Compare the base classifiers and the fusion rules, and print the tables of docs/fusion.md.

Each folder holds single-needle records of up to a minute or so: NAME.hea with NAME.ref.csv.
"""

import argparse
import dataclasses
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import get_args

import numpy as np

from emgd.scoring import read_trains, score
from emgd_drivers.files import Recording, open_recording
from emgd_dsp.arrays import Array, Ints
from emgd_dsp.decompose import decompose
from emgd_dsp.ensemble.fusion import aggregate, run_pool
from emgd_dsp.ensemble.settings import EVERY_MEMBER, FusionSettings, Rule
from emgd_dsp.learn.fusion import candidates, fuse_matches
from emgd_dsp.learn.keeper import Keeper
from emgd_dsp.learn.offline import learn_segment
from emgd_dsp.learn.stretch import Stretch
from emgd_dsp.settings import DecompositionSettings, Method

DEFAULT = FusionSettings()
WHOLE = FusionSettings(pool=EVERY_MEMBER)
VARIANTS = {
    "vote alone": FusionSettings(rule="majority"),
    **{
        f"{rule} alone": FusionSettings(rule=rule, hybrid=False)
        for rule in get_args(Rule)
        if rule != "majority"
    },
    **{f"vote, then {rule}": FusionSettings(rule=rule) for rule in get_args(Rule) if rule != "majority"},
    "vote, then average, normalised by sum": FusionSettings(normalisation="sum", threshold=0.3),
    "vote, then average, normalised by squares": FusionSettings(normalisation="squares", threshold=0.3),
    "all 12: vote, then average": WHOLE,
    "6 of 12 by kappa: vote, then average": dataclasses.replace(WHOLE, voters=6, arbiters=6),
    "all 12: vote, then sugeno": dataclasses.replace(WHOLE, rule="sugeno"),
    "6 of 12 by kappa: vote, then sugeno": dataclasses.replace(WHOLE, rule="sugeno", voters=6, arbiters=6),
}


def matched(stretch: Stretch, method: Method) -> tuple[Keeper, Array]:
    keeper = Keeper(0, len(stretch.signal), stretch.rate_hz, method, itertools.count(1).__next__)
    learn_segment(keeper, stretch)
    keeper.publish(stretch, patience=1, averaged=100)
    for draft in keeper.refiner.drafts:
        draft.active = len(draft.ticks) > 0
    return keeper, keeper.refiner.match(stretch.signal)


def decompositions(recording: Recording) -> Iterator[tuple[str, Ints, Ints]]:
    """Yield each row's name, and its MUPs' samples and unit ids."""
    read, length, rate_hz = recording.read, recording.length, recording.info.rate_hz
    channels = range(len(recording.info.labels))
    for method in ("certainty", "validity"):
        mups = decompose(read, length, rate_hz, [channels], DecompositionSettings(method)).mups
        yield f"`--method {method}`", mups["sample"], mups["unit"]

    stretch = Stretch(read, 0, length, channels, rate_hz)
    keeper, matches = matched(stretch, "fusion")
    drafts, samples = keeper.refiner.drafts, stretch.samples(matches["tick"])
    waveforms, times_s, seeds, working_hz = candidates(stretch.signal, matches, drafts)
    slots = np.unique(seeds[seeds >= 0])
    seeds = np.where(seeds >= 0, np.searchsorted(slots, seeds), -1)
    ids = np.array([drafts[slot].id * drafts[slot].published for slot in slots] + [0])
    decisions = dict(zip(EVERY_MEMBER, run_pool(waveforms, times_s, seeds, working_hz, WHOLE), strict=True))
    for member, decision in decisions.items():
        yield member, samples, ids[decision.labels]
    for name, settings in VARIANTS.items():
        labels, _ = aggregate([decisions[member] for member in settings.pool], times_s, settings)
        yield f"**{name}** (`--method fusion`)" if settings == DEFAULT else name, samples, ids[labels]

    keeper, matches = matched(stretch, "full")
    samples = stretch.samples(matches["tick"])
    yield "`--method full`", samples, matches["unit"]
    fused = fuse_matches(stretch.signal, matches, keeper.refiner.drafts, DEFAULT)
    yield "`--method full`, then fusion", samples, fused["unit"]


def measure(references: list[Path]) -> dict[str, Array]:
    """Return each row's mean found and accuracy."""
    scores: dict[str, list[tuple[float, float]]] = {}
    for reference in references:
        recording = open_recording(reference.with_name(reference.name.removesuffix(".ref.csv") + ".hea"))
        truth, unscored = read_trains(reference)
        for name, samples, units in decompositions(recording):
            trains = {str(unit): samples[units == unit] / recording.info.rate_hz for unit in set(units) - {0}}
            result = score(truth, trains, unscored)
            scores.setdefault(name, []).append((result.found, result.accuracy))
    return {name: np.mean(values, axis=0) for name, values in scores.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument("--every", type=int, default=1, metavar="N", help="take every Nth record")
    arguments = parser.parse_args()
    references = [sorted(folder.glob("*.ref.csv"))[:: arguments.every] for folder in arguments.folders]
    if not all(references):
        parser.error("a folder holds no *.ref.csv")
    columns = [measure(own) for own in references]
    print("| | " + " | ".join(f"{folder.name}: found | accuracy" for folder in arguments.folders) + " |")
    print("|---" * (1 + 2 * len(columns)) + "|")
    for name in columns[0]:
        print(
            f"| {name} | " + " | ".join(f"{value:.1f}" for column in columns for value in column[name]) + " |"
        )


if __name__ == "__main__":
    main()
