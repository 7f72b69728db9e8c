import re
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support.display import CHROMIUM, chromium
from support.programs import require

from emgd.report import write_report
from emgd.report.chart import Chart, extremes, round_values
from emgd.storage.manifest import Manifest, Origin
from emgd.storage.results import Results
from emgd_drivers.files import open_recording
from emgd_drivers.files.wfdb_writer import write_wfdb
from emgd_dsp.bank import Bank, Train, Unit
from emgd_dsp.decompose import decompose
from emgd_dsp.records import MUP, REVISION
from emgd_dsp.settings import DecompositionSettings
from emgd_dsp.simulate.scene import Scene
from emgd_dsp.simulate.simulator import simulate

MARKUP = "<img src=x onerror=alert(1)>&amp;{{7*7}}"


def decomposed(folder, run, labels=None, name="record"):
    """Return a perfect decomposition of a simulation's scored units, and its recording."""
    labels = labels or tuple(f"ch{channel}" for channel in range(run.samples.shape[1]))
    write_wfdb(folder / "record.hea", [run.samples], run.rate_hz, labels, 0.5)
    recording = open_recording(folder / "record.hea")
    firings = run.firings[np.isin(run.firings["unit"], run.scored)]
    mups = np.zeros(len(firings), MUP)
    mups["certainty"] = 1
    for field in "sample", "unit", "group":
        mups[field] = firings[field]
    unused = np.zeros((1, 1), np.float32)
    train = Train(valid=True, validity=0.97)
    banks = []
    for group in range(len(run.groups)):
        ids = np.unique(mups["unit"][mups["group"] == group]).tolist()
        units = (Unit(n, n, True, True, 0, train, unused, unused, 1, 0, run.waveforms[n]) for n in ids)
        banks.append(Bank(group, run.rate_hz, unused, tuple(units), np.eye(len(unused), dtype=np.float32)))
    origin = Origin(str(recording.path), "record.hea", recording.options, ())
    settings = {"method": "full", "live": False, "review": True, "fusion": {"pool": ["a", "b"]}}
    manifest = Manifest(name, "9.8.7", origin, run.rate_hz, len(run.samples), labels, run.groups, settings)
    return Results(folder, manifest, mups, np.zeros(0, REVISION), banks), recording


def report(results, recording) -> Path:
    path = results.folder / "report.html"
    write_report(results, recording, path)
    assert not re.search(r"\b(nan|inf|None)\b", path.read_text(encoding="utf-8"))
    return path


@pytest.fixture(scope="module")
def page():
    if not CHROMIUM:
        pytest.skip("Chromium is not installed")
    with chromium() as browser:
        yield browser.new_page()


def test_a_row_a_unit_with_its_true_measures(tmp_path, page):
    run = simulate(Scene(10_000, channels=4, contacts=2, units=3), 6)
    path = report(*decomposed(tmp_path, run))
    requests, errors = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: errors.append(message.text))
    page.goto(path.as_uri())
    assert (requests, errors) == ([path.as_uri()], [])

    assert page.locator("h3").all_inner_texts() == [f"Unit {unit}" for unit in run.scored]
    for unit in run.scored:
        row = page.locator(f"#unit-{unit}")
        shown = dict(
            zip(row.locator("dt").all_inner_texts(), row.locator("dd").all_inner_texts(), strict=True)
        )
        size_uv = np.ptp(run.waveforms[unit], axis=1).max()
        assert float(shown["Amplitude"].removesuffix(" µV")) == pytest.approx(size_uv, rel=0.1)
        assert (shown["Firings"], shown["Validity"]) == (str(len(run.times(unit))), "0.97")
        assert float(shown["Rate"].split()[0]) == pytest.approx(1 / np.diff(run.times(unit)).mean(), rel=0.03)
        assert (row.locator("svg").count(), row.locator(".shimmer").count()) == (5, 30)
    heights = page.locator("#group-1 .signal").evaluate_all(
        "paths => paths.map(path => path.getBBox().height)"
    )
    assert heights[1] < 0.7 * heights[0]
    assert page.locator("#settings dd").all_inner_texts() == [
        "9.8.7",
        "record.hea (WFDB)",
        "full",
        "no",
    ]  # nothing of fusion, which was not used
    assert page.locator(".warning").count() == 0


def test_names_stay_text(tmp_path, page):
    results, recording = decomposed(tmp_path, simulate(Scene(4_000), 1), (MARKUP,), MARKUP)
    results.warnings, results.settings = (MARKUP,), {MARKUP: MARKUP}
    page.goto(report(results, recording).as_uri())
    assert page.locator("img").count() == 0
    for place in "h1", ".warning", "#summary", "#channels", "#settings", "#group-1 h2":
        assert MARKUP in page.locator(place).first.inner_text()


def test_faults_of_the_signal_are_named(tmp_path, page):
    run = simulate(Scene(4_000, channels=6), 4)
    run.samples[:, 1] = 7
    run.samples[:, 2] = run.samples[:, 2].clip(-100, 100)
    run.samples[6_000:10_000, 3] = np.nan
    run.samples[:, 4] += 400 * np.sin(2 * np.pi * 60 * np.arange(16_000) / 4_000)
    run.samples[:, 5] = np.nan
    page.goto(report(*decomposed(tmp_path, run)).as_uri())
    faults = page.locator("#channels td:last-child").all_inner_texts()
    assert faults == ["none", "flat", "clipping", "lost samples", "mains hum", "lost samples"]
    assert page.locator("#channels td:nth-child(7)").nth(3).inner_text() == "25 %"
    assert "faults on 5 channels" in page.locator(".warning").inner_text()


@pytest.mark.parametrize("duration_s", [0, 0.001, 2])
def test_no_units(tmp_path, duration_s):
    path = report(*decomposed(tmp_path, simulate(Scene(4_000, units=0, distant=0), duration_s)))
    assert "No unit was found" in path.read_text(encoding="utf-8")


def test_units_with_a_single_firing_and_unassigned_mups(tmp_path):
    results, recording = decomposed(tmp_path, simulate(Scene(4_000), 2))
    results.mups["unit"][1:] = 0
    text = report(results, recording).read_text(encoding="utf-8")
    assert "1 motor unit in 2.0 s of 1 channel" in text
    assert ">?</text>" in text


@pytest.mark.parametrize(
    ("change", "word"), [({"published": False}, "Withdrawn"), ({"train": Train()}, "Doubtful")]
)
def test_a_unit_in_doubt_is_marked(tmp_path, change, word):
    results, recording = decomposed(tmp_path, simulate(Scene(4_000, units=3), 3))
    results.units[2] = (0, replace(results.units[2][1], **change))
    rows = report(results, recording).read_text(encoding="utf-8").split("<article")[1:]
    assert [word in row for row in rows] == [False, True, False]


def test_the_stretch_shows_the_muscle_at_work(tmp_path):
    run = simulate(Scene(4_000, units=6, profile="ramp", period_s=5), 10)  # at rest in the middle
    text = report(*decomposed(tmp_path, run)).read_text(encoding="utf-8")
    assert text.count('class="mark"') > 15


def test_an_hour_makes_a_small_page_from_a_small_part_of_the_record(tmp_path):
    run = simulate(Scene(2_000), 10)
    firings = np.tile(run.firings, 360)
    firings["sample"] += np.repeat(np.arange(360) * 20_000, len(run.firings))
    results, recording = decomposed(
        tmp_path, replace(run, samples=np.tile(run.samples, (360, 1)), firings=firings)
    )
    read, lengths = recording.read, []
    recording.read = lambda start, stop, channels=None: (
        lengths.append(stop - start) or read(start, stop, channels)
    )
    path = report(results, recording)
    assert path.stat().st_size < 1_000_000
    assert sum(lengths) < 450 * 2_000
    assert "60 min 0 s" in path.read_text(encoding="utf-8")


def test_a_trace_keeps_its_peaks_and_its_gaps():
    values = np.zeros(100_000)
    values[[7, 99_999, 50_000]] = 1, -1, np.nan
    kept = extremes(values, 100)
    assert len(kept) <= 200 and {7, 99_999, 50_000} <= set(kept)
    chart = Chart("", 152, 134, (0, 1), (-1, 1))
    chart.trace(values, "signal")
    assert chart.layers[0].path.startswith("M420 660l0-500 ")
    assert chart.layers[0].path.count("M") == 2


def test_ticks_are_round():
    assert round_values(-130, 460, 4).tolist() == [0, 200, 400]
    assert round_values(4.81, 5.21, 5) == pytest.approx([4.9, 5, 5.1, 5.2])


def test_units_that_a_live_run_gave_up_are_withdrawn_and_not_counted(tmp_path):
    run = simulate(Scene(10_000, seed=3, move_at_s=5), 10)
    results, recording = decomposed(tmp_path, run)
    live = decompose(run.read, len(run.samples), run.rate_hz, run.groups, DecompositionSettings(), live=True)
    results = Results(tmp_path, results.manifest, live.mups, live.revisions, live.banks)
    last_s = [live.mups["sample"][live.mups["unit"] == unit].max() / run.rate_hz for unit in results.units]
    gone = [time_s < 7 for time_s in last_s]
    assert 3 < sum(gone) < len(gone)
    text = report(results, recording).read_text(encoding="utf-8")
    assert ["Withdrawn" in row for row in text.split("<article")[1:]] == gone
    assert f"{len(gone) - sum(gone)} motor units in" in text


def test_the_gallery_marks_units_and_each_printed_page_names_the_record(tmp_path, page):
    require("pdftotext")
    results, recording = decomposed(tmp_path, simulate(Scene(10_000, units=6), 6))
    first, second, *_ = results.units
    group, unit = results.units[first]
    results.units[first] = group, replace(unit, train=Train())
    results.touched = frozenset([second])
    page.goto(report(results, recording).as_uri())
    titles = [chart.get_attribute("aria-label") for chart in page.locator(".gallery svg").all()]
    assert [title.partition(":")[0] for title in titles[:2]] == [f"Unit {first} ?", f"Unit {second} E"]
    assert "“Assigned” is the share of all detected MUPs" in page.inner_text("main")
    text = subprocess.run(
        ["pdftotext", "-", "-"], input=page.pdf(prefer_css_page_size=True), capture_output=True
    )
    pages = text.stdout.decode().split("\f")[:-1]
    assert len(pages) > 1 and all(re.match(r"record · file dated \d{4}-", each) for each in pages)
