"""The events about the signal itself, and about what is no motor unit."""

from emgd.events.base import Event, Trace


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


class Mark(Event):
    """A user's note on a moment."""

    topic = "mark"

    text: str
    sample: int
    time_s: float
