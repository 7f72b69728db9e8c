"""MAT files: versions 4 to 7 through scipy, and 7.3 through h5py.

A MAT file has no fixed layout. The signal is its one long numeric array, wherever that lies in structs and
cells; the rate, the unit and the labels are looked for beside it under their usual names.
"""

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from emgd_drivers.errors import SourceError
from emgd_drivers.files.contents import MOST_FILE_CHANNELS, Channel, Contents, Counts, Fetch, ReadOptions
from emgd_drivers.files.frames import fetch_runs, gap_warning, runs_between
from emgd_drivers.files.raw import rail_of
from emgd_drivers.files.recording import plain
from emgd_drivers.files.timing import timing_of
from emgd_drivers.files.units import microvolts_per

# Names, in lower case and without underscores.
RATE = re.compile(r"(fs|sf|sr|fsamp|fsample|srate|sfreq|rate|sampl(e|ing)?(rate|freq|frequency))(hz)?")
PERIOD = re.compile(r"dt|interval|sampl(e|ing)(interval|period)")
TIME = re.compile(r"(t|time|times|timestamps?)(s|sec)?")
UNIT = re.compile(r"units?")
SCALE = re.compile(r"scaleuv|uvpercount")
LABELS = re.compile(r"labels?|(channel|chan|ch)(names|labels)")
DEEPEST = 6
MOST_CELLS = 256  # a larger cell array holds text or events, and no signal


class Array(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    take: Callable[[Any], Any]  # by index; in version 7.3 it reads no more than that


Variable = Array | list[str]


def read(path: Path, options: ReadOptions) -> Contents:
    with path.open("rb") as file:
        is_hdf5 = any(file.read(512).startswith(b"\x89HDF") for _ in range(2))
    variables = _hdf5_variables(path) if is_hdf5 else _classic_variables(path)
    name, array = _choose(path, variables, options.stream)
    length, fetch = max(array.shape), partial(_fetch, array)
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
    rate_hz = number(RATE) or (period_s and float(f"{1 / period_s:.12g}"))
    notes = []
    placed: Fetch = fetch
    clock = next((v for v in beside(TIME) if isinstance(v, Array) and np.prod(v.shape) == length), None)
    if clock and not rate_hz and not options.rate_hz:
        timing = timing_of(lambda start, stop: _fetch(clock, start, stop, [0])[:, 0], length, str(path))
        if timing and timing.rate >= 100:  # a slower one is likelier to be in milliseconds
            rate_hz, lost = timing.rate, sum(size for _, size in timing.gaps)
            placed, length = partial(fetch_runs, runs_between(timing.gaps, length, fetch)), length + lost
            notes += [gap_warning(len(timing.gaps), lost / rate_hz)] if lost else []
    scale_uv = number(SCALE)
    channels = tuple(
        Channel(label, length, rate_hz, scale_uv or microvolts_per(unit), unit, rail=rail_of(array.dtype))
        for label, unit in zip(texts(LABELS), texts(UNIT), strict=True)
    )
    return Contents(f"MAT, variable {plain(name)}", channels, placed, tuple(notes))


def _fetch(array: Array, start: int, stop: int, channels: Sequence[int]) -> Counts:
    """Time is the longest axis."""
    axis = int(np.argmax(array.shape))
    block = array.take((slice(None),) * axis + (slice(start, stop),))
    return np.moveaxis(block, axis, 0).reshape(stop - start, -1)[:, list(channels)].astype(np.float64)


def _choose(path: Path, variables: dict[str, Variable], wanted: str | None) -> tuple[str, Array]:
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
        if not listed:
            raise SourceError(
                f"{path} holds no array of real numbers. Save the signal as a plain matrix, "
                "and not as a table, timetable or other object."
            )
        problem = (
            "holds several signals" if found else f"has no signal{f' called {wanted}' if wanted else ''}"
        )
        raise SourceError(f"{path} {problem}. Its arrays are {listing}. Give --stream with one's name.")
    ((name, array),) = found.items()
    if (
        sum(size > 1 for size in array.shape) > 2
        or np.prod(array.shape) > max(array.shape) * MOST_FILE_CHANNELS
    ):
        raise SourceError(
            f"{plain(name)} in {path} has the shape {array.shape}. Save one recording as samples by channels."
        )
    return name, array


def _classic_variables(path: Path) -> dict[str, Variable]:
    from scipy.io import loadmat

    def walk(name: str, value: Any, depth: int) -> Iterator[tuple[str, Variable]]:
        if not isinstance(value, np.ndarray) or depth > DEEPEST:
            return
        if value.dtype.kind in "iuf":
            yield name, Array(value.shape, value.dtype, value.__getitem__)
        elif value.dtype.kind == "U":
            yield name, [str(text).strip() for text in value.ravel()]
        elif value.size <= MOST_CELLS:
            for index, item in enumerate(value.ravel(order="F"), 1):
                if value.dtype.kind == "O":
                    yield from walk(f"{name}{{{index}}}", item, depth + 1)
                for field in value.dtype.names or ():
                    element = f"({index})" if value.size > 1 else ""
                    yield from walk(f"{name}{element}.{field}", item[field], depth + 1)

    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.simplefilter("ignore")  # of objects and doubled names, which hold no signal for us
        try:
            loaded = loadmat(file)
        except OSError as error:
            raise SourceError(
                f"{path} is cut short ({error}), and a MAT file cannot be read in part. Copy it again."
            ) from error
    named = ((name, value) for name, value in loaded.items() if not name.startswith("__"))
    return dict(pair for name, value in named for pair in walk(name, value, 0))


def _hdf5_variables(path: Path) -> dict[str, Variable]:
    import h5py

    path = path.absolute()

    def take(name: str, index: Any) -> Any:
        with h5py.File(path, "r", locking=False) as file:
            return file[name][index]

    def walk(name: str, node: Any, depth: int) -> Iterator[tuple[str, Variable]]:
        if depth > DEEPEST or "MATLAB_empty" in node.attrs or "MATLAB_object_decode" in node.attrs:
            return
        if isinstance(node, h5py.Group):
            for key in node:
                if not key.startswith("#") and isinstance(node.get(key, getlink=True), h5py.HardLink):
                    yield from walk(f"{name}.{key}".lstrip("."), node[key], depth + 1)
        elif h5py.check_ref_dtype(node.dtype):
            for index, reference in enumerate(np.ravel(node) if node.size <= MOST_CELLS else (), 1):
                yield from walk(f"{name}{{{index}}}", node.file[reference], depth + 1)
        elif node.attrs.get("MATLAB_class") in (b"char", "char"):
            rows = np.atleast_2d(node[()].T) if node.size <= 1 << 16 else ()
            yield name, ["".join(map(chr, row)).strip() for row in rows]
        elif node.dtype.kind in "iuf":
            yield name, Array(node.shape, node.dtype, partial(take, node.name))

    with h5py.File(path, "r", locking=False) as file:
        return dict(walk("", file, 0))
