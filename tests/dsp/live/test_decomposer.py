"""The hot path alone, with a bank that was learnt beforehand."""

import dataclasses
import itertools

import numpy as np
import pytest
from support.needle import (
    FULL,
    A,
    B,
    C,
    assert_units,
    between,
    follow,
    hot_path,
    learnt,
    scaled,
    signal,
    three_units,
    train,
    units_at,
)

from emgd_dsp.errors import DataError
from emgd_dsp.live.decomposer import NeedleDecomposer
from emgd_dsp.live.packing import pack
from emgd_dsp.live.state import TICK_RATE_HZ

RATES_HZ = [4_000.0, 10_000.0, 23_437.5, 31_250.0, 50_000.0]


def feed(decomposer, samples, spans, sizes, origin=0):
    rows, sizes = [], itertools.cycle(sizes)
    for start, stop in spans:
        while start < stop:
            end = min(stop, start + next(sizes))
            rows += decomposer.process(origin + start, samples[start:end]).tolist()
            start = end
    return rows


@pytest.mark.parametrize("rate_hz", RATES_HZ)
@pytest.mark.parametrize("gaps", [False, True])
def test_the_output_does_not_depend_on_the_blocks(rate_hz, gaps):
    bank, _ = learnt(rate_hz)
    samples = signal(1.5, *three_units(1.5, 1), rate_hz=rate_hz, seed=1).samples
    spans_s = [(0, 0.3), (0.3005, 0.6), (0.62, 0.9), (1.1, 1.5)] if gaps else [(0, 1.5)]
    spans = [(round(start * rate_hz), round(stop * rate_hz)) for start, stop in spans_s]
    whole = feed(hot_path(bank), samples, spans, [len(samples)])
    assert sum(row[2] > 0 for row in whole) > 35
    for sizes in ([32], [1, 7, 0, 300, 2], [2049, 2047]):
        assert feed(hot_path(bank), samples, spans, sizes) == whole


@pytest.mark.parametrize("rate_hz", RATES_HZ)
def test_every_rate_gives_the_firings_after_a_bounded_delay(rate_hz):
    (bank, known), units = learnt(rate_hz), three_units(2, 1)
    samples, decomposer = signal(2, *units, rate_hz=rate_hz, seed=1).samples, hot_path(bank)
    block, found, delays_ms = round(rate_hz / 4000), [], []
    for first in range(0, len(samples), block):
        if len(mups := decomposer.process(first, samples[first : first + block])):
            found.append(mups)
            delays_ms += list((first + block - mups["sample"]) * 1000 / rate_hz)
    assert assert_units(np.concatenate(found), [times for _, times in units], rate_hz) == known
    assert min(delays_ms) > 0
    assert np.median(delays_ms) < 4
    assert max(delays_ms) < 8


def test_64_channels_are_each_decomposed_as_if_alone():
    bank, _ = learnt()
    records = [signal(0.5, *three_units(0.5, seed), seed=seed).samples for seed in range(64)]
    decomposer = NeedleDecomposer(bank.rate_hz, 64, [[63 - g] for g in range(64)], FULL)
    for g in range(64):
        decomposer.adopt(pack(dataclasses.replace(bank, group=g)))
    mups = decomposer.process(0, np.hstack(records))
    for g in range(64):
        alone = hot_path(bank).process(0, records[63 - g])
        assert np.count_nonzero(alone["unit"]) >= 10
        assert mups[mups["group"] == g][["sample", "unit"]].tolist() == alone[["sample", "unit"]].tolist()


@pytest.mark.parametrize("rate_hz", [23_437.5, 31_250.0])
@pytest.mark.parametrize("origin", [2**31 - 5000, 2**32 - 5000, 2**42 + 1])
def test_a_long_gap_to_a_huge_counter_changes_nothing(rate_hz, origin):
    (bank, known), units = learnt(rate_hz), three_units(1.5, 1)
    samples, decomposer = signal(1.5, *units, rate_hz=rate_hz).samples, hot_path(bank)
    decomposer.process(0, samples)
    mups = decomposer.process(origin, samples)
    mups["sample"] -= origin
    assert assert_units(mups, [times for _, times in units], rate_hz) == known


def test_a_counter_that_runs_back_is_refused():
    decomposer, samples = NeedleDecomposer(10_000, 1, [[0]], FULL), np.zeros((10, 1), np.float32)
    decomposer.process(100, samples)
    with pytest.raises(ValueError, match="comes after"):
        decomposer.process(105, samples)


@pytest.mark.parametrize(("rate_hz", "channels"), [(3999, 1), (50_001, 1), (10_000, 0), (10_000, 65)])
def test_a_stream_beyond_the_limits_is_refused(rate_hz, channels):
    with pytest.raises(DataError, match="cannot be decomposed"):
        NeedleDecomposer(rate_hz, channels, [[0]], FULL)


def test_the_template_and_the_firing_statistics_follow_the_signal():
    bank, (a, _, _) = learnt()
    times, decomposer = train(0.05, 10, 13, cv=0.05), hot_path(bank)
    slot = [unit.id for unit in bank.units].index(a)
    record = signal(10, (lambda time: scaled(A, 1 + 0.2 * min(time / 5, 1)), times))
    assert assert_units(decomposer.process(0, record.samples), [times]) == [a]
    before, after = pack(bank).shapes["template"][slot], decomposer._shapes["template"][slot]
    assert after @ before / (before @ before) == pytest.approx(1.2, abs=0.05)
    assert TICK_RATE_HZ / decomposer._units["interval"][0, slot] == pytest.approx(13, abs=0.7)


def overlapping(lags_ms):
    """Fire A, B and perhaps C together. Return the MUPs, the share found of each, and the false firings."""
    bank, known = learnt()
    trains = [train(0.2, 2.2, 11, cv=0.03) + lag / 1000 for lag in lags_ms]
    mups = hot_path(bank).process(0, signal(2.3, *zip((A, B, C), trains, strict=False)).samples)
    hits = [
        np.count_nonzero(units_at(mups[mups["unit"] == unit], times, within_ms=0.2))
        for unit, times in zip(known, trains, strict=False)
    ]
    return mups, np.array(hits) / len(trains[0]), np.count_nonzero(mups["unit"]) - sum(hits)


@pytest.mark.parametrize(
    "lags_ms", [(0, 0.25), (0, -0.25), (0, -0.45), (0, 1), (0, 2.2), (0, 0.7, -0.6), (0, 1.3, 2.4)], ids=str
)
def test_overlapping_mups_are_resolved(lags_ms):
    """A and B have opposite signs, so at small lags they partly cancel."""
    mups, found, false = overlapping(lags_ms)
    assert found.min() > 0.85
    assert false <= 1
    assert mups["superimposed"].mean() == pytest.approx(float(abs(lags_ms[1]) < 2), abs=0.1)


@pytest.mark.parametrize("lags_ms", [(0, 0), (0, 0.1), (0, 0.1, 0.3)], ids=str)
def test_mups_that_all_but_cancel_are_detected_and_given_to_no_wrong_unit(lags_ms):
    mups, _, false = overlapping(lags_ms)
    assert len(mups) >= 20
    assert false == 0


def test_a_true_doublet_is_allowed():
    bank, (a, _, _) = learnt()
    times = train(0.05, 3, 10)
    doublets = times[[8, 20]] + [0.006, 0.012]
    mups = hot_path(bank).process(0, signal(3, (A, times), (A, doublets)).samples)
    assert units_at(mups, doublets)[:, a].tolist() == [1, 1]
    assert not mups["superimposed"].any()


def test_the_firing_pattern_invents_nothing():
    bank, (a, _, _) = learnt()
    times = np.delete(np.arange(0.05, 3, 0.1), [10, 15, 16, 22])
    mups = hot_path(bank).process(0, signal(5, (A, times)).samples)
    assert assert_units(mups, [times], found=1, right=1) == [a]


def test_a_narrowed_search_still_finds_the_units():
    (bank, known), units = learnt(), three_units(2, 1)
    decomposer = hot_path(bank)
    decomposer.shallow = True
    assert decomposer.shallow
    mups = decomposer.process(0, signal(2, *units).samples)
    assert assert_units(mups, [times for _, times in units], found=0.85) == known


def test_without_a_bank_mups_are_detected_and_the_threshold_follows_the_noise():
    times = train(0.05, 5, 10)
    samples = signal(5, (A, times)).samples
    samples[20_000:] += signal(3, noise_uv=15, seed=1).samples
    mups = NeedleDecomposer(10_000, 1, [[0]], FULL).process(0, samples)
    assert not mups["unit"].any()
    late = between(mups, 3)
    late["unit"] = 1
    assert min(follow(late, times[times > 3])[1:]) > 0.9
