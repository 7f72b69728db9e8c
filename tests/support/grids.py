"""Short simulated grids, and how well their units were found."""

import functools

import numpy as np

from emgd_dsp.simulate.scene import Scene
from emgd_dsp.simulate.skin import SkinSimulator

RATE_HZ = 2048.0


@functools.cache
def _simulated(seconds, **scene):
    usual = {"rate_hz": RATE_HZ, "contacts": 32, "channels": 32, "units": 30, "effort": 0.2, "noise_uv": 4.0}
    scene = Scene(electrode="grid", **usual | scene)
    return SkinSimulator(scene).read(round(seconds * scene.rate_hz))


def simulated(seconds=10, **scene):
    """Return samples that may be changed, and the true firings."""
    samples, firings = _simulated(seconds, **scene)
    return samples.copy(), firings


def reader(samples):
    def read(start, stop, channels):
        out = np.full((stop - start, len(channels)), np.nan, np.float32)
        inside = samples[max(start, 0) : max(stop, 0), list(channels)]
        out[max(-start, 0) :][: len(inside)] = inside
        return out

    return read


def agreements(
    mups, firings, rate_hz=RATE_HZ, after_s=0.0, over=lambda own, true, shared: own + true - shared
):
    """For each reported unit, the true one that it follows best, and the firings that they share over all."""
    trains = [
        {
            unit: np.sort(times_s)
            for unit in set(rows["unit"].tolist()) - {0}
            if len(
                times_s := rows["sample"][(rows["unit"] == unit) & (rows["sample"] > after_s * rate_hz)]
                / rate_hz
            )
        }
        for rows in (mups, firings)
    ]

    def agreement(one, other):
        lags = np.sort((one[:, None] - other).ravel())
        lags = lags[np.abs(lags) < 0.03]
        shared = (lags.searchsorted(lags + 0.0015) - np.arange(len(lags))).max(initial=0)
        return shared / over(len(one), len(other), shared)

    return {
        unit: max(
            ((true, agreement(own, other)) for true, other in trains[1].items()), key=lambda pair: pair[1]
        )
        for unit, own in trains[0].items()
    }


def precisions(mups, firings, rate_hz=RATE_HZ):
    """As `agreements`, but over the reported unit's firings alone, so that one found late is not blamed."""
    return agreements(mups, firings, rate_hz, over=lambda own, true, shared: own)


def well_found(mups, firings, rate_hz=RATE_HZ, after_s=0.0):
    """The reported unit of each true one that is followed with an agreement of 0.85."""
    return {
        true: unit
        for unit, (true, share) in agreements(mups, firings, rate_hz, after_s).items()
        if share > 0.85
    }
