"""Do emgd's measures of given trains agree with openhdemg's?

    python benchmarks/study_openhdemg.py FIRINGS.csv --python OPENHDEMG_ENV/bin/python

FIRINGS.csv holds the trains of openhdemg's sample file, whose force is read from that package. openhdemg
pins its own numpy, so it runs in an environment of its own.
"""

import argparse
import json
import subprocess
from pathlib import Path

import numpy as np

from emgd.batch.scoring import read_trains
from emgd_dsp.quantify.discharge import delta_f, smoothed
from emgd_dsp.quantify.recruitment import bouts, recruitment

THEIRS = """
import json, sys
import numpy as np, openhdemg.library as emg
file = emg.emg_from_samplefile()
rate_hz, length = file["FSAMP"], file["EMG_LENGTH"]
file["MUPULSES"] = [np.rint(np.array(train) * rate_hz).astype(int) for train in json.load(sys.stdin)]
file["NUMBER_OF_MUS"] = len(file["MUPULSES"])
file["BINARY_MUS_FIRING"] = emg.create_binary_firings(length, file["NUMBER_OF_MUS"], file["MUPULSES"])
fits = emg.compute_svr(file)["gensvr"]
thresholds, rates = emg.compute_thresholds(file, type_="rel"), emg.compute_dr(file, event_="rec_derec")
measures = {
    "recruitment threshold, %": thresholds["rel_RT"], "derecruitment threshold, %": thresholds["rel_DERT"],
    "rate at recruitment, Hz": rates["DR_rec"], "rate at derecruitment, Hz": rates["DR_derec"],
    "peak rate, Hz": np.nanmax(fits, axis=1), "delta-F, Hz": emg.compute_deltaf(file, fits)["dF"],
}
force, measures = file["REF_SIGNAL"][0].tolist(), {name: list(values) for name, values in measures.items()}
print(json.dumps([rate_hz, force, np.array(fits).tolist(), measures]))
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("firings", type=Path)
    parser.add_argument("--python", required=True, help="one that has openhdemg")
    arguments = parser.parse_args()
    trains = list(read_trains(arguments.firings)[0].values())
    given = json.dumps([train.tolist() for train in trains])
    done = subprocess.run(
        [arguments.python, "-c", THEIRS], input=given, stdout=subprocess.PIPE, text=True, check=True
    )
    rate_hz, force, fits, theirs = json.loads(done.stdout.splitlines()[-1])
    times_s = np.arange(len(force)) / rate_hz
    rates = [[smoothed(bout) for bout in bouts(train)] for train in trains]
    ours = []
    for train, own in zip(trains, rates, strict=True):
        found = recruitment(train, (times_s, np.array(force)), times_s[-1], live=False)
        controls = [rate for others in rates if others is not own for rate in others]
        values = [value for rate in own for value in delta_f(rate, controls)]
        peak_hz = max(rate.rates_hz.max() for rate in own)
        ours.append([*list(vars(found).values())[:4], peak_hz, np.mean(values) if values else None])
    print(f"{'emgd / openhdemg':28}" + "".join(f"{f'unit {at + 1}':>16}" for at in range(len(trains))))
    for (name, values), own in zip(theirs.items(), np.array(ours, float).T, strict=True):
        print(f"{name:28}" + "".join(f"{f'{a:.2f} / {b:.2f}':>16}" for a, b in zip(own, values, strict=True)))
    apart = [
        np.nanmax([np.nanmax(np.abs(rate.rates_hz - np.interp(rate.times_s, times_s, fit))) for rate in own])
        for own, fit in zip(rates, fits, strict=True)
    ]
    print(f"{'smoothed rates, most apart':28}" + "".join(f"{value:16.2f}" for value in apart))


if __name__ == "__main__":
    main()
