"""How kernels are compiled, and where the compiled code is kept."""

import contextlib
import copy
import functools
import hashlib
import inspect
import os
import shutil
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.compiler import Compiler, Flags
from numba.core.dispatcher import Dispatcher
from numba.core.extending import _Intrinsic
from numba.core.types.misc import unliteral
from numba.core.typing.templates import _OverloadFunctionTemplate

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}
UNUSED_S = 90 * 86_400
MARKERS = "warm"  # the folder whose files say which installations have all their kernels

_KEYS: dict[object, str] = {}  # of every kernel so far


def cache_key(namespace: dict[str, Any], seen: tuple[str, ...] = ()) -> str:
    """Digest all that a kernel of a module can compile in: its source, and the values of its globals.

    numba notices a change only in a kernel's own file, not in the constants and kernels that it imports.
    """
    name = namespace["__name__"]
    digest = hashlib.sha256(Path(namespace["__file__"]).read_bytes() + Path(__file__).read_bytes())

    def describe(value: object) -> object:
        match value:
            case int() | float() | str() | np.generic() | np.dtype():
                return value
            case np.ndarray():
                return value.dtype, value.shape, value.tobytes()
            case tuple():
                return [describe(item) for item in value]
            case Dispatcher() if value.py_func.__module__ != name:
                return _KEYS.get(value)
            case _Intrinsic():
                return Path(inspect.getfile(inspect.unwrap(value))).read_bytes()
            case ModuleType() if value.__name__.startswith(f"{__package__}.") and value.__name__ not in seen:
                return cache_key(vars(value), (*seen, name))
        return getattr(value, "_fields", None) if isinstance(value, type) else None

    for key, value in namespace.items():
        if not key.startswith("__") and (description := describe(value)) is not None:
            digest.update(repr((key, description)).encode())
    return digest.hexdigest()[:12]


def cache_folder(name: str) -> Path | None:
    """Return a writable folder of that name in the cache, or None where there is none."""
    try:
        home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = Path(os.environ.get("NUMBA_CACHE_DIR") or Path(home, "emgd"), name)
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.NamedTemporaryFile(dir=folder).close()  # which also dates the folder, for `prune_cache`
    except (OSError, RuntimeError):
        return None
    return folder


def prune_cache() -> None:
    """Delete the kernels that nothing has loaded for long. Each upgrade leaves some megabytes of them."""
    root = cache_folder("")
    for folder in root.glob(f"{__package__}.*-{'[0-9a-f]' * 12}") if root else ():
        with contextlib.suppress(OSError):  # another process may be at it too
            if folder.stat().st_mtime < time.time() - UNUSED_S:
                shutil.rmtree(folder.with_name(MARKERS), ignore_errors=True)
                shutil.rmtree(folder)


class _Flags(Flags):  # type: ignore[misc]
    """numba looks up every operation's overloads by the flags, and would compare these one by one."""

    @functools.cached_property
    def _key(self) -> str:
        return str(self.get_mangle_string())

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Flags) and self._key == other._key


class _Compiler(Compiler):  # type: ignore[misc]
    def __init__(
        self, typing: Any, target: Any, _: Any, args: Any, returns: Any, flags: Any, *rest: Any
    ) -> None:
        self._library = library = target.codegen().create_library(__name__)
        super().__init__(typing, target, library, args, returns, _Flags(flags), *rest)

    def compile_extra(self, function: Any) -> Any:
        """numba's own functions, such as its `np.zeros` and `max`, are only linked too."""
        usual = _OverloadFunctionTemplate._get_jit_decorator
        _OverloadFunctionTemplate._get_jit_decorator = lambda _: _linked_only
        try:
            return super().compile_extra(function)
        finally:
            _OverloadFunctionTemplate._get_jit_decorator = usual


class _SelfContained(_Compiler):
    """Has a kernel call its own copies of other kernels.

    It would else call whichever copy the process met first. Copies round differently, so a run that
    compiles and a run that loads from the cache would give different firings.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        library = self._library
        library.enable_object_caching()
        optimize = library._optimize_final_module

        def optimize_privately() -> None:
            for function in library._final_module.functions:
                if function.linkage.name == "linkonce_odr" and function.name.startswith("_ZN"):
                    function.linkage = "internal"
            optimize()

        library._optimize_final_module = optimize_privately


class _LinkedOnly(_Compiler):
    """Leaves a kernel as IR for its callers.

    Each level of the calls would else be optimised and turned into machine code with all the levels below it.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        library = self._library
        library._optimize_final_module = lambda: None
        library._finalize_final_module = lambda: setattr(library, "_finalized", True)
        library._codegen = copy.copy(library.codegen)
        library.codegen.set_env = lambda *_: None


def _linked_only(**options: Any) -> Any:
    wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.jit(pipeline_class=_LinkedOnly, **options | wrappers | {"nopython": True})


def compile_on_first_use(function: Function, cached: bool = True, **options: Any) -> Function:
    key = cache_key(function.__globals__)
    options |= {"nogil": True, "fastmath": FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True}
    compiled = linked = _linked_only(**options)(function)
    template = linked.get_call_template
    if cached:
        folder = cache_folder(f"{function.__module__}-{key}")
        usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            compiled = numba.njit(pipeline_class=_SelfContained, cache=folder is not None, **options)(
                function
            )
        finally:
            numba.config.CACHE_DIR = usual
        compiled.get_overload = linked.get_overload  # other kernels call the one that is only linked
    # numba would compile a kernel anew for each constant that another kernel passes to it.
    compiled.get_call_template = lambda args, named: template(tuple(map(unliteral, args)), named)
    _KEYS[compiled] = key
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile a function. It runs without the GIL."""
    return compile_on_first_use(function)


def hot(function: Function) -> Function:
    """Compile a kernel that cannot allocate, and so need not count references to the views that it takes."""
    return compile_on_first_use(function, _nrt=False)


def inner(function: Function) -> Function:
    """Compile a part of other kernels, as they are. A call from Python crashes: test it from a kernel."""
    return compile_on_first_use(function, cached=False)
