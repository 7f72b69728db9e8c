"""The alarms that need the samples or the firings, and so are raised by the monitor's process."""

import math
import statistics
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from itertools import pairwise

from emgd.config import AlarmSettings
from emgd.events import Alarm
from emgd.service.alarms import Alarms, Health, new_alarm, told_alarm
from emgd.service.baselines import activity_alarms
from emgd_dsp.arrays import Array
from emgd_dsp.quantify.quality import Quality

RATE_RELEASE = 0.95  # the same for firing rates, whose whole range is narrow
RATE_WINDOW_S = 2.0
MAX_WINDOW_FIRINGS = 256
CLIPPED_SHARE = 5e-4  # half a millisecond in a second; one sample at full scale may be a true peak


class SignalAlarms(Alarms):
    """Call `observe` with the MUPs as they come."""

    def __init__(self, settings: AlarmSettings | None = None) -> None:
        super().__init__(settings)
        self._firings: dict[tuple[int, int], deque[int]] = defaultdict(
            lambda: deque(maxlen=MAX_WINDOW_FIRINGS)
        )
        self._group_heard: dict[int, int] = {}  # the sample of each group's latest MUP
        self._unit_heard: dict[int, int] = {}
        self._whole_since: int | None = None  # no samples are missing after this one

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

    def _find(self, now: float, health: Health) -> Iterator[Alarm]:
        if health.ungrouped:
            yield told_alarm("ungrouped", health.ungrouped)
        if health.running:
            yield from self._signal(health.quality)
            yield from self._limits(health)
            yield from activity_alarms(health.quality, health.baselines)
            yield from health.discharges
        else:
            self._whole_since = None

    def _signal(self, qualities: Sequence[Quality]) -> Iterator[Alarm]:
        for channel, quality in enumerate(qualities, 1):
            for kind, fault, remedy in self._faults(channel, quality):
                yield new_alarm(kind, f"Channel {channel} {fault}.", remedy, channel=channel)

    def _faults(self, channel: int, quality: Quality) -> Iterator[tuple[str, str, str]]:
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
                    yield new_alarm(kind, message, remedy, group=group + 1, unit=unit)

    def _silences(self, health: Health, since: int) -> Iterator[Alarm]:
        if (limit_s := self._settings.silence_s) is None:
            return
        oldest = health.sample - limit_s * health.rate_hz
        remedy = "Check the subject and the electrode, or change silence_s under [alarms]."
        for unit in self._settings.units:
            if max(since, self._unit_heard.get(unit, 0)) < oldest:
                yield new_alarm("silence", f"Unit {unit} has not fired for {limit_s:g} s.", remedy, unit=unit)
        for group in () if self._settings.units else range(health.groups):
            if max(since, self._group_heard.get(group, 0)) < oldest:
                message = f"Group {group + 1} has had no MUP for {limit_s:g} s."
                yield new_alarm("silence", message, remedy, group=group + 1)
