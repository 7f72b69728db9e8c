"""Faults that show only over some seconds: a wrong rate, delivery in lumps, an implausible scale."""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from emgd_drivers.clock import SampleClock
from emgd_drivers.notices import Notices
from emgd_drivers.source import StreamInfo

RATE_TOLERANCE = 0.02  # past any crystal or resonator
WINDOWS = 4  # lumps and scale are judged on so many in a row
# The range of GLIMPSE consecutive samples. An amplifier's own noise exceeds the first figure,
# and only the largest MUPs, which are brief, reach the second.
GLIMPSE = 32
LEAST_RANGE_UV = 0.5
GREATEST_RANGE_UV = 10_000.0


class Health:
    """Starts and ends the notices. Call `check` once a window of the clock."""

    def __init__(self, notices: Notices) -> None:
        self._notices = notices
        self._lumps_s: deque[float] = deque(maxlen=WINDOWS)
        self._ranges_uv: deque[float] = deque(maxlen=WINDOWS)

    def check(self, info: StreamInfo, clock: SampleClock, samples: NDArray[np.float32]) -> None:
        if info.live:
            self._check_rate(info, clock.rate_hz)
            self._check_lumps(info.name, clock.lump_s)
        self._check_scale(info.name, samples[:GLIMPSE])

    def _check_rate(self, info: StreamInfo, true_hz: float) -> None:
        if abs(true_hz / info.rate_hz - 1) <= RATE_TOLERANCE:
            self._notices.end("wrong_rate")
            return
        self._notices.start(
            "wrong_rate",
            f"{info.name} should send {info.rate_hz:g} samples a second, but about {true_hz:.0f} "
            "arrive, so times and firing rates are wrong. If that is its real rate, give it with --rate; "
            "if not, the link is too slow: send fewer channels.",
        )

    def _check_lumps(self, name: str, lump_s: float) -> None:
        self._lumps_s.append(lump_s)
        if len(self._lumps_s) == WINDOWS and all(self._lumps_s):
            self._notices.start(
                "lumps",
                f"{name} delivers in lumps about {1000 * min(self._lumps_s):.0f} ms apart, which delays "
                "firings by as much; nothing is lost. Set an FTDI adapter's latency_timer to 1 "
                "(`emgd devices` shows how), or have the sender use shorter frames or chunks.",
            )
        elif not any(self._lumps_s):
            self._notices.end("lumps")

    def _check_scale(self, name: str, samples: NDArray[np.float32]) -> None:
        if not np.isfinite(samples).all():
            return
        ranges = np.ptp(samples.astype(float), axis=0)
        if not ranges.any():
            return  # flat channels say nothing of the scale
        self._ranges_uv.append(float(np.median(ranges[ranges > 0])))
        if len(self._ranges_uv) < WINDOWS:
            return
        small, large = max(self._ranges_uv) < LEAST_RANGE_UV, min(self._ranges_uv) > GREATEST_RANGE_UV
        if small or large:
            self._notices.start(
                "implausible_scale",
                f"The signal of {name} is far too {'small' if small else 'large'} for EMG in microvolts, so "
                "its unit is probably wrong. Give the microvolts that a value of 1 stands for with --scale.",
            )
        else:
            self._notices.end("implausible_scale")
