"""One signal, saved in each format by that format's own library where it has one."""

import struct

import numpy as np

RATE_HZ = 31_250
SCALE_UV = 0.25


def noise(length=2_500, channels=2):
    return np.random.default_rng(1).integers(-3_000, 3_000, (length, channels)).astype(np.int16)


def microvolts(counts):
    return (counts * SCALE_UV).astype(np.float32)


def save_wfdb(path, counts, rate_hz=RATE_HZ):
    channels = counts.shape[1]
    lines = [f"{path.stem} {channels} {rate_hz} {len(counts)}"]
    lines += [f"{path.stem}.dat 16 4000/mV 16 0 0 0 0 emg {index + 1}" for index in range(channels)]
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    path.with_suffix(".dat").write_bytes(counts.astype("<i2").tobytes())
    return {}


def save_edf(path, counts):
    import edfio

    is_bdf = path.suffix.lower() == ".bdf"
    signal, file = (edfio.BdfSignal, edfio.Bdf) if is_bdf else (edfio.EdfSignal, edfio.Edf)
    ranges = {"physical_range": (-8192, 8191.75), "digital_range": (-32768, 32767)}
    signals = [
        signal(column * SCALE_UV, RATE_HZ, label="emg", physical_dimension="uV", **ranges)
        for column in counts.T
    ]
    file(signals, data_record_duration=0.02, annotations=[edfio.EdfAnnotation(0, None, "start")]).write(path)
    return {}


def save_sound(path, counts):
    import soundfile

    soundfile.write(path, counts, RATE_HZ)
    return {"scale_uv": SCALE_UV}


def xdf_chunk(tag, content):
    return b"\x04" + struct.pack("<IH", len(content) + 2, tag) + content


def xdf_stream(key, name, values, stamps=None, rate_hz=RATE_HZ, unit="microvolts", more=""):
    """Return the chunks of a stream of float32 values, or of markers where `values` is None."""
    channels, kind = (1, "string") if values is None else (values.shape[1], "float32")
    described = f"<channel><label>{name}</label><unit>{unit}</unit>{more}</channel>" * channels
    header = (
        f"<info><name>{name}</name><channel_count>{channels}</channel_count><nominal_srate>{rate_hz}"
        f"</nominal_srate><channel_format>{kind}</channel_format><desc><channels>{described}</channels></desc></info>"
    )
    chunks = [xdf_chunk(2, struct.pack("<I", key) + header.encode())]
    if values is not None:
        rows = np.zeros(len(values), [("size", "u1"), ("stamp", "<f8"), ("values", "<f4", (channels,))])
        rows["size"], rows["values"] = 8, values
        rows["stamp"] = 100 + np.arange(len(values)) / rate_hz if stamps is None else stamps
        for part in np.array_split(rows, 10):
            chunks.append(xdf_chunk(3, struct.pack("<IBI", key, 4, len(part)) + part.tobytes()))
    return b"".join([*chunks, xdf_chunk(6, struct.pack("<I", key) + b"<info></info>")])


def write_xdf(path, *streams):
    path.write_bytes(b"XDF:" + xdf_chunk(1, b"<info><version>1.0</version></info>") + b"".join(streams))


def save_xdf(path, counts):
    write_xdf(path, xdf_stream(1, "cues", None, rate_hz=0), xdf_stream(2, "needle", microvolts(counts)))
    return {}


def save_mat(path, counts):
    from scipy.io import savemat

    with path.open("wb") as file:
        savemat(file, {"Fs": RATE_HZ, "units": "uV", "emg": counts.T * SCALE_UV}, do_compression=True)
    return {}


def save_mat73(path, counts):
    import h5py

    with h5py.File(path, "w", userblock_size=512) as file:
        file["signal/data"] = counts.T * SCALE_UV
        file["signal/fsamp"] = [[RATE_HZ]]
        file["signal/unit"] = np.array([[ord("u")], [ord("V")]], np.uint16)
        file["signal/unit"].attrs["MATLAB_class"] = np.bytes_("char")
    return {}


def save_npy(path, counts):
    with path.open("wb") as file:
        np.save(file, counts)
    return {"rate_hz": RATE_HZ, "scale_uv": SCALE_UV}


def save_raw(path, counts):
    path.write_bytes(counts.astype("<i2").tobytes())
    return {"rate_hz": RATE_HZ, "scale_uv": SCALE_UV, "raw": f"int16,{counts.shape[1]}"}


def save_text(path, counts):
    delimiter = "\t" if path.suffix.lower() == ".tsv" else ","
    header = delimiter.join(["time (s)", *["emg (uV)"] * counts.shape[1]])
    table = np.c_[np.arange(len(counts)) / RATE_HZ, counts * SCALE_UV]
    np.savetxt(path, table, "%.6f", delimiter, header=header, comments="")
    return {}


# Each saves (samples, channels) counts, and returns the options that its file then needs.
SAVERS = {
    "a.hea": save_wfdb,
    "a.edf": save_edf,
    "a.bdf": save_edf,
    "a.wav": save_sound,
    "a.flac": save_sound,
    "a.xdf": save_xdf,
    "a.mat": save_mat,
    "a73.mat": save_mat73,
    "a.npy": save_npy,
    "a.bin": save_raw,
    "a.csv": save_text,
    "a.tsv": save_text,
}
