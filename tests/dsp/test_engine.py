"""The live engine, through its outer interface."""

from typing import get_args

import numpy as np
import pytest
from support.needle import FULL, A, B, Live, between, changes, follow, run, scaled, signal, three_units, train

from emgd_dsp.engine import LiveEngine
from emgd_dsp.errors import DataError
from emgd_dsp.methods.table import METHODS
from emgd_dsp.records import MUP, REVISION
from emgd_dsp.settings import Method


def test_every_method_that_a_user_can_name_is_in_the_table():
    assert set(METHODS) == set(get_args(Method))


@pytest.mark.parametrize("longest", [7, 3_000, 200_000])
def test_blocks_cut_in_any_way_give_what_decompose_gives(longest):
    record = signal(9.55, *three_units(9.55), channels=2)  # longer than the engine's history
    record.samples[41_234:43_000, 1] = record.samples[69_990:70_010] = np.nan
    expected, updates = run(record, [[0], [1]], live=True), []
    engine = LiveEngine(record.rate_hz, 2, [[0], [1]], FULL, on_update=updates.append)
    cuts = np.cumsum(np.random.default_rng(0).integers(0, longest, len(record.samples)))
    blocks = np.split(record.samples.astype(float), cuts[cuts < len(record.samples)])
    mups = np.concatenate([engine.process(block) for block in blocks], dtype=MUP)
    engine.finish()
    assert np.count_nonzero(mups["unit"]) > 400
    assert mups[np.lexsort((mups["group"], mups["sample"]))].tolist() == expected.mups.tolist()
    revisions = np.concatenate([update.revisions for update in updates], dtype=REVISION)
    assert revisions.tolist() == expected.revisions.tolist()


def test_a_block_of_the_wrong_shape_is_refused():
    with pytest.raises(DataError, match=r"give \(samples, 2\)"):
        LiveEngine(10_000, 2, [[0, 1]], FULL).process(np.zeros((2, 100)))


@pytest.mark.parametrize("dropped", [0, 1], ids=["the larger", "the smaller"])
def test_a_dropped_unit_takes_no_other_with_it(dropped):
    """Two like units fire freely, and then in turn, as the two halves of one unit would."""
    turns = train(6, 20, 14, cv=0.05)
    trains = [*train(0.05, 6, 9), *turns[::2]], [*train(0.08, 6, 11.3), *turns[1::2]]
    live = Live(signal(20, (A, trains[0]), (scaled(A, 0.6), trains[1]), (B, train(0.1, 20, 12.5))))
    live.until(5)
    units = [follow(live.mups, times)[0] for times in trains]
    assert len(set(units) & set(live.published)) == 2
    live.learner.drop(units[dropped])
    assert not changes(live.until(20), "merged")
    times = np.array(trains[1 - dropped])
    unit, found, right = follow(between(live.mups, 15), times[times > 15])
    assert (unit, found > 0.9, right > 0.9) == (units[1 - dropped], True, True)


def test_merged_and_dropped_units_stay_in_the_banks_as_withdrawn():
    live = Live(signal(5, *three_units(5)))
    live.until(4)
    live.learner.split(1)
    live.until(4.2)
    live.learner.merge(1, 4)
    live.learner.drop(2)
    live.until(4.4)
    units = live.engine.banks()[0].units
    assert [(unit.id, unit.published) for unit in units] == [(1, True), (2, False), (3, True), (4, False)]
