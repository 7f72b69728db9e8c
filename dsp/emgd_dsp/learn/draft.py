"""A template while it is being learnt, with its MUPs in the stretch at hand."""

from dataclasses import dataclass, field

import numpy as np

from emgd_dsp.arrays import F32, F64, Array, Ints
from emgd_dsp.bank import Train
from emgd_dsp.learn.estimate import START, clipped_mean, deviations, fit_modes, trim_tails, white_cores
from emgd_dsp.live.state import CORE, LEAD, MATCH, MODES, TICK_RATE_HZ, TICKS
from emgd_dsp.validity.verdict import examine

MOST_MUPS = 150  # a template gains little from more
MEMORY = 10.0  # the most MUPs that an established template counts as
FEWEST_JUDGED = 5
SMALLEST = 1.0  # the size under which a template is not worth its time in the search
RECENTRE = 40  # samples within which the steepest point is looked for


def shifted(waveforms: F32, lag: int) -> F32:
    """Move waveforms so that what lay `lag` samples after the steepest point lies on it."""
    out = np.roll(waveforms, -lag, -1)
    out[..., slice(-lag, None) if lag > 0 else slice(0, -lag)] = 0
    return out


@dataclass(frozen=True)
class Background:
    """What templates are seen against in one stretch."""

    whitening: F32
    rms: F32  # of each channel's filtered signal
    seconds: float

    def size(self, draft: "Draft") -> float:
        """A template's peak over the signal's RMS, on the channel where that is greatest."""
        return float((np.abs(draft.template).max(1) / self.rms).max())

    def energy(self, draft: "Draft") -> float:
        """Of a template's core, in noise variances."""
        core = white_cores(draft.template[None], START, self.whitening)[0]
        return float(core @ core)


@dataclass(eq=False)
class Draft:
    # These are the fields of a bank's Unit.
    template: F32
    modes: F32
    key: int = 0
    id: int = 0
    published: bool = False
    active: bool = True
    weight: float = 0.0
    threshold: float = 0.0
    train: Train = field(default_factory=Train)
    last_sample: int = 0
    waveform: F32 = field(default_factory=lambda: np.zeros((0, 0), np.float32))
    pinned: bool = False
    banned: bool = False

    shimmer: F32 = field(default_factory=lambda: np.zeros((0, 0, 0), np.float32))
    pure: F32 | None = None  # its template when its train was last beyond doubt
    parent: int = 0  # the id of the unit that it was split from
    passes: int = 0  # how often it has been matched
    strikes: int = 0  # judgements in a row that went against it
    contaminated: bool = False
    locked: bool = False  # it keeps a fixed lag to another, so it is a part of that one's MUP
    suspended: bool = False  # withheld until it is known whether the needle has moved

    # Its firings in the stretch: when, their waveforms with the neighbours subtracted, and how clean each is.
    ticks: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    mups: F32 = field(default_factory=lambda: np.zeros((0, 0, 0), np.float32))
    clean: F32 = field(default_factory=lambda: np.zeros(0, np.float32))
    matches: Array = field(default_factory=lambda: np.zeros(0, MATCH))  # as the last pass found them

    @classmethod
    def of(cls, ticks: Ints, mups: F32, clean: F32, background: Background) -> "Draft":
        modes = np.zeros((MODES, mups.shape[1], CORE), np.float32)
        draft = cls(np.zeros_like(mups[0]), modes, ticks=ticks, mups=mups, clean=clean)
        draft.estimate(background)
        return draft

    @property
    def times_s(self) -> F64:
        return np.asarray(self.ticks / TICK_RATE_HZ, np.float64)

    @property
    def peak(self) -> float:
        return float(np.abs(self.template).max())

    def shapes(self, background: Background) -> F32:
        return white_cores(self.mups, START, background.whitening)

    def keep(self, chosen: Array) -> None:
        self.ticks, self.mups, self.clean = self.ticks[chosen], self.mups[chosen], self.clean[chosen]

    def absorb(self, other: "Draft", lag: int) -> None:
        """Take over the firings of a draft whose sample `lag` after the steepest point is this one's."""
        self.ticks = np.concatenate([self.ticks, other.ticks + lag * TICKS])
        self.mups = np.concatenate([self.mups, shifted(other.mups, lag)])
        self.clean = np.concatenate([self.clean, other.clean])
        self.keep(np.argsort(self.ticks))

    def judge(self, background: Background) -> None:
        if len(self.ticks) >= FEWEST_JUDGED:
            findings = examine(self.times_s, self.shapes(background))
            self.train, self.contaminated = findings.train, findings.contaminated
        elif not self.id:
            self.train, self.contaminated = Train(len(self.ticks)), False

    def estimate(self, background: Background) -> None:
        """Renew the template and modes. What was known before counts as a few MUPs."""
        if len(self.ticks) < 2:
            return
        step = -(-len(self.ticks) // MOST_MUPS)
        mups, clean = np.ascontiguousarray(self.mups[::step]), self.clean[::step].copy()
        seen, memory = (
            float(clean.sum()),
            min(self.weight / 3, MEMORY) if self.train.regular or self.id else 0.0,
        )
        mean, variance = clipped_mean(mups, clean)
        # The slope of a whole MUP sums to zero. An offset, shared by overlapping templates, would grow
        # each round.
        mean -= mean.sum(1, keepdims=True) / mean.shape[1]
        trim_tails(mean, variance)
        self.template = mean + np.float32(memory / (memory + seen)) * (self.template - mean)
        self.weight = max(seen, 3 * memory)
        if not self.id:  # once a unit is published, its firing times keep their meaning
            heights = np.abs(self.template[:, LEAD - RECENTRE : LEAD + RECENTRE]).max(0)
            lag = int(heights.argmax()) - RECENTRE
            if abs(lag) > 1 and heights[RECENTRE] < 0.85 * heights.max():
                self.template, self.mups, mups = (
                    shifted(each, lag) for each in (self.template, self.mups, mups)
                )
                self.ticks, memory = self.ticks + lag * TICKS, 0.0
        self.modes = fit_modes(
            deviations(mups, self.template, self.modes), clean, memory, background.whitening
        )
