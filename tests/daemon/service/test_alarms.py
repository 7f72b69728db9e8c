from dataclasses import replace

import numpy as np
import pytest

from emgd.config import AlarmSettings
from emgd.errors import EmgdError
from emgd.events import Verdict
from emgd.service.alarms import DaemonAlarms, Health
from emgd.service.signal_alarms import SignalAlarms
from emgd_dsp.quantify.quality import Quality, signal_quality
from emgd_dsp.records import MUP
from emgd_dsp.simulate.scene import Scene
from emgd_dsp.simulate.simulator import simulate

RATE = 10_000
STEP_S = 0.25


def play(health_at, seconds, settings=None, firings=()):
    """Return (time, alarm) for each start and end. `firings` holds (time, unit) in group 0."""
    own, alarms, changes = DaemonAlarms(settings), SignalAlarms(settings), []
    for now in np.arange(0, seconds, STEP_S).tolist():
        due = [(round(t * RATE), 0, unit, 1, False) for t, unit in firings if now - STEP_S < t <= now]
        alarms.observe(np.array(sorted(due), MUP))
        health = replace(health_at(now), sample=round(now * RATE), rate_hz=RATE, groups=1)
        changes += [(now, alarm) for alarm in own.update(now, health) + alarms.update(now, health)]
    assert all(alarm.message.endswith(".") and alarm.remedy.endswith(".") for _, alarm in changes)
    return changes


def story(changes):
    return [(now, alarm.kind, alarm.active) for now, alarm in changes]


@pytest.fixture(scope="module")
def clean():
    return simulate(Scene(rate_hz=RATE, channels=2, seed=1), 12).samples


SPOILERS = {
    "flat": lambda x: 0 * x + 12,
    "clipping": lambda x: np.clip(x * 1000 / np.quantile(np.abs(x), 0.99), -1000, 1000),
    "hum": lambda x: x + 150 * np.sin(2 * np.pi * 60 * np.arange(len(x)) / RATE),
    "noise": lambda x: x + np.random.default_rng(0).normal(0, 120, len(x)),
}


@pytest.mark.parametrize("kind", SPOILERS)
def test_a_spoilt_channel_raises_its_own_alarm_once_and_clears(clean, kind):
    samples = clean.copy()
    samples[2 * RATE : 7 * RATE, 1] = SPOILERS[kind](samples[2 * RATE : 7 * RATE, 1])

    def health(now):
        return Health(quality=signal_quality(samples[max(0, int((now - 1) * RATE)) : int(now * RATE)], RATE))

    (began, start), (ended, end) = play(health, 12)
    assert (start.key, start.active) == ((kind, 2, None, None), True)
    assert (end.key, end.active) == (start.key, False)
    assert 2 < began <= 5 and 7 < ended <= 11
    assert start.sample == began * RATE


def test_a_level_that_hovers_at_its_limit_does_not_flap():
    def health(now):
        level = 90 if now < 3 else (70 if now // 4 % 2 else 82) if now < 20 else 60
        return Health(quality=[Quality(noise_uv=level)])

    assert story(play(health, 30)) == [(2, "noise", True), (23, "noise", False)]


def test_brief_conditions_raise_nothing():
    assert play(lambda now: Health(lag_s=0.5 * (now % 1 < 0.7), shed=int(now % 1 < 0.7)), 10) == []


@pytest.mark.parametrize(
    ("fault", "kind", "began", "ended"),
    [
        ({"lag_s": 0.3}, "lag", 3, 8),
        ({"shed": 2}, "overload", 3, 8),
        ({"misfits": [0]}, "misfit", 2, 8),
        ({"recording_problem": "It is full. Free some space."}, "recording", 2, 7),
        ({"bank_problem": "It is full. Free some space."}, "bank", 2, 5),
        ({"notices": {"samples_lost": "Lost. Mend it."}}, "loss", 2, 5),
        ({"notices": {"wrong_rate": "Slow. Mend it."}}, "wrong_rate", 2, 7),
        ({"notices": {"implausible_scale": "Tiny. Mend it."}}, "implausible_scale", 2, 6),
        ({"notices": {"battery": "The battery is low."}}, "battery", 2, 6),
        ({"running": False, "notices": {"source_gone": "Gone. Plug it in."}}, "no_data", 2, 6),
    ],
)
def test_conditions_start_and_end(fault, kind, began, ended):
    changes = play(lambda now: Health(**fault) if 2 <= now < 5 else Health(), 10)
    assert story(changes) == [(began, kind, True), (ended, kind, False)]


def test_a_source_that_comes_back_changed_is_told_anew():
    notices = {"source_gone": "Gone. Plug it in."}, {"source_changed": "Back with 3 channels. Set it back."}
    changes = play(lambda now: Health(running=False, notices=notices[now >= 3]), 10)
    assert [(now, alarm.message) for now, alarm in changes] == [(0, "Gone."), (3, "Back with 3 channels.")]


def test_a_silent_learner_is_an_alarm_only_where_there_is_something_to_learn():
    changes = play(lambda now: Health(learner_silent_s=now * (now < 12)), 25)
    assert story(changes) == [(10.25, "learner", True), (22, "learner", False)]
    assert DaemonAlarms().update(0, Health(groups=0, learner_silent_s=60)) == []


def test_a_notice_is_split_into_cause_and_remedy():
    ((_, alarm),) = play(lambda now: Health(notices={"lumps": "0.5 s apart. Do this. Or that."}), 1)
    assert (alarm.message, alarm.remedy) == ("0.5 s apart.", "Do this. Or that.")


def test_a_count_that_rises_is_an_alarm_for_a_while():
    changes = play(lambda now: Health(learner_restarts=int(now >= 1), skipped_samples=50 * (now >= 2)), 15)
    assert story(changes) == [
        (1, "learner", True),
        (2, "skipping", True),
        (7.25, "skipping", False),
        (11.25, "learner", False),
    ]


def test_a_source_that_never_starts_is_an_alarm():
    assert story(play(lambda now: Health(running=False), 8)) == [(5.25, "no_data", True)]


def test_rate_limits_name_the_unit_and_pass_over_missed_firings_and_rest():
    fast = [(t, 1) for t in np.r_[np.arange(0, 4, 1 / 25), np.arange(4, 12, 1 / 12)]]
    slow = [(t, 2) for t in np.arange(0, 12, 1 / 5)]
    patchy = [(t, 3) for n, t in enumerate(np.arange(0, 5, 1 / 9)) if n % 4]
    settings = AlarmSettings(min_rate_hz=8, max_rate_hz=20)
    changes = play(lambda now: Health(), 12, settings, fast + slow + patchy)
    told = [(alarm.kind, alarm.unit, alarm.active) for _, alarm in changes]
    assert told == [("rate_high", 1, True), ("rate_low", 2, True), ("rate_high", 1, False)]
    assert "25.0 Hz" in changes[0][1].message


def test_silence_of_a_group_and_of_a_watched_unit():
    firings = [(t, 1) for t in np.arange(0, 2.01, 0.1)] + [(t, 2) for t in np.arange(7, 10, 0.1)]
    of_group = play(lambda now: Health(), 10, AlarmSettings(silence_s=3), firings)
    assert story(of_group) == [(5.25, "silence", True), (7.5, "silence", False)]
    ((began, of_unit),) = play(lambda now: Health(), 10, AlarmSettings(silence_s=3, units=(1,)), firings)
    assert (began, of_unit.unit) == (5.25, 1)


def test_time_without_samples_is_not_silence():
    firings = [(t, 1) for t in np.r_[np.arange(0, 1, 0.1), np.arange(5.5, 8, 0.1)]]
    assert play(lambda now: Health(running=not 1 < now < 5), 8, AlarmSettings(silence_s=2), firings) == []


@pytest.mark.parametrize(
    "wrong",
    [{"hum_uv": 0}, {"silence_s": float("nan")}, {"min_rate_hz": 9, "max_rate_hz": 9}, {"units": (0,)}],
)
def test_impossible_limits_are_refused_by_name(wrong):
    with pytest.raises(EmgdError, match=next(iter(wrong))):
        AlarmSettings(**wrong)


@pytest.mark.parametrize(
    ("word", "cause", "raised"),
    [
        ("failed", "effort", True),
        ("partial", "rate", True),
        ("partial", "effort", False),
        ("empty", "noise", False),
    ],
)
def test_a_failed_decomposition_or_a_fault_of_the_set_up_raises_an_alarm(word, cause, raised):
    verdicts = [Verdict(1, word, 0.3, cause, "Why.", "What to do.")]
    changes = play(lambda now: Health(verdicts=verdicts if now < 5 else ()), 10)
    assert story(changes) == [(3, "decomposition", True), (8, "decomposition", False)] * raised
