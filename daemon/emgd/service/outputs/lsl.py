"""LSL streams for LabRecorder and its kin: markers, and the rates and drive as numbers."""

import socket
import time
from collections.abc import Callable, Iterable, Sequence, Set
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

from emgd.errors import EmgdError
from emgd.events import Alarm, Event, Firing, Mark, Rate, Status, Trigger

BUFFER = 100  # seconds of a regular stream, and hundreds of markers
RATE_HZ = 20.0  # of `rate` events
SLOTS = 32  # a stream's channels are fixed, while units come and go


class Sender(NamedTuple):
    endpoint: str  # of its events, which tells the daemons of one computer apart
    run: str
    time_of: Callable[[int], float]


class _Outlet:
    def __init__(self, name: str, kind: str, sender: Sender, labels: Sequence[str] = ()) -> None:
        """Without `labels` it is a stream of markers."""
        try:
            import pylsl
        except (ImportError, RuntimeError, OSError) as error:
            raise EmgdError(
                "An LSL stream needs liblsl, which was not found. Install it, and name its file in PYLSL_LIB."
            ) from error
        shape = (len(labels), RATE_HZ, "float32") if labels else (1, pylsl.IRREGULAR_RATE, "string")
        # The same source id in every run lets a recording program carry on after the daemon restarts.
        # Another daemon's must differ, or the program would carry on with another person's signal.
        info = pylsl.StreamInfo(name, kind, *shape, f"emgd-{name}-{socket.gethostname()}-{sender.endpoint}")
        info.desc().append_child_value("run", sender.run)
        if labels:
            info.set_channel_labels(list(labels))
        try:
            self._outlet = pylsl.StreamOutlet(info, max_buffered=BUFFER)
        except RuntimeError as error:
            raise EmgdError(
                f"LSL could not open the stream {name}. Check that a network interface is up."
            ) from error
        self._time_of, self._clock_offset_s = sender.time_of, float(pylsl.local_clock()) - time.monotonic()

    def push(self, values: Sequence[float | str], sample: int) -> None:
        """Queue values for the inlets, stamped with the time of their sample. It never waits."""
        self._outlet.push_sample(values, self._time_of(sample) + self._clock_offset_s)


class Markers:
    topics: Set[str] = frozenset(("firing", "mark", "trigger"))

    def __init__(self, sender: Sender) -> None:
        self._outlet = _Outlet("emgd", "Markers", sender)

    def take(self, event: Event) -> None:
        match event:
            case Firing():
                self._outlet.push([f"unit {event.unit} group {event.group}"], event.sample)
            case Mark():
                self._outlet.push([f"mark {event.text}"], event.sample)
            case Trigger():
                edge = "rising" if event.rising else "falling"
                self._outlet.push([f"trigger {edge} {event.label}"], event.sample)

    def alarms(self) -> Iterable[Alarm]:
        return ()

    def close(self) -> None:
        del self._outlet  # pylsl destroys an outlet with its last reference


class Rates:
    topics: Set[str] = frozenset(("rate", "status"))

    def __init__(self, sender: Sender) -> None:
        labels = [f"{part} {slot}" for slot in range(1, SLOTS + 1) for part in ("unit", "rate")]
        self._rates = _Outlet("emgd-rates", "Rates", sender, labels)
        self._sender = sender
        self._held: Set[int] = set()
        self._groups = 0
        # The drive's channels are known only once the source is open, and making an outlet takes a while.
        self._maker = ThreadPoolExecutor(1)
        self._drive: Future[_Outlet] | None = None

    def take(self, event: Event) -> None:
        match event:
            case Status():
                self._held = set(event.held)
                if len(event.groups) != self._groups and event.detail != "finding the channel groups":
                    self._groups = len(event.groups)
                    labels = [f"group {group}" for group in range(1, self._groups + 1)]
                    about = "emgd-drive", "Drive", self._sender, labels
                    self._drive = self._maker.submit(_Outlet, *about) if labels else None
            case Rate():
                units = sorted(event.units, key=lambda each: (each.unit not in self._held, each.unit))[:SLOTS]
                values = [part for each in units for part in (each.unit, each.rate_hz)]
                self._rates.push(values + [0.0] * (2 * SLOTS - len(values)), event.sample)
                drive = self._drive
                if drive and drive.done() and not drive.exception() and len(event.drive) == self._groups:
                    drive.result().push(event.drive, event.sample)

    def alarms(self) -> Iterable[Alarm]:
        if self._drive and self._drive.done() and (error := self._drive.exception()):
            return [Alarm("lsl", True, "The LSL stream of the drive is missing.", str(error))]
        return ()

    def close(self) -> None:
        self._maker.shutdown()
        del self._rates, self._drive
