import csv
import json

import numpy as np
import pytest
from support.command import emgd

from emgd.display.record import MAX_BINS, Record, extremes, high_pass
from emgd.display.splitting import Lasso
from emgd.errors import EmgdError
from emgd.storage import edits as edits_module
from emgd.storage.edits import Add, Drop, EditLog, Mark, Merge, Move, Remove, Rename
from emgd.storage.results import load_results


def train(folder, unit, name="firings.edited.csv"):
    with (folder / name).open() as file:
        return [int(row["sample"]) for row in csv.DictReader(file) if row["unit"] == str(unit)]


def original(folder, unit):
    return train(folder, unit, "firings.csv")


def open_log(folder):
    return EditLog(load_results(folder))


def change(unit, index, /, **fields):
    """Spoils one firing."""

    def spoil(mups):
        for name, value in fields.items():
            mups[name][np.flatnonzero(mups["unit"] == unit)[index]] = value
        return mups

    return spoil


def test_edits_are_saved_beside_the_original_and_can_be_undone_after_reopening(decomposed):
    folder = decomposed()
    before = (folder / "firings.csv").read_bytes()
    one, two = original(folder, 1), original(folder, 2)
    log = open_log(folder)
    for edit in Remove(1, one[0]), Move(1, one[1], 1, one[1] + 3), Move(1, one[2], 2, one[2]), Drop(3):
        log.apply(edit)
    assert train(folder, 1) == [one[1] + 3, *one[3:]]
    assert train(folder, 2) == sorted([*two, one[2]])
    assert (train(folder, 3), train(folder, "")) == ([], original(folder, 3))

    log = open_log(folder)
    for _ in range(4):
        log.undo()
    assert (folder / "firings.edited.csv").read_bytes() == before == (folder / "firings.csv").read_bytes()
    log = open_log(folder)
    log.redo()
    assert train(folder, 1) == one[1:]
    log.apply(Rename(1, "big"))
    with pytest.raises(EmgdError, match="nothing to redo"):
        log.redo()


def test_a_version_1_file_opens(decomposed):
    folder = decomposed()
    one = original(folder, 1)
    open_log(folder).apply(Drop(1))
    digest = json.loads((folder / "edits.json").read_text())["firings_sha256"]
    edits = [
        {"op": "remove", "unit": 1, "sample": one[0]},
        {"op": "add", "unit": 1, "sample": one[0] + 1},
        {"op": "move", "unit": 1, "sample": one[1], "to_unit": 1, "to_sample": one[1] - 1},
        {"op": "merge", "unit": 2, "other": 3, "shift": 0},
        {"op": "rename", "unit": 1, "name": "größte"},
    ]
    content = {"format": "emgd-edits", "version": 1, "firings_sha256": digest, "edits": edits, "undone": []}
    (folder / "edits.json").write_text(json.dumps(content, ensure_ascii=False), "utf-16")
    edited = open_log(folder).edited
    assert edited.mups["sample"][edited.mups["unit"] == 1].tolist() == [one[0] + 1, one[1] - 1, *one[2:]]
    assert (edited.names, 3 in edited.groups) == ({1: "größte"}, False)


def test_an_edit_that_cannot_be_made_changes_nothing(decomposed, truth):
    folder = decomposed()
    log, first, elsewhere = open_log(folder), original(folder, 1)[0], truth.scored[-1]
    for edit, cause in [
        (Drop(999), "no unit 999"),
        (Remove(1, first + 1), "no firing"),
        (Add(1, first + 2), "fires there already"),
        (Add(1, -1), "outside"),
        (Move(1, first, 1, len(truth.samples)), "outside"),
        (Move(1, first, elsewhere, first), "different electrodes"),
        (Merge(1, elsewhere), "different electrodes"),
        (Merge(1, 1), "itself"),
    ]:
        with pytest.raises(EmgdError, match=cause):
            log.apply(edit)
    np.testing.assert_array_equal(log.edited.mups, load_results(folder).mups)
    assert not (folder / "edits.json").exists()


def test_an_edit_that_cannot_be_saved_is_not_made(decomposed):
    folder = decomposed()
    (folder / "firings.edited.csv").mkdir()
    log = open_log(folder)
    with pytest.raises(EmgdError, match="cannot be written"):
        log.apply(Drop(1))
    assert (log.edits, open_log(folder).edits) == ([], [])


def test_two_reviewers_do_not_overwrite_each_other(decomposed):
    folder = decomposed()
    first, second = open_log(folder), open_log(folder)
    first.apply(Drop(1))
    with pytest.raises(EmgdError, match="Another program"):
        second.apply(Drop(2))
    second.apply(Drop(2))
    assert open_log(folder).edits == [Drop(1), Drop(2)]


def test_edits_to_an_earlier_decomposition_are_kept_but_not_applied(decomposed):
    open_log(decomposed()).apply(Drop(1))
    folder = decomposed(change(2, 0, unit=0))
    old = (folder / "edits.json").read_bytes()
    record = Record(folder)
    described = record.describe(1)
    assert [unit["unit"] for unit in described["units"]] == [1, 2, 3]
    assert "earlier decomposition" in described["warnings"][0]
    record.edit(Drop(2))
    assert (folder / "edits.old1.json").read_bytes() == old
    assert (train(folder, 1, "firings.edited.old1.csv"), train(folder, 1)) == ([], original(folder, 1))


@pytest.mark.parametrize(
    ("text", "cause"), [("{", "damaged"), ('{"format": "emgd-edits", "version": 4}', "later emgd")]
)
def test_an_unreadable_log_is_refused_and_left_alone(decomposed, text, cause):
    folder = decomposed()
    (folder / "edits.json").write_text(text)
    with pytest.raises(EmgdError, match=cause):
        open_log(folder)
    assert (folder / "edits.json").read_text() == text


def test_a_rough_click_adds_the_firing_at_its_true_place_and_empties_the_residual(decomposed):
    true = original(decomposed(), 1)
    record = Record(folder := decomposed(change(1, 10, unit=0)))

    def left():
        return np.ptp(record.stretch(1, true[10] - 20, true[10] + 20)["residual"]["low"])

    before = left()
    record.edit(Add(1, true[10] + 12))
    assert train(folder, 1)[10] == pytest.approx(true[10], abs=1)
    assert train(folder, "") == []
    assert left() < before / 3


def test_merging_aligns_the_two_templates_and_counts_a_shared_firing_once(decomposed, truth):
    true = original(decomposed(), 1)

    def split(mups):
        twin = np.flatnonzero(mups["unit"] == 1)[::2]
        shared = mups[twin[:1]]
        mups["unit"][twin], mups["sample"][twin] = 99, mups["sample"][twin] + 7
        return np.sort(np.concatenate([mups, shared]), order="sample")

    folder = decomposed(split, waveforms={99: np.roll(truth.waveforms[1], -7, axis=1)})
    Record(folder).edit(Merge(99, 1))
    assert (train(folder, 1), train(folder, 99)) == (true, [])


def test_doubts_are_where_the_faults_are(decomposed):
    folder = decomposed()
    assert Record(folder).describe(1)["doubts"] == []
    one, two, three = (original(folder, unit) for unit in (1, 2, 3))

    def spoil(mups):
        extra = mups[mups["unit"] == 3][5:6]
        extra["sample"] += 100
        return np.concatenate([change(2, 4, certainty=0.8)(change(1, 10, unit=0)(mups)), extra])

    doubts = Record(decomposed(spoil)).describe(1)["doubts"]
    assert {(doubt["kind"], doubt["unit"], doubt["sample"]) for doubt in doubts} == {
        ("missed", 1, (one[9] + one[11]) // 2),
        ("uncertain", 2, two[4]),
        ("short", 3, three[5] + 100),
    }


def test_peaks_and_gaps_survive_the_reduction():
    samples = np.zeros(100 * MAX_BINS - 7, np.float32)
    samples[[12_345, -1]] = 900, -700
    samples[1000:1250] = np.nan
    reduced = extremes(0, samples)
    assert (reduced["step"], reduced["high"][123], reduced["low"][-1]) == (100, 900, -700)
    assert np.flatnonzero(np.isnan(reduced["low"])).tolist() == [10, 11]


def test_the_high_pass_takes_the_baseline_and_leaves_spikes_and_gaps_in_place():
    samples = np.linspace(500, 800, 2000, dtype=np.float32)
    samples[700] += 100
    samples[1200:1210] = np.nan
    sharp = high_pass(samples, 500, 10_000)
    assert np.nanargmax(sharp) == 700
    assert np.nanmax(abs(sharp[800:])) < 1
    np.testing.assert_array_equal(np.isnan(sharp), np.isnan(samples))


def around_the_right_cluster(record, unit):
    places = record.features(unit).axes["shape1"]
    middle, far = float(np.quantile(places, [0.1, 0.9]).mean()), 1e6
    return Lasso(unit, ("shape1", "time"), [(middle, -far), (far, -far), (far, far), (middle, far)])


def test_a_split_parts_two_units_and_each_edit_renews_templates_and_validity(decomposed, truth):
    true = [original(decomposed(), unit) for unit in (2, 3)]
    record = Record(folder := decomposed())

    def units():
        return {unit["unit"]: unit for unit in record.describe(1)["units"]}

    record.log.apply(Merge(2, 3))
    assert units()[2]["edited"] and not units()[2]["train"]["valid"]
    record.split(around_the_right_cluster(record, 2))
    new = max(units())
    assert new > max(truth.scored) and record.describe(1)["undo"]["to_unit"] == new
    for unit in 2, new:
        own = set(train(folder, unit))
        source = max((2, 3), key=lambda other: len(own & set(true[other - 2])))
        assert len(own ^ set(true[source - 2])) <= 2
        assert units()[unit]["train"]["valid"]
        size_uv = np.ptp(truth.waveforms[source])
        assert units()[unit]["measures"]["amplitude_uv"] == pytest.approx(size_uv, rel=0.1)
        assert np.ptp(record.reviewed.units[unit][1].waveform) == pytest.approx(size_uv, rel=0.1)
    with pytest.raises(EmgdError, match="but not all"):
        record.split(Lasso(2, ("time", "time"), [(-3, -3), (-2, -3), (-2, -2)]))


def test_a_new_unit_gathers_the_unassigned_mups_of_its_shape(decomposed):
    true = np.array(original(decomposed(), 3))

    def spoil(mups):
        lost = np.isin(mups["unit"], (2, 3))
        mups["sample"][lost] += np.random.default_rng(0).integers(-4, 5, lost.sum())
        mups["unit"][lost] = 0
        return mups

    record = Record(folder := decomposed(spoil))
    unassigned = len(original(folder, ""))
    record.create(1, int(true[5]) + 3)
    new = record.describe(1)["units"][-1]
    assert np.abs(np.subtract.outer(new["samples"], true)).min(axis=1).max() <= 1
    assert len(new["samples"]) > 0.7 * len(true) and new["train"]["valid"]
    assert len(train(folder, "")) == unassigned - len(new["samples"])


def test_the_tables_report_and_exports_can_be_had_with_the_edits(decomposed):
    folder = decomposed()
    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    record = Record(folder)
    for edit in Drop(3), Mark(1, -3, 4.5), Rename(1, "=big"), Mark(2, -1, 1), Mark(2):
        record.edit(edit)
    with pytest.raises(EmgdError, match="before its end"):
        record.edit(Mark(1, 2, 1))
    emgd(folder, "export", folder, "--export", "all")
    with (folder / "edited/units.csv").open() as file:
        rows = {int(row["unit"]): row for row in csv.DictReader(file)}
    assert 3 not in rows and rows[2]["duration_note"] == ""
    assert [rows[1][name] for name in ("duration_ms", "duration_note", "name")] == [
        "7.5",
        "set in review",
        "'=big",
    ]
    assert "with 5 edits from a review" in (folder / "edited/report.html").read_text(encoding="utf-8")
    assert np.load(folder / "edited/sorting.npz")["unit_ids"].tolist() == list(rows)
    assert before == {name: (folder / name).read_bytes() for name in before}


def test_a_long_record_s_firings_are_written_later_and_any_number_of_edits_can_be_undone(
    decomposed, monkeypatch
):
    monkeypatch.setattr(edits_module, "MAX_ROWS_AT_ONCE", 10)
    monkeypatch.setattr(edits_module, "CHECKPOINT_EDITS", 3)
    folder = decomposed()
    log, one = open_log(folder), original(folder, 1)
    for sample in one[:20]:
        log.apply(Remove(1, sample))
    assert not (folder / "firings.edited.csv").exists()
    open_log(folder).flush()  # as after a crash
    assert train(folder, 1) == one[20:]
    for left in range(19, -1, -1):
        log.undo()
        assert log.edited.mups["sample"][log.edited.mups["unit"] == 1].tolist() == one[left:]
