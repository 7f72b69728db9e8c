"""Compiling and caching. Each case needs an interpreter in which nothing has been compiled yet."""

import os
import subprocess
import sys

from emgd_dsp import jit

KERNELS = """
from emgd_dsp.jit import hot, kernel

@hot
def double(x):
    return 2 * x

@kernel
def odd(x):
    return double(x) + 1

print(odd(20), sum(odd.stats.cache_hits.values()))
"""

AFTER_WARM_UP = """
import sys

from numba.core.dispatcher import Dispatcher

from emgd_dsp import warm
from emgd_dsp.decompose import decompose
from emgd_dsp.live.decomposer import NeedleDecomposer
from emgd_dsp.settings import DecompositionSettings
from emgd_dsp.simulate.scene import Scene
from emgd_dsp.simulate.simulator import simulate

def signatures():
    return {
        (value.py_func.__module__, value.__name__, str(signature))
        for name, module in list(sys.modules.items())
        if name.startswith("emgd_dsp.") and not name.startswith(("emgd_dsp.simulate", "emgd_dsp.methods"))
        for value in vars(module).values()
        if isinstance(value, Dispatcher)
        for signature in value.signatures
    }

warm.warm_up()
assert warm.is_compiled()
before = signatures()
assert len(before) > 10
for contacts, method in ((1, "full"), (2, "full"), (1, "validity"), (1, "certainty"), (1, "fusion")):
    record = simulate(Scene(channels=2, contacts=contacts, seed=1), 3)
    record.samples[40_000:41_000] = float("nan")
    for live in (False, True):
        settings = DecompositionSettings(method)
        result = decompose(record.read, len(record.samples), 31_250.0, record.groups, settings, live=live)
        assert result.mups["unit"].any()
block = record.samples[:64].copy()
block.flags.writeable = False
for samples in (block, block.astype(float), block[::2], block.copy(order="F")):
    NeedleDecomposer(31_250, 2, [[0], [1]], settings).process(0, samples)
print(*sorted(signatures() - before), sep="\\n")
"""

FIRINGS = """
import zlib

from emgd_dsp.decompose import decompose
from emgd_dsp.settings import DecompositionSettings
from emgd_dsp.simulate.scene import Scene
from emgd_dsp.simulate.simulator import simulate

record = simulate(Scene(effort=0.7, late_units=8, distant=100, seed=1), 10)
mups = decompose(record.read, len(record.samples), 31_250.0, record.groups, DecompositionSettings()).mups
print(len(mups), zlib.crc32(mups["sample"].tobytes() + mups["certainty"].tobytes()))
"""


def python(script, **environment):
    done = subprocess.run(
        [sys.executable, "-W", "error", script], env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_kernels_work_where_no_cache_folder_is_writable(tmp_path):
    script = tmp_path / "kernels.py"
    script.write_text(KERNELS)
    # A folder cannot be made under a file, whatever the user's rights.
    assert python(script, NUMBA_CACHE_DIR="", XDG_CACHE_HOME=str(script / "cache")) == "41 0"
    assert not list(tmp_path.rglob("*.nbi"))


def test_kernels_are_loaded_from_the_cache_the_second_time(tmp_path):
    script = tmp_path / "kernels.py"
    script.write_text(KERNELS)
    assert [python(script, NUMBA_CACHE_DIR=str(tmp_path / "cache")) for _ in range(2)] == ["41 0", "41 1"]


def test_only_kernels_that_have_long_been_unused_are_pruned(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    old, used, foreign = "emgd_dsp.a-0123456789ab", "emgd_dsp.b-0123456789ab", "other-0123456789ab"
    for name in old, used, foreign, jit.MARKERS:
        os.utime(jit.cache_folder(name), (0, 0))
    jit.cache_folder(used)
    jit.prune_cache()
    assert {path.name for path in tmp_path.iterdir()} == {used, foreign}


def test_a_kernel_is_compiled_anew_just_when_something_that_it_compiles_in_has_changed(tmp_path):
    def write(name, text):
        (tmp_path / f"{name}.py").write_text(text)

    def run():
        return python(
            tmp_path / "caller.py", NUMBA_CACHE_DIR=str(tmp_path / "cache"), PYTHONDONTWRITEBYTECODE="1"
        )

    callee = "from emgd_dsp.jit import hot\nfrom sizes import SIZE\n@hot\ndef scale(x): return {} * x"
    write("sizes", "SIZE = 2")
    write("callee", callee.format("SIZE"))
    write(
        "caller",
        "from emgd_dsp.jit import hot\nfrom callee import scale\n@hot\ndef odd(x): return scale(x) + 1\n"
        "print(odd(20), sum(odd.stats.cache_hits.values()))",
    )
    assert run() == "41 0"
    write("sizes", "SIZE = 2\nUNUSED = 7")
    assert run() == "41 1"
    write("sizes", "SIZE = 3")
    assert run() == "61 0"
    write("callee", callee.format("-SIZE"))
    assert run() == "-59 0"


def test_the_run_that_compiles_gives_the_same_firings_as_later_ones(tmp_path):
    script = tmp_path / "firings.py"
    script.write_text(FIRINGS)
    first, later = (python(script, NUMBA_CACHE_DIR=str(tmp_path / "cache")) for _ in range(2))
    assert first == later and int(first.split()[0]) > 500


def test_warm_up_leaves_nothing_to_compile(tmp_path):
    script = tmp_path / "after_warm_up.py"
    script.write_text(AFTER_WARM_UP)
    assert python(script) == ""


def test_a_caller_s_own_numba_code_works_after_ours_was_compiled(tmp_path):
    script = tmp_path / "own.py"
    script.write_text("""
import numba, numpy as np, pytest
from emgd_dsp.jit import kernel

def total(count):
    return max(np.ones(count).sum(), 1.0)

for compiled in kernel(total), numba.njit(total):
    print(compiled(3))
    with pytest.raises(ValueError, match="negative"):
        compiled(-1)
""")
    assert python(script, NUMBA_CACHE_DIR=str(tmp_path / "cache")).split() == ["3.0", "3.0"]
