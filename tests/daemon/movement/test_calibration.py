"""A calibration against a daemon and a subject that share a made-up clock."""

from types import SimpleNamespace

import numpy as np
import pytest

from emgd.events import Raw, Trace
from emgd.movement import calibration, cues
from emgd_dsp.movement.session import Session

RATE_HZ = 1000


class Bench:
    """A client. The signal is 1 while the subject contracts, and `hold_ups` befall the cues in turn."""

    def __init__(self, hold_ups):
        self.signal, self.sent, self.level, self.hold_ups, self.contractions = [], 0, 0, iter(hold_ups), 0

    def monotonic(self):
        return len(self.signal) / RATE_HZ

    def cue(self, cue):
        stamp = self.sent
        self.signal += [self.level] * next(self.hold_ups, 0)
        self.level = int(cue.phase == "contract")
        self.contractions += self.level
        return stamp

    def receive(self, _):
        self.signal += [self.level] * 10
        first, self.sent = self.sent, len(self.signal)
        return Raw(first, RATE_HZ, Trace.of(np.c_[self.signal[first:]]))


def calibrate(tmp_path, monkeypatch, hold_ups):
    bench = Bench(hold_ups)
    for module in calibration, cues:
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=bench.monotonic))
    empty, timing = Session(RATE_HZ, ("a",), (), (), ()), calibration.Timing(2, 2)
    (trial,) = calibration.record(bench, tmp_path / "session", empty, [("grip", 1)], timing, print).trials
    return bench.contractions, trial.samples[:, 0]


@pytest.mark.parametrize(("hold_ups", "count"), [([], 1), ([0, 1500], 2), ([0, 0, 1500], 2), ([1500], 1)])
def test_a_contraction_whose_cue_was_held_up_is_repeated(tmp_path, monkeypatch, hold_ups, count):
    contractions, samples = calibrate(tmp_path, monkeypatch, hold_ups)
    assert contractions == count
    assert (samples[:2000].mean(), samples[2000:].mean()) == pytest.approx((1, 0), abs=0.01)


def test_it_ends_though_every_cue_is_held_up(tmp_path, monkeypatch):
    assert calibrate(tmp_path, monkeypatch, [1500] * 100)[0] == 4
