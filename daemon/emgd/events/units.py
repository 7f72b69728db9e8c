"""The events about motor units and their firings."""

import msgspec

from emgd.events.base import Event, Figures, Trace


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


class Site(Event):
    """The needle has moved. The units from now on are those of another site."""

    topic = "site"

    group: int
    site: int  # counts from 1; an earlier number means that its units have come back
    sample: int
    time_s: float
