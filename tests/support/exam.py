"""Simulated needle sites, and `emgd exam` on them."""

import csv
import html
import re
import shutil
from pathlib import Path

from support.command import emgd

from emgd_drivers.files.wfdb_writer import write_wfdb
from emgd_dsp.simulate.scene import Scene
from emgd_dsp.simulate.simulator import simulate

RATE_HZ = 10_000
OLD_EXAM = "emgd-exams/2027-01-01-050257"


def muscle(seed, seconds=6, **scene):
    return simulate(Scene(RATE_HZ, **{"units": 3, "distant": 4, "seed": seed} | scene), seconds)


def write(folder, **signals):
    folder.mkdir(exist_ok=True)
    for name, samples in signals.items():
        write_wfdb(folder / f"{name}.hea", [samples], RATE_HZ, list("ab"[: samples.shape[1]]), 0.5)
    return [f"{name}.hea" for name in signals]


def exam(folder, *arguments, out="out", status=0):
    return emgd(folder, "exam", *arguments, "--out", out, "--jobs", "1", status=status)


def table(folder, name="mups.csv", out="out"):
    with (folder / out / name).open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def text_of(path):
    page = path.read_text(encoding="utf-8")
    assert not re.search(r"\b(nan|inf|None)\b(?![ :])|<lab>", page)
    return " ".join(html.unescape(re.sub("<.*?>", " ", page.partition("<body")[2])).split())


def report(folder, out="out"):
    return text_of(folder / out / "report.html")


def snapshot(folder):
    """Each file's content and time."""
    files = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): (path.read_bytes(), path.stat().st_mtime_ns) for path in files}


def released_clinic(folder):
    """The app's folder as release f118885 left it: one examination, of export/site1.hea."""
    return shutil.copytree(Path(__file__).parents[1] / "released/release2/app", folder)
