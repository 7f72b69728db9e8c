import math
import tracemalloc

import numpy as np
import pytest
from support import command

from emgd.batch.sim_record import write_record
from emgd.errors import EmgdError
from emgd.service.sim_source import SimSource, open_sim, parse_scene
from emgd_drivers.errors import SourceError
from emgd_drivers.files import open_recording
from emgd_dsp.simulate.scene import Scene
from emgd_dsp.simulate.simulator import simulate


def emgd(*arguments):
    return command.emgd(".", *arguments, status=None)


def test_the_command_writes_a_record_and_its_truth(tmp_path):
    name = tmp_path / "new" / "a"
    done = emgd("simulate", f"{name}.hea", "--duration", 2.5, "--rate", 23437.5, "--contacts", 2, "--seed", 3)
    assert done.returncode == 0, done.stderr
    assert "--group 1-2" in done.stdout
    truth = simulate(Scene(23_437.5, 2, 2, seed=3), 2.5)

    record = open_recording(name.with_suffix(".hea"))
    assert (record.info.rate_hz, record.warnings) == (23_437.5, ())
    assert np.abs(record.read(0, record.length) - truth.samples).max() <= 0.25
    reference = np.genfromtxt(f"{name}.ref.csv", delimiter=",", names=True)
    assert reference.dtype.names == ("time_s", "unit", "scored")
    assert reference["time_s"] == pytest.approx(truth.firings["time_s"], abs=1e-6)
    assert np.array_equal(reference["unit"], truth.firings["unit"])
    assert np.array_equal(reference["scored"], np.isin(truth.firings["unit"], truth.scored))
    assert sorted(path.name for path in name.parent.iterdir()) == ["a.dat", "a.hea", "a.ref.csv"]
    settings = name.with_suffix(".hea").read_text().partition("simulated:")[2]
    assert parse_scene(settings) == Scene(23_437.5, 2, 2, period_s=2.5, seed=3)


@pytest.mark.parametrize(("flag", "value"), [("--duration", "nan"), ("--muscle", "sore")])
def test_a_bad_option_gets_one_message(tmp_path, flag, value):
    done = emgd("simulate", tmp_path / "a", flag, value)
    assert done.returncode == 1
    assert value in done.stderr and len(done.stderr.splitlines()) == 1
    assert not list(tmp_path.iterdir())


def test_only_a_simulation_is_overwritten(tmp_path):
    for seconds in 0.2, 0.1:
        write_record(tmp_path / "a", Scene(), seconds)
    assert (tmp_path / "a.dat").stat().st_size == 2 * 3_125
    (tmp_path / "patient.dat").write_text("precious")
    with pytest.raises(EmgdError, match="not from the simulator"):
        write_record(tmp_path / "patient", Scene(), 0.1)
    assert (tmp_path / "patient.dat").read_text() == "precious"
    with pytest.raises(EmgdError, match="Cannot write"):
        write_record(tmp_path / "patient.dat" / "a", Scene(), 0.1)
    with pytest.raises(EmgdError, match="letters, digits"):
        write_record(tmp_path / "two words", Scene(), 0.1)


def test_a_long_record_is_never_held_in_memory(tmp_path):
    scene = Scene(channels=8, units=1, distant=0)
    write_record(tmp_path / "a", scene, 0.1)
    tracemalloc.start()
    write_record(tmp_path / "a", scene, 20)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.5 * 20 * 31_250 * 8 * 4


def test_the_source_plays_the_scene():
    scene = Scene(channels=2, seed=5)
    source = SimSource(scene, speed=math.inf)
    assert source.open(1).labels == ("needle 1", "needle 2")
    blocks = [source.read(1) for _ in range(10)]
    assert [block.first for block in blocks] == list(range(0, 6_250, 625))
    assert np.array_equal(np.concatenate([block.samples for block in blocks]), simulate(scene, 0.2).samples)


def test_the_sources_settings():
    assert open_sim("").open(1).channels == 4
    assert parse_scene("contacts=3").groups == ((0, 1, 2),)
    assert parse_scene("Channels=8, muscle=Neurogenic,rate=1e4,move-at-s=.5,") == Scene(
        10_000, 8, muscle="neurogenic", move_at_s=0.5
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [("chanels=2", "with rate_hz, channels"), ("units=2.5", "whole number"), ("effort=3", "from 0 to 1")],
)
def test_a_bad_setting_of_the_source_is_named(options, message):
    with pytest.raises(SourceError, match=message):
        open_sim(options)


def test_the_command_has_a_flag_for_every_setting_of_a_scene(tmp_path):
    chosen = {"profile": "grips", "peak_hz": 40, "grip_s": 0.2, "rest_s": 0.3, "doublets": 0.1, "tremor": 0.5}
    chosen |= {"tremor_hz": 5, "late_units": 2, "pull_mm": 0.1, "fatigue": 0.1, "fatigue_s": 9, "sites": 2}
    chosen |= {"site_s": 0.1, "contacts": 4, "channels": 4, "span": 2, "period_s": 1}
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in chosen.items()]
    done = emgd("simulate", tmp_path / "a", "--duration", 0.2, *flags)
    assert done.returncode == 0, done.stderr
    assert parse_scene((tmp_path / "a.hea").read_text().partition("simulated:")[2]) == Scene(**chosen)
