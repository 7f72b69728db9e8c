"""What Trends shows: a day of each channel's activity and quality, its units' rates, alarms and marks."""

import math
import statistics
from collections import deque
from dataclasses import asdict, dataclass
from typing import Any

from emgd.display.bins import Axis, Bins
from emgd.errors import EmgdError
from emgd.events import Event, Figures, Mark, Rate, Spontaneous, Status, Unit
from emgd.interference import SPONTANEOUS

TOPICS = frozenset(
    {"status", "rate", "spontaneous", "mark"}
)  # and `unit`, for names, where that comes anyway
MEASURES = ("activity_uv", "noise_uv", "hum_uv", "spoilt")  # `spoilt` is 1 for a flat or clipped second
MAX_UNITS = 256  # beyond that, the unit that has been silent for longest makes room
MAX_NOTES = 2_000  # alarms, and as many marks
PERIOD_S = 0.5  # of signal, between the statuses, the rates or a channel's sightings that are taken
FIRING_HZ = 3.0  # a slower unit is starting or stopping, and has no rate
STEP_BACK_S = 2.0  # the source's time has begun again if it falls this far behind
BASELINE_S = 10  # of statuses


@dataclass
class Note:
    """A mark, or an alarm from its start until it was last in force."""

    from_s: float
    to_s: float
    text: str
    kind: str = "mark"
    critical: bool = False
    channel: int | None = None
    group: int | None = None


@dataclass
class _Unit:
    column: int
    group: int
    number: int
    name: str | None = None


class History:
    """One source's. Its times are Unix seconds, which follow the source's clock from the first status on."""

    def __init__(self, first: Status) -> None:
        self.status, self.began_s, self.now_s = first, first.sent_unix_s, first.sent_unix_s
        self._channels, self._offset_s = len(first.labels), first.sent_unix_s - _source_s(first)
        self._measures = Bins(len(MEASURES) * self._channels, peaks=True)
        self._spontaneous = Bins(len(SPONTANEOUS) * self._channels)
        self._rates, self._firing = Bins(MAX_UNITS), Bins(len(first.labels))
        self._units: dict[tuple[str, int], _Unit] = {}  # by run and id; the latest to fire is last
        self._names: dict[int, str] = {}
        self._alarms: deque[Note] = deque(maxlen=MAX_NOTES)
        self._marks: deque[Note] = deque(maxlen=MAX_NOTES)
        self._in_force: dict[object, Note] = {}
        self._taken_s: dict[object, float] = {}
        self._latest: deque[list[Figures]] = deque(maxlen=BASELINE_S)

    def goes_on_with(self, status: Status) -> bool:
        """A daemon that was stopped in order may have another patient next. One that died has not."""
        same = (status.source, status.labels) == (self.status.source, self.status.labels)
        return same and (status.run == self.status.run or self.status.detail != "stopped")

    def take(self, event: Event) -> None:
        if isinstance(event, Status):
            return self._take_status(event)
        if event.run != self.status.run:
            return None
        match event:
            case Rate():
                time_s = self._offset_s + event.time_s
                if time_s > self.now_s - STEP_BACK_S and self._is_due("rate", time_s):
                    self._take_rates(time_s, event)
            case Spontaneous() if event.kind in SPONTANEOUS and event.channel <= self._channels:
                column = SPONTANEOUS.index(event.kind) * self._channels + event.channel - 1
                if self._is_due(column, self.now_s):
                    self._spontaneous.add(self._offset_s + event.time_s, [event.rate_hz], [column])
            case Mark():
                time_s = max(self._offset_s + event.time_s, self.now_s - STEP_BACK_S)
                self._marks.append(Note(time_s, time_s, event.text))
            case Unit() if event.gone or not event.name:
                self._names.pop(event.unit, None)
            case Unit(name=str(name)):
                self._names[event.unit] = name
        return None

    def level(self, channel: int) -> float:
        """Return a channel's usual activity in the last seconds, for a baseline."""
        seconds = [quality[channel - 1] for quality in self._latest if channel <= len(quality)]
        if len(seconds) < BASELINE_S // 2 or self.status.state != "running":
            raise EmgdError("A baseline needs some seconds of signal. Wait, and try again.")
        if any(second.get("flat") for second in seconds):
            raise EmgdError(f"Channel {channel} is flat, so it has no baseline. Check its electrode first.")
        return statistics.median(_measures(second)[0] for second in seconds)

    def view(self, channel: int, span_s: float, to_s: float | None) -> dict[str, Any]:
        status, channels = self.status, self._channels
        channel, to_s = min(channel, channels), min(to_s or math.inf, self.now_s)
        axis = Axis(to_s - span_s, to_s, self.now_s)
        group = next((n for n, members in enumerate(status.groups, 1) if channel in members), 1)
        own = range(channel - 1, len(MEASURES) * channels, channels)
        units = [unit for unit in self._units.values() if unit.group == group]
        rates = self._rates.means(axis, [unit.column for unit in units])
        fired = [(unit, row) for unit, row in zip(units, rates, strict=True) if (row > 0).any()]
        spontaneous = self._spontaneous.means(axis, range(channel - 1, len(SPONTANEOUS) * channels, channels))
        notes = [
            note
            for note in (*self._alarms, *self._marks)
            if note.to_s >= to_s - span_s and note.from_s <= to_s
        ]
        return {
            **{"run": status.run, "labels": status.labels, "channel": channel, "group": group},
            **{"began_s": self.began_s, "now_s": self.now_s, "from_s": to_s - span_s, "to_s": to_s},
            **{"first_s": axis.first_s, "step_s": axis.step_s},
            **dict(zip(MEASURES, self._measures.means(axis, own), strict=True)),
            "peaks_uv": self._measures.peaks(axis, range(channels)),
            "firing": self._firing.means(axis, [group - 1])[0],
            "units": [
                {"unit": unit.number, "name": unit.name, "rates_hz": row}
                for unit, row in sorted(fired, key=lambda pair: pair[0].number)
            ],
            "spontaneous": dict(zip(SPONTANEOUS, spontaneous, strict=True)),
            "notes": [asdict(note) for note in sorted(notes, key=lambda note: note.from_s)],
            "baseline": next((each for each in status.baselines if each.channel == channel), None),
        }

    def _take_status(self, status: Status) -> None:
        last, self.status = self.status, status
        if status.run != last.run:
            self.now_s += max(0.0, status.sent_unix_s - last.sent_unix_s)
            self._offset_s = self.now_s - _source_s(status)
            text = f"The daemon was restarted{', and its baselines are gone' * bool(last.baselines)}."
            self._marks.append(Note(self.now_s, self.now_s, text, "restart"))
            self._names.clear()
            self._latest.clear()
        elif status.sample == last.sample:  # no samples come, but time goes by
            self.now_s += max(0.0, status.uptime_s - last.uptime_s)
        else:
            if self._offset_s + _source_s(status) < self.now_s - STEP_BACK_S:
                self._offset_s = self.now_s - _source_s(status)
            self.now_s = max(self.now_s, self._offset_s + _source_s(status))
        running = status.state == "running" and len(status.quality) == self._channels
        if running and self._is_due("status", self.now_s):
            self._latest.append(status.quality)
            columns = zip(*map(_measures, status.quality), strict=True)
            self._measures.add(self.now_s, [value for column in columns for value in column])
        in_force: dict[object, Note] = {}
        for alarm in status.alarms:
            if (note := self._in_force.get(alarm.key)) is None:
                where = alarm.severity == "critical", alarm.channel, alarm.group
                self._alarms.append(note := Note(self.now_s, self.now_s, alarm.message, alarm.kind, *where))
            note.to_s, in_force[alarm.key] = self.now_s, note
        self._in_force = in_force

    def _take_rates(self, time_s: float, event: Rate) -> None:
        firing = [rate for rate in event.units if rate.rate_hz >= FIRING_HZ][:MAX_UNITS]
        counts, columns = [0] * self._channels, []
        for rate in firing:
            unit = self._units.pop((event.run, rate.unit), None) or _Unit(self._free_column(), 0, rate.unit)
            unit.group, unit.name = rate.group, self._names.get(rate.unit)
            self._units[event.run, rate.unit] = unit
            counts[rate.group - 1] += 1
            columns.append(unit.column)
        self._firing.add(time_s, counts)
        if firing:
            self._rates.add(time_s, [rate.rate_hz for rate in firing], columns)

    def _free_column(self) -> int:
        if len(self._units) < MAX_UNITS:
            return len(self._units)
        column = self._units.pop(next(iter(self._units))).column
        self._rates.clear(column)
        return column

    def _is_due(self, what: object, time_s: float) -> bool:
        if abs(time_s - self._taken_s.get(what, -math.inf)) < PERIOD_S:
            return False
        self._taken_s[what] = time_s
        return True


def follow(history: History | None, event: Event) -> History | None:
    """Return the history that the event has been added to: a new one if another source has begun."""
    if isinstance(event, Status):
        if not (event.labels and event.rate_hz):
            return history
        if history is None or not history.goes_on_with(event):
            history = History(event)
    if history:
        history.take(event)
    return history


def _source_s(status: Status) -> float:
    return status.sample / (status.rate_hz or math.inf)


def _measures(quality: Figures) -> tuple[float, ...]:
    activity_uv = quality.get("activity_uv", quality.get("rms_uv"))  # older logs have only the latter
    spoilt = quality.get("flat") or quality.get("clipped")
    return activity_uv or 0, quality.get("noise_uv") or 0, quality.get("hum_uv") or 0, bool(spoilt)
