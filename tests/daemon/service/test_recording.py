import contextlib
import errno
import os
import shutil
import signal
import time
from dataclasses import replace

import msgspec
import numpy as np
import pytest
import wfdb
from support.daemon import eventually
from support.recordings import read_with_wfdb, records

from emgd.errors import EmgdError
from emgd.service import record_writer as writer_module
from emgd.service import recorder as recorder_module
from emgd.service.record_writer import Writer
from emgd.service.recorder import Recorder
from emgd.service.supervisor import Supervisor
from emgd.storage.event_log import read_events
from emgd.storage.record import Job
from emgd_drivers.files import open_recording
from emgd_drivers.source import StreamInfo
from emgd_drivers.stream.ring import Ring

RATE = 4000
LABELS = ("left", "right\n# first_sample: 0")


def noise(length, size=100.0):
    return np.random.default_rng(length).normal(0, size, (length, 2)).astype(np.float32)


def texts(folder):
    return [event["text"] for path in sorted(folder.glob("*.jsonl")) for event in read_events(path)]


def mark(text):
    return msgspec.msgpack.encode({"text": text})


@pytest.fixture
def ring():
    return Ring(2, 8 * RATE)


@pytest.fixture
def record(tmp_path, ring):
    """Gives a function that passes samples through the ring to a writer, and returns its report."""
    writers = []

    def write(first, samples, rail_uv=None):
        if not writers:
            writers.append(Writer(Job(str(tmp_path), "run", "board", RATE, LABELS, rail_uv, 0), ring))
        ring.write(first, samples)
        writers[0].log("mark", mark(str(first)))
        return writers[0].step(ring.head)

    yield write
    writers[0].close()


def test_an_open_record_is_whole_with_its_gap_marked(tmp_path, record):
    start, before, after = 2**32 - 100, noise(3000), noise(2000)
    assert record(start, before) == record(start + 3500, after) == ""
    expected = np.vstack([before, np.full((500, 2), np.nan), after])
    ((first, samples),) = records(tmp_path)
    assert first == start
    np.testing.assert_allclose(samples, expected, atol=2**-11, rtol=0)
    ours = open_recording(tmp_path)
    np.testing.assert_allclose(ours.read(0, ours.length), expected, atol=2**-11, rtol=0)
    assert not ours.warnings
    assert texts(tmp_path) == [str(start), str(start + 3500)]
    (header,) = tmp_path.glob("*.hea")
    assert header.read_text().splitlines()[0].endswith(" 000000000005500")  # C readers refuse spaces here
    sums = read_with_wfdb(header, kind="digital").values.data.sum(axis=0, dtype=np.int64)
    assert [one.checksum % 2**16 for one in wfdb.read_header(header).signals] == list(sums % 2**16)
    assert len(read_with_wfdb(header, start=10, stop=20).values) == 10


@pytest.mark.parametrize(("step_uv", "stated"), [(0.02235, True), (0.02235, False), (1e-5, True), (40, True)])
def test_every_count_of_a_24_bit_converter_survives(tmp_path, record, step_uv, stated):
    counts = np.random.default_rng(0).integers(-(2**22), 2**22, (2000, 2))
    counts[:3] = [[0, 1], [-1, 2], [-(2**23), 2**23 - 1]]
    sent = (counts * step_uv).astype(np.float32)
    record(0, sent, step_uv * (2**23 - 1) if stated else None)
    np.testing.assert_allclose(records(tmp_path)[0][1], sent, atol=step_uv / 40, rtol=0)


@pytest.mark.parametrize("size", [1e-4, 1e7])
def test_a_signal_in_the_wrong_unit_keeps_its_detail(tmp_path, record, size):
    record(0, noise(1000, size))
    np.testing.assert_allclose(records(tmp_path)[0][1], noise(1000, size), atol=size * 2e-5, rtol=0)


def test_a_value_beyond_the_scale_is_not_clipped_and_coarsens_nothing_else(tmp_path, record):
    record(0, noise(1000))
    record(1000, np.full((10, 2), 5e8, np.float32))
    record(1010, noise(500))
    (_, before), (first, glitch), (_, after) = records(tmp_path)
    assert (len(before), first, glitch.max()) == (1000, 1000, 5e8)
    np.testing.assert_allclose(after, noise(500), atol=2**-11, rtol=0)


@pytest.mark.parametrize(("floor_uv", "count"), [(0, 1), (300, 2)])
def test_a_trigger_that_passed_for_emg_does_not_flip_the_gain(tmp_path, record, floor_uv, count):
    sent = noise(8000)
    sent[:, 1] = sent[:, 1] * floor_uv / 100 + 5e6 * (np.arange(8000) // 1000 % 2)
    for first in range(0, 8000, 1000):
        record(first, sent[first : first + 1000])
    found = records(tmp_path)
    assert len(found) == count
    got = np.vstack([samples for _, samples in found])
    assert (np.abs(got - sent).max(axis=0) <= [2**-11, 2**-8]).all()


def test_a_long_gap_begins_a_new_record(tmp_path, record):
    record(0, noise(1000))
    record(2**31, noise(500))
    assert [(first, len(samples)) for first, samples in records(tmp_path)] == [(0, 1000), (2**31, 500)]


def test_a_full_disk_is_reported_and_recording_resumes(tmp_path, record, monkeypatch):
    monkeypatch.setattr(writer_module, "RETRY_S", 0)
    record(0, noise(1000))
    write = os.write

    def full(descriptor, data):
        if os.lseek(descriptor, 0, os.SEEK_CUR) + len(data) <= os.fstat(descriptor).st_size:
            return write(descriptor, data)
        write(descriptor, data[:13])
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "write", full)
        assert "No space left" in record(1000, noise(600))
        assert "No space left" in record(1600, noise(400))
        assert len(list(tmp_path.iterdir())) == 3
        assert next(tmp_path.glob("*.dat")).stat().st_size == 1000 * 8
    record(2000, noise(1000))
    assert [(first, len(samples)) for first, samples in records(tmp_path)] == [(0, 1000), (1000, 2000)]
    assert sorted(map(int, texts(tmp_path))) == [0, 1000, 1600, 2000]


def test_a_deleted_folder_is_noticed(tmp_path, record, monkeypatch):
    monkeypatch.setattr(writer_module, "RETRY_S", 0)
    record(0, noise(1000))
    shutil.rmtree(tmp_path)
    assert "moved or deleted" in record(1000, noise(500))
    record(1500, noise(500))
    assert [(first, len(samples)) for first, samples in records(tmp_path)] == [(1000, 1000)]


@pytest.fixture
def supervisor():
    with contextlib.closing(Supervisor()) as supervisor:
        yield supervisor


@pytest.fixture
def recorder(tmp_path, ring, supervisor):
    recorder = Recorder(supervisor, tmp_path, "run")
    recorder.attach(ring, StreamInfo("board", RATE, LABELS))
    yield recorder
    recorder.close()


@pytest.fixture
def until(recorder, supervisor):
    def poll():
        supervisor.receive(time.monotonic())
        recorder.poll()
        supervisor.tend(time.monotonic())

    return lambda condition: eventually(lambda: poll() or condition())


def test_stopping_and_starting_overwrites_nothing(tmp_path, ring, recorder, supervisor):
    ring.write(0, noise(1000))
    recorder.log(b"mark", mark("first"))
    recorder.log(b"raw", mark("not logged"))
    recorder.stop()
    assert recorder.folder is None
    with pytest.raises(EmgdError, match="not recording"):
        recorder.stop()
    ring.write(1000, noise(700))
    recorder.log(b"mark", mark("between"))
    assert recorder.start() == {"folder": str(tmp_path)}
    ring.write(1700, noise(300))
    recorder.log(b"mark", mark("second"))
    recorder.close()
    supervisor.close()
    assert [(first, len(samples)) for first, samples in records(tmp_path)] == [(0, 1000), (1700, 300)]
    assert sorted(texts(tmp_path)) == ["first", "second"]


def test_a_stalled_writer_is_reported_and_blocks_nobody(
    tmp_path, ring, recorder, supervisor, until, monkeypatch
):
    ring.write(0, noise(1000))
    until(lambda: list(tmp_path.glob("*.hea")))
    monkeypatch.setattr(recorder_module, "SLOW_S", 0.5)
    writer = recorder._writer
    writer.role = replace(writer.role, max_unsent_bytes=100_000)
    writer.process.send_signal(signal.SIGSTOP)
    try:
        for _ in range(2000):
            recorder.log(b"mark", mark("x" * 1000))
            recorder.poll()
        assert len(writer.link.unsent) < 102_000
        until(lambda: "too slow" in (recorder.problem or ""))
        ring.write(1000, noise(10 * RATE))
    finally:
        writer.process.send_signal(signal.SIGCONT)
    until(lambda: recorder.problem is None)
    recorder.close()
    supervisor.close()
    ((_, samples),) = records(tmp_path)
    assert (len(samples), np.isnan(samples[:, 0]).sum()) == (1000 + 10 * RATE, 2 * RATE)


def test_a_killed_writer_is_reported_and_replaced(tmp_path, ring, recorder, supervisor, until):
    ring.write(0, noise(3 * RATE))
    until(lambda: list(tmp_path.glob("*.hea")))
    recorder._writer.process.kill()
    until(lambda: "died" in (recorder.problem or ""))
    until(lambda: recorder._writer.alive)
    ring.write(3 * RATE, noise(500))
    recorder.close()
    supervisor.close()
    first, samples = records(tmp_path)[1]
    assert (first, len(samples)) == (RATE, 2 * RATE + 500)


def test_a_folder_that_cannot_be_used_is_refused_at_once(tmp_path, supervisor):
    (tmp_path / "file").touch()
    with pytest.raises(EmgdError, match="it is a file"):
        Recorder(supervisor, tmp_path / "file", "run")
    with pytest.raises(EmgdError, match="--record DIR"):
        Recorder(supervisor, None, "run").start()
