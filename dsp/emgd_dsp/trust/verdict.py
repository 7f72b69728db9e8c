"""The verdict on a group's whole decomposition, with the likely cause of what it lacks."""

from collections.abc import Callable, Mapping

import numpy as np

from emgd_dsp.arrays import F32, Array
from emgd_dsp.trust.causes import CAUSES, SET_UP, SPOILING, Verdict
from emgd_dsp.trust.errors import Errors
from emgd_dsp.trust.explained import Spikes, count_spikes
from emgd_dsp.trust.signs import signal_sign

COMPLETE, FAILED = 0.9, 0.5  # shares of the spikes that are explained
COMPLETE_TRUSTED = 0.8  # and of the firings that belong to trusted trains
STRETCH_S, STRETCHES = 2.0, 6  # of the signal that is looked at
LEARNING_S = 5.0  # live, no unit is known at first
EPOCH_S, SHORT_S = 0.25, 3.0  # with less activity, a slow unit has too few firings to be learnt
CHANCE_HZ = 0.5  # spikes that noise may give on a channel
SLOWEST_HZ = 4.8  # a muscle's units do not keep firing more slowly
AMPLITUDES_UV = (10.0, 50_000.0)  # the largest MUP lies within these
COARSE_HZ = 8_000.0  # below this rate, a sharp spike looks different at each firing
CROWDED_HZ = 150.0  # MUPs a second, from which most overlap
FILLED = 0.3  # a baseline of this share of the signal's RMS hides the smaller MUPs


def judge_group(
    read: Callable[[int, int], F32],
    span: tuple[int, int],
    rate_hz: float,
    mups: Array,
    waveforms: Mapping[int, F32],
    errors: Mapping[int, Errors],
    superpositions: bool = True,
    raw: Callable[[int, int], F32] | None = None,
    paced: bool = False,
) -> Verdict:
    """Judge a span of samples. The rows and the units are one group's, and `read` gives its channels.

    `raw` gives them as they were before cleaning. `paced` trains, which are no units, were seen in them.
    """
    parts = [(start, read(start, stop)) for start, stop in _stretches(mups, span, rate_hz, STRETCHES)]
    recorded = [raw(start, start + len(samples)) if raw else samples for start, samples in parts]
    # Cleaning wipes out the signs of a wrong format, but interference would feign the others.
    if (sign := signal_sign(recorded, rate_hz)) not in ("unsigned", "rectified", "flat") and raw:
        sign = signal_sign([samples for _, samples in parts], rate_hz)
    seen_s = sum(len(samples) for _, samples in parts) / rate_hz
    chance = CHANCE_HZ * seen_s * (1 + parts[0][1].shape[1])
    trains = {unit: own for unit in waveforms if len(own := mups["sample"][mups["unit"] == unit])}
    sound = [unit for unit in trains if errors[unit].trusted]
    spikes = count_spikes(parts, mups, waveforms, sound, rate_hz)
    explained = round(spikes.explained / spikes.total, 4) if spikes.total > chance else None
    trusted = sum(len(trains[unit]) for unit in sound)

    firing = np.any((mups["unit"] > 0) & (mups["sample"] >= span[0]))
    if seen_s and not sign and not any(np.isfinite(samples).any() for _, samples in parts):
        return _worded("empty", None, "lost", [])
    if paced and not firing and sign not in SET_UP:
        return _worded("empty", None, "paced", [])
    if not firing and explained is None and sign in (None, "noise", "flat"):
        return _worded("empty", None, sign or ("short" if seen_s < SHORT_S / 2 else "rest"), [])
    fault = sign if sign != "noise" else None
    fault = fault or _implausible([own / rate_hz for own in trains.values()], waveforms)
    if not trusted or fault in SPOILING or (explained is not None and explained < FAILED):
        word = "failed"
    elif fault or (explained or 0) < COMPLETE or trusted < COMPLETE_TRUSTED * sum(map(len, trains.values())):
        word = "partial"
    else:
        word = "complete"
    cause = None if word == "complete" else fault or _hardship(mups, spikes, rate_hz, superpositions)
    cause = "paced" if paced and cause == "unstable" else cause
    return _worded(word, explained, cause, [errors[unit] for unit in trains])


def _active_s(mups: Array, rate_hz: float) -> float:
    """Return for how long there were MUPs."""
    return EPOCH_S * len(np.unique(mups["sample"] // round(EPOCH_S * rate_hz)))


def _stretches(mups: Array, span: tuple[int, int], rate_hz: float, most: int) -> list[tuple[int, int]]:
    """Cut the span up, and take parts evenly from among its MUPs, so that rests do not use them up."""
    count = max(1, round((span[1] - span[0]) / rate_hz / STRETCH_S))
    edges = np.linspace(*span, count + 1).astype(np.int64)
    weights = np.cumsum(np.histogram(mups["sample"], edges)[0] + 0.01)
    chosen = (
        weights.searchsorted((np.arange(most) + 0.5) / most * weights[-1]) if count > most else range(count)
    )
    return [(int(edges[i]), int(edges[i + 1])) for i in sorted(set(chosen))]


def _implausible(trains_s: list[Array], waveforms: Mapping[int, F32]) -> str | None:
    """Units that no muscle has show that the rate or the scale was stated wrongly."""
    # All intervals together: in a tremor or in grips, half of the units may fire only now and then.
    intervals = [np.diff(np.sort(own)) for own in trains_s if len(own) > 10]
    if intervals and np.median(np.concatenate(intervals)) * SLOWEST_HZ > 1:
        return "rate"
    largest = max((float(np.ptp(waveform, axis=1).max()) for waveform in waveforms.values()), default=None)
    return None if largest is None or AMPLITUDES_UV[0] < largest < AMPLITUDES_UV[1] else "scale"


def _hardship(mups: Array, spikes: Spikes, rate_hz: float, superpositions: bool) -> str:
    """Why a sound signal was not decomposed whole."""
    if (seconds := _active_s(mups, rate_hz)) < SHORT_S:
        return "short"
    if rate_hz < COARSE_HZ:
        return "coarse"
    if len(mups) / seconds > CROWDED_HZ:
        return "effort"
    if spikes.baseline > FILLED:
        return "distant"
    return "unstable" if superpositions else "method"


def _worded(word: str, explained: float | None, cause: str | None, units: list[Errors]) -> Verdict:
    if not units:
        state = "No unit was found."
    elif explained is None:
        state = "The units hardly stand out of the signal."
    else:
        state = f"The units explain {int(100 * explained)} % of the signal's spikes."
    if doubtful := sum(not errors.trusted for errors in units):
        state += f" Doubtful trains: {doubtful} of {len(units)}."
    reason, remedy = CAUSES[cause] if cause else ("", "")
    # In a spoilt signal, what the units explain means nothing.
    message = reason if cause in SPOILING and units else f"{state} {reason}".strip()
    return Verdict(word, explained, cause, message, remedy)
