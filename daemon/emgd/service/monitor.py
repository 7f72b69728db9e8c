"""The monitor's process: signal quality and its alarms, and the events that displays draw."""

import time
from dataclasses import asdict, replace

import numpy as np

from emgd.channels import doubling_warning
from emgd.service.baselines import RestWatch, with_cleaned_activity
from emgd.service.link import Parent, serve
from emgd.service.messages import Attach, AttachCleaned, Checkup, Findings, Grouped, StartMonitor, Tick
from emgd.service.signal_alarms import SignalAlarms
from emgd.service.streams import Streams
from emgd_drivers.source import StreamInfo
from emgd_drivers.stream.ring import Ring
from emgd_dsp.grouping import Watch
from emgd_dsp.quantify.quality import Quality, signal_quality
from emgd_dsp.records import MUP

FINDINGS_S = 1.0  # as often as `status`, which carries them
QUALITY_S = 1.0  # of signal, for each measure of its quality
SETTLED_S = 5.0  # the longest that a condition must last before its alarm starts


class Monitor:
    def __init__(self, start: StartMonitor, parent: Parent) -> None:
        self._start, self._parent = start, parent
        self._alarms = SignalAlarms(start.alarms)
        self._source: tuple[StreamInfo, Ring, Streams] | None = None
        self._rest = RestWatch()
        self._watch: Watch | None = None
        self._skipped: tuple[int, ...] = ()
        self._units: dict[int, int] = {}
        self._quality: list[Quality] = []
        self._born_at, self._found_at = time.monotonic(), 0.0

    def take(self, message: Attach | AttachCleaned | Tick | Checkup) -> None:
        if isinstance(message, Attach):
            info, ring = message.info, Ring.attach(self._parent.handles.pop(0))
            self._source = (
                info,
                ring,
                Streams(ring, info.rate_hz, message.groups, self._start.smoothing_s, self._start.drive),
            )
            self._watch = None
            if message.needles:
                self._watch = Watch(info.rate_hz, message.groups, message.finding)
                self._skipped = info.skipped
        elif isinstance(message, AttachCleaned):
            assert self._source is not None
            self._source[2].cleaned = Ring.attach(self._parent.handles.pop(0))
        elif isinstance(message, Checkup):
            self._check(message)
        elif self._source:
            streams, mups = self._source[2], np.frombuffer(message.mups, MUP)
            self._alarms.observe(mups)
            rate = streams.rate(message, mups, self._units)
            self._parent.send(*([rate] if rate else []), *streams.events(message, mups))
            self._follow_groups(self._source[1], message.sample)

    def _follow_groups(self, ring: Ring, head: int) -> None:
        if watch := self._watch:
            finding = watch.finding
            watch.follow(ring.read, head)
            if finding and not watch.finding:
                self._parent.send(Grouped(watch.groups))

    def _check(self, checkup: Checkup) -> None:
        self._units, now = checkup.units, time.monotonic()
        due = checkup.last or now >= self._found_at + FINDINGS_S
        if due:
            self._found_at = now
            self._quality = self._measure(bool(checkup.health.interference)) if checkup.health.running else []
        health = replace(checkup.health, quality=self._quality)
        if self._source:
            cleaned = self._source[2].cleaned  # so that hum and a stimulator's pulses are no discharge
            discharges = list(self._rest.alarms(cleaned, health.rate_hz, health.baselines))
            health = replace(health, discharges=discharges)
        if (watch := self._watch) and watch.better:
            health = replace(health, ungrouped=doubling_warning(watch.groups, watch.better, self._skipped))
        if (alarms := list(self._alarms.update(checkup.now, health))) or due:
            quality = [asdict(channel) for channel in self._quality]
            settled = now > self._born_at + SETTLED_S
            findings = Findings(quality, self._alarms.active, settled, checkup.last)
            self._parent.send(*alarms, findings)

    def _measure(self, interfered: bool) -> list[Quality]:
        if self._source is None:
            return []
        info, ring, streams = self._source
        head, length = ring.head, round(QUALITY_S * info.rate_hz)
        if head - ring.tail < length // 2:
            return []
        start = max(ring.tail, head - length)
        quality = signal_quality(ring.read(start, head), info.rate_hz, info.rail_uv)
        if interfered:
            return with_cleaned_activity(quality, streams.cleaned.read(start, head), info.rate_hz)
        return quality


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
