"""Vendors' binary files, written from their makers' descriptions and apart from the readers."""

import io
import json
import struct
import tarfile

import numpy as np


def intan_header(suffix, count, rate_hz=20_000):
    """So many amplifier channels, one analogue input, and the second and third digital inputs."""

    def text(value):
        return struct.pack("<I", 2 * len(value)) + value.encode("utf-16-le")

    is_rhd = suffix == ".rhd"
    if is_rhd:
        head = struct.pack("<Ihhf", 0xC6912702, 3, 0, rate_hz) + bytes(36) + text("") * 3
    else:
        head = struct.pack("<Ihhf", 0xD69127AC, 3, 0, rate_hz) + bytes(60) + text("") * 3
    head += struct.pack("<hh", 0, 13) + text("n/a") + struct.pack("<h", 1)
    channels = [(f"A-{at:03}", at, 0) for at in range(count)] + [("ANALOG-IN-1", 0, 3)]
    channels += [(f"DIGITAL-IN-{at + 1:02}", at, 4 if is_rhd else 5) for at in (1, 2)]
    head += text("Port A") + text("A") + struct.pack("<3h", 1, len(channels), count)
    for name, order, kind in channels:
        head += text(name) * 2 + struct.pack("<4h", order, order, kind, 1) + bytes(20 if is_rhd else 22)
    return head


def save_intan(folder, suffix, layout, counts, numbers):
    """The analogue input is at 1 V, and the digital word is the stored sample's index // 100."""
    index, count = np.arange(len(counts)), counts.shape[1]
    volts, word = np.full(len(counts), 32768 + 3200, "<u2"), (index // 100).astype("<u2")
    head, path = intan_header(suffix, count), folder / f"info{suffix}"
    if layout == "one file":
        columns = [*(counts.T.astype(int) + 32768), *[0 * index] * count * (suffix == ".rhs"), volts, word]
        blocks = np.zeros(
            len(counts) // 128, [("numbers", "<i4", 128), ("words", "<u2", (len(columns), 128))]
        )
        blocks["numbers"] = numbers.reshape(-1, 128)
        blocks["words"] = np.reshape(columns, (len(columns), -1, 128)).swapaxes(0, 1)
        (path := folder / f"wire{suffix}").write_bytes(head + blocks.tobytes())
        return path
    files = {"amplifier": counts, "analogin": volts, "digitalin": word}
    if layout == "by channel":
        files = {f"amp-A-{at:03}": counts[:, at] for at in range(count)} | {"board-ANALOG-IN-1": volts}
        files |= {f"board-DIGITAL-IN-{bit + 1:02}": word >> bit & 1 for bit in (1, 2)}
    for name, values in (files | {"time": numbers.astype("<i4")}).items():
        values.tofile(folder / f"{name}.dat")
    path.write_bytes(head)
    return path


def save_smr(path, channels, rate_hz=5000):
    """A tick is 1 / rate_hz, a count 0.5, and a channel (title, unit, ticks a sample, {tick: counts})."""
    heads, data = b"", b""
    for title, unit, ticks, runs in channels:
        blocks = [(at + n * ticks, x[n : n + 246]) for at, x in runs.items() for n in range(0, len(x), 246)]
        first = 5120 + len(data)
        for number, (tick, counts) in enumerate(blocks, 1):
            link = first + 512 * number if number < len(blocks) else -1
            head = struct.pack("<4i2h", 0, link, tick, tick + (len(counts) - 1) * ticks, 0, len(counts))
            data += (head + counts.astype("<i2").tobytes()).ljust(512, b"\0")
        heads += struct.pack("<hiiih82xiih10p", 0, -1, first, 0, len(blocks), 0, ticks, 0, title.encode())
        heads += struct.pack("<fBbff6ph", 0, 1, 0, 0.5 * 6553.6, 0, unit.encode(), 1)
    head = struct.pack("<h10s8s3hi5hid", 6, b"(C) CED 87", b"", 1, 1, 1, 5120, 32, 0, 0, 0, 0, 0, 1 / rate_hz)
    path.write_bytes((head.ljust(512, b"\0") + heads).ljust(5120, b"\0") + data)


def save_continuous(path, label, counts, numbers=None, bit_volts=0.5):
    fields = {
        "format": "'Open Ephys Data Format'",
        "channel": f"'{label}'",
        "sampleRate": 5000,
        "bitVolts": bit_volts,
    }
    records = np.zeros(
        len(counts) // 1024, [("first", "<i8"), ("n", "<u2", 2), ("x", ">i2", 1024), ("end", "V10")]
    )
    records["first"] = 70_000 + (np.arange(len(counts)) if numbers is None else numbers)[::1024]
    records["x"] = counts.reshape(-1, 1024)
    head = "".join(f"header.{key} = {value};\n" for key, value in fields.items())
    path.write_bytes(head.encode().ljust(1024) + records.tobytes())


def save_oebin(folder, counts, listed, numbers):
    """Return the stream's folder."""
    (data := folder / "continuous" / "Board").mkdir(parents=True)
    channels = [{"channel_name": f"CH{at + 1}", "bit_volts": 0.5} for at in range(listed)]
    stream = {"folder_name": "Board/", "sample_rate": 5000, "channels": channels}
    (folder / "structure.oebin").write_text(json.dumps({"continuous": [stream]}))
    counts.tofile(data / "continuous.dat")
    np.save(data / "sample_numbers.npy", numbers)
    return data


def save_c3d(path, uv, frames):
    """Five samples a frame at 5 kHz, of which its header states `frames`."""

    def entry(group, name, body=b""):
        return (
            struct.pack("bb", len(name), group)
            + name.encode()
            + struct.pack("<h", len(body) + 3)
            + body
            + b"\0"
        )

    def number(group, name, code, value, shape=b"\0"):
        return entry(group, name, bytes([struct.calcsize(code)]) + shape + struct.pack(f"<{code}", value))

    entries = [
        entry(-1, "POINT"),
        entry(-2, "ANALOG"),
        number(1, "USED", "H", 0),
        number(1, "FRAMES", "H", frames),
    ]
    entries += [number(1, "DATA_START", "H", 4), number(1, "SCALE", "f", -1), number(1, "RATE", "f", 1000)]
    entries += [number(2, "USED", "H", 1), number(2, "RATE", "f", 5000), number(2, "SCALE", "f", 2, b"\1\1")]
    entries += [entry(2, "LABELS", b"\xff\2\3\1EMG"), entry(2, "UNITS", b"\xff\2\2\1uV")]
    head = struct.pack("<BB5HfHHf", 2, 80, 0, 5, 1, frames, 0, -1, 4, 5, 1000).ljust(512, b"\0")
    data = (uv / 2).astype("<f4").tobytes()
    path.write_bytes(
        head + b"".join([b"\1P\2T", *entries]).ljust(1024, b"\0") + data + bytes(-len(data) % 512)
    )


def save_tar(path, members):
    with tarfile.open(path, "w") as archive:
        for name, content in members.items():
            data = content.encode() if isinstance(content, str) else content.tobytes()
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
