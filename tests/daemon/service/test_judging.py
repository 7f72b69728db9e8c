import numpy as np

from emgd.service.judging import Judge
from emgd_drivers.stream.ring import Ring
from emgd_dsp.records import MUP
from emgd_dsp.simulate.scene import Scene
from emgd_dsp.simulate.simulator import simulate


def test_what_went_by_before_a_late_learner_had_a_bank_is_no_failure(monkeypatch):
    monkeypatch.setattr("emgd.service.judging.MAX_LOAD", np.inf)
    monkeypatch.setattr("emgd.service.judging.EVERY_S", 0)
    muscle, ring = simulate(Scene(10_000, units=3, distant=0, seed=1), 24), Ring(1, 120_000)
    judge, unassigned = Judge(ring, 10_000, [[0]], full=True), np.zeros(len(muscle.firings), MUP)
    unassigned["sample"] = muscle.firings["sample"]

    def verdict_after(start, stop):
        ring.write(start, muscle.samples[start:stop])
        judge.step({0: None})
        for mup in unassigned[(unassigned["sample"] >= start) & (unassigned["sample"] < stop)]:
            judge.observe(np.array([mup]))
        judge.step({0: None})
        return judge.verdicts[0].verdict

    assert [verdict_after(0, 120_000), verdict_after(120_000, 240_000)] == ["learning", "failed"]
