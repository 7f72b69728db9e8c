"""A template while it is being learnt, with its MUPs in the stretch at hand."""

from dataclasses import dataclass, field

import numpy as np

from emgd_dsp.arrays import F32, Array, Ints
from emgd_dsp.bank import Train
from emgd_dsp.learn.estimate import START, clipped_mean, deviations, fit_modes, trim_tails, white_cores
from emgd_dsp.learn.tune import T
from emgd_dsp.live.state import CORE, LEAD, MODES, TICK_RATE_HZ, TICKS

MOST_MUPS = 150  # a template gains little from more


def shifted(waveforms: F32, lag: int) -> F32:
    """Move waveforms so that what lay `lag` samples after the steepest point lies on it."""
    out = np.roll(waveforms, -lag, -1)
    out[..., slice(-lag, None) if lag > 0 else slice(0, -lag)] = 0
    return out


@dataclass(eq=False)
class Draft:
    template: F32
    modes: F32
    key: int = 0  # given when it is first kept
    id: int = 0
    published: bool = False
    active: bool = True
    weight: float = 0.0
    threshold: float = 0.5
    train: Train = field(default_factory=Train)
    last_sample: int = 0
    waveform: F32 = field(default_factory=lambda: np.zeros((0, 0), np.float32))
    contaminated: bool = False
    locked: bool = False  # it keeps a fixed lag to another, so it is a part of that one's MUP
    pinned: bool = False  # a person merged or split it, which the learner does not undo
    suspended: bool = False  # withheld until it is known whether the needle has moved
    banned: bool = False  # a person dropped it: it still explains the signal, but is never published
    shimmer: F32 = field(default_factory=lambda: np.zeros((0, 0, 0), np.float32))
    parent: int = 0  # the id of the unit that it was split from
    passes: int = 0  # how often it has been matched
    strikes: int = 0  # judgements in a row that went against it
    # Its firings in the stretch: when, their waveforms with the neighbours subtracted, and how clean each is.
    ticks: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    mups: F32 = field(default_factory=lambda: np.zeros((0, 0, 0), np.float32))
    clean: F32 = field(default_factory=lambda: np.zeros(0, np.float32))
    rows: Array = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def of(cls, ticks: Ints, mups: F32, clean: F32, whitening: F32) -> "Draft":
        modes = np.zeros((MODES, mups.shape[1], CORE), np.float32)
        draft = cls(np.zeros_like(mups[0]), modes, ticks=ticks, mups=mups, clean=clean)
        draft.estimate(whitening)
        return draft

    @property
    def times_s(self) -> Array:
        return self.ticks / TICK_RATE_HZ

    @property
    def peak(self) -> float:
        return float(np.abs(self.template).max())

    def shapes(self, whitening: F32) -> F32:
        return white_cores(self.mups, START, whitening)

    def energy(self, whitening: F32) -> float:
        """Of the template's core, in noise variances."""
        return float(np.sum(white_cores(self.template[None], START, whitening) ** 2))

    def keep(self, chosen: Array) -> None:
        self.ticks, self.mups, self.clean = self.ticks[chosen], self.mups[chosen], self.clean[chosen]

    def absorb(self, other: "Draft", lag: int) -> None:
        """Take over the firings of a draft whose sample `lag` after the steepest point is this one's."""
        self.ticks = np.concatenate([self.ticks, other.ticks + lag * TICKS])
        self.mups = np.concatenate([self.mups, shifted(other.mups, lag)])
        self.clean = np.concatenate([self.clean, other.clean])
        self.keep(np.argsort(self.ticks))

    def estimate(self, whitening: F32) -> None:
        """Renew the template and modes. What was known before counts as a few MUPs."""
        if len(self.ticks) < 2:
            return
        step = -(-len(self.ticks) // MOST_MUPS)
        mups, clean = np.ascontiguousarray(self.mups[::step]), self.clean[::step].copy()
        seen, memory = float(clean.sum()), min(self.weight / 3, T.memory) if self.train.regular or self.id else 0.0
        mean, variance = clipped_mean(mups, clean)
        # The slope of a whole MUP sums to zero. An offset, shared by overlapping templates, would grow each round.
        mean -= mean.mean(1, keepdims=True)
        trim_tails(mean, variance)
        self.template = mean + np.float32(memory / (memory + seen)) * (self.template - mean)
        self.weight = max(seen, 3 * memory)
        if not self.id:  # once a unit is published, its firing times keep their meaning
            lag = int(np.abs(self.template[:, LEAD - 40 : LEAD + 40]).max(0).argmax()) - 40
            if abs(lag) > 1 and np.abs(self.template[:, LEAD]).max() < 0.85 * self.peak:
                self.template, self.mups, mups = (shifted(each, lag) for each in (self.template, self.mups, mups))
                self.ticks, memory = self.ticks + lag * TICKS, 0.0
        rows = deviations(mups, self.template, self.modes, T.amp, T.warp)
        self.modes = fit_modes(rows, clean, memory, T.prior, T.edge, whitening)
