"""Force and triggers in, OSC and pulses out, and the session again: through the installed commands."""

import contextlib
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest
from support.amplifiers import Quattrocento
from support.command import emgd
from support.daemon import FIRST_START_S, PATIENCE_S, Daemon, eventually, until
from support.loop import Receivers
from support.lsl import isolated
from support.recordings import read_with_wfdb

from emgd import EmgdError
from emgd.config import Config, load_config
from emgd.service.outputs import open_outputs
from emgd.storage import bank_file
from emgd.storage.event_log import read_events
from emgd_drivers.files import open_recording
from emgd_dsp.decompose import decompose
from emgd_dsp.settings import DecompositionSettings
from emgd_dsp.simulate.scene import Scene
from emgd_dsp.simulate.simulator import simulate

RATE, SECONDS = 10_240, 10
TIME_S = np.arange(RATE * SECONDS) / RATE
FORCE_N = 40 + 35 * np.sin(2 * np.pi * TIME_S / SECONDS)
IS_HIGH = (np.arange(len(TIME_S)) % 6_400 >= 5_000) | (
    np.arange(len(TIME_S)) == 20_000
)  # and one of a sample
TRIGGER_V = 5 * IS_HIGH + np.random.default_rng(0).normal(0, 0.01, len(TIME_S))


@pytest.fixture(scope="module")
def muscle(tmp_path_factory):
    """Its samples, the file of its bank, and its units."""
    samples = simulate(Scene(rate_hz=RATE, units=3, distant=0, seed=1), SECONDS).samples
    found = decompose(lambda a, b, _: samples[a:b], len(samples), RATE, [[0]], DecompositionSettings())
    path = tmp_path_factory.mktemp("muscle") / "bank.json"
    bank_file.save(path, bank_file.SavedBank(RATE, ((0,),), 100, tuple(found.banks)))
    return samples, path, sorted(unit.id for unit in found.banks[0].units if unit.published)


def of(events, topic, *names):
    return [tuple(event[name] for name in names) for event in events if event["topic"] == topic]


def edges(is_high, first):
    return [(first + at + 1, bool(is_high[at + 1])) for at in np.flatnonzero(np.diff(is_high)).tolist()]


def pulses_due(events, unit):
    """Count its firings, but for those while the group is called failed, as when the learner is held up."""
    count, failed = 0, False
    for event in events:
        if event["topic"] == "status" and event["verdicts"]:
            failed = event["verdicts"][0]["verdict"] == "failed"
        count += event["topic"] == "firing" and event["unit"] == unit and not failed
    return count


class Replay(Daemon):
    command = "replay"


def replay(folder, topics, *options):
    """Return all that a subscriber gets."""
    with Replay(folder, "session", *options) as replaying:
        client, events = replaying.client({"status", *topics}), []
        until(client, lambda event: events.append(event) or getattr(event, "detail", "") == "stopped")
        assert (replaying.process.wait(PATIENCE_S), client.lost) == (0, 0)
    return [{"topic": e.topic} | {name: getattr(e, name) for name in e.__struct_fields__} for e in events]


@contextlib.contextmanager
def closed_loop(folder, muscle, source, *options):
    """Run it with every output, and check them against its log. Gives a function that waits for its end."""
    _, bank, units = muscle
    shutil.copy(bank, folder)
    # A busy machine delivers late and in bursts, which is not what is tested here.
    (folder / "emgd.toml").write_text(
        f"[pulses]\nlockout_s = 0\nlate_s = 60\nbytes = {{ {units[0]} = 65 }}\n"
    )
    options += ("--config", "emgd.toml", "--bank", "bank.json", "--record", "session", "--hold", units[0])
    far = Receivers(folder)
    with Daemon(folder, source, *options, *far.options, "--pulse", f"{far.port}:{units[0]}") as daemon:
        with far:
            client, fired = daemon.client(["aux", "status"]), daemon.client(["firing"])
            yield daemon, client
            for _ in range(21):
                until(fired, lambda firing: firing.unit == units[0])
            assert daemon.stop() == 0
        daemon.close_clients()
        (header,) = (folder / "session").glob("*.hea")
        daemon.header, daemon.events = header, list(read_events(header.with_suffix(".events.jsonl")))
        firings = of(daemon.events, "firing", "unit", "certainty")
        np.testing.assert_allclose(far.osc("/emgd/firing"), firings, atol=1e-6)
        assert [byte for _, byte in far.pulses] == [65] * pulses_due(daemon.events, units[0]) != []
        assert len(far.osc("/emgd/rate")) == len(far.osc("/emgd/drive")) == len(of(daemon.events, "rate")) > 0

        again = replay(folder, ["firing", "trigger"], "--speed", "inf")
        for topic, names in (("firing", ("unit", "certainty")), ("trigger", ("channel", "rising"))):
            assert of(again, topic, "sample", *names) == of(daemon.events, topic, "sample", *names)


def listen(client, seconds):
    """Return the `aux` events of so much signal, or of all that is left."""
    heard = []

    def is_over(event):
        if event.topic == "aux":
            heard.append(event)
        return getattr(event, "detail", "") == "stopped" or (
            heard and heard[-1].time_s > heard[0].time_s + seconds
        )

    until(client, is_over, FIRST_START_S)
    return heard


def check_force_and_edges(daemon, heard, offset=0):
    """`offset` is the daemon's sample less the signal's."""
    force = [event for event in heard if event.label == "Force"]
    assert {(event.channel, event.unit) for event in force} == {(2, "N")}
    samples = np.array([event.sample for event in force])
    np.testing.assert_allclose(
        [event.value for event in force], FORCE_N.take(samples - offset, mode="wrap"), atol=1e-3
    )
    assert np.diff(samples).max() <= 0.05 * RATE

    record = read_with_wfdb(daemon.header)
    first = record.first
    rows = (np.arange(len(record.values)) + first - offset) % len(TIME_S)
    assert (record.labels, record.units) == (["EMG", "Force", "Trigger"], ["uV", "N", "V"])
    np.testing.assert_allclose(record.values[:, 1:], np.c_[FORCE_N, TRIGGER_V][rows], atol=1e-3)
    assert of(daemon.events, "trigger", "sample", "rising") == edges(IS_HIGH[rows], first)
    assert set(of(daemon.events, "trigger", "channel", "label")) == {(3, "Trigger")}
    assert open_recording(daemon.header).info.labels == ("EMG",)


def test_from_a_file(tmp_path, muscle):
    columns = np.c_[TIME_S, muscle[0], FORCE_N, TRIGGER_V]
    heading = "Time (s),EMG (uV),Force (N),Trigger (V)"
    np.savetxt(tmp_path / "trial.csv", columns, "%.9f", ",", header=heading, comments="")
    with closed_loop(tmp_path, muscle, "trial.csv") as (daemon, client):
        heard = listen(client, np.inf)
        daemon.process.wait(PATIENCE_S)
    check_force_and_edges(daemon, heard)

    # The session has what it takes to be decomposed again, and that changes nothing of it.
    settings = daemon.header.with_suffix(".toml")
    before = {path: path.read_bytes() for path in settings.parent.iterdir()}
    assert load_config(settings).hold == (muscle[2][0],)
    with Daemon(tmp_path, "--config", settings, "--record", "again") as second:
        assert second.process.wait(PATIENCE_S) == 0
        assert {path: path.read_bytes() for path in settings.parent.iterdir()} == before
        (log,) = (tmp_path / "again").glob("*.jsonl")
        # Each run gives firings from the moment at which it has seen the bank to fit.
        np.testing.assert_allclose(
            of(read_events(log), "firing", "unit", "sample")[-10:],
            of(daemon.events, "firing", "unit", "sample")[-10:],
            rtol=1e-4,
        )

        late = replay(
            tmp_path, ["raw", "aux", "unit", "firing", "rate"], "--from", SECONDS - 0.5, "--speed", 4
        )
    assert {unit for (unit,) in of(late, "unit", "unit")} >= {muscle[2][0]}
    firings = of(late, "firing", "sample")
    assert (
        0 < len(firings) < len(of(daemon.events, "firing"))
        and firings == of(daemon.events, "firing", "sample")[-len(firings) :]
    )
    (start, _), *_ = raw = of(late, "raw", "sample", "samples")
    np.testing.assert_allclose(np.vstack([each.array for _, each in raw]), muscle[0][start:], atol=1e-3)
    values = np.array(
        [(sample, value) for n, sample, value in of(late, "aux", "channel", "sample", "value") if n == 2]
    )
    np.testing.assert_allclose(values[:, 1], FORCE_N[values[:, 0].astype(int)], atol=1e-3)


@isolated
def test_over_lsl(tmp_path, muscle):
    import pylsl

    info = pylsl.StreamInfo("rig", "EMG", 3, RATE, "float32", "rig")
    info.set_channel_labels(["EMG", "Force", "Trigger"])
    info.set_channel_units(["microvolts", "N", "volts"])
    outlet, stop = pylsl.StreamOutlet(info), threading.Event()
    signal = np.c_[muscle[0], FORCE_N, TRIGGER_V].astype(np.float32)

    def send():
        while not (outlet.wait_for_consumers(0.1) or stop.is_set()):
            pass
        zero, first = pylsl.local_clock(), 0
        while not stop.wait(max(0, zero + (first + 64) / RATE - pylsl.local_clock())):
            outlet.push_chunk(signal[first % len(signal) :][:64], zero + (first + 63) / RATE)
            first += 64

    (sender := threading.Thread(target=send)).start()
    try:
        with closed_loop(tmp_path, muscle, "lsl:rig", "--lsl-markers", "--lsl-rates") as (daemon, client):
            daemon.wait_running()
            markers, rates, drive = inlets = [
                pylsl.StreamInlet(pylsl.resolve_byprop("name", name, timeout=PATIENCE_S)[0], recover=False)
                for name in ("emgd", "emgd-rates", "emgd-drive")
            ]
            for inlet in inlets:
                inlet.open_stream(PATIENCE_S)
            client.mark("go")
            heard, wanted = (
                listen(client, 2),
                {"mark go", "trigger rising Trigger", "trigger falling Trigger"},
            )
            while wanted:
                wanted.discard(markers.pull_sample(PATIENCE_S)[0][0])
            unit, _ = eventually(lambda: (values := rates.pull_sample(PATIENCE_S)[0])[1] > 5 and values[:2])
            assert unit == muscle[2][0]
            assert 0 < eventually(lambda: drive.pull_sample(PATIENCE_S)[0][0]) <= 1
    finally:
        stop.set()
        sender.join()
    # The inlet may have missed the first samples.
    recorded = read_with_wfdb(daemon.header).values[:8, 2]
    offset = -int(
        np.abs(np.lib.stride_tricks.sliding_window_view(TRIGGER_V, 8) - recorded).sum(axis=1).argmin()
    )
    check_force_and_edges(daemon, heard, offset)


def test_from_an_amplifier(tmp_path, muscle):
    with (
        Quattrocento(muscle[0]) as device,
        closed_loop(tmp_path, muscle, device.spec, "--channels", 1) as (daemon, client),
    ):
        heard = listen(client, 3)
    (value,) = {(event.value, event.unit) for event in heard if event.label == "AUX1"}
    assert value == (pytest.approx(0.153, abs=1e-3), "V")
    record = read_with_wfdb(daemon.header)
    first = record.first
    found = of(daemon.events, "trigger", "sample", "rising")
    assert found == edges(record.values[:, record.labels.index("TRIGGER")] > 0.5, first)
    assert set(np.diff([sample for sample, _ in found])) == {128}


def test_held_units_are_kept_from_edits_come_back_and_are_missed(tmp_path, muscle):
    samples, bank, (one, two, *_) = muscle
    shutil.copy(bank, tmp_path)
    (tmp_path / "emgd.toml").write_text("[drive]\nheld = true\nrange_hz = [0, 100]\n")
    with (
        Quattrocento(samples) as device,
        Daemon(
            tmp_path, device.spec, "--channels", 1, "--bank", "bank.json", "--config", "emgd.toml"
        ) as daemon,
    ):
        daemon.wait_running()
        client = daemon.client(["unit", "rate", "alarm"])
        idle = until(client, lambda e: e.topic == "rate" and any(unit.rate_hz for unit in e.units))
        assert idle.drive == idle.drive_hz == [0]
        with pytest.raises(EmgdError, match="no unit 9999"):
            client.hold([one, 9999])
        client.hold([one])
        assert until(client, lambda e: e.topic == "unit" and e.change == "held").unit == one
        rates = [until(client, lambda e: e.topic == "rate" and e.drive_hz[0]) for _ in range(40)][-20:]
        for rate in rates:
            assert rate.drive_hz[0] == pytest.approx({u.unit: u.rate_hz for u in rate.units}[one])
        assert np.mean([r.drive[0] for r in rates]) == pytest.approx(
            np.mean([r.drive_hz[0] for r in rates]) / 100, rel=0.5
        )
        for edit, *ids in (
            (client.drop, one),
            (client.split, one),
            (client.merge, two, one),
            (client.relearn,),
        ):
            with pytest.raises(EmgdError, match=f"Unit {one} is held"):
                edit(*ids)

        assert daemon.stop() == 0
        daemon.start()
        assert daemon.wait_running().held == [one]
        assert [unit.unit for unit in client.units() if unit.held] == [one]

        assert daemon.stop() == 0
        daemon.arguments += ["--hold", "9999"]
        daemon.start()
        daemon.wait_running()
        (alarm,) = eventually(lambda: [each for each in client.status().alarms if each.kind == "unit_lost"])
        assert (alarm.unit, alarm.severity) == (9999, "critical")
        client.hold([])
        until(client, lambda e: e.topic == "alarm" and (e.kind, e.active) == ("unit_lost", False))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["run", "sim", "--osc", "9000:localhost"], "Write HOST:PORT"),
        (["run", "sim", "--pulse", "port"], "not a port and a unit"),
        (["run", "sim", "--pulse", "no-such-port:1"], "No such file"),
        (["replay", "."], "holds no recorded session"),
        (["replay", ".", "--speed", "0"], "above 0"),
    ],
)
def test_a_mistake_gets_one_message(tmp_path, arguments, words):
    done = emgd(tmp_path, *arguments, status=1)
    assert (done.stderr.count("\n"), words in done.stderr) == (1, True)


def test_a_released_session_replays_in_a_loop_and_cannot_be_changed(tmp_path):
    shutil.copytree(Path(__file__).parents[2] / "released/version1/recording", tmp_path / "session")
    (log,) = (tmp_path / "session").glob("*.jsonl")
    logged = of(read_events(log), "firing", "unit", "sample")
    with Replay(tmp_path, "session", "--loop", "--speed", 20) as replaying:
        client, runs = replaying.client(["firing"]), {}
        until(client, lambda e: runs.setdefault(e.run, []).append((e.unit, e.sample)) or len(runs) == 3)
        assert client.status().source.startswith("replay of")
        with pytest.raises(EmgdError, match="This is a replay"):
            client.drop(1)
        assert replaying.stop() == 0
    assert list(runs.values())[1] == logged != []


@isolated
def test_only_the_same_daemon_can_resume_an_lsl_stream():
    import pylsl

    def source_id(endpoint, run):
        with contextlib.ExitStack() as stack:
            open_outputs(Config(publish=endpoint, lsl_markers=True), run, float, stack)
            (stream,) = pylsl.resolve_bypred(f"desc/run='{run}'", timeout=PATIENCE_S)
            return stream.source_id()

    assert source_id("ipc://left", "a") == source_id("ipc://left", "b") != source_id("ipc://right", "c")
