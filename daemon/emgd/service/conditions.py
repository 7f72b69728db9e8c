"""The alarms in force: the daemon's own, and the monitor's as it last told them."""

import logging

from msgspec.structs import replace

from emgd.config import AlarmSettings
from emgd.events import Alarm, Figures
from emgd.service.alarms import DaemonAlarms, Health
from emgd.service.messages import Findings
from emgd.service.publisher import Publisher

BLIND = Alarm(
    "monitor",
    True,
    "The process that watches the signal stopped, so its alarms, the rates and the display are late.",
    "It restarts by itself. If it happens again, check the free memory and the daemon's log.",
)
# Checkups without findings, which come with every fourth. Counted, since the daemon may be held up too.
MAX_UNANSWERED, MAX_UNANSWERED_AT_START = 9, 120
COUNTED_S = 0.2  # checkups that are brought forward do not count

log = logging.getLogger(__name__)


class Conditions:
    def __init__(self, publisher: Publisher, settings: AlarmSettings) -> None:
        self.quality: list[Figures] = []
        self.final = False  # the end of a recording has been judged
        self._own = DaemonAlarms(settings)
        self._told: dict[object, Alarm] = {}
        self._patience, self._counted_at = MAX_UNANSWERED_AT_START, 0.0
        self._publisher = publisher

    @property
    def alarms(self) -> list[Alarm]:
        return [*self._own.active, *self._told.values()]

    def check(self, now: float, health: Health) -> None:
        """Call it with each checkup that is sent to the monitor."""
        for alarm in self._own.update(now, health):
            self._send(alarm)
        if now >= self._counted_at + COUNTED_S:
            self._patience, self._counted_at = self._patience - 1, now
        if self._patience < 0:
            self.go_blind(health.sample)

    def announce(self, alarm: Alarm) -> None:
        if alarm.active == (alarm.key in self._told):
            return  # a restarted monitor has found it again
        if alarm.active:
            self._told[alarm.key] = alarm
        else:
            del self._told[alarm.key]
        self._send(alarm)

    def take(self, findings: Findings, sample: int) -> None:
        self.quality, self.final, self._patience = findings.quality, findings.last, MAX_UNANSWERED
        latest = {alarm.key: alarm for alarm in findings.alarms}
        for alarm in list(self._told.values()):
            if alarm.key in latest:
                self._told[alarm.key] = replace(alarm, message=latest[alarm.key].message)
            elif findings.settled:  # it was raised by an earlier monitor, or for one
                self.announce(replace(alarm, active=False, sample=sample))

    def go_blind(self, sample: int) -> None:
        self.quality = []
        self.announce(replace(BLIND, sample=sample))

    def _send(self, alarm: Alarm) -> None:
        self._publisher.send(alarm)
        if alarm.active:
            log.warning("Alarm: %s %s", alarm.message, alarm.remedy)
        else:
            log.info("Alarm ended: %s", alarm.message)
