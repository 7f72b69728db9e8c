"""Adding templates, from dense clumps of MUPs that the others do not explain."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from emgd_dsp.arrays import F32, Ints
from emgd_dsp.learn.estimate import best_channels, estimate
from emgd_dsp.learn.fit import BLOCK_TICKS, Fit, Focus, new_slots
from emgd_dsp.learn.likeness import likeness
from emgd_dsp.learn.moves.deaths import margins, removed, worths
from emgd_dsp.learn.moves.search import Search
from emgd_dsp.learn.seeds import find_clumps, find_likes, is_known
from emgd_dsp.learn.solver import rivals, solved
from emgd_dsp.learn.tuning import TUNING
from emgd_dsp.live.packing import Template
from emgd_dsp.live.segment import BLOCK
from emgd_dsp.live.state import LEAD, SPIKE, SPIKE_LEAD, TICKS
from emgd_dsp.live.waveforms import cut_out


def likely_places(fit: Fit, first: int, source: F32) -> Focus:
    """Where the templates from a slot on may fire in a whitened signal."""
    slots, ticks = range(first, len(fit.templates)), []
    for slot in slots:
        waveform, marks = fit.templates[slot].waveform, np.zeros(fit.window.length // BLOCK + 1, np.bool_)
        channels = best_channels(waveform)
        spikes = np.ascontiguousarray(waveform[channels, LEAD - SPIKE_LEAD :][:, :SPIKE])
        find_likes(source, channels, spikes, marks)
        ticks.append(np.flatnonzero(marks) * BLOCK_TICKS)
    return Focus(np.concatenate(ticks), np.repeat(slots, list(map(len, ticks))))


def find_seeds(search: Search, sources: Sequence[F32]) -> Iterator[tuple[Template, Ints]]:
    """Yield the template and the ticks of each clump that is new, and large enough to be worth matching."""
    fit, window = search.fit, search.fit.window
    offset, shapes = window.origin * TICKS, fit.slopes[:0]
    known = [train.ticks for train in fit.trains.values() if train.timing.is_regular]
    known += [ticks - offset for ticks, _ in search.seeded]
    most = TUNING.seeds if fit.templates else TUNING.first_seeds
    for source in sources:
        slopes = window.whitening.slopes(source)
        for zone in fit.packed.zones:
            clumps = find_clumps(source, slopes, zone, window.whitening.error, fit.rms)
            for ticks in itertools.islice((own for own in clumps if not is_known(own, known)), most):
                known.append(ticks)
                seed = estimate(cut_out(source, ticks), np.ones(len(ticks), np.float32))
                shape = window.whitening.slopes(seed.waveform[None])
                if likeness(shapes, shape)[0].max(initial=0) > TUNING.alike:
                    continue
                search.seeded.append((ticks + offset, search.expiry))
                size = (np.abs(shape[0]).max(1) / fit.rms).max()
                large = size > TUNING.smallest or seed.energies.max() > TUNING.faint
                if large and search.has_room(seed.energy, len(shapes)):
                    shapes = np.concatenate([shapes, shape])
                    yield seed, ticks


def give_birth(search: Search) -> None:
    """Seed from the residual, and again with the MUPs put back that may be wrongly explained."""
    fit, window = search.fit, search.fit.window
    poor, (since, until) = fit.rows["misfit"] > TUNING.poor_misfit, search.barren
    fresh = np.count_nonzero(poor & (fit.ticks >= (since - window.origin) * TICKS))
    if window.end < until and fresh < max(TUNING.fewest - 1, (1 - 1 / TUNING.retry) * poor.sum()):
        return
    search.barren, sources = (window.end, search.expiry), [fit.residual]
    if (suspect := (rivals(fit) > TUNING.overlapped) | (poor & (fit.fired >= 0))).any():
        sources.append(fit.put_back(suspect))
    if try_seeds(search, list(find_seeds(search, sources)), sources[-1]):
        search.barren = 0, 0


def unite_pairs(search: Search) -> None:
    """Seed from the firings of two units that keep one lag: together they may stand for a third unit."""
    seeds: list[tuple[Template, Ints]] = []
    fit = search.fit
    units, (most, lags) = list(fit.trains), fit.locked
    for a, b in np.argwhere(most >= TUNING.fewest - 1):
        one, other = fit.trains[units[a]], fit.trains[units[b]]
        larger = fit.energies[one.slots[0]] > max(fit.energies[other.slots[0]], TUNING.clear_energy)
        rare = most[a, b] < 2 * TUNING.locked * len(one.ticks)  # or else the other is a part of this one
        if larger and rare and search.may_try(("unite", units[a], units[b]), int(most[a, b])):
            rows = one.locked_to(other, lags[a, b])
            source = fit.put_back(np.isin(np.arange(len(fit.rows)), np.concatenate(rows)))
            ticks = fit.ticks[rows[0]]
            seed = estimate(cut_out(source, ticks), np.ones(len(ticks), np.float32))
            if search.has_room(seed.energy, len(seeds)):
                seeds.append((seed, ticks))
    try_seeds(search, seeds, fit.residual)


def try_seeds(search: Search, seeds: Sequence[tuple[Template, Ints]], source: F32) -> bool:
    """Try the seeds that pay, here and wherever else `source` has their like. Say if a large one stays."""
    fit, first = search.fit, len(search.fit.templates)
    if not seeds:
        return False
    trial = fit.plus([seed for seed, _ in seeds], new_slots([search.new_key() for _ in seeds]))
    clumps = {slot: ticks for slot, (_, ticks) in enumerate(seeds, first)}
    trial = trial.rematched(*(Focus(ticks, np.full(len(ticks), slot)) for slot, ticks in clumps.items()))

    # A seed must first win its own clump. That spares most of the matching of those that fail.
    won = margins(trial) * (trial.counts >= TUNING.fewest - 1)
    gone = [slot for slot, ticks in clumps.items() if won[slot] < TUNING.seed_margin * len(ticks)]
    if len(gone) == len(seeds):
        return False
    trial, places = removed(trial, gone)
    trial = trial.rematched(places, likely_places(trial, first, source))
    gone = (first + np.flatnonzero(worths(trial)[first:] < TUNING.template_cost)).tolist()
    if first + len(gone) == len(trial.templates):
        return False
    if gone:
        trial, places = removed(trial, gone)
        trial = trial.rematched(places)
    trial = solved(trial, range(first, len(trial.templates)))
    return search.attempt(trial) and bool(trial.sizes[first:].max() > TUNING.kept_size)
