"""Pauses, clocks that jump, unfinished headers and stated scales, in each format that can have them."""

import struct
import sys
from datetime import UTC, datetime
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat
from support import vendor_files
from support.files import (
    RATE_HZ,
    SAVERS,
    microvolts,
    noise,
    save_edf,
    save_wfdb,
    write_xdf,
    xdf_chunk,
    xdf_stream,
)

from emgd_drivers.errors import SourceError
from emgd_drivers.files import open_recording

COUNTS = noise(4096)
UV, INDEX = COUNTS / 2, np.arange(4096)
NUMBERS = INDEX + 700 * (INDEX >= 2048)
PAUSED = np.insert(UV, [2048] * 700, np.nan, axis=0)
SMOOTH = (1000 * np.sin(INDEX[:, None] / [20, 31, 43, 57])).astype("<i2")


def read(path, **options):
    recording = open_recording(path, **options)
    return recording.read(0, recording.length), " ".join(recording.warnings)


@pytest.mark.parametrize("force_pauses", [False, True])
@pytest.mark.parametrize("order", [1, -1])
def test_each_spike2_channel_keeps_its_own_pauses(tmp_path, order, force_pauses):
    force = np.arange(1199)
    runs = {0: force[:512], 2748: force[687:]} if force_pauses else {0: force}
    emg = "EMG", "uV", 1, {0: COUNTS[:2048, 0], 2748: COUNTS[2048:, 0]}
    vendor_files.save_smr(tmp_path / "a.smr", [("Force", "N", 4, runs), emg][::order])
    samples, told = read(tmp_path / "a.smr")
    assert_array_equal(samples, PAUSED[:, :1])
    assert "count as lost" in told
    assert open_recording(tmp_path / "a.smr").reference.at(np.array([0.8])) == pytest.approx([500])


def test_a_spike2_file_that_was_cut_gives_what_it_has(tmp_path):
    vendor_files.save_smr(path := tmp_path / "a.smr", [("EMG", "uV", 1, {0: COUNTS[:, 0]})])
    path.write_bytes(path.read_bytes()[: 5120 + 512 + 20 + 9])
    samples, told = read(path)
    assert_array_equal(samples, UV[:250, :1])
    assert "cut short" in told


@pytest.mark.parametrize("name", ["100_CH{}", "100_{}", "100_Rhythm Data_CH{}"])
def test_open_ephys_continuous_files_by_any_name_and_with_a_pause(tmp_path, name):
    for number, counts in (2, COUNTS[:, 0]), (10, COUNTS[:, 1]):
        vendor_files.save_continuous(
            tmp_path / f"{name.format(number)}.continuous", f"CH{number}", counts, NUMBERS
        )
    vendor_files.save_continuous(
        tmp_path / f"{name.format(11).replace('CH11', 'ADC1')}.continuous",
        "ADC1",
        0 * INDEX + 4,
        NUMBERS,
        0.001,
    )
    assert_array_equal(read(tmp_path)[0], PAUSED)
    recording = open_recording(tmp_path)
    assert (recording.aux[0][:2], recording.read_aux(0, 1)) == (("ADC1", "V"), np.float32(0.004))


def test_a_second_open_ephys_acquisition_is_a_second_block(tmp_path):
    vendor_files.save_continuous(tmp_path / "100_1.continuous", "CH1", COUNTS[:, 0])
    vendor_files.save_continuous(tmp_path / "100_1_2.continuous", "CH1", COUNTS[:, 1])
    assert_array_equal(read(tmp_path)[0][:, 0], np.r_[UV[:, 0], [np.nan] * 5000, UV[:, 1]])
    assert_array_equal(read(tmp_path, stream="2")[0], UV[:, 1:])


@pytest.mark.parametrize("shape", [b"(4096,", b"(0,), }"])
def test_open_ephys_sample_numbers_with_an_unfinished_header_still_show_the_gaps(tmp_path, shape):
    path = vendor_files.save_oebin(tmp_path, COUNTS, 2, NUMBERS) / "sample_numbers.npy"
    path.write_bytes(path.read_bytes().replace(b"(4096,), }", shape.ljust(10)))
    assert_array_equal(read(tmp_path)[0], PAUSED)


def test_open_ephys_numbers_that_start_again_are_a_pause_of_unknown_length(tmp_path):
    vendor_files.save_oebin(tmp_path, COUNTS, 2, INDEX % 3000)
    samples, told = read(tmp_path)
    assert_array_equal(samples, np.insert(UV, [3000] * 5000, np.nan, axis=0))
    assert "not those of the clock" in told


@pytest.mark.parametrize("listed", [3, 5])
def test_a_header_that_lists_other_channels_than_the_data_hold_is_refused(tmp_path, listed):
    vendor_files.save_oebin(tmp_path, SMOOTH, listed, INDEX)
    with pytest.raises(SourceError, match=r"continuous\.dat holds 4"):
        read(tmp_path)
    path = vendor_files.save_intan(tmp_path, ".rhd", "by type", SMOOTH, INDEX)
    path.write_bytes(vendor_files.intan_header(".rhd", listed))
    with pytest.raises(SourceError, match=r"amplifier\.dat holds 4"):
        read(path)
    (tmp_path / "a.hea").write_text(f"a {listed} 5000 4096\n" + "amplifier.dat 16 2/uV\n" * listed)
    with pytest.raises(SourceError, match=r"amplifier\.dat holds 4"):
        read(tmp_path / "a.hea")


def test_a_wfdb_file_that_was_cut_at_half_is_not_taken_for_fewer_channels(tmp_path):
    save_wfdb(tmp_path / "a.hea", SMOOTH)
    SMOOTH[:2048].tofile(tmp_path / "a.dat")
    assert_array_equal(read(tmp_path / "a.hea")[0], microvolts(SMOOTH[:2048]))


@pytest.mark.parametrize("stated", [0, 1000])
@pytest.mark.parametrize(("subtype", "size"), [("PCM_U8", 1), ("PCM_16", 2), ("PCM_24", 3), ("FLOAT", 4)])
def test_a_wav_header_that_was_never_finished(tmp_path, subtype, size, stated):
    soundfile.write(path := tmp_path / "a.wav", COUNTS / 4096, RATE_HZ, subtype)
    expected, data = read(path, scale_uv=1)[0], path.read_bytes()
    at = data.index(b"data") + 4
    path.write_bytes(
        data[:4]
        + struct.pack("<I", at - 4)
        + data[8:at]
        + struct.pack("<I", 2 * size * stated)
        + data[at + 4 :]
    )
    samples, told = read(path, scale_uv=1)
    assert_array_equal(samples, expected)
    assert "header" in told
    path.write_bytes(data + b"LIST" + struct.pack("<I", 6000) + bytes(range(200)) * 30)
    assert_array_equal(read(path, scale_uv=1)[0], expected)


@pytest.mark.parametrize("stated", [b"-1", b"0 ", b"1 "])
def test_an_edf_header_that_was_never_finished(tmp_path, stated):
    save_edf(path := tmp_path / "a.edf", noise())
    path.write_bytes(path.read_bytes()[:236] + stated + path.read_bytes()[238:])
    assert_array_equal(read(path)[0], microvolts(noise()))


def test_a_pause_in_an_edf_file_that_calls_itself_continuous(tmp_path):
    save_edf(path := tmp_path / "a.edf", noise())
    path.write_bytes(path.read_bytes().replace(b"+0.06\x14", b"+0.08\x14"))
    assert_array_equal(read(path)[0], np.insert(microvolts(noise()), [1875] * 625, np.nan, axis=0))


@pytest.mark.parametrize("wrap", [256, 2**15])
@pytest.mark.parametrize("name", ["a.wav", "a.flac", "a.npy", "a.mat", "a.bin"])
def test_a_channel_that_counts_samples_shows_a_loss_in_any_format(tmp_path, name, wrap):
    counts = noise(5000)
    counts[:, 1] = (np.arange(5000) + 70 * (np.arange(5000) >= 2000)) % wrap
    samples, told = read(tmp_path / name, **SAVERS[name](tmp_path / name, counts))
    assert_array_equal(samples, np.insert(microvolts(counts)[:, :1], [2000] * 70, np.nan, axis=0))
    assert "count as lost" in told


@pytest.mark.parametrize("stated", [b"(0, 2)   ", b"(1, 2)   ", b"(1000, 2)"])
def test_an_npy_header_that_was_never_finished(tmp_path, stated):
    np.save(path := tmp_path / "a.npy", COUNTS)
    path.write_bytes(path.read_bytes().replace(b"(4096, 2)", stated))
    assert_array_equal(read(path, rate_hz=5000, scale_uv=0.5)[0], UV)


@pytest.mark.parametrize(("frames", "stated"), [(70_001, 65_535), (70_001, 4465), (1001, 1001)])
def test_a_c3d_file_with_more_frames_than_its_header_can_count(tmp_path, frames, stated):
    vendor_files.save_c3d(tmp_path / "a.c3d", uv := np.resize(UV[:, 0], 5 * frames), stated)
    assert_array_equal(read(tmp_path / "a.c3d")[0][:, 0], uv)


def test_a_pause_in_the_times_of_a_matrix(tmp_path):
    savemat(tmp_path / "a.mat", {"emg": UV, "fs": 5000, "t": NUMBERS / 5000})
    savemat(tmp_path / "b.mat", {"emg": np.c_[NUMBERS / 5000, UV], "fs": 5000})
    np.save(tmp_path / "c.npy", np.c_[NUMBERS, UV])
    savemat(tmp_path / "d.mat", {"emg": UV, "time_ms": NUMBERS / 5})
    wave = {"title": "EMG", "interval": 2e-4, "times": NUMBERS / 5000}
    savemat(tmp_path / "e.mat", {f"Ch{at}": wave | {"values": UV[:, at]} for at in (0, 1)})
    for name in "a.mat", "b.mat", "c.npy", "d.mat", "e.mat":
        assert_array_equal(read(tmp_path / name, rate_hz=5000, scale_uv=1)[0], PAUSED)


@pytest.mark.parametrize("pause", [0, 10_000])
@pytest.mark.parametrize(
    ("form", "burst"),
    [("2024-02-29 {},{}", 1), ("{};{}", 1), ("2024-02-29T{}+01:00,{}", 50), ("{} -> {}", 160)],
)
def test_a_pause_in_times_of_day_though_midnight_passes(tmp_path, form, burst, pause):
    counts, index = noise(16_000, 1), np.arange(16_000)
    numbers = index // burst * burst + pause * (index >= 8000)
    times = (f"{datetime.fromtimestamp(86_399 + at / 5000, UTC):%H:%M:%S.%f}" for at in numbers)
    (tmp_path / "a.csv").write_text("".join(map(f"{form}\n".format, times, counts[:, 0])))
    samples = read(tmp_path / "a.csv", rate_hz=5000, scale_uv=1)[0]
    lost = len(samples) - 16_000
    assert lost == pytest.approx(pause, abs=burst // 2 * bool(pause))
    assert_array_equal(samples, np.insert(counts.astype(float), [8000] * lost, np.nan, axis=0))


def test_appended_acqknowledge_segments_are_blocks(tmp_path, monkeypatch):
    channel = SimpleNamespace(
        name="EMG", units="uV", raw_data=UV[:, 0], samples_per_second=1000.0, frequency_divider=1
    )
    markers = [
        SimpleNamespace(
            type_code="apnd", sample_index=at, date_created_utc=datetime.fromtimestamp(time_s, UTC)
        )
        for at, time_s in ((0, 50.0), (2048, 52.748))
    ]
    stored = SimpleNamespace(channels=[channel], event_markers=markers)
    monkeypatch.setitem(sys.modules, "bioread", SimpleNamespace(read=lambda file: stored))
    (tmp_path / "a.acq").write_bytes(b"read by bioread")
    assert_array_equal(read(tmp_path / "a.acq")[0], PAUSED[:, :1])


def test_an_index_that_starts_again_is_a_pause_of_unknown_length(tmp_path):
    np.savetxt(tmp_path / "a.csv", np.c_[INDEX % 3000, UV], "%g", ",", header="index,a,b", comments="")
    samples, told = read(tmp_path / "a.csv", rate_hz=5000, scale_uv=1)
    assert_array_equal(samples, np.insert(UV, [3000] * 5000, np.nan, axis=0))
    assert "not those of the clock" in told


@pytest.mark.parametrize("dtype", [np.int16, float])
def test_counts_with_a_factor_beside_them_are_not_taken_for_the_unit(tmp_path, dtype):
    savemat(tmp_path / "a.mat", {"emg": COUNTS.astype(dtype), "fs": 5000, "units": "uV", "scale_factor": 0.5})
    with pytest.raises(SourceError, match="--scale"):
        read(tmp_path / "a.mat")


def test_xdf_states_its_scaling_factor(tmp_path):
    write_xdf(
        tmp_path / "a.xdf", xdf_stream(1, "needle", COUNTS, more="<scaling_factor>0.5</scaling_factor>")
    )
    assert_array_equal(read(tmp_path / "a.xdf")[0], UV)


@pytest.mark.parametrize("jitter_s", [0, 3e-4])
@pytest.mark.parametrize("ppm", [0, 80, -80])
def test_xdf_stamps_show_small_losses_as_far_as_they_are_steady(tmp_path, ppm, jitter_s):
    index = np.arange(40_000)
    lost = 75 * (index >= 9_000) + 75 * (index >= 20_000) + (index >= 21_000) * (not jitter_s)
    late_s = np.repeat(np.random.default_rng(0).exponential(jitter_s, 800), 50)
    stamps = 100 + (index + lost) / 5000 * (1 + ppm / 1e6) + late_s
    write_xdf(tmp_path / "a.xdf", xdf_stream(1, "needle", noise(40_000), stamps, 5000))
    assert_allclose(len(read(tmp_path / "a.xdf")[0]), 40_000 + lost[-1], atol=2 * bool(jitter_s))


@pytest.mark.parametrize("chunk", [32, 500, 5000])
@pytest.mark.parametrize("jitter_s", [1e-4, 3e-3])
def test_xdf_stamps_taken_at_each_push_show_no_loss(tmp_path, chunk, jitter_s):
    index = np.arange(100_000)
    late_s = (
        np.random.default_rng(0).exponential(jitter_s, 4000)[index // chunk] + index // chunk * chunk * 2e-8
    )
    write_xdf(tmp_path / "a.xdf", xdf_stream(1, "needle", noise(100_000), 100 + index / 5000 + late_s, 5000))
    samples, told = read(tmp_path / "a.xdf")
    assert (len(samples), told) == (100_000, "")


@pytest.mark.parametrize("step_s", [2e5, 3.0, -2e5])
@pytest.mark.parametrize("numbers", [INDEX, NUMBERS])
def test_an_xdf_clock_that_was_set_is_undone_by_its_offsets(tmp_path, step_s, numbers):
    stream = xdf_stream(1, "needle", UV, 1e6 + numbers / 5000 + step_s * (INDEX >= 2048), 5000)
    offsets = [xdf_chunk(4, struct.pack("<Idd", 1, 1e6 + at + at * step_s, -at * step_s)) for at in (0, 1)]
    write_xdf(tmp_path / "a.xdf", stream, *offsets)
    assert_array_equal(read(tmp_path / "a.xdf")[0], UV if numbers is INDEX else PAUSED)


def test_xdf_samples_without_stamps_and_a_damaged_chunk(tmp_path):
    def samples(start):
        rows = (
            (b"\0" if at % 7 and at > start else b"\x08" + struct.pack("<d", at / 5000))
            + UV[at].astype("<f4").tobytes()
            for at in range(start, start + 1024)
        )
        return xdf_chunk(3, struct.pack("<IBI", 1, 4, 1024) + b"".join(rows))

    boundary = xdf_chunk(5, bytes.fromhex("43a546dccbf5410fb30ed5467383cbe4"))
    header = xdf_stream(1, "needle", UV[:0], rate_hz=5000)
    write_xdf(tmp_path / "a.xdf", header, samples(0), b"?" + samples(1024)[1:], boundary, samples(2048))
    got, told = read(tmp_path / "a.xdf")
    assert_array_equal(got, np.where((INDEX // 1024 == 1)[:, None], np.nan, UV)[:3072])
    assert "damaged" in told
