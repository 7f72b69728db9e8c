"""What was kept out of the motor units, summed up and put into words."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import get_args

from emgd_dsp.records import Removed, Sighting, SpontaneousKind

SAME_RATE = 0.08
MAINS_HZ = (50, 60, 100, 120)
PHONE_HZ = 216.7  # GSM's frames
SPONTANEOUS = get_args(SpontaneousKind)
GROUND = "Check the ground electrode, and move mains cables, lamps and chargers away."
REMEDIES = {
    "tone": "Move motors, pumps and switching supplies away.",
    "jumps": "Fix the cable and the electrodes, and keep cautery and stimulators away.",
    "flat": "Check the electrode, its lead, and the amplifier's gain.",
    "gain": "Amplitudes from then on are on another scale.",
    "contact": "Check that contact and its lead.",
    "bad": "Press the grid down there, or renew its paste. The contact is taken back when it recovers.",
}
UNMEASURED = {
    "flat": "a signal that stands still",
    "gain": "a change of gain",
    "contact": "a change of contact",
    "bad": "a bad contact",
}


@dataclass(frozen=True)
class Source:
    """One thing that is no motor unit, over a whole recording. Its channel counts from 0."""

    channel: int
    kind: str
    first_s: float
    last_s: float
    present_s: float
    rate_hz: float  # this and the size are means over that time; 0 where there is none
    size_uv: float
    lost_s: float

    @property
    def spontaneous(self) -> bool:
        return self.kind in SPONTANEOUS


class Tally:
    """Adds up sightings, each source's in order of time."""

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._sources: dict[tuple[int, str], list[Source]] = {}

    def add(self, sightings: Iterable[Sighting]) -> None:
        for start, stop, (channel, kind, rate_hz, size_uv, lost_s) in sightings:
            start_s, stop_s = start / self._rate_hz, stop / self._rate_hz
            like = self._sources.setdefault((channel, kind), [])
            same = (kind == "tone" or abs(rate_hz - old.rate_hz) <= SAME_RATE * rate_hz for old in like)
            at = next((at for at, is_same in enumerate(same) if is_same), len(like))
            old = like.pop(at) if at < len(like) else Source(channel, kind, start_s, start_s, 0, 0, 0, 0)
            present_s = old.present_s + max(0.0, stop_s - max(start_s, old.last_s))
            share = 1 - old.present_s / present_s if present_s else 1
            new = replace(
                old,
                last_s=max(old.last_s, stop_s),
                present_s=present_s,
                rate_hz=old.rate_hz + share * (rate_hz - old.rate_hz),
                size_uv=old.size_uv + share * (size_uv - old.size_uv),
                lost_s=old.lost_s + lost_s,
            )
            like.insert(at, new)

    def sources(self) -> tuple[Source, ...]:
        return tuple(source for _, like in sorted(self._sources.items()) for source in like)


def found(what: Removed | Source) -> str:
    size, rate = f"{what.size_uv:.0f} uV", f"{what.rate_hz:.4g} Hz"
    if what.kind == "jumps" or what.kind in UNMEASURED:
        return UNMEASURED.get(what.kind, f"jumps or bursts of {size}")
    name = {"tone": "a tone", "train": "a clock-like train"}.get(what.kind, what.kind)
    return f"{name} of {size}{' RMS' * (what.kind in ('hum', 'tone'))} at {rate}"


def done(what: Removed | Source) -> str:
    if what.kind in ("hum", "tone", "pulses"):
        return "subtracted"
    if what.kind == "bad":
        return "left out"
    if what.kind in ("gain", "contact"):
        return "followed with the same units"
    return "counted as lost" if what.kind in ("jumps", "flat") else "kept out of the units"


def remedy(what: Removed | Source) -> str:
    if what.kind in REMEDIES:
        return REMEDIES[what.kind]
    if abs(what.rate_hz / PHONE_HZ - 1) < 0.01:
        return "Move mobile phones away from the leads."
    if any(abs(what.rate_hz / mains - 1) < 0.01 for mains in MAINS_HZ):
        return GROUND
    return "If a stimulator or a pacemaker is not the cause, switch nearby devices off in turn."


def told(interference: Sequence[Removed | Source]) -> tuple[str, str]:
    """Return what was found and done, and what to try. Each kind is named once, by its largest."""
    largest = {what.kind: what for what in sorted(interference, key=lambda what: what.size_uv)}
    findings: dict[tuple[int, ...], list[str]] = {}  # by the channels that have them
    for kind, what in reversed(largest.items()):
        channels = tuple(sorted({other.channel + 1 for other in interference if other.kind == kind}))
        findings.setdefault(channels, []).append(f"{found(what)}, {done(what)}")
    sentences = []
    for channels, own in findings.items():
        listed = ", ".join(map(str, channels))
        subject = f"Channel {listed} has" if len(channels) == 1 else f"Channels {listed} have"
        sentences.append(f"{subject} {'; '.join(own)}.")
    return " ".join(sentences), " ".join(dict.fromkeys(map(remedy, reversed(largest.values()))))
