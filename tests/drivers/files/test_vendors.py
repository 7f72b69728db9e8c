"""Vendors' layouts. Each file holds UV on its first EMG channel, and FORCE where it has a force."""

# ruff: noqa: E501 - a header's line reads best whole
import json
import struct
import sys
import warnings

import numpy as np
import pytest
from scipy.io import savemat

from emgd_drivers.errors import SourceError
from emgd_drivers.files import open_recording, recordings_in

COUNTS = np.random.default_rng(0).integers(-2000, 2000, 200).astype(np.int16)
UV, FORCE, TIME_S = COUNTS / 2, np.arange(200) / 4, np.arange(200) / 5000


def rows(*columns, delimiter=","):
    """Columns that are shorter leave their cells empty."""
    cells = [[f"{column[at]:.10g}" if at < len(column) else "" for column in columns] for at in range(200)]
    return "".join(delimiter.join(row) + "\n" for row in cells if any(row))


def labchart(values, unit="mV", start="45000.5\t15/03/2023 12:00:00", titles="Needle\tForce"):
    head = f"Interval=\t0.2 ms\nExcelDateTime=\t{start}\nTimeFormat=\tStartOfBlock\nChannelTitle=\t{titles}\n"
    return f"{head}Range=\t10.000 {unit}\t5 N\n" + rows(TIME_S, values, FORCE, delimiter="\t")


DISCOVER = "Application:, Trigno Discover (2.1)\nDate/Time:, 1/1/2024\nCollection Length (seconds):, 0.04\n"
PLUX = {
    "sampling rate": 5000,
    "column": ["nSeq", "DI", "CH1", "CH2"],
    "label": ["Needle", "CH2"],
    "sensor": ["EMG", "FSR"],
}
TEXTS = {
    "LabChart": labchart(UV / 1e3).replace("\t1\n", "\t1\t#1 grip = 5\n"),
    "LabChart, UnitName and no times": "Interval=\t0.0002 s\nChannelTitle=\tNeedle\tForce\nRange=\t10 V\t10 V\n"
    "UnitName=\tµV\tN\nTopValue=\t*\t5\n" + rows(UV, FORCE, delimiter="\t"),
    "LabChart, decimal commas": labchart(UV / 1e3).replace(".", ","),
    "LabChart, its columns moved": "Interval=\t0.2 ms\nForce\tChannelTitle=\tNeedle\n5 N\tRange=\t10 mV\n"
    + rows(FORCE, TIME_S, UV / 1e3, delimiter="\t"),
    "Discover": DISCOVER + "Needle, , Cell\nsensor mode: 1, , sensor mode: 2\nEMG 1 (mV), Analog 1 (V), Load (N)\n"
    "5000 Hz, 10000 Hz, 1250 Hz\n" + rows(UV / 1e3, UV, FORCE[::4], delimiter=", "),
    "Discover, with times and markers": DISCOVER + "Needle, , Cell\nsensor mode: 1, , sensor mode: 2\n"
    "EMG 1 Time Series (s), EMG 1 (mV), Load Time Series (s), Load (N)\n, 5000 Hz, , 1250 Hz\n"
    ", 0.0002 s, , 0.0008 s, , Type, Time (s)\n"
    + rows(TIME_S, UV / 1e3, TIME_S[::4], FORCE[::4], delimiter=", ").replace("\n", ", , General, 0.5\n", 1),
    "EMGworks": "Label: Cell Sampling frequency: 1.25e+003 Number of points: 50 start: 0 Unit: N Domain Unit: s\n"
    "Label: Needle Sampling frequency: 5e+003 Number of points: 200 start: 0 Unit: V Domain Unit: s\n\n"
    'X[s],"Cell",X[s],"Needle"\n' + rows(TIME_S[::4], FORCE[::4], TIME_S, UV / 1e6),
    "EMGworks, no titles": 'X[s],"Needle [Volts]",X[s],"Cell [N]"\n' + rows(TIME_S, UV / 1e6, TIME_S[::4], FORCE[::4]),
    "BIOPAC": "a.acq\n0.2 msec/sample\n2 channels\nNeedle, left\nmV\nForce\nkg\nmin,CH1,CH40,\n,200 samples,200 samples,\n"
    + rows(TIME_S / 60, UV / 1e3, FORCE, ()),
    "BIOPAC, a count missing": "a.acq\n0.2 msec/sample\n2 channels\nNeedle\nmV\nForce\nkg\nsec,CH1,CH2\n,200,n/a\n"
    + rows(TIME_S, UV / 1e3, FORCE),
    "BIOPAC, no times and a slower channel": "a.acq\nRecording on: 2024-01-01\n0.2 msec/sample\n2 channels\nNeedle\nVolts\n"
    "Force\n\nCH1\tCH2\t\n200\t50\t\n" + rows(UV / 1e6, FORCE[::4], delimiter="\t"),
    "Vicon": "Events\n100\nSubject,Context,Name,Time (s)\nA,Left,Strike,1\n\nDevices\n5000\n,,Plate,Myon\n"
    "Frame,Sub Frame,Fz,Needle\n,,N,V\n" + rows(np.arange(200) // 50 + 1, np.arange(200) % 50, FORCE, UV / 1e6)
    + "\nTrajectories\n100\nFrame,Sub Frame,X\n,,mm\n1,0,5\n",
    "Biometrics": "File Name: a.log\nChannel 3: 'Needle', 200 values, engineering units: mV, no filters.\n"
    "Channel 5: 'Grip', 20 values, engineering units: Kg, no filters, extrapolated from 500 to 5000 samples per second.\n"
    "Digitals combined (event=16, d=8): 200 values\n\n" + rows(UV / 1e3, FORCE, 0 * UV, delimiter="\t"),
    "Noraxon": '"type";"frequency";"count"\n"record";"5000";"200"\n\n"time";"Needle (uV)";"Force (N)"\n'
    + rows(TIME_S, UV, FORCE, delimiter=";").replace(".", ","),
    "Arduino": "".join(f"12:00:00.123 -> {line}\n" for line in ("micros,Needle_uV,force\n" + rows(TIME_S * 1e6, UV, FORCE)).split()),
}  # fmt: skip


def check(recording, samples=UV, force=True):
    assert recording.info.rate_hz == 5000 and len(recording.info.labels) == 1
    assert "Needle" in recording.info.labels[0]
    np.testing.assert_allclose(recording.read(0, recording.length)[:, 0], samples, rtol=1e-6, atol=1e-3)
    if force:
        np.testing.assert_allclose(recording.reference.at(TIME_S[:196]), FORCE[:196], atol=1e-4)


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_text(tmp_path, name, encoding):
    (tmp_path / "a.txt").write_text(TEXTS[name], encoding, newline="\r\n")
    check(recording := open_recording(tmp_path / "a.txt"))
    assert all("Left out" in warning and "force" not in warning.lower() for warning in recording.warnings)


@pytest.mark.parametrize("name", ["LabChart", "BIOPAC", "EMGworks, no titles", "Noraxon"])
def test_rows_that_are_missing_are_lost(tmp_path, name):
    lines = TEXTS[name].splitlines(keepends=True)
    (tmp_path / "a.txt").write_text("".join(lines[:-100] + lines[-90:]))
    check(open_recording(tmp_path / "a.txt"), np.where(np.arange(200) // 10 == 10, np.nan, UV), force=False)


def test_frames_that_are_missing_from_vicons_text_are_lost(tmp_path):
    lines = (f"{at // 10 + 1},{at % 10},{at % 7}\n" for at in range(3000) if at // 20 != 75)
    (tmp_path / "a.csv").write_text("Devices\n5000\n,,Myon\nFrame,Sub Frame,Needle\n,,uV\n" + "".join(lines))
    index = np.arange(3000)
    check(open_recording(tmp_path / "a.csv"), np.where(index // 20 == 75, np.nan, index % 7), force=False)


def test_biopac_columns_that_were_moved_are_matched_by_number_with_a_warning(tmp_path):
    head = "a.acq\n0.2 msec/sample\n2 channels\nNeedle\nmV\nForce\nkg\nCH10,CH2,sec\n200,200,\n"
    (tmp_path / "a.txt").write_text(head + rows(FORCE, UV / 1e3, TIME_S))
    check(recording := open_recording(tmp_path / "a.txt"))
    assert any("columns were moved" in warning for warning in recording.warnings)


@pytest.mark.parametrize("first_line", ["", "sep=,\n", "```txt\n"])
def test_a_quoted_serial_monitor_log(tmp_path, first_line):
    (tmp_path / "a.txt").write_text(first_line + "".join(f'"12:00:00.123 -> {count}"\n' for count in COUNTS))
    recording = open_recording(tmp_path / "a.txt", rate_hz=5000, scale_uv=0.5)
    assert recording.info.labels[0].lower() == "channel 1"
    np.testing.assert_array_equal(recording.read(0, recording.length)[:, 0], UV)


def test_opensignals_asks_for_the_scale_and_counts_what_is_lost(tmp_path):
    text = f"# OpenSignals Text File Format\n# {json.dumps({'a': PLUX})}\n# EndOfHeader\n"
    index = np.arange(200) + 3 * (np.arange(200) >= 100)
    (tmp_path / "a.txt").write_text(text + rows(index % 16, 0 * UV, COUNTS, FORCE, (), delimiter="\t"))
    with pytest.raises(SourceError, match="--scale"):
        open_recording(tmp_path / "a.txt")
    check(open_recording(tmp_path / "a.txt", scale_uv=0.5), np.insert(UV, 100, [np.nan] * 3), force=False)


def test_openbci_with_no_header(tmp_path):
    lines = rows(np.arange(200) * 2 % 256, UV, 0 * UV, 0 * UV, 0 * UV, delimiter=", ").replace(
        "\n", ", 12:00:01.5, 17\n"
    )
    (tmp_path / "a.txt").write_text(
        "%OpenBCI Raw EEG Data\n%Number of channels = 1\n%Sample Rate = 125.0 Hz\n" + lines
    )
    with pytest.raises(SourceError, match="--scale 1,"):
        open_recording(tmp_path / "a.txt")
    recording = open_recording(tmp_path / "a.txt", scale_uv=1)
    assert (recording.info.rate_hz, recording.info.labels) == (125, ("EXG Channel 0",))
    np.testing.assert_array_equal(recording.read(0, recording.length)[:, 0], UV)


@pytest.mark.parametrize(("start", "pause"), [(f"{45000.5 + 2 / 86400:.12f}", 9800), ("45003.5", 5000)])
def test_labchart_blocks_keep_their_times_and_units(tmp_path, start, pause):
    (tmp_path / "a.txt").write_text(labchart(UV / 1e3) + labchart(UV / 1e6, "V", start))
    recording = open_recording(tmp_path / "a.txt")
    check(recording, np.concatenate([UV, np.full(pause, np.nan), UV]))
    assert any("not those of the clock" in warning for warning in recording.warnings) == (pause == 5000)
    check(open_recording(tmp_path / "a.txt", stream="2"))


def test_unlike_blocks_are_read_one_at_a_time(tmp_path):
    (tmp_path / "a.txt").write_text(labchart(UV).replace("0.2 ms", "1 ms") + labchart(UV / 1e3))
    with pytest.raises(SourceError, match="--stream from 1 to 2"):
        open_recording(tmp_path / "a.txt")
    check(open_recording(tmp_path / "a.txt", stream="2"))


def spike2(title, values, interval, units, scale, offset=0.0):
    return {
        "title": title,
        "values": values[:, None],
        "interval": interval,
        "units": units,
        "scale": scale,
        "offset": offset,
    }


MATS = {
    "Spike2, integers": {
        "a_Ch1": spike2("Needle", COUNTS - np.int16(8), 2e-4, "mV", 5e-4, 4e-3),
        "a_Ch2": spike2("Force", np.arange(50, dtype=np.int16), 8e-4, "N", 1.0),
        "a_Ch3": spike2("marks", UV, 2e-4, "mV", 1.0) | {"codes": np.zeros((200, 4))},
    },
    "Spike2, floats": {"a": spike2("Needle", UV, 2e-4, "uV", 0.15), "b": spike2("Force", FORCE, 2e-4, "V", 0.15)},
    "LabChart": {
        "data": np.concatenate([COUNTS - 2, np.arange(50)]).astype(np.int16)[None],
        "datastart": [[1.0], [-1], [201]], "dataend": [[200.0], [-1], [250]], "samplerate": [[5000.0], [0], [1250]],
        "titles": ["Needle", "Off   ", "Force "], "unittext": ["N", "V"], "unittextmap": [[2.0], [-1], [1]],
        "scaleunits": [[5e-7], [1], [1]], "scaleoffset": [[2.0], [0], [0]],
    },
    "LabChart, simple": {
        "data_block1": np.array([UV / 1e6, FORCE]), "ticktimes_block1": TIME_S,
        "titles_block1": ["Needle", "Force "], "units_block1": ["V", "N"],
    },
    "BIOPAC": {
        "data": np.column_stack([FORCE, UV / 1e3]), "isi": 0.2, "isi_units": "ms",
        "labels": ["Force ", "Needle"], "units": ["Volts", "mV   "],
    },
    "OTB": {
        "Data": np.column_stack([UV / 1e3, FORCE, FORCE]), "SamplingFrequency": 5000,
        "Description": np.array(["Needle (1)[mV]", "acquired data[ %(MVC)]", "performed path[ %(MVC)]"], object),
    },
}  # fmt: skip


@pytest.mark.parametrize("name", MATS)
def test_matlab(tmp_path, name):
    savemat(tmp_path / "a.mat", MATS[name])
    check(open_recording(tmp_path / "a.mat"))


def test_labchart_matlab_blocks(tmp_path):
    blocks = {
        "datastart": [[1.0, 201]],
        "dataend": [[200.0, 400]],
        "samplerate": [[5e3, 5e3]],
        "unittextmap": [[1.0, 2]],
    }
    about = {"titles": "Needle", "unittext": ["V ", "mV"], "blocktimes": [[7.0, 7 + 1 / 86400]]}
    savemat(tmp_path / "a.mat", {"data": np.concatenate([UV / 1e6, UV / 1e3]), **blocks, **about})
    check(open_recording(tmp_path / "a.mat"), np.concatenate([UV, np.full(4800, np.nan), UV]), force=False)


def test_open_ephys_binary(tmp_path):
    recording = tmp_path / "Record Node 101" / "experiment1" / "recording1"
    (data := recording / "continuous" / "Board-100.A").mkdir(parents=True)
    channels = [
        {"channel_name": "Needle", "bit_volts": 0.5, "units": "uV"},
        {"channel_name": "ADC1", "bit_volts": 0.25, "units": "V"},
    ]
    stream = {"folder_name": "Board-100.A/", "sample_rate": 5000, "channels": channels}
    (recording / "structure.oebin").write_text(json.dumps({"continuous": [stream]}))
    np.column_stack([COUNTS, np.arange(200)]).astype("<i2").tofile(data / "continuous.dat")
    np.save(data / "sample_numbers.npy", 9000 + np.arange(200) + 5 * (np.arange(200) >= 198))
    assert recordings_in(tmp_path) == [recording / "structure.oebin"]
    for path in tmp_path, recording, data / "continuous.dat":
        check(open_recording(path, reference="ADC1"), np.insert(UV, 198, [np.nan] * 5))


def test_open_ephys_continuous(tmp_path):
    header = b"header.format = 'Open Ephys Data Format';\nheader.version = 0.4;\nheader.channel = 'CH1';\n"
    header += b"header.date_created = '1-Jan-2024 120000';\nheader.channelType = 'Continuous';\n"
    header += b"header.sampleRate = 5000;\nheader.blockLength = 1024;\nheader.bitVolts = 0.5;\n"
    counts = np.resize(COUNTS, (2, 1024)).astype(">i2")
    records = [
        struct.pack("<qHH", 1024 * at, 1024, 0) + counts[at].tobytes() + bytes([*range(9), 255])
        for at in (0, 1)
    ]
    (tmp_path / "100_CH1.continuous").write_bytes(header.ljust(1024) + b"".join(records))
    recording = open_recording(tmp_path)
    assert (recording.info.rate_hz, recording.info.labels) == (5000, ("CH1",))
    np.testing.assert_array_equal(recording.read(0, recording.length)[:, 0], counts.ravel() / 2)


def test_c3d(tmp_path):
    import c3d

    writer = c3d.Writer(point_rate=100, analog_rate=5000)
    analog = np.array([UV / 1e3, FORCE], np.float32)
    writer.add_frames([(np.zeros((1, 5), np.float32), part) for part in np.split(analog, 4, axis=1)])
    writer.set_point_labels(["knee"])
    writer.set_analog_labels(["Needle", "Fz"])
    writer.analog_group.add_str("UNITS", "", "mVN ", 2, 2)
    with (tmp_path / "a.c3d").open("wb") as file, warnings.catch_warnings(action="ignore"):
        writer.write(file)
    check(open_recording(tmp_path / "a.c3d"))


def test_spike2_smr(tmp_path):
    """Version 6 of CED's SON format: the file's header, one for each channel, and a chain of blocks."""
    head = struct.pack(
        "<h10s8shhhihhhhhid", 6, b"(C) CED 87", b"", 10, 1, 0, 1024, 1, 140, 0, 512, 0, 4000, 1e-6
    )
    channel = struct.pack(
        "<hiiihhhhhh72siih10sfBb",
        0,
        -1,
        1024,
        1024,
        1,
        0,
        0,
        0,
        512,
        246,
        b"",
        3980,
        20,
        0,
        b"\6Needle",
        5000,
        1,
        0,
    )
    channel += struct.pack("<ff6sh", 0.5 * 6553.6, 0, b"\2uV", 1)
    block = struct.pack("<iiiihh", -1, -1, 0, 3980, 1, 200) + COUNTS.astype("<i2").tobytes()
    (tmp_path / "a.smr").write_bytes(
        head.ljust(512, b"\0") + channel.ljust(512, b"\0") + block.ljust(512, b"\0")
    )
    check(open_recording(tmp_path / "a.smr"), force=False)
    with pytest.raises(SourceError, match=r"is a \.smr file.*leave out --raw"):
        open_recording((tmp_path / "a.smr").rename(tmp_path / "a.bin"), 5000, 1, raw="int16")


@pytest.mark.parametrize(
    ("suffix", "module"), [(".rhd", "neo.rawio.intanrawio"), (".acq", "bioread"), (".c3d", "c3d")]
)
def test_a_damaged_file_and_a_missing_library_are_named(tmp_path, monkeypatch, suffix, module):
    (path := tmp_path / f"a{suffix}").write_bytes(b"\x07" * 700)
    with pytest.raises(SourceError, match="damaged"):
        open_recording(path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(SourceError, match=r"emgd\[vendors\]"):
        open_recording(path)


def test_a_bids_sidecar_gives_the_types_and_disputes_a_unit(tmp_path):
    import edfio

    signals = [edfio.EdfSignal(UV, 200, label=label, physical_dimension="uV") for label in ("a", "b")]
    (tmp_path / "emg").mkdir()
    edfio.Edf(signals).write(path := tmp_path / "emg" / "sub-01_task-grip_emg.edf")
    (tmp_path / "task-grip_channels.tsv").write_text("name\ttype\tunits\na\tEMG\tmV\nb\tTRIG\tn/a\n")
    recording = open_recording(path)
    assert recording.info.labels == ("a",) and "'a' is in mV there, and in uV here" in recording.warnings[0]
