"""Compare the base classifiers and the fusion rules, for docs/how-it-works/fusion.md.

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
from emgd_dsp.arrays import F32, Array, Ints
from emgd_dsp.decompose import decompose
from emgd_dsp.learn import frame
from emgd_dsp.learn.assigning import assigned
from emgd_dsp.learn.site import Site
from emgd_dsp.learn.solver import cores
from emgd_dsp.learn.source import Source
from emgd_dsp.methods.ensemble.fusion import aggregate, run_pool
from emgd_dsp.methods.ensemble.reassign import candidates, fuse_matches
from emgd_dsp.methods.table import METHODS
from emgd_dsp.settings import EVERY_MEMBER, DecompositionSettings, FusionSettings, Rule

ROUNDS = 8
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


def learnt(source: Source, length: int) -> Site:
    """Learn a whole record as one window."""
    site = Site(frame.unexplained(source.signal(0, source.working(length)), 0), itertools.count(1).__next__)
    site.learn(ROUNDS)
    site.publish(site.judge(), itertools.count(1).__next__, METHODS["full"].thresholds.first, 1, 1)
    return site


def decided(site: Site, method: str) -> tuple[Array, F32]:
    """The MATCH rows as a method decides them, each with its unit's first slot, and their whitened MUPs."""
    fit = assigned(site, METHODS[method])
    rows = fit.rows.copy()
    rows["slot"] = fit.heads[rows["slot"]]
    rows["unit"] *= rows["certainty"] >= METHODS[method].thresholds.first
    return rows, cores(fit, np.arange(len(rows)))


def decompositions(recording: Recording) -> Iterator[tuple[str, Ints, Ints]]:
    """Yield each row's name, and its MUPs' samples and unit ids."""
    read, length, rate_hz = recording.read, recording.length, recording.info.rate_hz
    channels = range(len(recording.info.labels))
    for method in ("certainty", "validity"):
        mups = decompose(read, length, rate_hz, [channels], DecompositionSettings(method)).mups
        yield f"`--method {method}`", mups["sample"], mups["unit"]

    source = Source(read, 0, channels, rate_hz)
    site = learnt(source, length)
    (matches, shapes), published = decided(site, "certainty"), np.append(site.packed(0).units["id"], 0)
    samples = source.samples(matches["tick"])
    waveforms, times_s, seeds, working_hz = candidates(matches, shapes)
    slots = np.unique(seeds[seeds >= 0])
    seeds = np.where(seeds >= 0, np.searchsorted(slots, seeds), -1)
    ids = np.append(published[slots], 0)
    decisions = dict(zip(EVERY_MEMBER, run_pool(waveforms, times_s, seeds, working_hz, WHOLE), strict=True))
    for member, decision in decisions.items():
        yield member, samples, ids[decision.labels]
    for name, settings in VARIANTS.items():
        labels, _ = aggregate([decisions[member] for member in settings.pool], times_s, settings)
        yield f"**{name}** (`--method fusion`)" if settings == DEFAULT else name, samples, ids[labels]

    matches, shapes = decided(site, "full")
    samples = source.samples(matches["tick"])
    yield "`--method full`", samples, matches["unit"]
    yield (
        "`--method full`, then fusion",
        samples,
        published[fuse_matches(matches, shapes, DEFAULT)["slot"]],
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
