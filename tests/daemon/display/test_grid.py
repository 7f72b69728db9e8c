"""A surface grid with a dead contact, from its maker's MAT file to all that shows it."""

import csv
import gzip
import json
import shutil
import subprocess

import numpy as np
import pytest
from playwright.sync_api import expect
from scipy.io import savemat
from support.amplifiers import Quattrocento
from support.daemon import Daemon, eventually, until
from support.display import Display
from support.grids import RATE_HZ, simulated, well_found

import emgd
from emgd.display.record import Record
from emgd.display.splitting import Lasso
from emgd.events import Firing, Status
from emgd.storage.edits import Add, Merge, Remove
from emgd.storage.results import load_results

DEAD = 12  # its channel
IS_DRAWN = "c => c.getContext('2d').getImageData(0, 0, c.width, c.height).data.some(Boolean)"


@pytest.fixture(scope="module")
def signal():
    samples, firings = simulated(16, units=16)
    samples[:, DEAD - 1] = 0
    return samples, firings


@pytest.fixture(scope="module")
def folder(tmp_path_factory, signal):
    root, samples = tmp_path_factory.mktemp("grid"), signal[0][: 8 * 2048]
    grid = "Biceps - IN 1 (Channel 1->1) - HD08MM0804"
    names = [f"{grid} ({number})[uV]" for number in range(1, 33)]
    names += [f"Decomposition of {grid} (1)[a.u]", f"Source for decomposition of {grid} (1)[a.u]"]
    times = np.arange(len(samples))
    data = np.column_stack([samples, times % 200 == 0, np.sin(times), times / 1000])
    described = np.array([*names, "acquired data[ %(MVC)]"], object)[:, None]
    savemat(root / "arm.mat", {"Data": data, "Description": described, "SamplingFrequency": RATE_HZ})
    subprocess.run(
        ["emgd", "decompose", "arm.mat", "--out", "out", "--export", "openhdemg"], cwd=root, check=True
    )
    return root / "out" / "arm"


def test_the_file_needs_no_option_and_its_units_state_their_errors(folder, signal):
    results = load_results(folder)
    assert (results.groups, results.bad_contacts) == ((tuple(range(32)),), {DEAD - 1})
    assert results.reference.unit == "%(MVC)"
    found = well_found(results.mups, signal[1][signal[1]["time_s"] < 8])
    assert len(found) >= 6
    with (folder / "units.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if int(row["unit"]) in found.values()]
    assert np.median([float(row["missed"]) + float(row["false"]) for row in rows]) < 0.1
    assert {(row["duration_ms"], row["duration_note"]) for row in rows} == {("", "not measured on the skin")}


def test_a_later_recording_keeps_the_ids(folder, signal):
    samples, firings = signal
    before = well_found(load_results(folder).mups, firings[firings["time_s"] < 8])
    later = emgd.decompose(samples[8 * 2048 :], RATE_HZ, earlier=folder)
    mups = later.firings.copy()
    mups["sample"] += 8 * 2048
    after = well_found(mups, firings, after_s=8)
    assert len(before.items() & after.items()) >= 6
    assert all(after[true] == before[true] for true in before.keys() & after.keys())


def test_openhdemg_gets_pulse_trains_and_the_spacing(folder):
    file = json.loads(gzip.decompress((folder / "openhdemg.json").read_bytes()))
    pulses, trains = np.array(json.loads(file["IPTS"])["data"]), json.loads(file["MUPULSES"])
    assert (pulses.shape, json.loads(file["IED"])) == ((8 * 2048, len(trains)), 8)
    assert json.loads(file["EXTRAS"])["data"][0] == [1, 1, "HD08MM0804"]
    for own, train in zip(pulses.T, trains, strict=True):
        assert np.median(own[train]) == pytest.approx(1, abs=0.2)
        assert 0 < np.median(np.abs(own)) < 0.05


def test_the_report_lays_out_each_mup_and_marks_the_dead_contact(folder):
    page = (folder / "report.html").read_text()
    assert page.count('class="contact"') == 32 * len(load_results(folder).units)
    assert page.count("µV, left out") == page.count(f">{DEAD}: 0 µV, left out") == 1


def test_a_reviewer_adds_splits_and_merges(folder, tmp_path):
    shutil.copytree(folder.parents[1], tmp_path / "copy")
    record = Record(tmp_path / "copy" / "out" / "arm")

    def unit(id_):
        return next(each for each in record.describe(1)["units"] if each["unit"] == id_)

    whole = unit(1)["samples"]
    record.edit(Remove(1, whole[9]))
    record.edit(Add(1, whole[9] + 3))
    assert abs(unit(1)["samples"][9] - whole[9]) <= 1
    part = record.log.edited.next_id
    record.split(Lasso(1, ("time", "amplitude"), [(4, -1e5), (9, -1e5), (9, 1e5), (4, 1e5)]))
    assert len(unit(part)["samples"]) == sum(sample > 4 * 2048 for sample in whole)
    record.edit(Merge(1, part))
    assert np.abs(np.subtract(unit(1)["samples"], whole)).max() <= 1
    assert unit(1)["trusted"]


def check_page(page):
    cells = page.locator("#contacts button")
    expect(cells).to_have_count(32)
    expect(page.locator("#contacts .bad")).to_contain_text([f"{DEAD}:"])
    # All at once, since an alarm that comes or goes moves them.
    first, below, beside = cells.evaluate_all(
        "all => [0, 1, 8].map((i) => all[i].getBoundingClientRect().toJSON())"
    )
    assert (first["x"], first["y"]) == (below["x"], beside["y"])
    cells.nth(20).click()
    expect(page.locator("#channel")).to_have_value("21")
    eventually(lambda: page.locator(".card.on-grid .footprint").first.evaluate(IS_DRAWN))


def test_the_review_maps_the_contacts(folder, page):
    with Display("display", folder, "--port", 0) as display:
        page.goto(display.address)
        check_page(page)


def test_a_quattrocento_s_grid_is_decomposed_live_and_shown(signal, tmp_path, page):
    with (
        Quattrocento(signal[0], rate_hz=2048) as device,
        Daemon(tmp_path, device.spec, "--channels", "1-32") as daemon,
    ):
        daemon.wait_running()
        client, named = daemon.client(["firing", "status"]), f"Channel {DEAD} has a bad contact, left out"
        until(client, lambda event: isinstance(event, Firing))
        until(
            client, lambda event: isinstance(event, Status) and any(named in a.message for a in event.alarms)
        )
        with Display("display", "--publish", daemon.publish, "--port", 0) as display:
            page.goto(display.address)
            check_page(page)
