import numpy as np
import pytest
from scipy.signal import butter, sosfilt, sosfiltfilt

from emgd_dsp.decompose import decompose
from emgd_dsp.quantify.residual import lead_samples
from emgd_dsp.records import MUP
from emgd_dsp.settings import DecompositionSettings
from emgd_dsp.simulate.scene import Scene
from emgd_dsp.simulate.simulator import simulate
from emgd_dsp.trust.errors import Errors, train_errors
from emgd_dsp.trust.signs import signal_sign
from emgd_dsp.trust.verdict import _implausible, judge_group

RATE = 15_000


@pytest.fixture(scope="module")
def muscle():
    return simulate(Scene(rate_hz=RATE, units=5, seed=3), 6).samples


def verdict_of(samples, rate_hz=RATE, keep=None):
    samples = np.asarray(samples, np.float32)
    signal = len(samples), rate_hz, [range(samples.shape[1])]
    found = decompose(lambda start, stop, _: samples[start:stop], *signal, DecompositionSettings())
    units = sorted(found.banks[0].units, key=lambda unit: -np.ptp(unit.waveform))[:keep]
    waveforms = {unit.id: unit.waveform for unit in units}
    found.mups["unit"] *= np.isin(found.mups["unit"], list(waveforms))
    errors = {unit: train_errors(found.mups, unit, rate_hz) for unit in waveforms}
    return judge_group(lambda a, b: samples[a:b], (0, len(samples)), rate_hz, found.mups, waveforms, errors)


def noise(shape):
    return np.random.default_rng(0).normal(0, 100, shape)


def unsigned(x):
    return 0.195 * (np.round(x / 0.195) + 32768).astype(np.uint16).view(np.int16)


def surface(x):
    return sosfilt(butter(2, (20, 200), "bandpass", fs=RATE, output="sos"), 10 * noise(x.shape), axis=0)


def narrow(x):
    return sosfiltfilt(butter(4, (20, 450), "bandpass", fs=RATE, output="sos"), x, axis=0)


def test_a_clear_muscle_is_complete_also_with_lost_samples(muscle):
    samples = muscle.copy()
    samples[RATE : RATE + 2_000] = np.nan
    verdict = verdict_of(samples)
    assert (verdict.word, verdict.cause, verdict.remedy) == (
        "complete",
        None,
        "",
    ) and verdict.explained > 0.93


def test_one_loud_artefact_does_not_fail_the_rest(muscle):
    samples = muscle.copy()
    samples[-300:-150] += 200 * noise((150, 1))
    assert verdict_of(samples).explained > 0.85


def test_one_clean_unit_of_five_is_not_complete(muscle):
    verdict = verdict_of(muscle, keep=1)
    assert verdict.word != "complete" and verdict.explained < 0.6 and verdict.remedy


def test_too_strong_an_effort_is_named():
    verdict = verdict_of(simulate(Scene(rate_hz=10_000, units=80, distant=200), 4).samples, 10_000)
    assert verdict.word in ("partial", "failed") and verdict.cause == "effort"


@pytest.mark.parametrize(
    ("spoil", "words", "cause", "said"),
    [
        (unsigned, ["failed"], "unsigned", "unsigned counts"),
        (np.abs, ["failed"], "rectified", "rectified"),
        (surface, ["failed"], "surface", "on the skin"),
        (narrow, ["partial", "failed"], "narrow", "too narrow"),
        (lambda x: noise(x.shape), ["empty"], "noise", "white noise"),
        (lambda x: 0 * x, ["empty"], "flat", "flat"),
        (lambda x: x * np.nan, ["empty"], "lost", "lost"),
        (lambda x: x * 1_000, ["partial"], "scale", "scale"),
        (lambda x: x[: RATE // 2], ["failed", "partial"], "short", "too short"),
        (lambda x: x[:20], ["empty"], "short", "too short"),
    ],
)
def test_each_fault_ends_in_its_cause(muscle, spoil, words, cause, said):
    verdict = verdict_of(spoil(muscle[: 4 * RATE]))
    assert verdict.word in words and verdict.cause == cause and said in verdict.message and verdict.remedy


def test_a_needle_among_blunt_mups_is_told_to_move():
    distant = simulate(Scene(rate_hz=RATE, units=0, distant=200), 4).samples
    verdict = verdict_of(sosfilt(butter(1, 500, fs=RATE, output="sos"), distant, axis=0))  # more tissue
    assert (verdict.word, verdict.cause) == ("failed", "surface")
    assert "no sharp MUP near the needle" in verdict.message
    assert verdict.remedy.startswith("Move the needle") and "surface electrode" in verdict.remedy


def reinnervated_verdict(seed, unfound=0, doubtful=False):
    """Judge the true trains of a muscle whose units each have a late fibre that jitters and blocks."""
    truth = simulate(Scene(rate_hz=RATE, units=4, muscle="neurogenic", jitter_us=150, seed=seed), 6)
    samples, rng = truth.samples.copy(), np.random.default_rng(seed)
    firings = truth.firings[np.isin(truth.firings["unit"], truth.scored)]
    mups = np.zeros(len(firings), MUP)
    mups["sample"], mups["unit"] = np.round(firings["time_s"] * RATE), firings["unit"]
    lead, half = lead_samples(RATE), RATE // 1000
    for sample, unit in mups[["sample", "unit"]].tolist():
        at = sample + round(rng.normal(9e-3, 0.2e-3) * RATE)
        if rng.random() > 0.3 and at + half < len(samples):
            spike = truth.waveforms[unit][0, lead - half : lead + half] * np.hanning(2 * half)
            samples[at - half : at + half, 0] += 0.7 * spike
    waveforms = {unit: truth.waveforms[unit] for unit in truth.scored[unfound:]}
    mups["unit"] *= np.isin(mups["unit"], list(waveforms))
    errors = dict.fromkeys(waveforms, Errors(0.5 * doubtful, 0.0, None))
    return judge_group(lambda a, b: samples[a:b], (0, len(samples)), RATE, mups, waveforms, errors)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_units_own_jitter_and_blocking_are_explained(seed):
    verdict = reinnervated_verdict(seed)
    assert (verdict.word, verdict.cause) == ("complete", None)


def test_jitter_excuses_neither_an_unfound_unit_nor_a_doubtful_train():
    assert reinnervated_verdict(1, unfound=1).word == "partial"
    assert reinnervated_verdict(1, doubtful=True).explained < 0.8


def test_a_rate_three_times_too_low_is_named(muscle):
    verdict = verdict_of(muscle, RATE / 3)
    assert verdict.word != "complete" and verdict.cause == "rate" and "--rate" in verdict.remedy


def test_dead_and_idle_contacts_do_not_speak_for_a_group(muscle):
    idle = [0 * muscle, 0 * muscle, noise(muscle.shape), noise(muscle.shape)]
    assert signal_sign([np.hstack([*idle, muscle])], RATE) is None
    assert signal_sign([np.hstack([*idle, unsigned(muscle)])], RATE) == "unsigned"


def test_hum_and_a_trigger_line_are_not_taken_for_other_faults(muscle):
    time_s = np.arange(len(muscle))[:, None] / RATE
    assert signal_sign([muscle + 3_000 * np.sin(2 * np.pi * 50 * time_s)], RATE) is None
    assert signal_sign([muscle + 50_000 * (time_s * 15 % 1 < 0.5)], RATE) != "unsigned"


def test_units_that_fire_only_in_some_beats_of_a_tremor_are_no_sign_of_a_wrong_rate():
    trains_s = [np.arange(0, 30, 1 / rate_hz) for rate_hz in (9.3, 9.4, 4.7, 2.9, 2.1, 1.6)]
    assert _implausible(trains_s, {}) is None
    assert _implausible([3 * times for times in trains_s], {}) == "rate"
