"""Templates made ready for the kernels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from emgd_dsp.arrays import F32, Array
from emgd_dsp.bank import USUAL_RHYTHM
from emgd_dsp.grid.pursuit import MATCHER
from emgd_dsp.grid.template import TAPER, Template
from emgd_dsp.grid.tuning import LENGTH
from emgd_dsp.grid.whitening import matched_filters, whiten

MODE_DOUBT = 1.3  # a mode that is fitted to noise has up to so many times the energy that noise gives a mean


class Matchers(NamedTuple):
    units: Array  # of MATCHER
    filters: F32  # (2 * units, rows, contacts)
    cross: F32  # (units, 2, lags, 2 * units): what each template and mode adds to the scores of all
    mixing: F32  # (units, 2, 2): the template and mode as matched, in multiples of those that are held
    own: F32  # what a firing's score gains from its being part of the template


def prepare(templates: Sequence[Template], taps: F32, power: float, seen: int = LENGTH) -> Matchers:
    """`power` is that of a whitened row of noise. Scores are of the first `seen` rows of a MUP."""
    white = whiten(np.stack([each.shapes for each in templates]), taps)
    products = np.einsum("uilc,ujlc->iju", white[:, :, :seen], white[:, :, :seen]) + 1e-9
    energy, along = products[0, 0], products[0, 1] / products[0, 0]
    # A mean holds its share of noise, and is shrunk for that. The mode is made to leave the size alone.
    noise = power * (TAPER[:seen] ** 2).sum() / np.array([each.weight for each in templates], np.float32)
    mode_energy = np.maximum(products[1, 1] - along**2 * energy, 1e-9)
    mixing = np.zeros((len(templates), 2, 2), np.float32)
    mixing[:, 0, 0] = np.clip(1 - noise / energy, 0.3, 1)
    mixing[:, 1, 1] = np.sqrt(np.clip(1 - MODE_DOUBT * noise / mode_energy, 1e-4, 1))
    mixing[:, 1, 0] = -along * mixing[:, 1, 1]
    white = (mixing @ white.reshape(len(white), 2, -1)).reshape(-1, LENGTH, white.shape[-1])

    units = np.zeros(len(templates), MATCHER)
    units["energy"], units["mode_energy"] = mixing[:, 0, 0] ** 2 * energy, mixing[:, 1, 1] ** 2 * mode_energy
    units["noise"], units["fired"], units["rhythm"] = 1, -1e9, USUAL_RHYTHM
    units["interval"] = [each.pattern.interval for each in templates]
    units["spread"] = [each.spread for each in templates]
    whole, part = (fft.rfft(each.transpose(1, 0, 2), 2 * LENGTH, axis=0) for each in (white, white[:, :seen]))
    cross = np.roll(fft.irfft(whole @ part.conj().transpose(0, 2, 1), axis=0), LENGTH - 1, axis=0)[:-1]
    cross = np.ascontiguousarray(cross.transpose(1, 0, 2)).reshape(len(units), 2, 2 * LENGTH - 1, -1)
    return Matchers(units, matched_filters(white[:, :seen], taps), cross, mixing, mixing[:, 0, 0] * noise)
