"""What one recording shows at each place of its needle: units, recruitment, rest and interference pattern."""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence, Set
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from emgd.report.channels import describe_channels
from emgd.report.units import UnitSummary, describe_units
from emgd.report.verdicts import judge_groups, verdict_lines
from emgd.storage.reviewed import load_reviewed
from emgd_drivers.files import Recording
from emgd_dsp.arrays import F32, Array
from emgd_dsp.quantify.firing import FiringMeasures
from emgd_dsp.quantify.interference import EPOCH_S, Epoch, turns_amplitude
from emgd_dsp.quantify.mup import MupMeasures, rise_time_ms
from emgd_dsp.quantify.rhythm import is_even
from emgd_dsp.quantify.spontaneous import Finding, examine_rest
from emgd_dsp.quantify.templates import Template

REST_PIECE_S = 30.0  # looked at as one
MAX_EPOCHS = 1_200  # of one channel, spread over a longer recording
SPAN = (0.03, 0.97)  # the quantiles of a unit's firings between which it is at its site; others may be strays
MIN_EVEN = 20  # firings; a shorter voluntary train may be even by chance
OVERLAP_S = 1.0  # by which the spans of two sites' units may overlap
MOVE_S = 1.0  # around the border of two sites; the fibres that the needle pricks are no pattern of effort
SECOND_S = 1.0  # recruitment is judged on windows of this length
MIN_FIRINGS = 3  # in such a window, for a unit to be active


@dataclass(frozen=True)
class SiteUnit:
    """What an examination needs of a unit."""

    id: int
    name: str | None
    times_s: Array
    template: Template  # without its single MUPs
    waveform: Array  # (1, samples): the bank's, on the template's channel
    mup: MupMeasures
    firing: FiringMeasures
    rise_ms: float
    valid: bool  # its train is one unit's
    trusted: bool  # and whole and clean enough


@dataclass
class Site:
    recording: str  # the name of its decomposition's folder
    channel: int  # from 0
    span_s: tuple[float, float]
    rate_hz: float
    faults: list[str]
    edits: int
    units: list[SiteUnit]
    verdict: str  # on its group
    assigned: float  # the share of its detected MUPs that are in valid trains
    number: int = 0  # from 1, within the examination
    rest_s: list[tuple[float, float]] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    epochs: list[tuple[float, Epoch]] = field(default_factory=list)  # each with its start

    def is_spontaneous(self, unit: SiteUnit) -> bool:
        """Whether most of a train lies where nothing was driven, or it keeps time like a clock."""
        at_rest = np.mean(np.ravel(self.rest_s).searchsorted(unit.times_s) % 2) > 0.5
        return bool(at_rest) or (len(unit.times_s) >= MIN_EVEN and is_even(unit.times_s))


def examine_recording(folder: Path) -> tuple[list[Site], list[str]]:
    """Return the sites of a decomposition, with its review's edits, and its warnings."""
    results = load_reviewed(folder)
    recording, rate_hz, sites = results.open_recording(), results.rate_hz, []
    qualities = describe_channels(recording)[0]
    verdicts = judge_groups(results, recording)
    for group, channels in enumerate(results.groups):
        units, mups = describe_units(results, recording, group), results.mups_of(group)
        channel = channels[Counter(unit.channel for unit in units).most_common(1)[0][0] if units else 0]
        places = by_site(units, results.touched) or [[]]
        # A site is left somewhere between its units' last firings and the next one's first.
        borders = [(_span(before)[1] + _span(after)[0]) / 2 for before, after in itertools.pairwise(places)]
        edges_s = np.maximum.accumulate([0.0, *borders, results.length / rate_hz])
        assigned = np.isin(mups["unit"], [unit.id for unit in units if unit.unit.train.valid])
        detected, known = (
            np.histogram(own["sample"] / rate_hz, edges_s)[0] for own in (mups, mups[assigned])
        )
        own_sites = [
            Site(
                recording=folder.name,
                channel=channel,
                span_s=(float(edges_s[at]), float(edges_s[at + 1])),
                rate_hz=rate_hz,
                faults=qualities[channel].faults,
                edits=results.edits,
                units=[_reduced(unit, results.names.get(unit.id)) for unit in own],
                verdict=verdicts[group].word,
                assigned=float(known[at] / max(detected[at], 1)),
            )
            for at, own in enumerate(places)
        ]
        _look(own_sites, recording)
        sites += own_sites
    return sites, [*results.warnings, *verdict_lines(verdicts, lambda verdict: verdict.alarming)]


def by_site(units: Sequence[UnitSummary], edited: Set[int]) -> list[list[UnitSummary]]:
    """Part a group's units by the sites at which they were learnt, in the order of time."""
    learnt: dict[int, list[UnitSummary]] = {}
    for unit in units:
        if unit.id not in edited:
            learnt.setdefault(unit.unit.site, []).append(unit)
    if len(learnt) < 2:
        return _by_time(units)
    places = sorted(learnt.values(), key=_span)
    spans = np.array([_span(place) for place in places])
    for unit in units:
        if unit.id in edited:  # a review may have made it, so it goes by where it fired
            start, stop = _span([unit])
            places[int((np.minimum(spans[:, 1], stop) - np.maximum(spans[:, 0], start)).argmax())].append(
                unit
            )
    return places


def _by_time(units: Sequence[UnitSummary]) -> list[list[UnitSummary]]:
    """Where the learner numbered no sites, one begins with a unit that starts after the others have ended."""
    places: list[list[UnitSummary]] = []
    for unit in sorted(units, key=lambda unit: _span([unit])[0]):
        if not places or _follows(_span([unit]), _span(places[-1])):
            places.append([])
        places[-1].append(unit)
    return [sorted(place, key=lambda unit: unit.id) for place in places]


def _follows(later: tuple[float, float], earlier: tuple[float, float]) -> bool:
    """Brief spans may overlap by less, or the units of a second's recording would each have a site."""
    earlier_s, later_s = earlier[1] - earlier[0], later[1] - later[0]
    return earlier_s > OVERLAP_S and earlier[1] - later[0] < min(OVERLAP_S, earlier_s / 2, later_s / 2)


def _reduced(unit: UnitSummary, name: str | None) -> SiteUnit:
    template = unit.template
    return SiteUnit(
        id=unit.id,
        name=name,
        times_s=unit.times_s,
        template=replace(template, mups=template.mups[:0], noise=template.noise[:0]),
        waveform=unit.unit.waveform[None, unit.channel],
        mup=unit.mup,
        firing=unit.firing,
        rise_ms=rise_time_ms(template.wave[template.core], template.rate_hz),
        valid=bool(unit.unit.train.valid),
        trusted=bool(unit.trusted),
    )


def recruitment(units: Sequence[SiteUnit]) -> Iterator[tuple[int, float]]:
    """Yield, for each second in which any fired, how many units did, and the rate of the fastest."""
    rates_hz: dict[int, list[float]] = {}
    for unit in units:
        windows, starts = np.unique(unit.times_s // SECOND_S, return_index=True)
        for window, times_s in zip(windows.tolist(), np.split(unit.times_s, starts[1:]), strict=True):
            if len(times_s) >= MIN_FIRINGS:
                rates_hz.setdefault(window, []).append(1 / max(float(np.median(np.diff(times_s))), 1e-3))
    return ((len(rates), max(rates)) for rates in rates_hz.values())


def _span(units: Sequence[UnitSummary]) -> tuple[float, float]:
    first, last = np.median([np.quantile(unit.times_s, SPAN) for unit in units], axis=0)
    return float(first), float(last)


def _look(sites: Sequence[Site], recording: Recording) -> None:
    """The sites of one channel are looked at together, since the needle is moved while the muscle rests."""
    rate_hz, length_s, rests_s = sites[0].rate_hz, sites[-1].span_s[1], []

    def read(start_s: float, stop_s: float) -> F32:
        return recording.read(round(start_s * rate_hz), round(stop_s * rate_hz), [sites[0].channel])[:, 0]

    def site_at(time_s: float) -> Site:
        return next((site for site in sites if time_s < site.span_s[1]), sites[-1])

    edges = np.linspace(0, length_s, 1 + max(1, round(length_s / REST_PIECE_S))).tolist()
    for first_s, last_s in itertools.pairwise(edges):
        rest = examine_rest(read(first_s, last_s), rate_hz)
        rests_s += [(first_s + start, first_s + stop) for start, stop in rest.spans_s]
        for found in rest.findings:
            times_s = found.times_s + first_s
            site_at(float(np.median(times_s))).findings.append(found._replace(times_s=times_s))
    for start_s, stop_s in rests_s:
        site_at((start_s + stop_s) / 2).rest_s.append((start_s, stop_s))
    moves_s = [(site.span_s[0] - MOVE_S / 2, site.span_s[0] + MOVE_S / 2) for site in sites[1:]]
    starts_s = EPOCH_S * np.arange(int(length_s / EPOCH_S))
    for at_s in starts_s[:: 1 + len(starts_s) // MAX_EPOCHS].tolist():
        is_effort = not any(start - EPOCH_S < at_s < stop for start, stop in rests_s + moves_s)
        if is_effort and (epoch := turns_amplitude(read(at_s, at_s + EPOCH_S), rate_hz)):
            site_at(at_s).epochs.append((at_s, epoch))
