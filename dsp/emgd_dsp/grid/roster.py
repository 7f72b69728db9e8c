"""Which of a grid's templates are motor units to the outside, and the bank that describes them."""

from collections.abc import Iterable, Sequence

import numpy as np

from emgd_dsp.arrays import Bools
from emgd_dsp.bank import USUAL_RHYTHM, Bank, Train, Unit
from emgd_dsp.grid.model import Model
from emgd_dsp.grid.pursuit import SURE
from emgd_dsp.grid.rows import Resampler, unfiltered
from emgd_dsp.grid.template import Template
from emgd_dsp.grid.trains import Pattern
from emgd_dsp.grid.tuning import TUNING, WORKING_HZ
from emgd_dsp.records import Removed, Sighting

ROW_MS = 1e3 / WORKING_HZ
STEEP = 0.6  # of a MUP's steepest slope
CLOCK_CV = 0.02  # no motor unit is as regular as a stimulator


def is_sound(each: Template, lenience: float = 1.0) -> bool:
    """Whether its held-out scores stand clear of the noise, and its train is a whole one of one unit."""
    pattern = each.pattern
    # A unit that stands far out of the noise is seldom missed, so its unsteadiness is its own.
    unsteady = pattern.long / 2 + each.unsure / 2 + max(0, pattern.cv - TUNING.usual_cv)
    faults = 2 * pattern.short + pattern.pauses + unsteady / max(1, each.z / TUNING.clear_z)
    return (
        each.z * lenience**0.5 > TUNING.publish_z
        and faults < TUNING.faults * lenience
        and CLOCK_CV < pattern.cv < 0.3 * lenience
        and pattern.intervals * lenience >= TUNING.least_intervals
    )


def publish(each: Template, id_: int) -> None:
    """From now on its firings' times refer to one row: the first steep one, near the end-plate.

    The MUP then travels along the grid for up to 20 ms, and may be steepest anywhere on its way.
    """
    slopes = np.abs(np.gradient(unfiltered(each.shapes[0]), axis=0)).max(1)
    tops = (slopes >= STEEP * slopes.max()) & (slopes >= np.roll(slopes, -1))
    each.id, each.peak = id_, int(tops.argmax())


def bank_of(model: Model, templates: Iterable[Template], group: int, resampler: Resampler) -> Bank:
    units = tuple(_unit(each, resampler) for each in templates)
    return Bank(group, resampler.rate_hz, model.taps, units, np.zeros((0, 0), np.float32), model.power)


def _unit(each: Template, resampler: Resampler) -> Unit:
    pattern, valid = each.pattern, is_sound(each, 2)
    interval_ms, false = pattern.interval * ROW_MS, pattern.short
    missed = pattern.long / (1 + pattern.long)
    train = Train(
        pattern.intervals + 1,
        interval_ms,
        pattern.cv * interval_ms,
        valid,
        (1 - false) * valid,
        missed,
        false,
    )
    return Unit(
        key=each.key,
        id=each.id,
        published=each.id > 0,
        active=each.active,
        last_sample=each.last_sample,
        train=train,
        template=np.ascontiguousarray(each.shapes[0].T),
        modes=np.ascontiguousarray(each.shapes[1:].transpose(0, 2, 1)),
        weight=float(each.weight),
        threshold=SURE,
        waveform=resampler.waveform(each.shapes[0], each.peak) if each.id else np.zeros((0, 0), np.float32),
        pinned=each.pinned,
        banned=each.banned,
        rhythm=USUAL_RHYTHM,
        interval_ms=interval_ms,
    )


def load(model: Model, bank: Bank, proven: bool) -> None:
    """Start from a bank. Unless they are `proven`, its units give no firings until they are seen to fit."""
    model.taps, model.power = bank.whitening, bank.error
    for unit in bank.units:
        shapes = np.ascontiguousarray(np.concatenate([unit.template[None], unit.modes]).transpose(0, 2, 1))
        each, train = Template(unit.key, shapes, max(unit.weight, 1)), unit.train
        each.pinned, each.banned, each.proven, each.z = unit.pinned, unit.banned, proven, 2 * TUNING.publish_z
        cv = train.idi_sd_ms / unit.interval_ms
        each.pattern = Pattern(train.firings, unit.interval_ms / ROW_MS, cv, train.false, train.missed, 0.0)
        if unit.published:
            publish(each, unit.id)
        model.templates.append(each)
        model.next_key = max(model.next_key, unit.key + 1)


def left_out(bad: Bools, channels: Sequence[int], start: int, stop: int) -> list[Sighting]:
    return [
        Sighting(start, stop, Removed(channels[c], "bad", 0.0, 0.0)) for c in np.flatnonzero(bad).tolist()
    ]
