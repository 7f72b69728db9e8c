"""What the learner's process sends through the hot loop for an array of 100 units."""

import pickle
from types import SimpleNamespace

import pytest
from support.film import UNITS, film_results

from emgd import events
from emgd.service import learner, measuring
from emgd.service.messages import NewBank, StartLearner, Tick
from emgd_drivers.stream.ring import Ring
from emgd_dsp.bank import Change
from emgd_dsp.learn.learner import Learner, Update
from emgd_dsp.settings import DecompositionSettings


@pytest.fixture(scope="module")
def film(tmp_path_factory):
    return film_results(tmp_path_factory.mktemp("film"))


@pytest.fixture
def ring(film):
    ring = Ring(len(film.labels), 2 * film.length)
    ring.write(0, film.open_recording().read(0, film.length))
    return ring


def test_units_that_have_only_changed_take_turns_and_the_bank_waits(film, ring):
    bank, sent = film.banks[1], []
    info = film.open_recording().info
    start = StartLearner(
        info, film.groups, DecompositionSettings(), [pickle.dumps(bank)], 101, {}, None, False
    )
    learning = learner.Learning(start, ring, SimpleNamespace(send=lambda *messages: sent.extend(messages)))
    rounds = []
    for changes in (), (), (), (Change("silent", 100),):
        sent.clear()
        learning._hand_over(Update(1, 101, bank, changes=changes))
        (news,) = (message for message in sent if isinstance(message, NewBank))
        assert [unit.change for unit in news.units] == [change.kind for change in changes]
        rounds.append((news.bank is not None, [m.unit for m in sent if isinstance(m, events.Unit)]))
    assert [(has_bank, len(ids)) for has_bank, ids in rounds] == [
        (True, 30),
        (False, 30),
        (False, 30),
        (True, 9),
    ]
    assert [unit for _, ids in rounds for unit in ids] == list(range(1, UNITS))


def test_channels_take_turns_to_be_measured(film, ring, monkeypatch):
    monkeypatch.setattr(measuring, "MAX_TURN_S", -1)
    monkeypatch.setattr(measuring, "MAX_LOAD", float("inf"))
    measurer = measuring.Measurer(ring, film.rate_hz, film.groups)
    measurer.observe(film.mups)
    assert set(measurer.measures(film.banks[1])) == {32, 64, 96}  # those of the first contact
    assert set(measurer.measures(film.banks[1])) == {32, 64, 96, 23, 55, 87}


def test_the_verdict_is_taken_before_a_round_lets_the_ring_run_ahead(film, ring, monkeypatch):
    info, judged_at = film.open_recording().info, []
    start = StartLearner(info, film.groups, DecompositionSettings(), [], 1, {}, None, False)
    learning = learner.Learning(start, ring, SimpleNamespace())
    monkeypatch.setattr(Learner, "step", lambda *_: ring.write(ring.head, ring.read(0, 20_000)))
    monkeypatch.setattr(learner.Judge, "step", lambda *_: judged_at.append(ring.head))
    learning.take(Tick(film.length, 0.0, film.mups.tobytes(), frozenset(), 0))
    learning.step()
    assert (judged_at, ring.head) == ([film.length], film.length + 20_000)


@pytest.mark.parametrize(
    ("wanted", "recording", "reviewed"),
    [("firing", False, False), ("revision", False, True), ("unit", False, True), ("firing", True, True)],
)
def test_reviews_are_made_only_for_someone(film, ring, monkeypatch, wanted, recording, reviewed):
    start = StartLearner(
        film.open_recording().info, film.groups, DecompositionSettings(), [], 1, {}, None, False
    )
    learning, reviewing = learner.Learning(start, ring, SimpleNamespace()), []
    monkeypatch.setattr(Learner, "step", lambda own, *_: reviewing.append(own.reviewing))
    monkeypatch.setattr(learner.Judge, "step", lambda *_: None)
    learning.take(Tick(ring.head, 0.0, b"", frozenset([wanted]), 0, recording))
    learning.step()
    assert reviewing == [reviewed]
