"""Stored samples, placed in time. Every format's pauses and losses come through here, and count as lost."""

import bisect
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from emgd_drivers.files.contents import Contents, Counts, Fetch
from emgd_drivers.files.refusals import RefusalError
from emgd_drivers.files.timing import Gaps

MAX_LOST_S = 12 * 3600.0  # in all; one wrong time must not make a file endless
MAX_LOST = 1 << 32  # samples, whatever rate is claimed
MAX_PAUSE_S = 1800.0  # a longer one between blocks is shortened: a night at 20 kHz takes gigabytes of NaN
NOMINAL_PAUSE_S = 1.0  # longer than any unit's interval, so that no interval is measured across it
USUAL_HZ = 10_000.0  # for these limits, where no rate is known


class Run(NamedTuple):
    """Stored samples that follow each other in time."""

    start: int  # in time, lost samples included
    stored: int  # where `fetch` has the first of them
    length: int
    fetch: Fetch


def fetch_runs(runs: Sequence[Run], start: int, stop: int, channels: Sequence[int]) -> Counts:
    """Fetch from runs that are in order of time. What lies between them is lost."""
    counts = np.full((stop - start, len(channels)), np.nan)
    begin = max(0, bisect.bisect_right(runs, start, key=lambda run: run.start) - 1)
    for run in runs[begin : bisect.bisect_left(runs, stop, key=lambda run: run.start)]:
        first, last = max(start, run.start), min(stop, run.start + run.length)
        if first < last:
            shift = run.stored - run.start
            counts[first - start : last - start] = run.fetch(first + shift, last + shift, channels)
    return counts


def check_lost(lost: float, rate_hz: float, limit_s: float = MAX_LOST_S) -> None:
    if not lost <= min(MAX_LOST, (limit_s := min(limit_s, MAX_LOST_S)) * rate_hz):
        raise RefusalError(
            f"has times that jump ahead by hours: {lost / rate_hz / 3600:.3g} h would count as lost, and its "
            f"limit is {limit_s / 3600:.2g} h. Mend its times, or export each part by itself."
        )


def with_gaps(
    contents: Contents, gaps: Gaps | None, given_hz: float | None = None, by_clock: bool = False
) -> Contents:
    """`gaps` count in the fastest channel's samples. A clock may have been set, so it is trusted less."""
    if not gaps or not contents.channels:
        return contents
    fastest = max(contents.channels, key=lambda channel: channel.rate_hz or 0)
    rate_hz, restarts = fastest.rate_hz or given_hz or USUAL_HZ, sum(size < 0 for _, size in gaps)
    gaps = [(at, size if size >= 0 else round(NOMINAL_PAUSE_S * rate_hz)) for at, size in gaps]
    lost = sum(size for _, size in gaps)
    check_lost(lost, rate_hz, MAX_PAUSE_S + 10 * fastest.length / rate_hz if by_clock else MAX_LOST_S)
    runs: dict[float | None, list[Run]] = {}
    for own_hz in {channel.rate_hz for channel in contents.channels}:
        length = max(channel.length for channel in contents.channels if channel.rate_hz == own_hz)
        ratio, stored, shift, runs[own_hz] = (own_hz or rate_hz) / rate_hz, 0, 0, []
        for at, size in [*((round(at * ratio), size) for at, size in gaps), (length, 0)]:
            runs[own_hz].append(Run(stored + round(shift * ratio), stored, at - stored, contents.fetch))
            stored, shift = at, shift + size

    def fetch(start: int, stop: int, wanted: Sequence[int]) -> Counts:
        return fetch_runs(runs[contents.channels[wanted[0]].rate_hz], start, stop, wanted)

    channels = (
        replace(c, length=c.length + runs[c.rate_hz][-1].start - runs[c.rate_hz][-1].stored)
        for c in contents.channels
    )
    amount = f"{lost / rate_hz:.4g} s" if fastest.rate_hz or given_hz else f"{lost} samples"
    warning = f"The file's times jump ahead in {len(gaps)} place(s). The {amount} between count as lost."
    return _placed(replace(contents, channels=tuple(channels), fetch=fetch), warning, restarts)


def side_by_side(name: str, parts: Sequence[Contents]) -> Contents:
    """One recording of channels that are stored apart. Of warnings that end alike, the first is kept."""
    places = [(number, at) for number, part in enumerate(parts) for at in range(len(part.channels))]

    def fetch(start: int, stop: int, wanted: Sequence[int]) -> Counts:
        counts = np.empty((stop - start, len(wanted)))
        for number in {places[channel][0] for channel in wanted}:
            columns = [at for at, channel in enumerate(wanted) if places[channel][0] == number]
            counts[:, columns] = parts[number].fetch(start, stop, [places[wanted[at]][1] for at in columns])
        return counts

    notes = {text[-24:]: text for part in reversed(parts) for text in part.warnings}
    channels = tuple(channel for part in parts for channel in part.channels)
    return Contents(name, channels, fetch, tuple(notes.values()), any(part.has_gaps for part in parts))


def end_to_end(name: str, parts: Sequence[tuple[float, Contents]], end_s: float = 0.0) -> Contents:
    """Join parts with the same channels, each at its start in seconds. Counts are those of the first."""
    models, runs = [], {}
    for alike in zip(*(part.channels for _, part in parts), strict=True):
        models.append(max(alike, key=lambda channel: (channel.length > 0, bool(channel.scale_uv))))

    def converted(part: Contents, start: int, stop: int, wanted: Sequence[int]) -> Counts:
        counts = np.full((stop - start, len(wanted)), np.nan)
        for length in {part.channels[channel].length for channel in wanted} - {0}:
            columns = [at for at, channel in enumerate(wanted) if part.channels[channel].length == length]
            if (last := min(stop, length)) > start:
                counts[: last - start, columns] = part.fetch(start, last, [wanted[at] for at in columns])
        for column, (own, model) in enumerate((part.channels[at], models[at]) for at in wanted):
            ratio = (own.scale_uv or own.gain) / (model.scale_uv or model.gain)
            counts[:, column] = (counts[:, column] - own.zero) * ratio + model.zero
        return counts

    channels = list(models)
    for stated_hz in {model.rate_hz for model in models}:
        rate_hz, end, own = stated_hz or 1, 0, []
        members = [at for at, model in enumerate(models) if model.rate_hz == stated_hz]
        for start_s, part in parts:
            if length := max(part.channels[at].length for at in members):
                own.append(Run(max(end, round(start_s * rate_hz)), 0, length, partial(converted, part)))
                end = own[-1].start + length
        runs[stated_hz], end = own, max(end, round(end_s * rate_hz))
        check_lost(end - sum(run.length for run in own), stated_hz or USUAL_HZ)
        for at in members:
            channels[at] = replace(models[at], length=end)
    return Contents(
        name,
        tuple(channels),
        lambda start, stop, wanted: fetch_runs(runs[models[wanted[0]].rate_hz], start, stop, wanted),
        tuple(dict.fromkeys(warning for _, part in parts for warning in part.warnings)),
    )


def join_blocks(name: str, blocks: Sequence[tuple[float | None, Contents]], stream: str | None) -> Contents:
    """Join the blocks of a recording that was stopped and started again, or take the one that `stream` names.

    Each comes with its start in seconds, if that is known.
    """
    choices = f"--stream from 1 to {len(blocks)}"
    if stream is not None:
        if not stream.isdecimal() or not 0 < int(stream[:9]) <= len(blocks):
            raise RefusalError(f"has no block {stream!r}. Give {choices}, or leave it out.")
        blocks = [blocks[int(stream) - 1]]
    if not (blocks := [block for block in blocks if any(channel.length for channel in block[1].channels)]):
        raise RefusalError("holds no samples. Record or export it again.")
    if len(blocks) == 1:
        return replace(blocks[0][1], format=name)
    layouts = {
        (at, len(block.channels), c.label, c.rate_hz, bool(c.scale_uv) or c.unit)
        for _, block in blocks
        for at, c in enumerate(block.channels)
        if c.length
    }
    if len(layouts) > len({layout[0] for layout in layouts}):
        raise RefusalError(
            f"has blocks that differ in their channels, units or rates. Read one at a time, with {choices}."
        )
    placed, altered = [0.0], 0
    for (before, block), (start, _) in pairwise(blocks):
        duration_s = max(channel.length / (channel.rate_hz or np.inf) for channel in block.channels)
        pause_s = np.nan if before is None or start is None else start - before - duration_s
        if not -NOMINAL_PAUSE_S / 1000 <= pause_s <= MAX_PAUSE_S:
            pause_s, altered = NOMINAL_PAUSE_S, altered + 1
        placed.append(placed[-1] + duration_s + max(pause_s, 0.0))
    joined = end_to_end(name, [(start_s, block) for start_s, (_, block) in zip(placed, blocks, strict=True)])
    times = ", ".join(f"{start_s:.6g}" for start_s in placed[:8]) + (", ..." if len(placed) > 8 else "")
    warning = (
        f"The file has {len(placed)} blocks, which begin at {times} s. The pauses count as lost. "
        "--stream picks one block by its number."
    )
    return _placed(joined, warning, altered)


def _placed(contents: Contents, warning: str, unknown_pauses: int) -> Contents:
    nominal = (
        f"{unknown_pauses} pause(s) are not stated, or are over {MAX_PAUSE_S / 60:g} minutes. "
        f"Each is taken as {NOMINAL_PAUSE_S:g} s, so later times are not those of the clock."
    )
    return replace(contents, has_gaps=True).noting(warning, *[nominal] * bool(unknown_pauses))
