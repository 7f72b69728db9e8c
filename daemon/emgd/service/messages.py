"""What passes between the daemon and its side processes, beside events."""

from pathlib import Path
from typing import Any

from msgspec import Struct

from emgd.alarms import AlarmSettings, Health
from emgd.events import Alarm, Figures, Unit
from emgd.protocol import Request
from emgd_drivers.source import StreamInfo
from emgd_dsp.settings import DecompositionSettings

Groups = tuple[tuple[int, ...], ...]


class Tick(Struct):
    """To both, twenty times a second."""

    sample: int  # one past the newest
    host_s: float  # when that sample was due
    mups: bytes  # MUP rows since the last tick; bytes pickle many times faster than an array
    wanted: frozenset[str]  # the topics that have a subscriber
    shed: int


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


class NewBank(Struct):
    """One message, so that subscribers hear of a unit before its first firing, or of neither."""

    group: int
    packed: Any  # None where only the rest has changed
    bank: bytes | None  # pickled; the daemon only keeps it, for the next learner
    next_id: int
    misfit: bool
    units: list[Unit]


class StartMonitor(Struct):
    alarms: AlarmSettings
    smoothing_s: float


class Attach(Struct):
    """To the monitor, with the ring."""

    info: StreamInfo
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
