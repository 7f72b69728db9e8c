"""Do units keep their ids from one recording to the next, and never pass from one person to another?

    python benchmarks/matching.py FOLDER [--person REGEX]

Each record's halves are decomposed apart. The whole record's decomposition says which of their units are one.
"""

import argparse
import itertools
import re
from pathlib import Path

import numpy as np

import emgd
from emgd.batch.scoring.rule import MIN_AGREEING, agreement
from emgd_dsp.quantify.matching import match_units, track_units


def partner(train: np.ndarray, half: emgd.Result) -> int | None:
    agreeing = {unit: agreement(train, own)[0] for unit, own in half.trains.items()} if len(train) else {}
    best = max(agreeing, key=agreeing.__getitem__, default=None)
    return best if best and agreeing[best] >= max(MIN_AGREEING, len(half.trains[best]) / 2) else None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, help="one-channel WFDB records")
    parser.add_argument("--person", default=r".{8}", help="what names the person at a record's name's start")
    arguments = parser.parse_args()
    kept, tracked, halves = [], [], []
    for path in sorted(arguments.folder.glob("*.hea")):
        recording = emgd.read(path)
        middle = len(recording.samples) // 2
        first = emgd.decompose(recording.samples[:middle], recording.rate_hz)
        second = emgd.decompose(recording.samples[middle:], recording.rate_hz, earlier=first)
        tracks = track_units([(half.templates, half.rate_hz) for half in (first, second)])
        for train in emgd.decompose(recording).trains.values():
            later = train - middle / recording.rate_hz
            ids = partner(train[later < 0], first), partner(later[later >= 0], second)
            kept += [ids[0] == ids[1]] if all(ids) else []
            tracked += [tracks[0][ids[0]] == tracks[1][ids[1]]] if all(ids) else []
        halves.append((re.match(arguments.person, path.stem)[0], first, second))
    units = matched = joined = 0
    for (person, first, _), (other, _, second) in itertools.permutations(halves, 2):
        if person != other:
            units += len(second.trains)
            matched += len(match_units(second.templates, second.rate_hz, first.templates, first.rate_hz))
            one, another = track_units([(half.templates, half.rate_hz) for half in (first, second)])
            joined += len({*one.values()} & {*another.values()})
    print(f"{100 * np.mean(kept):.1f} % of the {len(kept)} units in both halves keep their id")
    print(f"{100 * matched / units:.1f} % are matched across people ({matched} of {units})")
    print(
        f"tracks: {100 * np.mean(tracked):.1f} % stay in one, {100 * joined / units:.2f} % join across people"
    )


if __name__ == "__main__":
    main()
