"""The CPU time and the units of `emgd decompose` and of openhdemg's EMGDecomposer, on one grid's recording.

    python benchmarks/grid_openhdemg.py RECORDING --python OPENHDEMG_ENV/bin/python

Both run at their defaults, on one thread. emgd is timed as the whole command, with its start and its report;
openhdemg 0.2 in `run_decomposition` alone. It pins its own numpy, so it has an environment of its own.
Exits with 1 unless emgd takes at most a twentieth of the time.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import emgd

LEAST_RATIO = 20
ONE_THREAD = os.environ | dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
THEIRS = """
import json, sys, time
import numpy as np, pandas as pd
import openhdemg.library as emg

samples = np.load(sys.argv[1]).astype(float)
emgfile = emg.emg_from_samplefile()
emgfile = {key: emgfile[key] for key in ("SOURCE", "FILENAME", "IED")}
emgfile |= {"RAW_SIGNAL": pd.DataFrame(samples), "FSAMP": float(sys.argv[2]), "EMG_LENGTH": len(samples)}
began = time.process_time()
found = emg.EMGDecomposer().run_decomposition(emgfile)
print("\\n" + json.dumps([time.process_time() - began, int(found["NUMBER_OF_MUS"])]))
"""


def ours(path: Path, channels: int, out: Path) -> tuple[float, int]:
    subprocess.run([sys.executable, "-m", "emgd", "compile"], check=True, capture_output=True)
    command = [sys.executable, "-m", "emgd", "decompose", path, "--group", f"1-{channels}", "--out", out]
    before = os.times()
    subprocess.run(command, check=True, capture_output=True, env=ONE_THREAD)
    after = os.times()
    units = len(next(out.glob("*/units.csv")).read_text().splitlines()) - 1
    return after.children_user + after.children_system - before.children_user - before.children_system, units


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("recording", type=Path)
    parser.add_argument("--python", required=True, help="of an environment that has openhdemg 0.2")
    arguments = parser.parse_args()
    recording = emgd.read(arguments.recording)
    with tempfile.TemporaryDirectory() as scratch:
        np.save(samples := Path(scratch, "samples.npy"), recording.samples)
        command = [arguments.python, "-c", THEIRS, samples, str(recording.rate_hz)]
        done = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, env=ONE_THREAD)
        their_s, their_units = json.loads(done.stdout.splitlines()[-1])
        our_s, our_units = ours(arguments.recording, len(recording.labels), Path(scratch, "results"))
    print(f"emgd       {our_units:3} units in {our_s:6.1f} CPU s")
    print(f"openhdemg  {their_units:3} units in {their_s:6.1f} CPU s, {their_s / our_s:.0f} times as long")
    sys.exit(int(their_s < LEAST_RATIO * our_s))


if __name__ == "__main__":
    main()
