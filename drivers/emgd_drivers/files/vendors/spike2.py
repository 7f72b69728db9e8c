"""CED Spike2: its own .smr files, and its exports to MATLAB, in which each channel is a struct."""

import re
import struct
from bisect import bisect_left
from dataclasses import replace
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import BinaryIO, NamedTuple

from emgd_drivers.files.contents import Channel, Contents, ReadOptions, counted_channel, rate_of
from emgd_drivers.files.frames import Frames
from emgd_drivers.files.matlab_variables import Array, Variable
from emgd_drivers.files.refusals import RefusalError, cut_short
from emgd_drivers.files.text import decode
from emgd_drivers.files.timeline import Run, check_lost, fetch_runs, join_blocks, side_by_side, with_gaps
from emgd_drivers.files.timing import column, timing_of

# CED's SON format. neo takes every channel's pauses from the first, so it is read here.
FILE_HEADER = struct.Struct("<h10s8xHH6xh12xd")  # version, mark, units a tick, ticks a scan, channels, unit
# The first block, ticks a sample, title, kind, scale, offset, unit, and scans a sample.
CHANNEL_HEADER = struct.Struct("<6xi92xi2x10p4xBxff6pH")
BLOCK_HEADER = struct.Struct("<4xii6xH")  # next block, first tick, samples
WAVEFORMS = {1: "<i2", 9: "<f4"}  # by a channel's kind


class _Wave(NamedTuple):
    channel: Channel
    ticks: int  # a sample
    runs: list[Run]  # their starts are in ticks


def read(path: Path, options: ReadOptions) -> Contents:
    waves, tick_s, is_cut = _waves(path)
    # A block of the recording ends where every channel pauses.
    spans: list[list[int]] = []
    for start, stop in sorted((r.start, r.start + r.length * w.ticks) for w in waves for r in w.runs):
        if not spans or start > spans[-1][1]:
            spans.append([start, stop])
        spans[-1][1] = max(spans[-1][1], stop)
    blocks, start_of = [], attrgetter("start")
    for span in spans:
        inside = [
            w._replace(runs=w.runs[slice(*(bisect_left(w.runs, at, key=start_of) for at in span))])
            for w in waves
        ]
        _, zero = min((ticks, runs[0].start) for _, ticks, runs in inside if runs)  # by the fastest channel
        blocks.append((zero * tick_s, side_by_side("", [_placed(wave, zero) for wave in inside])))
    return join_blocks("Spike2", blocks, options.stream).noting(*cut_short(path, is_cut))


def _placed(wave: _Wave, zero: int) -> Contents:
    """A converter takes its channels in turn, so less than a sample before or after `zero` is at it."""
    channel, ticks, runs = wave
    if runs and abs(runs[0].start - zero) < ticks:
        zero = runs[0].start
    runs = [run._replace(start=round((run.start - zero) / ticks)) for run in runs]
    length = max(0, runs[-1].start + runs[-1].length) if runs else 0
    check_lost(lost := length - sum(run.length for run in runs), channel.rate_hz or 1)
    warnings = (f"{channel.label} pauses while other channels go on. The pauses count as lost.",) * (lost > 1)
    return Contents("", (replace(channel, length=length),), partial(fetch_runs, runs), warnings, lost > 1)


def _waves(path: Path) -> tuple[list[_Wave], float, bool]:
    """Return the waveform channels, a tick's seconds, and whether the file is cut short."""
    waves, is_cut = [], False
    with path.open("rb") as file:
        version, mark, units, scan_ticks, count, unit_s = FILE_HEADER.unpack(file.read(FILE_HEADER.size))
        if not mark.startswith(b"(C) CED"):
            raise ValueError("it does not begin as Spike2's files do")
        tick_s = units * (unit_s if version >= 6 else 1e-6)
        for number in range(count):
            file.seek(512 + 140 * number)
            first, ticks, title, kind, scale, offset, unit, scans = CHANNEL_HEADER.unpack(file.read(140))
            if kind not in WAVEFORMS:
                continue
            runs, is_whole = _chain(path, file, first, 512 if version >= 9 else 1, WAVEFORMS[kind])
            is_cut |= not is_whole
            if runs:
                ticks = ticks if version >= 6 else scans * scan_ticks
                gain, offset = (scale / 6553.6, offset) if kind == 1 else (1.0, 0.0)
                rate_hz, dtype = rate_of(ticks * tick_s), WAVEFORMS[kind]
                channel = counted_channel(decode(title), 0, rate_hz, decode(unit), gain, offset, dtype)
                waves.append(_Wave(channel, ticks, runs))
    return waves, tick_s, is_cut


def _chain(path: Path, file: BinaryIO, link: int, link_bytes: int, dtype: str) -> tuple[list[Run], bool]:
    """Return a channel's blocks, with their starts in ticks, and whether all are there."""
    runs: list[Run] = []
    frames = Frames(path, 0, dtype, [1])
    while link > 0:
        file.seek(link * link_bytes)
        if len(head := file.read(BLOCK_HEADER.size)) < BLOCK_HEADER.size:
            return runs, False
        link, start, length = BLOCK_HEADER.unpack(head)
        if runs and start <= runs[-1].start:
            raise ValueError("its blocks are not in order of time")
        stored = file.tell() // int(dtype[-1])
        runs.append(Run(start, stored, min(length, frames.count - stored), frames.fetch))
        if runs[-1].length < length:
            return runs, False
    return runs, True


def read_matlab(variables: dict[str, Variable], options: ReadOptions) -> Contents | None:
    def number(name: str, field: str, otherwise: float) -> float:
        value = variables.get(f"{name}.{field}")
        return float(value.matrix()[0, 0]) if isinstance(value, Array) and all(value.shape) else otherwise

    def text(name: str, field: str) -> str:
        value = variables.get(f"{name}.{field}")
        return "".join(value) if isinstance(value, list) else ""

    # A channel of marked spikes has `values` and an interval too, and `codes` beside them.
    waves = {}
    for key, array in variables.items():
        name, _, last = key.rpartition(".")
        is_wave = last == "values" and number(name, "interval", 0) > 0 and f"{name}.codes" not in variables
        is_spike2s = f"{name}.title" in variables or f"{name}.scale" in variables
        if is_wave and is_spike2s and isinstance(array, Array) and min(array.shape) == 1:
            waves[name] = array
    if not waves:
        return None
    # MATLAB sorts Ch10 before Ch2.
    names = sorted(waves, key=lambda name: int(m[1]) if (m := re.search(r"Ch(\d+)$", name)) else 0)
    if wanted := options.stream:
        names = [name for name in names if wanted in (name, f"{name}.values", text(name, "title"))]
        if not names:
            raise RefusalError(f"has no waveform {wanted!r}. Give --stream one of {', '.join(waves)}.")
    first_s = number(min(names, key=lambda name: number(name, "interval", 0)), "start", 0)
    parts = []
    for name in names:
        array, rate_hz = waves[name], rate_of(number(name, "interval", 0))
        # A converter takes its channels in turn, so less than a sample's delay is no later start.
        late = (number(name, "start", 0) - first_s) * rate_hz
        check_lost(late, rate_hz)
        run = Run(round(late) * (abs(late) >= 1), 0, max(array.shape), array.fetch)
        # Integers are counts. Floating-point values are scaled already, though the scale is still stated.
        is_counts = array.dtype.kind != "f"
        scaling = (number(name, "scale", 0), number(name, "offset", 0)) if is_counts else (1.0, 0.0)
        label, length = text(name, "title") or name, max(0, run.start + run.length)
        channel = counted_channel(label, length, rate_hz, text(name, "units"), *scaling, array.dtype)
        times = variables.get(f"{name}.times")  # exported on request; only they show a pause
        timing = timing_of(column(times.fetch), run.length) if isinstance(times, Array) else None
        gaps = timing and [(run.start + at, size) for at, size in timing.gaps]
        parts.append(with_gaps(Contents("", (channel,), partial(fetch_runs, [run])), gaps))
    return side_by_side("Spike2 MAT", parts)
