"""What holds for every format."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support.files import RATE_HZ, SAVERS, microvolts, noise, save_wfdb

from emgd_drivers.errors import SourceError
from emgd_drivers.files import open_recording

every_format = pytest.mark.parametrize("name", SAVERS)


@every_format
def test_the_same_signal_gives_the_same_samples(tmp_path, name):
    path, counts = tmp_path / f"Bíceps nº 2 {name.upper()}", noise()
    recording = open_recording(path, **SAVERS[name](path, counts))
    assert (recording.info.rate_hz, recording.length, recording.warnings) == (RATE_HZ, len(counts), ())
    assert_array_equal(recording.read(0, len(counts)), microvolts(counts), strict=True)
    assert_array_equal(recording.read(611, 1301, [1]), microvolts(counts)[611:1301, 1:])


@every_format
def test_channels_are_picked_in_the_order_given(tmp_path, name):
    path, counts = tmp_path / name, noise(channels=3)
    recording = open_recording(path, channels=[2, 0], **SAVERS[name](path, counts))
    assert_array_equal(recording.read(0, len(counts)), microvolts(counts)[:, [2, 0]])


@pytest.mark.parametrize("name", [name for name in SAVERS if name != "a73.mat"])
def test_a_truncated_file_gives_what_it_has_with_a_warning(tmp_path, name):
    path, counts = tmp_path / name, noise(20_000)
    options = SAVERS[name](path, counts)
    data = path.with_suffix(".dat") if name == "a.hea" else path
    data.write_bytes(data.read_bytes()[: data.stat().st_size * 3 // 4 + 1])
    recording = open_recording(path, **options)
    assert 12_000 <= recording.length <= 15_200
    assert_array_equal(recording.read(0, recording.length), microvolts(counts)[: recording.length])
    assert "cut short" in " ".join(recording.warnings)


@every_format
def test_a_damaged_file_is_read_or_refused_with_its_name(tmp_path, name):
    path, rng = tmp_path / name, np.random.default_rng(2)
    options = SAVERS[name](path, noise(625))
    whole = path.read_bytes()
    damaged = [whole[:size] for size in (0, 1, 5, 30, 130, 260, 700)]
    damaged += [rng.bytes(300), whole[:20] + rng.bytes(300), b"<html>Not found</html>\n"]
    for content in damaged:
        path.write_bytes(content)
        try:
            recording = open_recording(path, **options)
            assert len(recording.read(0, recording.length)) <= 625
        except SourceError as error:
            assert name in str(error)


@pytest.mark.parametrize(
    ("name", "given", "needed"),
    [
        ("a.npy", {}, "--rate HZ and --scale"),
        ("a.npy", {"rate_hz": 1e4}, "--scale"),
        ("a.wav", {}, "--scale"),
    ],
)
def test_what_a_file_does_not_state_is_asked_for(tmp_path, name, given, needed):
    SAVERS[name](tmp_path / name, noise())
    with pytest.raises(SourceError, match=needed):
        open_recording(tmp_path / name, **given)


def test_options_override_the_file_and_say_so(tmp_path):
    save_wfdb(tmp_path / "a.hea", noise())
    recording = open_recording(tmp_path / "a.hea", rate_hz=10_000, scale_uv=2)
    assert recording.info.rate_hz == 10_000
    assert_array_equal(recording.read(0, 2_500), noise() * 2)
    assert ["31250 Hz" in recording.warnings[0], "0.25 uV" in recording.warnings[1]] == [True, True]


def test_an_implausible_scale_is_warned_of(tmp_path):
    options = SAVERS["a.npy"](tmp_path / "a.npy", noise() * 1e-7)
    assert "implausible" in open_recording(tmp_path / "a.npy", **options).warnings[0]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("none.hea", {}, "does not exist"),
        ("a.xlsx", {}, "no extension that emgd reads"),
        ("a.hea", {"channels": [2]}, "no channel 3"),
        ("a.hea", {"rate_hz": float("nan")}, "--rate is nan"),
        ("a.hea", {"scale_uv": 0}, "--scale is 0"),
        ("a.dat", {"raw": "int13"}, "TYPE"),
    ],
)
def test_mistakes_are_named(tmp_path, name, options, message):
    save_wfdb(tmp_path / "a.hea", noise())
    (tmp_path / "a.xlsx").write_bytes(b"PK")
    with pytest.raises(SourceError, match=message):
        open_recording(tmp_path / name, **options)


def test_beyond_the_ends_is_lost(tmp_path):
    save_wfdb(tmp_path / "a.hea", noise(10))
    samples = open_recording(tmp_path / "a.hea").read(-3, 12)
    assert np.isnan(samples).all(axis=1).tolist() == [True] * 3 + [False] * 10 + [True] * 2


def test_a_file_that_shrinks_while_open_is_named(tmp_path):
    save_wfdb(tmp_path / "a.hea", noise())
    recording = open_recording(tmp_path / "a.hea")
    (tmp_path / "a.dat").write_bytes(bytes(100))
    with pytest.raises(SourceError, match="changed while open"):
        recording.read(0, 2_000)


def test_an_hour_of_32_channels_is_read_piecewise(tmp_path):
    length = 3_600 * RATE_HZ
    (tmp_path / "a.hea").write_text(f"a 32 {RATE_HZ} {length}\n" + "a.dat 16 1/uV\n" * 32)
    with (tmp_path / "a.dat").open("wb") as file:
        file.truncate(length * 64)  # sparse, so it takes no room
    tracemalloc.start()
    try:
        samples = open_recording(tmp_path / "a.hea").read(length - 1_000_000, length, [31])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert not samples.any()
    assert peak < 30e6


def test_a_plain_wfdb_record_needs_no_heavy_library(tmp_path):
    save_wfdb(tmp_path / "a.hea", noise())
    script = (
        "import sys; from emgd_drivers.files import open_recording; open_recording(sys.argv[1]).read(0, 9);"
        "print({'wfdb', 'pandas', 'scipy', 'h5py', 'soundfile'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, tmp_path / "a.hea"], text=True) == "set()\n"
