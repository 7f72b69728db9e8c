"""The events that the daemon publishes: two ZeroMQ frames, the topic and then a msgpack map.

Channels, groups and units count from 1. Later releases may add fields and topics, so readers
ignore what they do not know.
"""

from collections.abc import Mapping
from typing import ClassVar, Self

import msgspec
import numpy as np
from numpy.typing import ArrayLike, NDArray

from emgd.text import unicode_within

VERSION = 1

Figures = dict[str, int | float | bool | None]  # named in docs/reference/events.md


class Trace(msgspec.Struct, frozen=True):
    """An array of microvolts: little-endian float32, the last index running fastest."""

    shape: tuple[int, ...]
    data: bytes

    @classmethod
    def of(cls, values: ArrayLike) -> Self:
        array = np.asarray(values, "<f4")
        return cls(array.shape, array.tobytes())

    @property
    def array(self) -> NDArray[np.float32]:
        return np.frombuffer(self.data, "<f4").reshape(self.shape)

    def __repr__(self) -> str:
        return f"Trace(shape={self.shape})"


class Event(msgspec.Struct, kw_only=True):
    """What every event holds. The daemon fills these in as it sends."""

    topic: ClassVar[str]

    v: int = VERSION
    run: str = ""  # names this start of the daemon
    seq: int = 0  # counts up within the topic
    sent_unix_s: float = 0.0


class Firing(Event):
    """A validated unit fired."""

    topic = "firing"

    group: int
    unit: int
    sample: int  # the MUP's steepest point, on the source's counter
    time_s: float
    certainty: float
    superimposed: bool
    host_s: float  # when that sample reached the host, on time.monotonic(), which is also LSL's clock


class Mup(Event):
    """Any detected MUP, sent once its waveform is complete."""

    topic = "mup"

    group: int
    unit: int | None
    sample: int
    time_s: float
    certainty: float
    superimposed: bool
    host_s: float
    waveform: Trace  # (the group's channels, samples), unfiltered
    center: int  # the index of `sample` in the waveform


class Train(msgspec.Struct, frozen=True):
    """How a unit fires, and how far its train can be trusted."""

    firings: int  # in the stretch that was judged
    rate_hz: float  # 0 where there are too few intervals
    idi_mean_ms: float
    idi_sd_ms: float
    valid: bool
    validity: float  # the probability that the train is one unit's
    missed: float  # estimated share of the unit's firings that the train lacks; 1 if unknown
    false: float  # estimated share of the train that is not the unit's; 1 if unknown


class Unit(Event):
    """The whole state of a unit, so it is safe to hear one twice."""

    topic = "unit"

    group: int
    unit: int
    change: str  # appeared, changed, merged, split, silent, returned, dropped, renamed, held or current
    other: int | None = None  # merged: the unit that it became part of; split: the one that came out of it
    name: str | None = None
    active: bool = False  # False while it rests
    last_sample: int = 0
    template: Trace | None = None  # (the group's channels, samples), unfiltered; None once it is gone
    center: int = 0  # the index of the steepest point in the template
    shimmer: Trace | None = None  # (recent MUPs, channels, samples), aligned with the template
    measures: Figures = {}
    train: Train | None = None
    notes: dict[str, str] = {}  # why `duration`, `jiggle` or the train's `errors` are not given
    channels: list[int] = []  # of the source: those on which it is large
    best_shimmer: Trace | None = None  # an array has this for `shimmer`: (recent MUPs, samples)
    site: int = 1  # as in `site` events
    held: bool = False  # the user chose it, so it is never merged, split or dropped

    @property
    def gone(self) -> bool:
        return self.change in ("merged", "dropped")


class Revision(Event):
    """Hindsight changed a firing. An added one has no `old_unit`, a withdrawn one no `unit`."""

    topic = "revision"

    group: int
    old_unit: int | None
    old_sample: int
    unit: int | None
    sample: int
    time_s: float
    certainty: float


class UnitRate(msgspec.Struct, frozen=True):
    group: int
    unit: int
    rate_hz: float


class Rate(Event):
    topic = "rate"

    sample: int
    time_s: float
    units: list[UnitRate]
    drive_hz: list[float]  # one a group: the sum of its units' rates
    drive: list[float] = []  # the same from 0 to 1, and with less delay: for proportional control


class Movement(Event):
    """The decision for one window."""

    topic = "movement"

    movement: str  # "rest" or a name; simultaneous ones are joined by " + "
    confidence: float
    speed: float
    sample: int  # one past the window's last sample
    time_s: float
    movements: list[str] = []
    raw: str = "rest"  # the classifier's decision, before rejection and the vote
    rejected: bool = False
    fault: str | None = None  # lost, flat, railed, units, adapting or decoder; the movement is then rest
    channel: int | None = None  # the faulty one
    window_s: float = 0.0
    processing_s: float = 0.0
    host_s: float = 0.0
    spared: list[int] = []  # faulty channels that it was decided without
    turn: float | None = None  # of a ring: by how many channels the signal has moved up since calibration
    unfamiliar: bool = False  # the signal has been unlike the calibration for some seconds of use


class Cue(Event):
    """What the subject is asked to do, in a calibration or a test."""

    topic = "cue"

    task: str  # calibration, adapt or test
    phase: str  # prepare, contract, rest or done
    movement: str | None = None  # the one to make now
    next: str | None = None
    duration_s: float = 0.0
    level: tuple[float, float] = (0.0, 0.0)  # the effort, from 0 to 1, at the phase's start and end
    progress: float | None = None  # of a test's trial, from 0 to 1
    step: int = 0
    steps: int = 0
    text: str = ""
    sample: int = 0
    failed: bool = False  # with `done`: the task did not come off, and `text` says why


class Site(Event):
    """The needle has moved. The units from now on are those of another site."""

    topic = "site"

    group: int
    site: int  # counts from 1; an earlier number means that its units have come back
    sample: int
    time_s: float


class Mark(Event):
    """A user's note on a moment."""

    topic = "mark"

    text: str
    sample: int
    time_s: float


class Aux(Event):
    """The latest value of a channel that is not EMG."""

    topic = "aux"

    channel: int  # counts on after the EMG's channels
    label: str
    unit: str
    value: float
    sample: int
    time_s: float


class Trigger(Event):
    """An edge of a two-level channel, or of a device's digital input."""

    topic = "trigger"

    channel: int  # as in `aux`
    label: str
    rising: bool
    sample: int  # the first one at the new level
    time_s: float
    host_s: float


class Signal(Event):
    """The trace reduced for drawing: each bin's extremes, so that peaks survive. NaN where it was lost."""

    topic = "signal"

    sample: int  # the first bin's first sample
    rate_hz: float
    bin_samples: int
    low: Trace  # (bins, channels)
    high: Trace


class Raw(Event):
    """Every sample, as it came. NaN where it was lost; after a long gap `sample` jumps."""

    topic = "raw"

    sample: int  # the first one
    rate_hz: float
    samples: Trace  # (samples, channels)


class Cleaned(Event):
    """Every sample as it was decomposed: without interference, and NaN where it was lost or ruined."""

    topic = "cleaned"

    sample: int  # the first one
    rate_hz: float
    samples: Trace  # (samples, channels)


class Interference(Event):
    """Something from outside the muscle was kept out of the units. Repeated while it lasts."""

    topic = "interference"

    channel: int
    kind: str  # hum, tone, pulses, train, jumps, flat, gain or contact
    rate_hz: float  # 0 for what does not repeat
    size_uv: float
    lost_s: float  # of signal, since the last such event
    sample: int  # up to which it has been seen
    time_s: float


class Spontaneous(Event):
    """A muscle fibre discharges by itself. It is a finding, and no motor unit. Repeated while it lasts."""

    topic = "spontaneous"

    channel: int
    kind: str  # fibrillation, positive sharp wave or repetitive discharge
    rate_hz: float
    size_uv: float
    sample: int  # its latest known discharge
    time_s: float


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


TOPICS: Mapping[str, type[Event]] = {
    kind.topic: kind
    for kind in (
        *(Firing, Mup, Unit, Site, Revision, Rate, Movement, Cue, Mark, Signal, Raw, Cleaned),
        *(Interference, Spontaneous, Alarm, Status, Aux, Trigger),
    )
}

_encode = msgspec.msgpack.Encoder().encode
_DECODERS = {topic: msgspec.msgpack.Decoder(kind) for topic, kind in TOPICS.items()}


def encode(message: object) -> bytes:
    try:
        return _encode(message)
    except UnicodeEncodeError:  # it names a path that is not UTF-8
        return _encode(unicode_within(msgspec.to_builtins(message, builtin_types=[bytes])))


def decode(topic: str, body: bytes) -> Event:
    """Raises KeyError for an unknown topic, and msgspec.DecodeError for a bad body."""
    return _DECODERS[topic].decode(body)
