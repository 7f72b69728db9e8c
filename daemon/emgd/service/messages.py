"""What passes between the daemon and its side processes, beside events."""

from pathlib import Path
from typing import Any

from msgspec import Struct

from emgd.config import AlarmSettings, DriveSettings
from emgd.events import Alarm, Figures, Unit, Verdict
from emgd.protocol import Request
from emgd.service.alarms import Health
from emgd_drivers.source import StreamInfo
from emgd_dsp.records import Sighting
from emgd_dsp.settings import DecompositionSettings

Groups = tuple[tuple[int, ...], ...]


class Tick(Struct):
    """To the learner and the monitor, twenty times a second."""

    sample: int  # one past the newest
    host_s: float  # when that sample was due
    mups: bytes  # MUP rows since the last tick; bytes pickle many times faster than an array
    wanted: frozenset[str]  # the topics that have a subscriber
    shed: int
    recording: bool = False  # which keeps every event
    held: frozenset[int] = frozenset()


class StartLearner(Struct):
    """Comes with the ring."""

    info: StreamInfo
    groups: Groups
    settings: DecompositionSettings
    banks: list[bytes]
    next_id: int
    names: dict[int, str]
    bank_path: Path | None
    restarted: bool
    held: frozenset[int] = frozenset()


class AttachRaw(Struct):
    """To the learner, with the ring of the samples before cleaning."""


class Command(Struct):
    ticket: int
    request: Request


class Answer(Struct):
    ticket: int
    result: Any = None
    error: str | None = None


class LearnerState(Struct):
    """Once a second from the moment that its kernels are ready."""

    skipped_review_samples: int = 0
    bank_problem: str | None = None
    verdicts: list[Verdict] = []


class NewBank(Struct):
    """One message, so that subscribers hear of a unit before its first firing, or of neither."""

    group: int
    packed: Any  # None where only the rest has changed
    bank: bytes | None  # pickled; the daemon only keeps it, for the next learner
    next_id: int
    misfit: bool
    units: list[Unit]


class Sighted(Struct):
    """From the learner: repeating shapes that are no motor unit, and changes of gain or contact."""

    sightings: list[Sighting]


class OnSkin(Struct):
    """From the learner: the signal has shown that the groups are surface grids."""


class AttachCleaned(Struct):
    """To the monitor after Attach, with the ring of cleaned samples."""


class StartMonitor(Struct):
    alarms: AlarmSettings
    smoothing_s: float
    drive: DriveSettings


class Attach(Struct):
    """To the monitor and the decoder, with the ring."""

    info: StreamInfo
    groups: Groups
    finding: bool = False  # the monitor is to find the groups, and answer with `Grouped`
    needles: bool = True  # they are being decomposed as such, so the monitor checks their grouping


class Grouped(Struct):
    """From the monitor: the groups that the signal shows. From the learner: those that it now works on."""

    groups: Groups


class Checkup(Struct):
    """To the monitor, a few times a second."""

    now: float
    health: Health  # all but the signal's quality
    units: dict[int, int]  # each one's group, from 1
    last: bool  # a recording has ended, so its end is to be judged now


class Findings(Struct):
    """From the monitor, once a second."""

    quality: list[Figures]
    alarms: list[Alarm]  # those in force, in their latest words
    settled: bool  # it has watched long enough for every lasting condition to have raised its alarm
    last: bool
