"""What is said of a site's units to the outside: their activity, unfiltered waveforms and validity."""

from collections.abc import Collection

import numpy as np

from emgd_dsp.arrays import Ints
from emgd_dsp.bank import Change
from emgd_dsp.learn.paced import CERTAIN
from emgd_dsp.learn.site import Site
from emgd_dsp.learn.solver import reliabilities, unit_cores
from emgd_dsp.learn.source import Source
from emgd_dsp.live.state import RATE_HZ, TICK_RATE_HZ, TICKS
from emgd_dsp.methods.table import Thresholds
from emgd_dsp.quantify.averaging import average_waveforms
from emgd_dsp.quantify.rhythm import is_machine
from emgd_dsp.records import Removed, Sighting
from emgd_dsp.validity.verdict import examine

SILENCE_S = 1.5  # without a firing, after which a unit is at rest


def note_activity(site: Site, source: Source) -> None:
    fit, window = site.fit, site.fit.window
    lately = (window.length - SILENCE_S * RATE_HZ) * TICKS
    for unit, train in fit.trains.items():
        own = site.identities[unit]
        was, own.active = own.active, bool(np.count_nonzero(train.ticks > lately) >= (1 if own.active else 3))
        if len(train.ticks):
            own.last_sample = source.sample(window.origin + int(train.ticks[-1]) // TICKS)
        if own.published and own.waveform.size and own.active != was:
            site.changes.append(Change("returned" if own.active else "silent", own.id))


def sight_paced(ticks: Ints, at: int, source: Source) -> list[Sighting]:
    """Say what a paced train is, given the place in the group of the channel on which it is largest."""
    from emgd_dsp.quantify.spontaneous import describe_discharges

    samples, times_s = source.samples(ticks), ticks / TICK_RATE_HZ
    period_s = float(np.median(np.diff(times_s)))
    raw, first = source.around(np.append(samples, samples[-1] - round(source.rate_hz)))  # and some noise
    if np.isfinite(raw[:, at]).sum() < source.rate_hz / 2:  # the stream has just begun, or was cleaned away
        return []
    kind, size_uv = describe_discharges(raw[:, at], source.rate_hz, samples - first)
    machine = is_machine(times_s, period_s, source.rate_hz)
    what = Removed(source.channels[at], "train" if machine or not kind else kind, 1 / period_s, size_uv)
    return [Sighting(int(samples[0]), int(samples[-1]), what)]


def paced_trains(site: Site, source: Source) -> list[Sighting]:
    fit, sightings = site.fit, []
    for unit, train in fit.trains.items():
        if train.timing.pacing > CERTAIN and not (site.identities[unit].published or unit in fit.hosts):
            at = int(fit.templates[train.slots[0]].energies.argmax())
            sightings += sight_paced(train.ticks + fit.window.origin * TICKS, at, source)
    return sightings


def describe(
    site: Site, units: Collection[int], source: Source, limits: Thresholds, averaged: int, since: int = 0
) -> None:
    """Renew some units' validity, and their waveforms from the `averaged` cleanest MUPs `since` then."""
    fit, origin = site.fit, site.fit.window.origin * TICKS
    # Those that are not renewed are only taken out of the signal.
    every = sorted({*units, *site.published()}, key=lambda unit: -fit.energies[fit.trains[unit].slots[0]])
    rows = [
        own[fit.ticks[own] + origin >= since * TICKS] for own in (fit.trains[unit].rows for unit in every)
    ]
    firings, weights = [source.samples(fit.ticks[own] + origin) for own in rows], reliabilities(fit)
    if not (units and sum(map(len, firings))):
        return
    raw, first = source.around(np.concatenate(firings))
    cleanest = [
        samples[np.sort(np.argsort(-weights[own])[: averaged * (unit in units)])] - first
        for unit, own, samples in zip(every, rows, firings, strict=True)
    ]
    identities = [site.identities[unit] for unit in every]
    averages = average_waveforms(
        raw, [own - first for own in firings], source.rate_hz, [own.waveform for own in identities], cleanest
    )
    for own, renewed in zip(identities, averages, strict=True):
        if renewed:
            own.waveform, own.shimmer = renewed
    for unit in units:
        own, cores = site.identities[unit], unit_cores(fit, unit)
        findings = examine(fit.trains[unit].ticks / TICK_RATE_HZ, cores.reshape(len(cores), -1))
        own.train, own.described = findings.train, fit.window.end
        if findings.train.valid and not findings.contaminated:
            own.threshold = (own.threshold + limits.lowest) / 2
        else:
            own.threshold = min(max(own.threshold, limits.first) + limits.step, limits.highest)
