"""The classical measures of a MUP, taken on its unfiltered template."""

import math
from dataclasses import dataclass

import numpy as np

from emgd_dsp.arrays import F64, Array

EDGE_MS = 1.0  # this much of each end of a waveform gives its baseline
ONSET_UV = 10.0  # a MUP lasts while it is this far from the baseline,
ONSET_SHARE = 0.02  # or this share of its amplitude if that is more: large MUPs trail off for ever
QUIET_MS = 3.0  # what lies beyond so long a return to the baseline is a satellite, or noise
PHASE_UV = 20.0
TURN_UV = 25.0
SMALL_UV = (
    100.0  # under this amplitude the three shrink with it, or a tiny MUP would have no duration or phase
)
# An average of few MUPs in a busy signal still ripples, which must not pass for part of the MUP.
RIPPLE_MS = 12.0  # it is measured on this much of the waveform's end
RIPPLES = 3.5  # the thresholds above rise to so many deviations of it; that for turns to twice as many
JIGGLE_MS = 5.0
FEWEST_MUPS = 5  # for jiggle
NOISIEST = 0.4  # noise beyond this share of the MUP's area hides its jiggle


@dataclass(frozen=True)
class MupMeasures:
    channel: int  # on which the MUP is largest and is measured, from 0 within its group
    amplitude_uv: float  # peak to peak
    duration_ms: float
    area_uv_ms: float
    thickness_ms: float
    size_index: float | None  # None for a flat waveform
    phases: int
    turns: int
    jiggle: float | None  # None where the MUPs are too few or too noisy
    onset_ms: float  # from the waveform's start
    end_ms: float


def level(waveform: Array, rate_hz: float) -> F64:
    """Return waveforms with their baselines at 0."""
    edge = max(1, round(EDGE_MS * rate_hz / 1e3))
    ends = np.concatenate([waveform[..., :edge], waveform[..., -edge:]], axis=-1)
    return np.asarray(waveform - ends.mean(axis=-1, keepdims=True), np.float64)


def mup_measures(waveform: Array, rate_hz: float, shimmer: Array | None = None) -> MupMeasures:
    """Measure a template (channels, samples). `shimmer` is its MUPs in order: (MUPs, channels, samples)."""
    channel = int(np.ptp(waveform, axis=1).argmax())
    wave = level(waveform[channel], rate_hz)
    step_ms = 1e3 / rate_hz
    amplitude = float(np.ptp(wave))
    floor = RIPPLES * _ripple(wave[-round(RIPPLE_MS / step_ms) :])
    scale = min(1.0, amplitude / SMALL_UV)
    onset, end = _extent(wave, max(scale * ONSET_UV, ONSET_SHARE * amplitude, floor), QUIET_MS / step_ms)
    body = wave[onset:end]
    area = float(np.abs(body).sum() * step_ms)
    thickness = area / amplitude if amplitude else 0.0
    return MupMeasures(
        channel=channel,
        amplitude_uv=amplitude,
        duration_ms=(end - onset) * step_ms,
        area_uv_ms=area,
        thickness_ms=thickness,
        size_index=2 * math.log10(amplitude / 1e3) + thickness if amplitude else None,
        phases=_phases(body, max(scale * PHASE_UV, floor)),
        turns=_turns(body, max(scale * TURN_UV, 2 * floor)),
        jiggle=None if shimmer is None else _jiggle(wave, shimmer[:, channel], rate_hz),
        onset_ms=onset * step_ms,
        end_ms=end * step_ms,
    )


def _ripple(tail: F64) -> float:
    """Return the deviation from a slow course, robustly: a satellite or a late phase is not noise."""
    basis = np.vander(np.linspace(-1, 1, len(tail)), 3)
    near = np.ones(len(tail), np.bool_)
    for _ in range(3):
        away = np.abs(tail - basis @ np.linalg.lstsq(basis[near], tail[near])[0])
        deviation = float(np.median(away)) / 0.6745
        near = away <= 2 * deviation
    return deviation


def _extent(wave: F64, threshold_uv: float, quiet: float) -> tuple[int, int]:
    """Return the first sample of the stretch around the peak, and the one past its last."""
    away = np.flatnonzero(np.abs(wave) > threshold_uv)
    if not len(away):
        return 0, 0
    peak = np.abs(wave).argmax()
    parts = np.split(away, np.flatnonzero(np.diff(away) > quiet) + 1)
    main = next(part for part in parts if part[-1] >= peak)
    return int(main[0]), int(main[-1]) + 1


def _phases(body: F64, threshold_uv: float) -> int:
    signs = np.sign(body[np.abs(body) > threshold_uv])
    return int(np.count_nonzero(np.diff(signs))) + 1 if len(signs) else 0


def _turns(body: F64, threshold_uv: float) -> int:
    """Count the peaks that the waveform both reaches and leaves by the threshold, starting from 0."""
    points = np.concatenate([[0.0], body, [0.0]])
    rising = np.diff(points) > 0
    extremes = points[1:-1][rising[1:] != rising[:-1]].tolist()
    turns, direction, furthest = 0, 0.0, 0.0
    for value in [*extremes, 0.0]:
        if (value - furthest) * direction > 0:
            furthest = value
        elif abs(value - furthest) > threshold_uv:
            turns += direction != 0
            direction, furthest = value - furthest, value
    return turns


def _jiggle(wave: F64, mups: Array, rate_hz: float) -> float | None:
    """Return the consecutive amplitude difference (CAD) of Stalberg and Sonoo, as a share of the area."""
    mups = mups[np.isfinite(mups).all(axis=1)]
    width = round(JIGGLE_MS * rate_hz / 1e3)
    if len(mups) < FEWEST_MUPS or len(wave) < 2 * width:
        return None
    start = min(max(int(np.abs(wave).argmax()) - width // 2, 0), len(wave) - width)
    spike = slice(start, start + width)
    if not (area := np.abs(wave[spike]).sum()):
        return None
    # A sloping baseline is no change of shape, and neither is a shift by part of a sample.
    nuisance = np.stack([np.ones(width), np.arange(width), np.gradient(wave)[spike]], axis=1)
    basis = np.linalg.qr(nuisance)[0]

    def change(window: slice) -> float:
        differences = np.diff(mups[:, window], axis=0)
        return float(np.median(np.abs(differences - differences @ basis @ basis.T), axis=0).sum())

    noise = min(change(slice(0, width)), change(slice(-width, None)))
    return max(change(spike) - noise, 0.0) / float(area) if noise <= NOISIEST * area else None
