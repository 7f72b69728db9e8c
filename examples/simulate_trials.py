"""Writes what a laboratory has after an experiment: two exported trials, and a table that lists them.

    python simulate_trials.py FOLDER

Each trial is a simulated ramp contraction of 20 s, with a needle's signal and the force.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import emgd

RATE_HZ = 8000

with tempfile.TemporaryDirectory() as scratch:
    settings = f"--duration 40 --rate {RATE_HZ} --units 5 --profile ramp --period-s 20 --seed 1"
    command = [sys.executable, "-m", "emgd", "simulate", f"{scratch}/muscle", *settings.split()]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    before, after = np.split(emgd.read(f"{scratch}/muscle.hea").samples[:, 0], 2)

time_s = np.arange(len(before)) / RATE_HZ
force_n = np.interp(time_s, [0, 6, 12, 18], [0, 60, 60, 0])  # the course of the simulator's ramp

folder = Path(sys.argv[1])
folder.mkdir(exist_ok=True)
for name, needle_uv in [("before", before), ("after", after)]:
    table, header = np.column_stack([time_s, needle_uv, force_n]), "Time (s),Needle (uV),Force (N)"
    np.savetxt(folder / f"{name}.csv", table, "%.6f,%.1f,%.2f", header=header, comments="")
rows = ["recording,subject,mvc,condition", "before.csv,S01,200,before", "after.csv,S01,200,after"]
(folder / "study.csv").write_text("\n".join(rows) + "\n")
print(f"Wrote before.csv, after.csv and study.csv in {folder}.")
