"""Whether a recording can be decomposed, and what `emgd info` says of it."""

from pathlib import Path
from typing import Any

import numpy as np

from emgd.errors import EmgdError
from emgd.text import unicode
from emgd_drivers.errors import SourceError
from emgd_drivers.files import ReadOptions, Recording, inspect
from emgd_drivers.files.contents import Contents
from emgd_drivers.files.recording import plain, usual_channels
from emgd_drivers.files.reference import find_reference
from emgd_dsp.settings import (
    GRID_CONTACTS,
    HIGHEST_RATE_HZ,
    LOWEST_GRID_RATE_HZ,
    LOWEST_RATE_HZ,
    MAX_CHANNELS,
    MAX_GRID_CHANNELS,
)

RANGE_SAMPLES = 1 << 20  # the lowest and highest values are taken over so many, so that `info` is quick
PIECE = 1 << 14


def decomposable(path: Path, contents: Contents, options: ReadOptions) -> Recording:
    """Return the recording, or raise what stands in the way, beginning with what no option can mend."""
    picked = options.channels or usual_channels(contents.channels)
    stated = (channel.rate_hz for index, channel in enumerate(contents.channels) if index in picked)
    check_limits(path, options.rate_hz or next(stated, None), len(picked))
    return Recording(path, contents, options)


def check_limits(path: Path | str, rate_hz: float | None, channels: int) -> None:
    if rate_hz and rate_hz < (LOWEST_GRID_RATE_HZ if channels >= GRID_CONTACTS else LOWEST_RATE_HZ):
        raise EmgdError(
            f"{path} has a rate of {rate_hz:g} Hz, too slow for decomposition, which needs "
            f"{LOWEST_RATE_HZ:g} Hz or more, or else a surface grid of {GRID_CONTACTS} or more contacts at "
            f"{LOWEST_GRID_RATE_HZ:g} Hz or more. Record at a higher rate; if this one is wrong, "
            "give --rate HZ."
        )
    if rate_hz and rate_hz > HIGHEST_RATE_HZ:
        raise EmgdError(
            f"{path} has a rate of {rate_hz:g} Hz, too fast for decomposition, which takes up to "
            f"{HIGHEST_RATE_HZ:g} Hz. Resample it; if this rate is wrong, give --rate HZ."
        )
    if channels > MAX_GRID_CHANNELS:
        raise EmgdError(
            f"{path} has {channels} channels, and {MAX_CHANNELS} is the most at once, or "
            f"{MAX_GRID_CHANNELS} of surface grids. Pick some with --channels."
        )


def survey(path: Path, options: ReadOptions) -> dict[str, Any]:
    contents = inspect(path, options)
    picked = options.channels or usual_channels(contents.channels)
    obstacle, warnings, ranges = None, contents.warnings, {}
    try:
        recording = Recording(path, contents, options)
        warnings, ranges = recording.warnings, dict(zip(picked, _ranges(recording), strict=True))
    except SourceError:
        if max(picked, default=0) >= len(contents.channels):
            raise
    try:
        decomposable(path, contents, options)
    except (EmgdError, SourceError) as error:
        obstacle = str(error)
    channels, reference = [], find_reference(contents, options.reference, str(path))
    for index, channel in enumerate(contents.channels):
        used = index in picked
        rate_hz = (used and options.rate_hz) or channel.rate_hz
        channels.append(
            {
                "channel": index + 1,
                "label": plain(channel.label),
                "used": used,
                "rate_hz": rate_hz,
                "samples": channel.length,
                "duration_s": channel.length / rate_hz if rate_hz else None,
                "kind": channel.kind or None,
                "reference": index == reference,
                "unit": plain(channel.unit),
                "scale_uv": (used and options.scale_uv) or channel.scale_uv,
                "range_uv": ranges.get(index),
            }
        )
    return {
        "file": unicode(str(path)),
        "format": contents.format,
        "channels": channels,
        "warnings": warnings,
        "obstacle": obstacle,
    }


def _ranges(recording: Recording) -> list[tuple[float, float] | None]:
    low = high = np.full(recording.info.channels, np.nan)
    for start in range(0, min(recording.length, RANGE_SAMPLES), PIECE):
        samples = recording.read(start, start + PIECE)
        low, high = np.fmin(low, np.fmin.reduce(samples)), np.fmax(high, np.fmax.reduce(samples))
    return [None if np.isnan(a) else (float(a), float(b)) for a, b in zip(low, high, strict=True)]
