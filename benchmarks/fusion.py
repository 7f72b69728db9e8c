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

from emgd.batch.scoring import read_trains, score
from emgd_drivers.files import Recording, open_recording
from emgd_dsp.arrays import Array, Ints
from emgd_dsp.decompose import decompose
from emgd_dsp.learn.look import Look
from emgd_dsp.learn.manager import BankManager
from emgd_dsp.learn.refine import refine
from emgd_dsp.learn.segment import Segment
from emgd_dsp.live.decomposer import BEAM
from emgd_dsp.methods.ensemble.fusion import aggregate, run_pool
from emgd_dsp.methods.ensemble.reassign import candidates, fuse_matches
from emgd_dsp.methods.ensemble.settings import EVERY_MEMBER, FusionSettings, Rule
from emgd_dsp.methods.table import METHODS
from emgd_dsp.settings import DecompositionSettings

PASSES = 8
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


def looks(segment: Segment) -> tuple[Look, Look]:
    """Learn a whole record, and match it one MUP at a time and with superpositions."""
    manager = BankManager(
        0, len(segment.signal), segment.rate_hz, METHODS["full"], itertools.count(1).__next__
    )
    model, earlier = manager.model, None
    for i in range(PASSES):
        look = model.look(segment.signal, earlier=earlier)
        refine(model, look, grow=i < PASSES - 2)
        earlier = look.hindsight
    manager.judge(look, patience=1)
    return model.look(segment.signal, BEAM, earlier, False), model.look(segment.signal, BEAM, earlier)


def decompositions(recording: Recording) -> Iterator[tuple[str, Ints, Ints]]:
    """Yield each row's name, and its MUPs' samples and unit ids."""
    read, length, rate_hz = recording.read, recording.length, recording.info.rate_hz
    channels = range(len(recording.info.labels))
    for method in ("certainty", "validity"):
        mups = decompose(read, length, rate_hz, [channels], DecompositionSettings(method)).mups
        yield f"`--method {method}`", mups["sample"], mups["unit"]

    segment = Segment(read, 0, length, channels, rate_hz)
    alone, resolved = looks(segment)
    matches, published = alone.decided, np.append(alone.packed.units["id"], 0)
    samples = segment.samples(matches["tick"])
    waveforms, times_s, seeds, working_hz = candidates(matches, alone.cores(matches))
    slots = np.unique(seeds[seeds >= 0])
    seeds = np.where(seeds >= 0, np.searchsorted(slots, seeds), -1)
    ids = np.append(published[slots], 0)
    decisions = dict(zip(EVERY_MEMBER, run_pool(waveforms, times_s, seeds, working_hz, WHOLE), strict=True))
    for member, decision in decisions.items():
        yield member, samples, ids[decision.labels]
    for name, settings in VARIANTS.items():
        labels, _ = aggregate([decisions[member] for member in settings.pool], times_s, settings)
        yield f"**{name}** (`--method fusion`)" if settings == DEFAULT else name, samples, ids[labels]

    matches = resolved.decided
    samples = segment.samples(matches["tick"])
    yield "`--method full`", samples, matches["unit"]
    yield (
        "`--method full`, then fusion",
        samples,
        published[fuse_matches(matches, resolved.cores(matches), DEFAULT)["slot"]],
    )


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
