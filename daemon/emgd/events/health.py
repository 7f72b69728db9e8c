"""The events about the daemon's state."""

import msgspec

from emgd.events.base import Event, Figures


class Alarm(Event):
    """A condition started or ended. `kind`, `channel`, `group` and `unit` together name it."""

    topic = "alarm"

    kind: str
    active: bool
    message: str  # what is wrong
    remedy: str  # what to do
    severity: str = "warning"
    channel: int | None = None
    group: int | None = None
    unit: int | None = None
    sample: int = 0

    @property
    def key(self) -> tuple[str, int | None, int | None, int | None]:
        return self.kind, self.channel, self.group, self.unit


class Decoder(msgspec.Struct, frozen=True):
    file: str
    movements: list[str]
    previous: str | None = None  # the file of the one that `revert` goes back to


class AuxChannel(msgspec.Struct, frozen=True):
    channel: int
    label: str
    unit: str
    digital: bool


class Verdict(msgspec.Struct, frozen=True):
    """How far a group's last seconds were decomposed."""

    group: int
    verdict: str  # complete, partial, failed, empty or learning
    explained: float | None  # the share of the signal's spikes that its units explain
    cause: str | None
    message: str
    remedy: str


class Baseline(msgspec.Struct, frozen=True):
    """A channel's usual activity. An alarm starts when it is left by the factor."""

    channel: int
    activity_uv: float
    resting: bool  # then any discharge raises one
    factor: float


class Status(Event):
    """The daemon's health, once a second from start-up."""

    topic = "status"

    state: str  # waiting or running
    detail: str = ""  # what it waits for
    source: str = ""
    version: str = ""
    uptime_s: float = 0.0
    rate_hz: float | None = None  # as the source declares it
    true_rate_hz: float | None = None  # by the host's clock
    labels: list[str] = []
    groups: list[list[int]] = []  # each group's channels
    decomposing: bool = False
    sample: int = 0  # one past the newest sample
    lost_samples: int = 0  # never arrived; a running total, counted once for all channels
    skipped_samples: int = 0  # arrived, but passed over in overload
    skipped_review_samples: int = 0
    shed: int = 0  # overload: 1 stops review, 2 learning too, 3 also searches less deep
    lag_s: float = 0.0  # the furthest behind the source in the last second
    latency_ms: float | None = None  # median, from a firing's sample reaching the host to its sending
    load: float = 0.0  # the share of the last second that the hot loop worked
    units: int = 0
    learner_restarts: int = 0
    quality: list[Figures] = []  # one a channel
    alarms: list[Alarm] = []  # those in force
    recording: str | None = None  # the folder being written
    decoder: Decoder | None = None
    verdicts: list[Verdict] = []  # one a group, while the learner runs
    aux: list[AuxChannel] = []  # the channels that are not EMG
    held: list[int] = []  # the units that the user chose
    baselines: list[Baseline] = []
    layouts: list[list[tuple[int, int]]] = []  # one a group: each contact's row and column, if it is a grid
