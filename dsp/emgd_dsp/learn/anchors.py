"""Keeping each id with its shape.

A template follows the MUPs that it takes, and while its unit rests those may be another's. An anchor follows
far more slowly. A template that leaves its anchor has become another unit's, and the id stays behind.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from emgd_dsp.arrays import F32
from emgd_dsp.learn.fit import Fit
from emgd_dsp.learn.likeness import likeness
from emgd_dsp.learn.solver import shifted
from emgd_dsp.learn.tuning import TUNING
from emgd_dsp.live.packing import Template
from emgd_dsp.live.state import TICKS


class Anchor(NamedTuple):
    waveform: F32  # not whitened, since the noise model changes
    until: int  # the working sample up to which it has followed


def anchor_of(fit: Fit, unit: int) -> Anchor:
    template = fit.templates[fit.usual_slot(fit.trains[unit])]
    return Anchor(fit.window.whitening.undo(template.waveform), fit.window.end)


def followed(fit: Fit, unit: int, anchor: Anchor) -> Anchor | None:
    """The anchor, drawn a little toward its unit's nearest template. None if they have all left it."""
    train, window, whitening = fit.trains[unit], fit.window, fit.window.whitening
    if not len(train.ticks):
        return anchor
    alike, lags = likeness(whitening.slopes(whitening.apply(anchor.waveform[None])), fit.slopes[train.slots])
    nearest = int(alike.argmax())
    if alike[0, nearest] < TUNING.anchored:
        # A steady train that has never paused is still the same unit's, whatever its shape has become.
        unbroken = train.timing.starts == 1 and train.ticks[0] < (anchor.until - window.origin) * TICKS
        return anchor_of(fit, unit) if unbroken and train.timing.regularity > TUNING.steady else None
    if not train.timing.is_regular:
        return anchor._replace(until=window.end)
    fresh = np.count_nonzero(train.ticks > (anchor.until - window.origin) * TICKS)
    waveform = shifted(whitening.undo(fit.templates[train.slots[nearest]].waveform), int(lags[0, nearest]))
    share = np.float32(fresh / (fresh + TUNING.anchor_memory))
    return Anchor(anchor.waveform + share * (waveform - anchor.waveform), window.end)


def cut_loose(fit: Fit, unit: int, anchor: Anchor, new_key: Callable[[], int]) -> Fit:
    """With a unit's templates given to a new one, and its anchor as its only template."""
    slots, theirs = fit.slots.copy(), fit.trains[unit].slots
    own, old = slots[theirs[:1]], fit.templates[theirs[0]]
    own["key"], slots["unit"][theirs], slots["known"][theirs] = new_key(), new_key(), False
    slots["fixed"][theirs] = False
    template = Template(fit.window.whitening.apply(anchor.waveform), 0 * old.modes, old.weight)
    return fit.with_slots(slots).plus([template], own)
