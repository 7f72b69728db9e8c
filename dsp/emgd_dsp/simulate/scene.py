"""What is simulated: the muscle, the effort, the electrode and the amplifier."""

import math
from dataclasses import dataclass
from typing import Literal, get_args

from emgd_dsp.errors import DataError
from emgd_dsp.settings import HIGHEST_RATE_HZ, MOST_CHANNELS

Muscle = Literal["normal", "myopathic", "neurogenic"]
Profile = Literal["steady", "ramp", "rest"]

MODERATE_EFFORT = 0.3  # recruits every clear unit
DRIFT_REACH_MM = 0.3  # a drifting needle turns back here, so that a long record keeps its units

LIMITS = {
    "rate_hz": (1_000, HIGHEST_RATE_HZ),
    "contacts": (1, 16),
    "channels": (1, MOST_CHANNELS),
    "units": (0, 30),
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
    "seed": (0, math.inf),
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

    def __post_init__(self) -> None:
        for name, (low, high) in LIMITS.items():
            value = getattr(self, name)
            if value is not None and not low <= value <= high:
                allowed = f"{low:g} or more" if high == math.inf else f"from {low:g} to {high:g}"
                raise DataError(f"The simulator's {name} cannot be {value}. It must be {allowed}.")
        for name, choices in (("muscle", get_args(Muscle)), ("profile", get_args(Profile))):
            if (value := getattr(self, name)) not in choices:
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

    def effort_at(self, time_s: float) -> float:
        phase = time_s / self.period_s % 1
        if self.profile == "ramp":  # up, hold, down, rest
            return self.effort * max(0.0, min(phase / 0.3, 1.0, (0.9 - phase) / 0.3))
        if self.profile == "rest" and 0.4 <= phase < 0.6:
            return 0.0
        return self.effort

    def needle_at(self, time_s: float) -> float:
        """Return how far the needle is from where it started, in mm."""
        travelled = self.drift_mm_s * time_s
        drift = DRIFT_REACH_MM - abs(travelled % (2 * DRIFT_REACH_MM) - DRIFT_REACH_MM)
        moved = self.move_at_s is not None and time_s >= self.move_at_s
        return drift + self.move_mm * moved
