"""What the learner knows of one group: its units, and the noise that they are seen against."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from emgd_dsp.arrays import F32

LEAD_MS = 8.0  # a unit's waveform starts this long before its steepest point
TAIL_MS = 20.0  # and ends this long after it: diseased MUPs have late satellites
MAX_UNITS = 192  # templates a group, published or not
MAX_LOCAL_UNITS = 48  # and on channels that are searched together

# The ways in which a unit may fire, from steady to a Poisson process: the CV of its intervals, the share of
# its firings that go unseen, the share of intervals that follow no pattern (doublets, errors, rests), and
# the share that lie within a pair of firings, as in tremor. Saved banks name these rows by number.
RHYTHMS = np.array(
    [
        (0.11, 0.05, 0.02, 0.0),
        (0.16, 0.06, 0.03, 0.0),
        (0.23, 0.08, 0.04, 0.0),
        (0.33, 0.08, 0.06, 0.0),
        (0.5, 0.08, 0.1, 0.0),
        (0.16, 0.3, 0.06, 0.0),
        (0.26, 0.3, 0.08, 0.0),
        (0.2, 0.06, 0.06, 0.35),
        (1.0, 0.0, 0.2, 0.0),
    ]
)
USUAL_RHYTHM, FIRST_LOOSE_RHYTHM, ARRHYTHMIC = 2, 4, len(RHYTHMS) - 1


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
    rhythm: int = ARRHYTHMIC  # how regularly it fires: a row of RHYTHMS
    interval_ms: float = 150.0  # the mean IDI from which its firing prior starts
    trust: float = 1.0  # a factor of each firing's certainty, from how the whole train looks
    head: int = 0  # the key of its unit's first template, if it is a further shape of that unit
    site: int = 1  # counts the needle's moves, in its group


@dataclass(frozen=True)
class Bank:
    group: int  # index into the list of groups, from 0
    rate_hz: float
    whitening: F32  # (channels, taps): turns the mixed noise into white noise of unit variance
    units: tuple[Unit, ...]
    mixing: F32  # (channels, channels): takes out of the LPD-filtered noise what the channels share
    error: float = 1.0  # how far MUPs stray from their templates and modes, over what is usual

    @property
    def grid(self) -> bool:
        """Whether it is a surface grid's, with a grid's templates and modes.

        `whitening` is then (lags, contacts, contacts), `mixing` is empty, and `error` is the noise's power.
        """
        return self.whitening.ndim == 3

    def published(self) -> dict[int, Unit]:
        """Its motor units, by id."""
        return {unit.id: unit for unit in self.units if unit.published}

    def with_units(self, units: Iterable[Unit]) -> "Bank":
        return replace(self, units=tuple(sorted(units, key=lambda unit: unit.id)))


class Change(NamedTuple):
    """Something that happened to a published unit."""

    kind: Literal["appeared", "changed", "merged", "split", "silent", "returned", "dropped"]
    unit: int
    other: int = 0  # merged: the unit that it became part of; split: the unit that came out of it
