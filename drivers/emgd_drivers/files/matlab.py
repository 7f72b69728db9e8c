"""Signals in MAT files.

A MAT file has no fixed layout. The signal is its one long numeric array, wherever that lies in structs and
cells; the rate, the unit and the labels are looked for beside it under their usual names.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from emgd_drivers.files import vendors
from emgd_drivers.files.contents import Channel, Contents, ReadOptions, rail_of, rate_of
from emgd_drivers.files.matlab_variables import Array, Variable, read_variables
from emgd_drivers.files.recording import plain
from emgd_drivers.files.refusals import MAX_FILE_CHANNELS, RefusalError, cut_short
from emgd_drivers.files.timeline import with_gaps
from emgd_drivers.files.timing import Gaps, column, timing_of
from emgd_drivers.files.units import microvolts_per, seconds_per

# Names, in lower case and without underscores.
RATE = re.compile(r"(fs|sf|sr|fsamp|fsample|srate|sfreq|rate|sampl(e|ing)?(rate|freq|frequency))(hz)?")
PERIOD = re.compile(r"dt|interval|sampl(e|ing)(interval|period)")
ISI, ISI_UNIT = re.compile(r"isi"), re.compile(r"isiunits?")
TIME = re.compile(r"(t|time|times|timestamps?)(s|sec|ms|us|amplifier)?")
UNIT = re.compile(r"units?")
SCALE = re.compile(r"scaleuv|uvpercount")
FACTOR = re.compile(r"gain|scale|(scal(e|ing)|conv(ersion)?)factor|bitvolts|resolution|lsb")
LABELS = re.compile(r"labels?|(channel|chan|ch)(names|labels)")
DESCRIPTION = re.compile(r"description")


def read(path: Path, options: ReadOptions) -> Contents:
    variables, is_cut = read_variables(path)
    known = None if is_cut else vendors.read_matlab(variables, options)
    return known or read_plain(variables, options, is_cut).noting(*cut_short(path, is_cut))


def read_plain(variables: dict[str, Variable], options: ReadOptions, is_cut: bool) -> Contents:
    """Read a file that is in no vendor's layout."""
    name, array = _choose(variables, options.stream, is_cut)
    length, fetch = max(array.shape), array.fetch
    count = int(np.prod(array.shape)) // length

    def beside(pattern: re.Pattern[str]) -> Iterator[Variable]:
        """Yield the variables of such a name: the signal's siblings first, then those further out."""
        near = [
            (len(scope), variable)
            for key, variable in variables.items()
            for scope, _, last in [re.sub(r"\{\d+\}$", "", key).rpartition(".")]
            if pattern.fullmatch(last.lower().replace("_", ""))
            and (not scope or name.startswith(f"{scope}."))
        ]
        return (variable for _, variable in sorted(near, key=lambda pair: -pair[0]))

    def number(pattern: re.Pattern[str]) -> float | None:
        scalars = (v for v in beside(pattern) if isinstance(v, Array) and np.prod(v.shape) == 1)
        return next((value for v in scalars if (value := float(np.ravel(v.take(()))[0])) > 0), None)

    def texts(pattern: re.Pattern[str]) -> list[str]:
        found = [text for v in beside(pattern) if isinstance(v, list) for text in v]
        return found if len(found) == count else found * count if len(found) == 1 else [""] * count

    period_s = number(PERIOD)
    if not period_s and (isi := number(ISI)):  # BIOPAC's name, with its unit beside it
        period_s = isi * (seconds_per(texts(ISI_UNIT)[0]) or 0) or None
    rate_hz = number(RATE) or (period_s and rate_of(period_s))
    notes = []
    gaps: Gaps = []
    clock = next((v for v in beside(TIME) if isinstance(v, Array) and np.prod(v.shape) == length), None)
    if clock and not is_cut:
        try:
            timing = timing_of(column(clock.fetch), length)
        except RefusalError:
            if not (rate_hz or options.rate_hz):
                raise
            timing = None
            notes.append("Its times are empty or go back somewhere, so pauses cannot be seen.")
        if timing:
            # A slower one is likelier to be in milliseconds.
            rate_hz, gaps = rate_hz or (timing.rate if timing.rate >= 100 else None), timing.gaps
    scale_uv = number(SCALE)
    lengths = [length] * count
    if array.held is not None:
        by_channel = [min(length, array.held - channel * length) for channel in range(count)]
        lengths = by_channel if array.shape[0] == length else [array.held // count] * count
    named = list(zip(texts(LABELS), texts(UNIT), strict=True))
    if not any(map(any, named)):
        named = [_described(text) for text in texts(DESCRIPTION)]
    # Beside counts, a factor may multiply or divide.
    has_factor = number(FACTOR) not in (None, 1) and not scale_uv
    guessed = has_factor and not (fetch(0, min(length, 1000), range(count)) % 1 > 0).any()
    rail = rail_of(array.dtype)
    channels = tuple(
        Channel(label, held, rate_hz, scale_uv or microvolts_per(unit), unit, rail=rail, guessed=guessed)
        for (label, unit), held in zip(named, lengths, strict=True)
        if held > 0
    )
    contents = Contents(f"MAT, variable {plain(name)}", channels, fetch, tuple(notes))
    return with_gaps(contents, gaps, options.rate_hz, by_clock=True)


def _described(text: str) -> tuple[str, str]:
    """Split OT Bioelettronica's "Wire (1)[uV]" into a label and a unit."""
    match = re.fullmatch(r"(.*?)\s*\[\s*([^][]*?)\s*\]\s*", text, re.DOTALL)
    return (match[1], match[2]) if match else (text, "")


def _choose(variables: dict[str, Variable], wanted: str | None, is_cut: bool) -> tuple[str, Array]:
    arrays = {key: v for key, v in variables.items() if isinstance(v, Array) and np.prod(v.shape) > 1}
    if wanted:
        found = {key: v for key, v in arrays.items() if re.match(rf"{re.escape(wanted)}($|[.{{(])", key)}
    else:
        found = arrays
    if len(found) > 1:
        found = {k: v for k, v in found.items() if not TIME.fullmatch(re.sub(r".*\.|_|\{.*", "", k).lower())}
        # Settings, templates and lists of events are far shorter than the signal.
        longest = max((max(array.shape) for array in found.values()), default=0)
        found = {key: array for key, array in found.items() if max(array.shape) > longest / 20}
    if len(found) != 1:
        listed = found or arrays
        names = [f"{plain(key)} ({'x'.join(map(str, array.shape))})" for key, array in listed.items()]
        listing = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
        if is_cut and not found:
            raise RefusalError("is cut short before its signal can be read. Copy it again.")
        if not listed:
            raise RefusalError(
                "holds no array of real numbers. Save the signal as a plain matrix, not a table."
            )
        missing = f"has no signal called {wanted}" if wanted else "has no signal"
        problem = "holds several signals" if found else missing
        raise RefusalError(f"{problem}. Its arrays are {listing}. Give --stream with one's name.")
    ((name, array),) = found.items()
    count = np.prod(array.shape) / max(array.shape)
    if sum(size > 1 for size in array.shape) > 2 or count > MAX_FILE_CHANNELS:
        raise RefusalError(f"has {plain(name)} in the shape {array.shape}. Save it as samples by channels.")
    return name, array
