"""The variables of a MAT file: versions 4 to 7 through scipy, and 7.3 through h5py."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from emgd_drivers.files.contents import Counts
from emgd_drivers.files.refusals import RefusalError, check_inflation, library

DEEPEST = 6
MAX_CELLS = 1024  # a larger cell array holds text or events, and no signal

# From MathWorks' "MAT-File Format".
MATRIX, COMPRESSED = 14, 15
CELL, STRUCT, OBJECT, SPARSE, FUNCTION = 1, 2, 3, 5, 16
NUMERIC_CLASSES = range(6, 16)
MAX_ELEMENTS = 1 << 19  # cells and fields in one variable; each takes scipy some microseconds


class Array(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    take: Callable[[Any], Any]  # by index; in version 7.3 it reads no more than that
    held: int | None = None  # where it was cut short: how many values are real, column by column
    transposed: bool = False  # version 7.3 lists the axes backwards

    def fetch(self, start: int, stop: int, channels: Sequence[int]) -> Counts:
        """Time is the longest axis."""
        axis = int(np.argmax(self.shape))
        block: Counts = self.take((slice(None),) * axis + (slice(start, stop),))
        return np.moveaxis(block, axis, 0).reshape(stop - start, -1)[:, list(channels)].astype(np.float64)

    def matrix(self) -> Counts:
        """Return a small array whole, with its axes as MATLAB has them."""
        values = np.atleast_2d(np.asarray(self.take(()), np.float64))
        return values.T if self.transposed else values


Variable = Array | list[str]


def read_variables(path: Path) -> tuple[dict[str, Variable], bool]:
    """Return the numbers and texts by their MATLAB names (`a.b{2}`), and whether the file is cut short."""
    return (_hdf5_variables(path), False) if is_hdf5(path) else _classic_variables(path)


def is_hdf5(path: Path) -> bool:
    with path.open("rb") as file:
        return any(file.read(512).startswith(b"\x89HDF") for _ in range(2))


def _classic_variables(path: Path) -> tuple[dict[str, Variable], bool]:
    def walk(name: str, value: Any, depth: int) -> Iterator[tuple[str, Variable]]:
        if not isinstance(value, np.ndarray) or depth > DEEPEST:
            return
        if value.dtype.kind in "iuf":
            yield name, Array(value.shape, value.dtype, value.__getitem__)
        elif value.dtype.kind == "U":
            yield name, [str(text).strip() for text in value.ravel()]
        elif value.size <= MAX_CELLS:
            for index, item in enumerate(value.ravel(order="F"), 1):
                if value.dtype.kind == "O":
                    yield from walk(f"{name}{{{index}}}", item, depth + 1)
                for field in value.dtype.names or ():
                    element = f"({index})" if value.size > 1 else ""
                    yield from walk(f"{name}{element}.{field}", item[field], depth + 1)

    loaded, missing = load_classic(path)
    variables = dict(pair for name, value in loaded.items() for pair in walk(name, value, 0))
    if missing and isinstance(last := variables.get(name := next(reversed(loaded))), Array):
        cut = math.ceil(missing / last.dtype.itemsize)
        variables[name] = last._replace(held=max(0, math.prod(last.shape) - cut))
    return variables, missing is not None


def load_classic(path: Path, **options: Any) -> tuple[dict[str, Any], int | None]:
    """scipy's loadmat, once each variable's claims are checked. If the file is cut short, say by how much.

    A numeric matrix that was cut is padded by that many bytes; any other variable that was cut is left out.
    """
    loadmat, loaded, missing, total = library("scipy.io").loadmat, {}, None, 0
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.simplefilter("ignore")  # of objects and doubled names, which hold no signal for us
        head = file.read(128)
        if not (order := {b"IM": "<", b"MI": ">"}.get(head[126:])):
            loaded = loadmat(io.BytesIO(head + file.read()), **options)  # version 4, with plain matrices
        while order and missing is None and (tag := file.read(8)):
            kind, size = struct.unpack(f"{order}II", tag.ljust(8, b"\xff"))
            data = file.read(min(size, path.stat().st_size))
            missing = 0 if len(data) < size else None
            if kind == COMPRESSED:
                inflater = zlib.decompressobj()
                tag = inflater.decompress(data, 8).ljust(8, b"\0")
                size, data = struct.unpack(f"{order}II", tag)[1], inflater.unconsumed_tail
            if missing is None:
                check_inflation(path, total := total + size)
            elif size > 20 * (path.stat().st_size + (1 << 20)):
                break
            data = inflater.decompress(data, size or 1) if kind == COMPRESSED else data
            if missing is not None:
                if len(data) < 256 or data[8 if order == "<" else 11] not in NUMERIC_CLASSES:
                    break
                missing, data = size - len(data), data.ljust(size, b"\0")
            _check_claims(memoryview(data), order)
            data = b"".join([head, tag, data])
            loaded |= loadmat(io.BytesIO(data), **options)
    return {name: value for name, value in loaded.items() if not name.startswith("__")}, missing


def _check_claims(variable: memoryview, order: str) -> None:
    """scipy sets memory aside for all the cells that a matrix claims, before it reads any."""
    matrices, count = [variable], 0
    while matrices:
        data, at = matrices.pop(), 0
        parts: list[memoryview] = []
        while at + 8 <= len(data) and len(parts) <= MAX_ELEMENTS:
            kind, size = struct.unpack_from(f"{order}II", data, at)
            start, size = (at + 4, kind >> 16) if kind >> 16 else (at + 8, size)  # small ones share the tag
            parts.append(data[start : start + size])
            matrices += parts[-1:] * (kind == MATRIX)
            at = start + size + -(start + size) % 8
        if len(parts) < 3 or (kind := struct.unpack_from(f"{order}I", parts[0])[0] & 255) >= FUNCTION:
            continue
        claimed = abs(math.prod(np.frombuffer(parts[1], f"{order}i4").tolist())) * (kind != SPARSE)
        if kind in (STRUCT, OBJECT):
            width, names = parts[kind + 1 : kind + 3]
            claimed *= max(1, len(names) // max(1, struct.unpack(f"{order}i", width)[0]))
        count += claimed * (kind in (CELL, STRUCT, OBJECT))
        if count > MAX_ELEMENTS or claimed > len(data) + MAX_CELLS:
            raise RefusalError(
                f"claims {max(count, claimed)} elements, past what it holds or the limit of {MAX_ELEMENTS} "
                "cells. Save the signal by itself, as a plain matrix."
            )


def _hdf5_variables(path: Path) -> dict[str, Variable]:
    h5py, path = library("h5py"), path.absolute()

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
            for index, reference in enumerate(np.ravel(node) if node.size <= MAX_CELLS else (), 1):
                yield from walk(f"{name}{{{index}}}", node.file[reference], depth + 1)
        elif node.attrs.get("MATLAB_class") in (b"char", "char"):
            rows = np.atleast_2d(node[()].T) if node.size <= 1 << 16 else ()
            yield name, ["".join(map(chr, row)).strip() for row in rows]
        elif node.dtype.kind in "iuf":
            check_inflation(path, node.nbytes)
            yield name, Array(node.shape, node.dtype, partial(take, node.name), transposed=True)

    with h5py.File(path, "r", locking=False) as file:
        return dict(walk("", file, 0))
