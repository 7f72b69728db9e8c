import itertools

import numpy as np
import pytest
from support.amplifiers import Quattrocento
from support.daemon import Daemon, eventually, until
from support.grids import RATE_HZ, agreements, precisions, simulated, well_found

import emgd
from emgd.events import Firing, Movement
from emgd.service.judging import Judge
from emgd.storage import bank_file
from emgd.storage.decoder_file import save_decoder
from emgd_drivers.stream.ring import Ring
from emgd_dsp.engine import LiveEngine
from emgd_dsp.movement.decoder import Recipe
from emgd_dsp.movement.session import Session, Trial
from emgd_dsp.movement.training import tabulate, train
from emgd_dsp.movement.windows import Window
from emgd_dsp.records import MUP
from emgd_dsp.settings import DecompositionSettings

GROUPS = (tuple(range(32)),)


def engine_for(rate_hz=RATE_HZ, **more):
    return LiveEngine(rate_hz, 32, GROUPS, DecompositionSettings(), **more)


def played(engine, samples, block=200):
    return np.concatenate(
        [engine.process(samples[at : at + block]) for at in range(0, len(samples), block)], dtype=MUP
    )


@pytest.mark.parametrize(("rate_hz", "contacts"), [(2048.0, 16), (10240.0, 32)])
def test_units_appear_by_themselves_though_a_lead_is_knocked(rate_hz, contacts):
    samples, firings = simulated(rate_hz=rate_hz, contacts=contacts, channels=contacts)
    jolt = 2e4 * np.outer(np.hanning(rate_hz // 10), np.random.default_rng(0).normal(1, 0.5, contacts))
    samples[round(4 * rate_hz) :][: len(jolt)] += jolt
    engine = LiveEngine(rate_hz, contacts, [range(contacts)], DecompositionSettings())
    mups = played(engine, samples)
    assert engine.banks()[0].grid
    assert len(well_found(mups, firings, rate_hz, after_s=7)) >= contacts // 4


def test_a_firing_comes_within_30_ms_of_its_peak_however_the_stream_is_cut():
    samples, firings = simulated(6)
    engine, delays = engine_for(), []
    parts = [(at + 3, engine.process(samples[at : at + 3])) for at in range(0, len(samples), 3)]
    mups = np.concatenate([part for _, part in parts], dtype=MUP)
    np.testing.assert_array_equal(mups, played(engine_for(), samples, 5000))
    sent = np.concatenate([np.full(len(part), at) for at, part in parts])
    for true, unit in well_found(mups, firings, after_s=5).items():
        peaks, own = firings["sample"][firings["unit"] == true], mups["unit"] == unit
        delays += list(sent[own] - peaks[np.abs(mups["sample"][own, None] - peaks).argmin(1)])
    assert 0 < np.median(delays) / RATE_HZ < 0.03


def test_ids_last_through_a_rest_in_which_nothing_fires():
    samples, firings = simulated(30, profile="rest", period_s=30.0, hum_uv=50.0)
    changes = []
    mups = played(engine_for(on_update=lambda update: changes.extend(update.changes)), samples[: 22 * 2048])
    assert not np.any((mups["unit"] > 0) & (abs(mups["sample"] / RATE_HZ - 15) < 2.8))
    kept = well_found(mups, firings[firings["sample"] < 22 * 2048], after_s=8)
    assert len(kept) >= 6
    for kind in ("silent", "returned"):
        assert set(kept.values()) <= {change.unit for change in changes if change.kind == kind}


def test_a_contact_that_fails_is_left_out_and_taken_back():
    samples, firings = simulated(30, units=16)
    samples[6 * 2048 : 8 * 2048, 5] += np.random.default_rng(0).normal(0, 3000, 2 * 2048)
    seen = []
    engine = engine_for(on_update=lambda update: seen.extend(update.sightings))
    early = played(engine, samples[: 12 * 2048])
    assert not engine.banks()[0].whitening[:, 5].any()
    mups = np.concatenate([early, played(engine, samples[12 * 2048 :])], dtype=MUP)
    assert {sighting.what[:2] for sighting in seen} == {(5, "bad")}
    assert engine.banks()[0].whitening[:, 5].any()
    assert (
        len(
            set(well_found(mups, firings, after_s=9).values())
            & set(early["unit"][early["sample"] < 6 * 2048])
        )
        >= 4
    )


def test_a_saved_bank_brings_its_ids_back_and_gives_none_to_another_muscle(tmp_path):
    samples, firings = simulated(20)
    first, half = engine_for(), 10 * 2048
    before = well_found(played(first, samples[:half]), firings[firings["sample"] < half], after_s=7)
    saved = bank_file.SavedBank(RATE_HZ, GROUPS, first.learner.next_id, tuple(first.learner.banks()))
    bank_file.save(tmp_path / "bank.json", saved)
    known = {"banks": bank_file.load(tmp_path / "bank.json").banks, "next_id": saved.next_id}

    mups = played(engine_for(**known), samples[half:])
    mups["sample"] += half
    after = well_found(mups, firings, after_s=17)
    assert len(before.items() & after.items()) >= 6
    assert all(after[true] == before[true] for true in before.keys() & after.keys())

    for seed in (1, 2):  # each has a unit that passes for a saved one
        strange = played(engine_for(**known), simulated(6, seed=seed)[0])["unit"]
        assert strange.any()
        assert strange[strange > 0].min() >= saved.next_id

    alone, waveform = simulated(8, effort=0.0)[0], saved.banks[0].published()[1].waveform.T
    for at in np.cumsum(np.random.default_rng(0).integers(140, 200, 90)):
        alone[at : at + len(waveform)] += waveform
    assert set(played(engine_for(**known), alone)["unit"]) - {0} == {1}


def test_a_user_drops_splits_and_merges_units():
    samples, firings = simulated(14)
    engine = engine_for()
    mups = played(engine, samples[: 8 * 2048])
    (true, dropped), (_, cut), *_ = well_found(mups, firings[firings["sample"] < 8 * 2048], after_s=5).items()
    engine.learner.drop(dropped)
    engine.learner.split(cut)
    part = engine.learner.next_id - 1
    assert part in engine.learner.banks()[0].published()
    engine.learner.merge(part, cut)
    later = played(engine, samples[8 * 2048 :])
    found = agreements(later, firings, after_s=9)
    assert not any(other == true and share > 0.5 for other, share in found.values())
    assert found[cut][1] > 0.85
    assert part not in found


def test_a_decoder_tells_two_muscles_apart_by_a_grid_s_units(tmp_path):
    muscles = {name: simulated(10, units=12, seed=seed)[0] for seed, name in enumerate(("open", "close"))}
    engine, trials = engine_for(), []
    for repetition in range(5):  # the units appear in the first two
        for name, samples in muscles.items():
            start, part = engine.position, samples[4096 * repetition :][:4096]
            part = np.vstack([part, simulated(1, effort=0.0)[0]])
            mups = (mups := played(engine, part))[mups["unit"] > 0]
            firings = np.column_stack([mups["sample"] - start, mups["unit"], mups["group"]])
            trials += [Trial(name, repetition - 1, part, 4096, firings)] * (repetition > 1)
    session = Session(RATE_HZ, tuple(map(str, range(32))), tuple(muscles), tuple(trials), GROUPS)
    recipe = Recipe(("unit-rate",))
    decoder, _ = train(tabulate(session.without(repetitions=[3]), recipe.features), recipe)
    windows = [Window(trial.samples[2600:3010], 3010, trial.firings) for trial in trials[-2:]]
    assert list(decoder.decide(windows)[0]) == ["open", "close"]

    save_decoder(tmp_path / "arm.decoder", decoder)
    saved = bank_file.SavedBank(RATE_HZ, GROUPS, engine.learner.next_id, tuple(engine.learner.banks()))
    bank_file.save(tmp_path / "arm.bank", saved)
    options = "--channels", "1-32", "--bank", "arm.bank", "--decoder", "arm.decoder"
    with (
        Quattrocento(np.vstack(list(muscles.values())), rate_hz=2048) as device,
        Daemon(tmp_path, device.spec, *options) as daemon,
    ):
        daemon.wait_running()
        client = daemon.client(["movement"])
        for name in muscles:
            until(client, lambda event, name=name: isinstance(event, Movement) and event.movement == name)


def test_the_daemon_keeps_a_fast_grid_whole_when_its_groups_are_to_be_found(tmp_path):
    with (
        Quattrocento(simulated(rate_hz=10240.0)[0]) as device,
        Daemon(tmp_path, device.spec, "--channels", "1-32", "--group", "auto") as daemon,
    ):
        daemon.wait_running()
        client = daemon.client(["firing"])
        eventually(lambda: "is that of a surface grid" in daemon.log)
        until(client, lambda event: isinstance(event, Firing))
        assert [list(group) for group in client.status().groups] == [list(range(1, 33))]


def test_a_grid_that_has_no_bank_yet_is_learning_and_not_a_misplaced_needle():
    samples, _ = simulated(rate_hz=10240.0)
    ring = Ring(32, len(samples))
    ring.write(0, samples)
    judge = Judge(ring, 10240.0, GROUPS, full=True, grids=True)
    judge.step({})
    assert judge.verdicts[0].verdict == "learning"


def test_a_learner_that_is_starved_finds_fewer_units_but_no_ghost():
    muscles = [simulated(16, seed=seed, profile="ramp", period_s=8.0) for seed in (0, 1)]
    engine = LiveEngine(RATE_HZ, 64, [range(32), range(32, 64)], DecompositionSettings(), adoption_turns=20)
    step, turns = engine.learner.step, itertools.count()
    engine.learner.step = lambda *now: step(*now) if next(turns) % 13 == 12 else None
    samples = np.hstack([samples for samples, _ in muscles])
    samples[9 * 2048 : 10 * 2048] = np.nan  # as when the hot path skips
    mups = played(engine, samples)
    for group, (_, firings) in enumerate(muscles):
        shares = [share for _, share in precisions(mups[mups["group"] == group], firings).values()]
        assert len(shares) >= 3
        assert min(shares) > 0.8


@pytest.mark.parametrize("effort", [0.05, 0.3])
def test_a_fast_grid_stays_whole_when_its_groups_are_to_be_found(effort):
    samples, _ = simulated(6, rate_hz=10240.0, effort=effort)
    decomposer = emgd.Decomposer(10240, 32, groups="auto")
    firings = [firing for block in np.split(samples, 60) for firing in decomposer.process(block)]
    assert decomposer.groups == [list(range(1, 33))]
    whole = emgd.decompose(samples, 10240, groups="auto", live=True).firings
    assert len(firings) > 20
    assert sorted(firing.sample for firing in firings) == sorted(whole["sample"][whole["unit"] > 0])
