"""Writing WFDB records that other tools open."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emgd_drivers.files.recording import plain
from emgd_drivers.files.wfdb_header import VERSION, VERSION_KEY


def to_counts(samples: NDArray[np.floating[Any]], scale_uv: float, bits: int = 16) -> bytes:
    """Encode microvolts in WFDB's format 16, 24 or 32. The lowest count is kept for lost samples (NaN)."""
    highest = 2 ** (bits - 1) - 1
    counts = np.rint(samples.astype(np.float64) / scale_uv).clip(-highest, highest)
    counts[np.isnan(counts)] = -highest - 1
    whole = np.ascontiguousarray(counts, "<i4")
    return whole.view(np.uint8).reshape(-1, 4)[:, : bits // 8].tobytes()


def header_text(
    name: str,
    rate_hz: float,
    labels: Sequence[str],
    scale_uv: float,
    length: int | None = None,
    bits: int = 16,
    comments: Iterable[str] = (),
) -> str:
    """Return the header for NAME.dat. Without a length, readers take it from that file's size."""
    rate, gain = (np.format_float_positional(float(value), trim="-") for value in (rate_hz, 1 / scale_uv))
    lines = [f"{name} {len(labels)} {rate} {length or ''}".rstrip()]
    lines += [f"{name}.dat {bits} {gain}/uV {bits} 0 0 0 0 {plain(label)}".rstrip() for label in labels]
    lines += [f"# {plain(comment)}" for comment in (f"{VERSION_KEY}: {VERSION}", *comments)]
    return "\n".join(lines) + "\n"


def write_wfdb(
    header: Path,
    blocks: Iterable[NDArray[np.floating[Any]]],
    rate_hz: float,
    labels: Sequence[str],
    scale_uv: float,
    comments: Iterable[str] = (),
) -> None:
    """Write blocks of (samples, channels) microvolts as a 16-bit record: `header`, and a .dat beside it."""
    length = 0
    with header.with_suffix(".dat").open("wb") as file:
        for block in blocks:
            file.write(to_counts(block, scale_uv))
            length += len(block)
    text = header_text(header.stem, rate_hz, labels, scale_uv, length, comments=comments)
    header.write_text(text, encoding="utf-8")
