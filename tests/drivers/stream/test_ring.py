import signal
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from emgd_drivers import system
from emgd_drivers.errors import SourceError
from emgd_drivers.stream import ring as ring_module
from emgd_drivers.stream.ring import Ring


def numbered(start, stop):
    return (np.arange(start, stop)[:, None] % 2**20 + [0, 0.25, 0.5]).astype(np.float32)


@settings(derandomize=True, deadline=None, database=None, max_examples=100)
@given(
    capacity=st.integers(1, 20),
    origin=st.sampled_from([0, 7, 2**32 - 5, 2**40]),
    writes=st.lists(st.tuples(st.sampled_from([0, 0, 1, 5, 30, 10**9]), st.integers(1, 30)), max_size=8),
    back=st.integers(-5, 45),
    length=st.integers(0, 50),
    channels=st.none() | st.lists(st.integers(0, 2), max_size=3),
)
def test_a_read_gives_what_was_written_and_is_still_held(capacity, origin, writes, back, length, channels):
    ring, written, head = Ring(3, capacity), set(), origin
    for gap, count in writes:
        first, head = head + gap, head + gap + count
        ring.write(first, numbered(first, head))
        written.update(range(first, head))
        assert ring.head == head
        start = head - back
        expected = numbered(start, start + length)
        expected[[i not in written or i < head - capacity for i in range(start, start + length)]] = np.nan
        columns = slice(None) if channels is None else channels
        np.testing.assert_array_equal(ring.read(start, start + length, channels), expected[:, columns])


def test_an_empty_ring_holds_nothing_and_time_does_not_go_back():
    ring = Ring(3, 10)
    assert np.isnan(ring.read(-5, 5)).all()
    ring.write(100, numbered(100, 104))
    assert (ring.tail, ring.head) == (100, 104)
    with pytest.raises(ValueError, match="before the ring's head"):
        ring.write(103, numbered(103, 105))


def test_a_huge_ring_is_refused():
    with pytest.raises(SourceError, match="--channels"):
        Ring(512, 10**9)


READER = """
import sys, numpy as np
from emgd_drivers.stream.ring import Ring
ring, good, overwritten = Ring.attach(int(sys.argv[1])), 0, 0
while good < 200 or overwritten < 200:
    start = ring.tail - 1
    values = ring.read(start, start + ring.capacity)[:, 0]
    held = ~np.isnan(values)
    assert (values == np.arange(start, start + len(values)) % 2**20)[held].all()
    good, overwritten = good + held.any(), overwritten + (not held.all())
"""


def test_a_reader_that_the_writer_overtakes_never_sees_a_wrong_sample():
    ring = Ring(3, 20_000)
    reader = subprocess.Popen([sys.executable, "-c", READER, str(ring.handle)], pass_fds=[ring.handle])
    while reader.poll() is None:
        ring.write(ring.head, numbered(ring.head, ring.head + 700))
    assert reader.returncode == 0


def test_sigkill_leaves_nothing_behind():
    code = (
        "import os; from emgd_drivers.stream.ring import Ring; ring = Ring(8, 1000);"
        "print(os.fstat(ring.handle).st_nlink, flush=True); os.kill(os.getpid(), 9)"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (result.returncode, result.stdout, result.stderr) == (-signal.SIGKILL, "0\n", "")


def test_barriers_lie_between_the_counters_and_the_samples(monkeypatch):
    ring, seen = Ring(3, 4), []
    ring.write(0, numbered(0, 4))

    def barrier():
        system.lock_barrier()
        seen.append((ring.tail, float(ring._samples[0, 0]), ring.head))

    monkeypatch.setattr(ring_module, "barrier", barrier)
    ring.write(4, numbered(4, 5))
    assert seen == [(1, 0, 4), (1, 4, 4)]
    assert ring.read(4, 5).tolist() == numbered(4, 5).tolist()
    assert len(seen) == 4
