"""Alarms: what is wrong, since when, and what to do. Each starts and ends with hysteresis."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import msgspec

from emgd.config import AlarmSettings
from emgd.events import Alarm, Baseline, Verdict
from emgd.interference import told
from emgd_dsp.records import Removed
from emgd_dsp.trust import causes

if TYPE_CHECKING:
    from emgd_dsp.quantify.quality import Quality

RELEASE = 0.8  # a level must fall to this share of its limit before its alarm can end


@dataclass(frozen=True)
class Health:
    """The daemon at one moment. Groups count from 0 here."""

    running: bool = True  # samples are arriving
    sample: int = 0  # one past the newest
    rate_hz: float = 0.0  # 0 until the source has described itself
    groups: int = 0  # how many are being decomposed
    notices: Mapping[str, str] = field(default_factory=dict)  # the feed's
    quality: Sequence["Quality"] = ()  # one a channel, over about the last second
    lag_s: float = 0.0  # the worst since the last update
    shed: int = 0
    skipped_samples: int = 0
    learner_restarts: int = 0
    learner_silent_s: float = 0.0  # it reports once a second
    misfits: Collection[int] = ()  # groups whose units no longer fit their signal
    verdicts: Sequence[Verdict] = ()
    interference: Sequence[Removed] = ()  # what has been kept out of the units lately
    recording_problem: str | None = None  # a sentence of cause, then the remedy
    bank_problem: str | None = None  # likewise: why the bank could not be saved
    ungrouped: str | None = None  # likewise: which channels share their units
    baselines: Sequence[Baseline] = ()
    discharges: Sequence[Alarm] = ()  # of the resting channels, as the monitor finds them
    standing: Sequence[Alarm] = ()  # conditions that other parts of the daemon find just now


class Rule(NamedTuple):
    severity: str
    start_s: float  # the condition must hold this long without a break
    end_s: float  # and be absent this long


RULES = {
    "no_data": Rule("critical", 0, 1),
    "loss": Rule("warning", 0, 0),  # the feed holds it for some seconds after each loss
    "wrong_rate": Rule("critical", 0, 2),
    "flat": Rule("critical", 0.5, 2),
    "clipping": Rule("warning", 0, 3),
    "hum": Rule("warning", 2, 3),
    "noise": Rule("warning", 2, 3),
    "interference": Rule("warning", 0, 2),
    "lag": Rule("warning", 1, 3),
    "overload": Rule("warning", 1, 3),
    "skipping": Rule("critical", 0, 5),
    "learner": Rule("warning", 0, 10),
    "misfit": Rule("warning", 0, 3),
    "decomposition": Rule("warning", 3, 3),
    "recording": Rule("critical", 0, 2),
    "bank": Rule("warning", 0, 0),
    "ungrouped": Rule("warning", 0, 10),
    "unit_lost": Rule("critical", 0, 1),
    "pulse": Rule("warning", 0, 2),
    "spared": Rule("warning", 0, 2),
    "unfamiliar": Rule("warning", 0, 0),  # the decoder has its own hysteresis
    "decoder_units": Rule("warning", 1, 1),
    "rate_high": Rule("warning", 1, 1),
    "rate_low": Rule("warning", 1, 1),
    "activity": Rule("warning", 5, 3),
    "discharge": Rule("critical", 0, 3),
    "silence": Rule("warning", 0, 0.5),
}
NOTICE_RULE = Rule("warning", 0, 1)  # for a driver's own kinds
NOTICE_KINDS = dict.fromkeys(("source_gone", "source_silent", "source_changed", "no_frames"), "no_data") | {
    "samples_lost": "loss"
}
FIRST_DATA_S = 5.0  # a board may take this long to boot
LEARNER_SILENT_S = 10.0  # a round on a large array takes some seconds
SHED = ("review", "review and learning", "review, learning and the deeper search of superpositions")

Key = tuple[str, int | None, int | None, int | None]


class Alarms:
    """Call `update` a few times a second. A subclass finds the conditions that hold."""

    def __init__(self, settings: AlarmSettings | None = None) -> None:
        self._settings = settings or AlarmSettings()
        self._active: dict[Key, Alarm] = {}
        self._turning: dict[Key, float] = {}  # since when a condition has disagreed with its alarm
        self._last = Health()

    @property
    def active(self) -> list[Alarm]:
        return list(self._active.values())

    def update(self, now: float, health: Health) -> list[Alarm]:
        """Return the alarms that start or end. `now` is in seconds, on a clock that never steps."""
        holding = {alarm.key: alarm for alarm in self._find(now, health)}
        self._last = health
        # A source that has gone may come back changed, and then there is something else to do about it.
        changes = [
            msgspec.structs.replace(alarm, sample=health.sample)
            for key, alarm in holding.items()
            if alarm.kind == "no_data" and self._active.get(key, alarm).remedy != alarm.remedy
        ]
        self._active |= {key: alarm for key, alarm in holding.items() if key in self._active}
        disagreeing = [key for key in self._active | holding if (key in holding) != (key in self._active)]
        self._turning = {key: self._turning.get(key, now) for key in disagreeing}
        for key in disagreeing:
            rule = RULES.get(key[0], NOTICE_RULE)
            if now - self._turning[key] >= (rule.start_s if key in holding else rule.end_s):
                del self._turning[key]
                if key in holding:
                    self._active[key] = holding[key]
                alarm = holding.get(key) or self._active.pop(key)
                changes.append(msgspec.structs.replace(alarm, active=key in holding, sample=health.sample))
        return changes

    def _over(self, value: float, limit: float, kind: str, channel: int | None = None) -> bool:
        return value > limit * (RELEASE if (kind, channel, None, None) in self._active else 1)

    def _find(self, now: float, health: Health) -> Iterator[Alarm]:
        raise NotImplementedError


class DaemonAlarms(Alarms):
    """Those that the daemon raises itself, so that no other process's death can silence them."""

    _data_at: float | None = None

    def _find(self, now: float, health: Health) -> Iterator[Alarm]:
        yield from self._source(now, health)
        yield from self._daemon(health)
        if health.running:
            yield from _shortfalls(health.verdicts)

    def _source(self, now: float, health: Health) -> Iterator[Alarm]:
        if health.running or self._data_at is None:
            self._data_at = now
        elif now - self._data_at > FIRST_DATA_S:
            yield new_alarm(
                "no_data", "No samples are arriving.", "Check the source's power, cable and program."
            )
        for kind, text in health.notices.items():
            yield told_alarm(NOTICE_KINDS.get(kind, kind), text)

    def _daemon(self, health: Health) -> Iterator[Alarm]:
        relief = "Close other programs, use fewer channels, or raise the daemon's priority."
        if self._over(health.lag_s, self._settings.lag_s, "lag"):
            yield new_alarm("lag", f"Firings are published {1000 * health.lag_s:.0f} ms late.", relief)
        if health.shed:
            paused = SHED[min(health.shed, len(SHED)) - 1]
            yield new_alarm("overload", f"The daemon cannot keep up, and has paused {paused}.", relief)
        if health.skipped_samples > self._last.skipped_samples:
            yield new_alarm(
                "skipping", "To catch up, the daemon passed over samples and their firings.", relief
            )
        if health.learner_restarts > self._last.learner_restarts:
            yield new_alarm(
                "learner",
                "The learner died and was restarted. Known units go on firing.",
                "If it happens again, check the free memory and the daemon's log.",
            )
        elif health.groups and health.learner_silent_s > LEARNER_SILENT_S:
            yield new_alarm(
                "learner",
                "The learner does not get to run, so no unit is learnt or followed. Known ones go on firing.",
                relief,
            )
        yield from health.standing
        # A flat channel has its own alarm, and one source usually reaches every channel.
        if interference := [what for what in health.interference if what.kind != "flat"]:
            yield new_alarm("interference", *told(interference))
        for group in health.misfits:
            yield new_alarm(
                "misfit",
                f"The units of group {group + 1} do not fit its signal, so their firings are in doubt.",
                "If the electrode was moved, wait while its new place is learnt. If this lasts, relearn.",
                group=group + 1,
            )
        for kind, problem in (
            ("recording", health.recording_problem),
            ("bank", health.bank_problem),
        ):
            if problem:
                yield told_alarm(kind, problem)


def _shortfalls(verdicts: Sequence[Verdict]) -> Iterator[Alarm]:
    for v in verdicts:
        if causes.Verdict(v.verdict, v.explained, v.cause, v.message, v.remedy).alarming:
            yield new_alarm(
                "decomposition", f"Group {v.group}: {v.verdict}. {v.message}", v.remedy, group=v.group
            )


def new_alarm(
    kind: str,
    message: str,
    remedy: str,
    channel: int | None = None,
    group: int | None = None,
    unit: int | None = None,
) -> Alarm:
    severity = RULES.get(kind, NOTICE_RULE).severity
    return Alarm(kind, True, message, remedy, severity, channel, group, unit)


def told_alarm(kind: str, text: str) -> Alarm:
    """Make an alarm of a message whose first sentence is the cause, and whose rest is the remedy."""
    cause, stop, remedy = text.partition(". ")
    return new_alarm(kind, cause + stop.strip(), remedy or "Check the source; `emgd devices` may say more.")
