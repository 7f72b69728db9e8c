"""Finding again the very samples that stored results were made from.

A file does not change with emgd, but its reading does. Earlier releases guessed a missing scale or layout,
closed up pauses that they did not see, and at first knew no vendor's layout and no kind of channel. So the
results' shape and digest choose among today's reading and those.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from emgd.storage.identity import file_stats, recording_digest
from emgd.storage.manifest import Manifest, Origin
from emgd_drivers.errors import SourceError
from emgd_drivers.files import READERS, ReadOptions, Recording, inspect
from emgd_drivers.files.contents import Contents, view
from emgd_drivers.files.refusals import NoLayoutError, explaining
from emgd_drivers.files.timeline import Run, fetch_runs, side_by_side

UNSEEN_LOSSES_S = (np.inf, 0.02)  # a release saw no pause in some formats, and only longer ones in XDF
PIECE = 1 << 14


def open_if_same(manifest: Manifest, path: Path) -> Recording | None:
    """Open a recording as a manifest's was opened, unless its shape or its digest says that it is another."""
    origin, failure, seen = manifest.recording, None, []
    for number, read in enumerate(_readings(path, origin)):
        try:
            if (contents := read()).channels not in seen:
                seen.append(contents.channels)
                if recording := _if_same(manifest, Recording(path, contents, origin.options)):
                    return recording
        except SourceError as error:
            failure = failure if number else error
    if failure:
        raise failure
    return None


def open_as_stored(path: Path, options: ReadOptions) -> Recording:
    """Open a recording with options that a release stored, though it may have guessed the rest."""
    return Recording(path, _with_guesses(path, options), options)


def _if_same(manifest: Manifest, recording: Recording) -> Recording | None:
    origin = manifest.recording
    if (recording.info.labels, recording.info.rate_hz) != (manifest.labels, manifest.rate_hz):
        return None
    # A recording that was still being written has grown since. But not by pauses that a release missed.
    if recording.length > manifest.length and recording.contents.has_gaps:
        closed = (_closed_up(recording, longest_s) for longest_s in UNSEEN_LOSSES_S)
        recording = next((one for one in closed if one.length == manifest.length), recording)
        if recording.length != manifest.length and not origin.sha256:
            return None
    if recording.length < manifest.length:
        return None
    # Reading all of an hour's array would hold up every review. Files that seem untouched are spared.
    spot = origin.files == file_stats(recording.path, origin.options)[1]
    known = origin.spot_sha256 if spot else origin.sha256
    return recording if not known or recording_digest(recording, manifest.length, spot) == known else None


def _readings(path: Path, origin: Origin) -> Iterator[Callable[[], Contents]]:
    options = origin.options
    today = cache(partial(_with_guesses, path, options))
    if origin.sha256:  # without a digest, results are a release's
        yield today
    yield lambda: _without_factor(today())
    yield lambda: _changed(_without_factor(today()), kind="")
    if not options.raw and READERS.get(path.suffix.lower()) in ("delimited", "matlab"):
        plain = cache(partial(_plain, path, options))
        yield plain
        yield lambda: _changed(plain(), label="", unit="", scale_uv=None)


def _with_guesses(path: Path, options: ReadOptions) -> Contents:
    try:
        contents = inspect(path, options)
    except SourceError as error:
        if not isinstance(error.__cause__, NoLayoutError):
            raise
        contents = inspect(path, replace(options, raw="int16"))
    return _changed(contents, guessed=False)


def _plain(path: Path, options: ReadOptions) -> Contents:
    from emgd_drivers.files import delimited, matlab, matlab_variables

    with explaining(path):
        if path.suffix.lower() != ".mat":
            return _changed(delimited.read_plain(path, options), guessed=False)
        variables, is_cut = matlab_variables.read_variables(path)
        return _changed(matlab.read_plain(variables, options, is_cut), guessed=False)


def _without_factor(contents: Contents) -> Contents:
    """No release applied the scaling_factor of an XDF channel, so its waveforms fit only the bare counts."""
    if not contents.format.startswith("XDF"):
        return contents
    channels = (replace(c, scale_uv=c.scale_uv and c.scale_uv / c.gain, gain=1.0) for c in contents.channels)
    return replace(contents, channels=tuple(channels))


def _changed(contents: Contents, **changes: Any) -> Contents:
    return replace(contents, channels=tuple(replace(channel, **changes) for channel in contents.channels))


def _closed_up(recording: Recording, longest_s: float) -> Recording:
    """Return the recording without its pauses, up to a length."""
    pieces = (
        recording.read(at, min(at + PIECE, recording.length)) for at in range(0, recording.length, PIECE)
    )
    is_lost = np.concatenate([np.isnan(piece).all(axis=1) for piece in pieces])
    pauses = np.flatnonzero(np.diff(is_lost, prepend=False, append=False)).reshape(-1, 2)
    pauses = pauses[np.diff(pauses)[:, 0] < longest_s * recording.info.rate_hz]
    kept = np.r_[0, pauses.ravel(), recording.length].reshape(-1, 2)
    contents, parts = recording.contents, []
    emg_hz = contents.channels[recording.file_channels[0]].rate_hz
    for rate_hz, alike in groupby(enumerate(contents.channels), lambda pair: pair[1].rate_hz):
        members, runs, length = dict(alike), [], 0
        spans = np.rint(kept * (rate_hz / emg_hz if rate_hz and emg_hz else 1)).astype(int)
        for start, stop in spans.clip(0, min(channel.length for channel in members.values())).tolist():
            runs.append(Run(length, start, stop - start, view(contents.fetch, list(members))))
            length += stop - start
        channels = tuple(replace(channel, length=length) for channel in members.values())
        parts.append(Contents("", channels, partial(fetch_runs, runs)))
    return Recording(recording.path, side_by_side(contents.format, parts), recording.options)
