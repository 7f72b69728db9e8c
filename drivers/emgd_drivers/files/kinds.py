"""Telling EMG from the channels recorded beside it: by their units, their labels and their values."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from emgd_drivers.files.contents import Channel, Contents, Counts
from emgd_drivers.files.timing import Gaps, column, counter_gaps
from emgd_drivers.files.units import fold

# The first that matches a whole unit, or whole words of a label, names the channel's kind.
UNITS = {
    "force": r"[km]?n|newtons?|kgf?|lbs?f?|n[ .*·-]?[cm]?m|%? ?\(?mv[cf]\)?",
    "angle": r"deg(rees?)?|°|rad",
    "motion": r"m?g|[cm]?m(/s(\^?2)?)?|(deg|°|rad)/s",
    "trigger": r"bool(ean)?",
}
LABELS = {
    "decomposition": r"decomposition of",  # the firings and sources that OT Bioelettronica stores
    "trigger": r"trig(ger)?s?|sync(h|hro)?|ttl|status|markers?|events?|stim(ulus|ulation)?|digital|di[no]?",
    "counter": r"counter|n ?seq|packets?|(sample|frame) (index|number|count)|sub ?frame",
    "auxiliary": r"target|(requested|performed) path",
    "force": r"force|kraft|fuerza|forza|torque|load ?cell|dynamometer|dyno|strain|fsr|mvc|[fm][xyz]",
    "angle": r"angle|gonio(meter)?|position",
    "motion": r"acc(el(eration|erometer)?)?( ?[xyz])?|gyro?(scope)?|magnetometer|imu",
    "ECG": r"e[ck]g",
    "other physiology": r"eda|gsr|resp(iration)?|ppg|spo2|temp(erature)?",
}
EMG_LABEL = re.compile(r"emg|needle|wire")
COUNT_UNITS = re.compile(r"|a\.? ?u\.?|adu|adc.*|counts?|bits?|lsb|raw|n/?a|none|-|\?")


@dataclass(frozen=True)
class Tuning:
    piece: int = 2048  # samples; long enough to hold a few MUPs at any rate
    first_pieces: int = 8  # spread over the recording; spikes in these show that a channel is EMG
    most_pieces: int = 1024  # any other channel is looked at this closely before it is left out
    level_band: float = 0.1  # share of a square wave's range that lies "at" each of its levels
    spike_deviations: float = 7.0  # Gaussian noise never gets this far
    spike_s: float = 0.0003  # about a MUP's rise time
    min_spike_samples: int = 16  # a force ramp's corners give fewer
    slow_ratio: float = 20.0  # a slow signal's drift over what is left within 20 ms
    noisy_slow_ratio: float = 3.0  # the same, where that is plainly noise
    needle_rate_hz: float = 4_000.0  # below it, EMG itself can look like noise
    min_rate_hz: float = 1_000.0  # at lower rates a piece is so long that it holds the slow signal too


TUNING = Tuning()


def with_kinds(contents: Contents, rate_hz: float | None) -> Contents:
    """Name the kind of each channel that is not EMG. `rate_hz` is the user's, if any."""
    channels = [
        replace(c, kind=(stated_kind(c) if c.kind in ("", "auxiliary") else "") or c.kind)
        for c in contents.channels
    ]
    unknown = [index for index, channel in enumerate(channels) if not channel.kind]
    if len(unknown) > 1:
        alike: dict[tuple[float | None, int], list[int]] = {}
        for index in (index for index in unknown if not EMG_LABEL.search(fold(channels[index].label))):
            alike.setdefault((channels[index].rate_hz, channels[index].length), []).append(index)
        for (stated_hz, length), indices in alike.items():
            for index, kind in _shown_kinds(contents, indices, length, rate_hz or stated_hz).items():
                channels[index] = replace(channels[index], kind=kind)
    return replace(contents, channels=tuple(channels))


def counted_gaps(contents: Contents) -> Gaps | None:
    """The gaps that a channel of times or of sample numbers shows, where the format does not name it."""
    longest = max((channel.length for channel in contents.channels), default=0)
    for index, channel in enumerate(contents.channels):
        if channel.kind in ("counter", "status") and channel.length == longest > 64:
            counts = column(contents.fetch, index)
            if _counts_on(np.diff(counts(0, min(longest, TUNING.piece)))):
                # It may be a ramp, which starts afresh with no pause.
                return [gap for gap in counter_gaps(counts, longest) or () if gap[1] > 0]
    return None


def _counts_on(steps: Counts) -> bool:
    usual = np.median(steps)
    return bool(usual and np.isclose(steps, usual, rtol=1e-3, atol=0).mean() > 0.9)


def stated_kind(channel: Channel) -> str:
    unit = fold(channel.unit)
    words = " ".join(
        re.findall(r"spo2|[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", channel.label).lower())
    )
    by_label = next((kind for kind, names in LABELS.items() if re.search(rf"\b({names})\b", words)), "")
    if channel.scale_uv or COUNT_UNITS.fullmatch(unit):
        # A device's name may precede the channel's own, as in "EMG 01: ACC X".
        own = fold(channel.label.rpartition(":")[2])
        return "" if EMG_LABEL.search(own) and by_label not in ("trigger", "decomposition") else by_label
    by_unit = next((kind for kind, units in UNITS.items() if re.fullmatch(units, unit)), "")
    # "g" and "mm" say less than a label does: a force may be in grams. A target has its force's unit.
    says_more = by_unit == "motion" or by_label in ("auxiliary", "decomposition")
    return (by_label if says_more else "") or by_unit or by_label or "no voltage"


def _shown_kinds(
    contents: Contents, indices: list[int], length: int, rate_hz: float | None
) -> dict[int, str]:
    def pieces(count: int, channels: Sequence[int]) -> Counts:
        """Return (channels, pieces, samples)."""
        size = min(TUNING.piece, length)
        starts = np.linspace(0, length - size, min(count, -(-length // size))).astype(int).tolist()
        return np.stack([contents.fetch(start, start + size, channels).T for start in starts], axis=1)

    if length < 64:
        return {}
    rate_hz = rate_hz or TUNING.needle_rate_hz
    kinds = {}
    for start in range(0, len(indices), 64):
        some = indices[start : start + 64]
        for index, first in zip(some, pieces(TUNING.first_pieces, some), strict=True):
            if _kind_of(first, rate_hz) or not _has_spikes(first, rate_hz):
                # Many channels share the effort, so that a large array at rest still opens quickly.
                count = max(TUNING.first_pieces, TUNING.most_pieces * 16 // max(16, len(indices) ** 2))
                kinds[index] = _kind_of(pieces(count, [index])[0], rate_hz)
    return kinds


def _kind_of(pieces: Counts, rate_hz: float) -> str:
    pieces = pieces[np.isfinite(pieces).all(axis=1)]
    if not pieces.size or not np.ptp(pieces):
        return ""  # a lost or flat channel is a fault, which the report shows
    steps = np.diff(pieces)
    if _counts_on(steps):
        return "counter"
    if _is_square(pieces, rate_hz) or _is_stepwise(steps):
        return "trigger"
    size = min(pieces.shape[1], round(rate_hz / 50) or 1)  # one period of the mains, near enough
    blocks = pieces[:, : pieces.shape[1] // size * size].reshape(-1, size)
    # Dense EMG has no spikes either, but is smooth from one sample to the next, as noise is not.
    is_noise = rate_hz >= TUNING.needle_rate_hz and np.mean(steps[:, 1:] * steps[:, :-1]) < 0
    ratio = TUNING.noisy_slow_ratio if is_noise else TUNING.slow_ratio
    drifts = blocks.mean(axis=1).std() > ratio * blocks.std(axis=1).mean()
    is_held = (steps == 0).mean() > 0.5 and _is_stepwise(steps, 0.5)  # a slower channel, its values repeated
    is_slow = rate_hz >= TUNING.min_rate_hz and drifts and (is_held or not _has_spikes(pieces, rate_hz))
    return "slow signal" if is_slow else ""


def _is_square(pieces: Counts, rate_hz: float) -> bool:
    """Whether it jumps between two levels, and holds nothing but noise in between."""
    height = (pieces - pieces.min()) / np.ptp(pieces)
    low, high = height < 2 * TUNING.level_band, height > 1 - 2 * TUNING.level_band
    if (~low & ~high).sum() > 0.5 * min(low.sum(), high.sum()):
        return False
    # EMG that wrapped around, or rides on a jump of its baseline, has its MUPs on the levels.
    flat = pieces - np.where(height > 0.5, np.median(pieces[high]), np.median(pieces[low]))
    changes = np.diff(height > 0.5, prepend=height[:, :1] > 0.5)
    near = np.apply_along_axis(np.convolve, 1, changes, np.ones(33), "same") > 0
    is_quiet = near.mean() < 0.5 and not _has_spikes(np.where(near, np.nan, flat), rate_hz)
    return bool(is_quiet or len(np.unique(pieces)) == 2)


def _is_stepwise(steps: Counts, share: float = 0.99) -> bool:
    """Whether it keeps its value for long, and changes it in single steps."""
    moves = steps != 0
    return bool(1 - moves.mean() > share and (moves[:, 1:] & moves[:, :-1]).sum() <= 0.02 * moves.sum())


def _has_spikes(pieces: Counts, rate_hz: float) -> bool:
    lag = min(max(1, round(TUNING.spike_s * rate_hz)), pieces.shape[1] // 4)
    with np.errstate(invalid="ignore"):
        bend = np.abs(pieces[:, 2 * lag :] - 2 * pieces[:, lag:-lag] + pieces[:, : -2 * lag])
        steps = np.abs(np.diff(pieces))
    bend, steps = bend[np.isfinite(bend)], steps[steps > 0]
    if not len(bend) or not len(steps):
        return False
    deviation = max(1.48 * np.median(bend), steps.min())  # the converter's step, where that hides the noise
    # Against the largest values too: a smooth signal with no noise has no spikes, whatever its rounding.
    floor = max(TUNING.spike_deviations * deviation, 1e-3 * np.ptp(pieces[np.isfinite(pieces)]))
    return bool((bend > floor).sum() >= TUNING.min_spike_samples * lag)
