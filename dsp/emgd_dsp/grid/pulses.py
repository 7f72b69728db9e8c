"""Pulse trains, by which other tools judge a unit: its filter's output, with the other units taken out."""

from collections.abc import Callable, Sequence

import numpy as np

from emgd_dsp.arrays import F32, Ints
from emgd_dsp.grid.matchers import prepare
from emgd_dsp.grid.model import PAD
from emgd_dsp.grid.pursuit import FIRING, add_train
from emgd_dsp.grid.rows import Resampler, complete, judge_block
from emgd_dsp.grid.template import Template
from emgd_dsp.grid.threads import one_thread
from emgd_dsp.grid.tuning import LENGTH, ONSET, TUNING
from emgd_dsp.grid.whitening import Correlator, covariance_of, fit_whitening, white_power

PASSES = 3  # over the units, each fitted to what the others leave


@one_thread
def pulse_trains(
    read: Callable[[int, int], F32], start: int, stop: int, rate_hz: float, trains: Sequence[Ints]
) -> F32:
    """Return (samples, trains): about 1 at a firing, and squared with its sign, as the field has them.

    The filters are fitted to these firings, so they follow a review's edits. Each firing is held out.
    """
    resampler, pulses = Resampler(rate_hz), np.zeros((stop - start, len(trains)), np.float32)
    step = resampler.step
    first, last = int(start / step) - 2 * LENGTH, int(stop / step) + 2 * LENGTH
    rows = resampler.rows(read(*resampler.span(first, last)), first, last)
    residual = np.pad(complete(rows, ~judge_block(rows)[0]), ((PAD, PAD), (0, 0)))
    whole, templates = covariance_of(residual), {}
    for column, train in enumerate(trains):
        if len(times := train[(train > first * step) & (train < last * step)] / step - first + PAD):
            each = templates[column] = Template(column, np.zeros((2, LENGTH, rows.shape[1]), np.float32), 0)
            each.firings, each.peak = np.zeros(len(times), FIRING), 2 * ONSET
            each.firings["time"], each.firings["size"], each.firings["certainty"] = times - each.peak, 1, 1
    if not templates:
        return pulses
    for each in [*templates.values()] * PASSES:
        each.refit(residual, np.zeros(len(residual)))
    noise = covariance_of(residual)
    taps = fit_whitening(noise + TUNING.crowd * whole)
    units, filters, cross, *_ = prepare([*templates.values()], taps, white_power(noise, taps))
    scores = Correlator(residual, LENGTH + TUNING.order, TUNING.order).scores(filters[::2])
    at = np.arange(start, stop) / step - first + PAD
    for u, (column, each) in enumerate(templates.items()):
        own = scores[u, :, None].copy()
        add_train(own, each.times - LENGTH + 1, cross[u, 0, :, 2 * u, None].copy(), np.ones(len(each.times)))
        heights = np.interp(at - each.peak, np.arange(len(own)), own[:, 0]) / units["energy"][u]
        pulses[:, column] = heights * np.abs(heights)
    return pulses
