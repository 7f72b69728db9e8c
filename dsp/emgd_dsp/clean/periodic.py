"""Following periodic interference: a Kalman filter tracks its phase, and one period of it is learnt.

Both work on the signal's slope, in which MUPs are brief and a swaying baseline is nothing. A follower is on
probation at first, and subtracts only while it predicts the signal better than nothing does.
"""

import math
from typing import Any

import numpy as np

from emgd_dsp.arrays import F32
from emgd_dsp.jit import inner

FOLLOWERS = 4  # a channel
MAX_BINS = 1024  # of one period
SHARP_BINS = 8  # a sample, for a shape with edges, which fall anywhere between two samples
LEAK_S = 0.005  # the slope is taken with this leak, so that it can be summed again without drifting
BASELINE_S, NOISE_S, RECENT_S, BENEFIT_S = 0.05, 0.02, 0.0005, 0.15  # time constants
WAVE_S, AMPLITUDE_S = 1.5, 0.015  # how long a period's shape, and a tone's size, are remembered
SLOPE_S = 0.00025  # a shape's steepness is taken over this much to each side
# How far the frequency's rate of change wanders in a second, as a share of the frequency each second.
WAVE_WANDER, TONE_WANDER = 3e-4, 0.5
OUTLIER = 9.0  # noise variances, beyond which an error counts no more
SHARP_OUTLIER = 90.0  # edges in one sample of a hundred hold all of the power
# The share of the noise that it must explain to be subtracted, and to be kept.
USEFUL, USELESS = 0.15, 0.03
PROBATION_S = 0.6
HARMFUL_S = 0.015  # harm in a row that amounts to so much noise means that the interference has stopped

FOLLOWER = np.dtype(
    [
        *((name, "f8") for name in ("phase", "step", "chirp")),  # cycles, a sample, and a sample squared
        *((name, "f8") for name in ("p00", "p01", "p02", "p11", "p12", "p22")),  # their covariance
        *((name, "f8") for name in ("amplitude", "benefit", "harm", "predicted", "sum", "power", "mean")),
        ("sharp", "f8"),
        *((name, "i8") for name in ("bins", "age")),  # a tone has no bins
        *((name, "?") for name in ("alive", "subtracting")),
        ("wave", "f4", MAX_BINS),
        ("former", "f4", MAX_BINS),  # the wave as the last period left it
        ("weight", "f4", MAX_BINS),
    ],
    align=True,
)
PERIODIC = np.dtype(
    [
        *((name, "f8") for name in ("previous", "baseline", "noise", "recent", "fading")),
        ("busy", "?"),
        ("followers", FOLLOWER, FOLLOWERS),
    ],
    align=True,
)


def start_follower(
    state: Any, step: float, doubt: float, tone_size: float, noise: float, sharp: float
) -> None:
    """Follow `step` cycles a sample, give or take `doubt`: a tone of this size, or with size 0 any shape.

    A sharp shape's own edges would pass for MUPs, so its errors are weighed against that power instead.
    """
    followers = state["followers"]
    if followers["alive"].all():
        return
    if not state["busy"]:
        state["previous"], state["baseline"], state["recent"], state["busy"] = np.nan, np.nan, 0, True
    state["noise"], k = noise, int(followers["alive"].argmin())
    followers[k] = np.zeros((), FOLLOWER)
    new = followers[k]
    new["step"], new["p11"], new["alive"] = step, doubt**2, True
    if tone_size:
        new["amplitude"], new["p00"], new["p22"] = tone_size, 0.1, (doubt**2) ** 2
    else:
        new["bins"], new["sharp"] = np.clip(round((SHARP_BINS if sharp else 1) / step), 64, MAX_BINS), sharp


@inner
def _advance(f: Any, rate_hz: float) -> None:
    f.phase += f.step
    for at in range(f.bins if f.phase >= 1 else 0):
        f.former[at] = f.wave[at]
    f.phase -= math.floor(f.phase)
    f.step += f.chirp
    f.p00 += 2 * f.p01 + f.p11
    f.p01 += f.p11 + f.p02 + f.p12
    f.p02 += f.p12
    f.p11 += 2 * f.p12 + f.p22
    f.p12 += f.p22
    f.p22 += ((WAVE_WANDER if f.bins else TONE_WANDER) * f.step) ** 2 / rate_hz**3
    f.age += 1


@inner
def _steer(f: Any, steepness: float, error: float, variance: float) -> None:
    """The Kalman update, where the prediction changes by `steepness` a cycle."""
    total = steepness**2 * f.p00 + variance
    gain, shrink, a, b, c = steepness * error / total, steepness**2 / total, f.p00, f.p01, f.p02
    f.phase, f.step, f.chirp = f.phase + gain * a, f.step + gain * b, f.chirp + gain * c
    f.p00, f.p01, f.p02 = a - shrink * a * a, b - shrink * a * b, c - shrink * a * c
    f.p11, f.p12, f.p22 = f.p11 - shrink * b * b, f.p12 - shrink * b * c, f.p22 - shrink * c * c


@inner
def _locate(f: Any) -> tuple[int, int, float]:
    """Return the two bins around the phase, and the share of the second."""
    position = f.phase * f.bins
    low = min(int(position), f.bins - 1)
    return low, low + 1 if low + 1 < f.bins else 0, position - low


@inner
def _predict(f: Any) -> float:
    if not f.bins:
        return float(f.amplitude * math.sin(2 * math.pi * f.phase))
    low, high, share = _locate(f)
    return float(f.wave[low] + share * (f.wave[high] - f.wave[low]) - f.mean)


@inner
def _adapt(f: Any, error: float, noise: float, variance: float, rate_hz: float) -> None:
    """`variance` is the noise's just now, which a MUP raises, so that little is learnt from it."""
    trust = noise / variance
    if not f.bins:
        sine = f.predicted / f.amplitude
        _steer(f, 2 * math.pi * f.amplitude * math.cos(2 * math.pi * f.phase), error, variance)
        f.amplitude += 2 * trust * error * sine / (AMPLITUDE_S * rate_hz)
        return
    low, high, share = _locate(f)
    if f.age * f.step > 2:
        samples = 0.5 if f.sharp else SLOPE_S * rate_hz
        reach = min(max(1, int(samples * f.step * f.bins)), f.bins // 8)
        # The bins just passed have learnt from an error like this one, and would steer always the same way.
        rise = f.former[(high + reach - 1) % f.bins] - f.former[(low - reach + 1) % f.bins]
        # Much of a young shape's steepness is noise.
        excess = 1 + 4 * noise / (1 + f.weight[low]) / (rise**2 + 1e-12)
        _steer(f, rise * f.bins / (2 * reach - 1), error, variance * excess)
    # Early periods were learnt at an unsure phase, so they are soon forgotten.
    most = max(1.0, min(WAVE_S * rate_hz, f.age / 3) / f.bins)
    for at, part in ((low, 1 - share), (high, share)):
        f.weight[at] = min(f.weight[at] + part * trust, most)
        change = part * trust * error / (f.weight[at] + 0.01)
        f.wave[at], f.mean = f.wave[at] + change, f.mean + change / f.bins


@inner
def _judge(f: Any, error: float, noise: float, rate_hz: float) -> None:
    """Weigh the error with this follower against that without it."""
    most = SHARP_OUTLIER if f.sharp else OUTLIER
    gained = min((error + f.predicted) ** 2 / noise, most) - min(error**2 / noise, most)
    f.benefit += (gained - f.benefit) / (BENEFIT_S * rate_hz)
    f.harm = max(0.0, f.harm - gained) if f.subtracting else 0.0
    f.subtracting |= f.benefit > USEFUL and f.age > BENEFIT_S * rate_hz / 2 and f.age * f.step > 8
    failed = f.age > PROBATION_S * rate_hz and f.benefit < (USELESS if f.subtracting else USEFUL)
    f.alive = not failed and f.harm < HARMFUL_S * rate_hz and 0 < f.step < 0.5


@inner
def remove_periodic(state: Any, x: F32, rate_hz: float) -> None:
    """Clean one channel in place."""
    if not state.busy:
        return
    leak = 1 - 1 / (LEAK_S * rate_hz)
    for i in range(len(x)):
        value = float(x[i])
        error, state.previous = value - leak * state.previous, value
        state.fading *= leak
        total, state.busy = state.fading, abs(state.fading) > 0.01
        for k in range(FOLLOWERS):
            f = state.followers[k]
            if f.alive:
                _advance(f, rate_hz)
                f.predicted, state.busy = _predict(f), True
                f.sum = leak * f.sum + f.predicted * f.subtracting
                f.power += (f.sum**2 - f.power) / (BENEFIT_S * rate_hz)
                error -= f.predicted * f.subtracting
                total += f.sum
        if not state.busy:
            state.fading = 0
            return
        x[i] = value - total
        if not abs(error) < math.inf:
            continue
        if math.isnan(state.baseline):
            state.baseline = (1 - leak) * value
        error -= state.baseline
        state.baseline += error / (BASELINE_S * rate_hz)
        # One on probation learns from what the others leave, and does not disturb them.
        least = error**2
        for k in range(FOLLOWERS):
            f = state.followers[k]
            if f.alive and not f.subtracting:
                least = min(least, (error - f.predicted) ** 2) if f.benefit > USEFUL else least
        state.recent += (least - state.recent) / (1 + RECENT_S * rate_hz)
        noise = state.noise = state.noise + (min(least, 4 * state.noise) - state.noise) / (NOISE_S * rate_hz)
        noise = state.noise = max(noise, 1e-6)
        variance = max(noise, state.recent / 2, least / 4)
        for k in range(FOLLOWERS):
            f = state.followers[k]
            if f.alive:
                own = error if f.subtracting else error - f.predicted
                _adapt(f, own, max(noise, f.sharp), max(variance, f.sharp), rate_hz)
                _judge(f, own, max(noise, f.sharp), rate_hz)
                if not f.alive:
                    state.fading, f.subtracting = state.fading + f.sum, False
