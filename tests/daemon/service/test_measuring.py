"""The measures of live units, as the learner's process takes them."""

import numpy as np
import pytest

from emgd.service import measuring
from emgd_drivers.stream.ring import Ring
from emgd_dsp.engine import LiveEngine
from emgd_dsp.settings import DecompositionSettings
from emgd_dsp.simulate.scene import Scene
from emgd_dsp.simulate.simulator import simulate


@pytest.mark.parametrize("adoption_turns", [3, 8])
def test_a_unit_s_first_amplitudes_are_near_its_last(monkeypatch, adoption_turns):
    monkeypatch.setattr(measuring, "MAX_LOAD", np.inf)
    truth, groups = simulate(Scene(channels=2, units=4, seed=1), 8), [[0], [1]]
    ring, amplitudes = Ring(2, len(truth.samples)), {}
    measurer = measuring.Measurer(ring, truth.rate_hz, groups)

    def measure(update):
        measurer.revise(update.revisions)
        for unit, measures in measurer.measures(update.bank).items():
            amplitudes.setdefault(unit, []).append(measures.amplitude_uv)

    settings = DecompositionSettings(review=False)  # as with no subscriber; a review adds the first firings
    engine = LiveEngine(truth.rate_hz, 2, groups, settings, adoption_turns=adoption_turns, on_update=measure)
    for start in range(0, len(truth.samples), engine.turn):
        ring.write(start, block := truth.samples[start : start + engine.turn])
        measurer.observe(engine.process(block))
    assert len(amplitudes) >= 8
    for own in amplitudes.values():
        assert own == pytest.approx([own[-1]] * len(own), rel=0.2)
