import contextlib
import os
import queue
import signal as signals
import time
from dataclasses import replace

import numpy as np
import pytest
from support.daemon import PATIENCE_S
from support.movement import make_decoder, make_session, signal

from emgd.errors import EmgdError
from emgd.movement.decoder_file import save_decoder
from emgd.movement.live import LiveDecoder
from emgd.movement.worker import Follower
from emgd_drivers.ring import Ring
from emgd_drivers.source import StreamInfo
from emgd_dsp.movement.decoder import Recipe
from emgd_dsp.movement.session import no_firings
from emgd_dsp.movement.settings import ControlSettings
from emgd_dsp.movement.training import tabulate, train
from emgd_dsp.movement.windows import Window
from emgd_dsp.records import MUP

INFO = StreamInfo("arm", 1000, ("a", "b", "c"))
GROUPS = ((0,), (1,), (2,))


@pytest.fixture
def ring():
    return Ring(3, 8000)


def follow(ring):
    return Follower(make_decoder(), ControlSettings(), ring, None, now=0)


def drain(follower, now=0):
    return list(iter(lambda: follower.step(now), None))


@pytest.mark.parametrize("block", [1, 37, 400])
def test_live_decisions_are_those_of_training_however_the_blocks_are_cut(ring, block):
    samples = np.vstack([signal(name, 400, k, 0.3) for k, name in enumerate(["open", "rest", "turn"])])
    follower, reports = follow(ring), []
    for first in range(0, len(samples), block):
        ring.write(first, samples[first : first + block])
        reports += drain(follower)
    ends = range(200, 1201, 50)
    decided, confidence = make_decoder().decide([Window(samples[e - 200 : e], e, no_firings()) for e in ends])
    assert [(r.end, r.command.movement) for r in reports[3:]] == list(zip(ends, decided, strict=True))
    assert [r.command.confidence for r in reports[3:]] == pytest.approx(confidence)
    assert {r.command.fault.kind for r in reports[:3]} == {"lost"}


def test_a_stalled_source_gives_rest_within_100_ms_and_then_every_50(ring):
    follower = follow(ring)
    ring.write(0, signal("open", 400))
    assert drain(follower)[-1].command.movement == "open"
    heard = [(ms, r.command) for ms in range(1, 200) for r in drain(follower, ms / 1000 + 1e-6 * ms)]
    assert [ms for ms, _ in heard] == [70, 120, 170]
    assert {(c.movement, c.speed, c.fault.kind) for _, c in heard} == {("rest", 0, "lost")}


def test_a_long_gap_is_passed_over_and_decoding_resumes(ring):
    follower = follow(ring)
    ring.write(10**9, signal("open", 200))
    assert [r.command.movement for r in drain(follower)] == ["rest"] * 3 + ["open"]
    ring.write(2 * 10**9, signal("turn", 200))
    assert [r.command.movement for r in drain(follower)] == ["rest"] * 9 + ["turn"]


def next_event(events, **wanted):
    deadline = time.monotonic() + PATIENCE_S
    while not wanted.items() <= (event := events.get(timeout=PATIENCE_S)).items():
        assert time.monotonic() < deadline
    return event


def test_unit_features_reach_the_process_which_rests_when_it_fails_and_comes_back(tmp_path, ring):
    # The two movements have the same signal; only the units that fire tell them apart.
    session = replace(make_session(("open", "twin")), groups=GROUPS)
    for trial in session.trials:
        unit = 1 + session.movements.index(trial.movement)
        session = session.with_trial(
            replace(trial, firings=np.array([(at, unit, 0) for at in range(0, 1500, 70)]))
        )
    recipe = Recipe(("log-mav", "unit-rate", "drive"))
    save_decoder(tmp_path / "d", train(tabulate(session, recipe.features), recipe)[0])
    events = queue.Queue()

    def move(first, unit):
        mups = np.zeros(8, MUP)
        mups["sample"], mups["unit"] = first + 70 * np.arange(8), unit
        live.observe(mups)
        ring.write(first, signal("open", 500))
        return next_event(events, sample=first + 500, fault=None)["movements"]

    with contextlib.closing(LiveDecoder(tmp_path / "d", ControlSettings())) as live:
        with pytest.raises(EmgdError, match="decompose the groups 1 2 3"):
            live.start(INFO, ring, events.put)
        with pytest.raises(EmgdError, match=r"does not have \(2\).*--bank"):
            live.start(INFO, ring, events.put, GROUPS, [1])
        live.start(INFO, ring, events.put, GROUPS, [1, 2])
        assert move(0, 2) == ["twin"]
        for number in (signals.SIGSTOP, signals.SIGKILL):
            os.kill(live._process._process.pid, number)
            assert next_event(events, fault="decoder")["movement"] == "rest"
        next_event(events, fault="lost")
        assert move(500, 1) == ["open"]
