"""A decoder after the electrodes have turned, moved or failed."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from pytest import approx

from emgd_dsp.errors import DataError
from emgd_dsp.movement.adaptation import adapt
from emgd_dsp.movement.control import Controller
from emgd_dsp.movement.decoder import RING, Recipe
from emgd_dsp.movement.faults import Fault
from emgd_dsp.movement.patterns import Patterns, Scorer, fit_patterns
from emgd_dsp.movement.session import Session, Trial, no_firings
from emgd_dsp.movement.settings import ControlSettings
from emgd_dsp.movement.training import evaluate, tabulate, train
from emgd_dsp.movement.windows import Window

# Where around the arm each movement's muscles lie, in turns. "grip" and "lift" differ in nothing else.
MUSCLES = {"rest": (), "grip": (0.0,), "lift": (0.25,), "open": (0.45, 0.8), "point": (0.6,)}
MOVEMENTS = tuple(MUSCLES)[1:]


class Arm:
    """An armband with 8-bit samples."""

    def __init__(self, rate_hz=200, channels=8, turn=0.0, seed=1):
        self.rate_hz, self.channels, self.turn = rate_hz, channels, turn
        self.rng = np.random.default_rng(seed)

    def signal(self, movement, seconds):
        places = 2 * np.pi * (np.arange(self.channels) - self.turn) / self.channels
        gains = sum(np.exp(2.5 * (np.cos(places - 2 * np.pi * at) - 1)) for at in MUSCLES[movement])
        size = np.hypot(1.5, 25 * gains * self.rng.lognormal(0, 0.1, self.channels))
        noise = self.rng.standard_normal((round(seconds * self.rate_hz), self.channels))
        return np.rint(size * noise).clip(-128, 127).astype(np.float32)

    def session(self, repetitions=4, movements=MOVEMENTS):
        trials = [
            Trial(name, 1 + r, np.vstack([self.signal(name, 2), self.signal("rest", 2)]), 2 * self.rate_hz)
            for r in range(repetitions)
            for name in movements
        ]
        return Session(self.rate_hz, tuple(map(str, range(self.channels))), movements, tuple(trials))

    def use(self, controller, movements=tuple(MUSCLES), seconds=2, spoil=lambda samples: None):
        """Return the share of right commands, and the commands."""
        length, pairs = self.rate_hz // 5, []
        for name in movements:
            spoil(samples := self.signal(name, seconds))
            for end in range(length, len(samples) + 1, length // 4):
                pairs.append((name, controller.step(Window(samples[end - length : end], end, no_firings()))))
        return np.mean([name == c.movement for name, c in pairs]), [c for _, c in pairs]


@cache
def trained(ring=True, rate_hz=200, channels=8):
    recipe = RING if ring else Recipe()
    return train(tabulate(Arm(rate_hz, channels, seed=0).session(), recipe.features), recipe)[0]


def control(decoder, **settings):
    return Controller(decoder, ControlSettings(**settings))


@pytest.mark.parametrize("rate_hz", [200, 260, 500, 1000])
@pytest.mark.parametrize("recipe", [Recipe(), RING], ids=["default", "ring"])
def test_what_evaluate_promises_decoding_delivers(rate_hz, recipe):
    table = tabulate(Arm(rate_hz, seed=0).session(), recipe.features)
    right, commands = Arm(rate_hz).use(control(train(table, recipe)[0]))
    assert 100 * right >= evaluate(table, recipe).accuracy - 2 > 95
    assert not table.warnings
    assert not any(c.fault or c.unfamiliar or c.turn for c in commands)
    assert np.mean([c.confidence for c in commands]) > 0.85


def test_a_session_that_the_live_checks_would_stop_is_named():
    session = Arm(1000).session(2)
    for trial in session.trials[::4]:
        trial.samples[:, 0] = np.random.default_rng(0).normal(0, 300, len(trial.samples)).clip(-128, 127)
    (warning,) = tabulate(session, ("log-mav",)).warnings
    assert "25 % of these windows would hold the hand at rest" in warning
    assert "channel 1 is railed" in warning


@pytest.mark.parametrize(
    ("channels", "turn"), [(8, 1), (8, -2), (8, 2.5), (8, -4), (6, 1.4), (16, -3), (5, 2)]
)
def test_a_ring_finds_its_turn_within_two_rounds_of_movements(channels, turn):
    controller, arm = control(trained(channels=channels)), Arm(channels=channels)
    arm.use(controller)
    arm.turn = turn
    arm.use(controller, 2 * MOVEMENTS)
    right, commands = arm.use(controller)
    assert right > 0.97
    assert (commands[-1].turn - turn + 1) % channels - 1 == approx(0, abs=0.3)
    assert not commands[-1].unfamiliar


@pytest.mark.parametrize("movement", ["rest", "grip", "open"])
def test_long_use_of_one_movement_leaves_the_turn_alone(movement):
    """Even where it has crept a channel's width, so that another turn fits it better."""
    controller, arm = control(trained()), Arm(turn=2)
    found = arm.use(controller, 2 * MOVEMENTS)[1][-1].turn
    arm.turn = 3
    assert {c.turn for c in arm.use(controller, [movement] * 20, 6)[1]} == {found} == {2}
    arm.turn = 2
    assert arm.use(controller)[0] > 0.97


@pytest.mark.parametrize("ring", [False, True])
def test_unfamiliar_signal_is_never_confident_and_soon_asks_for_adapting(ring):
    def scramble(samples):
        samples[:] = samples[:, [0, 4, 1, 5, 2, 6, 3, 7]]

    controller, arm = control(trained(ring)), Arm()
    commands = arm.use(controller, 2 * MOVEMENTS, spoil=scramble)[1]
    assert max(c.confidence for c in commands) < 0.5
    assert [commands[10].unfamiliar, commands[80].unfamiliar] == [False, True]
    assert arm.use(controller, ["rest"], 20)[1][-1].unfamiliar  # rest proves nothing
    assert not arm.use(controller, 2 * MOVEMENTS)[1][-1].unfamiliar


@pytest.mark.parametrize("ring", [False, True])
@pytest.mark.parametrize(("value", "kind"), [(0, "flat"), (np.nan, "lost"), (np.inf, "lost")])
def test_a_spared_channel(ring, value, kind):
    def pull(*channels):
        return lambda samples: samples.__setitem__((slice(None), list(channels)), value)

    decoder = trained(ring)
    right, commands = Arm().use(control(decoder, spare=1), spoil=pull(0))
    assert right > 0.97
    assert {(c.fault, c.spared, c.unfamiliar) for c in commands} == {(None, (Fault(kind, 0),), False)}
    speeds = [np.mean([c.speed for c in run]) for run in (commands, Arm().use(control(decoder))[1])]
    assert speeds[0] == approx(speeds[1], abs=0.03)
    for spare, spoil in ((0, pull(0)), (1, pull(0, 5))):
        stopped = Arm().use(control(decoder, spare=spare), spoil=spoil)[1]
        assert {(c.movement, c.speed, c.fault) for c in stopped} == {("rest", 0, Fault(kind, 0))}


def test_leaving_a_channel_out_is_exact():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 12)) @ rng.normal(size=(12, 12))
    whole, kept = fit_patterns(x, np.arange(60) % 2), np.flatnonzero(np.arange(12) % 3 != 1)
    part = Patterns(whole.means[:, kept], whole.covariances[:, kept[:, None], kept])
    np.testing.assert_allclose(Scorer(whole)(x[0], [1]), Scorer(part)(x[0, kept]))


@pytest.mark.parametrize("ring", [False, True])
def test_one_repetition_renews_a_decoder(ring):
    arm = Arm(turn=2.5)
    session = arm.session(1, ("point", "open", "lift", "grip"))
    trials = tuple(replace(trial, movement=trial.movement.upper()) for trial in session.trials)
    new, warnings = adapt(
        trained(ring), replace(session, movements=("POINT", "OPEN", "LIFT", "GRIP"), trials=trials)
    )
    assert arm.use(control(trained(ring)))[0] < 0.8
    right, commands = arm.use(control(new), 2 * tuple(MUSCLES))
    assert (right > 0.95, warnings, new.movements) == (True, [], MOVEMENTS)
    assert not any(c.unfamiliar or c.turn for c in commands)


def test_a_decoder_of_version_1_can_be_renewed_but_spares_nothing():
    old = replace(trained(False), patterns=None)
    with pytest.raises(DataError, match="train it again"):
        control(old, spare=1)
    assert Arm(turn=2).use(control(adapt(old, Arm(turn=2).session(1))[0], spare=1))[0] > 0.95


def test_a_useless_repetition_is_refused():
    arm = Arm()
    with pytest.raises(DataError, match="no usable signal of point"):
        adapt(trained(), arm.session(1, MOVEMENTS[:3]))
    idle = Trial("lift", 1, arm.signal("rest", 4), 400)
    with pytest.raises(DataError, match="lift is no stronger than rest"):
        adapt(trained(), arm.session(1).with_trial(idle))


@pytest.mark.parametrize("ring", [False, True])
@pytest.mark.parametrize(
    ("made", "words"),
    [
        ({"lift": ("lift", 0.04)}, "lift is no stronger than rest"),
        ({"lift": ("grip", 1)}, "grip and lift cannot be told apart"),
        ({"open": ("grip", 1), "grip": ("open", 1)}, "look like each other's movement"),
    ],
)
def test_a_cue_that_was_not_followed_renews_nothing(ring, made, words):
    arm = Arm(turn=1)
    session, others = arm.session(1), {trial.movement: trial for trial in arm.session(1).trials}
    for cue, (movement, effort) in made.items():
        samples = others[movement].samples * effort + arm.signal("rest", 4) * (effort < 1)
        samples[400:] = others[movement].samples[400:]
        session = session.with_trial(Trial(cue, 1, samples, 400))
    with pytest.raises(DataError, match=words):
        adapt(trained(ring), session)


def test_exchanged_cues_are_known_on_an_arm_that_has_changed_a_little():
    session, gains = Arm(turn=1).session(1), np.resize(np.float32([1.32, 0.76]), 8)
    trials = [replace(trial, samples=gains * trial.samples) for trial in session.trials]
    assert adapt(trained(), replace(session, trials=tuple(trials)))[0].movements == MOVEMENTS
    other = {"grip": "open", "open": "grip"}
    exchanged = tuple(replace(trial, movement=other.get(trial.movement, trial.movement)) for trial in trials)
    with pytest.raises(DataError, match="grip and open look like each other's movement"):
        adapt(trained(), replace(session, trials=exchanged))


def test_what_is_no_ring_is_refused():
    with pytest.raises(DataError, match="this has 2"):
        trained(channels=2)
    with pytest.raises(DataError, match="its own features"):
        replace(RING, classifier="svm")
    with pytest.raises(DataError, match="cannot spare 8"):
        control(trained(), spare=8)
