import numpy as np
import pytest
from scipy.signal import butter, sosfilt
from support import needle, ward

from emgd_dsp.clean import recording
from emgd_dsp.clean.cleaner import Cleaner
from emgd_dsp.clean.recording import CleanedRecording
from emgd_dsp.settings import DecompositionSettings

RATE_HZ = 20_000.0
KINDS = [
    (ward.hum, "hum", 50),
    (ward.tone, "tone", None),
    (ward.pulses, "pulses", 27.3),
    (ward.buzz, "pulses", 217),
]


def muscle(seconds=5, rate_hz=RATE_HZ, channels=1):
    return needle.signal(seconds, *needle.three_units(seconds), rate_hz=rate_hz, channels=channels).samples


def left(cleaned, original, start_s, stop_s, rate_hz=RATE_HZ):
    """The RMS of the difference's slope, in which a slow baseline does not count."""
    return np.sqrt(
        np.nanmean(np.diff((cleaned - original)[int(start_s * rate_hz) : int(stop_s * rate_hz), 0]) ** 2)
    )


def offline(samples, groups=((0,),)):
    return CleanedRecording(lambda a, b, channels: samples[a:b, channels], len(samples), RATE_HZ, groups)


@pytest.mark.parametrize("rate_hz", [4_000.0, 10_000.0, 48_000.0])
def test_a_clean_signal_comes_out_as_it_went_in(rate_hz):
    samples, cleaner = muscle(rate_hz=rate_hz), Cleaner(rate_hz, [[0]])
    samples[9_000:9_100] = np.nan
    np.testing.assert_array_equal(cleaner.process(0, samples), samples)
    assert cleaner.removed() == []


def test_a_coarse_converter_is_not_taken_for_a_flat_one():
    samples = np.round(muscle() / 25) * 25
    np.testing.assert_array_equal(Cleaner(RATE_HZ, [[0]]).process(0, samples)[2_000:], samples[2_000:])


@pytest.mark.parametrize("rate_hz", [10_000.0, 44_100.0])
@pytest.mark.parametrize(("dirt", "kind", "hz"), KINDS)
def test_interference_is_taken_out_and_named_from_soon_after_its_start_to_its_end(dirt, kind, hz, rate_hz):
    original, cleaner = muscle(6, rate_hz), Cleaner(rate_hz, [[0]])
    samples, cut = ward.added(original, dirt, rate_hz, 1, 4), int(3.9 * rate_hz)
    during, found = cleaner.process(0, samples[:cut]), cleaner.removed()[0]
    cleaned = np.concatenate([during, cleaner.process(cut, samples[cut:])])
    assert found.kind == kind and (hz is None or found.rate_hz == pytest.approx(hz, rel=0.01))
    assert left(cleaned, original, 2.5, 4, rate_hz) < 0.12 * left(samples, original, 2.5, 4, rate_hz)
    assert left(cleaned, original, 4.1, 6, rate_hz) < 0.1
    assert np.isfinite(cleaned[int(2 * rate_hz) : cut]).all()


@pytest.mark.parametrize("hz", [50, 60])
def test_a_large_smooth_hum_is_followed_at_its_own_frequency_through_a_strong_effort(hz):
    noise = np.random.default_rng(0).normal(0, 400, (80_000, 1))
    original = sosfilt(butter(2, 600, fs=RATE_HZ, output="sos"), noise, axis=0).astype(np.float32)
    samples = ward.added(original, lambda t: 2_500 * np.sin(2 * np.pi * hz * t), RATE_HZ)
    cleaner = Cleaner(RATE_HZ, [[0]])
    cleaned = cleaner.process(0, samples)
    assert [found.rate_hz for found in cleaner.removed()] == [pytest.approx(hz, abs=0.03)]
    assert np.std((cleaned - original)[40_000:]) < 100


def test_hum_a_tone_and_pulses_are_taken_out_together():
    original = muscle(7)
    samples = ward.added(original, lambda t: ward.hum(t) + ward.tone(t) + ward.pulses(t), RATE_HZ)
    assert left(Cleaner(RATE_HZ, [[0]]).process(0, samples), original, 5, 7) < 3


@pytest.mark.parametrize("longest", [40, 3_000])
def test_the_result_does_not_depend_on_the_blocks_nor_on_when_the_scout_runs(longest):
    samples = ward.added(muscle(3, channels=2), lambda t: ward.hum(t) + ward.pulses(t) * (t > 1.5), RATE_HZ)
    samples[30_000:30_200] = np.nan
    whole = Cleaner(RATE_HZ, [[0], [1]]).process(0, samples)
    cleaner, cut, rng, at = (
        Cleaner(RATE_HZ, [[0], [1]]),
        np.full_like(samples, np.nan),
        np.random.default_rng(0),
        0,
    )
    while at < len(samples):
        stop = min(at + rng.integers(1, longest), 30_000 if at < 30_000 else len(samples))
        cut[at:stop] = cleaner.process(at, samples[at:stop])
        cleaner.scout()
        at = 30_200 if stop == 30_000 else stop
    np.testing.assert_array_equal(cut, whole)


@pytest.mark.parametrize("ruin", ["step", "burst", "zeros", "rail"])
def test_a_ruined_span_is_lost_and_the_signal_is_back_soon_after(ruin):
    original = muscle(3)
    samples, start, stop = original.copy(), 20_000, 20_080 if ruin == "step" else 26_000
    if ruin == "step":
        samples[start:] += 4_000
    else:
        burst = np.random.default_rng(0).normal(0, 3_000, (stop - start, 1))
        samples[start:stop] = {"burst": burst, "zeros": 0, "rail": 5_000}[ruin]
    cleaned = Cleaner(RATE_HZ, [[0]]).process(0, samples)
    assert np.isnan(cleaned[start:stop]).mean() > 0.9
    assert np.isfinite(cleaned[stop + 600 :]).all()
    assert left(cleaned, original, (stop + 600) / RATE_HZ, 3) < 0.5


def test_the_signal_is_back_at_once_after_a_saturated_amplifier_has_recovered():
    samples = muscle(8)
    samples[60_000:80_000, 0] = np.minimum(10_000 * np.exp(-np.arange(20_000) / 2_500), 2_500)
    assert np.isfinite(Cleaner(RATE_HZ, [[0]]).process(0, samples)[80_600:]).all()


def test_in_a_recording_even_the_first_pulses_are_subtracted():
    original = muscle(3)
    cleaned = offline(ward.added(original, ward.buzz, RATE_HZ, 1)).read(0, len(original), [0])
    assert np.isfinite(cleaned).all() and left(cleaned, original, 1, 1.05) < 3


def test_a_dead_contact_does_not_silence_its_group():
    samples = muscle(2, channels=3)
    samples[10_000:, 1:] = 0
    cleaned = Cleaner(RATE_HZ, [[0, 1], [2]]).process(0, samples)[11_000:]
    assert np.isfinite(cleaned[:, :2]).all() and np.isnan(cleaned[:, 2]).all()


def test_a_recording_is_clean_from_its_first_sample_and_alike_however_it_is_read(monkeypatch):
    monkeypatch.setattr(recording, "CHUNK_S", 3.0)
    monkeypatch.setattr(recording, "MAX_BYTES", 1)
    original = muscle(8, channels=2)
    samples = ward.added(original, ward.hum, RATE_HZ)
    whole, pieces = offline(samples).read(0, len(samples), [1, 0]), offline(samples)
    assert max(left(whole[:, 1:], original, s, s + 0.5) for s in np.arange(0, 8, 0.5)) < 1.5
    np.testing.assert_array_equal(whole[:, 0], samples[:, 1])
    for start in (115_000, 1_000, 52_000):
        np.testing.assert_array_equal(
            pieces.read(start, start + 9_000, [0]), whole[start : start + 9_000, 1:]
        )


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("dirt", [ward.hum, ward.pulses])
def test_units_are_found_under_interference(dirt, live):
    units = needle.three_units(7)
    samples = ward.added(needle.signal(7, *units).samples, dirt, needle.RATE_HZ)
    mups = needle.between(needle.run(needle.Signal(samples, needle.RATE_HZ), live=live).mups, 4)
    needle.assert_units(mups, [times[times > 4] for _, times in units], found=0.85)


def test_nothing_is_learnt_from_hum_that_had_yet_to_be_followed():
    units = needle.three_units(5)
    samples = ward.added(needle.signal(5, *units).samples, lambda t: 6 * ward.hum(t), needle.RATE_HZ)
    mups = needle.between(needle.run(needle.Signal(samples, needle.RATE_HZ), live=True).mups, 3)
    needle.assert_units(mups, [times[times > 3] for _, times in units], found=0.85)


def test_the_cleaning_can_be_turned_off():
    samples = ward.added(needle.signal(2).samples, ward.pulses, needle.RATE_HZ)
    assert len(needle.run(needle.Signal(samples, needle.RATE_HZ)).mups) < 5
    assert (
        len(
            needle.run(
                needle.Signal(samples, needle.RATE_HZ), settings=DecompositionSettings(clean=False)
            ).mups
        )
        > 50
    )


def test_pulses_that_an_amplifier_has_spread_between_samples_are_bridged():
    original, fine_s = muscle(4), np.arange(32 * round(RATE_HZ)) / RATE_HZ / 8
    dirt = sosfilt(butter(2, 7_000, fs=8 * RATE_HZ, output="sos"), ward.pulses(fine_s, 31.7))[::8, None]
    cleaner = Cleaner(RATE_HZ, [[0]])
    cleaned = cleaner.process(0, original + dirt)
    assert left(cleaned, original, 2, 4) < 0.03 * left(original + dirt, original, 2, 4)
    assert np.isnan(cleaned[40_000:]).mean() < 0.05
    assert cleaner.removed()[0].rate_hz == pytest.approx(31.7, rel=0.01)


@pytest.mark.parametrize(("hz", "duty", "cutoff_hz"), [(443.0, 0.5, 40_000), (101.3, 0.05, 4_000)])
def test_pulses_too_close_or_too_soft_to_be_edges_are_followed_as_a_shape(hz, duty, cutoff_hz):
    original, fine_s = muscle(5), np.arange(40 * round(RATE_HZ)) / RATE_HZ / 8
    square = 150.0 * (fine_s * hz % 1 < duty)
    dirt = sosfilt(butter(2, cutoff_hz, fs=8 * RATE_HZ, output="sos"), square)[::8, None]
    cleaner = Cleaner(RATE_HZ, [[0]])
    cleaned = cleaner.process(0, original + dirt)
    assert left(cleaned, original, 3, 5) < 0.25 * left(original + dirt, original, 3, 5)
    assert cleaner.removed()[0].rate_hz == pytest.approx(hz, rel=0.001)
