"""What the learner knows of one group: its units, and the noise that they are seen against."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from emgd_dsp.arrays import F32

LEAD_MS = 8.0  # a unit's waveform starts this long before its steepest point
TAIL_MS = 20.0  # and ends this long after it: diseased MUPs have late satellites
MOST_UNITS = 32  # templates a group, published or not


@dataclass(frozen=True)
class Train:
    """How a unit fires, and how far its train can be trusted."""

    firings: int = 0  # in the stretch that was judged
    idi_mean_ms: float = 0.0  # error-filtered; 0 where there are too few intervals
    idi_sd_ms: float = 0.0
    valid: bool = False  # the fused verdict of the validity classifiers
    validity: float = 0.0  # their probability that the train is one unit's
    missed: float = 0.0  # estimated share of the unit's firings that the train lacks
    false: float = 0.0  # estimated share of the train that is not the unit's

    @property
    def regular(self) -> bool:
        """Whether its intervals are known well enough to say when the unit will fire."""
        return self.valid and self.missed < 0.5


@dataclass(frozen=True)
class Unit:
    """One template. Only a `published` one is a motor unit to the outside."""

    key: int  # names the template within its group, from its first day
    id: int  # the public id; 0 until it is first published
    published: bool
    active: bool  # False while it rests
    last_sample: int  # its latest known firing
    train: Train
    template: F32  # (channels, LEAD_MS + TAIL_MS at the working rate), LPD-filtered
    modes: F32  # (modes, channels, core): how the shape varies, each scaled to one deviation
    weight: float  # how many firings the template stands on
    threshold: float  # the certainty that a MUP needs to be assigned to it
    waveform: F32  # (channels, LEAD_MS + TAIL_MS at the source's rate), unfiltered, in microvolts
    pinned: bool = False  # a person merged or split it, which the learner does not undo
    banned: bool = False  # a person dropped it: it still explains the signal, but is never published


@dataclass(frozen=True)
class Bank:
    group: int  # index into the list of groups, from 0
    rate_hz: float
    whitening: F32  # (channels, taps): turns the LPD-filtered noise into white noise of unit variance
    units: tuple[Unit, ...]


class Change(NamedTuple):
    """Something that happened to a published unit."""

    kind: Literal["appeared", "changed", "merged", "split", "silent", "returned", "dropped"]
    unit: int
    other: int = 0  # merged: the unit that it became part of; split: the unit that came out of it
