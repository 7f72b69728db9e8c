"""Names for the array types used throughout."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
F32 = NDArray[np.float32]
F64 = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

# read(start, stop, channels) gives (stop - start, channels) in microvolts, NaN where samples are not to
# be had.
Read = Callable[[int, int, Sequence[int]], F32]
