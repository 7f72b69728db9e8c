"""Keeping each id with its unit.

A template follows the MUPs that it takes, and while its unit rests those may be another's. An anchor follows
far more slowly. A template that leaves its anchor has become another unit's, and the id stays behind.
But where a new template takes over a train's very firings, the id goes with them.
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
from emgd_dsp.live.state import TICKS, TICKS_A_MS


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


def heirs(before: Fit, after: Fit) -> dict[int, int]:
    """For each unit with an id whose train has passed to a new unit in the same window: that one."""
    news = {unit: own.ticks for unit, own in after.trains.items() if not after.slots["known"][own.slots[0]]}
    found: dict[int, int] = {}
    for unit, train in before.trains.items():
        known, fixed = before.slots[["known", "fixed"]][train.slots[0]].item()
        left = len(after.trains[unit].ticks) if unit in after.trains else 0
        if (
            known
            and not fixed
            and train.timing.regularity > TUNING.regular / 2
            and TUNING.few + 3 * left <= len(train.ticks)
        ):
            for other, ticks in news.items():
                shared = np.count_nonzero(np.abs(ticks[:, None] - train.ticks) < TICKS_A_MS // 2)
                if 2 * shared > max(len(train.ticks), len(ticks)):
                    found[unit] = other
    return found
