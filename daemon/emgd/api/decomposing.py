"""`emgd.decompose`"""

import copy
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from emgd.api import arrays
from emgd.api.arguments import (
    Channels,
    Groups,
    PathLike,
    as_path,
    channel_indices,
    explained,
    group_texts,
    is_whole,
    positive,
    settings_for,
)
from emgd.api.recording import Recording, open_file, reference_text
from emgd.api.result import Result
from emgd.batch.earlier import Earlier, earlier_of, load_earlier
from emgd.batch.grouping import choose_groups
from emgd.batch.job import decompose_recording
from emgd.batch.plan import Job, Request
from emgd.batch.survey import check_limits
from emgd.errors import EmgdError
from emgd.storage.identity import file_stats
from emgd.storage.results import Results
from emgd_drivers import files
from emgd_drivers.errors import SourceError
from emgd_drivers.files.contents import Contents, ReadOptions
from emgd_drivers.files.kinds import with_kinds
from emgd_drivers.files.recording import plain, usual_channels
from emgd_dsp.records import MUP, REVISION

ARRAY = Path("array")  # stands for the file that an array does not have
PIECE = 1 << 16


def decompose(
    signal: Recording | PathLike | ArrayLike,
    rate_hz: float | None = None,
    *,
    scale_uv: float | None = None,
    channels: Channels | None = None,
    groups: Groups | None = None,
    method: str = "full",
    live: bool = False,
    reference: int | str | ArrayLike | None = None,
    earlier: Result | PathLike | None = None,
    progress: bool | Callable[[float], object] | None = None,
    clean: bool = True,
    electrode: str = "auto",
    layout: str | None = None,
) -> Result:
    """Find the motor units in a signal, as `emgd decompose` does.

    Args:
        signal: A `Recording`, a path, or an array or DataFrame with time along its longer axis.
        rate_hz: Samples a second. An array needs it.
        scale_uv: Microvolts for each 1 of the numbers. Integers need it; floats are otherwise microvolts.
        channels: The channels to use: numbers from 1, or labels. By default, those that are EMG.
        groups: Channels that see the same units, as in [[1, 2], [3, 4]]. Any other is a group of its own.
            "auto" finds them from the signal.
        method: "full", "certainty", "validity" or "fusion".
        live: Give the firings that the daemon would have published, with no hindsight.
        reference: A signal to carry along, such as force: a channel's number or label, or an array that
            covers the same time at any rate.
        earlier: A `Result`, a folder of results or a unit bank. Units found again keep their ids.
        progress: True shows it on standard error. A function is called with the share that is done.
        clean: False leaves interference in the signal.
        electrode: What groups of 16 or more channels are: "needle", or "grid" for the skin. "auto" tells by
            the signal.
        layout: A grid's code, such as "GR08MM1305", or its rows, columns and spacing in mm, as in "8x4:10".
            Pictures and exports use it.

    Raises:
        EmgdError: The signal cannot be decomposed as it is. The message says what to change.
    """
    with explained():
        settings = settings_for(method, clean, electrode, layout)
        texts, known = group_texts(groups), _earlier(earlier)
        is_channel = reference is None or isinstance(reference, str) or is_whole(reference)
        options = ReadOptions(
            positive("rate_hz", rate_hz),
            positive("scale_uv", scale_uv),
            reference=reference_text(reference) if is_channel else "none",
        )
        opened = _open(signal, options, channels)
        check_limits(opened.path, opened.info.rate_hz, opened.info.channels)
        if not is_channel:
            opened = copy.copy(opened)
            opened.reference = arrays.reference_of(reference, opened.length / opened.info.rate_hz)
        # A recording's groups count its labels. Otherwise they count as the command's do.
        skipped = () if isinstance(signal, Recording) else opened.skipped
        grouping = choose_groups(opened, texts, skipped, bool(live), settings.electrode)
        request = Request(opened.options, texts, settings, bool(live), earlier=known)
        path, stats = (ARRAY, ()) if opened.path is ARRAY else file_stats(opened.path, opened.options)
        job = Job(path, Path(tempfile.gettempdir(), "results"), request, stats)
        with _reporting(progress) as report, decompose_recording(job, opened, grouping, report) as found:
            mups = np.concatenate([np.zeros(0, MUP), *found.mup_parts()], dtype=MUP)
            revisions = np.concatenate([np.zeros(0, REVISION), *found.revision_parts()], dtype=REVISION)
        results = Results(job.folder, found.manifest, mups, revisions, found.banks, found.reference)
        return Result(results, opened, in_memory=opened.path is ARRAY)


def _open(signal: Any, options: ReadOptions, channels: Channels | None) -> files.Recording:
    if isinstance(signal, str | os.PathLike):
        return open_file(as_path("signal", signal), options, channels)
    if not isinstance(signal, Recording):
        return _open_array(signal, options, channels)
    opened = signal._opened
    if options.scale_uv or options.rate_hz not in (None, signal.rate_hz):
        raise EmgdError(
            "A recording has its rate and scale already. Give rate_hz= and scale_uv= to emgd.read."
        )
    picked = channel_indices(channels, signal.labels)
    if picked and max(picked) >= len(signal.labels):
        raise EmgdError(f"The recording has no channel {max(picked) + 1}. Its channels: {signal.labels}.")
    if picked or options.reference:
        chosen = tuple(opened.file_channels[at] for at in picked) if picked else opened.options.channels
        changed = replace(
            opened.options, channels=chosen, reference=options.reference or opened.options.reference
        )
        opened = files.Recording(opened.path, opened.contents, changed)
    if not _was_altered(signal):
        return opened
    contents = arrays.contents_of(signal.samples)
    if len(contents.channels) != len(signal.labels):
        raise EmgdError(
            "The recording's samples no longer fit its labels. Give them as an array, with rate_hz=."
        )
    named = tuple(replace(c, label=label) for c, label in zip(contents.channels, signal.labels, strict=True))
    every = picked or tuple(range(len(named)))
    altered = files.Recording(
        ARRAY, replace(contents, channels=named), ReadOptions(signal.rate_hz, 1.0, every)
    )
    altered.reference, altered.warnings = opened.reference, opened.warnings
    if (held := signal.reference) and opened.reference and not options.reference:
        altered.reference = replace(opened.reference, read=lambda start, stop: held.values[start:stop])
    return altered


def _was_altered(recording: Recording) -> bool:
    """Whether the caller has changed `samples`, say by filtering them. They then count, and not the file."""
    samples, opened = vars(recording).get("samples"), recording._opened
    if samples is None:
        return False
    spans = ((start, min(start + PIECE, opened.length)) for start in range(0, opened.length, PIECE))
    same = (
        np.array_equal(samples[start:stop], opened.read(start, stop), equal_nan=True) for start, stop in spans
    )
    try:
        return len(samples) != opened.length or not all(same)
    except SourceError:  # the file has gone since
        return True


def _open_array(data: Any, options: ReadOptions, channels: Channels | None) -> files.Recording:
    contents: Contents = arrays.contents_of(data)
    if options.rate_hz is None:
        raise EmgdError("An array does not state its sampling rate. Give rate_hz=.")
    contents = with_kinds(contents, options.rate_hz)
    picked = channel_indices(channels, [plain(channel.label) for channel in contents.channels])
    unscaled = [
        at
        for at in picked or usual_channels(contents.channels)
        if at < len(contents.channels) and not contents.channels[at].scale_uv
    ]
    if unscaled and not options.scale_uv:
        contents = arrays.in_microvolts(contents, unscaled)
    return files.Recording(ARRAY, contents, replace(options, channels=picked))


def _earlier(earlier: Result | PathLike | None) -> Earlier | None:
    if isinstance(earlier, Result):
        return earlier_of(earlier._original, earlier._results)
    return None if earlier is None else load_earlier(as_path("earlier", earlier))


@contextmanager
def _reporting(progress: bool | Callable[[float], object] | None) -> Iterator[Callable[[float], None]]:
    """A line that rewrites itself works in terminals and in notebooks, and needs no thread."""
    shown = ""

    def show(text: str) -> None:
        nonlocal shown
        if text != shown:
            print(f"\r{text:{len(shown)}}", end="", file=sys.stderr, flush=True)
            shown = text

    def report(share: float) -> None:
        if callable(progress):
            progress(share)
        elif progress:
            show(f"Decomposing: {share:4.0%}")

    if progress and not callable(progress):
        from emgd_dsp.warm import COMPILING, is_compiled, warm_up

        if not is_compiled():
            warm_up(progress=lambda share: show(f"{COMPILING} {share:4.0%}"))
        report(0.0)
    try:
        yield report
    finally:
        if shown:
            print(file=sys.stderr)
