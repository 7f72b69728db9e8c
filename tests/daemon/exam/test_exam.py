import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from support.exam import RATE_HZ, exam, muscle, report, table, write

from emgd.exam.patient import patient_page
from emgd.exam.sites import by_site
from emgd.storage.edits import Drop, EditLog, Mark
from emgd.storage.results import load_results

NORMS = "measure,low,high,muscle,source\nduration_ms,2,25,,Our <lab>\nmean_duration_ms,1,3,biceps,Our <lab>\n"


def test_sites_are_pooled_and_a_review_s_edits_reach_the_report(tmp_path):
    one, two = muscle(1, 12), muscle(2)
    rest = muscle(3, effort=0, fibrillations=1, sharp_waves=1)
    files = write(
        tmp_path,
        one=one.samples[:60_000],
        two=two.samples,
        again=0.95 * one.samples[60_000:],
        rest=rest.samples,
    )
    (tmp_path / "norms.csv").write_text(NORMS)
    done = exam(tmp_path, *files, "--muscle", "Left biceps", "--norms", "norms.csv")
    counted = [row for row in table(tmp_path) if row["counted"] == "1"]
    true = [np.ptp(run.waveforms[unit]) for run in (one, two) for unit in run.scored]
    assert sorted(float(row["amplitude_uv"]) for row in counted) == pytest.approx(sorted(true), rel=0.12)
    assert sum(row["note"].startswith("same unit as") for row in table(tmp_path)) == 3
    assert {row["note"] for row in table(tmp_path) if row["site"] == "4"} <= {"not voluntary"}
    found = {(row["site"], row["kind"]) for row in table(tmp_path, "spontaneous.csv")}
    assert found == {("4", "fibrillation"), ("4", "positive sharp wave")}
    mean = np.mean([float(row["duration_ms"]) for row in counted])
    assert f"6 MUPs from 4 sites, mean duration {mean:.1f} ms" in done.stdout
    for words in (
        "collect 14 more",
        "The mean duration is longer than the reference",
        "against 1.0 to 3.0 ms (6 MUPs)",
        "Not counted: seen twice (3)",
        "As one muscle, 4 recordings: one , two , again , rest",
        "Our <lab>",
        "Typically 3 units",
        "at site 4",
    ):
        assert words in report(tmp_path)

    # The folder can be moved, and needs the reference values no more.
    (tmp_path / "norms.csv").unlink()
    moved = shutil.copytree(tmp_path, tmp_path / "moved")
    log = EditLog(load_results(moved / "out/two"))
    log.apply(Drop(1))
    log.apply(Mark(2, -10, 20))
    assert "5 MUPs from 4 sites" in exam(moved).stdout
    assert [(row["site"], row["unit"]) for row in table(moved) if "duration_ms" in row["outlier"]] == [
        ("2", "2")
    ]
    assert "none below, 1 above (2/2); limits 2 to 25" in report(moved).replace(" ,", ",").replace(" ;", ";")


def test_one_recording_in_which_the_needle_moved(tmp_path):
    pause = muscle(0, 4, effort=0).samples
    joined = np.concatenate([muscle(1, 12).samples, pause, -muscle(2, 12).samples])
    exam(tmp_path, *write(tmp_path, tour=joined))
    assert [row["site"] for row in table(tmp_path) if row["counted"] == "1"] == list("111222")
    assert "No spontaneous activity found in" in report(tmp_path)
    assert b"<h1><bdi>Unnamed person</bdi></h1>" in patient_page([tmp_path / "out"])


def test_a_needle_that_moves_on_with_no_rest_between(tmp_path):
    exam(tmp_path, *write(tmp_path, tour=np.concatenate([muscle(seed, 5).samples for seed in (1, 2, 3)])))
    assert "9 from 3 sites" in report(tmp_path)


def test_the_fibres_that_a_moving_needle_pricks_are_no_interference_pattern(tmp_path):
    spikes = np.random.default_rng(0).normal(0, 900, 5000) * (np.arange(5000) % 25 == 0)
    burst = np.convolve(spikes, np.diff(np.hanning(12)), "same")[:, None]
    exam(tmp_path, *write(tmp_path, tour=np.vstack([muscle(1).samples, burst, -muscle(2).samples])))
    epochs = table(tmp_path, "turns.csv")
    assert {row["site"] for row in epochs} == {"1", "2"}
    assert [row for row in epochs if 5.9 < float(row["time_s"]) < 6.4] == []


def test_two_channels_that_see_the_same_units_count_them_once(tmp_path):
    signal = muscle(1).samples
    exam(tmp_path, *write(tmp_path, pair=np.hstack([signal, -0.5 * np.roll(signal, 30)])))
    assert [(row["site"], row["counted"]) for row in table(tmp_path)] == [("1", "1")] * 3 + [("2", "0")] * 3


def test_a_recording_with_nothing_in_it_gives_a_report_that_says_so(tmp_path):
    exam(tmp_path, *write(tmp_path, flat=np.zeros((3_000, 1))))
    assert "0 from 1 site" in report(tmp_path) and "flat" in report(tmp_path)
    assert "absent.hea" in exam(tmp_path, "flat.hea", "absent.hea", status=1).stderr
    content = json.loads((tmp_path / "out/exam.json").read_text())
    (tmp_path / "out/exam.json").write_text(json.dumps(content | {"version": 99}))
    assert "later emgd" in exam(tmp_path, status=1).stderr


def test_a_site_whose_decomposition_failed_is_no_finding(tmp_path):
    exam(tmp_path, *write(tmp_path, envelope=np.abs(muscle(1).samples)))
    rows = table(tmp_path)
    assert rows and all("failed decomposition" in row.values() for row in rows)
    assert "seems to be rectified" in report(tmp_path)


def test_a_file_that_cannot_be_read_is_left_out_and_can_be_given_again(tmp_path):
    np.save(tmp_path / "bare.npy", muscle(1).samples)
    exam(tmp_path, "bare.npy", status=1)
    assert "bare is left out" in report(tmp_path) and "--" not in report(tmp_path)
    assert "from 1 site" in exam(tmp_path, "bare.npy", "--rate", str(RATE_HZ), "--scale", "1").stdout
    assert "left out" not in report(tmp_path)


def spikes(*shapes, seconds=8):
    """A signal with a train for each amplitude and width, the latter a Gaussian's deviation in ms."""
    rng, times_ms = np.random.default_rng(0), np.arange(-150, 151) * 1e3 / RATE_HZ
    signal = rng.normal(0, 0.7, seconds * RATE_HZ)
    for place, (amplitude_uv, width_ms) in enumerate(shapes):
        wave = times_ms * np.exp(-0.5 * (times_ms / width_ms) ** 2)
        firings = np.cumsum(rng.normal(1, 0.12, 200) * RATE_HZ / (9 + place)).astype(int)
        for at in firings[firings < len(signal) - len(wave)]:
            signal[at : at + len(wave)] += wave * amplitude_uv / np.ptp(wave)
    return signal[:, None]


def test_a_small_sharp_mup_counts_and_a_small_slow_one_is_distant(tmp_path):
    exam(
        tmp_path, *write(tmp_path, sharp=spikes((47, 0.27)), slow=spikes((42, 0.6)), near=spikes((400, 0.6)))
    )
    assert {row["recording"]: row["note"] for row in table(tmp_path)} == {
        "sharp": "",
        "slow": "distant",
        "near": "",
    }
    assert "Not counted: distant (1)." in report(tmp_path)


def test_nothing_is_marked_without_reference_values_and_no_ratio_is_given_where_it_fails(tmp_path):
    signals = {f"site{n}": spikes((150 + 10 * n, 0.2 + 0.02 * n), seconds=4) for n in range(8)}
    exam(
        tmp_path,
        *write(tmp_path, **signals, left=spikes((5000, 1.2), seconds=4), right=spikes((300, 0.5), seconds=4)),
    )
    assert {row["outlier"] for row in table(tmp_path)} == {""}
    summary = {row["measure"]: row for row in table(tmp_path, "summary.csv")}
    assert {row["outside"] + row["low"] + row["z"] for row in summary.values()} == {""}
    assert summary["peak_ratio"]["value"] == summary["recruitment_ratio"]["value"] == ""
    for words in (
        "nothing is marked. To get them",
        "Peak ratio Not given: no effort rose",
        "Recruitment ratio Not given: only one unit",
        "seem to be of different muscles (left, right)",
    ):
        assert words in report(tmp_path)


def test_the_peak_ratio_is_given_for_an_effort_that_rises(tmp_path):
    ramp = muscle(1, 6, effort=1, profile="ramp", units=6, distant=20)
    exam(tmp_path, *write(tmp_path, ramp=ramp.samples))
    peak = max(float(row["turns_s"]) / float(row["amplitude_uv"]) for row in table(tmp_path, "turns.csv"))
    assert float(table(tmp_path, "summary.csv")[-1]["value"]) == pytest.approx(peak, abs=1e-3)


def unit(number, site, start_s, stop_s):
    return SimpleNamespace(id=number, unit=SimpleNamespace(site=site), times_s=np.linspace(start_s, stop_s))


@pytest.mark.parametrize(
    ("spans_s", "sites"),
    [
        ([(0, 1.15), (0.2, 1.1), (0.25, 1.15)], [[0, 1, 2]]),
        ([(0, 10), (0, 10), (9.2, 10)], [[0, 1, 2]]),
        ([(0, 5), (0, 5.2), (4.6, 10)], [[0, 1], [2]]),
    ],
    ids=["a brief recording", "recruited in the last second", "a move"],
)
def test_without_numbered_sites_a_unit_begins_one_only_if_it_outlasts_the_others(spans_s, sites):
    units = [unit(number, 1, *span) for number, span in enumerate(spans_s)]
    assert [[unit.id for unit in site] for site in by_site(units, set())] == sites


def test_sites_are_the_learner_s_and_a_unit_from_the_review_lies_where_it_fired():
    # Too brief for their times alone to part them, and one site's units take turns.
    units = [unit(1, 1, 0, 0.9), unit(2, 2, 1, 4), unit(3, 2, 6, 9), unit(4, 3, 9, 12), unit(5, 1, 10, 12)]
    assert [[unit.id for unit in site] for site in by_site(units, {5})] == [[1], [2, 3], [4, 5]]
