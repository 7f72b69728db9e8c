"""Formats that hold more than one signal, or say little of it: EDF, XDF, MAT, npy, raw and WAV."""

import edfio
import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat
from support.files import RATE_HZ, microvolts, noise, save_edf, save_mat73, write_xdf, xdf_stream

from emgd_drivers.errors import SourceError
from emgd_drivers.files import open_recording

SIGNAL = microvolts(noise())


def whole(recording):
    return recording.read(0, recording.length)


def test_edf_gives_its_fastest_voltages_and_names_the_rest(tmp_path):
    rng = np.random.default_rng(0)
    described = [("force", 8_000, "N"), ("needle", 8_000, "mV"), ("ecg", 200, "mV")]
    signals = [
        edfio.EdfSignal(rng.random(hz), hz, label=name, physical_dimension=u) for name, hz, u in described
    ]
    edfio.Edf(signals).write(tmp_path / "a.edf")
    recording = open_recording(tmp_path / "a.edf")
    assert recording.info.labels == ("needle",)
    assert "channel 3 (ecg)" in recording.warnings[0]
    assert_allclose(whole(recording)[:, 0], 1000 * edfio.read_edf(tmp_path / "a.edf").signals[1].data, 1e-6)
    with pytest.raises(SourceError, match="differ in rate"):
        open_recording(tmp_path / "a.edf", channels=[1, 2])
    with pytest.raises(SourceError, match="'force' in 'N', which is no voltage"):
        open_recording(tmp_path / "a.edf", channels=[0])


def test_the_pauses_of_a_discontinuous_edf_are_lost(tmp_path):
    path = tmp_path / "a.edf"
    save_edf(path, noise())
    path.write_bytes(path.read_bytes().replace(b"EDF+C", b"EDF+D").replace(b"+0.06\x14", b"+0.08\x14"))
    assert_array_equal(whole(open_recording(path)), np.insert(SIGNAL, [1_875] * 625, np.nan, axis=0))


def test_two_xdf_streams_are_listed_and_one_can_be_chosen(tmp_path):
    path = tmp_path / "a.xdf"
    streams = xdf_stream(1, "left", SIGNAL), xdf_stream(2, "right", -SIGNAL / 4, unit="mV")
    write_xdf(path, *streams, xdf_stream(3, "cues", None, rate_hz=0))
    with pytest.raises(SourceError, match=r"several signals.*1: left.*2: right.*--stream"):
        open_recording(path)
    assert_array_equal(whole(open_recording(path, stream="right")), -250 * SIGNAL)
    assert_array_equal(whole(open_recording(path, stream="1")), SIGNAL)
    with pytest.raises(SourceError, match=r"cues \(text or irregular"):
        open_recording(path, stream="cues")


def test_in_xdf_a_jump_is_a_gap_but_a_burst_is_not(tmp_path):
    index = np.arange(len(SIGNAL))
    stamps = 100 + (index // 100 * 100 + 500 * (index >= 1_500)) / 2_000
    write_xdf(tmp_path / "a.xdf", xdf_stream(1, "needle", SIGNAL, stamps, rate_hz=2_000))
    recording = open_recording(tmp_path / "a.xdf")
    assert_array_equal(whole(recording), np.insert(SIGNAL, [1_500] * 500, np.nan, axis=0))
    assert "0.25 s" in recording.warnings[0]


def cell(*items):
    array = np.empty(len(items), object)
    array[:] = items
    return array


@pytest.mark.parametrize(
    "variables",
    [
        {"signal": {"data": SIGNAL.T, "fsamp": RATE_HZ, "nChan": 2, "empty": [], "grid": cell("a", "b")}},
        {"Data": cell(SIGNAL), "SamplingFrequency": RATE_HZ, "Time": cell(np.arange(2_500) / RATE_HZ)},
        {"ch1": {"values": SIGNAL, "interval": 1 / RATE_HZ}, "marks": {"interval": 1, "at": [1, 2]}},
        {"t": np.arange(2_500) / RATE_HZ, "x": SIGNAL[None]},
    ],
    ids=["MUedit", "OT Bioelettronica", "Spike2", "times"],
)
def test_the_signal_and_rate_are_found_in_a_mat_file(tmp_path, variables):
    savemat(tmp_path / "a.mat", variables)
    recording = open_recording(tmp_path / "a.mat", scale_uv=1)
    assert recording.info.rate_hz == RATE_HZ
    assert_array_equal(whole(recording), SIGNAL)


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        (
            {"emg": SIGNAL, "force": SIGNAL[:, 0]},
            r"several signals.*emg \(2500x2\), force \(1x2500\).*--stream",
        ),
        ({"signal": {"data": [], "fsamp": 2_048}}, "no array of real numbers"),
        ({"trials": np.zeros((900, 4, 10))}, r"shape \(900, 4, 10\)"),
    ],
)
def test_a_mat_file_of_another_layout_is_explained_and_gives_no_index_error(tmp_path, variables, message):
    savemat(tmp_path / "a.mat", variables)
    with pytest.raises(SourceError, match=message):
        open_recording(tmp_path / "a.mat", RATE_HZ, 1)


def test_a_mat_variable_can_be_chosen_and_has_its_labels(tmp_path):
    savemat(tmp_path / "a.mat", {"s": {"emg": SIGNAL, "labels": cell("x", "y")}, "force": SIGNAL[:, 0]})
    recording = open_recording(tmp_path / "a.mat", RATE_HZ, 1, stream="s.emg")
    assert recording.info.labels == ("x", "y")


def test_a_mat_73_file_that_is_cut_short_is_refused_as_such(tmp_path):
    path = tmp_path / "a.mat"
    save_mat73(path, noise())
    path.write_bytes(path.read_bytes()[:20_000])
    with pytest.raises(SourceError, match="truncated"):
        open_recording(path)


@pytest.mark.parametrize(
    "array", [SIGNAL.T, SIGNAL.T.copy(), np.asfortranarray(SIGNAL), SIGNAL.astype(">f8")]
)
def test_npy_in_any_order(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    assert_array_equal(whole(open_recording(tmp_path / "a.npy", RATE_HZ, 1)), SIGNAL)


def test_npy_of_objects_is_refused(tmp_path):
    np.save(tmp_path / "a.npy", cell({}, {}))
    with pytest.raises(SourceError, match="array of object"):
        open_recording(tmp_path / "a.npy", RATE_HZ, 1)


@pytest.mark.parametrize(
    ("layout", "data", "values"),
    [
        ("int16be,2,1", b"?\x01\x00\xff\xfe", [[256, -2]]),
        ("int24", b"\x00\x00\x80\x01\x00\x00", [[-(2**23)], [1]]),
        ("uint8", b"\x80\x7f", [[0], [-1]]),
        ("float32", np.array([1.5, np.inf], "<f4").tobytes(), [[1.5], [np.nan]]),
    ],
)
def test_raw_layouts(tmp_path, layout, data, values):
    (tmp_path / "a.emg").write_bytes(data)
    assert_array_equal(whole(open_recording(tmp_path / "a.emg", RATE_HZ, 1, raw=layout)), values)


def test_raw_without_a_layout_is_refused(tmp_path):
    (tmp_path / "a.raw").write_bytes(noise(channels=1).tobytes())
    with pytest.raises(SourceError, match="--raw TYPE,CHANNELS"):
        open_recording(tmp_path / "a.raw", RATE_HZ, 1)


@pytest.mark.parametrize(("subtype", "value"), [("PCM_U8", 64), ("PCM_24", 2**22), ("FLOAT", 0.5)])
def test_the_scale_of_a_wav_file_is_for_its_own_counts(tmp_path, subtype, value):
    soundfile.write(tmp_path / "a.wav", [0.5], RATE_HZ, subtype)
    assert whole(open_recording(tmp_path / "a.wav", scale_uv=1)).tolist() == [[value]]


@pytest.mark.parametrize(
    ("stamp", "warning"),
    [
        (lambda index: index / 1_000, "show about 1000 samples a second"),
        (lambda index: index // 50 / 20 + index % 50 / 2_000, "states 2000 Hz, but its time stamps show"),
        (lambda index: index / 4_000, "show about 4000 samples a second"),
        (lambda index: index / 2_000 - 3.0 * (index >= 1_500), "first by 3 s at sample 1500"),
        (lambda index: index / 2_001 + 0.05 * (index // 100 == 9), None),
    ],
    ids=["half rate", "half rate in chunks", "double rate", "step back", "one late chunk"],
)
def test_xdf_stamps_that_contradict_the_rate_are_a_warning_and_no_gap(tmp_path, stamp, warning):
    stamps = 100 + stamp(np.arange(len(SIGNAL)))
    write_xdf(tmp_path / "a.xdf", xdf_stream(1, "needle", SIGNAL, stamps, rate_hz=2_000))
    recording = open_recording(tmp_path / "a.xdf")
    assert_array_equal(whole(recording), SIGNAL)
    assert [warning in text for text in recording.warnings] == [True] * bool(warning)


@pytest.mark.parametrize(("unit", "factor"), [("-6", 1), ("-3", 1_000)])
def test_an_xdf_unit_may_be_a_power_of_ten(tmp_path, unit, factor):
    write_xdf(tmp_path / "a.xdf", xdf_stream(1, "needle", SIGNAL, unit=unit))
    assert_array_equal(whole(open_recording(tmp_path / "a.xdf")), factor * SIGNAL)


@pytest.mark.parametrize(("limits", "rail_uv"), [((-500, 4_000), 500), ((-900, 700), 700), ((0, 900), None)])
def test_the_rail_of_an_asymmetric_edf_range_is_its_nearer_end(tmp_path, limits, rail_uv):
    signal = edfio.EdfSignal(np.arange(400.0), 400, physical_dimension="uV", physical_range=limits)
    edfio.Edf([signal]).write(tmp_path / "a.edf")
    assert open_recording(tmp_path / "a.edf").info.rail_uv == pytest.approx(rail_uv)
