"""Alarms: what is wrong, since when, and what to do. Each starts and ends with hysteresis."""

import math
import statistics
from collections import defaultdict, deque
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import msgspec

from emgd.config import AlarmSettings
from emgd.events import Alarm, Verdict
from emgd.interference import told
from emgd_dsp.arrays import Array
from emgd_dsp.records import Removed
from emgd_dsp.trust import causes

if TYPE_CHECKING:
    from emgd_dsp.quantify.quality import Quality

RELEASE = 0.8  # a level must fall to this share of its limit before its alarm can end
RATE_RELEASE = 0.95  # the same for firing rates, whose whole range is narrow
RATE_WINDOW_S = 2.0
MAX_WINDOW_FIRINGS = 256
CLIPPED_SHARE = 5e-4  # half a millisecond in a second; one sample at full scale may be a true peak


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
    decoder_alarms: Sequence[Alarm] = ()  # those that hold now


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
    "spared": Rule("warning", 0, 2),
    "unfamiliar": Rule("warning", 0, 0),  # the decoder has its own hysteresis
    "decoder_units": Rule("warning", 1, 1),
    "rate_high": Rule("warning", 1, 1),
    "rate_low": Rule("warning", 1, 1),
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
    """Call `observe` with the MUPs as they come, and `update` a few times a second."""

    def __init__(self, settings: AlarmSettings | None = None, judged: Health | None = None) -> None:
        """`judged` is what an earlier monitor saw last: its running totals are no news."""
        self._settings = settings or AlarmSettings()
        self._active: dict[Key, Alarm] = {}
        self._turning: dict[Key, float] = {}  # since when a condition has disagreed with its alarm
        self._last = judged or Health()
        self._data_at: float | None = None
        self._firings: dict[tuple[int, int], deque[int]] = defaultdict(
            lambda: deque(maxlen=MAX_WINDOW_FIRINGS)
        )
        self._group_heard: dict[int, int] = {}  # the sample of each group's latest MUP
        self._unit_heard: dict[int, int] = {}
        self._whole_since: int | None = None  # no samples are missing after this one

    @property
    def active(self) -> list[Alarm]:
        return list(self._active.values())

    def observe(self, mups: Array) -> None:
        """Take MUP rows, for the user's limits on rate and silence."""
        settings, watched = self._settings, self._settings.units
        if not (settings.min_rate_hz or settings.max_rate_hz or settings.silence_s is not None):
            return
        for sample, group, unit in mups[["sample", "group", "unit"]].tolist():
            self._group_heard[group] = sample
            if unit in watched:
                self._unit_heard[unit] = sample
            if unit and (unit in watched or not watched):
                self._firings[group, unit].append(sample)

    def update(self, now: float, health: Health) -> list[Alarm]:
        """Return the alarms that start or end. `now` is in seconds, on a clock that never steps."""
        found = [*self._source(now, health), *self._daemon(health)]
        if health.running:
            found += [*self._signal(health.quality), *self._limits(health), *_shortfalls(health.verdicts)]
        else:
            self._whole_since = None
        self._last = health
        holding = {alarm.key: alarm for alarm in found}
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

    def _source(self, now: float, health: Health) -> Iterator[Alarm]:
        if health.running or self._data_at is None:
            self._data_at = now
        elif now - self._data_at > FIRST_DATA_S:
            yield _alarm(
                "no_data", "No samples are arriving.", "Check the source's power, cable and program."
            )
        for kind, text in health.notices.items():
            yield _told(NOTICE_KINDS.get(kind, kind), text)

    def _daemon(self, health: Health) -> Iterator[Alarm]:
        relief = "Close other programs, use fewer channels, or raise the daemon's priority."
        if self._over(health.lag_s, self._settings.lag_s, "lag"):
            yield _alarm("lag", f"Firings are published {1000 * health.lag_s:.0f} ms late.", relief)
        if health.shed:
            paused = SHED[min(health.shed, len(SHED)) - 1]
            yield _alarm("overload", f"The daemon cannot keep up, and has paused {paused}.", relief)
        if health.skipped_samples > self._last.skipped_samples:
            yield _alarm("skipping", "To catch up, the daemon passed over samples and their firings.", relief)
        if health.learner_restarts > self._last.learner_restarts:
            yield _alarm(
                "learner",
                "The learner died and was restarted. Known units go on firing.",
                "If it happens again, check the free memory and the daemon's log.",
            )
        elif health.groups and health.learner_silent_s > LEARNER_SILENT_S:
            yield _alarm(
                "learner",
                "The learner does not get to run, so no unit is learnt or followed. Known ones go on firing.",
                relief,
            )
        yield from health.decoder_alarms
        # A flat channel has its own alarm, and one source usually reaches every channel.
        if interference := [what for what in health.interference if what.kind != "flat"]:
            yield _alarm("interference", *told(interference))
        for group in health.misfits:
            yield _alarm(
                "misfit",
                f"The units of group {group + 1} do not fit its signal, so their firings are in doubt.",
                "If the electrode moved, or the bank is from another place, relearn the group.",
                group=group + 1,
            )
        for kind, problem in (
            ("recording", health.recording_problem),
            ("bank", health.bank_problem),
            ("ungrouped", health.ungrouped),
        ):
            if problem:
                yield _told(kind, problem)

    def _signal(self, qualities: Sequence["Quality"]) -> Iterator[Alarm]:
        for channel, quality in enumerate(qualities, 1):
            for kind, fault, remedy in self._faults(channel, quality):
                yield _alarm(kind, f"Channel {channel} {fault}.", remedy, channel=channel)

    def _faults(self, channel: int, quality: "Quality") -> Iterator[tuple[str, str, str]]:
        if quality.flat:
            yield "flat", "is flat", "Check its electrode, its lead and the amplifier."
        if self._over(quality.clipped, CLIPPED_SHARE, "clipping", channel):
            yield "clipping", "is clipping", "Lower the gain, or draw the needle back a little."
        if self._over(quality.hum_uv, self._settings.hum_uv, "hum", channel):
            remedy = "Check the ground electrode, and move mains cables and chargers away."
            yield "hum", f"has {quality.hum_uv:.0f} uV of hum at {quality.mains_hz} Hz", remedy
        if self._over(quality.noise_uv, self._settings.noise_uv, "noise", channel):
            remedy = "Check the electrode's contact and the ground, or ask for a weaker contraction."
            yield "noise", f"has {quality.noise_uv:.0f} uV of noise between its MUPs", remedy

    def _limits(self, health: Health) -> Iterator[Alarm]:
        # Nothing can be said of firings in samples that were never looked at.
        missing = "samples_lost" in health.notices and "samples_lost" not in self._last.notices
        if self._whole_since is None or missing or health.skipped_samples > self._last.skipped_samples:
            self._whole_since = health.sample
        if health.rate_hz:
            yield from self._rates(health)
            yield from self._silences(health, self._whole_since)

    def _rates(self, health: Health) -> Iterator[Alarm]:
        low, high = self._settings.min_rate_hz or 0, self._settings.max_rate_hz or math.inf
        window_s = max(RATE_WINDOW_S, 6 / low if low else 0)  # three firings at half the lower limit
        for (group, unit), samples in list(self._firings.items()):
            while samples and samples[0] < health.sample - window_s * health.rate_hz:
                samples.popleft()
            if not samples:
                del self._firings[group, unit]
            if len(samples) < 3:
                continue  # a unit at rest has no rate
            # The median passes over missed firings and doublets.
            rate_hz = health.rate_hz / max(1, statistics.median(b - a for a, b in pairwise(samples)))
            for kind, excess, limit in (
                ("rate_high", rate_hz / high, f"above the limit of {high:g}"),
                ("rate_low", low / rate_hz, f"below the limit of {low:g}"),
            ):
                if excess > (RATE_RELEASE if (kind, None, group + 1, unit) in self._active else 1):
                    message = f"Unit {unit} fires at {rate_hz:.1f} Hz, {limit} Hz."
                    remedy = "Check the subject's effort, or change the limit under [alarms]."
                    yield _alarm(kind, message, remedy, group=group + 1, unit=unit)

    def _silences(self, health: Health, since: int) -> Iterator[Alarm]:
        if (limit_s := self._settings.silence_s) is None:
            return
        oldest = health.sample - limit_s * health.rate_hz
        remedy = "Check the subject and the electrode, or change silence_s under [alarms]."
        for unit in self._settings.units:
            if max(since, self._unit_heard.get(unit, 0)) < oldest:
                yield _alarm("silence", f"Unit {unit} has not fired for {limit_s:g} s.", remedy, unit=unit)
        for group in () if self._settings.units else range(health.groups):
            if max(since, self._group_heard.get(group, 0)) < oldest:
                message = f"Group {group + 1} has had no MUP for {limit_s:g} s."
                yield _alarm("silence", message, remedy, group=group + 1)


def _shortfalls(verdicts: Sequence[Verdict]) -> Iterator[Alarm]:
    for v in verdicts:
        if causes.Verdict(v.verdict, v.explained, v.cause, v.message, v.remedy).alarming:
            yield _alarm(
                "decomposition", f"Group {v.group}: {v.verdict}. {v.message}", v.remedy, group=v.group
            )


def _alarm(
    kind: str,
    message: str,
    remedy: str,
    channel: int | None = None,
    group: int | None = None,
    unit: int | None = None,
) -> Alarm:
    severity = RULES.get(kind, NOTICE_RULE).severity
    return Alarm(kind, True, message, remedy, severity, channel, group, unit)


def _told(kind: str, text: str) -> Alarm:
    """Make an alarm of a message whose first sentence is the cause, and whose rest is the remedy."""
    cause, stop, remedy = text.partition(". ")
    return _alarm(kind, cause + stop.strip(), remedy or "Check the source; `emgd devices` may say more.")
