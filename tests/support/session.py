"""The events of a long session, as a daemon would publish and log them."""

import math

from emgd import events
from emgd.storage import event_log

RATE_HZ, BEGAN_S = 10_000.0, 1_800_000_000


def activity_uv(time_s):
    """The muscle rests, but for the second half of each hour."""
    return 80 + 20 * math.sin(time_s / 200) if time_s % 3600 >= 1800 else 4.0


def session(seconds, channels=2, every_s=1, rates_a_status=2, run="a"):
    """Each hour has three units of its own, a mark, a minute of fibrillation, and a minute of a flat lead."""
    labels, groups = [f"lead {n + 1}" for n in range(channels)], [[n + 1] for n in range(channels)]
    flat = events.Alarm("flat", True, "Channel 1 is flat.", "Check it.", "critical", 1)
    for time_s in range(0, seconds, every_s):
        hour, within = divmod(time_s, 3600)
        stamp, sample = {"run": run, "sent_unix_s": BEGAN_S + time_s}, round(time_s * RATE_HZ)
        is_flat, levels = 600 <= within < 660, [activity_uv(time_s + 500 * n) for n in range(channels)]
        quality = [{"activity_uv": uv, "noise_uv": 3 + uv / 10, "hum_uv": 0, "flat": False} for uv in levels]
        quality[0] |= {"activity_uv": 0, "noise_uv": 0, "flat": True} if is_flat else {}
        about = {"labels": labels, "groups": groups, "quality": quality, "alarms": [flat] * is_flat}
        yield events.Status("running", "", "ward", "", time_s, RATE_HZ, sample=sample, **about, **stamp)
        if within == 1800:
            yield events.Mark(f"<b>turn</b> {hour}", sample, time_s, **stamp)
        if 1200 <= within < 1260:
            yield events.Spontaneous(1, "fibrillation", 6.0, 90.0, sample, time_s, **stamp)
        units = [events.UnitRate(1, 3 * hour + n, (7.0 + 2 * n) * (within >= 1800)) for n in (1, 2, 3)]
        for part in range(rates_a_status):
            yield events.Rate(sample, time_s + every_s * part / rates_a_status, units, [], **stamp)


def write_log(path, logged, run="a"):
    with path.with_name(path.name + event_log.SUFFIX).open("wb") as file:
        file.write(event_log.first_line({"run": run, "rate_hz": RATE_HZ, "first_sample": 0}))
        file.writelines(event_log.event_line(event.topic, events.encode(event)) for event in logged)
