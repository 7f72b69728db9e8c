"""What is simulated: the muscle, the effort, the electrode and the amplifier."""

import functools
import math
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from emgd_dsp.errors import DataError
from emgd_dsp.settings import HIGHEST_RATE_HZ, MAX_CHANNELS

Muscle = Literal["normal", "myopathic", "neurogenic"]
Electrode = Literal["needle", "grid"]
Profile = Literal["steady", "ramp", "rest", "trapezoid", "grips"]

MODERATE_EFFORT = 0.3  # recruits every clear unit
DRIFT_REACH_MM = 0.3  # a drifting needle turns back here, so that a long record keeps its units
NEEDLE_CONTACTS = 16  # up to so many contacts lie inside the same units; a longer electrode is an array
ARRAY_SPAN = 4
GRIP_EDGE_S = 0.08  # force rises and falls over about this time in a quick grip
GRIP_VARIATION = 0.2  # no two grips are alike: the range of their start, length and strength
GRID = {"rate_hz": 2048.0, "contacts": 64}  # the usual surface grid

LIMITS = {
    "rate_hz": (1_000, HIGHEST_RATE_HZ),
    "contacts": (1, MAX_CHANNELS),
    "channels": (1, MAX_CHANNELS),
    "units": (0, 100),
    "effort": (0, 1),
    "period_s": (0.01, math.inf),
    "jitter_us": (0, 500),
    "idi_cv": (0, 0.5),
    "distant": (0, 200),
    "noise_uv": (0, 10_000),
    "hum_uv": (0, 10_000),
    "mains_hz": (10, 400),
    "drift_mm_s": (0, 1),
    "move_at_s": (0, math.inf),
    "move_mm": (-2, 2),
    **dict.fromkeys(("fibrillations", "sharp_waves", "fasciculations", "repetitive"), (0, 20)),
    "seed": (0, math.inf),
    "peak_hz": (4, 200),
    "grip_s": (0.05, 600),
    "rest_s": (0.05, 600),
    "doublets": (0, 0.5),
    "tremor": (0, 1),
    "tremor_hz": (2, 15),
    "late_units": (0, 100),
    "pull_mm": (0, 0.5),
    "fatigue": (0, 0.4),
    "fatigue_s": (1, math.inf),
    "sites": (1, 30),
    "site_s": (0.1, math.inf),
    "span": (1, MAX_CHANNELS),
}


@dataclass(frozen=True)
class Scene:
    """The same scene always gives the same signal."""

    rate_hz: float = 31_250.0
    channels: int = 1
    contacts: int = 1  # neighbouring channels that sit on one needle, and so see the same units
    units: int | None = None  # clear units a needle at moderate effort; None draws what suits the muscle
    muscle: Muscle = "normal"
    effort: float = MODERATE_EFFORT  # of the greatest; the top of the profile
    profile: Profile = "steady"
    period_s: float = 20.0  # of the profile
    jitter_us: float | None = None  # mean consecutive difference of a fibre pair; None suits the muscle
    idi_cv: float = 0.15
    distant: int = 24  # units a needle that make the background at moderate effort
    noise_uv: float = 2.0  # RMS of the amplifier's white noise
    hum_uv: float = 1.0  # amplitude
    mains_hz: float = 50.0
    drift_mm_s: float = 0.0
    move_at_s: float | None = None  # when the needle suddenly moves
    move_mm: float = 0.5
    seed: int = 0
    peak_hz: float | None = None  # of a unit recruited first, at the top of the profile; all rates scale
    grip_s: float = 0.5  # for the profile "grips": their mean length,
    rest_s: float = 1.0  # and that of the rests between them
    doublets: float = 0.0  # the share of firings that a second follows within a few ms
    tremor: float = 0.0  # how strongly a common rhythm groups the firings; 1 is as in Parkinson's disease
    tremor_hz: float = 6.0
    late_units: int | None = None  # near units a needle that only more than moderate effort recruits
    pull_mm: float = 0.0  # how far a contraction displaces the needle, a little differently each time
    fatigue: float = 0.0  # the share by which conduction slows in the end
    fatigue_s: float = 60.0  # its time constant
    sites: int = 1  # that the needle visits, each with units of its own. It stays at the last
    site_s: float = 10.0  # at each
    span: int | None = None  # neighbouring contacts that lie inside one unit; None suits the electrode
    fibrillations: int = 0  # these four count sources of spontaneous activity at each needle
    sharp_waves: int = 0
    fasciculations: int = 0
    repetitive: int = 0
    electrode: Electrode = "needle"  # a grid takes `units` for its whole pool, and no needle's moves

    def __post_init__(self) -> None:
        for name, (low, high) in LIMITS.items():
            value = getattr(self, name)
            if value is not None and not low <= value <= high:
                allowed = f"{low:g} or more" if high == math.inf else f"from {low:g} to {high:g}"
                raise DataError(f"The simulator's {name} cannot be {value}. It must be {allowed}.")
        for name, kind in (("muscle", Muscle), ("profile", Profile), ("electrode", Electrode)):
            if (value := getattr(self, name)) not in (choices := get_args(kind)):
                raise DataError(f"The simulator has no {name} {value!r}. Choose from {', '.join(choices)}.")
        if self.channels % self.contacts:
            raise DataError(
                f"Needles of {self.contacts} contacts cannot make {self.channels} channels. "
                f"Give a number of channels that is a multiple of {self.contacts}."
            )

    @property
    def groups(self) -> tuple[tuple[int, ...], ...]:
        """The channels of each needle."""
        starts = range(0, self.channels, self.contacts)
        return tuple(tuple(range(start, start + self.contacts)) for start in starts)

    @property
    def unit_span(self) -> int:
        usual = self.contacts if self.contacts <= NEEDLE_CONTACTS else ARRAY_SPAN
        return min(self.span or usual, self.contacts)

    def effort_at(self, time_s: float) -> float:
        phase = time_s / self.period_s % 1
        if self.profile == "ramp":  # up, hold, down, rest
            return self.effort * max(0.0, min(phase / 0.3, 1.0, (0.9 - phase) / 0.3))
        if self.profile == "trapezoid":  # rest, up, a long hold, down, rest
            return self.effort * max(0.0, min((phase - 0.05) / 0.2, 1.0, (0.95 - phase) / 0.2))
        if self.profile == "grips":
            return self.effort * self._grip_at(time_s)
        if self.profile == "rest" and 0.4 <= phase < 0.6:
            return 0.0
        return self.effort

    def _grip_at(self, time_s: float) -> float:
        number, since_s = divmod(time_s, self.grip_s + self.rest_s)
        late, longer, weaker = _grip_variation(self.seed, int(number))
        since_s -= late * self.rest_s
        length_s = self.grip_s + (2 * longer - GRIP_VARIATION) * min(self.grip_s, self.rest_s)
        edge_s = min(GRIP_EDGE_S, length_s / 4)
        return (1 - weaker) * max(0.0, min(since_s / edge_s, 1.0, (length_s - since_s) / edge_s))

    def site_at(self, time_s: float) -> int:
        """Return the needle's site, from 0."""
        return min(int(time_s / self.site_s), self.sites - 1)

    def slowing_at(self, time_s: float) -> float:
        """Return the share by which fatigue has slowed the fibres' conduction."""
        return self.fatigue * -math.expm1(-time_s / self.fatigue_s)

    def needle_at(self, time_s: float) -> float:
        """Return how far the needle is from where it started, in mm."""
        travelled = self.drift_mm_s * time_s
        drift = DRIFT_REACH_MM - abs(travelled % (2 * DRIFT_REACH_MM) - DRIFT_REACH_MM)
        moved = self.move_at_s is not None and time_s >= self.move_at_s
        return drift + self.move_mm * moved


@functools.lru_cache(maxsize=4)
def _grip_variation(seed: int, number: int) -> tuple[float, ...]:
    return tuple(np.random.default_rng([seed, 4, number]).uniform(0, GRIP_VARIATION, 3).tolist())
