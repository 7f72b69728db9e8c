"""What each feature costs through each interface, on a small input and on one ten times as large.

    python benchmarks/features.py [--only PART] [--beside OTHER_ENV/bin/emgd]

Figures are seconds of processor time. A command's include its start and its child processes; a page's are
its server's and the browser tab's. With --beside, the commands also run with another installation.
"""

import argparse
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from referenced import print_table
from speed_offline import LONGER, cost_of
from threadpoolctl import threadpool_limits

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from playwright.sync_api import expect
from support import files
from support.display import Display, act, chromium
from support.movement import RATE_HZ as SURFACE_HZ
from support.movement import make_session, signal
from support.session import session, write_log

import emgd
from emgd.batch.sim_record import write_record
from emgd.storage.exam_file import load_exam, save_exam
from emgd.storage.session_file import save_session
from emgd_dsp.simulate.scene import Scene
from emgd_dsp.warm import warm_up

SECONDS, SITES, TRIALS, REPETITIONS, SESSION_S = 20, 10, 2, 3, 720  # of the small inputs
SITE_S, SITE_HZ = 5, 10_000
PATIENCE_MS = 600_000
Timed = Iterator[tuple[str, str, float | None]]  # the feature, the interface, and its cost


class Bench:
    """One size of input, in a folder of its own. For another `program`, only the commands are timed."""

    def __init__(self, folder: Path, scale: int, program: str | None = None) -> None:
        folder.mkdir()
        os.chdir(folder)
        self.scale, self.program, self.is_ours = scale, program or "emgd", program is None

    def command(self, feature: str, line: str, **variables: str) -> Timed:
        try:
            yield feature, "command", cost_of(self.program, *line.split(), **variables).cpu_s
        except SystemExit:
            if self.is_ours:
                raise

    def library(self, feature: str, call: Callable[[], object]) -> Timed:
        if self.is_ours:
            began = time.process_time()
            call()
            yield feature, "library", time.process_time() - began

    def page(self, line: str, steps: dict[str, Callable]) -> Timed:
        """Each step acts on the page, and waits for what that shows. The first has only to wait."""
        if not self.is_ours:
            return
        with Display(*line.split(), "--port", 0) as display, chromium() as browser:
            page = browser.new_page()
            page.set_default_timeout(PATIENCE_MS)
            (tab := page.context.new_cdp_session(page)).send("Performance.enable")

            def spent_s() -> float:
                ticks = (
                    Path(f"/proc/{display.process.pid}/stat").read_text().rpartition(")")[2].split()[11:15]
                )
                metrics = {m["name"]: m["value"] for m in tab.send("Performance.getMetrics")["metrics"]}
                return sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK") + metrics["ProcessTime"]

            before_s = 0.0  # so the first step includes the server's start
            page.goto(display.address)
            for feature, step in steps.items():
                step(page)
                yield feature, "page", (now_s := spent_s()) - before_s
                before_s = now_s


def recording(bench: Bench) -> Timed:
    """One channel of 20 s, or 200, at 31.25 kHz."""
    write_record(Path("r.hea"), Scene(seed=7001), SECONDS * bench.scale)
    yield from bench.command("decompose", "decompose r.hea --out bare --no-report")
    yield from bench.command("decompose, with the report", "decompose r.hea --out out")
    yield from bench.command("decompose --live", "decompose r.hea --out live --no-report --live")
    yield from bench.command("decompose --resume", "decompose r.hea --out out --resume")
    yield from bench.command("decompose --earlier", "decompose r.hea --out later --no-report --earlier out/r")
    for kind in "eaf", "spikeinterface", "openhdemg":
        yield from bench.command(f"export to {kind}", f"export out --export {kind}")
    yield from bench.command("score", "score r.ref.csv out")
    yield from bench.command("simulate", f"simulate s --duration {SECONDS * bench.scale}")
    if not bench.is_ours:
        return
    read, result = emgd.read("r.hea"), emgd.load("out/r")
    yield from bench.library("decompose", lambda: emgd.decompose(read))
    blocks, live = np.array_split(read.samples, len(read.samples) // 320), emgd.Decomposer(read.rate_hz, 1)
    yield from bench.library("Decomposer, in blocks of 10 ms", lambda: [*map(live.process, blocks)])
    yield from bench.library("load", lambda: emgd.load("out/r").units)
    yield from bench.library("save, with the report", lambda: result.save("saved"))
    yield from bench.library("plot", lambda: result.plot().savefig("plot.png"))
    yield from bench.library("smoothed rates", lambda: result.smoothed_rates)
    units = len(result.trains)

    def shows(count: int, action: Callable = lambda page: None) -> Callable:
        return lambda page: (action(page), expect(page.locator(".card")).to_have_count(count))

    steps = {
        "review: open": shows(units),
        "review: drop a unit": shows(units - 1, lambda page: act(page, min(result.trains), "Drop")),
        "review: undo": shows(units, lambda page: page.click("#undo")),
    }
    yield from bench.page("display out", steps)


def start(bench: Bench) -> Timed:
    """The same recording, with no kernel compiled yet."""
    write_record(Path("r.hea"), Scene(seed=7001), SECONDS * bench.scale)
    yield from bench.command("the first decompose", "decompose r.hea --out out", NUMBA_CACHE_DIR="cache")


def grid(bench: Bench) -> Timed:
    """64 contacts on the skin, for 10 s or 100."""
    yield from bench.command("simulate a grid", f"simulate g --grid --duration {10 * bench.scale}")
    yield from bench.command("decompose a grid, with the report", "decompose g.hea --out out --jobs 1")


def formats(bench: Bench) -> Timed:
    """The same length and rate."""
    counts = files.noise(round(SECONDS * bench.scale * files.RATE_HZ), 1)
    files.save_wfdb(Path("r.hea"), counts)
    files.save_edf(Path("r.edf"), counts)
    files.save_xdf(Path("r.xdf"), counts)
    files.save_mat(Path("r.mat"), counts)
    rows = np.c_[np.arange(len(counts)) / files.RATE_HZ, files.microvolts(counts)]
    np.savetxt("r.csv", rows, ("%.6f", "%.2f"), ",", header="Time (s),EMG (uV)", comments="")
    for kind in "hea", "edf", "xdf", "mat", "csv":
        yield from bench.command(f"info of .{kind}", f"info r.{kind}")
        yield from bench.library(f"read .{kind}", lambda kind=kind: emgd.read(f"r.{kind}").samples)


def examination(bench: Bench) -> Timed:
    """10 sites of 5 s, or 100."""
    for site in range(SITES * bench.scale):
        write_record(Path(f"sites/s{site}.hea"), Scene(SITE_HZ, units=3, distant=4, seed=7100 + site), SITE_S)
    out = "--out emgd-exams/ann --jobs 1"
    yield from bench.command("exam", f"exam sites {out} --muscle biceps --subject Ann")
    yield from bench.command("exam again", f"exam {out}")
    yield from bench.command("patient", "patient emgd-exams/ann --out ann.html")
    people = [shutil.copytree("emgd-exams/ann", f"person{number}") for number in range(5) if bench.is_ours]
    for person in people:
        save_exam(Path(person), replace(load_exam(Path(person)), subject=person))
    yield from bench.command("norms of five such people", f"norms {' '.join(people)} --out norms.csv")

    def find(page) -> None:
        page.click("#people")
        page.locator(".person").get_by_role("button", name="Open").click()
        expect(page.locator("#sites")).to_contain_text("MUP")

    def report(tab: str) -> Callable:
        def show(page) -> None:
            page.click(f"#to-{tab}")
            expect(page.frame_locator(f"#{tab}").locator("h1")).to_be_visible()

        return show

    steps = {
        "app: start": lambda page: expect(page.locator("#saved")).to_contain_text("Saved"),
        "app: open an examination": find,
        "app: its report": report("report"),
        "app: the whole person": report("patient"),
    }
    yield from bench.page("app .", steps)


def study(bench: Bench) -> Timed:
    """2 ramps of 10 s, or 20, of one subject."""
    scene, rows = Scene(SITE_HZ, units=4, distant=4, profile="ramp", period_s=10), ["recording,subject"]
    for trial in range(TRIALS * bench.scale):
        write_record(Path(f"t{trial}.hea"), replace(scene, seed=7300 + trial), 10)
        rows.append(f"t{trial}.hea,a")
    Path("study.csv").write_text("\n".join(rows))
    for feature in "study", "study again":
        yield from bench.command(feature, "study study.csv --out out --jobs 1")
    yield from bench.library("study again", lambda: emgd.study("study.csv", "out", jobs=1))


def movement(bench: Bench) -> Timed:
    """3 repetitions of three movements, or 30; and 20 s to decode, or 200."""
    save_session(Path("a.session"), make_session(repetitions=REPETITIONS * bench.scale))
    np.save("use.npy", signal("open", SECONDS * bench.scale * SURFACE_HZ))
    for line in (
        "train a.session",
        "evaluate a.session",
        "analyse a.session",
        "select a.session",
        "adapt a.decoder a.session --out b.decoder",
        f"decode use.npy --decoder a.decoder --rate {SURFACE_HZ} --scale 1",
    ):
        yield from bench.command(f"movement {line.split()[0]}", f"movement {line}")


def trends(bench: Bench) -> Timed:
    """A recorded session of 12 minutes, or two hours."""
    write_log(Path("emgd-20270101-080000"), session(SESSION_S * bench.scale, rates_a_status=20))
    alarms_and_marks = 1 if bench.scale == 1 else 4
    wait = {
        "trends: open": lambda page: expect(page.locator("#trend-notes li")).to_have_count(alarms_and_marks)
    }
    yield from bench.page("display .", wait)


PARTS = {
    part.__name__: part for part in (recording, start, grid, formats, examination, study, movement, trends)
}


def measure(part: Callable[[Bench], Timed], scale: int, program: str | None = None) -> dict[tuple, float]:
    with tempfile.TemporaryDirectory() as scratch:
        costs = {(name, way): cost for name, way, cost in part(Bench(Path(scratch, "in"), scale, program))}
        os.chdir(Path(scratch).parent)
    return costs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", choices=PARTS, action="append", help="may be repeated")
    parser.add_argument("--beside", type=os.path.abspath, metavar="EMGD", help="compare the large inputs")
    options = parser.parse_args()
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    expect.set_options(timeout=PATIENCE_MS)
    warm_up()
    if options.beside:
        cost_of(options.beside, "compile")
    with tempfile.TemporaryDirectory() as scratch:
        write_record(header := Path(scratch, "r.hea"), Scene(seed=7001), SECONDS * LONGER)
        unit_s = cost_of("emgd", "decompose", header, "--out", scratch, "--no-report").cpu_s
    print(f"`emgd decompose --no-report` of {SECONDS * LONGER} s takes {unit_s:.1f} s.\n")
    headings = ["feature", "through", "small", "large", "growth", "large, in such decompositions"]
    for part in map(PARTS.get, options.only or PARTS):
        small, large = measure(part, 1), measure(part, LONGER)
        other = measure(part, LONGER, options.beside) if options.beside else {}
        rows = (
            [*key, f"{small[key]:.2f}", f"{cost:.2f}", f"{cost / small[key]:.1f}", f"{cost / unit_s:.2f}"]
            + [f"{cost / other[key]:.2f} of {other[key]:.1f}" if key in other else ""] * bool(other)
            for key, cost in large.items()
        )
        print_table(f"{part.__name__}: {part.__doc__}", headings + ["beside the other"] * bool(other), rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
