"""A unit's MUPs as points on which the reviewer circles a cluster, to split it off."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

import msgspec
import numpy as np

from emgd.errors import EmgdError
from emgd_dsp.arrays import F32, Array, Ints
from emgd_dsp.quantify.shapes import MupCutter, principal_components

MAX_POINTS = 1_500  # that are drawn; the lasso takes all that lie within it
MAX_CORNERS = 100
BULK, SPARE = (0.02, 0.98), 0.3  # an axis spans these quantiles, and this share of their range to each side
Axis = Literal["shape1", "shape2", "shape3", "amplitude", "time"]


class Lasso(msgspec.Struct):
    unit: int
    axes: tuple[Axis, Axis]
    corners: Annotated[list[tuple[float, float]], msgspec.Meta(min_length=3, max_length=MAX_CORNERS)]


@dataclass(frozen=True)
class Features:
    samples: Ints
    axes: dict[str, Array]
    mups: F32  # those that are drawn

    def view(self) -> dict[str, Any]:
        step = _step(len(self.samples))
        return {
            "axes": {name: values[::step] for name, values in self.axes.items()},
            "ranges": {name: (values.min(), values.max()) for name, values in self.axes.items()},
            "mups": self.mups,
        }

    def within(self, lasso: Lasso) -> Ints:
        """Return the firings inside the lasso, by the even-odd rule."""
        x, y = (self.axes[name] for name in lasso.axes)
        inside = np.zeros(len(x), np.bool_)
        for (x0, y0), (x1, y1) in zip(lasso.corners, [*lasso.corners[1:], lasso.corners[0]], strict=True):
            if y0 != y1:
                inside ^= ((y0 > y) != (y1 > y)) & (x < x0 + (y - y0) * (x1 - x0) / (y1 - y0))
        return self.samples[inside]


def features_of(cutter: MupCutter, unit: int) -> Features:
    samples = cutter.trains.get(unit, np.zeros(0, np.int64))
    if len(samples) < 2:
        raise EmgdError(f"Unit {unit} has too few firings to split.")
    shapes, mups = cutter.shapes(unit, samples)
    axes: dict[str, Array] = {f"shape{i}": own for i, own in enumerate(principal_components(shapes, 3).T, 1)}
    axes |= {"amplitude": np.ptp(mups, axis=1), "time": samples / cutter.rate_hz}
    pinned = {name: _pinned(values) for name, values in axes.items()}
    return Features(samples, pinned, mups[:: _step(len(samples))].copy())


def _pinned(values: Array) -> Array:
    """Move the wildest values, which are superpositions, to the plot's edge, where they can be circled."""
    low, high = np.nanquantile(values, BULK)
    spare = SPARE * (high - low)
    pinned: Array = np.clip(np.nan_to_num(values, nan=low - spare), low - spare, high + spare)
    return pinned


def _step(count: int) -> int:
    return -(-count // MAX_POINTS)
