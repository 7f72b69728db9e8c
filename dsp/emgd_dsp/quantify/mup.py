"""The classical measures of a MUP, taken on its unfiltered template."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from emgd_dsp.arrays import F32, F64, Array
from emgd_dsp.quantify.interference import turning_points
from emgd_dsp.quantify.templates import Template


@dataclass(frozen=True)
class MupCriteria:
    """Where a MUP begins and ends, and what counts as a phase or a turn. See docs/reference/measures.md."""

    fade_uv: float = 25.0  # a MUP has faded where its distance from the baseline is well under this,
    fade_uv_ms: float = 4.0  # and its slope under this: neither alone tells a slow tail from a drift
    smoothing_ms: float = 0.8  # Gaussian deviation; noise has slope too
    bridging_ms: float = 0.7  # likewise, of the activity, which dips at each baseline crossing
    sharp_ms: float = 0.15  # a second look, with this smoothing, keeps a sharp edge from being smeared
    sharp_gain: float = 4.0  # it shortens the MUP only where it shows this much less activity
    gap_ms: float = 2.3  # over at least this long, so that a flat crest does not count
    usual_uv: float = 300.0  # the thresholds are for a MUP of this amplitude,
    size_power: float = 0.2  # and rise with this power of it: a giant's tail trails off for ever
    threshold_range: float = 2.2  # the limits are averaged over thresholds up to this factor to each side
    noise_sds: float = 3.0  # the threshold is at least so many times the template's noise
    max_doubt_ms: float = 3.3  # a duration that noise could shift by more is withheld
    phase_uv: float = 20.0  # a smaller excursion across the baseline is noise, not a phase
    turn_uv: float = 25.0  # and a smaller change of direction is no turn
    small_uv: float = 100.0  # below this amplitude those two shrink, or a tiny MUP would have no phase
    jiggle_ms: float = 3.0  # the window around the peak in which consecutive MUPs are compared
    # Jiggle is taken on the difference of two Gaussian smoothings, about 0.8 to 2.5 kHz: on the spikes of the
    # nearest fibres. The slow bulk of a large MUP is steady, and would hide their unsteadiness.
    jiggle_band_ms: tuple[float, float] = (0.06, 0.25)
    distant_uv: float = 50.0  # a MUP from outside its unit's territory is smaller than this,
    distant_rise_ms: float = 0.5  # and rises more slowly than this
    min_mups: int = 5  # fewer say nothing of their own noise
    max_noise_share: float = 0.4  # noise beyond this share of the MUP's area hides its jiggle


CRITERIA = MupCriteria()
MAX_SIMPLE_PHASES = 4  # a MUP with more is polyphasic
FEW, NOISY, SMALL, MARKED = "too few firings", "too noisy", "too small", "set in review"
ON_SKIN = "not measured on the skin"


@dataclass(frozen=True)
class MupMeasures:
    """What cannot be trusted is None, and a note says why. Area to turns rest on the duration."""

    amplitude_uv: float  # peak to peak
    duration_ms: float | None = None
    area_uv_ms: float | None = None
    thickness_ms: float | None = None
    size_index: float | None = None
    phases: int | None = None
    turns: int | None = None
    jiggle: float | None = None
    onset_ms: float | None = None  # from the steepest point
    end_ms: float | None = None
    duration_note: str | None = None
    jiggle_note: str | None = None

    @property
    def polyphasic(self) -> bool:
        return (self.phases or 0) > MAX_SIMPLE_PHASES


def surface_measures(wave: Array) -> MupMeasures:
    """The needle's measures mean nothing on the skin, where the tissue between shapes a MUP."""
    return MupMeasures(float(np.ptp(wave)), duration_note=ON_SKIN, jiggle_note=ON_SKIN)


def mup_measures(template: Template, markers_ms: tuple[float, float] | None = None) -> MupMeasures:
    """Measure a template. A reviewer's `markers_ms` replace the onset and end that it would find."""
    wave, per_ms = template.wave.astype(np.float64), template.rate_hz / 1e3
    amplitude = float(np.ptp(wave[template.core]))
    jiggle = _jiggle(wave[template.core], template.mups, template.rate_hz)
    found = (
        MupMeasures(amplitude, jiggle_note=jiggle)
        if isinstance(jiggle, str)
        else MupMeasures(amplitude, jiggle=jiggle)
    )
    limits = markers_ms or _limits_ms(template, amplitude)
    if isinstance(limits, str) or not amplitude:
        return replace(found, duration_note=limits if isinstance(limits, str) else SMALL)
    onset, end = (max(0, template.centre + round(ms * per_ms)) for ms in limits)
    body = wave[onset:end]
    area = float(np.abs(body).sum() / per_ms)
    scale = min(1.0, amplitude / CRITERIA.small_uv)
    # Slow noise makes false phases, but only fast noise makes false turns.
    ripple = template.noise - _smoothed(template.noise, CRITERIA.smoothing_ms * per_ms)
    return replace(
        found,
        duration_ms=limits[1] - limits[0],
        area_uv_ms=area,
        thickness_ms=area / amplitude,
        size_index=2 * math.log10(amplitude / 1e3) + area / amplitude,
        phases=_phases(body, max(scale * CRITERIA.phase_uv, CRITERIA.noise_sds * _rms(template.noise))),
        turns=len(
            turning_points(
                np.pad(body, 1), max(scale * CRITERIA.turn_uv, 3 * CRITERIA.noise_sds * _rms(ripple))
            )
        ),
        onset_ms=limits[0],
        end_ms=limits[1],
        duration_note=MARKED if markers_ms else None,
    )


def rise_time_ms(wave: Array, rate_hz: float) -> float:
    """Return how long the steepest stroke of a MUP would take from peak to peak, at its mean slope.

    That slope is taken from 10 to 90 % of the stroke, since noise moves a rounded peak a long way.
    """
    steps = np.diff(wave.astype(np.float64))
    steepest = int(np.abs(steps).argmax())
    backwards = np.flatnonzero(steps * steps[steepest] <= 0)
    first = backwards[backwards < steepest].max(initial=-1) + 1
    last = backwards[backwards > steepest].min(initial=len(steps))
    climbed = np.abs(np.cumsum([0, *steps[first:last]]))
    start, stop = np.interp(climbed[-1] * np.array([0.1, 0.9]), climbed, np.arange(len(climbed)))
    return float(stop - start) / 0.8 * 1e3 / rate_hz


def is_distant(amplitude_uv: float, rise_ms: float) -> bool:
    """Small alone is no sign of distance, since a myopathy's MUPs are small; nor is blunt alone."""
    return amplitude_uv < CRITERIA.distant_uv and rise_ms > CRITERIA.distant_rise_ms


def _limits_ms(template: Template, amplitude_uv: float) -> tuple[float, float] | str:
    """Return the MUP's onset and end, or why it has none.

    A slow tail that runs beside a single threshold would be all in or all out, so each moment counts by
    the share of a range of thresholds under which the MUP has not yet faded.
    """
    if template.count < CRITERIA.min_mups:
        return FEW
    per_ms, centre = template.rate_hz / 1e3, template.centre

    def activity(waves: Array, smoothing_ms: float, bridging_ms: float) -> F64:
        smooth = _smoothed(waves, smoothing_ms * per_ms)
        slope = np.gradient(smooth, axis=-1) * per_ms
        power = (smooth / CRITERIA.fade_uv) ** 2 + (slope / CRITERIA.fade_uv_ms) ** 2
        return np.sqrt(_smoothed(power, bridging_ms * per_ms))

    broad, noise = (
        activity(w, CRITERIA.smoothing_ms, CRITERIA.bridging_ms) for w in (template.wave, template.noise)
    )
    sharp = CRITERIA.sharp_gain * activity(template.wave, CRITERIA.sharp_ms, CRITERIA.sharp_ms)
    size = (max(amplitude_uv, 1.0) / CRITERIA.usual_uv) ** CRITERIA.size_power
    threshold = math.hypot(size, CRITERIA.noise_sds * _rms(noise))
    spread, gap = 2 * math.log(CRITERIA.threshold_range), round(CRITERIA.gap_ms * per_ms)
    reaches, doubt_ms = [], 0.0
    for side in slice(centre - 1, None, -1), slice(centre, None):
        ahead = sliding_window_view(np.pad(sharp[side], (0, gap - 1)), gap).max(axis=1)
        lasting = np.minimum.accumulate(np.minimum(broad[side], ahead))
        shares = np.clip(0.5 + np.log(np.maximum(lasting, 1e-9) / threshold) / spread, 0, 1)
        reaches.append(float(shares.sum()) / per_ms)
        # How far the limit moves with the threshold, times how far noise moves the activity.
        doubt_ms += np.count_nonzero((shares > 0) & (shares < 1)) / per_ms / spread * _rms(noise) / threshold
    if sum(reaches) < CRITERIA.smoothing_ms:
        return NOISY if threshold > 2 * size else SMALL
    return NOISY if doubt_ms > CRITERIA.max_doubt_ms else (-reaches[0], reaches[1])


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _phases(body: F64, threshold_uv: float) -> int:
    signs = np.sign(body[np.abs(body) > threshold_uv])
    return int(np.count_nonzero(np.diff(signs))) + 1 if len(signs) else 0


def _jiggle(wave: F64, mups: Array, rate_hz: float) -> float | str:
    """Return the consecutive amplitude difference (Stalberg and Sonoo) over the area, or why not."""
    width = round(CRITERIA.jiggle_ms * rate_hz / 1e3)
    if len(mups) < CRITERIA.min_mups:
        return FEW
    low, high = (ms * rate_hz / 1e3 for ms in CRITERIA.jiggle_band_ms)
    wave, band = _smoothed(wave, low) - _smoothed(wave, high), _band(width, low, high)
    reach = (len(band) - width) // 2
    first, last = reach + 1, len(wave) - width - reach - 1  # between these the filter has settled
    start = min(max(int(np.abs(wave).argmax()) - width // 2, first), last)
    spike = slice(start, start + width)
    if not (area := np.abs(wave[spike]).sum()):
        return SMALL
    # A sloping baseline is no change of shape, and neither is a shift by part of a sample.
    nuisance = np.stack([np.ones(width), np.arange(width), np.gradient(wave)[spike]], axis=1)
    basis = np.linalg.qr(nuisance)[0].astype(np.float32)
    shape_changes = (band - band @ basis @ basis.T).T

    def change(at: int) -> float:
        differences = np.diff(mups[:, at - reach : at + width + reach], axis=0)
        sizes, middle = np.sort(np.abs(shape_changes @ differences.T)), len(differences) // 2
        return float(sizes[:, middle].sum() + sizes[:, ~middle].sum()) / 2  # of the samples' medians

    noise = min(change(first), change(last))
    return (
        max(change(start) - noise, 0.0) / float(area) if noise <= CRITERIA.max_noise_share * area else NOISY
    )


@functools.cache
def _gaussian(deviation: float) -> F64:
    reach = int(4 * deviation + 0.5)
    taps: F64 = np.exp(-0.5 * (np.arange(-reach, reach + 1) / deviation) ** 2)
    taps /= taps.sum()
    return taps


def _smoothed(waves: Array, deviation: float) -> F64:
    """SciPy's Gaussian filter, of each row. Its own took most of the time that measuring does."""
    taps = _gaussian(deviation)
    reach = len(taps) // 2
    mirrored = np.concatenate(
        [waves[..., :reach][..., ::-1], waves, waves[..., ::-1][..., :reach]], -1, dtype=float
    )
    rows = [np.convolve(row, taps, "valid") for row in mirrored.reshape(-1, mirrored.shape[-1])]
    return np.reshape(rows, waves.shape)


@functools.cache
def _band(width: int, low: float, high: float) -> F32:
    """The matrix that gives `width` samples of one smoothing less a wider one, from all that those reach."""
    reach = len(_gaussian(high)) // 2
    pulses = np.eye(width, width + 2 * reach, reach)
    return np.array((_smoothed(pulses, low) - _smoothed(pulses, high)).T, np.float32)
