"""Motion capture: the analogue channels of C3D files, and of Vicon Nexus's CSV."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path

import numpy as np

from emgd_drivers.files.contents import Channel, Contents, Counts, ReadOptions
from emgd_drivers.files.frames import Frames
from emgd_drivers.files.refusals import RefusalError, library, size_warnings
from emgd_drivers.files.table import Head, is_number, numbered_lines, open_head
from emgd_drivers.files.units import loose_number, microvolts_per
from emgd_drivers.files.vendors.columns import Column, read_columns

SECTION = r"(Devices|Events|Gait Cycle Parameters|Joints|Model Outputs|Segments|Trajectories)"
SECTION_LINE = re.compile(rf"\W*{SECTION}\W*")


def read(path: Path, options: ReadOptions) -> Contents:
    c3d = library("c3d").c3d
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of markers
        reader = c3d.Reader(file)
        if not (count := int(reader.analog_used)):
            raise RefusalError("holds markers only. Export it with its analogue channels.")
    is_float, per_frame = reader.point_scale < 0, int(reader.analog_per_frame)
    is_dec = is_float and reader.proc_type == "DEC"
    kind = "u4" if is_dec else "f4" if is_float else "u2" if reader.analog_format_unsigned else "i2"
    widths = [4 * int(reader.point_used), count * per_frame]
    order = ">" if reader.proc_type == "MIPS" else "<"
    frames = Frames(path, 512 * (int(reader.header.data_block) - 1), order + kind, widths)
    gains, zeros = (values[:, 0] for values in reader.get_analog_transform())

    def stored(start: int, stop: int) -> Counts:
        values = frames.fetch(start * count, stop * count, [1])
        values = c3d.DEC_to_IEEE_BYTES(values.astype("<u4").tobytes()) if is_dec else values
        return np.reshape(values, (-1, count))

    def fetch(start: int, stop: int, wanted: Sequence[int]) -> Counts:
        return np.asarray((stored(start, stop) - zeros) * gains)[:, wanted]

    # Its count of frames has 16 bits, and many programs leave it full. The last block is padded with zeros.
    promised, padding = int(reader.frame_count), -(-512 // (sum(widths) * int(kind[1])))
    held = min(promised, frames.count)
    if frames.count > promised + padding and reader.get("ROTATION:USED") is None:
        last = stored((frames.count - padding) * per_frame, frames.count * per_frame).reshape(padding, -1)
        held = frames.count - padding + int(np.flatnonzero(last.any(axis=1)).max(initial=-1)) + 1

    def texts(name: str) -> list[str]:
        stated = reader.get(f"ANALOG:{name}")
        found = [] if stated is None else [str(text).strip(" \0") for text in np.ravel(stated.string_array)]
        return (found + [""] * count)[:count]

    channels = tuple(
        Channel(label, held * per_frame, float(reader.analog_rate), microvolts_per(unit), unit)
        for label, unit in zip(texts("LABELS"), texts("UNITS"), strict=True)
    )
    return Contents("C3D", channels, fetch, size_warnings(path, held * per_frame, promised * per_frame))


def read_text(head: Head, options: ReadOptions) -> Contents | None:
    """Each section has its name, its rate, the devices, the channels and their units, and then its rows."""
    if head.find(SECTION + "$") is None or head.find(r".*(Sub Frame|Subject\W+Context)") is None:
        return None
    named = (at for at, line in numbered_lines(head.path) if re.fullmatch(r"\W*Devices\W*", line, re.I))
    if (start := next(named, None)) is None:
        raise RefusalError("has no section Devices. Export it again, with the analogue channels.")
    head = open_head(head.path, start)
    header_at = head.find(r".*Sub Frame") or 3
    first = head.first_row(header_at)
    rate_hz = next((loose_number(cell) for cell in head.cells(1) if is_number(cell)), None)
    names = head.cells(header_at)
    devices = (head.cells(header_at - 1) if header_at > 2 else []) + [""] * len(names)
    units = (head.cells(header_at + 1) if first > header_at + 1 else []) + [""] * len(names)
    columns, device, uses = [], "", Counter(names)
    clock = names.index("Frame") if "Frame" in names else None
    for at, name in enumerate(names):
        device = devices[at] or device
        if name.lower() not in ("", "frame", "sub frame"):
            # A plate's raw outputs are in volts, and numbered only.
            kind = "force" if re.search(r"force ?plate|amti|kistler|bertec", device, re.IGNORECASE) else ""
            label = f"{device}: {name}" if uses[name] > 1 else name
            columns.append(Column(at, label, units[at], rate_hz, kind, clock=clock))
    table = head.table(first, len(names))
    rows = takewhile(lambda line: not SECTION_LINE.fullmatch(line[1]), table.lines(table.first_line))
    return read_columns("Vicon CSV", table, columns, rows)
