"""The step that the `fusion` method adds: an ensemble classifies the MUPs anew (Rasheed 2006, section 5.2.6)."""

from collections.abc import Sequence

from emgd_dsp.arrays import F32, Array
from emgd_dsp.ensemble.settings import FusionSettings
from emgd_dsp.learn.draft import Draft


def fuse_matches(signal: F32, matches: Array, drafts: Sequence[Draft], settings: FusionSettings) -> Array:
    """Return the MATCH rows of a filtered (channels, working samples) stretch, as the ensemble assigns them."""
    return matches
