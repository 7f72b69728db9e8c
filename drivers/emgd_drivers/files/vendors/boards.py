"""The text files of makers' boards: OpenSignals (BITalino, biosignalsplux) and the OpenBCI GUI.

Both count their samples. Their stamps, if any, are the host's and come in bursts, so they are not used.
"""

import json
import re
from dataclasses import replace

from emgd_drivers.files.contents import Contents, ReadOptions
from emgd_drivers.files.table import Head, is_number
from emgd_drivers.files.units import loose_number
from emgd_drivers.files.vendors.columns import Column, read_columns

KINDS = {
    "FORCE": "force",
    "FSR": "force",
    "LOAD": "force",
    "GONIO": "angle",
    "ACC": "motion",
    "XYZ": "motion",
}


def read_opensignals(head: Head, options: ReadOptions) -> Contents | None:
    if head.find(r"#\s*OpenSignals") is None or (at := head.find(r"#\s*\{")) is None:
        return None
    text = head.text(at).lstrip("# ")
    devices = json.loads(text.replace('""', '"') if text.startswith('{""') else text)
    columns, start = [], 0
    for name, device in sorted(devices.items(), key=lambda item: item[1].get("position", 0)):
        sensors = dict(zip(device["label"], device.get("sensor", []), strict=False))
        names = device["column"]
        counter = start + names.index("nSeq") if "nSeq" in names else None
        # The analogue channels come last, and a user may have given them labels of their own.
        analogue = dict(enumerate(device["label"], len(names) - len(device["label"])))
        for place, heading in enumerate(names):
            label, sensor = analogue.get(place, heading), str(sensors.get(analogue.get(place), "RAW"))
            kind = "" if re.match(r"EMG|RAW|CUSTOM", sensor.upper()) else KINDS.get(sensor.upper(), sensor)
            if heading != "nSeq":
                label = f"{name} {label}" if len(devices) > 1 else label
                rate_hz = float(device["sampling rate"])
                kind = kind if place in analogue else "trigger"
                columns.append(Column(start + place, label, "", rate_hz, kind, counter=counter))
        start += len(names)
    return read_columns("OpenSignals text", head.table(head.first_row(at), start), columns)


def read_openbci(head: Head, options: ReadOptions) -> Contents | None:
    if (start := head.find(r"%\s*OpenBCI")) is None:
        return None
    first = head.first_row(start)
    about = "\n".join(head.lines[start:first])
    rate = re.search(r"Sample Rate\W+(\d+(?:\.\d+)?)", about, re.IGNORECASE)
    cells = head.cells(first)
    headers = (head.cells(at) for at in range(start, first) if "exg channel" in head.lines[at].lower())
    if (names := next(headers, None)) is None:
        # Before version 5 there is no header: the index, the channels, three of the accelerometer, the time.
        stated = re.search(r"Number of channels\W+(\d+)", about, re.IGNORECASE)
        numbers = next((at for at, cell in enumerate(cells) if not is_number(cell)), len(cells))
        count = int(stated[1]) if stated else numbers - 4
        names = ["Sample Index", *(f"EXG Channel {at}" for at in range(count)), *["Accel"] * 3]
    rate_hz = loose_number(rate[1]) if rate else None
    counter = next((at for at, name in enumerate(names) if name.lower() == "sample index"), None)
    columns = [
        Column(at, name, "", rate_hz, "" if name.lower().startswith("exg") else "auxiliary", counter=counter)
        for at, name in enumerate(names[: len(cells)])
        if name and at != counter and not name.lower().startswith("timestamp")
    ]
    contents = read_columns("OpenBCI text", head.table(first, len(cells)), columns)
    # The GUI writes microvolts if it knew the board's gain, and the file does not say so.
    channels = (c if c.kind else replace(c, scale_uv=1.0, guessed=True) for c in contents.channels)
    return replace(contents, channels=tuple(channels))
