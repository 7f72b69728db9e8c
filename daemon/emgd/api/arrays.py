"""Arrays as people hand them over, made to look like the contents of a file."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from emgd.errors import EmgdError
from emgd_drivers.files.contents import Channel, Contents, Counts, rail_of
from emgd_drivers.files.delimited import INDEX_NAME, TIME_NAME
from emgd_drivers.files.reference import ReferenceChannel
from emgd_drivers.files.refusals import MAX_FILE_CHANNELS
from emgd_drivers.files.table import split_unit
from emgd_drivers.files.units import microvolts_per, seconds_per
from emgd_dsp.arrays import Array

MIN_RMS_UV = 1.0  # every amplifier's own noise is larger, so smaller numbers are volts or millivolts
PROBE = 1 << 12  # samples, at each of PROBES places, on which that is judged
PROBES = 16
COUNTS = "counts"  # the unit of integers
NO_SCALE = "Give scale_uv=, the microvolts for each 1 of its numbers (1 for uV, 1000 for mV, 1e6 for V)."


def numbers_of(data: Any, name: str) -> Array:
    """Return an array of real numbers, which shares the memory of `data` if it can."""
    try:
        if np.ma.isMaskedArray(data) and data.dtype.kind == "f":
            data = data.filled(np.nan)
        array = np.asanyarray(data) if np.ma.isMaskedArray(data) else np.asarray(data)
        if array.dtype.kind == "O" and hasattr(data, "to_numpy"):  # pandas' columns that may hold NA
            array = data.to_numpy(np.float64, na_value=np.nan)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" or not array.ndim:
        raise EmgdError(f"{name} is no array of real numbers, but a {type(data).__name__} of {array.dtype}.")
    return array


def as_counts(array: Array) -> Counts:
    counts: Counts = np.ma.filled(array.astype(np.float64), np.nan)
    return counts


def zero_of(dtype: np.dtype[Any]) -> float:
    """Unsigned counts have their zero at mid-range, as in a raw file."""
    return 2.0 ** (8 * dtype.itemsize - 1) if dtype.kind == "u" and dtype.itemsize <= 2 else 0.0


def contents_of(data: Any) -> Contents:
    names = getattr(data, "columns", None)
    if names is not None and data.shape[0] >= data.shape[1]:
        named = [
            (str(name) if isinstance(name, str) else "", data.iloc[:, at]) for at, name in enumerate(names)
        ]
        columns = [(name, numbers_of(one, name)) for name, one in named if one.dtype.kind in "iuf"]
    elif getattr(getattr(data, "dtype", None), "names", None):
        columns = [(name, data[name].ravel()) for name in data.dtype.names if data.dtype[name].kind in "iuf"]
    else:
        array = numbers_of(data, "The signal")
        array = array.reshape([size for size in array.shape if size != 1] or [1])
        if array.ndim > 2 or not array.size or (array.ndim == 2 and min(array.shape) > MAX_FILE_CHANNELS):
            raise EmgdError(
                f"The signal has the shape {array.shape}. Give (samples,) or (samples, channels)."
            )
        # Time is the longer axis.
        rows = array[None] if array.ndim == 1 else array.T if len(array) >= array.shape[1] else array
        name = getattr(data, "name", "") if hasattr(data, "iloc") else ""
        columns = [(name if isinstance(name, str) else "", row) for row in rows]
    if not columns or not len(columns[0][1]):
        raise EmgdError("The table has no column of numbers. Give one column for each channel.")

    def fetch(start: int, stop: int, channels: Sequence[int]) -> Counts:
        return np.column_stack([as_counts(columns[channel][1][start:stop]) for channel in channels])

    return Contents("array", tuple(_channel(name, values) for name, values in columns), fetch)


def _channel(heading: str, values: Array) -> Channel:
    label, unit = split_unit(heading)
    if not (microvolts_per(unit) or seconds_per(unit) or heading.endswith((")", "]"))) or unit.isdecimal():
        label, unit = heading, ""
    word = label.lower().replace("_", " ")
    kind = "time" if seconds_per(unit) or TIME_NAME.fullmatch(word) else ""
    kind = "counter" if word and INDEX_NAME.fullmatch(word) else kind
    unit = unit or (COUNTS if values.dtype.kind != "f" else "")
    zero, rail = zero_of(values.dtype), rail_of(values.dtype)
    return Channel(label, len(values), None, microvolts_per(unit), unit, zero, rail, kind=kind)


def in_microvolts(contents: Contents, picked: Sequence[int]) -> Contents:
    """Take channels with no stated scale for microvolts, unless they cannot be."""
    for channel in (contents.channels[index] for index in picked):
        if channel.unit:
            what = (
                "integers, which state no scale"
                if channel.unit == COUNTS
                else f"{channel.unit!r}, no voltage"
            )
            raise EmgdError(f"The signal is in {what}. {NO_SCALE}")
    length = contents.channels[picked[0]].length
    starts = np.unique(np.linspace(0, max(0, length - PROBE), PROBES).astype(int)).tolist()
    probes = [contents.fetch(start, start + PROBE, picked) for start in starts]
    spreads = [float(held.std()) for probe in probes for c in probe.T if len(held := c[np.isfinite(c)])]
    if 0 < (rms := max(spreads, default=0)) < MIN_RMS_UV:
        raise EmgdError(f"The signal has an RMS of {rms:.3g}, too small for microvolts. {NO_SCALE}")
    # Every channel of floats that may be EMG, so that the choice among them stays as it was.
    channels = (
        c if c.unit or (c.kind and at not in picked) else replace(c, scale_uv=1.0)
        for at, c in enumerate(contents.channels)
    )
    return replace(contents, channels=tuple(channels))


def reference_of(data: Any, duration_s: float) -> ReferenceChannel:
    """Take an array of any rate that covers the same time as the signal."""
    values = as_counts(numbers_of(data, "reference")).squeeze()
    if values.ndim != 1 or len(values) < 2:
        raise EmgdError(
            f"reference has the shape {values.shape}. Give a channel's number or label, or one row of values."
        )
    name = getattr(data, "name", None)
    label, rate_hz = name if isinstance(name, str) else "reference", len(values) / duration_s
    return ReferenceChannel(label, "", rate_hz, len(values), lambda start, stop: values[start:stop])
