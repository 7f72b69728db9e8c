"""A byte on a serial port for each firing of a unit. It may stimulate, so in any doubt none is sent."""

import contextlib
import math
import os
import re
import threading
from collections.abc import Iterator, Sequence, Set
from time import monotonic

import serial

from emgd import system
from emgd.config import PulseSettings
from emgd.errors import EmgdError
from emgd.events import Alarm, Event, Firing, Status

MAX_UNSENT = 8  # bytes; a port that is further behind would deliver its pulses late, and in a burst
REOPEN_S = 1.0


def parse(texts: Sequence[str]) -> dict[str, set[int]]:
    """From each SERIAL_PORT:UNIT to the units of each port."""
    ports: dict[str, set[int]] = {}
    for text in texts:
        if not (parts := re.fullmatch(r"(.+):([1-9][0-9]{0,8})", text.strip())):
            raise EmgdError(
                f"--pulse {text!r} is not a port and a unit. Write it as /dev/ttyUSB0:3 or COM4:3."
            )
        ports.setdefault(parts[1], set()).add(int(parts[2]))
    return ports


class Pulses:
    topics: Set[str] = frozenset(("firing", "status", "alarm"))

    def __init__(self, name: str, units: Set[int], settings: PulseSettings) -> None:
        self._name, self._settings = name, settings
        self._bytes = {unit: bytes([settings.bytes.get(str(unit), settings.byte)]) for unit in units}
        self._sent_at = dict.fromkeys(units, -math.inf)
        self._failed: set[int] = set()  # groups
        self._doubts: set[tuple[str, int | None]] = set()  # the kind of an alarm, and its group or unit
        self._withheld: dict[int, str] = {}  # why, by unit, since alarms were last asked for
        self._closed = threading.Event()
        try:
            self._port: serial.Serial | None = self._open()
        except (OSError, ValueError) as error:
            cause = (
                os.strerror(number) if (number := getattr(error, "errno", None)) else "it is no serial port"
            )
            raise EmgdError(f"--pulse cannot open {name}: {cause}. `emgd devices` lists the ports.") from None

    def take(self, event: Event) -> None:
        match event:
            case Firing() if event.unit in self._bytes:
                self._fire(event)
            case Status() if event.verdicts:  # while the learner is down, its last word stands
                self._failed = {each.group for each in event.verdicts if each.verdict == "failed"}
            case Alarm(kind="misfit" | "unit_lost"):
                doubt = event.kind, event.unit or event.group
                (self._doubts.add if event.active else self._doubts.discard)(doubt)

    def alarms(self) -> Iterator[Alarm]:
        withheld, self._withheld = self._withheld, {}
        if self._port is None:
            withheld = dict.fromkeys(self._bytes, f"{self._name} is gone")
        for unit, cause in withheld.items():
            remedy = "They resume by themselves. Check the port, and see the other alarms."
            yield Alarm("pulse", True, f"Unit {unit} gives no pulses: {cause}.", remedy, unit=unit)

    def close(self) -> None:
        self._closed.set()
        if self._port:
            self._shut(self._port)

    def _fire(self, firing: Firing) -> None:
        settings, unit, now = self._settings, firing.unit, monotonic()
        if firing.certainty < settings.min_certainty or now < self._sent_at[unit] + settings.lockout_s:
            return
        if firing.group in self._failed:
            self._withheld[unit] = "its group's decomposition has failed"
        elif ("misfit", firing.group) in self._doubts or ("unit_lost", unit) in self._doubts:
            self._withheld[unit] = "it does not fit the signal"
        elif now - firing.host_s > settings.late_s:
            self._withheld[unit] = "its firings come too late"
        elif self._write(self._bytes[unit]):
            self._sent_at[unit] = now
        else:
            self._withheld[unit] = f"{self._name} takes no more"

    def _write(self, byte: bytes) -> bool:
        if not (port := self._port):
            return False
        try:
            if port.out_waiting >= MAX_UNSENT:
                return False
            # On a full port pyserial's own write would spin, whatever its timeout.
            return bool(os.write(port.fileno(), byte) if system.POSIX else port.write(byte))
        except BlockingIOError:
            return False
        except OSError:
            self._port = None
            threading.Thread(target=self._reopen, args=[port], name="pulse port", daemon=True).start()
            return False

    def _open(self) -> serial.Serial:
        return serial.Serial(self._name, self._settings.baud, write_timeout=0, exclusive=True)

    def _shut(self, port: serial.Serial) -> None:
        with contextlib.suppress(Exception):  # on a port that is gone, termios raises an error of its own
            if port.out_waiting:
                port.reset_output_buffer()  # or closing would wait for them, and send them late
        with contextlib.suppress(OSError):
            port.close()

    def _reopen(self, broken: serial.Serial) -> None:
        """Closing and opening a port may take seconds, so a thread does it."""
        self._shut(broken)
        while self._port is None and not self._closed.wait(REOPEN_S):
            with contextlib.suppress(OSError, ValueError):
                self._port = self._open()
