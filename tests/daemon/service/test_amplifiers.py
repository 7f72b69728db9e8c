"""Through each amplifier, `emgd run` finds what `decompose --live` finds in the same samples."""

import os

import numpy as np
import pytest
from support.amplifiers import OpenEphys, Quattrocento, Rhx, SoundCard
from support.command import emgd
from support.daemon import Daemon, until
from support.recordings import records
from support.uno import Uno

from emgd.batch.scoring import read_trains, score
from emgd.events import Firing
from emgd_dsp.simulate.scene import Scene
from emgd_dsp.simulate.simulator import simulate

LEARNING_S, SCORED_S, LOOP_S = 6, 8, 30
DEVICES = {
    "intan": (30_000, lambda signal, _: Rhx(signal), []),
    "openephys": (30_000, lambda signal, _: OpenEphys(signal), []),
    "quattrocento": (10_240, lambda signal, _: Quattrocento(signal), ["--channels", 1]),
    "sound": (48_000, lambda signal, _: SoundCard(signal), ["--channels", 1, "--scale", 0.25]),
    "uno": (10_000, lambda signal, folder: Uno(folder, signal), []),
}


def offset_in(signal, samples):
    """Where in the looped signal the samples begin."""
    match = np.fft.irfft(np.fft.rfft(signal) * np.fft.rfft(samples, len(signal)).conj(), len(signal))
    return int(match.argmax())


def listen(client, start, rate_hz, units):
    """Return the sample from which SCORED_S went by with all units known, and every firing.

    On a busy machine the learner is late with a unit.
    """
    firings, heard = [], set()

    def is_over(event):
        nonlocal start
        if isinstance(event, Firing):
            firings.append(event)
            if len(heard) < units:
                start = max(start, event.sample + 2 * rate_hz)
            heard.add(event.unit)
            return False
        if len(heard) < units:
            start = max(start, event.sample + rate_hz)
        return bool(firings) and min(event.sample, firings[-1].sample) > start + (SCORED_S + 1) * rate_hz

    until(client, is_over)
    return start, firings


@pytest.mark.parametrize("name", DEVICES)
def test_firings_and_microvolts_survive_the_way(tmp_path, name):
    rate_hz, make, options = DEVICES[name]
    # Which distant units are published depends on when the learner gets its turn, so there are none.
    muscle = simulate(Scene(rate_hz=rate_hz, channels=1, units=4, distant=0, seed=11), LOOP_S)
    with make(muscle.samples, tmp_path) as device:
        env = os.environ | getattr(device, "env", {})
        with Daemon(tmp_path, device.spec, "--record", "kept", *options, env=env) as daemon:
            client = daemon.client(["firing", "status"])
            began = daemon.wait_running().sample
            start, firings = listen(client, began + LEARNING_S * rate_hz, rate_hz, len(muscle.scored))
            status = client.status()
    assert (status.lost_samples, status.skipped_samples) == (0, 0)
    assert "lumps" not in {alarm.kind for alarm in status.alarms} or name == "uno"

    ((first, samples),) = records(tmp_path / "kept")
    signal, span = muscle.samples[:, 0], slice(rate_hz, 2 * rate_hz)
    offset = offset_in(signal, samples[span, 0]) - span.start
    assert np.abs(samples[span, 0] - np.roll(signal, -offset)[span]).max() < 2.2 * device.scale_uv

    from_s, laps_s = (start - first) / rate_hz, LOOP_S * np.arange(10)[:, None] - offset / rate_hz

    def scored(trains):
        return {str(unit): t[(t > from_s) & (t < from_s + SCORED_S)] for unit, t in trains.items()}

    truth = scored({unit: (muscle.times(unit) + laps_s).ravel() for unit in muscle.waveforms})
    small = set(truth) - set(map(str, muscle.scored))
    heard = {
        unit: np.array([(each.sample - first) / rate_hz for each in firings if each.unit == unit])
        for unit in {each.unit for each in firings}
    }
    emgd(tmp_path, "decompose", "kept", "--live", "--out", "out")
    run, offline = (score(truth, scored(each), small) for each in (heard, read_trains(tmp_path / "out")[0]))
    print(
        f"{name}: run {run.found:.1f} / {run.accuracy:.1f}, file {offline.found:.1f} / {offline.accuracy:.1f}"
    )
    print(f"scored from {from_s:.1f} s")
    assert offline.found > 80
    assert (run.found, run.accuracy) == pytest.approx((offline.found, offline.accuracy), abs=2)
