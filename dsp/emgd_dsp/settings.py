"""What a user may choose about decomposition."""

from dataclasses import dataclass, field
from typing import Literal, get_args

from emgd_dsp.errors import DataError

Electrode = Literal["auto", "needle", "grid"]
Method = Literal["full", "certainty", "validity", "fusion"]

LOWEST_RATE_HZ = 4_000.0
HIGHEST_RATE_HZ = 50_000.0
MAX_CHANNELS = 64  # of needles and wires, and of one grid
GRID_CONTACTS = 16  # the fewest from which a group on the skin can be decomposed
LOWEST_GRID_RATE_HZ = 1_000.0
MAX_GRID_CHANNELS, MAX_LIVE_GRID_CHANNELS = 256, 128
LIVE_FUSION = "Live, the method fusion decides as validity does: its classifiers are fused only offline."

Classifier = Literal["certainty", "knn", "ncc", "pseudo"]
Features = Literal["first", "second", "wavelet"]
Rule = Literal["majority", "average", "product", "max", "min", "median", "sugeno", "choquet"]
Normalisation = Literal["none", "sum", "squares"]

EVERY_MEMBER = tuple(f"{kind}/{features}" for kind in get_args(Classifier) for features in get_args(Features))
BEST_POOL = ("certainty/first", "certainty/second", "knn/first", "knn/second", "knn/wavelet")


@dataclass(frozen=True)
class FusionSettings:
    """Which classifiers are fused, and by which rule."""

    pool: tuple[str, ...] = BEST_POOL  # each "classifier/features"
    rule: Rule = "average"
    hybrid: bool = True  # vote first, and give the rule only what the vote leaves undecided
    voters: int = 0  # how many of the pool vote, chosen by kappa; 0 for all
    arbiters: int = 0  # how many of the pool the rule combines, chosen by kappa; 0 for all
    normalisation: Normalisation = "none"
    threshold: float = 0.01  # the combined confidence that the rule needs to assign a MUP
    adaptive: bool = True  # each train's threshold follows its IDI statistics

    def __post_init__(self) -> None:
        choices = ", ".join(EVERY_MEMBER)
        if not self.pool:
            raise DataError(f"The fusion pool is empty. Choose from {choices}.")
        for member in self.pool:
            if member not in EVERY_MEMBER:
                raise DataError(f"The fusion pool names {member!r}, which is unknown. Choose from {choices}.")
            if self.pool.count(member) > 1:
                raise DataError(f"The fusion pool names {member!r} twice. Name it once.")
        for name, allowed in (("rule", get_args(Rule)), ("normalisation", get_args(Normalisation))):
            if (value := getattr(self, name)) not in allowed:
                raise DataError(f"The fusion {name} {value!r} is unknown. Choose from {', '.join(allowed)}.")
        if not 0 <= self.threshold < 1:
            raise DataError(
                f"The fusion threshold cannot be {self.threshold}. Give a value from 0 to under 1."
            )
        for name in ("voters", "arbiters"):
            if (size := getattr(self, name)) and not 2 <= size <= len(self.pool):
                raise DataError(
                    f"Fusion cannot choose {size} {name} from a pool of {len(self.pool)}. "
                    "Give a number from 2 to the size of the pool, or 0 for all of it."
                )


@dataclass(frozen=True)
class DecompositionSettings:
    method: Method = "full"
    review: bool = True  # go over live firings with hindsight
    fusion: FusionSettings = field(default_factory=FusionSettings)  # for the method "fusion"
    clean: bool = True  # take interference out of the signal first
    electrode: Electrode = "auto"  # what the groups of GRID_CONTACTS or more are
    layout: str = ""  # of the grids, for pictures and exports; see grid/layout.py

    @property
    def superpositions(self) -> bool:
        """Whether overlapping MUPs are resolved into their units. The theses' methods leave them."""
        return self.method == "full"
