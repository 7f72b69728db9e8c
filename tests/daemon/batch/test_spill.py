import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from support.results import made_results

from emgd.batch import spill as spill_module
from emgd.batch.spill import Spilled, open_spill
from emgd.batch.unit_table import unit_table
from emgd.storage import tables
from emgd.storage.exports import EXPORTS
from emgd.storage.results import save_results
from emgd_dsp.records import MUP, REVISION, apply_revisions


def random_mups(rng, count, length, groups):
    mups = np.zeros(count, MUP)
    mups["sample"], mups["group"] = rng.integers(0, length, count), rng.integers(0, groups, count)
    mups["unit"] = rng.choice([0, 3, 7], count)
    return mups


@pytest.mark.parametrize("revised", [False, True])
def test_rows_come_back_as_they_would_stand_in_memory(tmp_path, monkeypatch, revised):
    monkeypatch.setattr(spill_module, "PART_SAMPLES", 16)
    monkeypatch.setattr(spill_module, "BATCH_ROWS", 50)
    rng, made = np.random.default_rng(1), made_results(tmp_path)
    mups = random_mups(rng, 400, 100, 2)  # so many share a sample, whose order is the hard part
    revisions = np.zeros(200, REVISION)
    revisions[["old_sample", "group", "old_unit"]] = mups[::2][["sample", "group", "unit"]]
    revisions["sample"], revisions["unit"] = revisions["old_sample"] + rng.integers(-3, 4, 200), 7
    revisions["old_unit"][::3] = 0
    manifest = replace(made.manifest, length=100, settings={"live": True, "revised": revised})
    expected = mups[np.lexsort((mups["group"], mups["sample"]))]
    if revised:
        expected = apply_revisions(expected, revisions)

    with open_spill(tmp_path, 2) as spill:
        for part in np.array_split(mups, 7):
            spill.take_mups(part)
        spill.revisions.append(revisions)
        results = Spilled(made.folder, manifest, made.banks, spill)
        assert np.concatenate(list(results.mup_parts())).tolist() == expected.tolist()
        assert results.mups_of(1).tolist() == expected[expected["group"] == 1].tolist()
        assert np.concatenate(list(results.revision_parts())).tolist() == revisions.tolist()


def test_writing_the_results_never_holds_all_the_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(spill_module, "PART_SAMPLES", 500)
    monkeypatch.setattr(tables, "BATCH_ROWS", 100)
    rng, made = np.random.default_rng(2), made_results(tmp_path)
    groups, recording = 32, made.open_recording()
    manifest = replace(made.manifest, groups=((0,),) * groups)

    def peak(count):
        tracemalloc.start()
        try:
            with open_spill(tmp_path, groups) as spill:
                for _ in range(count // 2_000):
                    spill.take_mups(random_mups(rng, 2_000, made.length, groups))
                results = Spilled(made.folder, manifest, made.banks, spill)
                save_results(results, unit_table(results, recording))
                EXPORTS["spikeinterface"].write(results, recording, tmp_path / "sorting.npz")
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(42_000) - peak(2_000) < 0.25 * 40_000 * MUP.itemsize
