"""Telling a window that must not move a hand: lost, flat or railed signal."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from emgd_dsp.arrays import Array
from emgd_dsp.movement.windows import Window

# A window is judged in eighths, 25 ms each. With a window every 50 ms, a fault shows within 75 ms.
PIECES = 8
FLAT = 0.25  # of the channel's quietest in calibration
EXCESS = 10.0  # times the loudest in calibration: no muscle does that, but a loose lead does
CLIPPED = 1 / 3  # of a piece's samples at its extremes; the peaks of a strong contraction clip far fewer


class Fault(NamedTuple):
    kind: str  # "lost", "flat" or "railed"
    channel: int | None = None


@dataclass(frozen=True)
class Limits:
    """Bounds on the standard deviation of a piece of healthy signal."""

    flat_uv: Array  # for each channel in use
    excess_uv: float


def _pieces(window: Window, channels: Sequence[int]) -> Array:
    x = window.samples.T[list(channels)]
    return x[:, x.shape[1] % PIECES :].reshape(len(channels), PIECES, -1)


def learn_limits(windows: Sequence[Window], channels: Sequence[int]) -> Limits:
    spread = np.hstack([_pieces(window, channels).std(axis=-1, dtype=np.float64) for window in windows])
    return Limits(FLAT * np.percentile(spread, 1, axis=1), EXCESS * float(spread.max()))


def find_fault(
    window: Window, channels: Sequence[int], limits: Limits, rail_uv: float | None
) -> Fault | None:
    x = _pieces(window, channels)
    lost = ~np.isfinite(window.samples.T[list(channels)]).all(axis=1)
    if lost.any():
        return Fault("lost", None if lost.all() else channels[int(lost.argmax())])
    spread, flat_uv = x.std(axis=-1, dtype=np.float64), limits.flat_uv[:, None]
    # Where the rail is unknown, clipping shows as many samples at the very same extreme. So does
    # noise of a count or two, which is why it must be large too.
    extreme = (x == x.max(axis=-1, keepdims=True)) | (x == x.min(axis=-1, keepdims=True))
    railed = (extreme.mean(axis=-1) >= CLIPPED) & (spread > 20 * flat_uv) & (flat_uv > 0)
    railed |= spread > limits.excess_uv
    if rail_uv:
        railed |= (np.abs(x) >= 0.99 * rail_uv).mean(axis=-1) >= CLIPPED
    for kind, found in (("railed", railed), ("flat", spread <= flat_uv)):
        if found.any():
            return Fault(kind, channels[int(found.any(axis=1).argmax())])
    return None
