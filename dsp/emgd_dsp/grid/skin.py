"""Telling a grid on the skin from an array in the muscle, where both are sampled fast enough for needles."""

import numpy as np
from scipy import fft

from emgd_dsp.arrays import F32
from emgd_dsp.grid.rows import Resampler, judge_block

SLOW_HZ, SHARP_HZ = (100, 300), (1_000, 1_900)  # fat and skin let nothing of a MUP through to the second
SPIKY = 8.0  # the kurtosis of the sharp band; noise has 3
SPIKY_SHARE = 0.15  # of the contacts. A few may crackle
DULL = 15.0  # the slow band's power over the sharp one's, on the median contact


def on_skin(samples: F32, rate_hz: float) -> bool | None:
    """Judge half a second of (samples, contacts). None where it does not tell, as at rest."""
    samples = samples[:, np.isfinite(samples).all(0)]
    if not (samples := samples[:, np.ptp(samples, axis=0) > 0]).size:
        return None
    taper = np.minimum(np.hanning(len(samples)) * 10, 1).astype(np.float32)
    spectra, hz = fft.rfft((samples - samples.mean(0)).T * taper), fft.rfftfreq(len(samples), 1 / rate_hz)
    slow, sharp = (spectra[:, (low < hz) & (hz < high)] for low, high in (SLOW_HZ, SHARP_HZ))
    envelope = np.abs(fft.ifft(sharp)).astype(float) ** 2 + 1e-12
    spiky = 1.5 * np.mean(envelope**2, axis=1) / envelope.mean(1) ** 2 > SPIKY
    if spiky.mean() > SPIKY_SHARE:
        return False
    resampler = Resampler(rate_hz)
    span = resampler.ready(2 * resampler.behind), resampler.ready(len(samples))
    _, active = judge_block(resampler.rows(samples[slice(*resampler.span(*span))], *span))
    dullness = np.median(np.median(np.abs(slow), axis=1) / (np.median(np.abs(sharp), axis=1) + 1e-9)) ** 2
    return True if active and dullness > DULL else None
