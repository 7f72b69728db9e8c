"""Writing WFDB records that other tools open."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emgd_drivers.files.recording import plain
from emgd_drivers.files.units import microvolts_per
from emgd_drivers.files.wfdb_header import VERSION, VERSION_KEY

Scale = float | NDArray[np.float64]  # of a count, for all channels or for each


def to_counts(samples: NDArray[np.floating[Any]], scale_uv: Scale, bits: int = 16) -> bytes:
    """Encode microvolts in WFDB's format 16, 24 or 32. The lowest count is kept for lost samples (NaN)."""
    highest = 2 ** (bits - 1) - 1
    counts = np.rint(samples.astype(np.float64) / scale_uv).clip(-highest, highest)
    counts[np.isnan(counts)] = -highest - 1
    whole = np.ascontiguousarray(counts, "<i4")
    return whole.view(np.uint8).reshape(-1, 4)[:, : bits // 8].tobytes()


class Checksums:
    """What a WFDB header says of the samples written so far: their number, first values and 16-bit sums."""

    def __init__(self, channels: int, bits: int = 16) -> None:
        self.length = 0
        self.initial = self.sums = np.zeros(channels, np.int64)
        self._dtype = f"<i{bits // 8}"

    def add(self, data: bytes) -> None:
        counts = np.frombuffer(data, self._dtype).reshape(-1, len(self.sums))
        if not self.length and len(counts):
            self.initial = counts[0].astype(np.int64)
        self.length += len(counts)
        self.sums = (self.sums + counts.sum(axis=0, dtype=np.int64) + 2**15) % 2**16 - 2**15


def header_text(
    name: str,
    rate_hz: float,
    labels: Sequence[str],
    scale_uv: Scale,
    written: Checksums | None = None,
    bits: int = 16,
    comments: Iterable[str] = (),
    fixed_size: bool = False,
    units: Sequence[str] = (),
) -> str:
    """Return the header for NAME.dat. Without `written`, readers take the length from that file's size.

    With `fixed_size`, the text keeps its length as the record grows. The count is then padded with zeros:
    PhysioNet's C library would take trailing spaces for a base time. Without `units`, all are microvolts.
    """
    numbers = rate_hz, *np.broadcast_to(1 / scale_uv, len(labels))
    rate, *gains = (np.format_float_positional(float(value), trim="-") for value in numbers)
    gains = [f"{gain}/{_unit(unit)}" for gain, unit in zip(gains, units or ["uV"] * len(labels), strict=True)]
    written = written or Checksums(len(labels))
    length, sums = str(written.length or ""), list(map(str, written.sums))
    if fixed_size:
        length, sums = length.zfill(15), [text.rjust(6) for text in sums]
    lines = [f"{name} {len(labels)} {rate} {length}".rstrip()]
    for label, gain, initial, checksum in zip(labels, gains, written.initial, sums, strict=True):
        lines.append(f"{name}.dat {bits} {gain} {bits} 0 {initial} {checksum} 0 {plain(label)}".rstrip())
    lines += [f"# {plain(comment)}" for comment in (f"{VERSION_KEY}: {VERSION}", *comments)]
    return "\n".join(lines) + "\n"


def _unit(unit: str) -> str:
    """WFDB's readers take few signs in a unit, and take a missing one for millivolts."""
    if symbol := {1.0: "uV", 1e3: "mV", 1e6: "V"}.get(microvolts_per(unit) or 0):
        return symbol
    return re.sub(r"[^A-Za-z0-9^%/-]", "", unit.replace("°", "deg")) or "NU"


def write_wfdb(
    header: Path,
    blocks: Iterable[NDArray[np.floating[Any]]],
    rate_hz: float,
    labels: Sequence[str],
    scale_uv: float,
    comments: Iterable[str] = (),
) -> None:
    """Write blocks of (samples, channels) microvolts as a 16-bit record: `header`, and a .dat beside it."""
    written = Checksums(len(labels))
    with header.with_suffix(".dat").open("wb") as file:
        for block in blocks:
            file.write(data := to_counts(block, scale_uv))
            written.add(data)
    text = header_text(header.stem, rate_hz, labels, scale_uv, written, comments=comments)
    header.write_bytes(text.encode())
