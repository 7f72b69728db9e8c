"""Moving a fit's window along the signal, and renewing its noise model. Both change what a cost means."""

import numpy as np

from emgd_dsp.arrays import F32, Array
from emgd_dsp.learn.fit import Fit, new_slots
from emgd_dsp.learn.noise import blocks_of, find_effort, fit_error, fit_whitening
from emgd_dsp.learn.tuning import TUNING
from emgd_dsp.learn.window import Window, noise_levels, whiten
from emgd_dsp.live.packing import Template, stack
from emgd_dsp.live.segment import LEVEL_BLOCK, Whitened, add
from emgd_dsp.live.state import LENGTH, MATCH, TICKS
from emgd_dsp.live.whitening import MEMORY, Whitening

NO_ROWS = np.zeros(0, MATCH)


def framed(
    signal: F32, origin: int, whitening: Whitening, templates: list[Template], slots: Array, rows: Array
) -> Fit:
    """The fit that some rows give of an LPD-filtered signal."""
    white, seen = whiten(signal, whitening)
    residual, fired = white.copy(), np.where(rows["subtracted"], rows["slot"], -1)
    for slot, template in enumerate(templates):
        add(residual, rows.compress(fired == slot), template, -1.0)
    residual *= seen
    window = Window(signal, origin, whitening, Whitened(white, seen, noise_levels(residual, seen)))
    return Fit(window, templates, slots, rows, residual)


def unexplained(signal: F32, origin: int) -> Fit:
    """The fit with no templates, in which the whole signal is noise."""
    whitening = fit_whitening(blocks_of(signal, find_effort(signal).blocks), TUNING.first_error)
    return framed(signal, origin, whitening, [], new_slots([]), NO_ROWS).rematched(since=0)


def cropped(fit: Fit, start: int, stop: int) -> Fit:
    """The part between two working samples of the source."""
    window = fit.window
    own = slice(max(0, start - window.origin), max(0, stop - window.origin))
    rows = fit.rows[slice(*np.searchsorted(fit.ticks, [own.start * TICKS, own.stop * TICKS]))].copy()
    rows["tick"] -= own.start * TICKS
    signal = np.ascontiguousarray(window.signal[:, own])
    return framed(signal, window.origin + own.start, window.whitening, fit.templates, fit.slots, rows)


def extended(fit: Fit, more: F32, start: int = 0, hints: Array = NO_ROWS) -> Fit:
    """With `more` signal matched after it, and without what came before the working sample `start`.

    `hints` are the hot path's firings, with ticks from the source's start.
    """
    window, (white, seen, levels) = fit.window, fit.window.whitened
    dropped = min(max(0, start - window.origin), window.length - LENGTH)
    late = fit.ticks >= (window.length - LENGTH) * TICKS  # their tails reach into what is new
    rows = fit.rows.compress(~late & (fit.ticks >= dropped * TICKS))
    rows["tick"] -= dropped * TICKS
    signal = np.concatenate([window.signal[:, dropped:], more], 1)
    new, new_seen = whiten(signal[:, -more.shape[1] - MEMORY :], window.whitening)
    white, residual = (
        np.concatenate([old[:, dropped:], new[:, MEMORY:]], 1) for old in (white, fit.put_back(late))
    )
    seen = np.concatenate([seen[dropped:], new_seen[MEMORY:]])
    # The matcher follows the noise level on from where it stood. Only then can it be measured.
    going_on = np.repeat(levels[:, -2:][:, :1], len(seen) // LEVEL_BLOCK + 1, 1)
    since = window.length - dropped - LENGTH
    hints = hints.compress(hints["tick"] >= (window.end - LENGTH) * TICKS)
    hints["tick"] -= (window.origin + dropped) * TICKS
    rough = Window(signal, window.origin + dropped, window.whitening, Whitened(white, seen, going_on))
    fit = Fit(rough, fit.templates, fit.slots, rows, residual).rematched(since=since * TICKS, hints=hints)
    window = rough.with_noise(rough.whitening, Whitened(white, seen, noise_levels(fit.residual, seen)))
    return Fit(window, fit.templates, fit.slots, fit.rows, fit.residual)


def rewhitened(templates: list[Template], old: Whitening, new: Whitening) -> list[Template]:
    waveforms, modes = (new.apply(old.undo(x)) for x in stack(templates, len(old.taps)))
    return [
        Template(waveform, own, template.weight)
        for waveform, own, template in zip(waveforms, modes, templates, strict=True)
    ]


def with_new_noise(fit: Fit) -> Fit:
    """With the noise model fitted to the residual, of which the faintest templates become a part."""
    best = np.array([template.energies.max() for template in fit.templates])
    faint = ~fit.slots["known"] & (fit.sizes < TUNING.smallest) & (best < TUNING.faint)
    # A further shape that a unit has taken only a few times was a superposition.
    for train in fit.trains.values():
        for slot in set(train.slots) - {fit.usual_slot(train)}:
            faint[slot] |= fit.counts[slot] <= TUNING.fewest
    fit = fit.without(np.flatnonzero(faint).tolist()) if faint.any() else fit
    window, old = fit.window, fit.window.whitening
    blocks = blocks_of(old.slopes(fit.residual), window.effort.blocks)
    plain = old.unmix(blocks.reshape(len(blocks), -1)).reshape(blocks.shape)
    new = fit_whitening(plain, fit_error(old.error, [fit.rows.take(own.rows) for own in fit.trains.values()]))
    return framed(window.signal, window.origin, new, rewhitened(fit.templates, old, new), fit.slots, fit.rows)
