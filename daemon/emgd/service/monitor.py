"""The monitor's process: signal quality, alarms, and the events that displays draw."""

import time
from dataclasses import asdict, replace

import numpy as np

from emgd.alarms import Alarms
from emgd.service.child import Parent, serve
from emgd.service.messages import Attach, Checkup, Findings, StartMonitor, Tick
from emgd.service.streams import Streams
from emgd_drivers.ring import Ring
from emgd_drivers.source import StreamInfo
from emgd_dsp.quantify.quality import Quality, signal_quality
from emgd_dsp.records import MUP

FINDINGS_S = 1.0
QUALITY_S = 1.0
SETTLED_S = 5.0


class Monitor:
    def __init__(self, start: StartMonitor, parent: Parent) -> None:
        self._start, self._parent = start, parent
        self._alarms = Alarms(start.alarms)
        self._source: tuple[StreamInfo, Ring, Streams] | None = None
        self._units: dict[int, int] = {}
        self._quality: list[Quality] = []
        self._born_at, self._found_at = time.monotonic(), 0.0

    def take(self, message: Attach | Tick | Checkup) -> None:
        if isinstance(message, Attach):
            info, ring = message.info, Ring.attach(self._parent.descriptors.pop())
            self._source = info, ring, Streams(ring, info.rate_hz, message.groups, self._start.smoothing_s)
        elif isinstance(message, Checkup):
            self._check(message)
        elif self._source:
            streams, mups = self._source[2], np.frombuffer(message.mups, MUP)
            self._alarms.observe(mups)
            rate = streams.rate(message, mups, self._units)
            self._parent.send(*([rate] if rate else []), *streams.events(message, mups))

    def _check(self, checkup: Checkup) -> None:
        self._units, now = checkup.units, time.monotonic()
        due = checkup.last or now >= self._found_at + FINDINGS_S
        if due:
            self._found_at = now
            self._quality = self._measure() if checkup.health.running else []
        self._parent.send(*self._alarms.update(checkup.now, replace(checkup.health, quality=self._quality)))
        if due:
            quality = [asdict(channel) for channel in self._quality]
            settled = now > self._born_at + SETTLED_S
            self._parent.send(Findings(quality, self._alarms.active, settled, checkup.last))

    def _measure(self) -> list[Quality]:
        if self._source is None:
            return []
        info, ring, _ = self._source
        head, length = ring.head, round(QUALITY_S * info.rate_hz)
        if head - ring.tail < length // 2:
            return []
        return signal_quality(ring.read(max(ring.tail, head - length), head), info.rate_hz, info.rail_uv)


def work(parent: Parent) -> None:
    monitor: Monitor | None = None
    while True:
        for message in parent.receive(FINDINGS_S):
            if isinstance(message, StartMonitor):
                monitor = Monitor(message, parent)
            elif monitor:
                monitor.take(message)


if __name__ == "__main__":
    serve(work)
