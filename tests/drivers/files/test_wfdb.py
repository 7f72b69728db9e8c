import numpy as np
import pytest
import wfdb
from numpy.testing import assert_allclose, assert_array_equal
from support.files import microvolts, noise, save_wfdb

from emgd_drivers.errors import SourceError
from emgd_drivers.files import open_recording, recordings_in
from emgd_drivers.files.wfdb_writer import header_text, to_counts, write_wfdb


def record(folder, header, data):
    (folder / "r.hea").write_bytes(header.encode())
    (folder / "r.dat").write_bytes(data)
    return open_recording(folder / "r.hea")


def whole(recording):
    return recording.read(0, recording.length)


@pytest.mark.parametrize(
    "layout", ["8", "16", "24", "32", "61", "80", "160", "212", "310", "311", "16:3", "16x2"]
)
def test_each_sample_format_agrees_with_the_wfdb_package(tmp_path, layout):
    data = np.random.default_rng(0).integers(1, 120, 4_000, np.uint8).tobytes()
    recording = record(tmp_path, "r 2 10000 301\n" + f"r.dat {layout} 200(7)/mV 10 0 5 0 0 emg\n" * 2, data)
    reference = 1000 * np.column_stack(wfdb.read_record(tmp_path / "r", layout="expanded").signals.values)
    assert recording.length == len(reference)
    valid = np.isfinite(reference[33:250, 1])  # it takes clipped samples for lost ones
    assert_allclose(recording.read(33, 250, [1])[valid], reference[33:250, 1:][valid], rtol=1e-6)


@pytest.mark.parametrize("layout", ["212", "516"])
def test_a_packed_or_compressed_record_that_is_cut_short(tmp_path, layout):
    counts = noise(20_000) // 2
    fields = {"fmt": [layout] * 2, "adc_gain": [4.0] * 2, "baseline": [0] * 2, "write_dir": str(tmp_path)}
    wfdb.wrsamp("r", 10_000, ["uV"] * 2, ["a", "b"], d_signal=counts, **fields)
    assert_array_equal(whole(open_recording(tmp_path / "r.hea")), microvolts(counts))
    data = tmp_path / "r.dat"
    data.write_bytes(data.read_bytes()[: data.stat().st_size // 2 + 1])
    recording = open_recording(tmp_path / "r.hea")
    assert 8_000 <= recording.length <= 10_001
    assert_array_equal(whole(recording), microvolts(counts)[: recording.length])
    assert "cut short" in recording.warnings[0]


def test_bare_carriage_returns_no_length_and_big_endian(tmp_path):
    recording = record(tmp_path, "r 1 10000\rr.dat 61 500/mv\r# muscle: biceps\r", b"\x01\x00\xff\xff")
    assert whole(recording).tolist() == [[512], [-2]]


def test_an_offset_a_fractional_rate_and_more_samples_than_stated(tmp_path):
    recording = record(tmp_path, "r 1 23437.5 2\nr.dat 16+4 2.0/uV\n", np.arange(6, dtype="<i2").tobytes())
    assert (recording.info.rate_hz, whole(recording).tolist()) == (23_437.5, [[1], [1.5]])


def test_a_missing_gain_is_asked_for(tmp_path):
    with pytest.raises(SourceError, match="--scale 5, which may be wrong"):
        record(tmp_path, "r 1 10000\nr.dat 16\n", b"\x02\x00")
    assert open_recording(tmp_path / "r.hea", scale_uv=2).warnings == ()


def test_clipped_samples_are_kept_and_invalid_ones_are_lost_however_it_is_read(tmp_path):
    counts = noise(5_000, 1)
    counts[100:2_000] = counts[2_500] = counts[4_000:] = -32_768
    counts[3_999] = -30_000
    expected = microvolts(counts)
    expected[100:2_000] = expected[2_500] = np.nan
    save_wfdb(tmp_path / "a.hea", counts)
    recording = open_recording(tmp_path / "a.hea")
    assert_array_equal(whole(recording), expected)
    for start in (4_900, 1_000, 2_450):
        assert_array_equal(recording.read(start, start + 100), expected[start : start + 100])


def test_what_is_written_opens_here_and_in_the_wfdb_package(tmp_path):
    samples = np.array([[1.5, -1e9], [np.nan, 1e9], [-1e9, np.nan], [0.5, 2]], np.float32)
    write_wfdb(tmp_path / "w.hea", [samples[:1], samples[1:]], 23_437.5, ["a\nb", "c"], 0.5, ["rail_uv: 900"])
    expected = samples.clip(-16_383.5, 16_383.5)
    recording = open_recording(tmp_path / "w.hea")
    assert_array_equal(whole(recording), expected)
    assert (recording.info.labels, recording.info.rail_uv) == (("a b", "c"), 900)
    assert_array_equal(wfdb.read_record(tmp_path / "w", layout="uniform").signals.values, expected)
    signals = wfdb.read_header(tmp_path / "w").signals
    assert [(one.init_value, one.checksum) for one in signals] == [(3, 5), (-32_767, -32_764)]


@pytest.mark.parametrize("bits", [16, 24, 32])
def test_a_record_that_was_never_closed_opens_by_its_folder(tmp_path, bits):
    samples = microvolts(noise(50))
    record(
        tmp_path, header_text("r", 31_250, ["a", "b"], 0.25, bits=bits), to_counts(samples, 0.25, bits)[:-1]
    )
    assert_array_equal(whole(open_recording(tmp_path)), samples[:-1])


def test_two_formats_for_one_file_are_refused(tmp_path):
    with pytest.raises(SourceError, match="two sample formats"):
        record(tmp_path, "r 2 10000\nr.dat 16\nr.dat 80\n", bytes(12))


def test_a_file_that_a_header_only_mentions_is_read_as_itself(tmp_path):
    record(tmp_path, "r 1 10000\nr.dat 16 200\n# made from r.npy\n", bytes(12))
    np.save(tmp_path / "r.npy", noise())
    assert open_recording(tmp_path / "r.npy", 10_000, 1).format == "npy"


def test_a_later_version_is_refused(tmp_path):
    with pytest.raises(SourceError, match="Upgrade"):
        record(tmp_path, "r 1 10000\nr.dat 16\n# emgd-wfdb: 2\n", b"")


@pytest.mark.parametrize("name", ["a", "a.dat", "a.hea"])
def test_a_record_is_found_by_any_of_its_names(tmp_path, name):
    save_wfdb(tmp_path / "a.hea", noise())
    assert open_recording(tmp_path / name).info.labels == ("emg 1", "emg 2")


def test_the_signal_file_is_found_in_upper_case_or_named_as_missing(tmp_path):
    save_wfdb(tmp_path / "a.hea", noise())
    (tmp_path / "a.dat").rename(tmp_path / "A.DAT")
    assert open_recording(tmp_path / "a.hea").length == 2_500
    (tmp_path / "A.DAT").unlink()
    with pytest.raises(SourceError, match=r"needs a\.dat, which is missing"):
        open_recording(tmp_path / "a.hea")


def test_segments_are_joined_with_their_gaps(tmp_path):
    counts = noise(30)
    save_wfdb(tmp_path / "one.hea", counts[:10])
    write_wfdb(tmp_path / "two.hea", [microvolts(counts[15:])], 31_250, ["emg 1", "emg 2"], 0.125)
    (tmp_path / "all.hea").write_text("all/3 2 31250 30\none 10\n~ 5\ntwo 15\n")
    expected = microvolts(counts)
    expected[10:15] = np.nan
    assert recordings_in(tmp_path) == [tmp_path / "all.hea"]
    assert_array_equal(whole(open_recording(tmp_path)), expected)


def test_segments_of_a_variable_layout_are_matched_by_label(tmp_path):
    write_wfdb(tmp_path / "one.hea", [np.array([[1.0, 2.0]])], 31_250, ["b", "a"], 1)
    write_wfdb(tmp_path / "two.hea", [np.array([[3.0]])], 31_250, ["b"], 1)
    (tmp_path / "layout.hea").write_text("layout 2 31250 0\n~ 0 1/uV 16 0 0 0 0 a\n~ 0 1/uV 16 0 0 0 0 b\n")
    (tmp_path / "all.hea").write_text("all/3 2 31250 2\nlayout 0\none 1\ntwo 1\n")
    assert_array_equal(whole(open_recording(tmp_path / "all.hea")), [[2, 1], [np.nan, 3]])


def test_a_folder_of_several_records_lists_them(tmp_path):
    for name in ("a.hea", "b.hea"):
        save_wfdb(tmp_path / name, noise(5))
    with pytest.raises(SourceError, match=r"2 recordings \(a.hea, b.hea\)"):
        open_recording(tmp_path)


@pytest.mark.parametrize("length", ["", " 2"])
def test_a_null_signal_is_left_out_or_lost(tmp_path, length):
    recording = record(tmp_path, f"r 2 10000{length}\n~ 0\nr.dat 16 1/uV\n", b"\1\0\2\0")
    assert (recording.file_channels, whole(recording).tolist()) == ((1,), [[1], [2]])
    both = open_recording(tmp_path / "r.hea", scale_uv=1, channels=[0, 1])
    assert_array_equal(whole(both), [[np.nan, 1], [np.nan, 2]])
