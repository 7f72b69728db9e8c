"""A grid's matrices are small. More threads gain little, and on a busy machine they wait for one another."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import scipy.linalg  # noqa: F401  (it has a BLAS of its own, which must be loaded to be found)
from threadpoolctl import ThreadpoolController

Function = TypeVar("Function", bound=Callable[..., Any])


def one_thread(function: Function) -> Function:
    return cast(Function, ThreadpoolController().wrap(limits=1, user_api="blas")(function))
