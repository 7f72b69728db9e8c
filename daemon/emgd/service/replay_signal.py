"""For a replay, the events that a log leaves out. They are cut from the record as the monitor cuts them."""

import itertools
from collections.abc import Iterator, Mapping
from pathlib import Path
from time import monotonic

import numpy as np

from emgd.config import load_config
from emgd.events import Event, Firing, Rate, Status, Unit
from emgd.service.aux_events import aux_values
from emgd.service.messages import Tick
from emgd.service.streams import BEHIND_S, Streams
from emgd.storage import event_log
from emgd.storage.recorded_session import SETTINGS, events_of
from emgd_drivers.files import open_recording
from emgd_drivers.stream.ring import Ring
from emgd_dsp.records import MUP

STEP_S = 0.025  # between two `aux` events; the other topics come with every second one
CHUNK_S = 0.5  # read from the record at a time
UNLOGGED_RATE_S = 0.2  # `rate` was logged only while someone subscribed; after so long without, it is made


class RecordedSignal:
    """Times are the session's, in seconds."""

    def __init__(self, header: Path, now_s: float) -> None:
        self.first = int(event_log.read_head(header.with_suffix(event_log.SUFFIX)).get("first_sample", 0))
        early = events_of(header, lambda topic: topic == "status")
        status = next((e for e in early if isinstance(e, Status) and e.labels), Status("waiting"))
        self._recording = open_recording(header, channels=range(len(status.labels)) or None)
        info, settings = self._recording.info, header.with_suffix(SETTINGS)
        self._config = load_config(settings if settings.exists() else None)
        self.rate_hz, self.now_s = info.rate_hz, now_s
        self._aux = status.aux if len(status.aux) == len(self._recording.aux) else []
        self._ring = Ring(info.channels, round((BEHIND_S + 2 * CHUNK_S) * info.rate_hz))
        self._anchor, self._pace_hz = (now_s, self.first), info.rate_hz  # a time and its sample
        self._head, self._end = self.first, self.first + self._recording.length
        self._firings: list[tuple[int, int, int, float, bool]] = []
        self._rate_logged_s, self._steps = now_s, itertools.count()
        self.rated = 0  # the sample up to which `rate` has been made here
        self._held: frozenset[int] = frozenset()
        self._use(status.groups or [[channel + 1] for channel in range(info.channels)])

    def time_of(self, sample: int) -> float:
        return self._anchor[0] + (sample - self._anchor[1]) / self.rate_hz

    def hear(self, at_s: float, event: Event) -> None:
        match event:
            case Firing() if event.group <= len(self._groups):
                self._firings.append(
                    (event.sample, event.group - 1, event.unit, event.certainty, event.superimposed)
                )
            case Rate():
                self._rate_logged_s = at_s
            case Status() if event.sample > self.first:
                self._anchor, self._held = (at_s, event.sample), frozenset(event.held)
                self._pace_hz = self.rate_hz * (event.state == "running")
                if event.groups != self._groups:
                    self._use(event.groups)

    def skip_to(self, at_s: float) -> None:
        self.now_s, self._head = at_s, self._sample_at(at_s)
        self._firings.clear()

    def step(
        self, wanted: frozenset[str], units: Mapping[int, Unit], to_the_end: bool = False
    ) -> Iterator[Event]:
        """Move on by STEP_S, and yield what is `wanted` of that stretch."""
        self.now_s += STEP_S
        wanted -= {"cleaned"}  # it was not recorded
        if self.now_s < self._rate_logged_s + UNLOGGED_RATE_S:
            wanted -= {"rate"}
        before, self._head = self._head, self._end if to_the_end else self._sample_at(self.now_s)
        if not (count := next(self._steps)):
            yield from self._tick(before, wanted, units)  # the streams start from their first tick
        if "aux" in wanted and self._aux and self._head > before:
            (row,) = self._recording.read_aux(self._head - self.first - 1, self._head - self.first)
            yield from aux_values(self._aux, row, self._head - 1, self.rate_hz)
        if count % 2 or to_the_end:
            yield from self._tick(self._head, wanted, units)

    def _sample_at(self, at_s: float) -> int:
        sample = self._anchor[1] + round((at_s - self._anchor[0]) * self._pace_hz)
        return min(max(sample, self._head), self._end)

    def _use(self, groups: list[list[int]]) -> None:
        self._groups, config = groups, self._config
        indices = tuple(tuple(channel - 1 for channel in group) for group in groups)
        self._streams = Streams(self._ring, self.rate_hz, indices, config.rates.smoothing_s, config.drive)
        self._firings.clear()

    def _tick(self, sample: int, wanted: frozenset[str], units: Mapping[int, Unit]) -> Iterator[Event]:
        if wanted & {"raw", "signal", "mup"} and self._ring.head < sample:
            start = max(self._ring.head, self.first, sample - round(BEHIND_S * self.rate_hz))
            stop = min(sample + round(CHUNK_S * self.rate_hz), self._end)
            self._ring.write(start, self._recording.read(start - self.first, stop - self.first))
        mups, self._firings = np.array(self._firings, MUP), []
        tick = Tick(sample, monotonic(), b"", wanted, 0, held=self._held)
        groups = {unit.unit: unit.group for unit in units.values() if unit.group <= len(self._groups)}
        if rate := self._streams.rate(tick, mups, groups):
            self.rated = rate.sample
            yield rate
        yield from self._streams.events(tick, mups)
