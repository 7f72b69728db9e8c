"""A template while it is being learnt, with its MUPs in the segment at hand."""

import math
from dataclasses import dataclass, field

import numpy as np

from emgd_dsp.arrays import F32, F64, Array, Ints
from emgd_dsp.bank import ARRHYTHMIC, TAIL_MS, Train
from emgd_dsp.learn.estimate import fit_modes, fit_template
from emgd_dsp.learn.evidence import Timing, bursts, fit_rhythm
from emgd_dsp.learn.tuning import TUNING
from emgd_dsp.live.calibration import calibration, logistic
from emgd_dsp.live.certainty import MAX_MARGIN
from emgd_dsp.live.segment import cut_out
from emgd_dsp.live.state import (
    CORE,
    CORE_LEAD,
    CORE_START,
    MATCH,
    MODES,
    TICK_RATE_HZ,
    TICKS,
    TICKS_A_MS,
    ZONE_CHANNELS,
)

MAX_MUPS = 150  # on one channel; a template gains little from more
MIN_TO_RENEW = 8  # firings: a few chance matches must not move a resting unit's template or rhythm
MIN_IN_CORE = 0.5  # of a fast unit's energy
DOUBLETS = 0.015  # the share of short intervals that one unit may have
CORE_SAMPLES = slice(CORE_START, CORE_START + CORE)


def shifted(waveforms: F32, lag: int) -> F32:
    """Move waveforms so that what lay `lag` samples after the steepest point lies on it."""
    out = np.roll(waveforms, -lag, -1)
    out[..., slice(-lag, None) if lag > 0 else slice(0, -lag)] = 0
    return out


@dataclass(eq=False)
class CandidateUnit:
    # These are the fields of a bank's Unit, but the shapes are whitened.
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
    held: bool = False  # a controller relies on its id
    banned: bool = False
    rhythm: int = ARRHYTHMIC
    interval_ms: float = 150.0
    trust: float = 0.5
    site: int = 1

    shimmer: F32 = field(default_factory=lambda: np.zeros((0, 0, 0), np.float32))
    anchor: F32 | None = None  # its LPD-filtered template when its train was last beyond doubt
    parent: int = 0  # the id of the unit that it was split from
    passes: int = 0  # how often it has been matched since it was made or cut
    merits: int = 0  # judgements in a row that went for it
    strikes: int = 0  # judgements in a row that went against it
    distinct: bool = False  # the criterion has decided that it is no piece of another
    rivals: set[int] = field(default_factory=set)  # the keys of alike units that it has proved not to be
    presence_hz: float = 0.0  # its well-fitting firings a second of activity, when it was last looked at
    height: float = 0.0  # and how high their peaks were
    described: int = -(2**60)  # the sample at which its waveform and train were last renewed
    locked: bool = False  # it keeps a fixed lag to another, so it is a part of that one's MUP

    # Its firings in the segment, how clean each is for learning, and how likely their times are.
    matches: Array = field(default_factory=lambda: np.zeros(0, MATCH))
    ticks: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    clean: F32 = field(default_factory=lambda: np.zeros(0, np.float32))
    timing: Timing = field(default_factory=Timing)
    regularity: float = 0.0  # nats a firing by which its rhythm beats a Poisson process

    @classmethod
    def of(cls, ticks: Ints, mups: F32, clean: F32) -> "CandidateUnit":
        unit = cls(np.zeros_like(mups[0]), np.zeros((MODES, mups.shape[1], CORE), np.float32))
        unit.ticks, unit.clean = ticks, clean
        unit.estimate(mups, clean, 0.0)
        return unit

    @property
    def times_s(self) -> F64:
        return np.asarray(self.ticks / TICK_RATE_HZ, np.float64)

    @property
    def energy(self) -> float:
        """Of its template, in noise variances."""
        return float(np.vdot(self.template, self.template))

    @property
    def tiles(self) -> bool:
        """Whether it is a piece of some slow wave, such as the heart's, laid end to end: it has no spike."""
        core, energy = self.template[:, CORE_SAMPLES], self.energy
        if self.interval_ms < TAIL_MS / 2 and energy < TUNING.kept_energy:  # it may be all noise
            return True
        return self.interval_ms < TAIL_MS and float(np.vdot(core, core)) < MIN_IN_CORE * energy

    @property
    def memory(self) -> float:
        """How many MUPs its template counts as, beside new ones."""
        return min(self.weight / 3, TUNING.memory) if self.id else 0.0

    @property
    def channels(self) -> Ints:
        """Those on which it shows best, and on which its variation is modelled."""
        if len(self.template) <= ZONE_CHANNELS:
            return np.arange(len(self.template))
        return np.sort(np.argsort(np.square(self.template[:, CORE_SAMPLES]).sum(1))[-ZONE_CHANNELS:])

    @property
    def evidence(self) -> float:
        """How much likelier it made the segment, with every other template free to take its place."""
        margins = np.minimum(self.matches["margin"], TUNING.max_margin)
        return float(
            margins.sum() - TUNING.firing_cost * len(margins) - TUNING.burst_cost * bursts(self.ticks)
        )

    @property
    def features(self) -> F64:
        """What its whole train says of how far its firings can be trusted."""
        count = len(self.ticks)
        doubt = 1.01 - float(self.matches["posterior"].sum()) / count
        margin = float(np.minimum(self.matches["margin"], MAX_MARGIN).sum()) / count
        crowding = math.sqrt((self.timing.crowded + 0.1) / count)
        logs = map(math.log, [doubt, margin + 1, min(count, 40), min(self.energy, TUNING.clear_energy) + 1])
        return np.array([1.0, min(self.regularity, 1.0), crowding, *logs])

    @property
    def purity(self) -> float:
        """The share of right ones among the firings that it would give out, which are at least half."""
        certainties = np.sort(self.trust * logistic(self.matches["features"] @ calibration().firing))
        return float(certainties[min(np.searchsorted(certainties, 0.5), len(certainties) // 2) :].mean())

    def cores(self, residual: F32, channels: Ints, lag: int = 0) -> F32:
        """Its MUPs' cores with the neighbours subtracted, around `lag` samples after their times."""
        cores = cut_out(residual, self.ticks + lag * TICKS, channels, CORE_LEAD, CORE)
        modes = shifted(self.modes[:, channels], lag) if lag else self.modes[:, channels]
        cores += (self.matches["loadings"] @ modes.reshape(MODES, -1)).reshape(cores.shape)
        return cores + self.template[channels, CORE_START + lag : CORE_START + lag + CORE]

    def mups(self, residual: F32, chosen: Ints | None = None) -> tuple[F32, F32]:
        """Return the cleanest of its whole MUPs with the neighbours subtracted, and their weights."""
        chosen = np.arange(len(self.ticks)) if chosen is None else chosen
        chosen = chosen[np.argsort(-self.clean[chosen])[: round(MAX_MUPS / math.sqrt(len(residual)))]]
        mups = cut_out(residual, self.ticks[chosen])
        mups += self.template
        varied = self.matches["loadings"][chosen] @ self.modes.reshape(MODES, -1)
        mups[..., CORE_SAMPLES] += varied.reshape(len(chosen), len(residual), CORE)
        return mups, self.clean[chosen]

    def estimate(self, mups: F32, weights: F32, memory: float) -> None:
        """Renew the template and modes. What was known before counts as `memory` MUPs."""
        seen, mean = float(weights.sum()), fit_template(mups, weights)
        self.template = mean + np.float32(memory / (memory + seen)) * (self.template - mean)
        self.weight, old, self.modes = max(seen, 3 * memory), self.modes, np.zeros_like(self.modes)
        if self.energy > TUNING.faint:
            own = self.channels
            cores, core = mups[..., CORE_SAMPLES][:, own], self.template[own, CORE_SAMPLES]
            self.modes[:, own] = fit_modes(cores, weights, core, old[:, own], memory)

    def fit_rhythm(self) -> None:
        timing = self.timing = fit_rhythm(self.ticks)
        self.regularity = (timing.likelihood - timing.poisson) / max(1, len(self.ticks))
        if len(self.ticks) >= (MIN_TO_RENEW if self.id else 4):
            self.rhythm, self.interval_ms = timing.rhythm, timing.interval / TICKS_A_MS
            if len(self.matches):
                # A Poisson process has a quarter of its intervals short, and a unit only its doublets.
                single = 1 - 4 * ((timing.crowded - 1) / len(self.ticks) - DOUBLETS)
                self.trust = float(logistic(self.features @ calibration().train)) * min(max(single, 0), 1)
