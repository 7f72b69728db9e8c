"""What Intan's, OT Bioelettronica's, LabVIEW's and clinical machines' programs write."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat
from support.files import noise
from support.vendor_files import save_intan, save_tar

from emgd.channels import grids_in
from emgd_drivers.errors import SourceError
from emgd_drivers.files import open_recording

COUNTS, INDEX = noise(1280), np.arange(1280)
UV = COUNTS / 4


def whole(recording):
    return recording.read(0, recording.length)


@pytest.mark.parametrize("layout", ["one file", "by type", "by channel"])
@pytest.mark.parametrize("suffix", [".rhd", ".rhs"])
def test_intan(tmp_path, suffix, layout):
    from neo.rawio import IntanRawIO

    path = save_intan(tmp_path, suffix, layout, COUNTS, INDEX)
    if suffix == ".rhd":  # a second opinion on what was written
        (other := IntanRawIO(path)).parse_header()
        counts = other.get_analogsignal_chunk(stream_index=0)
        assert_allclose(other.rescale_signal_raw_to_float(counts, stream_index=0), COUNTS * 0.195, atol=1e-3)
    save_intan(tmp_path, suffix, layout, COUNTS, INDEX - 300 + 50 * (INDEX >= 1000))
    for name in path, tmp_path, *list(tmp_path.glob("amp*.dat"))[:1]:
        recording = open_recording(name)
        assert (recording.info.labels, recording.info.rate_hz) == (("A-000", "A-001"), 20_000)
        assert_allclose(whole(recording), np.insert(COUNTS * 0.195, [1000] * 50, np.nan, axis=0), rtol=1e-6)
    assert [one[1:] for one in recording.aux] == [("V", False), ("", True), ("", True)]
    assert_allclose(
        recording.read_aux(0, 1000), np.c_[INDEX * 0 + 1, INDEX // 200 % 2, INDEX // 400 % 2][:1000]
    )
    with pytest.raises(SourceError, match=f"is a {suffix} file"):
        open_recording(path, 20_000, 1, raw="int16,2")


def test_an_intan_file_that_was_cut_gives_its_whole_blocks(tmp_path):
    path = save_intan(tmp_path, ".rhd", "one file", COUNTS, INDEX)
    path.write_bytes(path.read_bytes()[:-99])
    assert_allclose(whole(recording := open_recording(path)), COUNTS[:-128] * 0.195, rtol=1e-6)
    assert "cut short" in recording.warnings[0]


def lvm(x_columns, starts=(0,), rate_hz=5000, is_relative=True, headers=True):
    """Two channels, in segments of equal length that begin at these samples."""
    pad = "\t" * (1 + (x_columns == "Multi"))
    lines = ["LabVIEW Measurement\t", "Separator\tTab", f"Multi_Headings\t{'Yes' if headers else 'No'}"]
    lines += [f"X_Columns\t{x_columns}", f"Time_Pref\t{'Relative' if is_relative else 'Absolute'}"]
    lines += ["Date\t2024/02/29", "Time\t09:00:00", "***End_of_Header***\t"]
    for start, part in zip(starts, np.split(UV, len(starts)), strict=True):
        zero = start * is_relative
        fields = {"Samples": len(part), "Date": "2024/02/29", "Time": f"10:00:{start / rate_hz:010.7f}"}
        fields |= {"Y_Unit_Label": "Volts", "X0": f"{zero / rate_hz:.16E}", "Delta_X": f"{1 / rate_hz:.6f}"}
        if headers or not start:
            lines += [
                "\t",
                "Channels\t2\t",
                *(f"{key}\t{value}{pad}{value}\t" for key, value in fields.items()),
            ]
            lines += [
                "***End_of_Header***\t\t",
                "X_Value\tleft\t" + "X_Value\t" * (len(pad) - 1) + "right\tComment",
            ]
        for at, (left, right) in enumerate(part / 1e6):
            time = "" if x_columns == "No" else f"{(zero + at) / rate_hz:.6f}"
            lines.append(
                f"{time}\t{left:.8f}\t"
                + f"{time}\t" * (len(pad) - 1)
                + f"{right:.8f}"
                + "\tgrip 2" * (not at)
            )
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize("mark", [".", ","])
@pytest.mark.parametrize("x_columns", ["No", "One", "Multi"])
@pytest.mark.parametrize(
    ("starts", "is_relative"), [((0,), True), ((0, 640), False), ((0, 700), True), ((0, 700), False)]
)
def test_labview(tmp_path, x_columns, starts, is_relative, mark):
    text = lvm(x_columns, starts, is_relative=is_relative).replace(".", mark)
    (tmp_path / "a.lvm").write_text(text, newline="\r\n")
    recording = open_recording(tmp_path / "a.lvm")
    assert (recording.info.labels, recording.info.rate_hz) == (("left", "right"), 5000)
    assert_allclose(whole(recording), np.insert(UV, [640] * 60 * (700 in starts), np.nan, axis=0), atol=1e-3)


def test_labviews_rounded_period_is_not_taken_for_the_rate(tmp_path):
    (tmp_path / "a.txt").write_text(lvm("One", (0, 700), 10_240, headers=False).replace("\t", ","))
    recording = open_recording(tmp_path / "a.txt")
    assert (recording.info.rate_hz, recording.length) == (10_240, 1340)
    (tmp_path / "a.txt").write_text(lvm("No", rate_hz=10_240))
    with pytest.raises(SourceError, match="--rate"):
        open_recording(tmp_path / "a.txt")


@pytest.mark.parametrize(
    ("form", "mark"), [("{:11.4f}", "."), ("{:11.4f}", ","), ("{:+011.4f}", "."), ("{:.2f},", ".")]
)
def test_one_line_of_numbers_is_one_channel(tmp_path, form, mark):
    uv = np.resize(UV[:, 0], 30_001)
    (tmp_path / "a.asc").write_text("".join(map(form.format, uv)).replace(".", mark) + "\n")
    with pytest.raises(SourceError, match="--rate HZ and --scale"):
        open_recording(tmp_path / "a.asc")
    assert_array_equal(whole(open_recording(tmp_path / "a.asc", 32_768, 1))[:, 0], uv)


WRAPPED = "\n".join(
    ",".join(f"{value:.2f}" for value in row) for row in np.sin(np.arange(4000) / 9).reshape(-1, 20)
)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        (
            "a.txt",
            f"; Viking Natus\n[1 - Test]\nLongTrace Data(uV)<4000>={WRAPPED}".encode("utf-16"),
            "Natus",
        ),
        ("a.txt", f"[1 - Test]\nSweep  Data(mV)<4000>={WRAPPED}".encode(), "Natus"),
        ("a.txt", f"An unknown machine\n{WRAPPED}\n".encode(), "runs on from row to row"),
        ("a.txt", b'"INFORMATION"\n"a.smr"\n\n"SUMMARY"\n"CHANNEL" "1"\n1.5\n2.5\n', "Spike2"),
        ("a.dat", b"TDSm" + bytes(99), "TDMS"),
        ("a.smrx", bytes(99), "Spike2"),
    ],
    ids=["Viking", "sweeps", "wrapped", "Spike2 text", "TDMS", "smrx"],
)
def test_another_programs_file_is_named_and_not_taken_for_a_table(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(SourceError, match=message):
        open_recording(tmp_path / name, 5000, 1)


FORCE = INDEX / 50
FRAMES = np.c_[COUNTS, INDEX * 0 + 1000, INDEX + 32_000 + 5 * (INDEX >= 1000)].astype("<i2")


@pytest.mark.parametrize(("device", "scale_uv"), [("QUATTROCENTO;v2", 0.50863), ("SESSANTAQUATTRO", 0.2861)])
def test_otb_plus(tmp_path, device, scale_uv):
    contacts = "".join(f'<Channel ID="GR08MM1305" Prefix="IN 1" Index="{at}"/>' for at in range(2))
    adapters = [("AD1x64SD", 0, contacts), ("Direct connection", 2, '<Channel ID="AUX" Index="0"/>')]
    adapters += [("AdapterControl", 3, '<Channel ID="Ramp" Index="0"/>')]
    listed = "".join(
        f'<Adapter ID="{name}" ChannelStartIndex="{at}">{each}</Adapter>' for name, at, each in adapters
    )
    about = f'<Device Name="{device}" SampleFrequency="2048" DeviceTotalChannels="4" ad_bits="16">'
    members = {"1.xml": f"{about}<Channels>{listed}</Channels></Device>", "1.sig": FRAMES, "2.sip": FORCE}
    members["2.pro"] = (
        "<p><description>acquired data</description><unity_of_measurement>%(MVC)</unity_of_measurement></p>"
    )
    save_tar(tmp_path / "a.otb+", members)
    recording = open_recording(tmp_path / "a.otb+")
    assert (recording.info.labels[1], recording.info.rate_hz) == ("IN 1 - GR08MM1305 (2)", 2048)
    assert_allclose(whole(recording), np.insert(COUNTS * scale_uv, [1000] * 5, np.nan, axis=0), rtol=1e-6)
    assert (recording.reference.unit, recording.reference.at(np.array([500 / 2048]))) == ("%(MVC)", 10)
    assert_allclose(recording.read_aux(0, 1)[0, 0], 152.6, rtol=1e-6)


def test_otb4(tmp_path):
    def track(title, first, count, **more):
        fields = {
            "Title": title,
            "AcquisitionChannel": first,
            "NumberOfChannels": count,
            "SignalStreamPath": "1.sig",
        }
        fields |= {
            "TotalChannelsInFile": 4,
            "SampleSize": 2,
            "SamplingFrequency": 2000,
            "UnitOfMeasurement": "mV",
        }
        fields |= {"ADC_Nbits": 16, "ADC_Range": 4.8, "Gain": 256, "UnitOfMeasurementFactor": 1000} | more
        return (
            "<TrackInfo>"
            + "".join(f"<{key}>{value}</{key}>" for key, value in fields.items())
            + "</TrackInfo>"
        )

    tracks = (
        track("IN1", 0, 2, SubTitle="HD04MM1305")
        + track("Load Cell", 2, 1)
        + track("Ramp", 3, 1, IsControl="true")
    )
    feedback = {
        "SignalStreamPath": "2.sip",
        "TotalChannelsInFile": 2,
        "SampleSize": 8,
        "SamplingFrequency": 10,
    }
    paths = [
        track(f"{name} Path", at, 1, UnitOfMeasurement="%MVC", **feedback)
        for at, name in enumerate(("Original", "Performed"))
    ]
    members = {"Tracks_000.xml": f"<a>{tracks}</a>", "TrapezoidalTracks_000.xml": f"<a>{''.join(paths)}</a>"}
    save_tar(tmp_path / "a.otb4", members | {"1.sig": FRAMES, "2.sip": np.c_[FORCE[:7] * 2, FORCE[:7]]})
    recording = open_recording(tmp_path / "a.otb4")
    assert recording.info.labels == ("IN1 - HD04MM1305 (1)", "IN1 - HD04MM1305 (2)")
    assert grids_in(["force", *recording.info.labels]) == [(1, 2)]
    assert_allclose(whole(recording), np.insert(COUNTS * 0.286102, [1000] * 5, np.nan, axis=0), rtol=1e-5)
    assert (recording.reference.label, recording.reference.at(np.array([0.2]))) == ("Performed Path", 0.04)


def test_the_firings_in_an_ot_bioelettronica_export_are_no_triggers(tmp_path):
    names = ["EMG - GR08MM1305 (1)[uV]", "1 - 4 - Decomposition of EMG - GR08MM1305 (1)[a.u]"]
    names += ["4 - Source for decomposition of EMG - GR08MM1305 (1)[a.u]", "acquired data[ %(MVC)]"]
    data = np.c_[UV[:, 0], INDEX % 200 == 0, UV[:, 1], FORCE]
    savemat(
        tmp_path / "a.mat", {"Data": data, "SamplingFrequency": 2048, "Description": np.array(names, object)}
    )
    recording = open_recording(tmp_path / "a.mat")
    assert [channel.kind for channel in recording.contents.channels] == [
        "",
        "decomposition",
        "decomposition",
        "force",
    ]
    assert [one.label for one in recording.aux] == ["acquired data"]
