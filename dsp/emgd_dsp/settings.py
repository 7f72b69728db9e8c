"""What a user may choose about decomposition."""

from dataclasses import dataclass
from typing import Literal

Method = Literal["full", "certainty", "validity", "fusion"]

LOWEST_RATE_HZ = 4_000.0
HIGHEST_RATE_HZ = 50_000.0
MOST_CHANNELS = 64


@dataclass(frozen=True)
class DecompositionSettings:
    method: Method = "full"
    review: bool = True  # go over live firings with hindsight
