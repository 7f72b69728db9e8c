"""Do reference values tell patients from healthy people?

    python benchmarks/norms.py OUT              simulated people; the limits are from eight more healthy ones
    python benchmarks/norms.py OUT DATA/exam    N2001 records; each control is judged by the other controls

The examinations are kept in OUT, so a second run is quick.
"""

import argparse
import subprocess
import sys
from pathlib import Path

from emgd.exam import controls
from emgd.exam.findings import examine
from emgd.exam.reference import Choice, judge
from emgd_drivers.files.wfdb_writer import write_wfdb
from emgd_dsp.simulate.scene import Scene
from emgd_dsp.simulate.simulator import simulate

RATE_HZ, SITES, SITE_S = 20_000, 4, 6
PEOPLE = {"normal": 18, "myopathic": 5, "neurogenic": 5}


def examined(folder, recordings):
    subprocess.run(
        [sys.executable, "-m", "emgd", "exam", *recordings, "--out", folder], check=True, capture_output=True
    )
    figures = {name: each.figure for name, each in examine(folder).judged.items()}
    return controls.Control(None, figures, False)


def simulated(out, first_seed):
    people = {}
    for place, (muscle, count) in enumerate(PEOPLE.items()):
        for person in range(count):
            name, seed = f"{muscle}{person}", first_seed + 1000 * place + SITES * person
            headers = [out / f"{name}-{seed + site}.hea" for site in range(SITES)]
            for site, header in enumerate(headers):
                samples = simulate(Scene(RATE_HZ, muscle=muscle, seed=seed + site), SITE_S).samples
                write_wfdb(header, [samples], RATE_HZ, ["needle"], 0.5)
            people[name] = examined(out / f"{name}-{seed}", headers)
    healthy = [people.pop(f"normal{person}") for person in range(8)]
    return [(name, person, healthy) for name, person in people.items()]


def real(out, data):
    names = sorted({path.stem[5:8] for path in data.glob("N2001*.hea")})
    people = {name: examined(out / name, sorted(data.glob(f"N2001{name}*.hea"))) for name in names}
    controls.MIN_PEOPLE = 3  # so that a folder with few controls gives a figure, if a poor one
    return [
        (name, person, [other for who, other in people.items() if who[0] == "C" and who != name])
        for name, person in people.items()
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("out", type=Path)
    parser.add_argument("data", type=Path, nargs="?")
    parser.add_argument("--seed", type=int, default=5000)
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    cases = real(options.out, options.data) if options.data else simulated(options.out, options.seed)
    for name, person, healthy in cases:
        rows = controls.limits_of(healthy, "")
        judged = [judge(row.measure, person.figures[row.measure], Choice(row)) for row in rows]
        marks = (f"{each.name[5:]} {each.z:+.1f}{'*' * bool(each.outside)}" for each in judged if each.z)
        word = "OUTSIDE" if any(each.outside for each in judged) else "within "
        print(f"{name:12} {person.mups:3} MUPs {word}", *marks)
