"""Small files that claim or inflate to gigabytes, and faults of the computer."""

import gzip
import struct
import subprocess
import sys
import tempfile
import zipfile
import zlib

import h5py
import numpy as np
import pytest
from support import vendor_files
from support.files import SAVERS, noise, save_edf, save_wfdb, write_xdf, xdf_chunk, xdf_stream

from emgd_drivers.errors import SourceError
from emgd_drivers.files import open_recording

resource = pytest.importorskip("resource")

MAT = b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM"
INDEX = np.arange(2048)
A_DAY_LATER = INDEX + 86_400 * 5000 * (INDEX >= 1024)
CAPPED = """
import resource, sys
from pathlib import Path
from emgd.batch.scoring import score_files
from emgd.errors import EmgdError
from emgd.storage.session_file import load_session
from emgd_drivers.errors import SourceError
from emgd_drivers.files import open_recording

resource.setrlimit(resource.RLIMIT_DATA, (1 << 30, 1 << 30))
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
for path in map(Path, sys.argv[1:]):
    try:
        {"session": load_session, "units": lambda p: score_files(p, p)}.get(path.stem, open_recording)(path)
        print(path.name, "was opened")
    except (EmgdError, SourceError) as error:
        print(error)
"""


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def matrix(kind, shape, content=b""):
    return (
        element(6, struct.pack("<II", kind, 0))
        + element(5, struct.pack("<2i", *shape))
        + element(1, b"x")
        + content
    )


def test_each_is_refused_at_a_stated_limit_with_little_memory_and_time(tmp_path):
    def write(name, data):
        (tmp_path / name).write_bytes(data.encode() if isinstance(data, str) else data)

    cells, size = element(14, matrix(1, (20_000, 20_000))), 2**31 - 1024
    write("cells.mat", MAT + cells)
    write("nested.mat", MAT + element(14, matrix(1, (1, 1), cells)))
    zeros = struct.pack("<II", 14, size + 56) + matrix(6, (size // 8, 1), struct.pack("<II", 9, size))
    packed = zlib.compress(zeros + bytes(1 << 20))
    write("session.mat", MAT + struct.pack("<II", 15, len(packed)) + packed)
    write("packed.mat", (tmp_path / "session.mat").read_bytes())
    with h5py.File(tmp_path / "hollow.mat", "w", userblock_size=512) as file:
        file.create_dataset("emg", (1, 10**10), "f8", chunks=(1, 4096))
    samples = gzip.compress(xdf_chunk(3, struct.pack("<IBI", 1, 4, 1 << 21) + bytes(5 << 21)))
    write("packed.xdfz", gzip.compress(b"XDF:" + xdf_stream(1, "needle", noise(0, 1))) + samples * 300)
    with zipfile.ZipFile(tmp_path / "session.npz", "w") as archive, archive.open("header.npy", "w") as member:
        np.lib.format.write_array_header_1_0(
            member, {"descr": "u1", "fortran_order": False, "shape": (size,)}
        )
    save_wfdb(tmp_path / "part.hea", noise())
    write("null.hea", "null/2 2 31250\npart 2500\n~ 100000000000\n")
    write("wide.hea", "wide 5000 31250\n" + "part.dat 16 200\n" * 5000)
    write("wide.edf", b"0".ljust(252) + b"5000")
    write("wide.csv", (",".join(["1.5"] * 5000) + "\n") * 3)
    write("day.csv", "t (s),uV\n" + "".join(f"{at / 5000},{at % 7}\n" for at in A_DAY_LATER))
    write_xdf(tmp_path / "day.xdf", xdf_stream(1, "needle", noise(2048), A_DAY_LATER / 5000, 5000))
    vendor_files.save_intan(tmp_path, ".rhd", "one file", noise(2048), INDEX + (A_DAY_LATER - INDEX) * 4)
    save_edf(path := tmp_path / "day.edf", noise())
    write(
        "day.edf",
        path.read_bytes().replace(b"EDF+C", b"EDF+D").replace(b"+0.06\x14\x14\0\0", b"+86400\x14\x14\0"),
    )
    write("units.csv", "time_s,unit\n" + "".join(f"{at / 100},{at % 3000}\n" for at in range(30_000)))
    paths = [path for path in tmp_path.iterdir() if path.stem != "part"]
    run = subprocess.run([sys.executable, "-c", CAPPED, *paths], capture_output=True, text=True)
    told = run.stdout.splitlines()
    assert (run.stderr, len(told)) == ("", len(paths))
    assert [line for line in told if "limit" not in line.replace(str(tmp_path), "")] == []


@pytest.mark.parametrize("name", ["a.xdf", "a.csv"])
def test_a_full_temporary_folder_is_named(tmp_path, name):
    SAVERS[name](tmp_path / name, noise(20_000))
    script = (
        "import resource, sys; from emgd_drivers.files import open_recording;"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000)); open_recording(sys.argv[1])"
    )
    run = subprocess.run([sys.executable, "-c", script, tmp_path / name], capture_output=True, text=True)
    assert f"SourceError: The temporary folder {tempfile.gettempdir()} cannot hold" in run.stderr


def test_a_library_that_fails_to_import_is_not_the_files_fault(tmp_path, monkeypatch):
    SAVERS["a73.mat"](tmp_path / "a.mat", noise())
    (tmp_path / "h5py.py").write_text("raise ValueError('numpy.dtype size changed')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "h5py")
    with pytest.raises(SourceError, match=r"needs h5py, which fails to import \(numpy\.dtype"):
        open_recording(tmp_path / "a.mat")
