"""From a source's samples to rows: band-passed and resampled in one step, which needs no state."""

import math

import numpy as np

from emgd_dsp.arrays import F32, Bools, Ints
from emgd_dsp.bank import LEAD_MS, TAIL_MS
from emgd_dsp.grid.tuning import LENGTH, TUNING, WORKING_HZ
from emgd_dsp.jit import kernel

PHASES = 64  # of the filter, between two samples
SETTLING = 6  # time constants of the high-pass filter
BLOCK = 1024  # rows on which the contacts and the activity are judged
ODD_SIZE = 4.0  # times the median contact's RMS, or over it, from which a contact is in doubt
HUM_HZ = (50, 60, 100, 120, 150, 180)
FLAT_UV = 0.2
ACTIVE_RANK = 4  # hum and the heart fill fewer directions than one MUP, which travels
OVER_NOISE = 0.235  # for each contact, since on a small grid the weakest directions hold MUPs too
JOLT = 3.0  # times the height of a window's higher blocks, from which a moment is no EMG


@kernel
def _filter(samples: F32, first: int, taps: F32, step: float, start: int, stop: int) -> F32:
    rows = np.zeros((stop - start, samples.shape[1]), np.float32)
    for r in range(len(rows)):
        place = (start + r) * step
        row, weights = rows[r], taps[int(place % 1 * PHASES + 0.5)]
        for k in range(len(weights)):
            source, weight = samples[math.floor(place) - first + k], weights[k]
            for c in range(len(row)):
                row[c] += weight * source[c]
    return rows


class Resampler:
    """Row r is the signal at sample r * step."""

    def __init__(self, rate_hz: float) -> None:
        self.rate_hz, self.step = rate_hz, rate_hz / WORKING_HZ
        self.ahead = max(3, round(0.0015 * rate_hz))  # samples that a row needs after its own
        lasting = rate_hz / (2 * np.pi * TUNING.high_pass_hz)
        decay = np.exp(np.arange(-round(SETTLING * lasting), 1) / lasting)
        high = np.eye(len(decay))[-1] - decay / decay.sum()
        offsets = np.arange(1 - self.ahead, self.ahead + 1) - np.linspace(0, 1, PHASES + 1)[:, None]
        band = min(2 * TUNING.low_pass_hz / rate_hz, 0.9)
        low = np.sinc(band * offsets) * np.cos(np.pi / 2 * offsets / self.ahead) ** 2
        self._taps = np.array([np.convolve(each / each.sum(), high) for each in low], np.float32)
        self.behind = self._taps.shape[1] - self.ahead - 1

    def ready(self, samples: int) -> int:
        """How many rows so many samples give."""
        return max(0, math.ceil((samples - self.ahead - 1) / self.step))

    def span(self, start: int, stop: int) -> tuple[int, int]:
        """The samples that these rows are made of."""
        return math.floor(start * self.step) - self.behind, math.floor(
            (stop - 1) * self.step
        ) + self.ahead + 1

    def rows(self, samples: F32, start: int, stop: int) -> F32:
        """Filter the samples of that span. Rows are NaN where they rest on a lost sample."""
        samples = np.require(samples, np.float32, ["C", "W"])
        return _filter(samples, math.floor(start * self.step), self._taps, self.step, start, stop)

    def waveform(self, shape: F32, peak: float) -> F32:
        """A template as the source has it: (contacts, samples) from LEAD_MS before the row `peak`."""
        lead, length = (round(ms * self.rate_hz / 1e3) for ms in (LEAD_MS, LEAD_MS + TAIL_MS))
        at = np.clip(peak + (np.arange(length) - lead) / self.step, 0, len(shape) - 1)
        offsets = at[:, None] - np.arange(len(shape))
        lanczos = np.sinc(offsets) * np.sinc(offsets / 3) * (np.abs(offsets) < 3)
        return np.ascontiguousarray((lanczos @ unfiltered(shape)).T, np.float32)


def unfiltered(shape: F32) -> F32:
    """Undo the high-pass filter on a MUP, which starts and ends at the baseline."""
    slow = np.cumsum(shape - shape.mean(0), axis=0) * math.expm1(2 * np.pi * TUNING.high_pass_hz / WORKING_HZ)
    return np.asarray(shape + slow, np.float32)


def complete(rows: F32, used: Bools) -> F32:
    """Zero the contacts that are not used, and the rows of which any other has lost its sample."""
    rows = np.where(used, rows, np.float32(0))
    rows[~np.isfinite(rows).all(1)] = 0
    return rows


def without_jolts(rows: F32) -> F32:
    """Zero the moments in whole blocks that dwarf all others, as when a lead is knocked."""
    levels = np.abs(rows).mean(1)
    heights = np.sort(levels.reshape(-1, BLOCK).max(1))
    jolts = levels > JOLT * heights[-max(3, len(heights) // 8) :][0]
    if jolts.any():
        rows[np.convolve(jolts, np.ones(2 * LENGTH + 1), "same") > 0] = 0
    return rows


def _without_hum(rows: F32, times: Ints) -> F32:
    """A dead contact may hum as much as any. The ramps let the mains be a little off their frequency."""
    phases = 2 * np.pi / WORKING_HZ * np.outer(times, HUM_HZ)
    waves = np.hstack([np.sin(phases), np.cos(phases)])
    waves = np.hstack([waves, waves * np.linspace(-1, 1, len(times))[:, None]]).astype(np.float32)
    return np.asarray(rows - waves @ np.linalg.solve(waves.T @ waves, waves.T @ rows), np.float32)


def judge_block(rows: F32) -> tuple[Bools, bool]:
    """Return which contacts are bad, and whether the muscle is active.

    A contact is bad if it is flat or lost, or if it is of an odd size and the others cannot predict it.
    Over a large, shallow unit a good contact is of an odd size too.
    """
    known = np.isfinite(rows)
    bad = known.mean(0) < 0.5 * known.mean()
    times = np.flatnonzero(known[:, ~bad].all(1))
    rows = rows[times]
    if len(rows) < BLOCK // 2:
        return bad, False
    rows = _without_hum(np.nan_to_num(rows), times)
    covariance = (rows.T @ rows).astype(float) / len(rows)
    sizes = np.sqrt(covariance.diagonal())
    bad |= sizes < FLAT_UV
    if (good := np.flatnonzero(~bad)).size < 2 * ACTIVE_RANK:
        return bad, False
    correlation = covariance[np.ix_(good, good)] / sizes[good] / sizes[good, None]
    powers, directions = np.linalg.eigh(correlation)
    unpredicted = 1 / (directions**2 / (powers + 1e-4)).sum(1)
    bad[good] = (unpredicted > 0.5) & (
        np.abs(np.log(sizes[good] / np.median(sizes[good]))) > np.log(ODD_SIZE)
    )
    return bad, bool(powers[-ACTIVE_RANK] > OVER_NOISE * len(good) * np.quantile(powers, 0.25))
