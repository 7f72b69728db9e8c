"""The user's baselines: an alarm when a channel's activity leaves its own, or a resting muscle discharges."""

from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from emgd.events import Alarm, Baseline
from emgd.service.alarms import new_alarm
from emgd_drivers.stream.ring import Ring
from emgd_dsp.arrays import F32
from emgd_dsp.quantify.quality import Quality, window_deviations

EPOCH_S = 0.05  # a MUP falls into one of these, or two
LEAST_EPOCHS = 4  # that are judged at a time
SPIKE = 2.0  # a window holds a spike if it is this many times over the limit, which noise never is
SPIKES, SPIKES_WITHIN_S = 3, 2.0  # epochs with one; fewer may be a single click


class RestWatch:
    """Follows every sample of the resting channels, so that no short burst falls between two looks."""

    def __init__(self) -> None:
        self._judged_to = 0
        self._spikes: dict[Baseline, deque[int]] = defaultdict(lambda: deque(maxlen=SPIKES))

    def alarms(self, ring: Ring, rate_hz: float, baselines: Sequence[Baseline]) -> Iterator[Alarm]:
        resting, head = [each for each in baselines if each.resting], ring.head
        for gone in self._spikes.keys() - resting:
            del self._spikes[gone]
        if not resting:
            self._judged_to = head
            return
        start = max(self._judged_to or head, ring.tail)
        if head - start < LEAST_EPOCHS * EPOCH_S * rate_hz:
            self._judged_to = start
            return
        self._judged_to = head
        samples = ring.read(start, head, [each.channel - 1 for each in resting])
        for baseline, channel in zip(resting, samples.T, strict=True):
            deviations, spikes = window_deviations(channel, rate_hz), self._spikes[baseline]
            limit_uv = baseline.factor * baseline.activity_uv
            places = start + np.flatnonzero(deviations > SPIKE * limit_uv) * (head - start) / len(deviations)
            for epoch in np.unique(places // (EPOCH_S * rate_hz)).astype(int).tolist()[-SPIKES:]:
                if epoch not in spikes:
                    spikes.append(epoch)
            held = deviations[np.isfinite(deviations)]
            # By the median, since a single spike can double the mean.
            is_loud = len(held) and np.median(held) > limit_uv
            if is_loud or (len(spikes) == SPIKES and head / rate_hz - spikes[0] * EPOCH_S < SPIKES_WITHIN_S):
                yield new_alarm(
                    "discharge",
                    f"Channel {baseline.channel} was at rest, and is discharging.",
                    "Look at the patient, and at the trace. If this is expected, clear its baseline.",
                    channel=baseline.channel,
                )


def with_cleaned_activity(qualities: Sequence[Quality], cleaned: F32, rate_hz: float) -> list[Quality]:
    """Measure the activity anew on (samples, channels) without interference, which is no muscle's."""
    renewed = []
    for quality, channel in zip(qualities, cleaned.T, strict=False):
        held = (deviations := window_deviations(channel, rate_hz))[np.isfinite(deviations)]
        renewed.append(
            replace(quality, activity_uv=float(np.sqrt(np.mean(held**2)))) if len(held) else quality
        )
    return renewed


def activity_alarms(qualities: Sequence[Quality], baselines: Sequence[Baseline]) -> Iterator[Alarm]:
    for baseline in baselines:
        if baseline.resting or baseline.channel > len(qualities):
            continue
        activity_uv = qualities[baseline.channel - 1].activity_uv
        if not 1 / baseline.factor <= activity_uv / baseline.activity_uv <= baseline.factor:
            side = "above" if activity_uv > baseline.activity_uv else "below"
            yield new_alarm(
                "activity",
                f"Channel {baseline.channel}'s activity is {activity_uv:.3g} uV, "
                f"{side} its baseline of {baseline.activity_uv:.3g} uV.",
                "Look at the patient and the electrode. If this is the new normal, set the baseline again.",
                channel=baseline.channel,
            )
