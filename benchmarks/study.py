"""How right are a study's tracks, thresholds and delta-F?

    python benchmarks/study.py STUDY.csv --out DIR [--group 1-4]

Beside each recording NAME stands NAME.ref.csv, in which a subject's units keep their numbers. They have no
hysteresis, so their true delta-F is 0.
"""

import argparse
from collections import defaultdict
from pathlib import Path

import numpy as np

import emgd
from emgd.batch.scoring import read_trains
from emgd.batch.scoring.rule import MIN_AGREEING, agreement


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("table", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--group", action="append")
    arguments = parser.parse_args()
    study = emgd.study(arguments.table, arguments.out, groups=arguments.group, report=False)
    units_of, tracks_of, errors = defaultdict(set), defaultdict(set), []
    for trial in study.recordings:
        result = study.result(trial["recording"])
        truth = read_trains((arguments.table.parent / trial["recording"]).with_suffix(".ref.csv"))[0]
        force = result.reference
        for row in study.units[study.units["recording"] == trial["recording"]]:
            train = result.trains[row["unit"]]
            agreeing = {name: agreement(times, train)[0] for name, times in truth.items()}
            if agreeing[name := max(agreeing, key=agreeing.__getitem__)] < max(MIN_AGREEING, len(train) / 2):
                continue
            units_of[row["track"]].add((trial["subject"], name))
            tracks_of[trial["subject"], name].add(row["track"])
            true = np.interp(truth[name][[0, -1]], force.times_s, force.values) - trial["force_offset"]
            found = np.array([row["recruitment_threshold"], row["derecruitment_threshold"]])
            errors += (np.abs(found - true) / trial["peak_force"]).tolist()
    given, delta_f = np.array(errors)[np.isfinite(errors)], study.units["delta_f_hz"]
    delta_f = delta_f[np.isfinite(delta_f)]
    mixed, cut = (sum(len(each) > 1 for each in sets.values()) for sets in (units_of, tracks_of))
    print(study)
    print(f"{mixed} of {len(units_of)} tracks mix true units; {cut} of {len(tracks_of)} true units are cut")
    print(f"{len(given)} of {len(errors)} thresholds: {np.mean(given <= 0.05):.1%} within 5 % of the peak")
    print(f"{len(delta_f)} values of delta-F: {np.mean(abs(delta_f) <= 1.2):.1%} within 1.2 Hz of 0")


if __name__ == "__main__":
    main()
