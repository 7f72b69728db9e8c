"""How kernels are compiled, and where the compiled code is kept."""

import functools
import hashlib
import inspect
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}


@functools.cache
def cache_folder(package: Path) -> Path | None:
    """Return a writable folder for the kernels of one package, or None where there is none.

    numba notices a change only in a kernel's own file, not in the kernels that it calls.
    So the folder is named after the source of the whole package.
    """
    sources = (path.read_bytes() for path in sorted(package.glob("*.py")))
    digest = hashlib.sha256(b"".join(sources)).hexdigest()[:12]
    try:
        home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = Path(os.environ.get("NUMBA_CACHE_DIR") or Path(home, "emgd"), f"{package.name}-{digest}")
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        return None
    return folder


def compile_on_first_use(function: Function, **options: Any) -> Function:
    folder = cache_folder(Path(inspect.getfile(function)).parent)
    usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        options |= {"cache": folder is not None, "nogil": True, "fastmath": FAST_MATH, "error_model": "numpy"}
        return cast(Function, numba.njit(**options)(function))
    finally:
        numba.config.CACHE_DIR = usual


def kernel(function: Function) -> Function:
    """Compile a function. It runs without the GIL, and calls kernels of its own package only."""
    return compile_on_first_use(function)


def hot(function: Function) -> Function:
    """Compile a kernel that cannot allocate, and so need not count references to the views that it takes."""
    return compile_on_first_use(function, _nrt=False, no_cfunc_wrapper=True)
