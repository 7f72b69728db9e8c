"""Trains that are no motor unit, because the average over their firings shows interference.

A neuron fires whatever a machine does. So in a unit's average the interference cancels, both what the
cleaning took out and what it has left.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from emgd_dsp.arrays import F32, Ints
from emgd_dsp.learn.fit import Fit, Train
from emgd_dsp.learn.site import Site
from emgd_dsp.learn.source import Source
from emgd_dsp.live.state import RATE_HZ, TICKS, WINDOW

FIRINGS = 64  # the latest so many are averaged
REACH = round(0.026 * RATE_HZ)  # to each side: a period of the slowest hum, and half a window
ECHO = 0.15  # the squared distance from a shape to its repeat, over its energy

NEAR = slice(REACH - 2 * WINDOW, REACH + 2 * WINDOW)
SMOOTHING = 12  # working samples, over which a pulse's ringing has one size whatever its phase
# The share of what was taken out that is the same at each firing. By chance it is one over their number.
LOCKED, BEYOND_CHANCE = (0.2, 0.7), 5.0
LARGE = 0.05  # and its energy over the MUP's

ADDED = 0.05  # the share of a shape's energy that the raw signal has not even half of

# An edge's height over that of its approach. Needle MUPs reach half of this, and more at lower rates.
ABRUPT, ABRUPT_FROM_HZ = 25.0, 20_000.0
APPROACH_S, RISE_S = 0.001, 0.00006  # the rise is taken over this much to each side
STEEP = 0.6  # of the steepest slope: a pulse's first edge counts, though its second is steeper


def verdicts_on(site: Site, source: Source) -> dict[int, bool]:
    """A site's own verdicts, but against the new units that are interference."""
    fit, verdicts = site.fit, dict(site.judge())
    for unit, train in fit.trains.items():
        if verdicts.get(unit) and not site.identities[unit].published:
            verdicts[unit] = not _is_interference(fit, train, source)
    return verdicts


def _is_interference(fit: Fit, train: Train, source: Source) -> bool:
    at, window = int(fit.templates[fit.usual_slot(train)].energies.argmax()), fit.window
    ticks, channel = train.ticks[-FIRINGS:], [source.channels[at]]
    samples, places = source.samples(ticks + window.origin * TICKS), (ticks + TICKS // 2) // TICKS
    cleaned, first = replace(source, channels=channel).around(samples)
    left = _rows(window.signal[at], places)
    # An average shows a faint hum, and single shapes one whose rising and falling flanks would cancel.
    if _repeats(np.median(left, 0)[None]) or _repeats(left[-FIRINGS // 4 :]):
        return True
    if _is_edge(np.nan_to_num(cleaned[:, 0]), samples - first, source.rate_hz):
        return True
    if not source.raw or np.array_equal(cleaned, source.raw(first, first + len(cleaned), channel)):
        return False
    raw = _rows(
        replace(source, read=source.raw, channels=channel).signal(window.origin, window.end)[0], places
    )
    return _is_left_over(left, raw - left) or _is_added(left, raw)


def _rows(signal: F32, places: Ints) -> F32:
    """An LPD-filtered signal around each of some places."""
    return np.asarray(np.nan_to_num(signal.take(places[:, None] + np.arange(-REACH, REACH), mode="clip")))


def _repeats(rows: F32) -> bool:
    """Whether most shapes come again at one exact lag, as a piece of hum does before that is followed."""
    windows, middle = sliding_window_view(rows, WINDOW, axis=1), REACH - WINDOW // 2
    energies = np.einsum("ilj,ilj->il", windows, windows)
    products = np.einsum("ilj,ij->il", windows, windows[:, middle])
    near = energies - 2 * products < (ECHO - 1) * energies[:, middle, None]
    near[:, middle - WINDOW : middle + WINDOW] = False
    return bool(near.mean(0).max() > 0.6)  # half of those of a unit that fires in pairs do


def _sizes(rows: F32) -> F32:
    return np.asarray(sliding_window_view(np.abs(rows[:, NEAR]), SMOOTHING, axis=1).mean(2))


def _is_left_over(left: F32, taken: F32) -> bool:
    """Whether what was taken out swells and fades alike around each firing."""
    sizes = _sizes(taken)
    sizes -= sizes.mean(1, keepdims=True)
    locked, mup = (np.square(rows.mean(0)).sum() for rows in (sizes, left[:, NEAR]))
    share = np.clip(BEYOND_CHANCE / len(sizes), *LOCKED)
    return bool(locked > LARGE * mup and locked > share * np.square(sizes).sum(1).mean())


def _is_added(left: F32, raw: F32) -> bool:
    """Whether the cleaning made a shape, as it does by subtracting a hum that has just stopped."""
    sizes = _sizes(left)
    added = np.square(np.maximum(sizes - 2 * _sizes(raw), 0)).sum(1)
    return bool(np.mean(added > ADDED * np.square(sizes).sum(1)) >= 0.5)


def _is_edge(signal: F32, samples: Ints, rate_hz: float) -> bool:
    """Whether a shape leaps from the baseline as a pop does, with none of a MUP's gradual approach."""
    approach, rise = math.ceil(APPROACH_S * rate_hz), max(1, round(RISE_S * rate_hz))
    starts = samples[:, None] - approach
    slopes = np.abs(np.diff(signal.take(starts + np.arange(2 * approach + 1), mode="clip")))
    starts += (slopes > STEEP * slopes.max(1, keepdims=True)).argmax(1)[:, None]
    rows, calm = signal.take(starts + np.arange(-approach, rise + 2), mode="clip"), approach - rise + 1
    shape = np.median(rows - rows[:, :calm].mean(1, keepdims=True), 0)
    # In an average of few, noise may pass for an approach, so a steep shape waits for more.
    most = ABRUPT * max(1, ABRUPT_FROM_HZ / rate_hz) ** 2 * math.sqrt(min(1, 2 * len(samples) / FIRINGS))
    return bool(np.abs(shape[calm:]).max() > most * np.ptp(shape[:calm]))
